"""Storing: a trial's design and its events, in memory and on disk, and the state that they give."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby

import jax
import numpy as np

from cpcjax._guard import confirm
from cpcjax._guard.confirmation.verdict import Verdict
from cpcjax._guard.state import Guard
from cpcjax._host import programs
from cpcjax._inputs.values import Numbers
from cpcjax._messages import warn
from cpcjax._reasons import Reason
from cpcjax._step.advice import explain_alarm
from cpcjax._step.estimates import Units
from cpcjax._step.step import State
from cpcjax._trial import excluding
from cpcjax._trial.design import Design
from cpcjax._trial.functions import Functions, Values
from cpcjax._trial.reading import Reader, Request
from cpcjax._trial.store import events, formats, growth, recognition, replay, snapshot
from cpcjax._trial.store.compiled import Start
from cpcjax._trial.store.events import Ask, Event, id_key
from cpcjax._trial.store.journal import Journal

_REPLAYED = events.Correct, events.Extend, events.Add  # after these, all steps are taken again


class Record:
    """Every change is computed, then written, then adopted, so a failure leaves all as it was.

    Attributes:
        first, functions: The design and the functions that the trial started with.
        stored: All that has happened, with corrections as events of their own.
        design, events: Those two as they are now read, if the trial has grown (see `growth`).
        journal: The file, or None if the trial lives in memory alone.
        ids: The `id_key` of every unit that has been asked with one.
        reader: Converts between the user's values and the record's.
        newer: The record as another writer has since left it, once that has been read.
        has_moved: Whether a search that was frozen now recommends other actions than it did. No
            later step is then evidence.
    """

    def __init__(
        self, design: Design, functions: Functions, past: Sequence[Event], journal: Journal | None
    ) -> None:
        self.first, self.functions, self.journal = design, functions, journal
        self.design = design
        self._steady = recognition.steady(design, functions)
        self._alarms = 0  # how many have been reported
        self.newer: Record | None = None
        self.has_moved = False
        self.take_up(past)

    @cached_property
    def _start(self) -> Start:
        """A trial that is opened from a snapshot may never need it."""
        return Start(self.design)

    @property
    def initial(self) -> replay.Replay:
        """The trial before any event."""
        return self._starting_from(self._start.state)

    @property
    def now(self) -> replay.Replay:
        """The trial after all its events."""
        return self._now or self.initial

    @property
    def guard(self) -> Guard:
        """`now.state.guard`, without waiting for a new trial's search."""
        return self._now.state.guard if self._now else self._start.guard

    def expect_asking(self) -> None:
        if self._now is None:
            self._start.expect_asking()

    def _starting_from(self, state: State) -> replay.Replay:
        return replay.Replay(state, former_lipschitz=formats.misapplied_lipschitz(self.design))

    def take_up(self, past: Sequence[Event]) -> None:
        """Start from the file's snapshot, unless a later event has changed what led to it."""
        self.stored, (design, past) = list(past), growth.grown(self.first, past)
        if design is not self.design:
            self.design = design
            vars(self).pop("_start", None)
        kept = self.journal and snapshot.read(self.journal)
        if kept and any(isinstance(event, _REPLAYED) for event in past[kept.events :]):
            kept = None
        self._in_snapshot = len(kept.feedback) if kept else 0  # how many steps it covers
        self._now = replay.replay(self.initial, past) if past and not kept else None
        if kept:
            start = replay.restore(
                self._starting_from(kept.state), past[: kept.events], kept.feedback
            )
            self._now = replay.apply(start, *past[kept.events :])
        self.events: list[Event] = []
        self.ids: frozenset[str] = frozenset()
        self.reader = Reader(self.design, self.guard, self.design.usual_action(self.design.history))
        self._note(past)

    def _note(self, new: Sequence[Event]) -> None:
        """The default for the baseline's action is that of the rows which now calibrate."""
        self.events = [*self.events, *new]
        if ids := {id_key(x.id) for x in new if isinstance(x, Ask) and x.id is not None}:
            self.ids |= ids
        for fresh in (x.history for x in new if isinstance(x, events.Recalibrate)):
            self.reader = replace(self.reader, usual=self.design.usual_action(fresh))

    def commit(self, new: Sequence[Event], after: replay.Replay) -> None:
        """Write the events, and only then take on the state that they lead to."""
        self._write(new, after)
        self._now, self.newer, self.stored = after, None, [*self.stored, *new]
        self._note(new)
        self._report_alarm()

    def grow(self, new: Sequence[Event]) -> None:
        """`commit`, for events that change the design."""
        twin = self.detached()
        twin.take_up([*self.stored, *new])
        self._write(new, twin.now)
        vars(self).update(vars(twin), journal=self.journal, _in_snapshot=self._in_snapshot)

    def _write(self, new: Sequence[Event], after: replay.Replay) -> None:
        if self.journal is not None and new:
            covered = 0 if isinstance(new[0], _REPLAYED) else self._in_snapshot
            is_due = snapshot.is_due(after.state, len(after.steps), covered)
            kept = snapshot.encode(after) if is_due else None
            self.journal.append(*map(formats.event_entry, new), snapshot=kept)
            self._in_snapshot = len(after.steps) if is_due else covered

    def units(
        self, requests: Sequence[Request], state: State | None = None
    ) -> tuple[State, list[Units]]:
        """The state to ask of, and each unit with the values of the user's functions, which only
        the host can compute. If those have changed, every step of that state falls back."""
        self._report_alarm()
        state, layout, count = state or self.now.state, self.guard.layout, len(requests)
        found: Values = {}
        if not self.functions_are_sound():
            warn(f"{Reason.CHANGED_FUNCTION}. Until then, every step falls back.")
            state = replace(state, guard=state.guard.halted(Reason.CHANGED_FUNCTION))
            rows = count * layout.baselines
            found = {
                name: np.full((rows, x.shape[1]), np.nan) for name, x in self.design.values.items()
            }
        elif self.functions.given:
            contexts = np.array([x.context for x in requests]).repeat(layout.baselines, axis=0)
            actions = np.array([x.baselines for x in requests]).reshape(-1, *layout.action)
            given = None if layout.context is None else contexts.reshape(-1, *layout.context)
            found = self.functions.evaluate(given, actions, self.design.encoders)
        each = {name: values.reshape(count, layout.baselines, -1) for name, values in found.items()}
        excluded = excluding.padded([x.excluded for x in requests], self.design)
        return state, [
            Units(
                x.context, x.baselines, {name: rows[i] for name, rows in each.items()}, excluded[i]
            )
            for i, x in enumerate(requests)
        ]

    def require_sound_functions(self) -> None:
        if not self.functions_are_sound():
            raise ValueError(str(Reason.CHANGED_FUNCTION))

    def detached(self) -> "Record":
        """A copy with no file. Nothing that the two share is ever changed in place."""
        twin = copy.copy(self)
        twin.journal = twin.newer = None
        return twin

    def to_write(self) -> "Record":
        """This record, unless another writer has overtaken it."""
        if self.journal is not None and self.journal.has_changed():
            raise self.journal.fallen_behind()
        return self

    def functions_are_sound(self) -> bool:
        """Whether the user's functions still give the values that the bound was calibrated with."""
        return not recognition.has_changed(self.design, self._steady)

    def verdict(self, fills_gaps: bool = True) -> Verdict:
        """On the results so far, as NumPy's arrays."""
        found = programs.call(confirm.verdict, self.guard, fills_gaps, once=True)
        found = jax.device_get(found)
        stems = groupby(x.round for x in reversed(self.events) if isinstance(x, Ask))
        stem, latest = next(stems, (None, ()))
        batch = sum(1 for _ in latest) if stem else found._caveats.batch
        guard = self.guard
        may_extend = guard.may_extend and not (guard.status or guard.alarms())
        return replace(found, _caveats=found._caveats._replace(batch=batch, may_extend=may_extend))

    def population(self) -> Numbers | None:
        """The unlabelled contexts that the weights were last learned from, if they still apply."""
        for event in reversed(self.events):
            if isinstance(event, events.Reweight | events.Recalibrate):
                return getattr(event, "contexts", None)
        return self.design.trial_contexts

    def _report_alarm(self) -> None:
        """Warn once of each alarm, and again whenever the trial is reopened with it on."""
        guard, known = self.guard, self._alarms
        self._alarms = guard.alarms()
        if self._alarms > known:
            warn(str(explain_alarm(guard)))
