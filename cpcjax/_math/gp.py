"""A contextual Gaussian process that grows by one observation a step.

The posterior mean is linear in the data and the variance does not depend on them, so a constant
prior mean and the kernel's amplitude can be re-estimated at every step, by maximum likelihood, at
no cost. That is how outputs are standardised without seeing them in advance.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cpcjax._math import kernels, solvers
from cpcjax._math.arrays import cast, highest
from cpcjax._math.kernels import Prior


class GP(eqx.Module):
    prior: Prior
    solver: solvers.Solver
    count: Int[Array, ""]  # rows offered, used or not: the same for every run of a batch
    used: Float[Array, ""]
    offset: Float[Array, ""]  # subtracted from every value: the prior mean, or the first value
    gram: Float[Array, "2 2"]  # of the whitened targets
    extremes: Float[Array, " 2"]  # the least value, and the least negated value
    rows: int = eqx.field(static=True)
    rescale: bool = eqx.field(static=True)  # whether to estimate the amplitude


class Posterior(NamedTuple):
    """The latent function at one step's points."""

    mean: Float[Array, " points"]
    std: Float[Array, " points"]
    noise: Float[Array, " points"]  # the variance of an observation's noise
    scale: Float[Array, ""]  # the largest prior deviation: the unit of the acquisition
    covariance: Callable[[Array], Array]  # of the points with these indices and every point


def make_gp(
    prior: Prior,
    steps: int,
    action: Array,
    context: Array,
    candidates: Array | None,
    rescale: bool = False,
) -> GP:
    """An empty GP with room for `steps` observations; any further ones are dropped."""
    prior = cast(kernels.factorise(prior, action.size, context.size), action.dtype)
    zero = jnp.zeros((), action.dtype)
    offset = zero if prior.mean is None else zero + prior.mean
    solver = solvers.make_solver(prior, steps + 1, action, context, candidates)
    gram = jnp.zeros((2, 2), action.dtype)
    count, extremes = jnp.zeros((), jnp.int32), jnp.full(2, jnp.inf, action.dtype)
    return GP(prior, solver, count, zero, offset, gram, extremes, steps, rescale)


def observe(gp: GP, action: Array, context: Array, value: Array) -> GP:
    """Condition on one observation. One that is not finite, or would overflow, is left out."""
    limit = jnp.finfo(value.dtype).max ** 0.4
    use = jnp.all(jnp.abs(jnp.hstack([action, context, value])) < limit) & (gp.count < gp.rows)
    offset = gp.offset
    if gp.prior.mean is None:
        offset = jnp.where(use & (gp.used == 0), value, offset)
    action, context = jnp.where(use, action, 0), jnp.where(use, context, 0)
    targets = jnp.stack([value - offset, jnp.ones_like(value)])
    solver, residuals = gp.solver.add(gp.prior, gp.count, action, context, targets, use)
    return replace(
        gp,
        solver=solver,
        count=jnp.minimum(gp.count + 1, gp.rows),
        used=gp.used + use,
        offset=offset,
        gram=gp.gram + jnp.outer(residuals, residuals),
        extremes=jnp.minimum(gp.extremes, jnp.where(use, jnp.stack([value, -value]), jnp.inf)),
    )


def posterior(gp: GP, points: Array, context: Array) -> Posterior:
    """Mean and deviation at `points`, all in one context."""
    level, amplitude = jnp.zeros_like(gp.used), jnp.ones_like(gp.used)
    if gp.prior.mean is None:
        level = jnp.where(gp.used > 0, gp.gram[0, 1] / gp.gram[1, 1], 0)
    if gp.rescale:
        misfit = (gp.gram[0, 0] - level * gp.gram[0, 1]) / jnp.maximum(gp.used, 1)
        # Many repeats of one action would talk the estimate down, so it covers the range seen.
        amplitude = jnp.maximum(misfit, (gp.extremes.sum() / 2) ** 2)
        amplitude = jnp.where((gp.used > 0) & (amplitude > 0), amplitude, 1)
    mix = jnp.stack([jnp.ones_like(level), -level])
    mean, variance, prior_variance, covariance = gp.solver.predict(
        gp.prior, gp.count, points, context, mix
    )
    return Posterior(
        mean=gp.offset + level + mean,
        std=jnp.sqrt(amplitude * jnp.maximum(variance, 0)),
        noise=amplitude * solvers.noise_variance(gp.prior, prior_variance),
        scale=jnp.sqrt(amplitude * highest(prior_variance)) + jnp.finfo(mean.dtype).tiny,
        covariance=lambda i: amplitude * covariance(i),
    )
