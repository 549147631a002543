"""The priors of SafeOpt's GPs, where the user gives none: the paper's linear ones, or fitted."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from tinygp import kernels, transforms

from cpcjax._inputs.rows import Rows
from cpcjax._inputs.rules import Rules
from cpcjax._math.arrays import dot, moments
from cpcjax._math.descent import minimise
from cpcjax._math.linalg import whitener_of
from cpcjax._search.tuning import Tuning
from cpcjax.gp._kernels import Prior

LINEAR_NOISE = 0.1  # of the target's size. The paper preset's decisions rest on it, so it is fixed.
LEAST_NOISE = 0.01  # of the signal's standard deviation, which keeps a fit well conditioned


def guess_lengths(width: Array, context_std: Array, tuning: Tuning) -> Array:
    """Lengthscales, for the action and then the context, before any data."""
    action = tuning.safeopt_action_length * width * len(width) ** 0.5
    return jnp.append(action, tuning.safeopt_context_length * context_std * len(context_std) ** 0.5)


def smooth_prior(lengths: Array, noise: Array | float, mean: float | None = None) -> Prior:
    """A squared-exponential prior of unit amplitude."""
    kernel = transforms.Linear(1 / lengths, kernels.ExpSquared(1.0))
    return Prior(kernel, noise=noise, mean=mean)


def fit_kernel(
    inputs: Array, values: Array, use: Array, guess: Array, action_size: int, tuning: Tuning
) -> tuple[Array, Array]:
    """Lengthscales, and noise relative to the signal, at the mode of their posterior.

    Log-normal priors hold whatever the rows say nothing about: a history in which the baseline
    always took one action leaves the action's lengthscales at `guess`. The context's lengthscales
    share a loose factor, so a few rows can show that the context does not matter at all.

    Noise is capped at a share of the signal. The baseline's rows show the noise but hardly what
    other actions do, and a GP that takes their effect for noise never learns it.
    """
    mean, std = moments(values[:, None], use.astype(values.dtype))
    values = jnp.where(use, (values - mean) / std, 0)
    inputs = (inputs - inputs[0]) / guess
    is_action = jnp.arange(len(guess)) < action_size

    def unpack(logs: Array) -> tuple[Array, Array, Array]:
        lengths = jnp.exp(logs[4:] + jnp.where(is_action, logs[2], 2 * logs[3]))
        noise = 0.3 * jnp.exp(logs[0])
        amplitude = jnp.hypot(jnp.exp(logs[1]), noise / tuning.safeopt_noise)
        return lengths, amplitude, jnp.hypot(noise / amplitude, LEAST_NOISE)

    def loss(logs: Array) -> Array:
        lengths, amplitude, noise = unpack(logs)
        kernel = amplitude**2 * (smooth_prior(lengths, 0).kernel + kernels.Constant(1.0))
        diagonal = jnp.where(use, (amplitude * noise) ** 2, 1e8)
        whitener = whitener_of(kernel(inputs, inputs) + jnp.diag(diagonal))
        fit = jnp.sum(jnp.log(jnp.diagonal(whitener)) - dot(values, whitener) ** 2 / 2)
        return 0.5 * ((logs[0] / 2) ** 2 + jnp.sum((logs[1:] / 0.75) ** 2)) - fit

    logs = minimise(loss, jnp.zeros(len(guess) + 4, inputs.dtype), steps=40, rate=0.25)
    lengths, _, noise = unpack(jnp.where(jnp.isfinite(logs).all() & jnp.any(values != 0), logs, 0))
    return guess * lengths, noise


class InputScales(eqx.Module):
    """What makes the built-in kernels independent of units."""

    width: Float[Array, " d"]
    action_size: Float[Array, " d"]  # the largest magnitude
    context_std: Float[Array, " c"]
    context_size: Float[Array, " c"]


def _positive(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def _measure(corners: Array, rows: Rows) -> InputScales:
    used = rows.used[:, None]
    return InputScales(
        _positive(jnp.ptp(corners, axis=0)),
        _positive(jnp.abs(corners).max(0)),
        moments(rows.context, rows.used.astype(corners.dtype))[1],
        _positive(jnp.abs(rows.context).max(0, where=used, initial=0)),
    )


def _linear_prior(scales: InputScales, size: Array, side: Array | None) -> Prior:
    """The paper's kernel: aᵀa′ times the same of the context and the baseline's action."""

    def linear(sizes: Array) -> kernels.Kernel:
        return transforms.Linear(1 / (sizes * len(sizes) ** 0.5), kernels.DotProduct())

    context_kernel = kernels.Constant(1.0) if side is None else linear(side)
    kernel = size**2 * linear(scales.action_size)
    return Prior(kernel, context_kernel=context_kernel, noise=LINEAR_NOISE * size, mean=0.0)


def built_in_priors(
    rules: Rules, corners: Array, rows: Rows, qs: list[bool], tuning: Tuning
) -> list[Prior]:
    """One prior for the objective, then one for each constraint.

    `corners` are points that span the domain, and `qs` says which of the GPs model q itself.
    """
    scales = _measure(corners, rows)
    values = jnp.column_stack([rows.objective, rows.outcome]).T
    use = rows.used & jnp.isfinite(values)
    values = jnp.where(use, values, 0)
    if rules.kernels == "linear":
        sizes = [_positive(jnp.sqrt(jnp.mean(values[0] ** 2, where=use[0])))]
        sizes += list(moments(rows.outcome, rows.used.astype(values.dtype))[1])
        with_baseline = jnp.append(scales.context_size, scales.action_size)
        alone = scales.context_size if len(scales.context_size) else None
        sides = [None] + [with_baseline if q else alone for q in qs[1:]]
        return [_linear_prior(scales, *pair) for pair in zip(sizes, sides, strict=True)]
    guess = guess_lengths(scales.width, scales.context_std, tuning)
    fitted = (
        jnp.tile(guess, (len(values), 1)),
        jnp.full(len(values), tuning.safeopt_noise, guess.dtype),
    )
    if len(rows):
        inputs = rows.inputs[: tuning.fit_rows]
        fitted = jax.lax.map(
            lambda x: fit_kernel(inputs, x[0], x[1], guess, len(scales.width), tuning),
            (values[:, : tuning.fit_rows], use[:, : tuning.fit_rows]),
        )
    return [
        smooth_prior(jnp.append(lengths, lengths[: len(scales.width) if q else 0]), noise)
        for lengths, noise, q in zip(*fitted, qs, strict=True)
    ]
