"""What every promise must be able to do, and the records that it is handed."""

from abc import abstractmethod
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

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


class Observed(NamedTuple):
    """A step's outcome, and how to judge it."""

    outcome: Float[Array, " k"]  # NaN where it is missing
    is_far: Bool[Array, ""] | bool = False  # the history has no rows like this step's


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
