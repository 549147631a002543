"""What each event does to a trial. Its state is always its design with the events replayed.

A step is replayed with its stored action and bound, so no later release can change a past flag.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cpcjax._host.compiler import compiled
from cpcjax._inputs.history import History
from cpcjax._inputs.layout import Layout
from cpcjax._inputs.weights import WEIGHT_FUNCTIONS
from cpcjax._math.arrays import same_action
from cpcjax._records import Feedback, Proposal
from cpcjax._step import api, step
from cpcjax._step.state import State
from cpcjax._trial.events import Ask, Correct, Event, Recalibrate, Reweight, Tell
from cpcjax._trial.functions import Functions, with_values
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


def apply(now: Replay, event: Event, replaced: tuple[Tell, ...] = ()) -> Replay:
    """The trial after one more event, which if it is a result may have `replaced` others."""
    state = now.state
    match event:
        case Ask(id=None):
            return now._replace(pending=event)
        case Ask():
            held = compiled(step.hold)(state, event.proposal)
            return now._replace(state=held, awaited={**now.awaited, str(event.id): event})
        case Tell():
            return _tell(now, event, replaced)
        case Reweight(contexts=contexts):
            return now._replace(state=api.reweight(state, contexts))
        case Recalibrate(history=history, values=values):
            return now._replace(state=api.recalibrate(with_values(state, values), history))
    raise AssertionError(event)


def _tell(now: Replay, event: Tell, replaced: tuple[Tell, ...]) -> Replay:
    awaited, pending = dict(now.awaited), now.pending
    if event.id is None:
        asked, pending = pending, None
        assert asked is not None
        asked = replace(
            asked, proposal=asked.proposal._replace(step=jax.device_get(now.state.guard.issued))
        )
    else:
        asked = awaited.pop(str(event.id))
    proposal = asked.proposal
    if event.action is not None:
        taken = jnp.reshape(event.action, proposal.action.shape)
        stays = same_action(taken.ravel(), jnp.ravel(proposal.baseline_action))
        proposal = proposal._replace(action=taken, is_fallback=stays)
    state, feedback = compiled(step.tell)(
        now.state,
        proposal,
        np.float64(event.objective),
        event.outcome,
        forgive_rounding=event.forgive_rounding,
    )
    done = Step(asked, (*replaced, event), jax.device_get(feedback))
    return Replay(state, (*now.steps, done), pending, awaited)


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


def _corrected(record: Sequence[Event]) -> list[tuple[Event, tuple[Tell, ...]]]:
    """The record with each correction in place of its `tell`, and withdrawn proposals gone."""
    kept: dict[int, tuple[Event, tuple[Tell, ...]]] = {}  # by place in the record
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
