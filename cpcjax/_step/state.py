"""The optimiser's state."""

from contextlib import nullcontext

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from cpcjax._guard.state import Guard
from cpcjax._math.promotion import usual_promotion
from cpcjax._search.interface import SearchState


class State(eqx.Module):
    """Everything that the next step needs, as an immutable pytree.

    Its properties are public. Its fields may change between releases, so do not store a state:
    a `Trial` with a path keeps a run in a form that later releases can open.
    """

    guard: Guard
    search: SearchState

    @property
    def step(self) -> Int[Array, ""]:
        """How many steps have been told."""
        return self.guard.step

    @property
    def flags(self) -> Int[Array, ""]:
        """How many of those were flagged."""
        return self.guard.flags

    @property
    def status(self) -> Int[Array, ""]:
        """0, or the `Reason` why every step will fall back."""
        return self.guard.status

    @property
    def budget(self) -> Int[Array, ""]:
        """The most flags that this run can take, which is fewer than α′T. With a fixed β it is
        T."""
        return self.guard.schedule.budget

    @property
    def epsilon(self) -> Float[Array, " m"]:
        """For each baseline, the chance that its bound misses the outcome that it would have
        had."""
        return self.guard.epsilon

    @property
    def effective_sample_size(self) -> Float[Array, " m"]:
        """How many equally weighted rows each baseline's calibration rows are now worth."""
        # A trial's state is in float64, even in a program that computes in float32.
        is_double = self.guard.dtype == np.float64
        with jax.enable_x64(True) if is_double else nullcontext(), usual_promotion():
            return self.guard.effective_sample_size
