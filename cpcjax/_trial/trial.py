"""A live experiment: a thin shell that checks input and keeps the record around `ask` and `tell`.

The record is a list of events, and the state is always the design with those events replayed. A
step is replayed with its stored action and bound, so no later release can change a past flag.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import jax
import numpy as np

from cpcjax._core import adapt, optimizer
from cpcjax._core.counterfactual import has_valid_weights
from cpcjax._core.inputs import Constraint, History, Weights
from cpcjax._core.reasons import Reason
from cpcjax._core.records import Feedback, Proposal
from cpcjax._core.settings import Rules, Settings
from cpcjax._core.state import State
from cpcjax._core.task import refuse_outside_limits
from cpcjax._core.values import finite, read_row
from cpcjax._host import codec
from cpcjax._host.compiler import compiled
from cpcjax._host.files import PathLike
from cpcjax._trial import design, events, frames, report
from cpcjax._trial.events import Event
from cpcjax._trial.journal import Journal, refuse_existing
from cpcjax._trial.plan import Plan, make_plan
from cpcjax._version import __version__

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_P = ParamSpec("_P")
_R = TypeVar("_R")
_UNCHANGED: Any = ...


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

    _replay: events.Replay
    _journal: Journal | None

    @_in_float64
    def __init__(
        self,
        candidates: Any,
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
        predictor: Any = None,
        weights: Weights | None = None,
        safe_actions: Any = None,
        path: PathLike | None = None,
    ) -> None:
        if path is not None:
            refuse_existing(Path(path))
        shortcuts: dict[str, Any] = {
            "steps": steps, "alpha": alpha, "omega": omega, "epsilon": epsilon, "eta": eta,
            "confidence": confidence, "preset": preset,
        }  # fmt: skip
        changes = {name: value for name, value in shortcuts.items() if value is not None}
        has_omega, settings = settings is not None or omega is not None, settings or Settings()
        settings = replace(settings, **changes) if changes else settings
        functions = design.collect_functions(predictor, weights)
        made = design.make_design(
            candidates, history, settings, seed, constraints, functions, weights, safe_actions
        )
        self._open(made, functions, [], None)
        if not has_omega and any(
            c.threshold is None and c.omega is None for c in made["constraints"]
        ):
            warnings.warn(
                "omega is 0, so most steps will fall back: pass the tolerance as omega=...",
                stacklevel=3,
            )
        if path is not None:
            chosen = {"epsilon": self.state.epsilon, "eta": self.state.schedule.eta}
            notes = {"samples": design.sample_settings(made), "cpcjax": __version__, "at": _now()}
            self._journal = Journal.create(Path(path), codec.encode(made | chosen | notes))

    @classmethod
    @_in_float64
    def load(
        cls,
        path: PathLike,
        *,
        predictor: Any = None,
        weights: Weights | None = None,
        settings: Settings | None = None,
    ) -> "Trial":
        """Reopen a trial. Functions are never stored, so pass yours again; they are checked.

        `settings` is needed only if they held a function: a decay, or a custom kernel.
        """
        journal = Journal(Path(path))
        first, *rest = journal.read()
        if settings is not None and codec.encode(settings) != first["settings"]:
            raise ValueError(
                "these are not the trial's settings, which cannot change: pass the same"
            )
        try:
            settings = settings or codec.decode(first["settings"])
        except codec.NeedsCodeError:
            raise ValueError(
                "this trial's settings hold a function, and functions are never stored: "
                "pass the same settings to Trial.load"
            ) from None
        stored = codec.decode(first | {"settings": None})
        if settings.beta is None:  # what was chosen for the user stays, whatever a release prefers
            epsilon = stored["epsilon"] if stored["epsilon"].all() else None
            settings = replace(settings, epsilon=epsilon, eta=stored["eta"])
        stored["settings"] = settings
        functions = design.collect_functions(predictor, weights)
        design.check_functions(stored, functions)
        trial = cls.__new__(cls)
        trial._open(stored, functions, [codec.decode(entry) for entry in rest], journal)
        return trial

    def _open(
        self,
        made: design.Design,
        functions: design.Functions,
        record: list[Event],
        journal: Journal | None,
    ) -> None:
        self._functions, self._names = functions, made["names"]
        self._initial, self._record, self._journal = design.initial_state(made), record, journal
        self._replay = events.replay(self._initial, record)

    def _commit(self, kind: str, **fields: Any) -> None:
        """Compute, then write, then adopt: a failure at any point leaves the trial unchanged."""
        event = {"event": kind, "at": _now(), **fields}
        record = [*self._record, event]
        after = (
            events.replay(self._initial, record)
            if kind == "correct"
            else events.apply(self._replay, event)
        )
        if kind == "reweight" and not has_valid_weights(after.state.calibration):  # type: ignore[arg-type]
            raise ValueError(str(Reason.INVALID_WEIGHT))
        if self._journal is not None:
            self._journal.append(codec.encode(event))
        self._record, self._replay = record, after

    def __repr__(self) -> str:
        state, place = self.state, f" at {self._journal.path}" if self._journal else ""
        pending = "" if self._replay.pending is None else ", a proposal pending"
        return (
            f"<Trial{place}: {state.step} of {state.settings.steps} steps, "
            f"{state.flags} of {state.budget} flags{pending}>"
        )

    @property
    def state(self) -> State:
        """The state after the last `tell`: its `step`, `flags` and `budget`, for instance."""
        return self._replay.state

    @property
    def pending(self) -> Proposal | None:
        """The proposal that awaits its `tell`, if there is one."""
        return self._replay.pending and _for_people(self._replay.pending)

    @_in_float64
    def ask(self, *, context: Any = None, baseline_action: Any) -> Proposal:
        """The next action, and why. Asking again before `tell` returns the same proposal."""
        context, baselines = self._read_scene(context, baseline_action)
        if (pending := self._replay.pending) is not None:
            if np.any(pending.context != context) or np.any(
                pending.baseline_action != baselines[0]
            ):
                warnings.warn(
                    "this is the pending proposal, made for another context or baseline action: "
                    "tell its outcome first",
                    stacklevel=3,
                )
            return _for_people(pending)
        if len(self._replay.steps) >= self.state.settings.steps:
            raise ValueError(f"{Reason.FINISHED}: use recommend, or start a new trial")
        proposal = self._consult(optimizer.decide, context, baselines)
        fields = proposal._asdict() | {"reason": Reason(int(proposal.reason)).name}
        self._commit("ask", baselines=baselines, **fields)
        return _for_people(proposal)

    @_in_float64
    def tell(self, *, objective: Any, outcome: Any, action: Any = None) -> Feedback:
        """Record the pending step. None or NaN stands for a missing value.

        A missing outcome counts as flagged, unless the step was a fallback. Pass `action` if
        another action than the proposed one was taken. Its flag counts against the budget, but the
        guarantee then covers only the steps that took the proposal or the baseline's action.
        """
        if self._replay.pending is None:
            raise ValueError(
                "no proposal is pending: call ask first, or correct to amend the last step"
            )
        self._commit("tell", **self._read_result(objective, outcome, action))
        return self._feedback()

    @_in_float64
    def correct(
        self, *, objective: Any = _UNCHANGED, outcome: Any = _UNCHANGED, action: Any = _UNCHANGED
    ) -> Feedback:
        """Amend the last `tell`. Both versions stay on record.

        A pending proposal rested on the mistake, so it is withdrawn: ask again.
        """
        if not self._replay.steps:
            raise ValueError("there is no step to correct yet: call tell first")
        old = self._replay.steps[-1].result
        new = {"objective": objective, "outcome": outcome, "action": action}
        self._commit(
            "correct",
            **self._read_result(**{k: old[k] if v is _UNCHANGED else v for k, v in new.items()}),
        )
        return self._feedback()

    @_in_float64
    def recommend(self, *, context: Any = None, baseline_action: Any) -> Proposal:
        """The safe action with the highest lower bound on f, or else the baseline's. Not a step."""
        return _for_people(
            self._consult(optimizer.conclude, *self._read_scene(context, baseline_action))
        )

    @_in_float64
    def reweight(self, contexts: Any) -> None:
        """After a change of population: `cpcjax.reweight` on these unlabelled contexts."""
        self._refuse_pending()
        contexts = frames.in_order(contexts, self._names["context"], "contexts")
        self._commit("reweight", contexts=finite(contexts, "contexts").astype(float))

    @_in_float64
    def recalibrate(self, history: History) -> None:
        """After a change of population: `cpcjax.recalibrate` on these fresh baseline outcomes."""
        self._refuse_pending()
        columns = design.history_columns(history, self._names)
        adapt.read_fresh(self.state, History(**columns))
        own = {name: f for name, f in self._functions.items() if name == "predictor"}
        actions = columns["action"].reshape(-1, *self.state.layout.action)
        self._commit(
            "recalibrate",
            history=columns,
            values=design.evaluate(own, columns["context"], actions, self._names),
        )

    @_in_float64
    def plan(self) -> Plan:
        """What the settings and the calibration rows allow. Print it before you start."""
        return make_plan(self.state)

    def log(self) -> "pandas.DataFrame":
        """One row for each step taken. `corrected_from` holds what a correction replaced."""
        return report.log(self._replay.steps, self._names)

    @_in_float64
    def plot(self) -> "Figure":
        """The posteriors in the last context, and the safe set and the budget over time."""
        if not self._replay.steps:
            raise ValueError("there is nothing to plot yet: call ask and tell first")
        return report.plot(self._initial, self._record, self._names)

    def _refuse_pending(self) -> None:
        if self._replay.pending is not None:
            raise ValueError(
                "a proposal is pending under the old calibration: tell its outcome first"
            )

    def _read_scene(self, context: Any, baseline_action: Any) -> tuple[np.ndarray, np.ndarray]:
        layout = self.state.layout
        context = layout.read_context(frames.in_order(context, self._names["context"], "context"))
        baselines = layout.read_baselines(
            frames.in_order(baseline_action, self._names["action"], "baseline_action")
        )
        for name, value in (("context", context), ("baseline_action", baselines)):
            if not np.isfinite(value).all():
                raise ValueError(f"{name} has a missing or infinite value, {value}: fill it in")
        return context.astype(float), baselines.astype(float)

    def _read_result(self, objective: Any, outcome: Any, action: Any) -> dict[str, Any]:
        count = len(self.state.constraints)
        outcome = frames.in_order(
            [None] * count if outcome is None else outcome, self._names["outcome"], "outcome"
        )
        if action is not None:
            action = frames.in_order(action, self._names["action"], "action")
            action = finite(read_row(action, self.state.layout.action, "action"), "action").astype(
                float
            )
        objective = float(read_row(frames.none_as_nan(objective), (), "objective")[0])
        outcome = read_row(frames.none_as_nan(outcome), (count,), "outcome").astype(float)
        refuse_outside_limits(outcome[None], self.state.constraints, "outcome")
        return {"objective": objective, "outcome": outcome, "action": action}

    def _consult(
        self, function: Callable[..., Proposal], context: np.ndarray, baselines: np.ndarray
    ) -> Proposal:
        layout = self.state.layout
        contexts = (
            None
            if layout.context is None
            else np.stack([context.reshape(layout.context)] * len(baselines))
        )
        values = design.evaluate(
            self._functions, contexts, baselines.reshape(-1, *layout.action), self._names
        )
        return jax.device_get(
            compiled(function)(design.with_values(self.state, values), context, baselines)
        )

    def _feedback(self) -> Feedback:
        step = self._replay.steps[-1]
        if step.overridden:
            warnings.warn(
                "the guarantee does not cover this step: its action was neither the proposed one "
                "nor the baseline's",
                stacklevel=4,
            )
        return Feedback(*(_plain(np.squeeze(value)) for value in step.feedback))


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _plain(value: Any) -> Any:
    return np.array(value) if np.ndim(value) else np.asarray(value).item()


def _for_people(proposal: Proposal) -> Proposal:
    """Python numbers and copies, with one constraint's bound as a number."""
    tidy = {name: np.squeeze(getattr(proposal, name)) for name in ("bound", "prediction")}
    plain = Proposal(*map(_plain, proposal._replace(**tidy)))
    return plain._replace(reason=Reason(plain.reason))  # type: ignore[arg-type]
