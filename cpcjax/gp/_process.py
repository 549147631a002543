"""The process: a solver's linear algebra, and the mean and amplitude that are estimated on top.

The posterior mean is linear in the data and the variance does not depend on them, so a constant
prior mean and the kernel's amplitude can be re-estimated at every step, by maximum likelihood, at
no cost. That is how outputs are standardised without seeing them in advance.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from cpcjax._math.arrays import cast, floats, highest, usual_promotion
from cpcjax.gp import _kernels as kernels
from cpcjax.gp._dense import BLOCKS, TILE, Blocks, ContextFree, General, Product, padded
from cpcjax.gp._kernels import Prior
from cpcjax.gp._solver import FiniteRank, feature_table, noise_variance

Solver = General | FiniteRank
NARROW = 256  # candidates, up to which a context-free V is faster whole than in blocks


class Process(eqx.Module):
    """A prior, and the observations so far. Its fields are private."""

    prior: Prior
    solver: Solver
    candidates: Float[Array, "N d"]  # the actions that every posterior starts with
    count: Int[Array, ""]  # rows offered, used or not: the same for every run of a batch
    used: Float[Array, ""]
    offset: Float[Array, ""]  # subtracted from every value: the prior mean, or the first value
    gram: Float[Array, "2 2"]  # of the whitened targets: the values, and the constant 1
    extremes: Float[Array, " 2"]  # the least value, and the least negated value
    first_scale: Float[Array, ""]  # the estimate of the amplitude until the values differ
    capacity: int = eqx.field(static=True)
    rescale: bool = eqx.field(static=True)  # whether to estimate the amplitude


class Posterior(NamedTuple):
    """The posterior of the noise-free function at N points, all in one context.

    Attributes:
        mean: The posterior mean at each point, in the units of the observed values.
        std: The posterior standard deviation at each point, without the noise.
        noise: The variance that noise adds to an observation at each point.
        scale: The largest prior standard deviation. Acquisition rules divide by it, so that they do
            not depend on units.
        covariance: A function from two vectors of indices to the matrix of posterior covariances
            between those points.
    """

    mean: Float[Array, " N"]
    std: Float[Array, " N"]
    noise: Float[Array, " N"]
    scale: Float[Array, ""]
    covariance: Callable[[Array, Array], Array]


@usual_promotion()
def init(
    prior: Prior,
    capacity: int,
    action: Float[ArrayLike, " d"],
    *,
    context: Float[ArrayLike, " c"] | None = None,
    candidates: Float[ArrayLike, "N d"] | None = None,
    rescale: bool = False,
) -> Process:
    """An empty process with room for `capacity` observations. Any further ones are dropped.

    Args:
        prior: The kernel, noise and mean. A mean of None is estimated from the data.
        capacity: How many times `observe` may be called.
        action: Any one action. It gives the shape and the precision.
        context: Any one context, to give its shape, or None if there are no contexts.
        candidates: Actions that every posterior includes. Work on them is kept between steps.
        rescale: Estimate the kernel's amplitude from the data. The noise scales with it.
    """
    action = jnp.ravel(floats(action))
    context, zero = _vector(context, action), jnp.zeros((), action.dtype)
    listed = _rows(candidates, action)
    prior = cast(kernels.factorise(prior, action.size, context.size), action.dtype)
    return Process(
        prior=prior,
        solver=_cheapest_solver(prior, capacity + 1, action, context, listed),
        candidates=listed,
        count=jnp.zeros((), jnp.int32),
        used=zero,
        offset=zero if prior.mean is None else zero + prior.mean,
        gram=jnp.zeros((2, 2), action.dtype),
        extremes=jnp.full(2, jnp.inf, action.dtype),
        first_scale=zero + 1,
        capacity=capacity,
        rescale=rescale,
    )


def _vector(value: ArrayLike | None, like: Array) -> Array:
    return jnp.ravel(jnp.asarray([] if value is None else value, like.dtype))


def _rows(value: ArrayLike | None, action: Array) -> Array:
    rows = jnp.asarray([] if value is None else value, action.dtype)
    if rows.ndim > 1 and rows.shape[1:] != action.shape:
        raise ValueError(f"points must have shape (N, {action.size}), not {rows.shape}")
    return rows.reshape(-1, action.size)


def _padded(points: Array) -> Array:
    """The points after copies of the first, as many as make the products fastest."""
    tiles = -(-len(points) // TILE)
    size = tiles * padded(-(-len(points) // tiles))
    return jnp.vstack([jnp.tile(points[:1], (size - len(points), 1)), points])


def _cheapest_solver(
    prior: Prior, rows: int, action: Array, context: Array, candidates: Array
) -> Solver:
    """The solver that makes the most of the structure in a factorised prior."""

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, action.dtype)

    points = None
    if len(candidates) and prior.context_kernel is not None:
        points = _padded(jnp.vstack([candidates, action]))
    if parts := jax.eval_shape(kernels.features, prior, action, context):
        rank = parts[0].size * parts[1].size
        if rank <= rows:
            table = None if points is None else feature_table(prior, points, context)[0]
            return FiniteRank(jnp.eye(rank, dtype=action.dtype), zeros(2, rank), table)
    rows = padded(rows)
    base = zeros(rows, action.size), zeros(rows, context.size), zeros(rows, rows), zeros(rows, 2)
    if points is None:
        return General(*base)
    size, diagonal = len(points), prior.kernel(points).astype(action.dtype)
    if kernels.is_constant(prior.context_kernel):
        v = Blocks.of(zeros(rows, size), BLOCKS if size > NARROW else 1)
        return ContextFree(*base, points, diagonal, v, zeros(2, size), zeros(size))
    return Product(*base, points, diagonal, Blocks.of(zeros(rows, size)))


@usual_promotion()
def observe(
    process: Process,
    action: Float[ArrayLike, " d"],
    value: Float[ArrayLike, ""],
    *,
    context: Float[ArrayLike, " c"] | None = None,
) -> Process:
    """Condition on one observation, which costs O(t²) after t of them.

    An observation that is not finite, or so large that it would overflow, is left out. It still
    takes up one place of the process's capacity.
    """
    action, context = _vector(action, process.used), _vector(context, process.used)
    value = jnp.asarray(value, action.dtype)
    use = jnp.all(jnp.abs(jnp.hstack([action, context, value])) < jnp.finfo(value.dtype).max ** 0.4)
    use &= process.count < process.capacity
    offset = process.offset
    if process.prior.mean is None:
        offset = jnp.where(use & (process.used == 0), value, offset)
    action, context = jnp.where(use, action, 0), jnp.where(use, context, 0)
    targets = jnp.stack([value - offset, jnp.ones_like(value)])
    solver, residuals = process.solver.observe(
        process.prior, process.count, action, context, targets, use
    )
    signed = jnp.where(use, jnp.stack([value, -value]), jnp.inf)
    return replace(
        process,
        solver=solver,
        count=jnp.minimum(process.count + 1, process.capacity),
        used=process.used + use,
        offset=offset,
        gram=process.gram + jnp.outer(residuals, residuals),
        extremes=jnp.minimum(process.extremes, signed),
    )


@usual_promotion()
def posterior(
    process: Process,
    points: Float[ArrayLike, "M d"],
    *,
    context: Float[ArrayLike, " c"] | None = None,
) -> Posterior:
    """The posterior at the process's candidates, if it has any, and then at `points`.

    With candidates it is fastest for one further point, such as this step's baseline action.
    """
    action = jnp.zeros(process.candidates.shape[1], process.used.dtype)
    points, gram = _rows(points, action), process.gram
    # With whitened values y and ones u, the likeliest constant mean is uᵀy / uᵀu.
    level, amplitude = jnp.zeros_like(process.used), jnp.ones_like(process.used)
    if process.prior.mean is None:
        level = jnp.where(process.used > 0, gram[0, 1] / gram[1, 1], 0)
    if process.rescale:
        misfit = (gram[0, 0] - level * gram[0, 1]) / jnp.maximum(process.used, 1)
        # Many repeats of one action would talk the estimate down, so it covers the range seen.
        amplitude = jnp.maximum(misfit, (process.extremes.sum() / 2) ** 2)
        is_shown = (process.used > 0) & (amplitude > 0)
        amplitude = jnp.where(is_shown, amplitude, process.first_scale**2)
    solver = process.solver if len(points) == 1 else process.solver.without_tables()
    points = jnp.vstack([process.candidates, points])
    found = solver.posterior(
        process.prior,
        process.count,
        _padded(points),
        _vector(context, action),
        jnp.stack([jnp.ones_like(level), -level]),
    )
    extra = len(found.mean) - len(points)
    mean, variance, prior_variance = (moment[extra:] for moment in found[:3])
    tiny = jnp.finfo(action.dtype).tiny

    @usual_promotion()
    def covariance(rows: Array, columns: Array) -> Array:
        shifted = (x + jnp.where(x < 0, len(found.mean), extra) for x in (rows, columns))
        return amplitude * found.covariance(*shifted)

    return Posterior(
        mean=process.offset + level + mean,
        std=jnp.sqrt(amplitude * jnp.maximum(variance, 0)),
        noise=amplitude * noise_variance(process.prior, prior_variance),
        scale=jnp.sqrt(amplitude * highest(prior_variance)) + tiny,
        covariance=covariance,
    )
