"""What held a trial back or could void its promise: why steps fell back, the tests of its
assumptions, and its warnings.

`str(reason)` tells whoever runs the trial what to change. These sentences are for a reader who does
not, and say only what happened.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import jax
import numpy as np

from cpcjax import _messages as words
from cpcjax._messages import counted, listed, sentence
from cpcjax._reasons import Reason
from cpcjax._step.advice import explain_alarm
from cpcjax._tables.read import read_column
from cpcjax._trial import confirming
from cpcjax._trial.extending import AFTER_A_LOOK
from cpcjax._trial.report.promises import Account
from cpcjax._trial.store.events import Ask
from cpcjax._trial.store.formats import misapplied_lipschitz
from cpcjax._trial.store.record import Record
from cpcjax._trial.store.replay import Step, count_withdrawn

MOST_NAMED = 5
_PLAINLY = {
    Reason.NO_SAFE_CANDIDATE: "no other action looked safe enough for these units",
    Reason.FEW_SCORES: "the history is too short to show what the baseline would have given",
    Reason.NO_OVERLAP: "these units are unlike any in the history",
    Reason.CHANGEPOINT: "the kind of unit had changed, and the trial was waiting for fresh data",
    Reason.SHIFT: "the units, taken together, had become unlike those of the history",
    Reason.AVERAGE: "one more bad result could have used up the loss that is allowed",
    Reason.AWAITING: "results were awaited, and at their worst they would have used up what may be "
    "risked",
    Reason.OUTCOME_SHIFT: "the baseline had started to do better than in the history, which could "
    "have hidden a harm",
}


@dataclass(frozen=True)
class Check:
    """An assumption, whether its test has raised an alarm, and what that means."""

    assumption: str
    status: Literal["no alarm", "alarm", "not tested"]
    detail: str


def checks(record: Record) -> tuple[Check, ...]:
    """Those that apply to this trial. Thresholds and randomised averages need no history."""
    found = _same_units(record), _same_baseline(record), _same_functions(record), _halted(record)
    return tuple(filter(None, found))


def _same_units(record: Record) -> Check | None:
    guard, name = record.now.state.guard, "The units are like those of the history"
    if guard.monitors.shift is None:
        return None
    if alarm := explain_alarm(replace(guard, monitors=guard.monitors._replace(outcome=None))):
        return Check(name, "alarm", sentence(alarm))
    if not record.now.issued:
        return Check(name, "not tested", "There are no units yet.")
    if guard.layout.context is None:
        return Check(name, "not tested", "Nothing is recorded of the units to compare them by.")
    return Check(name, "no alarm", "What is recorded of them shows no shift.")


def _same_baseline(record: Record) -> Check | None:
    guard, name = record.now.state.guard, "The baseline does no better than it did in the history"
    if not guard.historical.any():
        return None
    if (monitor := guard.monitors.outcome) is not None and monitor.has_risen:
        return Check(name, "alarm", sentence(str(Reason.OUTCOME_SHIFT)))
    scores = (
        np.zeros((0, 1)) if monitor is None else np.asarray(monitor.scores)[int(monitor.since) :]
    )
    if count := int(np.isfinite(scores).any(axis=1).sum()):
        detail = f"No improvement shows in {counted(count, 'fresh outcome')} of the baseline."
        return Check(name, "no alarm", detail)
    return Check(
        name,
        "not tested",
        "This takes controls: units that get the baseline's action by chance. No result of one is "
        "in. If the baseline has improved since the history, harm could go unseen.",
    )


def _same_functions(record: Record) -> Check | None:
    name = "The predictor and the weights are unchanged"
    if not record.functions.given:
        return None
    if record.functions_are_sound():
        return Check(name, "no alarm", "No change was found on a sample of the history.")
    return Check(name, "alarm", sentence(str(Reason.CHANGED_FUNCTION)))


def _halted(record: Record) -> Check | None:
    if not (status := int(record.now.state.guard.status)):
        return None
    return Check("The trial's inputs are valid", "alarm", sentence(str(Reason(status))))


def _which(steps: Sequence[Step]) -> str:
    numbers = sorted(step.number for step in steps)
    return f"step{'s' * (len(steps) > 1)} {listed(numbers, 8)}"


def warnings(record: Record, accounts: Sequence[Account]) -> Iterator[str]:
    """What limits the promise in this trial, other than an alarm."""
    steps = record.now.steps
    if overridden := [step for step in steps if step.overridden]:
        yield (
            f"In {_which(overridden)}, the action taken was neither the proposed one nor the "
            "baseline's. The promise does not cover that."
        )
    if missing := [step for step in steps if np.isnan(step.result.outcome).any()]:
        yield (
            f"An outcome is missing in {_which(missing)}. Where the unit left the baseline, it "
            "counts as the worst that it could have been."
        )
    is_corrected = any(len(step.versions) > 1 for step in steps)
    has_moved = not all(step.feedback.is_fallback for step in steps)
    for account in accounts:
        if account.spent > account.allowed and account.kind == "each step":
            yield "More steps are flagged than the trial can afford, so the promise may not hold."
        elif account.spent > account.allowed and has_moved and (is_corrected or overridden):
            yield (
                "The bound on the loss is past the allowance. If a correction or an action that "
                "was not proposed took it there, the promise may not hold."
            )
    if record.design.growth.first_steps and record.guard.bounded.any():
        yield f"The trial was extended. {sentence(AFTER_A_LOOK)}"
    yield from map(sentence, confirming.doubts(record))
    if withdrawn := count_withdrawn(record.events):
        yield (
            f"Corrections have withdrawn {counted(withdrawn, 'proposal')} that had been seen. If "
            "that changed which unit came next, the coin did not decide alone who was a control."
        )
    if misapplied_lipschitz(record.design) is not None:
        yield (
            "An older release misapplied this trial's Lipschitz constant, so the promise does not "
            "cover the steps that it took for certain to be safe."
        )


def plainly(record: Record, reason: Reason, asks: Sequence[Ask]) -> str:
    text = _PLAINLY.get(reason, str(reason))
    found = Counter(_unfamiliar(record, asks)) if reason is Reason.NO_OVERLAP else Counter()
    named = [f"{x} ({words.counted(n, 'unit')})" for x, n in found.most_common(MOST_NAMED)]
    return f"{text}: {'; '.join(named)}" if named else text


def _unfamiliar(record: Record, asks: Sequence[Ask]) -> Iterator[str]:
    """A clause for each unit: its level that the history lacks, or else its oddest number."""
    encoder, shift = record.design.context_encoder, record.guard.monitors.shift
    if shift is None or not encoder.columns:
        return
    support = jax.tree.map(lambda x: x[0], jax.device_get(shift.support))
    known = support.points[support.used, support.action_size :]
    rows, past = record.reader.contexts(asks), encoder.decode(known)
    clauses: list[str | None] = [None] * len(asks)
    widest = np.full(len(asks), support.limits[1])  # a narrower gap is usual
    for column in encoder.columns if len(known) else ():
        name, cells = words.text(column.name), read_column([x[column.name] for x in rows], "")
        for i in np.flatnonzero(column.encode(cells, name)[1]):
            level = words.text(rows[i][column.name])
            clauses[i], widest[i] = f"{name} is {level}, which the history lacks", np.inf
        if column.kind == "text" or not np.isfinite(seen := past[column.name].numbers(name)).any():
            continue
        values, low, high = cells.numbers(name), np.nanmin(seen), np.nanmax(seen)
        gaps = np.array([np.fmin.reduce(abs(seen - x)) for x in values]) / (high - low or 1e-300)
        for i in np.flatnonzero(gaps > widest):
            how = "higher than" if values[i] > high else "lower than" if values[i] < low else "rare"
            clauses[i], widest[i] = f"{name} is {how} in the history", gaps[i]
    yield from filter(None, clauses)
