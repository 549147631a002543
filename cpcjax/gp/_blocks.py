"""A matrix that fills a row at a time, held in blocks so that work skips the rows still empty.

The blocks are separate arrays, because XLA copies a slice before it multiplies by it.
"""

from functools import partial, reduce
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._math.arrays import dot, put, take
from cpcjax._math.batching import most

BLOCKS = 4
LANES = 8  # products run fastest on sizes that are multiples of this
TILE = 512  # columns at a time, so that the work stays in the cache however many there are


def padded(size: int) -> int:
    """The size, rounded up to a multiple of `LANES`."""
    return -(-size // LANES) * LANES


class Blocks(NamedTuple):
    """The methods take `count`, the number of rows that are filled."""

    parts: tuple[Float[Array, "_ N"], ...]

    @classmethod
    def of(cls, matrix: Float[Array, "rows N"], blocks: int = BLOCKS) -> Self:
        """Cut a matrix into at most so many blocks of rows, with edges at multiples of `LANES`."""
        rows = len(matrix)
        count = min(blocks, -(-rows // (2 * LANES)))
        edges = [rows * i // count // LANES * LANES for i in range(count)]
        return cls(tuple(matrix[a:b] for a, b in pairwise([*edges, rows])))

    @property
    def spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate(map(len, self.parts), initial=0))]

    @property
    def width(self) -> int:
        return self.parts[0].shape[1]

    def with_row(self, count: Array, row: Float[Array, " N"]) -> "Blocks":
        """The matrix with row `count` filled in."""
        if len(self.parts) == 1:
            return Blocks((put(self.parts[0], count, row),))

        def write(part: Array, span: slice) -> Array:
            index = jnp.clip(count - span.start, 0, len(part) - 1)
            return put(part, index, jnp.where(index == count - span.start, row, take(part, index)))

        return Blocks(tuple(map(write, self.parts, self.spans)))

    def weighted(self, count: Array, weights: Float[Array, " rows"]) -> Float[Array, " N"]:
        """weights @ matrix."""

        def leading(blocks: int) -> Array:
            terms = map(dot, [weights[span] for span in self.spans], self.parts[:blocks])
            return reduce(jnp.add, terms)

        last = sum((most(count) > span.start).astype(jnp.int32) for span in self.spans[1:])
        return jax.lax.switch(last, [partial(leading, i + 1) for i in range(len(self.parts))])
