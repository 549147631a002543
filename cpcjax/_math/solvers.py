"""Incremental Gaussian conditioning, one observation at a time, in preallocated buffers.

Every solver conditions on two targets at once, the observed values and the constant 1, so that
`gp` can estimate a mean afterwards. Each offers:

    predict(prior, count, points, context, mix)   Σ mix·(posterior means), and the variance
    covariance(prior, points, context, index)     between points[index] and every point
    add(prior, count, action, context, targets, use)   the new solver and whitened residuals

`points` are the step's actions. In the tabulated solvers they must be the candidates given to
`make_solver` followed by one more action, the baseline's.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._math import kernels
from cpcjax._math.arrays import dot, put, take
from cpcjax._math.kernels import Prior

BLOCKS = 4


def noise_variance(prior: Prior, prior_variance: Array) -> Array:
    """The prior's noise, raised to what the precision needs to keep the factor stable."""
    floor = 1e-10 if prior_variance.dtype == jnp.float64 else 1e-4
    return jnp.maximum(prior.noise**2, floor * prior_variance) + 1e-30


def prior_variance(prior: Prior, points: Array, context: Array) -> Array:
    """k(x, x) at each point."""
    return jax.vmap(lambda x: kernels.evaluate(prior, x, context, x, context))(points)


class General(eqx.Module):
    """Any kernel, through L⁻¹ for K + σ²I = LLᵀ. O(t²N) a step. An unused row is zero."""

    actions: Float[Array, "rows d"]
    contexts: Float[Array, "rows c"]
    inverse: Float[Array, "rows rows"]  # L⁻¹
    weights: Float[Array, "2 rows"]  # (K + σ²I)⁻¹ targets

    def column(self, prior: Prior, action: Array, context: Array) -> Array:
        """The prior covariance of the observations with one point."""
        pair = jax.vmap(kernels.evaluate, (None, 0, 0, None, None))
        return pair(prior, self.actions, self.contexts, action, context)

    def cross(self, prior: Prior, points: Array, context: Array) -> Array:
        """The prior covariance of the observations with every point."""
        return jax.vmap(self.column, (None, 0, None), 1)(prior, points, context)

    def predict(
        self, prior: Prior, count: Array, points: Array, context: Array, mix: Array
    ) -> tuple[Array, Array]:
        cross = self.cross(prior, points, context)
        explained = _explained(self.inverse, cross, count)
        return dot(dot(mix, self.weights), cross), prior_variance(
            prior, points, context
        ) - explained

    def covariance(self, prior: Prior, points: Array, context: Array, index: Array) -> Array:
        action = take(points, index)
        solved = dot(dot(self.inverse, self.column(prior, action, context)), self.inverse)
        direct = jax.vmap(lambda x: kernels.evaluate(prior, x, context, action, context))(points)
        return direct - dot(solved, self.cross(prior, points, context))

    def add(
        self, prior: Prior, count: Array, action: Array, context: Array, targets: Array, use: Array
    ) -> tuple[Self, Array]:
        column = self.column(prior, action, context)
        variance = kernels.evaluate(prior, action, context, action, context)
        noise = noise_variance(prior, variance)
        whitened = dot(self.inverse, column)
        pivot = jnp.sqrt(jnp.maximum(variance - dot(whitened, whitened), 0) + noise)
        unit = jnp.arange(len(column)) == count
        row = jnp.where(use, (unit - dot(whitened, self.inverse)) / pivot, 0)
        residuals = jnp.where(use, (targets - dot(self.weights, column)) / pivot, 0)
        grown = replace(
            self,
            actions=put(self.actions, count, action),
            contexts=put(self.contexts, count, context),
            inverse=put(self.inverse, count, row),
            weights=self.weights + residuals[:, None] * row,
        )
        return grown.tabulate(prior, count, action, row, residuals), residuals

    def tabulate(
        self, prior: Prior, count: Array, action: Array, row: Array, residuals: Array
    ) -> Self:
        """Bring a subclass's tables up to date with a new row of L⁻¹."""
        return self


