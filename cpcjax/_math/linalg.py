"""Factorisations that are safe under `vmap`, distances between rows, and gradient descent.

On a CPU, XLA hands a batch of matrices to LAPACK through its pool of threads, and blocks until they
are done. Two such calls at once can hold every thread of the pool, and then wait for ever. BLAS
also starts threads of its own for tiny matrices, which spin while another process needs the core.
So on a CPU the Cholesky factor is plain JAX, and LAPACK sees only one matrix at a time.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int

from cpcjax._math.arrays import Scalar, Tree, dot, most, take

Matrix = Float[Array, "n n"]
Pair = tuple[Array, Array]
FEW_COLUMNS = 6  # XLA fuses so many into one loop, which is faster than a matrix product


@jax.custom_jvp
def eigh(matrix: Matrix) -> tuple[Float[Array, " n"], Matrix]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    return jax.lax.platform_dependent(matrix, cpu=sequential_vmap(_eigh), default=_eigh)


def _eigh(matrix: Matrix) -> Pair:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@eigh.defjvp
def _eigh_slope(given: tuple[Matrix], slope: tuple[Matrix]) -> tuple[Pair, Pair]:
    values, vectors = eigh(*given)
    turned, gaps = dot(dot(vectors.T, slope[0]), vectors), values - values[:, None]
    mixing = turned * jnp.where(gaps == 0, 0, 1 / gaps)
    return (values, vectors), (jnp.diagonal(turned), dot(vectors, mixing))


def whitener_of(matrix: Matrix, count: Int[Array, ""] | int | None = None) -> Matrix:
    """W = L⁻ᵀ, where LLᵀ is the matrix, so that WWᵀ is its inverse.

    It holds NaN if the matrix is not positive definite. Past its first `count` rows and columns
    the matrix must be diagonal, and there no work is done.
    """
    return _whitener_of(matrix, jnp.int32(len(matrix) if count is None else count))


@jax.custom_jvp
def _whitener_of(matrix: Matrix, count: Array) -> Matrix:
    return jax.lax.platform_dependent(matrix, count, cpu=_by_elimination, default=_by_the_library)


@_whitener_of.defjvp
def _whitener_slope(given: Pair, slope: Pair) -> Pair:
    whitener = _whitener_of(*given)
    whitened = dot(dot(whitener.T, slope[0]), whitener)
    return whitener, -dot(whitener, (jnp.triu(whitened) + jnp.triu(whitened, 1)) / 2)


def _by_the_library(matrix: Matrix, count: Array) -> Matrix:
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(factor, identity, lower=True).T


def _by_elimination(matrix: Matrix, count: Array) -> Matrix:
    """Gaussian elimination by columns. Each step clears a row to the right of its pivot, and keeps
    there what the same operations make of the identity matrix."""
    index = np.arange(len(matrix), dtype=np.int32)

    def eliminate(k: Array, carry: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        matrix, factors = carry
        cleared = jnp.where(index > k, -factors, matrix)
        column = take(matrix, jnp.maximum(k, 0), 1)  # At k = −1 the factors are all 0.
        matrix = jnp.where(index[:, None] == k, cleared, matrix - column[:, None] * factors)
        row = take(matrix, k + 1)
        return matrix, jnp.where(index > k + 1, row / take(row, k + 1), 0)

    last, nothing = most(count) - 1, jnp.zeros_like(matrix[0])
    matrix, _ = jax.lax.fori_loop(jnp.int32(-1), last, eliminate, (matrix, nothing))
    unit = jnp.where(index > index[:, None], matrix, index == index[:, None])
    return unit * jax.lax.rsqrt(jnp.diagonal(matrix))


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


def minimise(loss: Callable[[Tree], Array], start: Tree, steps: int, rate: Scalar) -> Tree:
    """Adam with a cosine decay. Its memory is short, or a steep start would stall the fit."""
    import optax  # slow to import, and a program from the cache does not need it

    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps), b1=0.8, b2=0.9)

    def step(_: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        parameters, state = carry
        updates, state = optimiser.update(jax.grad(loss)(parameters), state)
        return optax.apply_updates(parameters, updates), state

    return jax.lax.fori_loop(0, steps, step, (start, optimiser.init(start)))[0]
