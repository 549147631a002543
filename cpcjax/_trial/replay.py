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

from cpcjax._inputs.history import History
from cpcjax._inputs.layout import Layout
from cpcjax._inputs.values import Data
from cpcjax._inputs.weights import WEIGHT_FUNCTIONS
from cpcjax._records import Feedback, Proposal
from cpcjax._step import api
from cpcjax._step.state import State
from cpcjax._trial.events import Ask, Correct, Event, Recalibrate, Reweight, Tell
from cpcjax._trial.functions import Functions, with_values
from cpcjax._trial.moves import Move, make_moves
from cpcjax._trial.vocabulary import Vocabulary


class Step(NamedTuple):
    ask: Ask
    versions: tuple[Tell, ...]  # the `tell`, then each correction
    feedback: Feedback

    @property
    def proposal(self) -> Proposal:
        return self.ask.proposal

    @property
    def number(self) -> int:
        """From 1, in the order of asking."""
        return int(np.asarray(self.proposal.step)) + 1

    @property
    def result(self) -> Tell:
        return self.versions[-1]

    @property
    def action(self) -> np.ndarray:
        """The one that was taken."""
        told = self.result.action
        return np.ravel(self.proposal.action) if told is None else told

    @property
    def overridden(self) -> bool:
        """Whether the action was neither the proposed one nor the baseline's."""
        changed = np.any(self.action != np.ravel(self.proposal.action))
        return bool(changed and not self.feedback.is_fallback)


class Replay(NamedTuple):
    state: State
    steps: tuple[Step, ...] = ()  # in the order of telling
    pending: Ask | None = None  # the one with no id
    awaited: Mapping[str, Ask] = MappingProxyType({})  # by id, as text
    keep: bool = False  # whether compiled programs are stored for the next process

    @property
    def issued(self) -> int:
        """The guard's count of steps told or awaited."""
        return len(self.steps) + len(self.awaited)


Entry = tuple[Event, tuple[Tell, ...]]  # an event, and the results that it has replaced


def apply(now: Replay, *events: Event) -> Replay:
    """The trial after some more events, none of them a correction."""
    return _advance(now, [(event, ()) for event in events])


def _advance(now: Replay, entries: Iterable[Entry]) -> Replay:
    for is_step, run in groupby(entries, lambda entry: isinstance(entry[0], Ask | Tell)):
        if is_step:
            now = _take_steps(now, run)
        else:
            now = now._replace(state=reduce(_renew, (event for event, _ in run), now.state))
    return now


def _renew(state: State, event: Event) -> State:
    if isinstance(event, Reweight):
        return api.reweight(state, event.contexts)
    assert isinstance(event, Recalibrate)
    return api.recalibrate(with_values(state, event.values), event.history)


def _take_steps(now: Replay, entries: Iterable[Entry]) -> Replay:
    """Pair each result with its proposal, and then make all the moves at once."""
    pending, awaited = now.pending, dict(now.awaited)
    moves: list[Move] = []
    told: list[tuple[Ask, tuple[Tell, ...]]] = []
    for event, replaced in entries:
        if isinstance(event, Ask) and event.id is None:
            pending = event
        elif isinstance(event, Ask):
            awaited[str(event.id)] = event
            moves.append(Move.holding(event.proposal))
        elif isinstance(event, Tell):
            if event.id is None:
                assert pending is not None
                number: Data = np.int32(len(now.steps) + len(told) + len(awaited))
                asked = replace(pending, proposal=pending.proposal._replace(step=number))
                pending = None
            else:
                asked = awaited.pop(str(event.id))
            moves.append(Move.telling(asked.proposal, event))
            told.append((asked, (*replaced, event)))
    state, feedback = make_moves(now.state, moves, now.keep)
    steps = (Step(*pair, found) for pair, found in zip(told, feedback, strict=True))
    return Replay(state, (*now.steps, *steps), pending, awaited, now.keep)


def recalibration(
    history: History, functions: Functions, layout: Layout, words: Vocabulary
) -> Recalibrate:
    """The event, with the values that it needs. The rows are the trial's population: no ratio."""
    needed = functions.only("predictor", "baseline_propensity", "logging_propensity")
    actions = history.action.reshape(-1, *layout.action)
    return Recalibrate(history=history, values=needed.evaluate(history.context, actions, words))


def completed(
    record: Sequence[Event], functions: Functions, layout: Layout, words: Vocabulary
) -> list[Event]:
    """Format 1 stored no propensities with a recalibration, so they are evaluated now."""

    def complete(event: Event) -> Event:
        if not isinstance(event, Recalibrate) or "baseline_propensity" in event.values:
            return event
        found = recalibration(
            event.history, functions.only(*WEIGHT_FUNCTIONS), layout, words
        ).values
        return replace(event, values={**found, **event.values})

    return list(map(complete, record))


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
    return _advance(initial, _corrected(record))
