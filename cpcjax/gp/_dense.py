"""Conditioning through the inverse Cholesky factor, for a kernel of any rank.

Write K + σ²I = LLᵀ for the observations, and V = L⁻¹k(X, points). Then

    mean = (L⁻¹y)ᵀV        variance = k(x, x) − the column sums of V²

Keeping L⁻¹ in place of L makes both a matrix product, which is faster than a triangular solve. The
subclasses save more, where the kernel is an action part times a context part.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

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


class Cross(NamedTuple):
    """k(X, points) = similar ∘ table, but for the last point, whose column is given apart."""

    table: Float[Array, "rows N"]
    last: Float[Array, " rows"]
    similar: Float[Array, " rows"]

    def times(self, weights: Array) -> Array:
        """weights @ k(X, points)."""
        weights = weights * self.similar
        return jnp.where(
            last_only(self.table.T), dot(weights, self.last)[:, None], dot(weights, self.table)
        )

    def columns(self, indices: Array) -> Array:
        is_last = indices == self.table.shape[1] - 1
        return (
            jnp.where(is_last, self.last[:, None], self.table[:, indices]) * self.similar[:, None]
        )


def _prior_variance(prior: Prior, points: Array, context: Array) -> Array:
    """k(x, x) at each point."""
    return jax.vmap(lambda x: kernels.evaluate(prior, x, context, x, context))(points)


def _prior_covariance(prior: Prior, points: Array, context: Array, indices: Array) -> Array:
    """k(x, x′) between the points with these indices and every point."""

    def pair(a: Array, b: Array) -> Array:
        return kernels.evaluate(prior, a, context, b, context)

    return jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(points[indices], points)


def _covariance(
    solver: "General", prior: Prior, points: Array, context: Array, cross: Cross, indices: Array
) -> Array:
    """Of the points with these indices and every point. V is large, so it is never kept."""
    weights = dot(dot(solver.inverse, cross.columns(indices)).T, solver.inverse)
    return _prior_covariance(prior, points, context, indices) - cross.times(weights)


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
        """The prior covariance of the observations with the points."""
        full = jax.vmap(self.column, (None, 0, None), 1)(prior, points, context)
        return Cross(full, full[:, -1], jnp.ones_like(full[:, -1]))

    def prior_variance(self, prior: Prior, points: Array, context: Array) -> Array:
        return _prior_variance(prior, points, context)

    def posterior(
        self, prior: Prior, count: Array, points: Array, context: Array, mix: Array
    ) -> Moments:
        """V = L⁻¹ cross by blocks of rows, skipping L⁻¹'s zeros and the rows not yet filled."""
        cross, targets = self.cross(prior, points, context), jnp.sum(self.whitened * mix, axis=1)
        size, keeps_v = max(-(-len(targets) // BLOCKS), 16), len(points) <= TILE
        prior_variance = self.prior_variance(prior, points, context)

        def tile(columns: Callable[[Array], Array]) -> tuple[Array, ...]:
            variance, is_last = columns(prior_variance), columns(last_only(points))
            mean, blocks = jnp.zeros_like(variance), []
            for start in range(0, len(targets), size):
                rows, known = slice(start, start + size), slice(start + size)

                def solve(
                    mean: Array, variance: Array, rows: slice = rows, known: slice = known
                ) -> tuple[Array, ...]:
                    table = jnp.where(is_last, cross.last[known, None], columns(cross.table[known]))
                    v = dot(self.inverse[rows, known], table * cross.similar[known, None])
                    return (
                        mean + dot(targets[rows], v),
                        variance - jnp.sum(v**2, axis=0),
                        *[v] * keeps_v,
                    )

                def skip(mean: Array, variance: Array, rows: slice = rows) -> tuple[Array, ...]:
                    return (
                        mean,
                        variance,
                        *[jnp.zeros((len(targets[rows]), len(mean)), mean.dtype)] * keeps_v,
                    )

                mean, variance, *v = jax.lax.cond(count > start, solve, skip, mean, variance)
                blocks += v
            return mean, variance, *blocks

        mean, variance, *blocks = by_tiles(tile, len(points), TILE)

        def covariance(indices: Array) -> Array:
            if not keeps_v:
                return _covariance(self, prior, points, context, cross, indices)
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
    diagonal: Float[Array, " N+1"]  # and between each candidate and itself

    def cross(self, prior: Prior, points: Array, context: Array) -> Cross:
        """The table, the baseline's column, and each observation's context part."""
        baseline = kernels.against(prior.kernel, self.actions, points[-1])
        return Cross(
            self.table, baseline, kernels.against(prior.context_kernel, self.contexts, context)
        )

    def prior_variance(self, prior: Prior, points: Array, context: Array) -> Array:
        baseline = kernels.against(prior.kernel, points[-1:], points[-1])
        own = kernels.against(prior.context_kernel, context[None], context)
        return jnp.where(last_only(points), baseline, self.diagonal) * own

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
        """Only the last point is solved for."""
        cross, is_last = self.cross(prior, points, context), last_only(points)
        solved = dot(self.inverse, cross.last * cross.similar)
        means = jnp.where(is_last, dot(solved, self.whitened)[:, None], self.means)
        explained = jnp.where(is_last, dot(solved, solved), self.explained)
        mean, variance = (
            mix[0] * means[0] + mix[1] * means[1],
            self.prior_variance(prior, points, context),
        )
        covariance = partial(_covariance, self, prior, points, context, cross)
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
