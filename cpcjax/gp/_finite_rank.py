"""Conditioning in feature space, for a kernel k(x, x′) = φ(x)·φ(x′) with r features.

The function is φ(x)·w with w ~ N(0, I), so the posterior is that of r coefficients, and its cost
does not grow with the observations. φ is the Kronecker product of the action's features and the
context's.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._math.arrays import dot
from cpcjax.gp import _kernels as kernels
from cpcjax.gp._kernels import Prior
from cpcjax.gp._solver import Moments, column_squares, last_only, noise_variance


class FiniteRank(eqx.Module):
    """A kernel with r features, by Potter's square-root update. O(r²N) a step, whatever t."""

    root: Float[Array, "r r"]  # the coefficients' covariance is root @ root.T
    weights: Float[Array, "2 r"]  # their mean, for each target
    table: Float[Array, "r_action N+1"] | None  # the candidates' features, where they are fixed

    def without_tables(self) -> Self:
        return replace(self, table=None)

    def posterior(
        self, prior: Prior, count: Array, points: Array, context: Array, mix: Array
    ) -> Moments:
        """The context is contracted first, so the Kronecker features are never formed."""
        if self.table is None:
            left, right = feature_table(prior, points, context)
        else:
            baseline, right = _features(prior, points[-1], context)
            left = jnp.where(last_only(points), baseline[:, None], self.table)
        shape = len(left), len(right)
        mean = _combine(dot(dot(mix, self.weights).reshape(shape), right)[None], left)[0]
        half = dot(self.root.T.reshape(-1, *shape), right)
        v = _combine(half, left)

        def covariance(rows: Array, columns: Array) -> Array:
            return _combine(dot(dot(half, left[:, rows]).T, half), left[:, columns])

        return Moments(
            mean, column_squares(v), column_squares(left) * dot(right, right), covariance
        )

    def observe(
        self, prior: Prior, count: Array, action: Array, context: Array, targets: Array, use: Array
    ) -> tuple[Self, Array]:
        """A Kalman step on the root of the covariance, which so stays positive in float32.

        With s = rootᵀφ and p² = s·s + σ², the gain is root·s / p, and the root loses
        gain ⊗ s / (p + σ).
        """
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


def feature_table(prior: Prior, points: Array, context: Array) -> tuple[Array, Array]:
    """The action's features with a column for each point, and the context's."""
    return jax.vmap(_features, (None, 0, None), (1, None))(prior, points, context)


def _combine(weights: Array, rows: Array) -> Array:
    """weights @ rows. A few rows are summed one by one, which fuses with what comes next."""
    if len(rows) > 8:
        return dot(weights, rows)
    return sum(
        (weights[:, i, None] * rows[i] for i in range(1, len(rows))), weights[:, :1] * rows[0]
    )
