"""The built-in Ŷ: ridge regression on linear and radial features, in closed form."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._math.arrays import dot, moments, ulp

CENTRES = 32
PENALTIES = tuple(10.0**power for power in range(-7, 2))


class Regression(eqx.Module):
    """Predicts k columns from one input vector."""

    shift: Float[Array, " d"]
    scale: Float[Array, " d"]
    centres: Float[Array, "centres d"]
    coefficients: Float[Array, "features k"]
    intercept: Float[Array, " k"]

    def __call__(self, inputs: Array) -> Array:
        features = _features((inputs - self.shift) / self.scale, self.centres)
        return self.intercept + dot(features, self.coefficients)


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
    spectrum, basis = jnp.linalg.eigh(dot(features.T * share, features))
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
