"""Why a step took its action. Pure code returns these codes; the host explains or raises."""

from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax import Array


class Reason(IntEnum):
    """Why a step took its action: the code in `Proposal.reason`.

    `str(reason)` explains it in a sentence, with the cure if there is one. Every code after `PROBE`
    is a fallback, which is a step that takes the baseline's action.
    """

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
    CONTROL = 21
    OUTCOME_SHIFT = 22
    EXCLUDED = 23
    NO_CONTROLS = 24

    def __str__(self) -> str:
        """The cause in a sentence, with its remedy if it has one."""
        return _EXPLANATIONS[self]

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


_EXPLANATIONS = {
    Reason.CANDIDATE: "the action was suggested, by the search or by you, and the guard allows it",
    Reason.PROBE: (
        "no action that the search holds to be safe promises more than the baseline's, so a spare "
        "flag is risked on one that may be safe"
    ),
    Reason.BASELINE_CHOSEN: "other actions were safe, but the baseline's action looked best",
    Reason.NO_SAFE_CANDIDATE: (
        "the search expects every other action on offer to do more than omega worse than the bound "
        "on the baseline's outcome; a larger omega, or the promise on average, leaves more room"
    ),
    Reason.BUDGET: (
        "the flags that are allowed so far are spent; more become available as the trial goes on, "
        "until its whole budget is used"
    ),
    Reason.FEW_SCORES: (
        "the history has too few calibration rows to bound the baseline's outcome at this epsilon: "
        "add history or raise epsilon"
    ),
    Reason.NO_OVERLAP: (
        "the history does not overlap enough with this context and baseline action to bound the "
        "baseline's outcome: recalibrate on fresh baseline outcomes, or with weights raise "
        "epsilon. Under the average or confidence, start a new trial with a wider history"
    ),
    Reason.SCHEDULED: (
        "this is one of the baseline steps that Drift schedules, and its outcome joins the "
        "calibration rows"
    ),
    Reason.CHANGEPOINT: "the contexts have changed: call reweight or recalibrate to go on",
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
        "longer holds: recalibrate on fresh baseline outcomes, or reweight. Under the average or "
        "confidence, start a new trial with a newer history"
    ),
    Reason.STALE_PROPOSAL: (
        "this proposal was made for another step, so the budget could not hold it back: tell or "
        "hold each proposal before the next ask, and go on from the state that is returned"
    ),
    Reason.OUTSIDE_LIMITS: (
        "an outcome is outside its limits, so a bound that is clipped to them may be too low: mend "
        "the value, or start anew with limits that no outcome can pass"
    ),
    Reason.CHANGED_FUNCTION: (
        "the predictor or a weight no longer gives the values that the trial was calibrated with: "
        "restore it, or load the trial with the original"
    ),
    Reason.AVERAGE: (
        "if this step had its worst outcome, the run could end up more than omega worse than the "
        "baseline on average: a larger omega, narrower limits or more steps would leave more "
        "room, and so would more history unless the promise is randomised"
    ),
    Reason.AWAITING: (
        "other steps' outcomes are awaited, and at their worst they would use up what is left to "
        "risk: tell some of them, or ask for fewer at a time"
    ),
    Reason.CONTROL: (
        "a coin made this step a control, which takes the baseline's action so that the trial has "
        "fresh outcomes of the baseline to compare with"
    ),
    Reason.OUTCOME_SHIFT: (
        "the baseline's outcome is now better than it was in the history, which could hide a "
        "harmful action: recalibrate on fresh baseline outcomes, or under the average or "
        "confidence start a new trial with them as its history"
    ),
    Reason.EXCLUDED: (
        "the action that was suggested, or that the frozen policy takes, is one that you excluded "
        "for this unit"
    ),
    Reason.NO_CONTROLS: (
        "a randomised promise rests on its controls, and control is 0: leave that out, or give a "
        "chance such as 0.3"
    ),
}
NO_BOUND = Reason.FEW_SCORES, Reason.NO_OVERLAP, Reason.SHIFT  # why a bound may be infinite


def is_among(reason: Array, *reasons: Reason) -> Array:
    return jnp.any(reason == np.array(reasons, np.int32))


def first_reason(*cases: tuple[Array, Array | Reason], otherwise: Array | Reason) -> Array:
    """The reason of the first case that holds."""
    for holds, reason in reversed(cases):
        otherwise = jnp.where(holds, reason, otherwise)
    return jnp.asarray(otherwise, jnp.int32)
