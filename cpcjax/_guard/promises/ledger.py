"""What every promise must be able to do, and the records that it is handed."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._reasons import Reason, first_reason, is_among
from cpcjax._records import Feedback, Terms


class Horizon(NamedTuple):
    """The size of a trial. A plan varies these numbers, so they may be traced."""

    steps: Int[Array, ""] | int
    awaited: Int[Array, ""] | int  # how many steps are asked before the first of them is told
    copies: Float[Array, ""] | float  # how many times each calibration row counts; 1 but in a plan
    most_steps: int  # a limit on `steps` that is known while compiling


class Exposure(NamedTuple):
    """What some steps could cost the promises, if each had its worst outcome."""

    flags: Int[Array, ""]
    cost: Float[Array, " k"]  # to each average, in its outcome's units

    @classmethod
    def none(cls, like: Float[Array, " k"]) -> "Exposure":
        return cls(jnp.zeros((), jnp.int32), jnp.zeros_like(like))

    def plus(self, other: "Exposure", times: Array | int = 1) -> "Exposure":
        """With `times` 0, `other` is left out even if it is not finite."""
        cost = jnp.where(times == 0, 0, times * other.cost)
        return Exposure(self.flags + times * other.flags, self.cost + cost)


class Decision(NamedTuple):
    """A proposal as the ledgers read it: in vectors, and with higher outcomes better."""

    action: Float[Array, " d"]
    baselines: Float[Array, "m d"] | None  # None in a proposal that release 0.1.0 made
    bound: Float[Array, " k"]
    is_fallback: Bool[Array, ""]
    is_open: Bool[Array, ""]
    prediction: Float[Array, " k"]
    is_control: Bool[Array, ""]
    control_chance: Float[Array, ""]  # 0 unless a coin chose between a move and a control


class Observed(NamedTuple):
    """A step's outcome, and how to judge it."""

    outcome: Float[Array, " k"]  # NaN where it is missing
    is_far: Bool[Array, ""] | bool = False  # the history has no rows like this step's
    was_held: Bool[Array, ""] | bool = False


class Ledger(eqx.Module):
    """The accounts of one promise. A step leaves the baseline only if every ledger permits it.

    Several methods take `awaited`, the exposure of the steps whose outcomes are not yet in.
    Counting those at their worst is what keeps a promise for any order and any delay of outcomes.
    """

    def is_open(self, awaited: Exposure) -> Bool[Array, ""]:
        """Whether the next step may leave the baseline at all, before its context is seen."""
        return jnp.array(True)

    @abstractmethod
    def affords_any(self, step: Array, awaited: Exposure) -> Bool[Array, ""]:
        """Whether the promise could bear any action at this step, even in the dearest context."""

    @abstractmethod
    def set_terms(self, terms: Terms, awaited: Exposure, is_step: bool) -> Terms:
        """The terms, with this promise's part filled in. A recommendation is not a step."""

    @abstractmethod
    def permits(self, terms: Terms, baselines: Array | None, action: Array) -> Bool[Array, ""]:
        """Whether the promise would survive this action's worst outcome."""

    @abstractmethod
    def exposure(self, decision: Decision) -> Exposure:
        """What this step could cost at its worst."""

    def hold(self, decision: Decision) -> Self:
        """Take note of a step whose outcome will be awaited, beyond its exposure."""
        return self

    @abstractmethod
    def settle(
        self, decision: Decision, observed: Observed, feedback: Feedback
    ) -> tuple[Self, Feedback]:
        """Enter the step's outcome in the accounts, and this promise's part in the feedback."""

    @abstractmethod
    def extended(self, steps: Int[Array, ""]) -> Self:
        """The same accounts, with the allowance of a trial of so many steps in all."""

    @abstractmethod
    def is_overspent(self, awaited: Exposure) -> Bool[Array, ""]:
        """Whether more has been risked than the promise allows, as a correction may reveal."""


class Allowance(Ledger):
    """The accounts of a promise on average, which may lose ωT in all.

    Each array has an entry for every constraint, which means nothing where that is not its own.
    """

    worst: Float[Array, " k"]  # the outcome's worse limit
    best: Float[Array, " k"]
    spent: Float[Array, " k"]
    omega: Float[Array, " k"]
    steps: Int[Array, ""]
    is_average: tuple[bool, ...] = eqx.field(static=True)  # which constraints are its own

    @abstractmethod
    def shortfall_bound(self, awaited: Exposure) -> Float[Array, " k"]:
        """An upper bound on Σ(Y_baseline − Y) over all the steps that have been asked."""

    @abstractmethod
    def price(self, prediction: Float[Array, " k"]) -> Float[Array, " k"]:
        """What a step's outcome is compared with, given the history's prediction for it."""

    @abstractmethod
    def stored(self) -> dict[str, Array]:
        """The margins, which a stored trial keeps whatever a later release would choose."""

    @abstractmethod
    def restored(self, stored: Mapping[str, np.ndarray]) -> Self:
        """The ledger with those margins."""

    def _any(self, condition: Bool[Array, " k"]) -> Bool[Array, ""]:
        return jnp.any(np.array(self.is_average) & condition)

    def _own(self, amounts: Array) -> Float[Array, " k"]:
        return jnp.where(np.array(self.is_average), amounts, 0)

    def _paced(self, terms: Terms, awaited: Exposure, room: Array, least: Array | int) -> Terms:
        """Halt a step that has no `room`. A search is told, in place of ω, what each of the steps
        that are left can afford."""
        pace = jnp.maximum(room / jnp.maximum(self.steps - terms.step, 1), least)
        halt = first_reason(
            (self._any(~(room >= 0)), Reason.AVERAGE),
            (self._any(~(room >= awaited.cost)), Reason.AWAITING),
            otherwise=terms.halt,
        )
        omega = jnp.where(np.array(self.is_average), pace, terms.omega)
        return terms._replace(omega=omega, halt=halt)

    def permits(self, terms: Terms, baselines: Array | None, action: Array) -> Bool[Array, ""]:
        """No action is exempt. An average needs no quantile, so too few scores do not halt it."""
        return is_among(terms.halt, Reason.CANDIDATE, Reason.FEW_SCORES)

    def extended(self, steps: Int[Array, ""]) -> Self:
        """The bound holds at every step at once, so T may grow after any look at the results."""
        return replace(self, steps=steps.astype(self.steps.dtype))

    def is_overspent(self, awaited: Exposure) -> Bool[Array, ""]:
        return self._any(self.shortfall_bound(awaited) > self.omega * self.steps)
