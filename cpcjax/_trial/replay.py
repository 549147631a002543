"""What each event does to a trial. Its state is always its design with the events replayed.

A step is replayed with its stored action and bound, so no later release can change a past flag.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from cpcjax._records import Feedback, Proposal
from cpcjax._step import api
from cpcjax._step.state import State
from cpcjax._trial.events import Ask, Correct, Event, Recalibrate, Reweight, Tell
from cpcjax._trial.functions import with_values


class Step(NamedTuple):
    ask: Ask
    versions: tuple[Tell, ...]  # the `tell`, then each correction
    feedback: Feedback

    @property
    def proposal(self) -> Proposal:
        return self.ask.proposal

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
    steps: tuple[Step, ...] = ()
    pending: Ask | None = None


def apply(now: Replay, event: Event, replaced: tuple[Tell, ...] = ()) -> Replay:
    """The trial after one more event, which if it is a result may have `replaced` others."""
    state = now.state
    match event:
        case Ask():
            return now._replace(pending=event)
        case Tell(objective=objective, outcome=outcome, action=action):
            assert now.pending is not None
            state, feedback = api.tell(
                state, now.pending.proposal, objective=objective, outcome=outcome, action=action
            )
            step = Step(now.pending, (*replaced, event), jax.device_get(feedback))
            return Replay(state, (*now.steps, step))
        case Reweight(contexts=contexts):
            return now._replace(state=api.reweight(state, contexts))
        case Recalibrate(history=history, values=values):
            return now._replace(state=api.recalibrate(with_values(state, values), history))
    raise AssertionError(event)


def _corrected(record: Sequence[Event]) -> list[tuple[Event, tuple[Tell, ...]]]:
    """The record with each correction in place of its `tell`, and withdrawn proposals gone."""
    kept: list[tuple[Event, tuple[Tell, ...]]] = []
    for event in record:
        if not isinstance(event, Correct):
            kept.append((event, ()))
            continue
        if isinstance(kept[-1][0], Ask):
            kept.pop()
        for index, (old, replaced) in reversed(list(enumerate(kept))):
            if isinstance(old, Tell):
                kept[index] = event, (*replaced, old)
                break
    return kept


def walk(initial: State, record: Sequence[Event]) -> Iterator[Replay]:
    """The trial at its start and after each event."""
    now = Replay(initial)
    yield now
    for event, replaced in _corrected(record):
        now = apply(now, event, replaced)
        yield now


def replay(initial: State, record: Sequence[Event]) -> Replay:
    for now in walk(initial, record):
        last = now
    return last
