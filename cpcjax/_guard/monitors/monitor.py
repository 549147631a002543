"""What every monitor must be able to do, and the bets by which it tests an assumption.

The bets form a test martingale. Each strategy starts with a wealth of 1, and at every step
multiplies it by a payoff whose mean is at most 1 while the assumption holds. By Ville's inequality,
the chance that the strategies' mean wealth ever reaches 1/δ is then at most δ, however long it is
watched. So that is the alarm, and δ is its chance of being false.

A change may come late, when the early bets have lost their money. So part of each strategy's wealth
is kept back, and joins the game a little at each step. A trial that is extended from T₀ steps to T
goes on adding to it, which multiplies the chance of a false alarm by at most 1 + ln(T/T₀).
"""

from abc import abstractmethod
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cpcjax._guard.calibration import Calibration
from cpcjax._inputs.settings import Settings
from cpcjax._math.arrays import Scalar

FALSE_ALARM = 0.01  # δ, for the monitors that the user does not configure
MOST_WEALTH = 1e20  # far past any alarm, and far from overflow in float32


class Placement(NamedTuple):
    """Where one step lies among each baseline's calibration rows."""

    points: Float[Array, "m columns"]  # the baseline's action, then the context
    visits: Bool[Array, "m regions"]  # see `shift.Visit.flat`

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
    steps: Int[Array, ""] | int  # that are granted, among which the fresh wealth is shared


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

    @abstractmethod
    def renewed(self, renewal: Renewal) -> Self:
        """The monitor that tests the new calibration from this step on."""

    @abstractmethod
    def is_alarmed(self, step: Array) -> Bool[Array, ""]:
        """Whether the assumption is seen to have failed, when this step is the next."""


def settle(wealth: Array, fresh: Scalar, payoff: Array) -> Array:
    """The wealth after one bet. The `fresh` money joins first; over a run it must sum to at most
    what the starting wealth lacks of 1."""
    return jnp.minimum((wealth + fresh) * payoff, MOST_WEALTH)


def p_value(beyond: Array, tied: Array, total: Array, uniform: Array) -> Array:
    """A smoothed conformal p-value: the share of the values that lie beyond a new one.

    `tied` and `total` include the new value, and ties are broken by a `uniform` random number.
    While the values are exchangeable, successive p-values are independent and uniform.
    """
    return (beyond + uniform * tied) / total


def power_payoff(p: Array, power: Float[Array, "..."]) -> Array:
    """κ·p^(κ − 1), which has mean 1 for a uniform p. A small κ bets on very small p-values."""
    return power * jnp.maximum(p, 1e-9) ** (power - 1)


def event_payoff(happened: Array, chance: Scalar, stake: Scalar) -> Array:
    """For staking a share of the wealth on an event whose chance is at most `chance`."""
    return 1 + stake * (jnp.where(happened, 1 / chance, 0) - 1)
