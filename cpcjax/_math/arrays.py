"""Small array helpers, with one rule for ties, one for promotion, and one for branches.

When a condition differs between the runs of a batch, `vmap` computes both sides for all of them. It
does so even if the runs do agree, as they do on a count of steps. `when` and `either` decide for
the whole batch: work that no run needs is skipped, and otherwise each run keeps its own result. So
a run's result never depends on the others, and without `vmap` these are plain branches.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike, DTypeLike

Tree = TypeVar("Tree")
Scalar = float | Array  # a number that may be traced, and so swept


def dot(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision="highest")


def ulp(x: Array) -> float:
    """The relative spacing of the floats of `x`."""
    return float(jnp.finfo(x.dtype).eps)


def root(variance: Array) -> Array:
    """The square root, with a derivative of 0 where there is no variance, and not of ∞."""
    return jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))


def floats(value: ArrayLike) -> Array:
    """An array of floats, in the value's own precision if it has one."""
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Turn every leaf into an array, and every floating-point leaf into `dtype`."""

    def convert(leaf: ArrayLike) -> Array:
        array = jnp.asarray(leaf)
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map(convert, tree)


def highest(x: Array) -> Array:
    """`x.max()`. On a CPU that is one long chain of comparisons; this runs eight side by side."""
    size = -(-len(x) // 8)
    starts = {min(i * size, len(x) - size) for i in range(8)}
    return reduce(jnp.maximum, [x[start : start + size] for start in sorted(starts)]).max()


def resize(rows: Array, size: int) -> Array:
    """The first `size` rows, padded with zeros."""
    rows = rows[:size]
    return jnp.pad(rows, [(0, size - len(rows))] + [(0, 0)] * (rows.ndim - 1))


def put(rows: Array, index: Array, row: Array, axis: int = 0) -> Array:
    """Replace one row. In a loop XLA does this in place."""
    return jax.lax.dynamic_update_index_in_dim(rows, row, index, axis, allow_negative_indices=False)


def take(rows: Array, index: Array, axis: int = 0) -> Array:
    """One row, by an index that is known to be in range."""
    return jax.lax.dynamic_index_in_dim(rows, index, axis, False, allow_negative_indices=False)


def put_if(use: Array | bool, rows: Tree, index: Array, row: Tree) -> Tree:
    """`put` in every leaf of a tree, where `use` holds."""

    def write(column: Array, new: Array) -> Array:
        return put(column, index, new if use is True else jnp.where(use, new, take(column, index)))

    return jax.tree.map(write, rows, row)


def take_row(rows: Tree, index: Array) -> Tree:
    """`take` from every leaf of a tree."""
    return jax.tree.map(lambda column: take(column, index), rows)


def select(holds: Array | bool, first: Tree, second: Tree) -> Tree:
    """`where` for trees. A leaf that both share costs nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(holds, a, b), first, second)


def blank_like(tree: Tree, *leading: int) -> Tree:
    """Zeros in the shape of each leaf, behind any `leading` axes."""
    return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), tree)


def apart(tree: Tree) -> Tree:
    """Compute these first: XLA does not vectorise a loop into which it has fused a look-up.

    Do not use this in a loop over under a kilobyte, which XLA then fails to compile as one kernel.
    """
    return jax.lax.optimization_barrier(tree)


def transposed(matrix: Array) -> Array:
    """As a copy. XLA would fold the transpose into a product, and then run that slowly."""
    return apart(matrix.T)


