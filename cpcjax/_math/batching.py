"""Branches that stay branches under `vmap`.

When a condition differs between the runs of a batch, `vmap` computes both sides for all of them. It
does so even if the runs do agree, as they do on a count of steps. The functions here decide for the
whole batch: work that no run needs is skipped, and otherwise each run keeps its own result. So a
run's result never depends on the others, and without `vmap` these are plain branches.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from cpcjax._math.arrays import Tree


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
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), first.eval_shape())
    return when(~holds, lambda _: second(), when(holds, lambda _: first(), blank))
