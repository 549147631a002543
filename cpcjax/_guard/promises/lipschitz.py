"""Moves that are certain to be safe, given a Lipschitz constant.

The user states that |Y(a) − Y(b)| ≤ D = Σ Lⱼ|aⱼ − bⱼ| for every unit. A step then falls short of a
baseline by at most D whatever its outcome, so q ≥ ω − D. This is SafeOpt's Lipschitz safe set,
anchored at each step's baselines. Nothing can check the constant.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.lipschitz import Lipschitz
from cpcjax._math.arrays import ulp

LOGARITHM_ULPS = 16  # how much rounding a number gains on its way through a logarithm and back


def _in_users_units(lipschitz: Lipschitz, actions: Array) -> Array:
    return jnp.where(lipschitz.is_log, jnp.exp(actions), actions)


def distance(
    lipschitz: Lipschitz, baselines: Float[Array, "m d"], actions: Float[Array, "*n d"]
) -> Float[Array, "*n k"]:
    """D to the furthest baseline. It is NaN for a constraint with no constant.

    A column whose constant is infinite adds nothing as long as it does not change.
    """
    actions, baselines = (_in_users_units(lipschitz, x) for x in (actions, baselines))
    moves, constants = (
        jnp.abs(actions[..., None, None, :] - baselines[:, None]),
        lipschitz.constants,
    )
    parts = jnp.where(jnp.isinf(constants) & (moves == 0), 0, constants * moves)
    return parts.sum(axis=-1).max(axis=-2)


def least_slack(
    lipschitz: Lipschitz,
    omega: Float[Array, " k"],
    baselines: Float[Array, "m d"],
    actions: Float[Array, "*n d"],
) -> Float[Array, "*n k"]:
    """ω − D, which is the least that q can be. It is −∞ for a constraint with no constant.

    On a grid D is often ω itself, up to rounding, and that counts as a slack of 0.
    """
    finite = jnp.where(jnp.isinf(lipschitz.constants), 0, lipschitz.constants)
    sizes = jnp.abs(_in_users_units(lipschitz, baselines)).max(axis=0)
    size = jnp.sum(finite * sizes * jnp.where(lipschitz.is_log, LOGARITHM_ULPS, 1), axis=-1) + omega
    slack = omega - distance(lipschitz, baselines, actions)
    is_within = slack >= -jnp.minimum(4 * ulp(omega) * size, 1e-4 * omega)
    return jnp.where(is_within, jnp.maximum(slack, 0), jnp.where(slack < 0, slack, -jnp.inf))


def are_certain(
    lipschitz: Lipschitz, omega: Array, baselines: Array, actions: Float[Array, "*n d"]
) -> Bool[Array, "*n k"]:
    """Whether each action is within ω of every baseline, for each constraint."""
    return least_slack(lipschitz, omega, baselines, actions) >= 0
