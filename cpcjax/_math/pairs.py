"""Distances and inner products between two sets of rows, in the form that XLA runs fastest."""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array

from cpcjax._math.arrays import dot

FEW_COLUMNS = 6  # XLA fuses so many into one loop, which is faster than a matrix product


def squared_distances(a: Array, b: Array, scale: Array | None = None) -> Array:
    """Between each row of `a` and each row of `b`, with each column times its `scale`."""
    scale = jnp.ones(a.shape[1], a.dtype) if scale is None else scale
    if not a.shape[1]:
        return jnp.zeros((), a.dtype)
    if a.shape[1] <= FEW_COLUMNS:
        return _squares_by_columns(a, b, scale)
    return jnp.maximum(_squares(a, b, scale), 0)


def _squares(a: Array, b: Array, scale: Array) -> Array:
    """|a|² − 2a·b + |b|², as one matrix product."""
    a, b = (a - b[0]) * scale, (b - b[0]) * scale
    a_squares, b_squares = (jnp.sum(x**2, axis=1, keepdims=True) for x in (a, b))
    left = jnp.hstack([a_squares, -2 * a, jnp.ones_like(a_squares)])
    return dot(left, jnp.hstack([jnp.ones_like(b_squares), b, b_squares]).T)


@jax.custom_jvp
def _squares_by_columns(a: Array, b: Array, scale: Array) -> Array:
    columns = (scale[j] ** 2 * (a[:, j, None] - b[:, j]) ** 2 for j in range(len(scale)))
    return reduce(jnp.add, columns)


def inner_products(a: Array, b: Array) -> Array:
    """Between each row of `a` and each row of `b`."""
    return _products_by_columns(a, b) if a.shape[1] <= FEW_COLUMNS else dot(a, b.T)


@jax.custom_jvp
def _products_by_columns(a: Array, b: Array) -> Array:
    return reduce(jnp.add, (a[:, j, None] * b[:, j] for j in range(a.shape[1])))


# A gradient sums over all the pairs, and at that a matrix product is always faster.
_squares_by_columns.defjvp(lambda x, dx: (_squares_by_columns(*x), jax.jvp(_squares, x, dx)[1]))
_products_by_columns.defjvp(
    lambda x, dx: (_products_by_columns(*x), dot(dx[0], x[1].T) + dot(x[0], dx[1].T))
)
