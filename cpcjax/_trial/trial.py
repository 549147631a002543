"""A live experiment: a thin shell that keeps the record around `ask` and `tell`."""

import functools
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Concatenate, ParamSpec, TypeVar, cast

import jax
import numpy as np

from cpcjax._host import codec
from cpcjax._host.compiler import compiled
from cpcjax._host.files import PathLike, as_path
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.history import History, match_names
from cpcjax._inputs.rows import read_fresh
from cpcjax._inputs.rules import Rules
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.values import Data, finite
from cpcjax._inputs.weights import Weights
from cpcjax._reasons import Reason
from cpcjax._records import Feedback, Proposal
from cpcjax._step import step
from cpcjax._step.advice import explain_alarm
from cpcjax._step.api import checked
from cpcjax._step.state import State
from cpcjax._trial import events, reading, recognition, replay
from cpcjax._trial.design import Design, make_design
from cpcjax._trial.functions import Functions, with_values
from cpcjax._trial.journal import Journal, refuse_existing
from cpcjax._trial.log import log
from cpcjax._trial.plan import Plan, make_plan
from cpcjax._trial.plot import plot
from cpcjax._version import __version__
from cpcjax._warn import warn

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_P = ParamSpec("_P")
_R = TypeVar("_R")
_UNCHANGED: Data = ...


def _one_call(
    method: Callable[Concatenate["Trial", _P], _R],
) -> Callable[Concatenate["Trial", _P], _R]:
    """One thread at a time, and in float64, without touching the program's own precision."""

    @functools.wraps(method)
    def wrapped(self: "Trial", *arguments: _P.args, **options: _P.kwargs) -> _R:
        with self._lock, jax.enable_x64(True):
            return method(self, *arguments, **options)

    return cast(Callable[Concatenate["Trial", _P], _R], wrapped)


