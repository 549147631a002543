"""The built-in Ŷ: ridge regression on linear and radial features, in closed form.

Radial features blur a kink, and lose an interaction among many idle columns. So projection pursuit
is tried as well, and takes over for each target that it predicts clearly better.

Its model is linear, plus a few *ridge functions* g(w·x), each a sum of hinges. A kink is one such
function, and a product of two columns is two, as 4xy = (x + y)² − (x − y)².

The directions w start at the principal Hessian directions (Li 1992). Those are the eigenvectors of
E[r xxᵀ], where r is what a linear fit leaves. Entries that chance could explain are set to 0 first,
which is what drops the columns that do not matter. Gauss–Newton steps then fit the directions and
the hinges together. The sizes below were chosen on 200 rows of nine test functions, and the fit
changes little with them.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._math.arrays import apart, dot, moments, ulp
from cpcjax._math.linalg import eigh, whitener_of

MOST_COLUMNS, DIRECTIONS, ITERATIONS = 5, 3, 5
KNOTS = np.linspace(-1.5, 1.5, 7)  # in standard deviations of w·x
ROUNDING = 0.05  # of a hinge's corner, so that it has a slope everywhere
CHANCE = 2.0  # standard errors, by which the Hessian's entries are shrunk
PENALTY, DAMPING = 1e-3, 3e-2  # on the coefficients, and on a change of direction
CENTRES = 32
PENALTIES = tuple(10.0**power for power in range(-7, 2))
CLEARLY_BETTER = 0.8  # pursuit's leave-one-out squared error, as a share of the ridge regression's
LEAST_PURSUIT_ROWS = 50
LEAST_PURSUIT_COLUMNS = 3  # the radial features cover a plane well, and pursuit is slow to compile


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


class Regression(eqx.Module):
    """Predicts k columns from one input vector."""

    shift: Float[Array, " d"]
    scale: Float[Array, " d"]
    centres: Float[Array, "centres d"]
    coefficients: Float[Array, "features k"]
    intercept: Float[Array, " k"]
    pursuits: Pursuit | None = None  # one for each column, if they were tried
    is_pursued: Bool[Array, " k"] | None = None  # whether it took over

    def standardise(self, inputs: Array) -> Array:
        return (inputs - self.shift) / self.scale

    def __call__(self, inputs: Array) -> Array:
        standard = self.standardise(inputs)
        ridge = self.intercept + dot(_features(standard, self.centres), self.coefficients)
        if self.pursuits is None or self.is_pursued is None:
            return ridge
        pursued = jax.vmap(Pursuit.__call__, (0, None), 1)(self.pursuits, standard)
        return jnp.where(self.is_pursued, pursued, ridge)


def _features(inputs: Array, centres: Array) -> Array:
    """Standardised inputs, scaled up to be penalised least, and bumps around the centres."""
    squares = jnp.sum(inputs**2, axis=1, keepdims=True) + jnp.sum(centres**2, axis=1)
    distances = jnp.maximum(squares - 2 * dot(inputs, centres.T), 0) / inputs.shape[1]
    return jnp.hstack([3 * inputs / inputs.shape[1] ** 0.5, jnp.exp(-0.5 * distances)])


def fit_regression(
    inputs: Array, targets: Array, weights: Array, constant_scale: float = math.inf
) -> tuple[Regression, Array]:
    """The weighted fit, and its leave-one-out residuals, which also choose the penalties.

    A column that is constant here is by default ignored later, so that its unit cannot matter.
    """
    shift, scale = moments(inputs, weights, constant_scale)
    standard = (inputs - shift) / scale
    centres = standard[jnp.argsort(weights == 0, stable=True)[:CENTRES]]
    share = weights / jnp.maximum(weights.sum(), jnp.finfo(weights.dtype).tiny)
    features = _features(standard, centres)
    feature_mean, target_mean = dot(share, features), dot(share, targets)
    features, targets = features - feature_mean, targets - target_mean
    spectrum, basis = eigh(dot(features.T * share, features))
    rotated = dot(features, basis)
    penalties = jnp.maximum(jnp.array(PENALTIES, inputs.dtype), 100 * ulp(inputs))
    shrink = 1 / (jnp.maximum(spectrum, 0) + penalties[:, None])
    solutions = shrink[:, :, None] * dot(rotated.T * share, targets)
    leverage = share * (1 + dot(shrink, rotated.T**2))
    residuals = (targets - dot(rotated, solutions)) / jnp.maximum(1 - leverage, 1e-3)[:, :, None]
    choice = jnp.argmin(dot(share, residuals**2), axis=0)
    columns = jnp.arange(targets.shape[1])
    coefficients = dot(basis, solutions[choice, :, columns].T)
    model = Regression(
        shift, scale, centres, coefficients, target_mean - dot(feature_mean, coefficients)
    )
    return model, residuals[choice, :, columns].T


def fit_best(inputs: Array, targets: Array, weights: Array) -> tuple[Regression, Array]:
    """As `fit_regression`, with projection pursuit wherever that is clearly better."""
    model, residuals = fit_regression(inputs, targets, weights)
    if len(inputs) < LEAST_PURSUIT_ROWS or inputs.shape[1] < LEAST_PURSUIT_COLUMNS:
        return model, residuals
    share = weights / jnp.maximum(weights.sum(), jnp.finfo(weights.dtype).tiny)
    standard = model.standardise(inputs)
    pursuits, others = jax.lax.map(lambda x: fit_pursuit(standard, x, share), targets.T)
    is_better = dot(others**2, share) < CLEARLY_BETTER * dot(share, residuals**2)
    is_better &= LEAST_PURSUIT_ROWS * jnp.sum(share**2) <= 1 + 1e-3
    is_better &= dot(share, residuals**2) > (1e-3 * moments(targets, weights, 0)[1]) ** 2
    model = replace(model, pursuits=jax.tree.map(jnp.nan_to_num, pursuits), is_pursued=is_better)
    return model, jnp.where(is_better, others.T, residuals)


class Spread(eqx.Module):
    """How large a residual is expected at an input, relative to the typical one."""

    model: Regression

    def __call__(self, inputs: Array) -> Array:
        return jnp.clip(self.model(inputs), 0.25, 4)


def fit_spread(inputs: Array, residuals: Array, weights: Array) -> Spread:
    """Regress the residuals' size on the inputs."""
    size = jnp.abs(residuals)
    typical = moments(size, weights)[0]
    return Spread(fit_regression(inputs, jnp.where(typical > 0, size / typical, 1), weights)[0])