def by_tiles(
    function: Callable[[Callable[[Array], Array]], tuple[Array, ...]], size: int, most: int
) -> tuple[Array, ...]:
    """Work along a last axis of length `size`, `most` columns at a time, and join the results.

    `function` gets a function that cuts its tile out of an array.
    """
    count = -(-size // most)
    if count == 1:
        return function(lambda x: x)
    width = -(-size // count)

    def tile(start: Array) -> tuple[Array, ...]:
        return function(lambda x: jax.lax.dynamic_slice_in_dim(x, start, width, axis=-1))

    def join(tiles: Array) -> Array:
        """The last tile was moved back to fit, so its start repeats the tile before it."""
        whole = jnp.moveaxis(tiles[:-1], 0, -2).reshape(*tiles.shape[1:-1], -1)
        return jnp.concatenate([whole, tiles[-1, ..., count * width - size :]], axis=-1)

    return tuple(map(join, jax.lax.map(tile, width * jnp.arange(count))))


def moments(rows: Array, weights: Array, constant: float = 1) -> tuple[Array, Array]:
    """Weighted mean and deviation of each column. A `constant` column gets that deviation."""
    share = weights / jnp.maximum(weights.sum(), jnp.finfo(rows.dtype).tiny)
    mean = dot(share, rows)
    deviation = jnp.sqrt(dot(share, (rows - mean) ** 2))
    return mean, jnp.where(deviation > 32 * ulp(rows) * jnp.abs(mean), deviation, constant)


def effective_size(weights: Array) -> Array:
    """Kish's effective sample size (Σw)² / Σw² of each column."""
    weights = weights / jnp.maximum(weights.max(0, initial=0), jnp.finfo(weights.dtype).tiny)
    return weights.sum(0) ** 2 / jnp.maximum((weights**2).sum(0), 1)


def sample_rows(key: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """The indices of at most `size` rows, and weights with which they stand for all the rows.

    This is priority sampling (Duffield, Lund and Thorup 2007): the order of the rows does not
    matter, and a heavy row is never left out.
    """
    if len(weights) <= size:
        return jnp.arange(len(weights)), weights
    weights = weights / jnp.maximum(weights.max(), jnp.finfo(weights.dtype).tiny)
    luck = jax.random.uniform(key, weights.shape, jnp.float32, minval=1e-9)
    priority, index = jax.lax.top_k(weights.astype(jnp.float32) / luck, size + 1)
    kept = weights[index[:-1]]
    return index[:-1], jnp.where(kept > 0, jnp.maximum(kept, priority[-1]), 0)


def same_action(a: Array, b: Array) -> Array:
    """Whether actions, along the last axis, are equal up to rounding."""
    return jnp.all(jnp.abs(a - b) <= 4 * ulp(a) * jnp.abs(b), axis=-1)


@contextmanager
def usual_promotion() -> Iterator[None]:
    """Use as a decorator on every function through which a user enters the library's JAX code.

    A program may set `jax_numpy_rank_promotion="raise"` or `jax_numpy_dtype_promotion="strict"` to
    check its own code. These overrides last for the call and hold in this thread alone.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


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


@custom_vmap
def most(value: Array) -> Array:
    """The largest that any run of the batch has of this count or flag."""
    return value


@most.def_vmap
def _most_of_a_batch(size: int, is_batched: list[bool], values: Array) -> tuple[Array, bool]:
    return most(values.max(axis=0) if is_batched[0] else values), False


@custom_vmap
def _sits_out(holds: Array) -> Array:
    """Inside a branch: whether it was taken only for other runs. Alone, a constant False."""
    return jnp.zeros_like(holds)


@_sits_out.def_vmap
def _sits_out_of_a_batch(size: int, is_batched: list[bool], holds: Array) -> tuple[Array, bool]:
    return (~holds if is_batched[0] else _sits_out(holds)), is_batched[0]


def when(holds: Array | bool, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`change(value)` where the condition holds, and the value itself elsewhere."""
    if isinstance(holds, bool):
        return change(value) if holds else value

    def changed(before: Tree) -> Tree:
        after, sits_out = change(before), _sits_out(holds)
        return jax.tree.map(
            lambda old, new: new if new is old else jax.lax.select(sits_out, old, new),
            before,
            after,
        )

    return jax.lax.cond(most(holds), changed, lambda same: same, value)


def either(holds: Array, first: Callable[[], Tree], second: Callable[[], Tree]) -> Tree:
    """The first function's result where the condition holds, and the second's elsewhere."""
    first = jax.jit(first)  # so that it is traced only once
    blank = blank_like(first.eval_shape())
    return when(~holds, lambda _: second(), when(holds, lambda _: first(), blank))
