"""What each event does to a trial. Its state is always its design with the events replayed.

A step is replayed with its stored action and bound, so no later release can change a past flag.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import accumulate, groupby
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from jax import Array

from cpcjax._guard.confirm import expecting
from cpcjax._guard.confirmation.comparison import PolicyTree
from cpcjax._guard.state import Guard
from cpcjax._host import programs
from cpcjax._inputs.constraints import Lipschitz
from cpcjax._inputs.exclusion import Exclusion
from cpcjax._records import Feedback, Proposal
from cpcjax._search.interface import welcome
from cpcjax._step import api, step
from cpcjax._step.step import State
from cpcjax._trial.rule import as_arrays
from cpcjax._trial.store import formats
from cpcjax._trial.store.compiled import Move, make_moves
from cpcjax._trial.store.events import (
    Add,
    Ask,
    Confirm,
    Correct,
    Event,
    Extend,
    Recalibrate,
    Reweight,
    Tell,
)


class Step(NamedTuple):
    """A step that has been told: its proposal, each version of its result, and how it went."""

    ask: Ask
    versions: tuple[Tell, ...]  # the `tell`, then each correction
    feedback: Feedback

    @property
    def proposal(self) -> Proposal:
        return self.ask.proposal

    @property
    def number(self) -> int:
        """From 1, in the order in which the user asked."""
        return self.ask.number

    @property
    def turn(self) -> int:
        """From 1, in the order in which the guard took the steps. It shuffles each batch."""
        return int(np.asarray(self.proposal.step)) + 1

    @property
    def result(self) -> Tell:
        """The latest version."""
        return self.versions[-1]

    @property
    def action(self) -> np.ndarray:
        """The one that was taken."""
        told = self.result.action
        return np.ravel(self.proposal.action) if told is None else told

    @property
    def overridden(self) -> bool:
        """Whether the action was neither the proposed one nor the baseline's."""
        if self.result.action is None or self.feedback.is_fallback:
            return False
        return self.action.tolist() != self.proposal.action.ravel().tolist()


class Replay(NamedTuple):
    """A trial at one moment of its record."""

    state: State
    steps: tuple[Step, ...] = ()  # in the order of telling
    pending: Ask | None = None  # the one with no id
    awaited: Mapping[str, Ask] = MappingProxyType({})  # by id, as text
    former_lipschitz: Lipschitz | None = None  # see `formats.misapplied_lipschitz`

    @property
    def issued(self) -> int:
        """The guard's count of steps told or awaited."""
        return len(self.steps) + len(self.awaited)

    @property
    def waiting(self) -> list[Ask]:
        """Every proposal that awaits its result, in the order in which the user asked."""
        return sorted(filter(None, [*self.awaited.values(), self.pending]), key=lambda x: x.number)


Entry = tuple[Event, tuple[Tell, ...]]  # an event, and the results that it has replaced


def apply(now: Replay, *events: Event) -> Replay:
    """The trial after some more events, none of them a correction."""
    return _advance(now, [(event, ()) for event in events])


def _advance(now: Replay, entries: Iterable[Entry]) -> Replay:
    """Apply each run of asks and tells in one go, and the other events between them one by one."""
    for is_step, run in groupby(entries, lambda entry: isinstance(entry[0], Ask | Tell)):
        if is_step:
            now = _take_steps(now, run)
        else:
            now = now._replace(state=reduce(_apply_other, (event for event, _ in run), now.state))
    return now


def _freeze(
    state: State,
    rule: PolicyTree | None,
    excluded: Exclusion | None,
    salt: Array | None,
    gain: Array,
) -> State:
    """With no salt, this is a confirmation of format 3, which keeps its coins and its M."""
    if salt is not None:
        state = replace(state, guard=state.guard.salted(salt))
    state = step.freeze(state, rule, excluded, reads_context=salt is not None)
    return replace(state, guard=expecting(state.guard, gain))


def _apply_other(state: State, event: Event) -> State:
    """The state after a policy is frozen, the trial grows, or a change of population is answered.

    Candidates that were added are in the state from its start (see `growth`).
    """
    if isinstance(event, Add):
        return replace(
            state, search=programs.call(welcome, state.search, event.candidates, once=True)
        )
    if isinstance(event, Extend):
        guard = programs.call(Guard.extended, state.guard, np.int64(event.steps), once=True)
        return replace(state, guard=guard)
    if isinstance(event, Confirm):
        excluded = event.excluded and Exclusion(*event.excluded).padded()
        sizes = state.guard.layout.context_size, state.guard.safe_actions.shape[1]
        rule = event.tree and as_arrays(event.tree, *sizes)
        salt = None if event.salt is None else np.uint32(event.salt)
        return programs.call(_freeze, state, rule, excluded, salt, event.gain, once=True)
    if isinstance(event, Reweight):
        return api.reweight(state, event.contexts)
    assert isinstance(event, Recalibrate)
    return api.recalibrate_on(
        replace(state, guard=state.guard.with_values(event.values)), event.history
    )


