"""The GPs of the objective and the constraints: their priors, and the rows they start from."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from tinygp import kernels, transforms

from cpcjax._core.inputs import Constraint
from cpcjax._core.rows import Rows
from cpcjax._core.settings import Settings
from cpcjax._math import fit, gp
from cpcjax._math.arrays import moments
from cpcjax._math.kernels import Prior

FIT_ROWS = 48
LINEAR_NOISE = 0.1


class Surrogate(eqx.Module):
    """One GP, and what it models."""

    process: gp.GP
    models_q: bool = eqx.field(static=True)  # q itself, not the oriented outcome or the objective
    sees_baseline: bool = eqx.field(static=True)  # whether the baseline's action joins the context

    def _side(self, context: Array, baseline: Array) -> Array:
        return jnp.append(context, baseline) if self.sees_baseline else context

    def observe(self, action: Array, context: Array, baseline: Array, value: Array) -> "Surrogate":
        process = gp.observe(self.process, action, self._side(context, baseline), value)
        return replace(self, process=process)

    def posterior(self, points: Array, context: Array) -> gp.Posterior:
        """The last point is the baseline's action."""
        return gp.posterior(self.process, points, self._side(context, points[-1]))


class Scales(eqx.Module):
    """What makes the built-in kernels independent of units."""

    width: Float[Array, " d"]
    action_size: Float[Array, " d"]  # the largest magnitude
    context_deviation: Float[Array, " c"]
    context_size: Float[Array, " c"]


def _positive(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def _measure(corners: Array, rows: Rows) -> Scales:
    used = rows.used[:, None]
    return Scales(
        _positive(jnp.ptp(corners, axis=0)),
        _positive(jnp.abs(corners).max(0)),
        moments(rows.context, rows.used.astype(corners.dtype))[1],
        _positive(jnp.abs(rows.context).max(0, where=used, initial=0)),
    )


def _linear_prior(scales: Scales, size: Array, side: Array | None) -> Prior:
    """The paper's kernel: aᵀa′ times the same of the context and the baseline's action."""

    def linear(sizes: Array) -> kernels.Kernel:
        return transforms.Linear(1 / (sizes * len(sizes) ** 0.5), kernels.DotProduct())

    context_kernel = kernels.Constant(1.0) if side is None else linear(side)
    kernel = size**2 * linear(scales.action_size)
    return Prior(kernel, context_kernel=context_kernel, noise=LINEAR_NOISE * size, mean=0.0)


def _built_in_priors(settings: Settings, scales: Scales, rows: Rows, qs: list[bool]) -> list[Prior]:
    """One prior for the objective, then one for each constraint."""
    values = jnp.column_stack([rows.objective, rows.outcome]).T
    use = rows.used & jnp.isfinite(values)
    values = jnp.where(use, values, 0)
    if settings.preset.kernels == "linear":
        sizes = [_positive(jnp.sqrt(jnp.mean(values[0] ** 2, where=use[0])))]
        sizes += list(moments(rows.outcome, rows.used.astype(values.dtype))[1])
        with_baseline = jnp.append(scales.context_size, scales.action_size)
        alone = scales.context_size if len(scales.context_size) else None
        sides = [None] + [with_baseline if q else alone for q in qs[1:]]
        return [_linear_prior(scales, *pair) for pair in zip(sizes, sides, strict=True)]
    guess = fit.guess_lengths(scales.width, scales.context_deviation)
    fitted = jnp.tile(guess, (len(values), 1)), jnp.full(len(values), fit.NOISE, guess.dtype)
    if len(rows):
        inputs = rows.inputs[:FIT_ROWS]
        fitted = jax.lax.map(
            lambda column: fit.fit_kernel(inputs, column[0], column[1], guess, len(scales.width)),
            (values[:, :FIT_ROWS], use[:, :FIT_ROWS]),
        )
    return [
        fit.smooth_prior(jnp.append(lengths, lengths[: len(scales.width) if q else 0]), noise)
        for lengths, noise, q in zip(*fitted, qs, strict=True)
    ]


def make_surrogates(
    settings: Settings,
    constraints: tuple[Constraint, ...],
    corners: Array,
    candidates: Array | None,
    rows: Rows,
    first: Rows,
) -> tuple[Surrogate, ...]:
    """The objective's GP and then each constraint's, started from x₀ and the leading `rows`.

    `corners` are points that span the domain. History rows have no q, so a GP of q starts empty.
    """
    rules, given = settings.preset, settings.outcome_prior
    given = list(given) if isinstance(given, tuple | list) else [given] * len(constraints)
    if len(given) != len(constraints):
        raise ValueError(f"outcome_prior needs {len(constraints)} priors, one for each constraint")
    given = [settings.objective_prior, *given]
    if not all(prior is None or isinstance(prior, Prior) for prior in given):
        raise ValueError(
            "a prior must be a cpcjax.Prior: wrap the kernel as Prior(kernel, noise=...)"
        )
    qs = [False] + [rules.model == "q" and c.threshold is None for c in constraints]
    built_in = given
    if any(prior is None for prior in given):
        built_in = _built_in_priors(settings, _measure(corners, rows), rows, qs)
    seeds = jax.tree.map(lambda *parts: jnp.concatenate(parts), first, rows[: rules.warm_start])
    action, context = corners[0], jnp.zeros(rows.context.shape[1], corners.dtype)
    surrogates = []
    for own, default, q, constraint in zip(given, built_in, qs, (None, *constraints), strict=True):
        prior = _centre(own or default, own is not None, q, constraint, len(rows) > 0)
        sees_baseline = q and own is None
        side = jnp.append(context, action) if sees_baseline else context
        room = settings.steps + (1 if q else len(seeds))
        rescale = own is None and rules.kernels == "fitted"
        process = gp.make_gp(prior, room, action, side, candidates, rescale)
        surrogates.append(Surrogate(process, q, sees_baseline))
    return _warm_start(tuple(surrogates), seeds)


def _centre(prior: Prior, own: bool, q: bool, constraint: Constraint | None, data: bool) -> Prior:
    """Orient the prior's mean. Where there is nothing to estimate it from, it is the boundary."""
    if constraint is None:
        return prior
    if q:
        return replace(prior, mean=0.0 if prior.mean is None else prior.mean)
    sign = -1 if constraint.minimize else 1
    if own and prior.mean is not None:
        return replace(prior, mean=sign * prior.mean)
    if constraint.threshold is not None and (not data or prior.mean is not None):
        return replace(prior, mean=sign * constraint.threshold)
    return replace(prior, mean=None)


def _warm_start(surrogates: tuple[Surrogate, ...], seeds: Rows) -> tuple[Surrogate, ...]:
    def step(surrogates: tuple[Surrogate, ...], row: Rows) -> tuple[tuple[Surrogate, ...], None]:
        values = jnp.where(row.mask.any(), jnp.append(row.objective, row.outcome), jnp.nan)
        return tuple(
            s if s.models_q else s.observe(row.action, row.context, row.action, value)
            for s, value in zip(surrogates, values, strict=True)
        ), None

    return jax.lax.scan(step, surrogates, seeds)[0] if len(seeds) else surrogates
