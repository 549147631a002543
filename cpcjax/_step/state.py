"""The optimiser's state."""

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree

from cpcjax._guard.state import Guard
from cpcjax._step.queue import Queue


class State(eqx.Module):
    """Everything that the next step needs: an immutable pytree.

    `step`, `flags`, `status`, `budget`, `epsilon` and `effective_sample_size` are public. The
    rest may change between releases.
    """

    guard: Guard
    memory: PyTree  # the search's
    queue: Queue | None  # None where the guard has no list of awaited steps

    @property
    def step(self) -> Int[Array, ""]:
        """Steps taken and told."""
        return self.guard.step

    @property
    def flags(self) -> Int[Array, ""]:
        return self.guard.flags

    @property
    def status(self) -> Int[Array, ""]:
        """0, or the `Reason` why every step will fall back."""
        return self.guard.status

    @property
    def budget(self) -> Int[Array, ""]:
        """The most flags that this run can take: fewer than α′T. With a fixed β, T."""
        return self.guard.schedule.budget

    @property
    def epsilon(self) -> Float[Array, " m"]:
        """The miscoverage of each baseline's bound."""
        return self.guard.epsilon

    @property
    def effective_sample_size(self) -> Float[Array, " m"]:
        """How many equally weighted rows each baseline's calibration rows are now worth."""
        return self.guard.effective_sample_size