def _take_steps(now: Replay, entries: Iterable[Entry]) -> Replay:
    """Make all the moves at once, unless some were told under other Lipschitz constants."""
    paired, guard, former = _pair(now, entries), now.state.guard, now.former_lipschitz
    state, feedback = now.state, []
    for is_former, run in groupby(
        paired.moves, lambda x: bool(former and x[1] and not x[1].lipschitz_in_own_units)
    ):
        moves = [
            Move.of(
                formats.as_judged(x.proposal, told, guard) if told else x.proposal,
                x.monitored,
                told,
            )
            for x, told in run
        ]
        state, more = make_moves(
            formats.with_lipschitz(state, former) if is_former else state, moves
        )
        state = formats.with_lipschitz(state, guard.lipschitz) if is_former else state
        feedback += more
    return paired.after(now, state, feedback)


class _Paired(NamedTuple):
    """Some asks and tells, with each result beside its proposal."""

    moves: list[tuple[Ask, Tell | None]]  # with no result, the step is held
    told: list[tuple[Ask, tuple[Tell, ...]]]
    pending: Ask | None
    awaited: dict[str, Ask]

    def after(self, now: Replay, state: State, feedback: Sequence[Feedback]) -> Replay:
        """The trial, given what the moves led to."""
        new = (Step(*pair, found) for pair, found in zip(self.told, feedback, strict=True))
        steps = *now.steps, *new
        return now._replace(state=state, steps=steps, pending=self.pending, awaited=self.awaited)


def _pair(now: Replay, entries: Iterable[Entry]) -> _Paired:
    """Events of other kinds are passed over."""
    moves, told, pending, awaited = _Paired([], [], now.pending, dict(now.awaited))
    for event, replaced in entries:
        if isinstance(event, Ask) and event.id is None:
            # Format 1 did not store the step's number, so it is counted here.
            number = np.int32(len(now.steps) + len(told) + len(awaited))
            pending = replace(event, proposal=event.proposal._replace(step=number))  # type: ignore[arg-type]
        elif isinstance(event, Ask):
            awaited[str(event.id)] = event
            moves.append((event, None))
        elif isinstance(event, Tell):
            if event.id is None:
                assert pending is not None
                asked, pending = pending, None
            else:
                asked = awaited.pop(str(event.id))
            moves.append((asked, event))
            told.append((asked, (*replaced, event)))
    return _Paired(moves, told, pending, awaited)


def restore(start: Replay, record: Sequence[Event], feedback: Sequence[Feedback]) -> Replay:
    """What `replay` gives for these events, where `start` already has the state they lead to."""
    return _pair(start, _corrected(record)).after(start, start.state, feedback)


def _corrected(record: Sequence[Event]) -> list[Entry]:
    """The record with each correction in place of its `tell`, and withdrawn proposals gone."""
    kept: dict[int, Entry] = {}  # by place in the record
    told: list[int] = []
    pending = None
    for place, event in enumerate(record):
        if isinstance(event, Correct):
            if pending is not None:
                del kept[pending]
            (old, replaced), pending = kept[told[event.index]], None
            assert isinstance(old, Tell)
            kept[told[event.index]] = event, (*replaced, old)
            continue
        kept[place] = event, ()
        told += [place] * isinstance(event, Tell)
        if isinstance(event, Ask | Tell) and event.id is None:
            pending = place if isinstance(event, Ask) else None
    return list(kept.values())


def walk(initial: Replay, record: Sequence[Event]) -> Iterator[Replay]:
    """The trial at its start and after each event."""
    return accumulate(_corrected(record), lambda now, one: _advance(now, [one]), initial=initial)


def replay(initial: Replay, record: Sequence[Event]) -> Replay:
    """The trial after all these events, with each correction in place of what it corrects.

    A correction that comes after a policy was frozen changes the accounts and the verdict, and
    leaves the policy as it was: otherwise the evidence would be about another one. A rule is data
    and needs no care. A search that was frozen is put back as it was then.
    """
    now = _advance(initial, _corrected(record))
    freeze = _last_freeze(initial, record)
    if now.state.guard.has_a_rule or not any(isinstance(x, Correct) for x in record[freeze:]):
        return now
    frozen = replay(initial, record[: freeze + 1])
    return now._replace(state=step.with_policy_of(now.state, frozen.state))


def _last_freeze(initial: Replay, record: Sequence[Event]) -> int:
    """The place of the event at which the policy was frozen, or else the record's length."""
    if places := [i for i, event in enumerate(record) if isinstance(event, Confirm)]:
        return places[-1]
    comparison = initial.state.guard.comparison  # under `confirm_at`, format 3 has no such event
    start = np.inf if comparison is None else int(comparison.start)
    late = (
        i for i, x in enumerate(record) if isinstance(x, Ask) and (x.proposal.step or 0) >= start
    )
    return next(late, len(record))


def count_withdrawn(record: Sequence[Event]) -> int:
    """How many proposals a correction has withdrawn, after their coins could be seen."""
    kept = (event for event, _ in _corrected(record))
    return sum(isinstance(x, Ask) for x in record) - sum(isinstance(x, Ask) for x in kept)
