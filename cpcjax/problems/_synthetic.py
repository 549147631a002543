"""The paper's synthetic problem: two functions drawn from Gaussian processes for each seed."""

from dataclasses import KW_ONLY

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpcjax._inputs.task import refuse_over_limit, run_bytes
from cpcjax._inputs.values import require, require_count
from cpcjax._math.arrays import Scalar, dot, usual_promotion
from cpcjax._sim.problem import Problem


def _centres(length: float, width: float) -> np.ndarray:
    """Where the bumps sit: 0.6 lengthscales apart, and reaching past both ends."""
    return np.arange(-2.5 * length, width + 3 * length, 0.6 * length)


def _bumps(x: Array, length: float, width: float) -> Array:
    """Features whose products sum to exp(−(x − x′)² / 2ℓ²), within 1e-5, for x in [0, width].

    That kernel is the convolution of two narrower ones, and these are the integral's trapezoid
    rule. So a draw from the process is a sum of bumps with normal weights.
    """
    return (0.6 * (2 / np.pi) ** 0.5) ** 0.5 * jnp.exp(
        -(((x - _centres(length, width)) / length) ** 2)
    )


class Synthetic(eqx.Module):
    """f = Z(item) and Y = g(item, c) + 5c, for items on a grid over [0, 1].

    Z has an RBF kernel of variance 1 and lengthscale 1; g has variance 1.2 and lengthscales 0.1
    and 1. The baseline is uniform on [0.4, 0.6]. The history's contexts c are uniform on (0, 1).

    Args:
        candidates: The size of the grid.
        history: The number of baseline rows.
        noise: The standard deviation of the outcome's noise.
        shift: How far the trial's contexts lie above the history's, at most 4.
        shift_at: The step at which that shift starts.
        gamma: Above 0 the shift is gradual: the share 1 − γ^Δt of it has happened after Δt steps.
        bias: If given, Ŷ is the true mean plus `bias` times a smooth random error of variance 1.
        scatter: If given, Ŷ is the true mean plus `scatter` times a rough error of variance 1.
    """

    _: KW_ONLY
    candidates: int = eqx.field(static=True, default=100)
    history: int = eqx.field(static=True, default=400)
    noise: Scalar = 0.05
    shift: Scalar = 0.0
    shift_at: Scalar = 0.0
    gamma: Scalar = 0.0
    bias: Scalar | None = None
    scatter: Scalar | None = None

    def __check_init__(self) -> None:
        require_count("candidates", self.candidates, 1)
        require_count("history", self.history, 1)
        require("shift", self.shift, lambda x: (x >= 0) & (x <= 4), "from 0 to 4")
        require("gamma", self.gamma, lambda x: (x >= 0) & (x <= 1), "from 0 to 1")
        refuse_over_limit(run_bytes(2, self.candidates, self.history, 5, 2, 4))

    @usual_promotion()
    def __call__(self, key: Array) -> Problem:
        shapes = [len(_centres(*scales)) for scales in ((1, 1), (0.1, 1), (1, 5))]
        draws = jax.random.normal(key, (shapes[1] + 2, shapes[2]))
        z, error, g = draws[0, : shapes[0]], draws[1], 1.2**0.5 * draws[2:]

        def mean(c: Array, item: Array) -> Array:
            return dot(dot(_bumps(item, 0.1, 1), g), _bumps(c, 1, 5)) + 5 * c

        @usual_promotion()
        def observe(noise: Scalar, c: Array, item: Array) -> tuple[Array, Array]:
            return dot(z, _bumps(item, 1, 1)), mean(c, item) + self.noise * noise

        @usual_promotion()
        def context(key: Array, step: Array) -> Array:
            done = 1 - self.gamma ** jnp.maximum(step - self.shift_at + 1, 0)
            return jax.random.uniform(key) + self.shift * done

        @usual_promotion()
        def predictor(c: Array, item: Array) -> Array:
            smooth = dot(error, _bumps(3 * (c + item), 1, 5))
            rough = 2**0.5 * jnp.sin(997 * (c + item))
            bias, scatter = (0.0 if x is None else x for x in (self.bias, self.scatter))
            return mean(c, item) + bias * smooth + scatter * rough

        return Problem(
            candidates=np.linspace(0, 1, self.candidates),
            observe=observe,
            mean=lambda c, item: observe(0.0, c, item),
            baseline=lambda key, c: jax.random.uniform(key, minval=0.4, maxval=0.6),
            context=context,
            history=self.history,
            noise=jax.random.normal,
            predictor=None if self.bias is None and self.scatter is None else predictor,
        )
