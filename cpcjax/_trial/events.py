"""What each event in a trial's record does to its state."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from cpcjax._core import adapt, optimizer
from cpcjax._core.inputs import History
from cpcjax._core.reasons import Reason
from cpcjax._core.records import Feedback, Proposal
from cpcjax._core.state import State
from cpcjax._trial import design

Event = dict[str, Any]


class Step(NamedTuple):
    proposal: Proposal
    result: Event  # the `tell`, or its last correction, with the earlier ones under "replaced"
    feedback: Feedback

    @property
    def overridden(self) -> bool:
        """Whether the action was neither the proposed one nor the baseline's."""
        action = self.result["action"]
        changed = action is not None and np.any(action != np.ravel(self.proposal.action))
        return bool(changed and not self.feedback.is_fallback)


class Replay(NamedTuple):
    state: State
    steps: tuple[Step, ...] = ()
    pending: Proposal | None = None


def apply(now: Replay, event: Event) -> Replay:
    state = now.state
    match event["event"]:
        case "ask":
            fields: dict[str, Any] = {name: np.asarray(event[name]) for name in Proposal._fields}
            fields["reason"] = np.int32(Reason[event["reason"]])
            fields["flags_left"] = np.int32(event["flags_left"])
            return now._replace(pending=Proposal(**fields))
        case "tell":
            assert now.pending is not None
            told = {name: event[name] for name in ("objective", "outcome", "action")}
            state, feedback = optimizer.tell(state, now.pending, **told)
            return Replay(state, (*now.steps, Step(now.pending, event, jax.device_get(feedback))))
        case "reweight":
            return now._replace(state=adapt.reweight(state, event["contexts"]))
        case "recalibrate":
            state = design.with_values(state, event["values"])
            return now._replace(state=adapt.recalibrate(state, History(**event["history"])))
    raise ValueError(f"unknown event {event['event']!r} in the trial's file: upgrade cpcjax")


def _corrected(record: list[Event]) -> list[Event]:
    """The record with each correction in place of its `tell`, and withdrawn proposals gone."""
    kept: list[Event] = []
    for event in record:
        if event["event"] != "correct":
            kept.append(event)
            continue
        if kept[-1]["event"] == "ask":
            kept.pop()
        last = max(i for i, earlier in enumerate(kept) if earlier["event"] == "tell")
        kept[last] = event | {
            "event": "tell",
            "replaced": [*kept[last].get("replaced", []), kept[last]],
        }
    return kept


def walk(initial: State, record: list[Event]) -> Iterator[Replay]:
    """The trial at its start and after each event."""
    now = Replay(initial)
    yield now
    for event in _corrected(record):
        now = apply(now, event)
        yield now


def replay(initial: State, record: list[Event]) -> Replay:
    for now in walk(initial, record):
        last = now
    return last
