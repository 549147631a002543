"""Why a step took its action. Pure code returns these codes; the host explains or raises."""

from enum import IntEnum

import jax.numpy as jnp
from jax import Array


class Reason(IntEnum):
    """The code in `Proposal.reason`. Every code after `PROBE` is a fallback."""

    CANDIDATE = 0
    PROBE = 1
    BASELINE_CHOSEN = 2
    NO_SAFE_CANDIDATE = 3
    BUDGET = 4
    FEW_SCORES = 5
    NO_OVERLAP = 6
    SCHEDULED = 7
    CHANGEPOINT = 8
    FINISHED = 9
    INVALID_INPUT = 10
    INVALID_WEIGHT = 11
    INVALID_HISTORY = 12
    INVALID_SETTINGS = 13
    INVALID_SUGGESTION = 14
    SHIFT = 15
    STALE_PROPOSAL = 16
    OUTSIDE_LIMITS = 17
    CHANGED_FUNCTION = 18
    AVERAGE = 19
    AWAITING = 20

    def __str__(self) -> str:
        """The cause in a sentence, with its remedy if it has one."""
        return _EXPLANATIONS[self]

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


_EXPLANATIONS = {
    Reason.CANDIDATE: "the action was suggested, by the search or by you, and the guard allows it",
    Reason.PROBE: (
        "no action in the safe set promises more than the baseline's, so a spare flag is risked on "
        "one that may be safe"
    ),
    Reason.BASELINE_CHOSEN: "other actions were safe, but the baseline's ranked highest",
    Reason.NO_SAFE_CANDIDATE: "no candidate is likely enough to come within omega of the bound",
    Reason.BUDGET: "the flags allowed so far are spent, so beta is infinite",
    Reason.FEW_SCORES: (
        "the bound is infinite, as there are too few calibration rows for epsilon: "
        "add history or raise epsilon"
    ),
    Reason.NO_OVERLAP: (
        "the bound is infinite, as the calibration rows do not overlap enough with this context "
        "and baseline action: recalibrate on fresh baseline outcomes, or with weights raise epsilon"
    ),
    Reason.SCHEDULED: "this is a scheduled baseline step, whose outcome joins the calibration rows",
    Reason.CHANGEPOINT: "the contexts have changed: reweight or recalibrate to go on",
    Reason.FINISHED: "all steps are taken, and the guarantee covers no more",
    Reason.INVALID_INPUT: "the context, the baseline's action or its prediction is not finite",
    Reason.INVALID_WEIGHT: "a weight is negative or not finite: check the functions in Weights",
    Reason.INVALID_HISTORY: (
        "a candidate, a history row or its prediction is not finite, an outcome is outside its "
        "limits, or a column is too fine for float32: drop or mend it"
    ),
    Reason.INVALID_SETTINGS: "the settings cannot give the guarantee",
    Reason.INVALID_SUGGESTION: "the suggested action is not finite: mend the policy that made it",
    Reason.SHIFT: (
        "the contexts or the baseline's actions are spread unlike the history's, so the bound no "
        "longer holds: recalibrate on fresh baseline outcomes, or reweight"
    ),
    Reason.STALE_PROPOSAL: (
        "this proposal was made for another step, so the budget could not hold it back: tell or "
        "hold each proposal before the next ask, and go on from the state that is returned"
    ),
    Reason.OUTSIDE_LIMITS: (
        "an outcome is outside its limits, so a bound that is clipped to them may be too low: mend "
        "the value, or start anew with limits that no outcome can pass"
    ),
    Reason.AWAITING: (
        "outcomes are awaited, and at their worst they would use up what is left to risk: tell "
        "some of them, or ask for fewer at a time"
    ),
    Reason.AVERAGE: (
        "one more step at its worst could take the run's average more than omega below the "
        "baseline's: a larger omega, narrower limits, more history or more steps leave more room"
    ),
    Reason.CHANGED_FUNCTION: (
        "the predictor or a weight no longer gives the values that the trial was calibrated with: "
        "restore it, or load the trial with the original"
    ),
}


def first_reason(*cases: tuple[Array, Array | Reason], otherwise: Array | Reason) -> Array:
    """The reason of the first case that holds."""
    for holds, reason in reversed(cases):
        otherwise = jnp.where(holds, reason, otherwise)
    return jnp.asarray(otherwise, jnp.int32)
