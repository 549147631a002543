"""Gradient fits with optax: the shared loop, and the kernel's hyperparameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import tinygp
from jax import Array
from tinygp import kernels, transforms

from cpcjax._math.arrays import Tree, moments
from cpcjax._math.kernels import Prior

ACTION_LENGTH = 0.3  # of the domain's width, times √dimensions
CONTEXT_LENGTH = 3.0  # of the contexts' deviation, times √dimensions
NOISE = 0.1  # of the signal's deviation: the guess, and about the most that a fit gives
LEAST_NOISE = 0.01


def minimise(loss: Callable[[Tree], Array], start: Tree, steps: int, rate: float) -> Tree:
    """Adam with a cosine decay. Its memory is short, or a steep start would stall the fit."""
    import optax  # slow to import, and a program from the cache does not need it

    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps), b1=0.8, b2=0.9)

    def step(_: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        parameters, state = carry
        updates, state = optimiser.update(jax.grad(loss)(parameters), state)
        return optax.apply_updates(parameters, updates), state

    return jax.lax.fori_loop(0, steps, step, (start, optimiser.init(start)))[0]


def guess_lengths(width: Array, context_deviation: Array) -> Array:
    """Lengthscales, for the action and then the context, before any data."""
    action = ACTION_LENGTH * width * len(width) ** 0.5
    return jnp.append(action, CONTEXT_LENGTH * context_deviation * len(context_deviation) ** 0.5)


def smooth_prior(lengths: Array, noise: Array | float, mean: float | None = None) -> Prior:
    """A squared-exponential prior of unit amplitude."""
    kernel = transforms.Linear(1 / lengths, kernels.ExpSquared(1.0))
    return Prior(kernel, noise=noise, mean=mean)


def fit_kernel(
    inputs: Array, values: Array, use: Array, guess: Array, action_size: int
) -> tuple[Array, Array]:
    """Lengthscales, and noise relative to the signal, at the mode of their posterior.

    Log-normal priors hold whatever the rows say nothing about: a history in which the baseline
    always took one action leaves the action's lengthscales at `guess`. The context's lengthscales
    share a loose factor, so a few rows can show that the context does not matter at all.

    Noise is at most `NOISE` of the signal. The baseline's rows show the noise but hardly what
    other actions do, and a GP that takes their effect for noise never learns it.
    """
    mean, deviation = moments(values[:, None], use.astype(values.dtype))
    values = jnp.where(use, (values - mean) / deviation, 0)
    inputs = (inputs - inputs[0]) / guess
    is_action = jnp.arange(len(guess)) < action_size

    def unpack(logs: Array) -> tuple[Array, Array, Array]:
        lengths = jnp.exp(logs[4:] + jnp.where(is_action, logs[2], 2 * logs[3]))
        noise = 0.3 * jnp.exp(logs[0])
        amplitude = jnp.hypot(jnp.exp(logs[1]), noise / NOISE)
        return lengths, amplitude, jnp.hypot(noise / amplitude, LEAST_NOISE)

    def loss(logs: Array) -> Array:
        lengths, amplitude, noise = unpack(logs)
        kernel = amplitude**2 * (smooth_prior(lengths, 0).kernel + kernels.Constant(1.0))
        diagonal = jnp.where(use, (amplitude * noise) ** 2, 1e8)
        fit = tinygp.GaussianProcess(kernel, inputs, diag=diagonal).log_probability(values)
        return 0.5 * ((logs[0] / 2) ** 2 + jnp.sum((logs[1:] / 0.75) ** 2)) - fit

    logs = minimise(loss, jnp.zeros(len(guess) + 4, inputs.dtype), steps=40, rate=0.25)
    lengths, _, noise = unpack(jnp.where(jnp.isfinite(logs).all() & jnp.any(values != 0), logs, 0))
    return guess * lengths, noise
