"""The events of a trial's record, and their form in its file."""

from dataclasses import dataclass, field, fields
from datetime import UTC, datetime

import numpy as np

from cpcjax._host import codec
from cpcjax._inputs.history import History
from cpcjax._inputs.tables import Cell
from cpcjax._inputs.values import Data
from cpcjax._reasons import Reason
from cpcjax._records import Proposal
from cpcjax._trial.functions import Values

Id = str | int


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass(frozen=True, kw_only=True)
class Event:
    """Each kind is stored under its class's name, in lower case."""

    at: str = field(default_factory=now)


@dataclass(frozen=True, kw_only=True)
class Ask(Event):
    proposal: Proposal
    id: Id | None = None
    given: tuple[Cell, ...] | None = None  # a context with text or gaps, as the user gave it
    suggestion: np.ndarray | None = None

    def was_for(self, context: Data, baselines: Data, suggestion: Data) -> bool:
        asked: list[Data] = [
            np.ravel(self.proposal.context),
            self.proposal.baselines,
            self.suggestion,
        ]
        return all(map(np.array_equal, asked, [context, baselines, suggestion]))


@dataclass(frozen=True, kw_only=True)
class Tell(Event):
    id: Id | None = None
    objective: float
    outcome: np.ndarray
    action: np.ndarray | None  # if the user said which was taken
    forgive_rounding: bool = True  # false in format 1, whose flags must stay as they were counted


@dataclass(frozen=True, kw_only=True)
class Correct(Tell):
    """It stands in place of a `Tell`, and withdraws a pending `Ask` that has no id."""

    index: int = -1  # of that `Tell`, among all of them


@dataclass(frozen=True, kw_only=True)
class Reweight(Event):
    contexts: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Recalibrate(Event):
    history: History
    values: Values  # of the user's functions, on it


_COUNTS = ("reason", "flags_left", "step")
_KINDS = {kind.__name__.lower(): kind for kind in (Ask, Tell, Correct, Reweight, Recalibrate)}


def to_entry(event: Event) -> codec.Json:
    """One flat object, with the reason by its name."""
    entry = {f.name: getattr(event, f.name) for f in fields(event)}
    if proposal := entry.pop("proposal", None):
        entry |= proposal._asdict() | {"reason": Reason(int(proposal.reason)).name}
        del entry["named"]
    return codec.encode({"event": type(event).__name__.lower()} | entry)


def from_entry(entry: codec.Json) -> Event:
    stored = codec.decode(entry)
    if (kind := _KINDS.get(stored["event"])) is None:
        raise ValueError(f"unknown event {stored['event']!r} in the trial's file: upgrade cpcjax")
    if kind is Ask:
        stored["reason"] = Reason[stored["reason"]]
        stored |= {name: np.int32(stored[name]) for name in _COUNTS if name in stored}
        arrays = {name: np.asarray(stored[name]) for name in Proposal._fields if name in stored}
        stored["proposal"] = Proposal(**arrays)  # type: ignore[arg-type]
    if issubclass(kind, Tell):
        stored.setdefault("forgive_rounding", False)
    if kind is Recalibrate:
        stored["history"] = History(**stored["history"])
    return kind(**{f.name: stored[f.name] for f in fields(kind) if f.name in stored})
