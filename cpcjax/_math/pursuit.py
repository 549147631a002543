"""Projection pursuit regression, which finds kinks and interactions among idle columns.

The model is linear, plus a few *ridge functions* g(w·x), each a sum of hinges. A kink is one such
function, and a product of two columns is two, as 4xy = (x + y)² − (x − y)².

The directions w start at the principal Hessian directions (Li 1992). Those are the eigenvectors of
E[r xxᵀ], where r is what a linear fit leaves. Entries that chance could explain are set to 0 first,
which is what drops the columns that do not matter. Gauss–Newton steps then fit the directions and
the hinges together. The sizes below were chosen on 200 rows of nine test functions, and the fit
changes little with them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cpcjax._math.arrays import apart, dot
from cpcjax._math.linalg import eigh, whitener_of

MOST_COLUMNS, DIRECTIONS, ITERATIONS = 5, 3, 5
KNOTS = np.linspace(-1.5, 1.5, 7)  # in standard deviations of w·x
ROUNDING = 0.05  # of a hinge's corner, so that it has a slope everywhere
CHANCE = 2.0  # standard errors, by which the Hessian's entries are shrunk
PENALTY, DAMPING = 1e-3, 3e-2  # on the coefficients, and on a change of direction


class Pursuit(NamedTuple):
    """The fit of one target, as a function of standardised inputs."""

    columns: Int[Array, " kept"]  # those that the directions are made of
    directions: Float[Array, "kept directions"]  # the most curved comes first
    coefficients: Float[Array, " features"]  # of the inputs, and then of the hinges
    intercept: Float[Array, ""]

    def project(self, inputs: Float[Array, "n d"]) -> Float[Array, "n directions"]:
        return dot(inputs[:, self.columns], self.directions)

    def __call__(self, inputs: Float[Array, "n d"]) -> Float[Array, " n"]:
        hinges = _hinges(self.project(inputs).T)[0].reshape(self.hinge_count, len(inputs))
        return self.intercept + dot(self.coefficients, jnp.vstack([inputs.T, hinges]))

    @property
    def hinge_count(self) -> int:
        return self.directions.shape[1] * len(KNOTS)


def _hinges(projected: Float[Array, "directions n"]) -> tuple[Array, Array]:
    """|w·x − knot| with a rounded corner, for every knot, and its slope."""
    offsets = projected[:, None] - KNOTS.astype(projected.dtype)[:, None]
    hinges = jnp.sqrt(offsets**2 + ROUNDING**2)
    return hinges, offsets / hinges


def _hessian_directions(inputs: Array, residuals: Array, share: Array) -> tuple[Array, Array]:
    """The columns with most curvature, and the principal directions of that curvature."""
    x = jnp.clip(inputs, -3, 3)
    residuals *= jax.lax.rsqrt(dot(share, residuals**2) + jnp.finfo(x.dtype).tiny)
    hessian = dot(x.T * share * residuals, x)
    variance = dot(x.T**2 * share, x**2) - dot(x.T * share, x) ** 2
    error = jnp.sqrt(jnp.maximum(variance, 1e-3) * jnp.sum(share**2))
    hessian = jnp.sign(hessian) * jnp.maximum(jnp.abs(hessian) - CHANCE * error, 0)
    columns = jax.lax.top_k(jnp.sum(hessian**2, axis=1), min(MOST_COLUMNS, len(hessian)))[1]
    curvature, directions = eigh(hessian[columns][:, columns])
    return columns, directions[:, jnp.argsort(-jnp.abs(curvature))[:DIRECTIONS]]


def fit_pursuit(
    inputs: Float[Array, "n d"], target: Float[Array, " n"], share: Float[Array, " n"]
) -> tuple[Pursuit, Float[Array, " n"]]:
    """The fit to rows with these shares of the weight, and its leave-one-out residuals.

    Those residuals take the directions as given, though they were fitted to the same rows. So they
    are enlarged by the usual allowance for that many parameters.
    """
    (n, d), mean = inputs.shape, dot(share, target)
    size = jnp.sqrt(dot(share, (target - mean) ** 2)) + jnp.finfo(target.dtype).tiny
    target = (target - mean) / size

    def solve(features: Float[Array, "f n"], penalty: Array | float) -> tuple[Array, Array]:
        """The penalised least squares, and the whitener of its normal equations."""
        penalties = penalty * jnp.eye(len(features), dtype=features.dtype)
        whitener = whitener_of(dot(features * share, features.T) + penalties)
        return dot(whitener, dot(dot(features, share * target), whitener)), whitener

    bent = target - dot(inputs, solve(inputs.T, PENALTY)[0])
    columns, directions = _hessian_directions(inputs, bent, share)
    kept, width = inputs[:, columns].T, d + directions.shape[1] * len(KNOTS)
    damping, count = DAMPING * dot(share, bent**2) + PENALTY, width + directions.size
    penalty = jnp.where(jnp.arange(count) < width, PENALTY, damping)

    def improve(number: Array, carry: tuple[Pursuit, Array, Array]) -> tuple[Pursuit, Array, Array]:
        """One step. The last does not turn, so that the coefficients suit the directions."""
        before, turns = carry[0], number < ITERATIONS - 1
        projected = dot(before.directions.T, kept)
        std = jnp.maximum(jnp.sqrt(dot(projected**2, share)), 1e-3)
        hinges, slopes = _hinges(projected / std[:, None])
        slopes = dot(before.coefficients[d:].reshape(len(hinges), 1, -1), slopes)[:, 0]
        turning = turns * kept[:, None] * (slopes - dot(slopes, share)[:, None])
        features = jnp.vstack(apart([inputs.T, hinges.reshape(-1, n), turning.reshape(-1, n)]))
        centre = dot(features, share)
        found, whitener = solve(features := features - centre[:, None], penalty)
        directions = before.directions / std + found[width:].reshape(before.directions.shape)
        return Pursuit(columns, directions, found[:width], -dot(centre, found)), features, whitener

    zeros = partial(jnp.zeros, dtype=inputs.dtype)
    first = Pursuit(columns, directions, zeros(width), zeros(()))
    fit, features, whitener = jax.lax.fori_loop(
        0, ITERATIONS, improve, (first, zeros((count, n)), zeros((count, count)))
    )
    leverage = share * (1 + jnp.sum(dot(whitener.T, features) ** 2, axis=0))
    allowance = jnp.sqrt(1 + 2 * directions.size * jnp.sum(share**2))
    residuals = size * allowance * (target - fit(inputs)) / jnp.maximum(1 - leverage, 1e-3)
    scaled = {"coefficients": size * fit.coefficients, "intercept": mean + size * fit.intercept}
    return fit._replace(**scaled), residuals