class Trial:
    """One real experiment, a step at a time. With `path`, each call is on disk before it returns.

    Args:
        candidates, history, seed, constraints, weights, safe_actions: As for `init`. Data frames
            are matched by column name, and functions need not be written in JAX.
        settings: The targets and rules. `steps`, `alpha`, `omega`, `epsilon`, `eta`, `confidence`
            and `preset` are shortcuts for its fields.
        predictor: Your own Ŷ: a function of one (context, action), or a fitted model with
            `.predict`. It must not have been fitted on the calibration rows.
        path: A new file for the record.
    """

    _replay: replay.Replay
    _journal: Journal | None

    @jax.enable_x64(True)
    def __init__(
        self,
        candidates: Data,
        history: History | None = None,
        settings: Settings | None = None,
        *,
        steps: int | None = None,
        alpha: float | None = None,
        omega: float | None = None,
        epsilon: float | Sequence[float] | None = None,
        eta: float | None = None,
        confidence: float | None = None,
        preset: str | Rules | None = None,
        seed: int = 0,
        constraints: Constraint | Sequence[Constraint] | None = None,
        predictor: Data = None,
        weights: Weights | None = None,
        safe_actions: Data = None,
        path: PathLike | None = None,
    ) -> None:
        if path is not None:
            refuse_existing(as_path(path))
        shortcuts: dict[str, Data] = {
            "steps": steps, "alpha": alpha, "omega": omega, "epsilon": epsilon, "eta": eta,
            "confidence": confidence, "preset": preset,
        }  # fmt: skip
        changes = {name: value for name, value in shortcuts.items() if value is not None}
        has_omega, settings = settings is not None or omega is not None, settings or Settings()
        settings = replace(settings, **changes) if changes else settings
        functions = Functions.collect(predictor, weights)
        design = make_design(
            candidates, history, settings, seed, constraints, functions, weights, safe_actions
        )
        self._open(design, functions, [], None)
        if not has_omega and any(
            c.threshold is None and c.omega is None for c in design.constraints
        ):
            warn("omega is 0, so most steps will fall back: pass the tolerance as omega=...")
        if path is not None:
            chosen = {"epsilon": self.state.epsilon, "eta": self.state.guard.schedule.eta}
            design = replace(design, account=self.state.guard.account)
            samples = recognition.sample_settings(design)
            notes = {"samples": samples, "cpcjax": __version__, "at": events.now()}
            self._journal = Journal.create(
                as_path(path), design.to_entry() | codec.encode(chosen | notes)
            )

    @classmethod
    @jax.enable_x64(True)
    def load(
        cls,
        path: PathLike,
        *,
        predictor: Data = None,
        weights: Weights | None = None,
        settings: Settings | None = None,
    ) -> "Trial":
        """Reopen a trial. Functions are never stored, so pass yours again; they are checked.

        `settings` is needed only if they held a function: a decay, a custom kernel or a search.
        """
        journal = Journal(as_path(path))
        first, *rest = journal.read()
        design, functions = (
            Design.from_entry(first, settings),
            Functions.collect(predictor, weights),
        )
        recognition.check_functions(design, functions, codec.decode(first["samples"]))
        trial = cls.__new__(cls)
        trial._open(design, functions, [events.from_entry(entry) for entry in rest], journal)
        return trial

    def _open(
        self,
        design: Design,
        functions: Functions,
        record: list[events.Event],
        journal: Journal | None,
    ) -> None:
        self._design, self._functions, self._lock = design, functions, threading.RLock()
        self._steady, self._alarms = recognition.steady(design, functions), 0
        self._initial, self._journal = design.initial_state(), journal
        self._record = replay.completed(record, functions, self._initial.guard.layout)
        self._replay = replay.replay(self._initial, self._record)

    @_one_call
    def __copy__(self) -> "Trial":
        """A trial to try things on. It has no file, so its steps never reach the real record."""
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self), _journal=None, _lock=threading.RLock())
        return twin

    def __deepcopy__(self, memo: object) -> "Trial":
        return self.__copy__()  # nothing that the two share is ever changed in place

    @_one_call
    def __getstate__(self) -> tuple[Design, Functions, list[events.Event], Journal | None]:
        """Only NumPy's arrays travel: JAX's would arrive in the other program's precision."""
        design = self._design
        parts = jax.device_get({"settings": design.settings, "constraints": design.constraints})
        return replace(design, **parts), self._functions, self._record, self._journal

    @jax.enable_x64(True)
    def __setstate__(
        self, state: tuple[Design, Functions, list[events.Event], Journal | None]
    ) -> None:
        self._open(*state)

    def _commit(self, event: events.Event) -> None:
        """Compute, then write, then adopt: a failure at any point leaves the trial unchanged."""
        record = [*self._record, event]
        if isinstance(event, events.Correct):
            after = replay.replay(self._initial, record)
        else:
            after = replay.apply(self._replay, event)
        if isinstance(event, events.Reweight | events.Recalibrate):
            calibration = checked(after.state).guard.calibration
            if calibration and not calibration.has_valid_weights:
                raise ValueError(str(Reason.INVALID_WEIGHT))
        if self._journal is not None:
            self._journal.append(events.to_entry(event))
        self._record, self._replay = record, after

    def __repr__(self) -> str:
        state, place = self.state, f" at {self._journal.path}" if self._journal else ""
        pending = "" if self._replay.pending is None else ", a proposal pending"
        return (
            f"<Trial{place}: {state.step} of {state.guard.settings.steps} steps, "
            f"{state.flags} of {state.budget} flags{pending}>"
        )

    @property
    def state(self) -> State:
        """The state after the last `tell`: its `step`, `flags` and `budget`, for instance."""
        return self._replay.state

    @property
    def pending(self) -> Proposal | None:
        """The proposal that awaits its `tell`, if there is one."""
        pending = self._replay.pending
        return None if pending is None else reading.plain_proposal(pending.proposal)

    @_one_call
    def ask(
        self, *, context: Data = None, baseline_action: Data, suggestion: Data = None
    ) -> Proposal:
        """The next action, and why. Asking again before `tell` returns the same proposal.

        With `suggestion`, your own policy takes the place of the search. Its action need not be a
        candidate. It is taken while the guard allows it; otherwise the baseline's is.
        """
        layout = self.state.guard.layout
        context, baselines = reading.read_scene(layout, context, baseline_action)
        suggestion = reading.read_action(layout, suggestion, "suggestion")
        if (pending := self._replay.pending) is not None:
            if not pending.was_for(context, baselines, suggestion):
                warn(
                    "this is the pending proposal, made for another context, baseline action or "
                    "suggestion: tell its outcome first"
                )
            return reading.plain_proposal(pending.proposal)
        if len(self._replay.steps) >= self.state.guard.settings.steps:
            raise ValueError(f"{Reason.FINISHED}: use recommend, or start a new trial")
        proposal = self._consult(step.ask, context, baselines, suggestion)
        self._commit(events.Ask(proposal=proposal, suggestion=suggestion))
        return reading.plain_proposal(proposal)

    @_one_call
    def tell(self, *, objective: Data, outcome: Data, action: Data = None) -> Feedback:
        """Record the pending step. None or NaN stands for a missing value.

        A missing outcome counts as flagged, unless the step was a fallback. Pass `action` if
        another action than the proposed one was taken. Its flag counts against the budget, but the
        guarantee then covers only the steps that took the proposal or the baseline's action.
        """
        if self._replay.pending is None:
            raise ValueError(
                "no proposal is pending: call ask first, or correct to amend the last step"
            )
        scene = self.state.guard, self._replay.pending.proposal
        self._commit(reading.read_result(events.Tell, *scene, objective, outcome, action))
        return self._feedback()

    @_one_call
    def correct(
        self, *, objective: Data = _UNCHANGED, outcome: Data = _UNCHANGED, action: Data = _UNCHANGED
    ) -> Feedback:
        """Amend the last `tell`. Both versions stay on record.

        A pending proposal rested on the mistake, so it is withdrawn: ask again.
        """
        if not self._replay.steps:
            raise ValueError("there is no step to correct yet: call tell first")
        last = self._replay.steps[-1]
        new = {"objective": objective, "outcome": outcome, "action": action}
        merged = {
            name: getattr(last.result, name) if x is _UNCHANGED else x for name, x in new.items()
        }
        self._commit(reading.read_result(events.Correct, self.state.guard, last.proposal, **merged))
        return self._feedback()

    @_one_call
    def recommend(self, *, context: Data = None, baseline_action: Data) -> Proposal:
        """The safe action with the highest lower bound on f, or else the baseline's. Not a step."""
        scene = reading.read_scene(self.state.guard.layout, context, baseline_action)
        return reading.plain_proposal(self._consult(step.recommend, *scene))

    @_one_call
    def reweight(self, contexts: Data) -> None:
        """After a change of population: `cpcjax.reweight` on these unlabelled contexts."""
        self._refuse_pending()
        contexts = self.state.guard.layout.in_order(contexts, "context", "contexts")
        self._commit(events.Reweight(contexts=np.asarray(finite(contexts, "contexts"), float)))

    @_one_call
    def recalibrate(self, history: History) -> None:
        """After a change of population: `cpcjax.recalibrate` on these fresh baseline outcomes."""
        self._refuse_pending()
        guard, history = self.state.guard, match_names(history, self._design.names)
        read_fresh(history, guard.layout, guard.constraints, guard.dtype)
        if recognition.has_changed(self._design, self._steady):
            raise ValueError(str(Reason.CHANGED_FUNCTION))
        self._commit(replay.recalibration(history, self._functions, guard.layout))

    @_one_call
    def plan(self) -> Plan:
        """What the settings and the calibration rows allow. Print it before you start."""
        return make_plan(self.state.guard, self._population(), self._design.candidates)

    def log(self) -> "pandas.DataFrame":
        """One row for each step taken. `corrected_from` holds what a correction replaced."""
        return log(self._replay.steps, self._design.names)

    @_one_call
    def plot(self) -> "Figure":
        """The posteriors in the last context, and the safe set and the budget over time."""
        if not self._replay.steps:
            raise ValueError("there is nothing to plot yet: call ask and tell first")
        return plot(self._initial, self._record, self._design.names)

    def _population(self) -> Data:
        """The unlabelled contexts that the weights were last learned from, if they still apply."""
        for event in reversed(self._record):
            if isinstance(event, events.Reweight | events.Recalibrate):
                return getattr(event, "contexts", None)
        return self._design.trial_contexts

    def _refuse_pending(self) -> None:
        if self._replay.pending is not None:
            raise ValueError(
                "a proposal is pending under the old calibration: tell its outcome first"
            )

    def _consult(
        self,
        function: Callable[..., Proposal],
        context: np.ndarray,
        baselines: np.ndarray,
        *rest: Data,
    ) -> Proposal:
        """`ask` or `recommend`, with the user's functions evaluated at each baseline's action."""
        state, layout, contexts = self.state, self.state.guard.layout, None
        if layout.context is not None:
            contexts = np.stack([context.reshape(layout.context)] * len(baselines))
        actions = baselines.reshape(-1, *layout.action)
        values = self._functions.evaluate(contexts, actions, layout.names)
        if recognition.has_changed(self._design, self._steady):
            warn(f"{Reason.CHANGED_FUNCTION}. Until then, every step falls back.")
            state = replace(
                state, guard=replace(state.guard, status=jax.numpy.int32(Reason.CHANGED_FUNCTION))
            )
            values = {name: np.full_like(found, np.nan) for name, found in values.items()}
        self._report_alarm()
        return jax.device_get(
            compiled(function)(with_values(state, values), context, baselines, *rest)
        )

    def _report_alarm(self) -> None:
        """Warn once of each alarm, and again whenever the trial is reopened with it on."""
        watch = self.state.guard.watch
        alarms = 0 if watch is None else watch.alarms()
        if alarms > self._alarms:
            warn(str(explain_alarm(self.state.guard)))
        self._alarms = alarms

    def _feedback(self) -> Feedback:
        last = self._replay.steps[-1]
        if last.overridden:
            warn(
                "the guarantee does not cover this step: its action was neither the proposed one "
                "nor the baseline's"
            )
        self._report_alarm()
        return reading.plain_feedback(last.feedback)
