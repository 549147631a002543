"""The safe set, its maximisers and expanders, and the two acquisition rules.

Every function takes posteriors over one step's points: `f` for the objective, and `qs` with one
for each constraint, safe where it is at least 0.
"""

from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array

from cpcjax._math.arrays import dot, highest, take, ulp
from cpcjax._math.gp import Posterior


def tolerance(x: Array) -> float:
    """Scores this close, in prior deviations, are ties."""
    return ulp(x) ** 0.5


def best(score: Array, among: Array) -> Array:
    """The first point that ties with the highest score, so that rounding does not decide.

    If `among` is empty, or its scores are NaN, this is the last point: the fallback.
    """
    score = jnp.where(among & ~jnp.isnan(score), score, -jnp.inf)
    ties = (score >= highest(score) - tolerance(score)) & (score > -jnp.inf)
    return jnp.min(jnp.where(ties, jnp.arange(len(score), dtype=jnp.int32), len(score) - 1))


def certified(qs: Sequence[Posterior], beta: Array | float, noisy: bool = False) -> Array:
    """Points with μ − βσ ≥ 0 for every constraint. None at β = ∞, and none with a NaN.

    With `noisy`, σ is that of the next observation, which is what gets flagged.
    """
    lower = [q.mean - beta * (jnp.sqrt(q.std**2 + q.noise) if noisy else q.std) for q in qs]
    return reduce(jnp.logical_and, [bound >= 0 for bound in lower], jnp.less(beta, jnp.inf))


def maximisers(f: Posterior, safe: Array, beta: Array) -> Array:
    """Safe points whose upper bound on f reaches the best safe lower bound."""
    floor = highest(jnp.where(safe, f.mean - beta * f.std, -jnp.inf))
    return safe & (f.mean + beta * f.std >= floor - tolerance(floor) * f.scale)


def are_expanders(
    qs: Sequence[Posterior], safe: Array, beta: Array, indices: Array, noisy: bool = False
) -> Array:
    """For each of these points: would observing μ + βσ there certify a point not yet safe?"""
    gained = jnp.array(True)
    for q in qs:
        covariance, std = q.covariance(indices), q.std[indices, None]
        gain = covariance * (1 / (std**2 + q.noise[indices, None]))
        mean, variance = q.mean + gain * (beta * std), q.std**2 - gain * covariance
        gained &= (mean >= 0) & (mean**2 >= beta**2 * (variance + q.noise if noisy else variance))
    return dot(gained.astype(jnp.float32), (~safe).astype(jnp.float32)) > 0  # `any`, vectorised


def _may_expand(qs: Sequence[Posterior], safe: Array, beta: Array) -> Array:
    """A cheap condition that every expander meets.

    An observation that removes a share r of its own point's variance lifts another point's lower
    bound to at most μ + βσ(r − √(1 − r)), which it reaches at correlation 1.
    """
    possible = (beta > 0) & (beta < jnp.inf)
    for q in qs:
        needed = -highest(jnp.where(safe | (q.std == 0), -jnp.inf, q.mean / q.std))
        share = q.std**2 / (q.std**2 + q.noise)
        reach = beta * (share - jnp.sqrt(1 - share) + tolerance(share))
        possible &= (reach >= needed) | (len(qs) > 1)
    return possible & ~jnp.all(safe)


def most_uncertain(
    f: Posterior,
    qs: Sequence[Posterior],
    safe: Array,
    beta: Array,
    objective_beta: Array,
    noisy: bool = False,
) -> Array:
    """SafeOpt's choice: the most uncertain maximiser or expander.

    Only a point that would beat the best maximiser needs the expander test, so points are tested
    in batches from the most uncertain down, until the most uncertain one left has qualified.
    """
    score = reduce(jnp.maximum, [p.std / p.scale for p in (f, *qs)])
    qualified = maximisers(f, safe, objective_beta)
    hopeful = qualified | (safe & _may_expand(qs, safe, beta))
    batch, everyone = min(len(score), 8 if len(score) < 1000 else 16), jnp.arange(len(score))
    Search = tuple[Array, Array, Array]

    def unsettled(search: Search) -> Array:
        hopeful, qualified, index = search
        return take(hopeful & ~qualified, index)

    def test(search: Search) -> Search:
        hopeful, qualified, index = search
        priority = jnp.where(hopeful & ~qualified & (score >= 0), score, -1)
        priority = jnp.where(everyone == index, jnp.inf, priority)
        indices = jax.lax.top_k(priority.astype(jnp.float32), batch)[1]
        passed = are_expanders(qs, safe, beta, indices, noisy)
        verdict = jnp.zeros_like(everyone).at[indices].set(jnp.where(passed, 1, -1))
        qualified |= hopeful & (verdict > 0)
        hopeful &= qualified | (verdict == 0)
        return hopeful, qualified, best(score, hopeful)

    return jax.lax.while_loop(unsettled, test, (hopeful, qualified, best(score, hopeful)))[2]


def highest_bound(f: Posterior, among: Array, beta: Array | float) -> Array:
    """The point with the highest μ + βσ: safe UCB for β > 0, the recommendation for β < 0."""
    return best((f.mean - f.mean[-1] + beta * f.std) / f.scale, among)


def improves(f: Posterior, among: Array, beta: Array) -> Array:
    """Whether any of these points has a higher upper bound than the last point, the fallback."""
    upper = f.mean + beta * f.std
    return jnp.any(among & (upper > upper[-1] + tolerance(upper) * f.scale))
