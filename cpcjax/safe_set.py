"""The safe set, its maximisers and expanders, and two rules that choose among them.

Every function takes posteriors over one step's N points: `f` for the objective, and `qs` with one
for each constraint, which holds where q ≥ 0. Sets are masks of shape (N,).

    S = {x : μ_q(x) − βσ_q(x) ≥ 0 for every q}
    M = {x in S : μ_f(x) + βσ_f(x) ≥ the highest μ_f − βσ_f in S}
    G = {x in S : observing μ_q(x) + βσ_q(x) would certify a point outside S}

Put the fallback last, and add it to S yourself: a rule that finds nothing returns the last index.
Scores within √(machine ε) tie, and the first point wins. All is pure, for `jit` and `vmap`.

>>> import jax.numpy as jnp
>>> from tinygp import kernels
>>> from cpcjax import Prior, gp, safe_set
>>> points = jnp.linspace(0, 1, 5)[:, None]
>>> process = gp.init(Prior(kernels.ExpSquared(0.7), noise=0.05, mean=0.0), 10, points[0])
>>> q = gp.posterior(gp.observe(process, points[0], 1.0), points)
>>> safe = safe_set.certified([q], beta=2.0)
>>> safe.tolist()
[True, True, False, False, False]
>>> int(safe_set.most_uncertain(q, [q], safe, beta=2.0))
1
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from cpcjax._math.arrays import dot, highest, take
from cpcjax._math.ties import best, tolerance
from cpcjax.gp import Posterior

__all__ = ["certified", "expanders", "highest_bound", "maximisers", "most_uncertain"]


def certified(
    qs: Sequence[Posterior], beta: Array | float, *, noisy: bool = False
) -> Bool[Array, " N"]:
    """S: points with μ − βσ ≥ 0 for every constraint. None at β = ∞, and none with a NaN.

    With `noisy`, σ is that of the next observation, which is what gets flagged.
    """
    lower = [q.mean - beta * (jnp.sqrt(q.std**2 + q.noise) if noisy else q.std) for q in qs]
    return reduce(jnp.logical_and, [bound >= 0 for bound in lower], jnp.less(beta, jnp.inf))


def maximisers(f: Posterior, safe: Array, beta: Array | float) -> Bool[Array, " N"]:
    """M: safe points whose upper bound on f reaches the best safe lower bound."""
    floor = highest(jnp.where(safe, f.mean - beta * f.std, -jnp.inf))
    return safe & (f.mean + beta * f.std >= floor - tolerance(floor) * f.scale)


def expanders(
    qs: Sequence[Posterior],
    safe: Array,
    beta: Array | float,
    *,
    indices: Array | None = None,
    noisy: bool = False,
) -> Bool[Array, " tested"]:
    """G: whether each point, or each of `indices`, is an expander. O(N) memory for each.

    The optimistic observation is a rank-one update in closed form, so the answer is exact: with
    gain g = Cov(x, x′) / (σ²(x) + noise), the mean at x′ rises by gβσ(x), and its variance falls
    by g·Cov(x, x′).
    """
    indices = jnp.arange(len(safe)) if indices is None else indices
    gained = jnp.array(True)
    for q in qs:
        covariance, std = q.covariance(indices), q.std[indices, None]
        gain = covariance * (1 / (std**2 + q.noise[indices, None]))
        mean, variance = q.mean + gain * (beta * std), q.std**2 - gain * covariance
        gained &= (mean >= 0) & (mean**2 >= beta**2 * (variance + q.noise if noisy else variance))
    count = dot(gained.astype(jnp.float32), (~safe).astype(jnp.float32))  # `any`, vectorised
    return safe[indices] & (count > 0)


def _may_expand(qs: Sequence[Posterior], safe: Array, beta: Array | float) -> Array:
    """A cheap condition that every expander meets.

    An observation that removes a share r of its own point's variance lifts another point's lower
    bound to at most μ + βσ(r − √(1 − r)), which it reaches at correlation 1.
    """
    possible = jnp.greater(beta, 0) & jnp.less(beta, jnp.inf)
    for q in qs:
        needed = -highest(jnp.where(safe | (q.std == 0), -jnp.inf, q.mean / q.std))
        share = q.std**2 / (q.std**2 + q.noise)
        reach = beta * (share - jnp.sqrt(1 - share) + tolerance(share))
        possible &= (reach >= needed) | (len(qs) > 1)
    return possible & ~jnp.all(safe)


class _Contest(NamedTuple):
    hopeful: Bool[Array, " N"]  # not yet ruled out
    qualified: Bool[Array, " N"]  # known to be a maximiser or an expander
    leader: Int[Array, ""]  # the most uncertain hopeful point


def most_uncertain(
    f: Posterior,
    qs: Sequence[Posterior],
    safe: Array,
    beta: Array | float,
    *,
    objective_beta: Array | float | None = None,
    noisy: bool = False,
) -> Int[Array, ""]:
    """SafeOpt's choice: the index of the most uncertain point of M ∪ G.

    Each σ is divided by its process's prior deviation, so that units do not matter. M uses
    `objective_beta`, which is `beta` unless given.

    Only a point that would beat the best maximiser needs the expander test, so points are tested
    in batches from the most uncertain down, until the most uncertain one left has qualified.
    """
    score = reduce(jnp.maximum, [p.std / p.scale for p in (f, *qs)])
    batch, everyone = min(len(score), 8 if len(score) < 1000 else 16), jnp.arange(len(score))

    def unsettled(contest: _Contest) -> Array:
        return take(contest.hopeful & ~contest.qualified, contest.leader)

    def test(contest: _Contest) -> _Contest:
        hopeful, qualified, leader = contest
        priority = jnp.where(hopeful & ~qualified & (score >= 0), score, -1)
        priority = jnp.where(everyone == leader, jnp.inf, priority)
        indices = jax.lax.top_k(priority.astype(jnp.float32), batch)[1]
        passed = expanders(qs, safe, beta, indices=indices, noisy=noisy)
        verdict = jnp.zeros_like(everyone).at[indices].set(jnp.where(passed, 1, -1))
        qualified |= hopeful & (verdict > 0)
        hopeful &= qualified | (verdict == 0)
        return _Contest(hopeful, qualified, best(score, hopeful))

    qualified = maximisers(f, safe, beta if objective_beta is None else objective_beta)
    hopeful = qualified | (safe & _may_expand(qs, safe, beta))
    start = _Contest(hopeful, qualified, best(score, hopeful))
    return jax.lax.while_loop(unsettled, test, start).leader


def highest_bound(f: Posterior, among: Array, beta: Array | float) -> Int[Array, ""]:
    """The point with the highest μ + βσ: safe UCB for β > 0, the recommendation for β < 0."""
    return best((f.mean - f.mean[-1] + beta * f.std) / f.scale, among)
