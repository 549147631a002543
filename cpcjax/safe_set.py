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

from cpcjax._math.arrays import apart, best, dot, highest, take, tolerance, usual_promotion, when
from cpcjax.gp import Posterior

__all__ = ["certified", "expanders", "highest_bound", "maximisers", "most_uncertain"]

BATCH = 32  # points tested at once, and points that they are tried on at once
MANY = 1000  # points, from which those batches are 2 and 4 times as large


@usual_promotion()
def certified(
    qs: Sequence[Posterior], beta: Array | float, *, noisy: bool = False
) -> Bool[Array, " N"]:
    """S: points with μ − βσ ≥ 0 for every constraint. None at β = ∞, and none with a NaN.

    With `noisy`, σ is that of the next observation, which is what gets flagged.
    """
    lower = [q.mean - beta * (jnp.sqrt(q.std**2 + q.noise) if noisy else q.std) for q in qs]
    return reduce(jnp.logical_and, [bound >= 0 for bound in lower], jnp.less(beta, jnp.inf))


@usual_promotion()
def maximisers(f: Posterior, safe: Array, beta: Array | float) -> Bool[Array, " N"]:
    """M: safe points whose upper bound on f reaches the best safe lower bound."""
    floor = highest(jnp.where(safe, f.mean - beta * f.std, -jnp.inf))
    return safe & (f.mean + beta * f.std >= floor - tolerance(floor) * f.scale)


@usual_promotion()
def expanders(
    qs: Sequence[Posterior],
    safe: Array,
    beta: Array | float,
    *,
    indices: Array | None = None,
    noisy: bool = False,
) -> Bool[Array, " tested"]:
    """G: whether each point, or each of `indices`, is an expander.

    The optimistic observation is a rank-one update in closed form, so the answer is exact: with
    gain g = Cov(x, x′) / (σ²(x) + noise), the mean at x′ rises by gβσ(x), and its variance falls
    by g·Cov(x, x′). Only those x′ that could pass are tried, a batch at a time.
    """
    everyone = jnp.arange(len(safe), dtype=jnp.int32)
    indices = everyone if indices is None else jnp.asarray(indices)
    batch = min(len(safe), BATCH if len(safe) < MANY else 4 * BATCH)

    within = ~safe
    for q in qs:
        lift = jnp.where(safe, _best_lift(q, beta), jnp.nan)[indices]
        within &= q.mean + q.std * jnp.nanmax(lift, initial=-jnp.inf) >= 0
    rank = jnp.cumsum(within, dtype=jnp.int32)

    def try_batch(number: Array, passed: Array) -> Array:
        wanted = jnp.minimum(number * batch + 1 + everyone[:batch], rank[-1])
        targets, gained = jnp.searchsorted(rank, wanted, method="compare_all"), jnp.array(True)
        for q in qs:
            spread = q.std**2 + q.noise
            std, weight = apart((q.std[indices, None], 1 / spread[indices, None]))
            mean, variance = apart((q.mean[targets], (spread if noisy else q.std**2)[targets]))
            covariance = q.covariance(indices, targets)
            gain = covariance * weight
            mean, variance = mean + gain * (beta * std), variance - gain * covariance
            gained &= (mean >= 0) & (mean**2 >= beta**2 * variance)
        count = dot(gained.astype(jnp.float32), jnp.ones(batch, jnp.float32))  # `any`, vectorised
        return passed | (count > 0)

    nobody = jnp.zeros(len(indices), bool)
    return safe[indices] & jax.lax.fori_loop(0, -(-rank[-1] // batch), try_batch, nobody)


def _best_lift(q: Posterior, beta: Array | float) -> Array:
    """An observation at each point lifts another's lower bound to at most μ + σ · lift.

    If it removes a share r of its own point's variance, that is β(r − √(1 − r)), at correlation 1.
    """
    share = q.std**2 / (q.std**2 + q.noise)
    return beta * (share - jnp.sqrt(1 - share) + tolerance(share))


def _may_expand(qs: Sequence[Posterior], safe: Array, beta: Array | float) -> Array:
    """A cheap condition that every expander meets."""
    possible = jnp.greater(beta, 0) & jnp.less(beta, jnp.inf)
    for q in qs:
        needed = -highest(jnp.where(safe | (q.std == 0), -jnp.inf, q.mean / q.std))
        possible &= (_best_lift(q, beta) >= needed) | (len(qs) > 1)
    return possible & ~jnp.all(safe)


class _Contest(NamedTuple):
    possible: Bool[Array, " N"]  # not yet ruled out
    qualified: Bool[Array, " N"]  # known to be a maximiser or an expander
    leader: Int[Array, ""]  # the most uncertain possible point


@usual_promotion()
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

    Each σ is divided by its process's prior standard deviation, so that units do not matter. M
    uses `objective_beta`, which is `beta` unless given.

    Only a point that would beat the best maximiser needs the expander test, so points are tested
    in batches from the most uncertain down, until the most uncertain one left has qualified.
    """
    score = reduce(jnp.maximum, [p.std / p.scale for p in (f, *qs)])
    everyone = jnp.arange(len(score))
    batch = min(len(score), BATCH if len(score) < MANY else 2 * BATCH)

    def unsettled(contest: _Contest) -> Array:
        return take(contest.possible & ~contest.qualified, contest.leader)

    def test(contest: _Contest) -> _Contest:
        possible, qualified, leader = contest
        priority = jnp.where(possible & ~qualified & (score >= 0), score, -1)
        priority = jnp.where(everyone == leader, jnp.inf, priority)
        indices = jax.lax.top_k(priority.astype(jnp.float32), batch)[1]
        passed = expanders(qs, safe, beta, indices=indices, noisy=noisy)
        verdict = jnp.zeros_like(everyone).at[indices].set(jnp.where(passed, 1, -1))
        qualified |= possible & (verdict > 0)
        possible &= qualified | (verdict == 0)
        return _Contest(possible, qualified, best(score, possible))

    qualified = maximisers(f, safe, beta if objective_beta is None else objective_beta)
    possible = qualified | (safe & _may_expand(qs, safe, beta))
    start = _Contest(possible, qualified, best(score, possible))
    # Most steps need no test. The branch spares them what XLA lifts out of the loop.
    return when(
        unsettled(start), lambda _: jax.lax.while_loop(unsettled, test, start).leader, start.leader
    )


@usual_promotion()
def highest_bound(f: Posterior, among: Array, beta: Array | float) -> Int[Array, ""]:
    """The point with the highest μ + βσ: safe UCB for β > 0, the recommendation for β < 0."""
    return best((f.mean - f.mean[-1] + beta * f.std) / f.scale, among)
