"""The safe set, its maximisers and expanders, and the two acquisition rules.

Every function takes posteriors over one step's points: `f` for the objective, and `qs` with one
for each constraint, safe where it is at least 0.
"""

from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array

from cpcjax._math.arrays import take, ulp
from cpcjax._math.gp import Posterior


def tolerance(x: Array) -> float:
    """Scores this close, in prior deviations, are ties."""
    return ulp(x) ** 0.5


def best(score: Array, among: Array) -> Array:
    """The first point that ties with the highest score, so that rounding does not decide.

    If `among` is empty, or its scores are NaN, this is the last point: the fallback.
    """
    score = jnp.where(among & ~jnp.isnan(score), score, -jnp.inf)
    ties = (score >= score.max() - tolerance(score)) & (score > -jnp.inf)
    return jnp.min(jnp.where(ties, jnp.arange(len(score), dtype=jnp.int32), len(score) - 1))


def certified(qs: Sequence[Posterior], beta: Array | float, noisy: bool = False) -> Array:
    """Points with μ − βσ ≥ 0 for every constraint. None at β = ∞, and none with a NaN.

    With `noisy`, σ is that of the next observation, which is what gets flagged.
    """
    lower = [q.mean - beta * (jnp.sqrt(q.std**2 + q.noise) if noisy else q.std) for q in qs]
    return reduce(jnp.logical_and, [bound >= 0 for bound in lower], jnp.less(beta, jnp.inf))


def maximisers(f: Posterior, safe: Array, beta: Array) -> Array:
    """Safe points whose upper bound on f reaches the best safe lower bound."""
    floor = jnp.max(jnp.where(safe, f.mean - beta * f.std, -jnp.inf))
    return safe & (f.mean + beta * f.std >= floor - tolerance(floor) * f.scale)


def is_expander(
    qs: Sequence[Posterior], safe: Array, beta: Array, index: Array, noisy: bool = False
) -> Array:
    """Whether observing μ + βσ at this point would certify a point that is not yet safe."""
    imagined = []
    for q in qs:
        covariance, std = q.covariance(index), take(q.std, index)
        gain = covariance / (std**2 + take(q.noise, index))
        variance = jnp.maximum(q.std**2 - gain * covariance, 0)
        imagined.append(q._replace(mean=q.mean + gain * beta * std, std=jnp.sqrt(variance)))
    return jnp.any(certified(imagined, beta, noisy) & ~safe)


def _may_expand(qs: Sequence[Posterior], safe: Array, beta: Array) -> Array:
    """A cheap condition that every expander meets.

    An observation that removes a share r of its own point's variance lifts another point's lower
    bound to at most μ + βσ(r − √(1 − r)), which it reaches at correlation 1.
    """
    possible = (beta > 0) & (beta < jnp.inf)
    for q in qs:
        needed = jnp.min(jnp.where(safe | (q.std == 0), jnp.inf, -q.mean / q.std))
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
    from the most uncertain down, and the first that passes wins.
    """
    score = reduce(jnp.maximum, [p.std / p.scale for p in (f, *qs)])
    known = maximisers(f, safe, objective_beta)
    hopeful = known | (safe & _may_expand(qs, safe, beta))
    last = len(score) - 1

    def unsettled(search: tuple[Array, Array, Array]) -> Array:
        return ~search[2]

    def test(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        hopeful, index, _ = search
        passed = is_expander(qs, safe, beta, index, noisy) | ~take(hopeful, index)
        hopeful &= passed | (jnp.arange(last + 1) != index)
        index = best(score, hopeful)
        return hopeful, index, passed | take(known, index)

    first = best(score, hopeful)
    return jax.lax.while_loop(unsettled, test, (hopeful, first, take(known, first)))[1]


def highest_bound(f: Posterior, among: Array, beta: Array | float) -> Array:
    """The point with the highest μ + βσ: safe UCB for β > 0, the recommendation for β < 0."""
    return best((f.mean - f.mean[-1] + beta * f.std) / f.scale, among)


def improves(f: Posterior, among: Array, beta: Array) -> Array:
    """Whether any of these points has a higher upper bound than the last point, the fallback."""
    upper = f.mean + beta * f.std
    return jnp.any(among & (upper > upper[-1] + tolerance(upper) * f.scale))
