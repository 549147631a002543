"""What each event does to a trial. Its state is always its design with the events replayed.

A step is replayed with its stored action and bound, so no later release can change a past flag.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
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
            proposal = now.pending.proposal._replace(step=None)  # the record is always in order
            if action is not None:
                taken = jnp.reshape(action, proposal.action.shape)
                stays = same_action(taken.ravel(), jnp.ravel(proposal.baseline_action))
                proposal = proposal._replace(action=taken, is_fallback=stays)
            state, feedback = compiled(step.tell)(
                state,
                proposal,
                np.float64(objective),
                outcome,
                forgive_rounding=event.forgive_rounding,
            )
            done = Step(now.pending, (*replaced, event), jax.device_get(feedback))
            return Replay(state, (*now.steps, done))
        case Reweight(contexts=contexts):
            return now._replace(state=api.reweight(state, contexts))
        case Recalibrate(history=history, values=values):
            return now._replace(state=api.recalibrate(with_values(state, values), history))
    raise AssertionError(event)


def recalibration(history: History, functions: Functions, layout: Layout) -> Recalibrate:
    """The event, with the values that it needs. The rows are the trial's population: no ratio."""
    needed = functions.only("predictor", "baseline_propensity", "logging_propensity")
    actions = history.action.reshape(-1, *layout.action)
    return Recalibrate(
        history=history, values=needed.evaluate(history.context, actions, layout.names)
    )


def completed(record: Sequence[Event], functions: Functions, layout: Layout) -> list[Event]:
    """Format 1 stored no propensities with a recalibration, so they are evaluated now."""

    def complete(event: Event) -> Event:
        if not isinstance(event, Recalibrate) or "baseline_propensity" in event.values:
            return event
        found = recalibration(event.history, functions.only(*WEIGHT_FUNCTIONS), layout).values
        return replace(event, values={**found, **event.values})

    return list(map(complete, record))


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
