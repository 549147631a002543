"""What every monitor must be able to do, and the records that it is handed."""

from abc import abstractmethod
from typing import NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from cpcjax._guard.bound.calibration import Calibration
from cpcjax._guard.waiting import Finished
from cpcjax._inputs.settings import Settings


class Placement(NamedTuple):
    """Where one step lies among each baseline's calibration rows."""

    points: Float[Array, "m columns"]  # the baseline's action, then the context
    visits: Bool[Array, "m regions"]  # see `regions.Visit.flat`

    @property
    def is_far(self) -> Bool[Array, " m"]:
        return self.visits[:, -1]

    @property
    def is_lonely(self) -> Bool[Array, " m"]:
        return self.visits[:, -2]


class Arrival(NamedTuple):
    """A new step, before anything is known of its outcome."""

    step: Int[Array, ""]
    context: Float[Array, " c"]
    placement: Placement | None  # None if no monitor has placed it


class Renewal(NamedTuple):
    """A new calibration, after `reweight` or `recalibrate`."""

    calibration: Calibration
    contexts: Float[Array, "rows c"]  # a sample of the present population
    used: Bool[Array, " rows"]
    has_new_outcomes: bool  # true after `recalibrate`
    step: Int[Array, ""]
    settings: Settings
    key: Array


class Monitor(eqx.Module):
    """A sequential test of one assumption. Once its alarm is on, it stays on until a renewal.

    Steps reach a monitor in the order of asking, which cannot depend on how they went.
    """

    def see_arrival(self, arrival: Arrival) -> Self:
        return self

    def see_result(self, step: Array, result: Finished, calibration: Calibration) -> Self:
        return self

    @abstractmethod
    def renewed(self, renewal: Renewal) -> Self:
        """The monitor that tests the new calibration from this step on."""

    @abstractmethod
    def is_alarmed(self, step: Array) -> Bool[Array, ""]:
        """Whether the assumption is seen to have failed, when this step is the next."""
