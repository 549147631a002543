"""The optimiser's state."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._core import counterfactual
from cpcjax._core.counterfactual import Calibration
from cpcjax._core.inputs import Constraint
from cpcjax._core.rows import Rows
from cpcjax._core.settings import Settings
from cpcjax._core.surrogates import Surrogate
from cpcjax._core.values import Layout
from cpcjax._math.conformal import effective_size
from cpcjax._math.domain import Sampler
from cpcjax._math.schedule import Schedule
from cpcjax._math.shift import Detector

SPLIT, CANDIDATES, DETECTOR = range(3)  # the seed's independent streams


class State(eqx.Module):
    """Everything that the next step needs: an immutable pytree.

    `step`, `flags`, `status`, `budget`, `epsilon` and `effective_sample_size` are public. The
    rest may change between releases.
    """

    step: Int[Array, ""]  # steps taken
    flags: Int[Array, ""]
    status: Int[Array, ""]  # 0, or the `Reason` why every step will fall back
    epsilon: Float[Array, " m"]
    settings: Settings
    constraints: tuple[Constraint, ...]
    layout: Layout
    key: Array
    domain: Float[Array, "N d"] | Sampler
    safe_actions: Float[Array, "s d"]
    first: Rows  # x₀, or no row
    calibration: Calibration | None  # None if every constraint has a threshold
    surrogates: tuple[Surrogate, ...]  # the objective's, then each constraint's
    schedule: Schedule
    detector: Detector | None
    adapted: Bool[Array, ""]  # whether a changepoint at a known time has been answered

    @property
    def budget(self) -> Int[Array, ""]:
        """The most flags that this run can take: fewer than α′T. With a fixed β, T."""
        return self.schedule.budget

    @property
    def effective_sample_size(self) -> Float[Array, " m"]:
        """How many equally weighted rows each baseline's calibration rows are now worth."""
        if self.calibration is None:
            return jnp.zeros_like(self.epsilon)
        return effective_size(
            counterfactual.weights(self.calibration, self.settings.drift, self.step)
        )

    @property
    def total_epsilon(self) -> Float[Array, ""]:
        return self.epsilon.sum() * int(self.relative.sum())

    @property
    def dtype(self) -> Any:
        return self.safe_actions.dtype

    def step_key(self, stream: int) -> Array:
        return jax.random.fold_in(jax.random.fold_in(self.key, stream), self.step)

    @property
    def omega(self) -> Float[Array, " k"]:
        """Each constraint's tolerance; 0 for a threshold."""
        each = [
            0 if c.threshold is not None else self.settings.omega if c.omega is None else c.omega
            for c in self.constraints
        ]
        return jnp.array(each, self.dtype)

    @property
    def relative(self) -> np.ndarray:
        """Which constraints compare with the baseline."""
        return np.array([c.threshold is None for c in self.constraints])
