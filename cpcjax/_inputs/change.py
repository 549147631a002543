"""Two ways in which the population may change during a run: gradually, or at once."""

from dataclasses import KW_ONLY
from typing import Literal

import equinox as eqx
import jax

from cpcjax._inputs.functions import UserFunction, function_of
from cpcjax._inputs.values import require, require_choice, require_count
from cpcjax._math.arrays import Scalar


class Drift(eqx.Module):
    """Follow gradual drift: old calibration rows fade, and scheduled baseline steps add new ones.

    Args:
        gamma: γ. A row that is Δt steps old has weight γ^Δt.
        decay: In place of γ: any non-decreasing g, for the weight exp(−g(Δt)).
        every: Every this-many-th step takes the baseline's action and adds its score.
        buffer: How many calibration rows are kept, the newest. By default, as many as at the start.
    """

    _: KW_ONLY
    gamma: Scalar | None = None
    decay: UserFunction | None = eqx.field(default=None, converter=function_of("decay", "age"))
    every: int = eqx.field(static=True, default=2)
    buffer: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if (self.gamma is None) == (self.decay is None):
            raise ValueError("Drift takes exactly one of gamma and decay")
        require("gamma", self.gamma, lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")
        require_count("every", self.every, 2)
        require_count("buffer", 1 if self.buffer is None else self.buffer, 1, 1_000_000)

    def weight(self, age: jax.Array) -> jax.Array:
        """The weights of rows of these ages, where a new row has weight 1."""
        if self.decay is None:
            assert self.gamma is not None
            return self.gamma**age
        return jax.numpy.exp(self.decay(0 * age[0]) - jax.vmap(self.decay)(age))


class Changepoint(eqx.Module):
    """Stop at a sudden change in the contexts, and fall back until `reweight` or `recalibrate`.

    Args:
        at: The number of steps before the change, if known. Otherwise a detector watches.
        false_alarm: The chance that the detector ever stops a run in which nothing changes.
        response: What `run` does at the stop: "reweight" on unlabelled contexts, or
            "recalibrate" on fresh baseline outcomes.
        window: T₀, how many of those `run` observes. They lie outside the T steps.
    """

    _: KW_ONLY
    at: Scalar | None = None
    false_alarm: Scalar = 0.01
    response: Literal["reweight", "recalibrate"] = eqx.field(static=True, default="reweight")
    window: int = eqx.field(static=True, default=100)

    def __check_init__(self) -> None:
        require("at", self.at, lambda x: x >= 0, "a step number")
        require("false_alarm", self.false_alarm, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        require_choice("response", self.response, "reweight", "recalibrate")
        require_count("window", self.window, 2, 1_000_000)
