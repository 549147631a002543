"""Allowing for experiments that are under way: what they will settle is not worth a second one."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._math.arrays import Scalar
from cpcjax._records import Pending


def unexplored(
    pending: Pending | None, actions: Float[Array, "n d"], width: Float[Array, " d"], length: Scalar
) -> Array | float:
    """The share of each action's uncertainty that the pending steps will leave: 0 at one of them,
    and nearly 1 a few times `length` away, as a share of the diagonal of a domain this wide."""
    if pending is None:
        return 1.0
    offsets = (actions[:, None] - pending.action) * jnp.where(width > 0, 1 / width, 0)
    left = -jnp.expm1(-jnp.mean(offsets**2, axis=2) / length**2)
    return jnp.sqrt(jnp.prod(jnp.where(pending.is_used, left, 1), axis=1))
