"""A trial's record: its design and its events, in memory and on disk, and the state they give."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from cpcjax._host import programs
from cpcjax._reasons import Reason
from cpcjax._records import Proposal
from cpcjax._step import step
from cpcjax._step.advice import explain_alarm
from cpcjax._step.api import checked
from cpcjax._step.state import State
from cpcjax._trial import events, recognition, replay
from cpcjax._trial.design import Design
from cpcjax._trial.events import Ask, Event, Id, Tell
from cpcjax._trial.functions import Functions, with_values
from cpcjax._trial.journal import Journal
from cpcjax._trial.reading import Request
from cpcjax._warn import warn

MOST_AWAITED = 10_000


class Record:
    """Every change is computed, then written, then adopted: a failure leaves all as it was."""

    def __init__(
        self,
        design: Design,
        functions: Functions,
        past: Sequence[Event],
        journal: Journal | None,
        keep: bool = False,
    ) -> None:
        """A record that has a file, or with `keep` will have one, stores its compiled programs."""
        keep |= journal is not None
        self.design, self.functions, self.journal = design, functions, journal
        self.initial, self._alarms = replay.Replay(design.initial_state(keep), keep=keep), 0
        self.events = replay.completed(
            past, functions, self.initial.state.guard.layout, design.vocabulary
        )
        self.now = replay.replay(self.initial, self.events)
        self._steady = recognition.steady(design, functions)

    def detached(self) -> "Record":
        """A copy with no file. Nothing that the two share is ever changed in place."""
        twin = copy.copy(self)
        twin.journal = None
        return twin

    def _adopt(self, new: Sequence[Event], after: replay.Replay) -> None:
        if self.journal is not None and new:
            self.journal.append(*map(events.to_entry, new))
        self.events, self.now = [*self.events, *new], after
        self._report_alarm()

    def ask(self, requests: Sequence[Request]) -> list[Ask]:
        """A proposal for each, in one transaction. Each allows for those before it."""
        self.refuse_too_many(len(requests))
        used = {
            str(event.id)
            for event in self.events
            if isinstance(event, Ask) and event.id is not None
        }
        for row, request in enumerate(requests):
            if request.id is not None and str(request.id) in used:
                where = f" in row {row}" if len(requests) > 1 else ""
                raise ValueError(
                    f"id {request.id!r}{where} is in use: give each unit its own, or find its "
                    "proposal in trial.awaited or the log"
                )
            used.add(str(request.id))
        now, asked, is_sound = self.now, [], self.functions_are_sound()
        for request in requests:
            asked.append(self.consult(step.ask, now.state, request, is_sound, request.suggestion))
            now = replay.apply(now, asked[-1])
        self._adopt(asked, now)
        return asked

    def refuse_too_many(self, count: int) -> None:
        guard = self.now.state.guard
        if self.now.pending is not None:
            raise ValueError("a proposal with no id is pending: tell its outcome first")
        if len(self.now.awaited) + count > MOST_AWAITED:
            raise ValueError(f"at most {MOST_AWAITED:,} steps can be awaited: tell some first")
        if count > (left := guard.settings.steps - self.now.issued):
            why = f"only {left} steps are left for these {count} units" if left else Reason.FINISHED
            raise ValueError(f"{why}: use recommend, or start a new trial")

    def functions_are_sound(self) -> bool:
        return not recognition.has_changed(self.design, self._steady)

    def consult(
        self,
        function: Callable[..., Proposal],
        state: State,
        request: Request,
        is_sound: bool,
        *rest: object,
    ) -> Ask:
        """`ask` or `recommend`, with the user's functions evaluated at each baseline's action."""
        layout, contexts, baselines = state.guard.layout, None, request.baselines
        if layout.context is not None:
            contexts = np.stack([request.context.reshape(layout.context)] * len(baselines))
        actions = baselines.reshape(-1, *layout.action)
        values = self.functions.evaluate(contexts, actions, self.design.vocabulary)
        if not is_sound:
            warn(f"{Reason.CHANGED_FUNCTION}. Until then, every step falls back.")
            state = replace(
                state, guard=replace(state.guard, status=jnp.int32(Reason.CHANGED_FUNCTION))
            )
            values = {name: np.full_like(found, np.nan) for name, found in values.items()}
        self._report_alarm()
        arguments = with_values(state, values), request.context, baselines, *rest
        proposal = programs.call(function, *arguments, keep=self.now.keep)
        return Ask(
            proposal=jax.device_get(proposal),
            id=request.id,
            given=request.given,
            suggestion=request.suggestion,
        )

    def find(self, id: Id | None) -> Ask:
        """The proposal that awaits a result under this id, or with none."""
        if found := self.now.pending if id is None else self.now.awaited.get(str(id)):
            return found
        if id is None:
            cure = (
                "pass its id"
                if self.now.awaited
                else "call ask first, or correct to amend the last step"
            )
            raise ValueError(
                f"no proposal {'without an id ' * bool(self.now.awaited)}is pending: {cure}"
            )
        if any(str(done.ask.id) == str(id) for done in self.now.steps):
            raise ValueError(f"id {id!r} has been told or given up: use correct to amend it")
        raise ValueError(f"id {id!r} was never asked: trial.awaited lists those that are awaited")

    def tell(self, results: Sequence[Tell]) -> list[replay.Step]:
        """The steps that these results finish, in one transaction."""
        now = replay.apply(self.now, *results)
        finished = list(now.steps[len(self.now.steps) :])
        self._adopt(results, now)
        for done in finished:
            _warn_if_overridden(done)
        return finished

    def correct(self, correction: events.Correct) -> replay.Step:
        self._adopt([correction], replay.replay(self.initial, [*self.events, correction]))
        _warn_if_overridden(done := self.now.steps[correction.index])
        guard = self.now.state.guard
        if done.feedback.is_flagged and guard.most_flags > guard.schedule.budget:
            warn(
                "with this correction the flags pass the budget, or may once all outcomes are in: "
                "risks were taken that the true outcome would have ruled out"
            )
        return done

    def renew(self, event: events.Reweight | events.Recalibrate) -> None:
        """Steps that are awaited keep the bounds that they were given."""
        if self.now.pending is not None:
            raise ValueError(
                "a proposal is pending under the old calibration: tell its outcome first"
            )
        after = replay.apply(self.now, event)
        calibration = checked(after.state).guard.calibration
        if calibration and not calibration.has_valid_weights:
            raise ValueError(str(Reason.INVALID_WEIGHT))
        self._adopt([event], after)

    def population(self) -> object:
        """The unlabelled contexts that the weights were last learned from, if they still apply."""
        for event in reversed(self.events):
            if isinstance(event, events.Reweight | events.Recalibrate):
                return getattr(event, "contexts", None)
        return self.design.trial_contexts

    def _report_alarm(self) -> None:
        """Warn once of each alarm, and again whenever the trial is reopened with it on."""
        guard, known = self.now.state.guard, self._alarms
        self._alarms = 0 if guard.watch is None else guard.watch.alarms()
        if self._alarms > known:
            warn(str(explain_alarm(guard)))


def _warn_if_overridden(done: replay.Step) -> None:
    if done.overridden:
        warn(
            "the guarantee does not cover this step: its action was neither the proposed one nor "
            "the baseline's"
        )
