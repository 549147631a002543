"""The weighted conformal quantile: sort and accumulate once, then one search a query."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._math.arrays import take, ulp


class ScoreTable(eqx.Module):
    """Scores from the largest down. Summing from that end keeps the tail exact in float32."""

    scores: Float[Array, " n+1"]  # starts with the test point's +∞
    above: Float[Array, " n"]  # the weight of the calibration scores before each
    total: Float[Array, ""]
    unit: Float[Array, ""]  # the power of two that weights were multiplied by, against overflow
    valid: Bool[Array, ""]  # every weight is finite and not negative


def tabulate(scores: Array, weights: Array) -> ScoreTable:
    """Sort the scores and accumulate their weights. A NaN score counts as +∞."""
    valid = jnp.all(jnp.isfinite(weights) & (weights >= 0))
    exponent = jnp.frexp(weights.max(initial=0))[1]
    unit = jnp.ldexp(jnp.ones((), weights.dtype), -jnp.clip(exponent, -100, 100))
    negated = jnp.where(jnp.isnan(scores), -jnp.inf, -scores)
    negated, weights = jax.lax.sort((negated, weights * unit), num_keys=1)
    running = jnp.pad(jnp.cumsum(weights), (1, 0))
    scores = jnp.pad(-negated, (1, 0), constant_values=jnp.inf)
    return ScoreTable(scores, running[:-1], running[-1], unit, valid)


def quantile(table: ScoreTable, epsilon: Array, test_weight: Array) -> Array:
    """The smallest score with at most a share ε of all weight above it, or +∞.

    The slack of two ulps makes ε = 0.01 mean 1/100 in either precision, so that 99 scores suffice.
    """
    weight = test_weight * table.unit
    room = epsilon * (table.total + weight) * (1 + 2 * ulp(table.above))
    method = "compare_all" if len(table.above) <= 2048 else "scan"
    count = jnp.searchsorted(table.above, room - weight, side="right", method=method)
    usable = table.valid & (table.total > 0) & (weight >= 0) & (weight <= room) & (epsilon < 1)
    return jnp.where(usable & jnp.isfinite(weight), take(table.scores, count), jnp.inf)


def effective_size(weights: Array) -> Array:
    """Kish's effective sample size (Σw)² / Σw² of each column."""
    weights = weights / jnp.maximum(weights.max(0, initial=0), jnp.finfo(weights.dtype).tiny)
    return weights.sum(0) ** 2 / jnp.maximum((weights**2).sum(0), 1)


def miscoverage_quantile(rows: Array, epsilon: Array, steps: int, level: Array) -> Array:
    """The smallest M with P(more than M of `steps` outcomes pass the bound) ≤ 1 − `level`.

    The bound is the a-th largest of n exchangeable scores, a = ⌊(n + 1)ε⌋, so the count is
    beta-binomial(steps, a, n + 1 − a). Its masses come from their ratios, which unlike
    log-gamma functions stay accurate in float32 at a million rows.
    """
    a = jnp.floor((rows + 1) * epsilon * (1 + 2 * ulp(epsilon)))
    b = rows + 1 - a
    k = jnp.arange(steps, dtype=epsilon.dtype)
    ratios = jnp.log((steps - k) * (k + a)) - jnp.log((k + 1) * (steps - k - 1 + b))
    mass = jax.nn.softmax(jnp.pad(jnp.cumsum(ratios), (1, 0)))
    at_least = jnp.cumsum(mass[::-1])[::-1]
    return jnp.sum(at_least[1:] > 1 - level)
