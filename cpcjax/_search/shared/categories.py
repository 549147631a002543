"""Finding the categories among the columns of a table of actions.

A category arrives as neighbouring 0/1 columns, of which every row has exactly one set. They are
recognised from the table itself, so an array that the user encoded is treated like a trial's text.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Pair = tuple[Array, Array]


def find_categories(table: Float[Array, "N d"]) -> tuple[Int[Array, " d"], Bool[Array, " d"]]:
    """For each column, the first column of its parameter, and whether it is a category's level."""

    def extend(run: Pair, given: Pair) -> tuple[Pair, Pair]:
        """Add a column to the run of columns that never have two set in one row, or start anew."""
        (first, total), (index, column) = run, given
        column = jnp.where(jnp.all((column == 0) | (column == 1)), column, 2)
        joins = jnp.all(total + column <= 1)
        first, total = jnp.where(joins, first, index), jnp.where(joins, total, 0) + column
        return (first, total), (first, jnp.all(total == 1) & (first < index))

    own = jnp.arange(table.shape[1])
    first, is_complete = jax.lax.scan(extend, (own[0], 0 * table[:, 0]), (own, table.T))[1]
    is_level = jnp.zeros(len(own), bool).at[first].max(is_complete)[first]
    return jnp.where(is_level, first, own), is_level
