"""How many steps of one run the bound may miss: the law behind `Settings.confidence`."""

import jax
import jax.numpy as jnp
from jax import Array

from cpcjax._math.arrays import Scalar, ulp


def miscoverage_quantile(
    rows: Array, epsilon: Array, steps: Array | int, level: Scalar, most_steps: int | None = None
) -> Array:
    """The smallest M with P(more than M of `steps` outcomes pass the bound) ≤ 1 − `level`.

    The bound is the a-th largest of n exchangeable scores, a = ⌊(n + 1)ε⌋, so the count is
    beta-binomial(steps, a, n + 1 − a). Its masses come from their ratios, which unlike
    log-gamma functions stay accurate in float32 at a million rows. If `steps` is traced,
    `most_steps` is a limit on it.
    """
    a = jnp.floor((rows + 1) * epsilon * (1 + 2 * ulp(epsilon)))
    b = rows + 1 - a
    k = jnp.arange(most_steps or steps, dtype=epsilon.dtype)
    ratios = jnp.log((steps - k) * (k + a)) - jnp.log((k + 1) * (steps - k - 1 + b))
    ratios = jnp.where(k < steps, ratios, -jnp.inf)
    mass = jax.nn.softmax(jnp.pad(jnp.cumsum(ratios), (1, 0)))
    at_least = jnp.cumsum(mass[::-1])[::-1]
    return jnp.sum(at_least[1:] > 1 - level)
