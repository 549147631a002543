"""The rows that the default search remembers: at most a fixed number, however long the run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Evidence(NamedTuple):
    """One row, or all of them in the order that they came."""

    action: Float[Array, "*n d"]  # in the unit cube
    baseline: Float[Array, "*n d"]  # what the action is compared with
    context: Float[Array, "*n c"]  # standardised
    value: Float[Array, "*n targets"]  # as it was seen
    difference: Float[Array, "*n targets"]  # from the trend at the baseline; NaN if missing
    knee: Float[Array, "*n targets"]  # a difference below this is a bad one
    is_used: Bool[Array, "*n"]
    is_move: Bool[Array, "*n"]  # a step of this run that left the baseline
    is_good: Bool[Array, "*n"]  # such a step, with an objective and no flag
    is_anchor: Bool[Array, "*n"]  # such a step, if the search may go further from it


def worthiest(worth: Float[Array, " n"], size: int) -> Int[Array, " size"]:
    """The indices of the `size` highest values, rising, with those of negative worth last."""
    count, index = len(worth), jax.lax.top_k(worth.astype(jnp.float32), size)[1]
    return jnp.sort(jnp.where(worth[index] < 0, index + count, index)) % count