def _explained(inverse: Array, cross: Array, count: Array) -> Array:
    """Column sums of (L⁻¹ cross)², skipping the zero blocks and the rows not yet filled."""
    rows = len(inverse)
    size = max(-(-rows // BLOCKS), 16)
    total = jnp.zeros_like(cross[0])
    for start in range(0, rows, size):

        def block(total: Array, start: int = start, stop: int = start + size) -> Array:
            return total + jnp.sum(dot(inverse[start:stop, :stop], cross[:stop]) ** 2, axis=0)

        total = jax.lax.cond(count > start, block, lambda total: total, total)
    return total


class Product(General):
    """An action kernel times a context kernel: the action part is evaluated once an observation."""

    candidates: Float[Array, "N d"]
    table: Float[Array, "rows N"]  # the action kernel between observations and candidates

    def cross(self, prior: Prior, points: Array, context: Array) -> Array:
        assert prior.context_kernel is not None
        table = jnp.append(self.table, prior.kernel(self.actions, points[-1:]), axis=1)
        return table * prior.context_kernel(self.contexts, context[None])

    def tabulate(
        self, prior: Prior, count: Array, action: Array, row: Array, residuals: Array
    ) -> Self:
        entry = prior.kernel(action[None], self.candidates)[0]
        return replace(self, table=put(self.table, count, entry))


class ContextFree(Product):
    """A kernel of the action alone: the posterior at the candidates is kept. O(tN) a step."""

    means: Float[Array, "2 N"]
    explained: Float[Array, " N"]

    def predict(
        self, prior: Prior, count: Array, points: Array, context: Array, mix: Array
    ) -> tuple[Array, Array]:
        column = self.column(prior, points[-1], context)
        mean = jnp.append(dot(mix, self.means), dot(dot(mix, self.weights), column))
        explained = jnp.append(self.explained, jnp.sum(dot(self.inverse, column) ** 2))
        return mean, prior_variance(prior, points, context) - explained

    def tabulate(
        self, prior: Prior, count: Array, action: Array, row: Array, residuals: Array
    ) -> Self:
        assert prior.context_kernel is not None
        grown = super().tabulate(prior, count, action, row, residuals)
        constant = prior.context_kernel.evaluate(self.contexts[0], self.contexts[0])
        whitened = dot(row, grown.table) * constant
        means = self.means + residuals[:, None] * whitened
        return replace(grown, means=means, explained=self.explained + whitened**2)


class FiniteRank(eqx.Module):
    """A kernel with r features, by Potter's square-root update. O(r²N) a step, whatever t."""

    root: Float[Array, "r r"]  # the coefficients' covariance is root @ root.T
    weights: Float[Array, "2 r"]

    def project(self, prior: Prior, points: Array, context: Array, rows: Array) -> Array:
        """rows @ φ(points), without forming the Kronecker products."""
        left, right = jax.vmap(kernels.features, (None, 0, None), (1, None))(prior, points, context)  # type: ignore[misc]
        return dot(dot(rows.reshape(len(rows), len(left), len(right)), right), left)

    def predict(
        self, prior: Prior, count: Array, points: Array, context: Array, mix: Array
    ) -> tuple[Array, Array]:
        mean = self.project(prior, points, context, dot(mix, self.weights)[None])[0]
        return mean, jnp.sum(self.project(prior, points, context, self.root.T) ** 2, axis=0)

    def covariance(self, prior: Prior, points: Array, context: Array, index: Array) -> Array:
        whitened = self.project(prior, take(points, index)[None], context, self.root.T)
        return self.project(prior, points, context, dot(self.root, whitened).T)[0]

    def add(
        self, prior: Prior, count: Array, action: Array, context: Array, targets: Array, use: Array
    ) -> tuple[Self, Array]:
        feature = jnp.kron(*kernels.features(prior, action, context))  # type: ignore[misc]
        noise = noise_variance(prior, dot(feature, feature))
        whitened = dot(feature, self.root)
        pivot = jnp.sqrt(dot(whitened, whitened) + noise)
        gain = jnp.where(use, dot(self.root, whitened) / pivot, 0)
        residuals = jnp.where(use, (targets - dot(self.weights, feature)) / pivot, 0)
        root = self.root - gain[:, None] * (whitened / (pivot + jnp.sqrt(noise)))
        return replace(self, root=root, weights=self.weights + residuals[:, None] * gain), residuals


Solver = General | FiniteRank


def make_solver(
    prior: Prior, rows: int, action: Array, context: Array, candidates: Array | None
) -> Solver:
    """The cheapest solver for a factorised prior. `action` and `context` give the shapes."""

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, action.dtype)

    if parts := jax.eval_shape(kernels.features, prior, action, context):
        rank = parts[0].size * parts[1].size
        if rank <= rows:
            return FiniteRank(jnp.eye(rank, dtype=action.dtype), zeros(2, rank))
    base = zeros(rows, action.size), zeros(rows, context.size), zeros(rows, rows), zeros(2, rows)
    if candidates is None or prior.context_kernel is None:
        return General(*base)
    size = len(candidates)
    if kernels.is_constant(prior.context_kernel):
        return ContextFree(*base, candidates, zeros(rows, size), zeros(2, size), zeros(size))
    return Product(*base, candidates, zeros(rows, size))
