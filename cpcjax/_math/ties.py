"""One rule for ties. Grids are full of them, and rounding or the device must not decide."""

import jax.numpy as jnp
from jax import Array

from cpcjax._math.arrays import highest, ulp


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
