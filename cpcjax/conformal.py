"""The weighted conformal quantile: sort and accumulate once, then one search a query.

With calibration scores sᵢ = Yᵢ − Ŷᵢ of weights wᵢ, and a test point of weight w,

    Q = the 1 − ε quantile of (Σ wᵢ δ(sᵢ) + w δ(+∞)) / (Σ wᵢ + w).

Under weighted exchangeability, P(Y > Ŷ + Q) ≤ ε. Both functions are pure, and work under `jit`
and `vmap`. They never raise for a value: whatever is in doubt gives +∞.

>>> import jax.numpy as jnp
>>> from cpcjax import conformal
>>> table = conformal.tabulate(jnp.array([1.0, 2.0, 3.0, 4.0]))
>>> float(conformal.quantile(table, 0.4))
3.0
>>> float(conformal.quantile(table, 0.4, test_weight=5.0))  # too little weight lies below +∞
inf
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from cpcjax._math.arrays import floats, take, ulp, usual_promotion

__all__ = ["quantile", "tabulate"]


class ScoreTable(eqx.Module):
    """Scores from the largest down. Summing from that end keeps the tail exact in float32."""

    scores: Float[Array, " n+1"]  # starts with the test point's +∞
    above: Float[Array, " n"]  # the weight of the calibration scores before each
    total: Float[Array, ""]
    unit: Float[Array, ""]  # the power of two that weights were multiplied by, against overflow
    valid: Bool[Array, ""]  # every weight is finite and not negative


@usual_promotion()
def tabulate(
    scores: Float[ArrayLike, " n"], weights: Float[ArrayLike, " n"] | None = None
) -> ScoreTable:
    """Sort the scores and accumulate their weights, 1 by default, for `quantile`. O(n log n).

    A NaN score counts as +∞. A negative or non-finite weight makes every quantile +∞.
    """
    scores = floats(scores)
    weights = jnp.ones_like(scores) if weights is None else jnp.asarray(weights, scores.dtype)
    valid = jnp.all(jnp.isfinite(weights) & (weights >= 0))
    exponent = jnp.frexp(weights.max(initial=0))[1]
    unit = jnp.ldexp(jnp.ones((), weights.dtype), -jnp.clip(exponent, -100, 100))
    negated = jnp.where(jnp.isnan(scores), -jnp.inf, -scores)
    negated, weights = jax.lax.sort((negated, weights * unit), num_keys=1)
    running = jnp.pad(jnp.cumsum(weights), (1, 0))
    scores = jnp.pad(-negated, (1, 0), constant_values=jnp.inf)
    return ScoreTable(scores, running[:-1], running[-1], unit, valid)


@usual_promotion()
def quantile(
    table: ScoreTable, epsilon: ArrayLike, test_weight: ArrayLike = 1.0
) -> Float[Array, ""]:
    """Q: the smallest score with at most a share ε of all weight above it, or +∞.

    Unweighted, that is the ⌈(n + 1)(1 − ε)⌉-th smallest score. A slack of two ulps makes ε = 0.01
    mean 1/100 in either precision, so that 99 scores suffice.
    """
    epsilon = jnp.asarray(epsilon, table.total.dtype)
    weight = jnp.asarray(test_weight, table.total.dtype) * table.unit
    room = epsilon * (table.total + weight) * (1 + 2 * ulp(table.above))
    method = "compare_all" if len(table.above) <= 2048 else "scan"
    count = jnp.searchsorted(table.above, room - weight, side="right", method=method)
    usable = table.valid & (table.total > 0) & (weight >= 0) & (weight <= room) & (epsilon < 1)
    return jnp.where(usable & jnp.isfinite(weight), take(table.scores, count), jnp.inf)
