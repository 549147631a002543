"""Deciding: a proposal for each unit of a batch. A single unit is a batch of one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpcjax._guard.rounding import are_excluded
from cpcjax._host import programs
from cpcjax._inputs.randomness import table_hash
from cpcjax._messages import verb, warn
from cpcjax._reasons import Reason
from cpcjax._step.api import refuse_suggestion_once_frozen
from cpcjax._trial import confirming
from cpcjax._trial.reading import Request
from cpcjax._trial.store import compiled, replay
from cpcjax._trial.store.compiled import Question
from cpcjax._trial.store.events import Ask, Event, id_key
from cpcjax._trial.store.record import Record
from cpcjax._trial.store.replay import Replay

MOST_AWAITED = 10_000


class Turn(NamedTuple):
    """A unit, with what its `Ask` must record of the order of its batch."""

    request: Request
    place: int | None = None
    monitored: tuple[np.ndarray, np.ndarray] | None = None


def ask(record: Record, requests: Sequence[Request]) -> list[Ask]:
    """A proposal for each request, in their order and in one transaction.

    The guard takes the units in a random order, and each proposal allows for those before it.
    Otherwise a sheet that is sorted by age would look like a population that grows older, and
    the first rows would get all the risky steps.

    When the step of `confirm_at` comes, which may be within a batch, the policy is frozen.
    """
    refuse_too_many(record, len(requests))
    _refuse_used_ids(record, requests)
    if any(request.suggestion is not None for request in requests):
        refuse_suggestion_once_frozen(record.now.state, len(requests))
    turns, now, start = _turns(record, requests), record.now, record.design.settings.confirm_at
    new: list[Event] = []
    if start is not None and now.issued + len(turns) > start and not confirming.frozen(record):
        before, freeze = int(start) - now.issued, confirming.propose(record, None, None)
        first, now = _propose(record, now, turns[:before])
        new, turns, now = [*first, freeze], turns[before:], replay.apply(now, freeze)
        confirming.warn_if_idle(freeze)
    asked, now = _propose(record, now, turns)
    record.commit([*new, *asked], now)
    return sorted((x for x in (*new, *asked) if isinstance(x, Ask)), key=lambda x: x.number)


def repeat(record: Record, pending: Ask, request: Request) -> Ask:
    """The pending proposal again. It cannot be taken back, as its coin has been seen."""
    if request.excluded is not None:
        proposal, grain = pending.proposal, record.guard.grain
        actions = np.ravel(proposal.baseline_action), np.ravel(proposal.action)
        if programs.call(are_excluded, grain, request.excluded.boxes.padded(), *actions):
            raise ValueError(
                "the pending proposal is for an action that you now exclude, and cannot be "
                "taken back: give that unit the baseline's action, say so with "
                "tell(action=...), and then ask for the next"
            )
    if not pending.was_for(request.context, request.baselines, request.suggestion):
        warn(
            "this is the pending proposal, made for another context, baseline action or "
            "suggestion: tell its outcome first, or give each unit an id"
        )
    return pending


def _turns(record: Record, requests: Sequence[Request]) -> list[Turn]:
    """The units in the order in which the guard takes them.

    The paper's preset keeps the user's order for the promise for each step, so there only the
    shift monitor sees the units shuffled. An average needs the shuffle for its proof, and a
    confirmation needs it so that its evidence is not just the first rows of every sheet.
    """
    design, first, count = record.design, record.now.issued, len(requests)
    if count < 2:
        return [Turn(request) for request in requests]
    drawn = _shuffled(record, requests)
    comparison = record.guard.comparison
    is_confirming = comparison is not None and first + count > int(comparison.start)
    if design.settings._switches.shuffles_rounds or record.guard.averaged.any() or is_confirming:
        return [Turn(requests[row], place=first + row) for row in drawn]
    seen = [(requests[row].context, requests[row].baselines) for row in drawn]
    return [Turn(x, monitored=unit) for x, unit in zip(requests, seen, strict=True)]


def _shuffled(record: Record, requests: Sequence[Request]) -> list[int]:
    """A random order, which depends on the seed, the design, the step and the units."""
    units = np.array([np.append(x.context, x.baselines) for x in requests])
    key = [record.design.seed % 2**64, record.now.issued, int(table_hash(units))]
    key += [] if record.design.salt is None else [record.design.salt]
    return np.random.default_rng(key).permutation(len(requests)).tolist()


def refuse_too_many(record: Record, count: int) -> None:
    """Refuse to ask for this many more steps, if there is no room for them."""
    if record.now.pending is not None:
        raise ValueError("a proposal with no id is pending: tell its outcome first")
    if len(record.now.awaited) + count > MOST_AWAITED:
        raise ValueError(
            f"at most {MOST_AWAITED:,} steps can be awaited, and these {count:,} would pass "
            "that: ask for fewer, or tell some first"
        )
    if count > (left := record.design.settings.steps - record.now.issued):
        why = f"only {left} steps are left for these {count} units" if left else Reason.FINISHED
        raise ValueError(f"{why}: add steps with {verb('extend')}, or use {verb('recommend')}")


def _propose(record: Record, now: Replay, turns: Sequence[Turn]) -> tuple[list[Ask], Replay]:
    """The events, and the trial after them. A proposal with no id is pending, and is not held."""
    if not turns:
        return [], now
    state, units = record.units([turn.request for turn in turns], now.state)
    blank = np.full(record.design.widths[1], np.nan)
    questions = [
        Question(
            unit, blank if x.suggestion is None else x.suggestion, seen or (x.context, x.baselines)
        )
        for unit, (x, _, seen) in zip(units, turns, strict=True)
    ]
    state, proposals = compiled.run(compiled.asking, state, questions)
    asked = [
        Ask(
            proposal=proposal._replace(arm=0 * proposal.arm) if record.has_moved else proposal,
            id=request.id,
            given=request.given,
            suggestion=request.suggestion,
            excluded=request.excluded and request.excluded.words,
            sheet=request.sheet,
            place=place,
            monitored=monitored,
        )
        for proposal, (request, place, monitored) in zip(
            compiled.rows_of(proposals), turns, strict=True
        )
    ]
    if asked[0].id is not None:  # A halt for a changed function lasts for this call alone.
        guard = replace(state.guard, status=now.state.guard.status)
        now = now._replace(state=replace(state, guard=guard))
    return asked, replay.restore(now, asked, [])


def _refuse_used_ids(record: Record, requests: Sequence[Request]) -> None:
    new: set[str] = set()
    for row, id in ((i, x.id) for i, x in enumerate(requests) if x.id is not None):
        if (key := id_key(id)) in record.ids or key in new:
            where = f" in row {row}" if len(requests) > 1 else ""
            raise ValueError(
                f"id {id!r}{where} is in use: give each unit its own, or find its proposal in "
                "trial.awaited or the log"
            )
        new.add(key)
