"""The GPs' training rows. Their number is bounded, so a step's cost stops growing in a long run."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._math.arrays import Scalar, Tree
from cpcjax._math.batching import most

LANES = 16  # a CPU handles so many floats at once, and is far faster on a multiple of that
FIRST_ROWS = 4 * LANES


class TrainingRows(NamedTuple):
    """One row, or all of them in the order in which they came."""

    action: Float[Array, "*n d"]  # in the unit cube
    baseline: Float[Array, "*n d"]  # what the action is compared with
    context: Float[Array, "*n c"]  # standardised
    value: Float[Array, "*n targets"]  # as it was seen
    difference: Float[Array, "*n targets"]  # from the prior mean; NaN if the value is missing
    knee: Float[Array, "*n targets"]  # a difference below this is a bad one
    is_used: Bool[Array, "*n"]
    is_move: Bool[Array, "*n"]  # a step of this run that left the baseline
    is_good: Bool[Array, "*n"]  # a move or an earlier run, with an objective and no flag
    is_centre: Bool[Array, "*n"]  # a good move around which the trust region extends


def on_filled_rows(
    function: Callable[[int], Tree], filled: Int[Array, ""] | int, size: int
) -> Tree:
    """Call `function` with a number of rows, counted from the first, that covers the filled ones.

    A program's shapes are fixed, yet for much of a run most rows are still empty. Leaving those out
    gives the same result in a fraction of the time. A short memory is not worth compiling twice,
    and nor is one for which `filled` is known beforehand.
    """
    if isinstance(filled, int):
        return function(max(filled, 1))
    if size < 1.5 * FIRST_ROWS:
        return function(size)
    is_short = most(filled) <= FIRST_ROWS
    return jax.lax.cond(is_short, lambda: function(FIRST_ROWS), lambda: function(size))


def most_valuable(worth: Float[Array, " n"], size: int) -> Int[Array, " size"]:
    """The indices of the `size` highest values, rising, with those of negative worth last."""
    count, index = len(worth), jax.lax.top_k(worth.astype(jnp.float32), size)[1]
    return jnp.sort(jnp.where(worth[index] < 0, index + count, index)) % count


def repeats_exactly(rows: TrainingRows, least: Scalar) -> Bool[Array, " targets"]:
    """Whether at least so many steps repeated an earlier one, and all gave the same value again.

    What the model cannot explain is then no chance, but a fixed property of that unit and action,
    as with a user's rating of an item. So a repeat of a step that went well risks nothing.
    """
    places = jnp.hstack([rows.action, rows.context])
    # One number stands for a row, which spares comparing every column of every pair.
    marks = jnp.sum(places * np.sqrt(np.arange(2, 2 + places.shape[1]), dtype=places.dtype), axis=1)
    same = jnp.tril(marks[:, None] == marks, -1) & rows.is_used[:, None] & rows.is_used
    earlier = rows.value[same.argmax(axis=1)]
    is_repeat = same.any(axis=1)[:, None] & ~jnp.isnan(rows.value - earlier)
    return (is_repeat.sum(0) >= least) & jnp.all(rows.value == earlier, 0, where=is_repeat)
