"""The factorisations that the library needs, in forms that are safe under `vmap`.

On a CPU, XLA hands a batch of matrices to LAPACK through its pool of threads, and blocks until they
are done. Two such calls at once can hold every thread of the pool, and then wait for ever. BLAS
also starts threads of its own for tiny matrices, which spin while another process needs the core.
So on a CPU the Cholesky factor is plain JAX, and LAPACK sees only one matrix at a time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int

from cpcjax._math.arrays import dot, take
from cpcjax._math.batching import most

Matrix = Float[Array, "n n"]
Pair = tuple[Array, Array]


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
        matrix = jnp.where(
            index[:, None] == k, cleared, matrix - take(matrix, k, 1)[:, None] * factors
        )
        row = take(matrix, k + 1)
        return matrix, jnp.where(index > k + 1, row / take(row, k + 1), 0)

    last, nothing = most(count) - 1, jnp.zeros_like(matrix[0])
    matrix, _ = jax.lax.fori_loop(jnp.int32(-1), last, eliminate, (matrix, nothing))
    unit = jnp.where(index > index[:, None], matrix, index == index[:, None])
    return unit * jax.lax.rsqrt(jnp.diagonal(matrix))
