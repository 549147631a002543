"""What the solvers share. Each conditions on one observation at a time, in buffers of fixed size.

A solver conditions on two targets at once, the observed values and the constant 1, so that the
process can estimate a mean afterwards. Each offers:

    observe(prior, count, action, context, targets, use)   the new solver, and whitened residuals
    posterior(prior, count, points, context, mix)          the moments of the targets' mixture
    without_tables()                                       the same solver, for any points

`count` is the number of rows offered so far. A solver with tables takes as `points` the candidates
that it tabulated and then one more action, for which its tables hold a placeholder.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._math.arrays import dot
from cpcjax.gp import _kernels as kernels
from cpcjax.gp._kernels import Prior


class Predictive(NamedTuple):
    mean: Float[Array, " points"]
    variance: Float[Array, " points"]
    prior_variance: Float[Array, " points"]
    covariance: Callable[[Array, Array], Array]  # between the points with two lists of indices


def noise_variance(prior: Prior, variance: Array) -> Array:
    """The prior's noise, raised to what the precision needs to keep the factor stable."""
    floor = 1e-10 if variance.dtype == jnp.float64 else 1e-4
    return jnp.maximum(prior.noise**2, floor * variance) + 1e-30


def last_only(points: Array) -> Array:
    """A mask of the placeholder. To select by it fuses, where an update would copy the table."""
    return jnp.arange(len(points), dtype=jnp.int32) == len(points) - 1


def column_squares(rows: Array) -> Array:
    """Each column's sum of squares. XLA vectorises it only if the rows are added one by one."""
    if len(rows) > 32:
        return jnp.sum(rows**2, axis=0)
    return reduce(jnp.add, [rows[i] ** 2 for i in range(len(rows))])


class FiniteRank(eqx.Module):
    """A kernel with r features, by Potter's square-root update. O(r²N) a step, whatever t.

    The function is φ(x)·w with w ~ N(0, I), so the posterior is that of r coefficients, and its
    cost does not grow with the observations. φ is the Kronecker product of the action's features
    and the context's.
    """

    root: Float[Array, "r r"]  # the coefficients' covariance is root @ root.T
    weights: Float[Array, "2 r"]  # their mean, for each target
    table: Float[Array, "r_action N+1"] | None  # the candidates' features, where they are fixed

    def without_tables(self) -> Self:
        return replace(self, table=None)

    def posterior(
        self, prior: Prior, count: Array, points: Array, context: Array, mix: Array
    ) -> Predictive:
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

        return Predictive(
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
