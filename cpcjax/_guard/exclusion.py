"""Whether an action is one that the user has left out for this step.

An exclusion is part of what is known of the unit, like its context, and can only turn a move into a
fallback. So both promises hold as they did. In particular it plays no part in whether a step is
open: a step that was closed for its exclusion would be closed by looking at its unit.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._guard.rounding import PRINTED, Grain
from cpcjax._inputs.exclusion import Exclusion
from cpcjax._math.arrays import same_action, ulp


def are_excluded(
    grain: Grain, exclusion: Exclusion, fallback: Array, actions: Float[Array, "*n d"]
) -> Bool[Array, "*n"]:
    """The fallback never is. A value that was read off a screen matches the one it was rounded
    from, and a NaN in a box matches anything."""
    slack = jnp.maximum(
        jnp.minimum(PRINTED * grain.size, grain.most), 4 * ulp(actions) * jnp.abs(actions)
    )
    above, below = (actions + slack)[..., None, :], (actions - slack)[..., None, :]
    is_outside = ((above < exclusion.low) | (below > exclusion.high)).any(axis=-1)
    return ~is_outside.all(axis=-1) & ~same_action(actions, fallback)


def for_search(
    grain: Grain, exclusion: Exclusion | None, fallback: Array
) -> jax.tree_util.Partial | None:
    """`Terms.is_excluded`."""
    return exclusion and jax.tree_util.Partial(are_excluded, grain, exclusion, fallback)


def only_if(holds: Array, exclusion: Exclusion) -> Exclusion:
    """The exclusion, or else an empty one of the same shape."""
    return Exclusion(
        jnp.where(holds, exclusion.low, jnp.inf), jnp.where(holds, exclusion.high, -jnp.inf)
    )


def is_within(exclusion: Exclusion | None, other: Exclusion | None) -> Bool[Array, ""]:
    """Whether each box of the first is empty, or lies inside a box of the other."""
    if exclusion is None:
        return jnp.array(True)
    is_covered = jnp.any(exclusion.low > exclusion.high, axis=-1)
    if other is not None:
        inside = (exclusion.low[:, None] >= other.low) & (exclusion.high[:, None] <= other.high)
        is_covered |= inside.all(axis=-1).any(axis=-1)
    return is_covered.all()
