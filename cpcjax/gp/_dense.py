"""Conditioning through the inverse Cholesky factor, for a kernel of any rank.

Write K + σ²I = LLᵀ for the observations, and V = L⁻¹k(X, points). Then

    mean = (L⁻¹y)ᵀV        variance = k(x, x) − the column sums of V²

Keeping L⁻¹ in place of L makes both a matrix product, which is faster than a triangular solve. The
subclasses save more, where the kernel is an action part times a context part.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._math.arrays import by_tiles, dot, put
from cpcjax.gp import _kernels as kernels
from cpcjax.gp._kernels import Prior
from cpcjax.gp._solver import Moments, last_only, noise_variance

BLOCKS = 4  # of rows of L⁻¹
TILE = 512  # points at a time, so that the work stays in the cache however many there are

Cross = Callable[[int, Callable[[Array], Array]], Array]


def _prior_variance(prior: Prior, points: Array, context: Array) -> Array:
    """k(x, x) at each point."""
    return jax.vmap(lambda x: kernels.evaluate(prior, x, context, x, context))(points)


def _prior_covariance(prior: Prior, points: Array, context: Array, indices: Array) -> Array:
    """k(x, x′) between the points with these indices and every point."""

    def pair(a: Array, b: Array) -> Array:
        return kernels.evaluate(prior, a, context, b, context)

    return jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(points[indices], points)


class General(eqx.Module):
    """Any kernel, through L⁻¹ for K + σ²I = LLᵀ. O(t²N) a step. An unused row is zero."""

    actions: Float[Array, "rows d"]
    contexts: Float[Array, "rows c"]
    inverse: Float[Array, "rows rows"]  # L⁻¹
    whitened: Float[Array, "rows 2"]  # L⁻¹ targets

    def without_tables(self) -> "General":
        return General(self.actions, self.contexts, self.inverse, self.whitened)

    def column(self, prior: Prior, action: Array, context: Array) -> Array:
        """The prior covariance of the observations with one point."""
        pair = jax.vmap(kernels.evaluate, (None, 0, 0, None, None))
        return pair(prior, self.actions, self.contexts, action, context)

    def cross(self, prior: Prior, points: Array, context: Array) -> Cross:
        """(n, a choice of columns) → the prior covariance of the first n observations with them."""
        full = jax.vmap(self.column, (None, 0, None), 1)(prior, points, context)
        return lambda stop, columns: columns(full[:stop])

    def posterior(
        self, prior: Prior, count: Array, points: Array, context: Array, mix: Array
    ) -> Moments:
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

        return Moments(mean, variance, prior_variance, covariance)

    def observe(
        self, prior: Prior, count: Array, action: Array, context: Array, targets: Array, use: Array
    ) -> tuple[Self, Array]:
        """Add row `count` to L⁻¹ and to the whitened targets, in O(t²).

        With s = L⁻¹k(X, x), the observation's variance given the others is p² = k(x, x) − s·s + σ²,
        and the new row of L⁻¹ is (−sᵀL⁻¹, 1) / p. An observation that is not used gets zeros.
        """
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
        """The table, with its last column filled in, times each observation's context part."""
        baseline = kernels.against(prior.kernel, self.actions, points[-1])[:, None]
        similar = kernels.against(prior.context_kernel, self.contexts, context)[:, None]

        def first(stop: int, columns: Callable[[Array], Array]) -> Array:
            is_last = columns(last_only(points))
            return jnp.where(is_last, baseline[:stop], columns(self.table[:stop])) * similar[:stop]

        return first

    def tabulate(
        self, prior: Prior, count: Array, action: Array, row: Array, residuals: Array
    ) -> Self:
        entry = kernels.against(prior.kernel, self.candidates, action)
        return replace(self, table=put(self.table, count, entry))


class ContextFree(Product):
    """A kernel of the action alone: the posterior at the candidates is kept. O(tN) a step."""

    means: Float[Array, "2 N+1"]  # for each target
    explained: Float[Array, " N+1"]  # the column sums of V²

    def posterior(
        self, prior: Prior, count: Array, points: Array, context: Array, mix: Array
    ) -> Moments:
        """Only the last point is solved for. V is not kept, so a covariance rebuilds its rows."""
        baseline = self.column(prior, points[-1], context)
        solved, is_last = dot(self.inverse, baseline), last_only(points)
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
        return Moments(mean, variance - explained, variance, covariance)

    def _times_table(self, prior: Prior, weights: Array) -> Array:
        """weights @ k(X, candidates), in which the context's part is a constant."""
        anywhere = jnp.zeros_like(self.contexts[0])
        return dot(weights, self.table) * kernels.against(
            prior.context_kernel, anywhere[None], anywhere
        )

    def tabulate(
        self, prior: Prior, count: Array, action: Array, row: Array, residuals: Array
    ) -> Self:
        """Earlier rows of V never change, so the new one is added to the running sums."""
        grown = super().tabulate(prior, count, action, row, residuals)
        v = grown._times_table(prior, row)
        return replace(
            grown, means=self.means + residuals[:, None] * v, explained=self.explained + v**2
        )
