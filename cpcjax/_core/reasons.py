"""Why a step took its action. Pure code returns these codes; the host explains or raises."""

from enum import IntEnum


class Reason(IntEnum):
    """The code in `Proposal.reason`. Every code but `CANDIDATE` is a fallback."""

    CANDIDATE = 0
    BASELINE_CHOSEN = 1
    NO_SAFE_CANDIDATE = 2
    BUDGET = 3
    FEW_SCORES = 4
    NO_OVERLAP = 5
    SCHEDULED = 6
    CHANGEPOINT = 7
    FINISHED = 8
    INVALID_INPUT = 9
    INVALID_WEIGHT = 10
    INVALID_HISTORY = 11
    INVALID_SETTINGS = 12

    def __str__(self) -> str:
        """The cause in a sentence, with its remedy if it has one."""
        return _EXPLANATIONS[self]

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


_EXPLANATIONS = {
    Reason.CANDIDATE: "the action is in the safe set, and the acquisition rule chose it",
    Reason.BASELINE_CHOSEN: "other actions were safe, but the acquisition rule chose the baseline's",
    Reason.NO_SAFE_CANDIDATE: "no candidate is likely enough to come within omega of the bound",
    Reason.BUDGET: "the flags allowed so far are spent, so beta is infinite",
    Reason.FEW_SCORES: (
        "the bound is infinite, as there are too few calibration rows for epsilon: "
        "add history or raise epsilon"
    ),
    Reason.NO_OVERLAP: (
        "the bound is infinite, as the weighted calibration rows do not overlap enough with this "
        "context and baseline action: recalibrate on fresh baseline outcomes, or raise epsilon"
    ),
    Reason.SCHEDULED: "this is a scheduled baseline step, whose outcome joins the calibration rows",
    Reason.CHANGEPOINT: "the contexts have changed: reweight or recalibrate to go on",
    Reason.FINISHED: "all steps are taken, and the guarantee covers no more",
    Reason.INVALID_INPUT: "the context, the baseline's action or its prediction is not finite",
    Reason.INVALID_WEIGHT: "a weight is negative or not finite: check the functions in Weights",
    Reason.INVALID_HISTORY: (
        "a candidate, a history row or its prediction is not finite: drop or mend it"
    ),
    Reason.INVALID_SETTINGS: "the settings cannot give the guarantee",
}
