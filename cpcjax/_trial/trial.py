"""A live experiment: a thin shell that keeps the record around `ask` and `tell`."""

import functools
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Concatenate, ParamSpec, TypeVar, cast

import jax
import numpy as np

from cpcjax._host import codec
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
from cpcjax._step import step as core
from cpcjax._step.state import State
from cpcjax._trial import batches, events, reading, recognition, replay
from cpcjax._trial.design import Design, make_design
from cpcjax._trial.events import Id
from cpcjax._trial.functions import Functions
from cpcjax._trial.journal import Journal, refuse_existing
from cpcjax._trial.log import log
from cpcjax._trial.plan import Plan, make_plan
from cpcjax._trial.plot import plot
from cpcjax._trial.record import Record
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
    """One real experiment. With `path`, each call is on disk before it returns.

    Args:
        candidates, history, seed, constraints, weights, safe_actions: As for `init`. The
            candidates may also be a `Space`. Tables are matched by column name and may hold text,
            and functions need not be written in JAX.
        settings: The targets and rules. `steps`, `alpha`, `omega`, `epsilon`, `eta`, `confidence`
            and `preset` are shortcuts for its fields.
        predictor: Your own Ŷ: a function of one (context, action), or a fitted model with
            `.predict`. It must not have been fitted on the calibration rows.
        path: A new file for the record.
    """

    _record: Record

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
        self._open(Record(design, functions, [], None, keep=path is not None))
        if not has_omega and any(
            c.threshold is None and c.omega is None for c in design.constraints
        ):
            warn("omega is 0, so most steps will fall back: pass the tolerance as omega=...")
        if path is not None:
            chosen = {"epsilon": self.state.epsilon, "eta": self.state.guard.schedule.eta}
            design = replace(design, account=self.state.guard.account)
            samples = recognition.sample_settings(design)
            notes = {"samples": samples, "cpcjax": __version__, "at": events.now()}
            self._record.journal = Journal.create(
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
        trial._open(Record(design, functions, list(map(events.from_entry, rest)), journal))
        return trial

    def _open(self, record: Record) -> None:
        self._record, self._words, self._lock = record, record.design.vocabulary, threading.RLock()

    @_one_call
    def __copy__(self) -> "Trial":
        """A trial to try things on. It has no file, so its steps never reach the real record."""
        twin = type(self).__new__(type(self))
        twin._open(self._record.detached())
        return twin

    def __deepcopy__(self, memo: object) -> "Trial":
        return self.__copy__()

    @_one_call
    def __getstate__(self) -> tuple[Data, ...]:
        """Only NumPy's arrays travel: JAX's would arrive in the other program's precision."""
        record, names = self._record, ("settings", "constraints", "account")
        parts = jax.device_get({name: getattr(record.design, name) for name in names})
        return replace(record.design, **parts), record.functions, record.events, record.journal

    @jax.enable_x64(True)
    def __setstate__(self, state: tuple[Data, ...]) -> None:
        self._open(Record(*state))

    def __repr__(self) -> str:
        state, journal, now = self.state, self._record.journal, self._record.now
        place, pending = f" at {journal.path}" if journal else "", ""
        if now.pending or now.awaited:
            pending = f", {len(now.awaited)} awaited" if now.awaited else ", a proposal pending"
        return (
            f"<Trial{place}: {state.step} of {state.guard.settings.steps} steps, "
            f"{state.flags} of {state.budget} flags{pending}>"
        )

    @property
    def state(self) -> State:
        """The state after the last call: its `step`, `flags` and `budget`, for instance."""
        return self._record.now.state

    @property
    def pending(self) -> Proposal | None:
        """The proposal with no id that awaits its `tell`, if there is one."""
        asked = self._record.now.pending
        return None if asked is None else reading.plain_proposal(asked, self._words)

    @property
    def awaited(self) -> dict[Id | None, Proposal]:
        """The proposals whose outcomes are awaited, by id."""
        return {
            x.id: reading.plain_proposal(x, self._words) for x in self._record.now.awaited.values()
        }

    @_one_call
    def ask(
        self,
        *,
        context: Data = None,
        baseline_action: Data,
        suggestion: Data = None,
        id: Id | None = None,
    ) -> Proposal:
        """The next action, and why. `proposal.named` has it in your own names and types.

        With an `id`, text or a whole number, many proposals can await their outcomes at once.
        Without one, asking again before `tell` returns the same proposal.

        With `suggestion`, your own policy takes the place of the search. Its action need not be a
        candidate. It is taken while the guard allows it; otherwise the baseline's is.
        """
        layout, asked = self.state.guard.layout, self._record.now.pending
        request = reading.read_request(
            layout, self._words, context, baseline_action, suggestion, id
        )
        if asked is None or id is not None:
            (asked,) = self._record.ask([request])
        elif not asked.was_for(request.context, request.baselines, request.suggestion):
            warn(
                "this is the pending proposal, made for another context, baseline action or "
                "suggestion: tell its outcome first, or give each unit an id"
            )
        return reading.plain_proposal(asked, self._words)

    @_one_call
    def ask_batch(
        self, units: Data, *, baseline_action: Data, suggestion: Data = None, id: str = "id"
    ) -> "pandas.DataFrame":
        """A proposal for each row of `units`, all stored or none.

        Args:
            units: A frame with the context's columns, and the ids in the column called `id`.
            baseline_action, suggestion: One action for all units, or a row for each.

        Returns:
            A frame with the ids, the action's columns, `is_fallback`, `reason`, and empty columns
            for the objective and the outcome. Fill those in and pass it to `tell_batch`.
        """
        requests = batches.read_units(self._record, units, baseline_action, suggestion, id)
        return batches.proposals(self._record, self._record.ask(requests), id)

    @_one_call
    def tell(
        self, *, objective: Data, outcome: Data, action: Data = None, id: Id | None = None
    ) -> Feedback:
        """Record the pending step, or the one with this `id`. None or NaN is a missing value.

        A missing outcome counts as flagged, unless the step was a fallback. Pass `action` if
        another action than the proposed one was taken. Its flag counts against the budget, but the
        guarantee then covers only the steps that took the proposal or the baseline's action.
        """
        asked = self._record.find(None if id is None else reading.read_id(id))
        result = reading.read_result(
            self.state.guard, self._words, asked, objective, outcome, action
        )
        return reading.plain_feedback(self._record.tell([result])[0].feedback)

    @_one_call
    def tell_batch(
        self, results: Data, *, id: str = "id", objective: str = "objective"
    ) -> "pandas.DataFrame":
        """Record a frame of results, all or none, and return their rows of the log.

        It has the columns called `id` and `objective`, and the outcome's, named as in the history
        or else "outcome". Any action columns say what was taken. An empty row stays awaited.
        """
        finished = self._record.tell(batches.read_results(self._record, results, id, objective))
        return log(finished, self._record.design)

    def give_up(self, id: Id | None = None) -> Feedback:
        """Stop waiting for an outcome. It is missing, so the step keeps its worst case for good.

        If the unit got the baseline's action after all, `tell` that action instead.
        """
        return self.tell(objective=None, outcome=None, id=id)

    @_one_call
    def correct(
        self,
        *,
        objective: Data = _UNCHANGED,
        outcome: Data = _UNCHANGED,
        action: Data = _UNCHANGED,
        id: Id | None = None,
        step: int | None = None,
    ) -> Feedback:
        """Amend the last `tell`, or that of this `id` or `step` of the log. Both versions stay.

        A pending proposal with no id rested on the mistake, so it is withdrawn: ask again. Those
        with ids may be under way, and stand.
        """
        steps, key = self._record.now.steps, None if id is None else str(reading.read_id(id))
        found = [
            i
            for i, x in enumerate(steps)
            if key in (None, str(x.ask.id)) and step in (None, x.number)
        ]
        if not found:
            which = "yet" if id is None and step is None else "with that id or number"
            raise ValueError(f"there is no step to correct {which}: call tell first")
        done = steps[found[-1]]
        old = done.result
        objective = old.objective if objective is _UNCHANGED else objective
        outcome = old.outcome if outcome is _UNCHANGED else outcome
        told = None if action is _UNCHANGED else action
        new = reading.read_result(self.state.guard, self._words, done.ask, objective, outcome, told)
        new = replace(new, action=old.action) if action is _UNCHANGED else new
        return reading.plain_feedback(
            self._record.correct(events.Correct(**vars(new), index=found[-1])).feedback
        )

    @_one_call
    def recommend(self, *, context: Data = None, baseline_action: Data) -> Proposal:
        """The safe action with the highest lower bound on f, or else the baseline's. Not a step."""
        request = reading.read_request(
            self.state.guard.layout, self._words, context, baseline_action
        )
        is_sound = self._record.functions_are_sound()
        asked = self._record.consult(core.recommend, self.state, request, is_sound)
        return reading.plain_proposal(asked, self._words)

    @_one_call
    def reweight(self, contexts: Data) -> None:
        """After a change of population: `cpcjax.reweight` on these unlabelled contexts."""
        contexts = self._words.encode(contexts, "context", "contexts")
        contexts = finite(
            self.state.guard.layout.in_order(contexts, "context", "contexts"), "contexts"
        )
        self._record.renew(events.Reweight(contexts=np.asarray(contexts, float)))

    @_one_call
    def recalibrate(self, history: History) -> None:
        """After a change of population: `cpcjax.recalibrate` on these fresh baseline outcomes."""
        record, guard = self._record, self.state.guard
        history = match_names(self._words.history(history), record.design.names)
        read_fresh(history, guard.layout, guard.constraints, guard.dtype)
        if not record.functions_are_sound():
            raise ValueError(str(Reason.CHANGED_FUNCTION))
        record.renew(replay.recalibration(history, record.functions, guard.layout, self._words))

    @_one_call
    def plan(self) -> Plan:
        """What the settings and the calibration rows allow. Print it before you start."""
        return make_plan(
            self.state.guard, self._record.population(), self._record.design.candidates
        )

    def log(self) -> "pandas.DataFrame":
        """One row for each step told. `corrected_from` holds what a correction replaced."""
        return log(self._record.now.steps, self._record.design)

    @_one_call
    def plot(self) -> "Figure":
        """The posteriors in the last context, and the safe set and the budget over time."""
        if not self._record.now.steps:
            raise ValueError("there is nothing to plot yet: call ask and tell first")
        return plot(self._record.initial, self._record.events, self._words)
