"""Incremental Gaussian conditioning, one observation at a time, in preallocated buffers.

Every solver conditions on two targets at once, the observed values and the constant 1, so that
`gp` can estimate a mean afterwards. Each offers:

    predict(prior, count, points, context, mix)        the posterior of the targets' mixture
    add(prior, count, action, context, targets, use)   the new solver, and whitened residuals

`points` are one step's actions. In the tabulated solvers they must be the candidates given to
`make_solver` and then one more action, the baseline's.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._math import kernels
from cpcjax._math.arrays import by_tiles, dot, put
from cpcjax._math.kernels import Prior

BLOCKS = 4  # of rows of L⁻¹
TILE = 512  # points at a time, so that the work stays in the cache however many there are

Cross = Callable[[int, Callable[[Array], Array]], Array]


class Prediction(NamedTuple):
    mean: Float[Array, " points"]
    variance: Float[Array, " points"]
    prior_variance: Float[Array, " points"]
    covariance: Callable[[Array], Array]  # of the points with these indices and every point


def noise_variance(prior: Prior, variance: Array) -> Array:
    """The prior's noise, raised to what the precision needs to keep the factor stable."""
    floor = 1e-10 if variance.dtype == jnp.float64 else 1e-4
    return jnp.maximum(prior.noise**2, floor * variance) + 1e-30


def _prior_variance(prior: Prior, points: Array, context: Array) -> Array:
    """k(x, x) at each point."""
    return jax.vmap(lambda x: kernels.evaluate(prior, x, context, x, context))(points)


def _prior_covariance(prior: Prior, points: Array, context: Array, indices: Array) -> Array:
    def pair(a: Array, b: Array) -> Array:
        return kernels.evaluate(prior, a, context, b, context)

    return jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(points[indices], points)


def _is_last(points: Array) -> Array:
    return jnp.arange(len(points), dtype=jnp.int32) == len(points) - 1


