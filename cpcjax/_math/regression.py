"""The built-in Ŷ: ridge regression on linear and radial features, in closed form.

Radial features blur a kink, and lose an interaction among many idle columns. So projection pursuit
is tried as well, and takes over for each target that it predicts clearly better.
"""

import math
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._math.arrays import dot, moments, ulp
from cpcjax._math.linalg import eigh
from cpcjax._math.pursuit import Pursuit, fit_pursuit

CENTRES = 32
PENALTIES = tuple(10.0**power for power in range(-7, 2))
CLEARLY_BETTER = 0.8  # pursuit's leave-one-out squared error, as a share of the ridge regression's
LEAST_PURSUIT_ROWS = 50
LEAST_PURSUIT_COLUMNS = 3  # the radial features cover a plane well, and pursuit is slow to compile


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
    pursuits, others = jax.vmap(fit_pursuit, (None, 1, None))(standard, targets, share)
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
