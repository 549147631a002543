"""A live experiment: a thin shell that keeps the record around `ask` and `tell`."""

import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import jax
import numpy as np

from cpcjax._host import codec
from cpcjax._host.compiler import compiled
from cpcjax._host.files import PathLike
from cpcjax._inputs.columns import in_order, none_as_nan
from cpcjax._inputs.constraints import Constraint, refuse_outside_limits
from cpcjax._inputs.history import History, match_names
from cpcjax._inputs.rows import read_fresh
from cpcjax._inputs.rules import Rules
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.values import Data, finite, read_row
from cpcjax._inputs.weights import Weights
from cpcjax._reasons import Reason
from cpcjax._records import Feedback, Proposal
from cpcjax._step import step
from cpcjax._step.state import State
from cpcjax._trial import events, recognition, replay
from cpcjax._trial.design import Design, make_design
from cpcjax._trial.functions import Functions, with_values
from cpcjax._trial.journal import Journal, refuse_existing
from cpcjax._trial.log import log
from cpcjax._trial.plan import Plan, make_plan
from cpcjax._trial.plot import plot
from cpcjax._version import __version__

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_P = ParamSpec("_P")
_R = TypeVar("_R")
_UNCHANGED: Data = ...


def _in_float64(method: Callable[_P, _R]) -> Callable[_P, _R]:
    """A trial computes in float64, without touching the precision of the program around it."""

    @functools.wraps(method)
    def wrapped(*arguments: _P.args, **options: _P.kwargs) -> _R:
        with jax.enable_x64(True):
            return method(*arguments, **options)

    return wrapped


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

    @_in_float64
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
            refuse_existing(Path(path))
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
            warnings.warn(
                "omega is 0, so most steps will fall back: pass the tolerance as omega=...",
                stacklevel=3,
            )
        if path is not None:
            chosen = {"epsilon": self.state.epsilon, "eta": self.state.guard.schedule.eta}
            samples = recognition.sample_settings(design)
            notes = {"samples": samples, "cpcjax": __version__, "at": events.now()}
            self._journal = Journal.create(
                Path(path), design.to_entry() | codec.encode(chosen | notes)
            )

    @classmethod
    @_in_float64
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
        journal = Journal(Path(path))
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
        self._functions, self._names = functions, design.names
        self._initial, self._record, self._journal = design.initial_state(), record, journal
        self._replay = replay.replay(self._initial, record)

    def _commit(self, event: events.Event) -> None:
        """Compute, then write, then adopt: a failure at any point leaves the trial unchanged."""
        record = [*self._record, event]
        if isinstance(event, events.Correct):
            after = replay.replay(self._initial, record)
        else:
            after = replay.apply(self._replay, event)
        calibration = after.state.guard.calibration
        if isinstance(event, events.Reweight) and calibration and not calibration.has_valid_weights:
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
        return None if pending is None else _for_people(pending.proposal)

    @_in_float64
    def ask(
        self, *, context: Data = None, baseline_action: Data, suggestion: Data = None
    ) -> Proposal:
        """The next action, and why. Asking again before `tell` returns the same proposal.

        With `suggestion`, your own policy takes the place of the search. Its action need not be a
        candidate. It is taken while the guard allows it; otherwise the baseline's is.
        """
        context, baselines = self._read_scene(context, baseline_action)
        suggestion = self._read_action(suggestion, "suggestion")
        if (pending := self._replay.pending) is not None:
            asked: tuple[Data, ...] = (
                np.ravel(pending.proposal.context),
                pending.baselines,
                pending.suggestion,
            )
            given: tuple[Data, ...] = context, baselines, suggestion
            if not all(map(np.array_equal, asked, given)):
                warnings.warn(
                    "this is the pending proposal, made for another context, baseline action or "
                    "suggestion: tell its outcome first",
                    stacklevel=3,
                )
            return _for_people(pending.proposal)
        if len(self._replay.steps) >= self.state.guard.settings.steps:
            raise ValueError(f"{Reason.FINISHED}: use recommend, or start a new trial")
        proposal = self._consult(step.ask, context, baselines, suggestion)
        self._commit(events.Ask(proposal=proposal, baselines=baselines, suggestion=suggestion))
        return _for_people(proposal)

    @_in_float64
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
        self._commit(self._read_result(events.Tell, objective, outcome, action))
        return self._feedback()

    @_in_float64
    def correct(
        self, *, objective: Data = _UNCHANGED, outcome: Data = _UNCHANGED, action: Data = _UNCHANGED
    ) -> Feedback:
        """Amend the last `tell`. Both versions stay on record.

        A pending proposal rested on the mistake, so it is withdrawn: ask again.
        """
        if not self._replay.steps:
            raise ValueError("there is no step to correct yet: call tell first")
        old = self._replay.steps[-1].result
        new = {"objective": objective, "outcome": outcome, "action": action}
        merged = {name: getattr(old, name) if x is _UNCHANGED else x for name, x in new.items()}
        self._commit(self._read_result(events.Correct, **merged))
        return self._feedback()

    @_in_float64
    def recommend(self, *, context: Data = None, baseline_action: Data) -> Proposal:
        """The safe action with the highest lower bound on f, or else the baseline's. Not a step."""
        return _for_people(
            self._consult(step.recommend, *self._read_scene(context, baseline_action))
        )

    @_in_float64
    def reweight(self, contexts: Data) -> None:
        """After a change of population: `cpcjax.reweight` on these unlabelled contexts."""
        self._refuse_pending()
        contexts = in_order(contexts, self._names.context, "contexts")
        self._commit(events.Reweight(contexts=np.asarray(finite(contexts, "contexts"), float)))

    @_in_float64
    def recalibrate(self, history: History) -> None:
        """After a change of population: `cpcjax.recalibrate` on these fresh baseline outcomes."""
        self._refuse_pending()
        guard, history = self.state.guard, match_names(history, self._names)
        read_fresh(history, guard.layout, guard.constraints, guard.dtype)
        actions = history.action.reshape(-1, *guard.layout.action)
        values = self._functions.only("predictor").evaluate(history.context, actions, self._names)
        self._commit(events.Recalibrate(history=history, values=values))

    @_in_float64
    def plan(self) -> Plan:
        """What the settings and the calibration rows allow. Print it before you start."""
        return make_plan(self.state.guard)

    def log(self) -> "pandas.DataFrame":
        """One row for each step taken. `corrected_from` holds what a correction replaced."""
        return log(self._replay.steps, self._names)

    @_in_float64
    def plot(self) -> "Figure":
        """The posteriors in the last context, and the safe set and the budget over time."""
        if not self._replay.steps:
            raise ValueError("there is nothing to plot yet: call ask and tell first")
        return plot(self._initial, self._record, self._names)

    def _refuse_pending(self) -> None:
        if self._replay.pending is not None:
            raise ValueError(
                "a proposal is pending under the old calibration: tell its outcome first"
            )

    def _read_scene(self, context: Data, baseline_action: Data) -> tuple[np.ndarray, np.ndarray]:
        layout = self.state.guard.layout
        context = layout.read_context(in_order(context, self._names.context, "context"))
        baselines = layout.read_baselines(
            in_order(baseline_action, self._names.action, "baseline_action")
        )
        for name, value in (("context", context), ("baseline_action", baselines)):
            if not np.isfinite(value).all():
                raise ValueError(f"{name} has a missing or infinite value, {value}: fill it in")
        return np.asarray(context, float), np.asarray(baselines, float)

    def _read_action(self, action: Data, name: str) -> np.ndarray | None:
        if action is None:
            return None
        action = in_order(action, self._names.action, name)
        return np.asarray(self.state.guard.layout.read_action(action, name), float)

    def _read_result(
        self, kind: type[events.Tell], objective: Data, outcome: Data, action: Data
    ) -> events.Tell:
        constraints = self.state.guard.constraints
        outcome = [None] * len(constraints) if outcome is None else outcome
        outcome = none_as_nan(in_order(outcome, self._names.outcome, "outcome"))
        outcome = np.asarray(read_row(outcome, (len(constraints),), "outcome"), float)
        refuse_outside_limits(outcome[None], constraints, "outcome")
        objective = float(read_row(none_as_nan(objective), (), "objective")[0])
        return kind(
            objective=objective, outcome=outcome, action=self._read_action(action, "action")
        )

    def _consult(
        self,
        function: Callable[..., Proposal],
        context: np.ndarray,
        baselines: np.ndarray,
        *rest: Data,
    ) -> Proposal:
        """`ask` or `recommend`, with the user's functions evaluated at each baseline's action."""
        layout, contexts = self.state.guard.layout, None
        if layout.context is not None:
            contexts = np.stack([context.reshape(layout.context)] * len(baselines))
        values = self._functions.evaluate(
            contexts, baselines.reshape(-1, *layout.action), self._names
        )
        state = with_values(self.state, values)
        return jax.device_get(compiled(function)(state, context, baselines, *rest))

    def _feedback(self) -> Feedback:
        last = self._replay.steps[-1]
        if last.overridden:
            warnings.warn(
                "the guarantee does not cover this step: its action was neither the proposed one "
                "nor the baseline's",
                stacklevel=4,
            )
        return Feedback(*(_plain(np.squeeze(value)) for value in last.feedback))


def _plain(value: Data) -> Data:
    return np.array(value) if np.ndim(value) else np.asarray(value).item()


def _for_people(proposal: Proposal) -> Proposal:
    """Python numbers and copies, with one constraint's bound as a number."""
    tidy = {name: np.squeeze(getattr(proposal, name)) for name in ("bound", "prediction")}
    plain = Proposal(*map(_plain, proposal._replace(**tidy)))
    return plain._replace(reason=Reason(plain.reason))  # type: ignore[arg-type]
