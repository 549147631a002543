"""What the user reports: results, corrections to them, and a change of population."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from cpcjax._inputs.history import History
from cpcjax._inputs.rows import read_fresh
from cpcjax._inputs.values import Data, finite
from cpcjax._messages import verb, warn
from cpcjax._reasons import Reason
from cpcjax._step.api import checked
from cpcjax._trial.reading import read_id
from cpcjax._trial.store import events, replay
from cpcjax._trial.store.events import Ask, Id, Tell
from cpcjax._trial.store.record import Record

UNCHANGED: Data = ...  # the default of an argument for which None means "missing"


def find(record: Record, id: Id | None) -> Ask:
    """The proposal that awaits a result under this id, or with none."""
    if found := record.now.pending if id is None else record.now.awaited.get(str(id)):
        return found
    if id is None:
        cure = (
            "pass its id"
            if record.now.awaited
            else "call ask first, or correct to amend the last step"
        )
        raise ValueError(
            f"no proposal {'without an id ' * bool(record.now.awaited)}is pending: {cure}"
        )
    if any(str(done.ask.id) == str(id) for done in record.now.steps):
        raise ValueError(f"id {id!r} has been told or given up: use {verb('correct')} to amend it")
    raise ValueError(f"id {id!r} was never asked: trial.awaited lists those that are awaited")


def tell(record: Record, results: Sequence[Tell]) -> list[replay.Step]:
    """The steps that these results finish, in one transaction."""
    results = list(map(record.reader.with_objective, results))
    now = replay.apply(record.now, *results)
    finished = list(now.steps[len(record.now.steps) :])
    record.commit(results, now)
    for done in finished:
        _warn_if_overridden(record, done)
    return finished


def give_up(record: Record, ids: Iterable[Id | None]) -> list[replay.Step]:
    """Tell these units, each with every result missing."""
    return tell(record, [record.reader.result(find(record, id), None, None, None) for id in ids])


def amendment(
    record: Record, id: Id | None, step: int | None, objective: Data, outcome: Data, action: Data
) -> events.Correct:
    """The correction of the last step with this id and number. What is `UNCHANGED` stays."""
    key, steps = None if id is None else str(read_id(id)), record.now.steps
    found = [
        i for i, x in enumerate(steps) if key in (None, str(x.ask.id)) and step in (None, x.number)
    ]
    if not found:
        which = "yet" if id is None and step is None else "with that id or number"
        raise ValueError(f"there is no step to correct {which}: call tell first")
    asked, old = steps[found[-1]].ask, steps[found[-1]].result
    if objective is UNCHANGED:
        objective = None if record.design.objective_is_outcome else old.objective
    outcome = old.outcome if outcome is UNCHANGED else outcome
    new = record.reader.result(asked, objective, outcome, None if action is UNCHANGED else action)
    if action is UNCHANGED:
        new = replace(new, action=old.action, lipschitz_in_own_units=old.lipschitz_in_own_units)
    return events.Correct(**vars(new), index=found[-1])


def correct(record: Record, *corrections: events.Correct) -> list[replay.Step]:
    """Replay the trial with these results in place of those told, and return their steps."""
    corrections = tuple(map(record.reader.with_objective, corrections))
    before = [record.now.steps[x.index] for x in corrections]
    record.commit(corrections, replay.replay(record.initial, [*record.events, *corrections]))
    done, guard = [record.now.steps[x.index] for x in corrections], record.guard
    for each in done:
        _warn_if_overridden(record, each)
    # The account of an average can be overdrawn by fallbacks alone, and no harm is done then.
    old, new = (
        np.reshape([x.result.outcome for x in steps], (-1, len(guard.constraints)))
        for steps in (before, done)
    )
    got_worse = ~(np.asarray(guard.signs) * (new - old) >= 0)
    costs_more = np.any(got_worse & guard.averaged & ~np.isnan(old))
    proposals = [x.proposal for x in record.now.awaited.values()]
    took_risks = not all(x.is_fallback for x in proposals + [x.feedback for x in record.now.steps])
    is_flagged = any(x.feedback.is_flagged for x in done)
    has_too_many = is_flagged and guard.most_flags > record.now.state.budget
    if has_too_many or (costs_more and took_risks and guard.is_overspent()):
        what = (
            "the flags pass the budget"
            if has_too_many
            else "the bound on the total loss passes the allowance of omega times steps"
        )
        warn(
            f"with this correction {what}, or may once all outcomes are in. Risks were taken "
            "that the true outcome would have ruled out, so the promise may not hold for the "
            "steps so far. Later steps fall back unless there is room for them."
        )
    return done


def _warn_if_overridden(record: Record, done: replay.Step) -> None:
    if not done.overridden:
        return
    if record.design.is_astray(done.action, np.ravel(done.proposal.baseline_action)):
        unit = f"step {done.number}" if done.ask.id is None else f"id {done.ask.id!r}"
        warn(
            f"the action of {unit}, {record.design.action_encoder.rows(done.action)[0]}, is far "
            "beyond every candidate, so the search takes it for a typing slip and learns "
            f"nothing from it: use {verb('correct')} to mend it"
        )
    warn(
        "the guarantee does not cover this step: its action was neither the proposed one nor "
        "the baseline's"
    )


def reweight(record: Record, contexts: Data) -> None:
    """Weight the history towards the population of these contexts."""
    contexts = record.design.encoders.encode(contexts, "context", "contexts")
    contexts = record.guard.layout.in_order(contexts, "context", "contexts")
    _renew(record, events.Reweight(contexts=np.asarray(finite(contexts, "contexts"), float)))


def recalibrate(record: Record, history: History) -> None:
    """Bound the baseline by these fresh outcomes of it."""
    design, guard = record.design, record.guard
    fresh = design.with_objective(design.encoders.encode_history(history, design.names.outcome))
    read_fresh(fresh, guard.layout, guard.constraints, guard.dtype)
    record.require_sound_functions()
    _renew(record, events.Recalibrate.on(fresh, record.functions, design))


def _renew(record: Record, event: events.Reweight | events.Recalibrate) -> None:
    """Answer a change of population. Awaited steps keep the bounds that they were given."""
    if record.now.pending is not None:
        raise ValueError("a proposal is pending under the old calibration: tell its outcome first")
    after = replay.apply(record.now, event)
    calibration = checked(after.state).guard.calibration
    if calibration and not calibration.has_valid_weights:
        raise ValueError(str(Reason.INVALID_WEIGHT))
    record.commit([event], after)
