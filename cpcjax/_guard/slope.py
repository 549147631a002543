"""A slope that the user vouches for: |Y(a) − Y(b)| ≤ D = Σ Lⱼ|aⱼ − bⱼ| for every unit.

A step then falls short of a baseline by at most D, whatever its outcome, so q ≥ ω − D. This is
SafeOpt's Lipschitz safe set, anchored at each step's baselines. Nothing can check the slope.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._math.arrays import ulp


def least_slack(
    slopes: Float[Array, "k d"],
    omega: Float[Array, " k"],
    baselines: Float[Array, "m d"],
    actions: Array,
) -> Float[Array, "*n k"]:
    """ω − D against the furthest baseline; −∞ for a constraint with no slope.

    On a grid D is often ω itself, up to rounding, and that counts as 0.
    """
    actions = actions[..., None, None, :]
    reach = jnp.sum(slopes * jnp.abs(actions - baselines[:, None]), axis=-1).max(axis=-2)
    size = jnp.sum(slopes * jnp.abs(baselines).max(axis=0), axis=-1) + omega
    slack, rounding = omega - reach, jnp.minimum(4 * ulp(omega) * size, 1e-4 * omega)
    return jnp.where(
        slack >= -rounding, jnp.maximum(slack, 0), jnp.where(slack < 0, slack, -jnp.inf)
    )