class General(eqx.Module):
    """Any kernel, through L⁻¹ for K + σ²I = LLᵀ. O(t²N) a step. An unused row is zero."""

    actions: Float[Array, "rows d"]
    contexts: Float[Array, "rows c"]
    inverse: Float[Array, "rows rows"]  # L⁻¹
    whitened: Float[Array, "rows 2"]  # L⁻¹ targets

    def column(self, prior: Prior, action: Array, context: Array) -> Array:
        """The prior covariance of the observations with one point."""
        pair = jax.vmap(kernels.evaluate, (None, 0, 0, None, None))
        return pair(prior, self.actions, self.contexts, action, context)

    def cross(self, prior: Prior, points: Array, context: Array) -> Cross:
        """(n, a choice of columns) → the prior covariance of the first n observations with them."""
        full = jax.vmap(self.column, (None, 0, None), 1)(prior, points, context)
        return lambda stop, columns: columns(full[:stop])

    def predict(
        self, prior: Prior, count: Array, points: Array, context: Array, mix: Array
    ) -> Prediction:
        """V = L⁻¹ cross by blocks of rows, skipping L⁻¹'s zeros and the rows not yet filled."""
        cross, targets = self.cross(prior, points, context), jnp.sum(self.whitened * mix, axis=1)
        size = max(-(-len(targets) // BLOCKS), 16)
        prior_variance = _prior_variance(prior, points, context)

        def tile(columns: Callable[[Array], Array]) -> tuple[Array, ...]:
            variance = columns(prior_variance)
            mean, blocks = jnp.zeros_like(variance), []
            for start in range(0, len(targets), size):
                rows = slice(start, start + size)

                def solve(mean: Array, variance: Array, rows: slice = rows) -> tuple[Array, ...]:
                    v = dot(self.inverse[rows, : rows.stop], cross(rows.stop, columns))
                    return mean + dot(targets[rows], v), variance - jnp.sum(v**2, axis=0), v

                def skip(mean: Array, variance: Array, rows: slice = rows) -> tuple[Array, ...]:
                    return mean, variance, jnp.zeros((len(targets[rows]), len(mean)), mean.dtype)

                mean, variance, v = jax.lax.cond(count > start, solve, skip, mean, variance)
                blocks.append(v)
            return mean, variance, *blocks

        mean, variance, *blocks = by_tiles(tile, len(points), TILE)

        def covariance(indices: Array) -> Array:
            left = _prior_covariance(prior, points, context, indices)
            return left - sum(dot(v[:, indices].T, v) for v in blocks)

        return Prediction(mean, variance, prior_variance, covariance)

    def add(
        self, prior: Prior, count: Array, action: Array, context: Array, targets: Array, use: Array
    ) -> tuple[Self, Array]:
        variance = kernels.evaluate(prior, action, context, action, context)
        # Column `count` of L⁻¹ is still zero, so storing the inputs first changes nothing below,
        # and it lets XLA update them in place.
        actions, contexts = put(self.actions, count, action), put(self.contexts, count, context)
        grown = replace(self, actions=actions, contexts=contexts)
        solved = dot(self.inverse, grown.column(prior, action, context))
        pivot = jnp.maximum(variance - dot(solved, solved), 0) + noise_variance(prior, variance)
        scale = jax.lax.rsqrt(pivot)
        unit = jnp.arange(len(solved)) == count
        row = jnp.where(use, (unit - dot(solved, self.inverse)) * scale, 0)
        residuals = jnp.where(use, (targets - dot(solved, self.whitened)) * scale, 0)
        inverse, whitened = put(self.inverse, count, row), put(self.whitened, count, residuals)
        grown = replace(grown, inverse=inverse, whitened=whitened)
        return grown.tabulate(prior, count, action, row, residuals), residuals

    def tabulate(
        self, prior: Prior, count: Array, action: Array, row: Array, residuals: Array
    ) -> Self:
        """Bring a subclass's tables up to date with a new row of L⁻¹."""
        return self


class Product(General):
    """An action kernel times a context kernel: the action part is evaluated once an observation."""

    candidates: Float[Array, "N+1 d"]  # the last is a placeholder for the baseline's action
    table: Float[Array, "rows N+1"]  # the action kernel between observations and candidates

    def cross(self, prior: Prior, points: Array, context: Array) -> Cross:
        baseline = kernels.against(prior.kernel, self.actions, points[-1])[:, None]
        similar = kernels.against(prior.context_kernel, self.contexts, context)[:, None]

        def first(stop: int, columns: Callable[[Array], Array]) -> Array:
            is_last = columns(_is_last(points))
            return jnp.where(is_last, baseline[:stop], columns(self.table[:stop])) * similar[:stop]

        return first

    def tabulate(
        self, prior: Prior, count: Array, action: Array, row: Array, residuals: Array
    ) -> Self:
        entry = kernels.against(prior.kernel, self.candidates, action)
        return replace(self, table=put(self.table, count, entry))


class ContextFree(Product):
    """A kernel of the action alone: the posterior at the candidates is kept. O(tN) a step."""

    means: Float[Array, "2 N+1"]
    explained: Float[Array, " N+1"]

    def predict(
        self, prior: Prior, count: Array, points: Array, context: Array, mix: Array
    ) -> Prediction:
        baseline = self.column(prior, points[-1], context)
        solved, is_last = dot(self.inverse, baseline), _is_last(points)
        means = jnp.where(is_last, dot(solved, self.whitened)[:, None], self.means)
        explained = jnp.where(is_last, dot(solved, solved), self.explained)

        def covariance(indices: Array) -> Array:
            columns = jax.vmap(self.column, (None, 0, None))(prior, points[indices], context)
            weights = dot(dot(columns, self.inverse.T), self.inverse)
            known = self._times_table(prior, weights)
            known = jnp.where(is_last, dot(weights, baseline)[:, None], known)
            return _prior_covariance(prior, points, context, indices) - known

        mean, variance = (
            mix[0] * means[0] + mix[1] * means[1],
            _prior_variance(prior, points, context),
        )
        return Prediction(mean, variance - explained, variance, covariance)

    def _times_table(self, prior: Prior, weights: Array) -> Array:
        anywhere = jnp.zeros_like(self.contexts[0])
        return dot(weights, self.table) * kernels.against(
            prior.context_kernel, anywhere[None], anywhere
        )

    def tabulate(
        self, prior: Prior, count: Array, action: Array, row: Array, residuals: Array
    ) -> Self:
        grown = super().tabulate(prior, count, action, row, residuals)
        v = grown._times_table(prior, row)
        return replace(
            grown, means=self.means + residuals[:, None] * v, explained=self.explained + v**2
        )


class FiniteRank(eqx.Module):
    """A kernel with r features, by Potter's square-root update. O(r²N) a step, whatever t."""

    root: Float[Array, "r r"]  # the coefficients' covariance is root @ root.T
    weights: Float[Array, "2 r"]
    table: Float[Array, "r_action N+1"] | None  # the candidates' features, where they are fixed

    def predict(
        self, prior: Prior, count: Array, points: Array, context: Array, mix: Array
    ) -> Prediction:
        """The context is contracted first, so the Kronecker features are never formed."""
        if self.table is None:
            left, right = _feature_table(prior, points, context)
        else:
            baseline, right = _features(prior, points[-1], context)
            left = jnp.where(_is_last(points), baseline[:, None], self.table)
        shape = len(left), len(right)
        mean = _combine(dot(dot(mix, self.weights).reshape(shape), right)[None], left)[0]
        half = dot(self.root.T.reshape(-1, *shape), right)
        v = _combine(half, left)

        def covariance(indices: Array) -> Array:
            return _combine(dot(dot(half, left[:, indices]).T, half), left)

        return Prediction(mean, _squares(v), _squares(left) * dot(right, right), covariance)

    def add(
        self, prior: Prior, count: Array, action: Array, context: Array, targets: Array, use: Array
    ) -> tuple[Self, Array]:
        feature = jnp.kron(*_features(prior, action, context))
        noise = noise_variance(prior, dot(feature, feature))
        solved = dot(feature, self.root)
        pivot = jnp.sqrt(dot(solved, solved) + noise)
        gain = jnp.where(use, dot(self.root, solved) / pivot, 0)
        residuals = jnp.where(use, (targets - dot(self.weights, feature)) / pivot, 0)
        root = self.root - gain[:, None] * (solved / (pivot + jnp.sqrt(noise)))
        return replace(self, root=root, weights=self.weights + residuals[:, None] * gain), residuals


def _features(prior: Prior, action: Array, context: Array) -> tuple[Array, Array]:
    parts = kernels.features(prior, action, context)
    assert parts is not None
    return parts


def _feature_table(prior: Prior, points: Array, context: Array) -> tuple[Array, Array]:
    return jax.vmap(_features, (None, 0, None), (1, None))(prior, points, context)


def _squares(rows: Array) -> Array:
    return _combine(jnp.ones((1, len(rows)), rows.dtype), rows**2)[0]


def _combine(weights: Array, rows: Array) -> Array:
    """weights @ rows. A few rows are summed one by one, which fuses with what comes next."""
    if len(rows) > 8:
        return dot(weights, rows)
    return sum(
        (weights[:, i, None] * rows[i] for i in range(1, len(rows))), weights[:, :1] * rows[0]
    )


Solver = General | FiniteRank


def make_solver(
    prior: Prior, rows: int, action: Array, context: Array, candidates: Array | None
) -> Solver:
    """The cheapest solver for a factorised prior. `action` and `context` give the shapes."""

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, action.dtype)

    points = None
    if candidates is not None and prior.context_kernel is not None:
        points = jnp.vstack([candidates, action])
    if parts := jax.eval_shape(kernels.features, prior, action, context):
        rank = parts[0].size * parts[1].size
        if rank <= rows:
            table = None if points is None else _feature_table(prior, points, context)[0]
            return FiniteRank(jnp.eye(rank, dtype=action.dtype), zeros(2, rank), table)
    base = zeros(rows, action.size), zeros(rows, context.size), zeros(rows, rows), zeros(rows, 2)
    if points is None:
        return General(*base)
    size = len(points)
    if kernels.is_constant(prior.context_kernel):
        return ContextFree(*base, points, zeros(rows, size), zeros(2, size), zeros(size))
    return Product(*base, points, zeros(rows, size))
