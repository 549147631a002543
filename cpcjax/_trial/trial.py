"""The public face of a live experiment. Each method hands its call to the trial's service."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Concatenate, ParamSpec, TypeVar, cast

import jax

from cpcjax._guard.confirmation.verdict import Verdict
from cpcjax._host.files import PathLike, as_path
from cpcjax._host.process import collector_paused, without_debugging
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.history import History
from cpcjax._inputs.settings import Rules, Settings
from cpcjax._inputs.values import Data
from cpcjax._inputs.weights import Weights
from cpcjax._math.arrays import usual_promotion
from cpcjax._messages import warn
from cpcjax._records import Feedback, Proposal
from cpcjax._step.api import Missing, fills_gaps
from cpcjax._step.step import State
from cpcjax._trial import (
    asking,
    confirming,
    extending,
    finishing,
    opening,
    reading,
    sheets,
    telling,
)
from cpcjax._trial.design import make_design
from cpcjax._trial.excluding import read_excluded
from cpcjax._trial.functions import Functions
from cpcjax._trial.log import log
from cpcjax._trial.plan.plan import Plan, make_plan
from cpcjax._trial.plot import plot
from cpcjax._trial.report import page
from cpcjax._trial.report.summary import summarise
from cpcjax._trial.results import describe_gaps, read_results
from cpcjax._trial.rule import Rule
from cpcjax._trial.store.events import Id
from cpcjax._trial.store.journal import refuse_existing
from cpcjax._trial.store.record import Record
from cpcjax._trial.telling import UNCHANGED

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_P = ParamSpec("_P")
_R = TypeVar("_R")


@contextmanager
def _in_float64() -> Iterator[None]:
    """JAX's own decorator would stand between a warning and the user's line that caused it."""
    with jax.enable_x64(True), usual_promotion(), without_debugging():
        yield


def _one_call(
    method: Callable[Concatenate["Trial", _P], _R],
) -> Callable[Concatenate["Trial", _P], _R]:
    """Run the method in one thread at a time, and in float64 whatever the program's precision."""

    @functools.wraps(method)
    def wrapped(self: "Trial", *arguments: _P.args, **options: _P.kwargs) -> _R:
        with self._lock, _in_float64():
            return method(self, *arguments, **options)

    return cast(Callable[Concatenate["Trial", _P], _R], wrapped)


class Trial:
    """One real experiment, in which you `ask` what to do with a unit and `tell` how it went.

    The trial searches for the action with the highest objective, and keeps a promise about the
    outcome while it does. By default the promise is that, on average, at most a share `alpha` of
    the steps do more than `omega` worse than the baseline would have done.

    Tables may be pandas, polars or Arrow frames, or dicts of columns. They are matched by column
    name, and may hold text. Whatever you state about a column, and whatever comes back, is in your
    own names and units. Bad input raises a `ValueError`, and nothing is stored.

    Args:
        candidates: The actions to choose from: a table with a row for each, a list, a `Box` of
            continuous values, or a `Space` of typed parameters.
        history: Past units and their outcomes under the baseline. If every constraint is
            randomised or has a threshold, it needs no outcomes, and may be None.
        settings: The targets and the rules. The next eight arguments replace its fields of the
            same names, so you seldom need it.
        steps: T, the number of units that the promise covers. The default is 100.
        alpha: α, the share of the steps that may be more than `omega` worse. The default is 0.1.
        omega: ω, how much worse than the baseline is tolerable, in the outcome's units.
        epsilon: ε, the chance that the bound on the baseline misses at one step. It is part of α,
            and is chosen for you by default.
        eta: η, how fast the search grows cautious after a flag. It is chosen for you by default.
        confidence: The chance with which this one run must keep the promise, such as 0.95. Without
            it, the promise for each step is about the average over runs.
        control: The chance that a step is a randomised control, which takes the baseline's action.
            Controls notice if the baseline's outcome has risen since the history; 0.15 serves well.
            A randomised promise rests on them, and there the default is 0.3.
        preset: "default", "paper", or `Rules` of your own.
        seed: Fixes every random choice. The same seed and inputs give the same proposals, and
            other inputs give other coins.
        constraints: A `Constraint` for each column of the outcome. By default there is one, for
            which higher outcomes are better.
        predictor: Your own prediction of the outcome, in place of the built-in one: any Python
            function of one (context, action), or a fitted model with `.predict`. It must not have
            been fitted on the history's rows.
        scale: How noisy the outcome is for a (context, action), as a number above 0. It takes the
            same forms as `predictor`, and must not have been fitted on the history's rows either.
            Scores are divided by it, so the bound is tight for quiet units and wide for noisy ones.
        weights: `Weights`, for a history from another policy or another population.
        safe_actions: Actions that you know to be safe, as rows like the candidates. Under the
            promise for each step they are always allowed and never flagged.
        objective: "outcome" if the objective is the one outcome, or its negative where that is
            minimised. The history and `tell` then need no objective.
        cost: A column of the candidates that holds each action's cost, in the objective's units,
            and is no part of the action. The baseline's action needs a row too. Tell the objective
            as you measure it: the search, its estimates and the verdict all subtract the cost.
        earlier: Up to 20,000 earlier runs of any actions, as a `History` or as a `Trial`, whose
            candidates may differ. They give the search a start. The guard never sees them, so
            misleading ones can cost gain, and cannot cost the promise.
        path: A file to create for the record. Each call is then on disk before it returns, and
            `Trial.load` goes on from there.

    Raises:
        TrialFileError: If the file exists already or cannot be written. Any call that changes a
            trial also raises it if another `Trial` object has written to the file in the meantime.
            Calls that only read then show the file as it is now.
    """

    _record: Record

    @_in_float64()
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
        control: float | None = None,
        preset: str | Rules | None = None,
        seed: int = 0,
        constraints: Constraint | Sequence[Constraint] | None = None,
        predictor: Data = None,
        scale: Data = None,
        weights: Weights | None = None,
        safe_actions: Data = None,
        objective: str | None = None,
        cost: str | None = None,
        earlier: "History | Trial | None" = None,
        path: PathLike | None = None,
    ) -> None:
        if path is not None:
            refuse_existing(as_path(path))
        shortcuts: dict[str, Data] = {
            "steps": steps, "alpha": alpha, "omega": omega, "epsilon": epsilon, "eta": eta,
            "confidence": confidence, "control": control, "preset": preset,
        }  # fmt: skip
        changes = {name: value for name, value in shortcuts.items() if value is not None}
        has_omega, settings = settings is not None or omega is not None, settings or Settings()
        settings = replace(settings, **changes) if changes else settings
        functions = Functions.collect(predictor, weights, scale)
        design = make_design(
            candidates,
            history,
            settings,
            seed=seed,
            constraints=constraints,
            functions=functions,
            weights=weights,
            safe_actions=safe_actions,
            objective=objective,
            cost=cost,
        )
        if not has_omega and any(
            c.threshold is None and c.omega is None for c in design.constraints
        ):
            warn("omega is 0, so most steps will fall back: pass the tolerance as omega=...")
        runs = earlier._latest() if isinstance(earlier, Trial) else earlier
        self._open(opening.create(design, functions, runs, None if path is None else as_path(path)))

    @classmethod
    @_in_float64()
    def load(
        cls,
        path: PathLike,
        *,
        predictor: Data = None,
        scale: Data = None,
        weights: Weights | None = None,
        settings: Settings | None = None,
    ) -> "Trial":
        """Open a stored trial, and go on where it stopped. Opening never changes its record.

        Functions are never stored, so pass yours again. They are checked against the values that
        they gave when the trial was made.

        Args:
            path: The trial's file.
            predictor: The same predictor, if the trial had one.
            scale: The same scale, if it had one.
            weights: The same weights, if they held functions.
            settings: The same settings, if they held a function: a decay, a kernel, a search, an
                acquisition function or a β.

        Raises:
            TrialFileError: If the file is missing, damaged, or from a newer release.
        """
        trial = cls.__new__(cls)
        trial._open(
            opening.load(as_path(path), Functions.collect(predictor, weights, scale), settings)
        )
        return trial

    def _open(self, record: Record) -> None:
        self._record, self._lock = record, threading.RLock()

    @_one_call
    def _latest(self) -> Record:
        """The record to read from, with whatever another writer has added to the file."""
        return opening.latest(self._record)

    @_one_call
    def backup(self, path: PathLike) -> None:
        """Write a checked copy of the trial's file, which `Trial.load` can open.

        This is safe at any moment, even while another program writes to the trial or after one was
        killed. Copying the file by other means is safe only while no program is writing to it and
        no file whose name ends in `-journal` lies beside it.

        Args:
            path: Where to put the copy. An existing file is never overwritten.
        """
        if self._record.journal is None:
            raise ValueError("this trial has no file to back up: create it with Trial(path=...)")
        self._record.journal.backup(as_path(path))

    def __copy__(self) -> "Trial":
        """A trial to try things on. It has no file, so its steps never reach the real record."""
        twin = type(self).__new__(type(self))
        with self._lock:
            twin._open(self._latest().detached())
        return twin

    def __deepcopy__(self, memo: object) -> "Trial":
        return self.__copy__()

    @_one_call
    def __getstate__(self) -> tuple[Data, ...]:
        """Only NumPy's arrays travel: JAX's would arrive in the other program's precision."""
        record, names = self._record, ("settings", "constraints", "account")
        parts = jax.device_get({name: getattr(record.first, name) for name in names})
        return replace(record.first, **parts), record.functions, record.stored, record.journal

    @_in_float64()
    def __setstate__(self, state: tuple[Data, ...]) -> None:
        self._open(opening.resume(*state))

    @_one_call
    def _repr_html_(self) -> str:
        return page.for_notebook(summarise(self._latest()))

    def __repr__(self) -> str:
        record = self._latest()
        journal, now = self._record.journal, record.now
        place, pending = f" at {journal.path}" if journal else "", ""
        if now.pending or now.awaited:
            pending = f", {len(now.awaited)} awaited" if now.awaited else ", a proposal pending"
        state, steps = now.state, record.design.settings.steps
        flags = "" if state.guard.averaged.all() else f", {state.flags} of {state.budget} flags"
        return f"<Trial{place}: {state.step} of {steps} steps{flags}{pending}>"

    @property
    def state(self) -> State:
        """The optimiser's state, whose `step`, `flags` and `budget` show how far the trial is."""
        return self._latest().now.state

    @property
    def pending(self) -> Proposal | None:
        """The proposal with no id that awaits its `tell`, or None."""
        record = self._latest()
        return None if (asked := record.now.pending) is None else record.reader.proposal(asked)

    @property
    def awaited(self) -> dict[Id | None, Proposal]:
        """The proposals whose outcomes are awaited, by id, in the order in which you asked."""
        record = self._latest()
        return {x.id: record.reader.proposal(x) for x in sheets.awaited(record)}

    @_one_call
    def ask(
        self,
        *,
        context: Data = None,
        baseline_action: Data = None,
        suggestion: Data = None,
        id: Id | None = None,
        exclude: Data = None,
    ) -> Proposal:
        """Propose an action for the next unit.

        Args:
            context: What is known of the unit, with the history's columns. Leave it out if the
                history has no contexts.
            baseline_action: What the baseline would do with this unit. It is the fallback. With
                several baselines, give a row for each. You may leave it out if the history has a
                single action, or if `Weights` names the baseline's.
            suggestion: An action of your own policy, to use in place of the search. It need not be
                a candidate. It is taken if the guard allows it, and otherwise the step falls back.
            id: Text or a whole number that names the unit. With ids, many proposals can await
                their outcomes at once. Without one, asking again returns the same proposal until
                you `tell` its outcome.
            exclude: Actions that this unit must not get, whoever suggests them. A dict such as
                `{"supplier": ["birch"], "mg": cpcjax.Range(40, 60)}` leaves out every action that
                has any one of those values. A frame or a list of dicts leaves out the actions that
                match a whole row. The baseline's action is never excluded.

        Returns:
            The action and the reason for it. `named` has the action by column name, in your own
            types. `action` is a number or an array like a candidate, or the same dict as `named`
            if the actions hold text or a logarithmic range.
        """
        record = self._record.to_write()
        request = record.reader.request(context, baseline_action, suggestion, id, exclude)
        record.expect_asking()
        if (pending := record.now.pending) is not None and id is None:
            return record.reader.proposal(asking.repeat(record, pending, request))
        return record.reader.proposal(*asking.ask(record, [request]))

    @_one_call
    @collector_paused()
    def ask_batch(
        self,
        units: Data,
        *,
        baseline_action: Data = None,
        suggestion: Data = None,
        id: str = "id",
        exclude: Data = None,
        exclude_each: Data = None,
    ) -> "pandas.DataFrame":
        """Propose an action for each row of `units`. All of the proposals are stored, or none.

        The rows may be in any order. The guard takes them in a random one, so that a sorted sheet
        does not look like a change in the population, and you get them back in yours. If the
        guard holds back most of the round, a warning says why, and what would free it.

        Args:
            units: A table with a column of ids and the context's columns, or the path of a CSV or
                .xlsx file that holds one. Its other columns are copied to the sheet, and stored.
            baseline_action: The baseline's action: one for all units, or a row for each. By default
                it is in the units' columns `baseline_NAME`, or else as in `ask`.
            suggestion: Your own policy's actions, in the same form. See `ask`.
            id: The name of the column of ids.
            exclude: Actions that none of these units may get. See `ask`.
            exclude_each: Further exclusions for single units: a dict from a unit's id to its
                exclusion, or a list with an exclusion or None for each row. A column `exclude_NAME`
                of the units does the same for the action's column NAME, with `;` between values.

        Returns:
            The sheet: a frame with the units' own columns, the action's, `is_fallback`, `reason`,
            empty columns for the results, and a `trial_code` that ties each row to this trial.
            Fill in the results and pass it to `tell_batch`.
        """
        options = baseline_action, suggestion, id, exclude, exclude_each
        return sheets.proposals(
            self._record.reader, sheets.ask(self._record.to_write(), units, *options), id
        )

    @_one_call
    def sheet(self) -> "pandas.DataFrame":
        """The sheet of all the awaited units, with the same proposals and columns as before."""
        record = self._latest()
        asked = sheets.awaited(record)
        return sheets.proposals(record.reader, asked, sheets.id_name(asked))

    @_one_call
    def tell(
        self,
        *,
        objective: Data = UNCHANGED,
        outcome: Data,
        action: Data = None,
        id: Id | None = None,
    ) -> Feedback:
        """Record how a step went.

        Args:
            objective: The value of the quantity to maximise. None or NaN means that it is missing.
                Leave it out if the trial was made with `objective="outcome"`.
            outcome: The value that the promise is about, or one for each constraint. A missing
                outcome counts as the worst that it could be, unless the step was a fallback.
            action: The action that was taken, if it was not the proposed one. The step can still
                be flagged, but the promise covers only proposed actions and the baseline's.
            id: The unit's id, if it was asked with one.

        Returns:
            Whether the step was flagged, and by what margin.
        """
        record = self._record.to_write()
        if objective is UNCHANGED and not record.design.objective_is_outcome:
            raise TypeError(
                "tell needs objective=..., which may be None if it is missing. Where it is always "
                'the outcome, make the trial with objective="outcome"'
            )
        objective = None if objective is UNCHANGED else objective
        asked = telling.find(record, None if id is None else reading.read_id(id))
        result = self._record.reader.result(asked, objective, outcome, action)
        return reading.plain_record(telling.tell(record, [result])[0].feedback)

    @_one_call
    @collector_paused()
    def tell_batch(
        self,
        results: Data,
        *,
        id: str = "id",
        objective: str = "objective",
        absent: float | None = None,
    ) -> "pandas.DataFrame":
        """Record a table of results. All of them are stored, or none.

        A row with no result at all stays awaited. A row with only some of its results is stored
        with the others missing, and you get a warning. A row that was told before is skipped if it
        is unchanged. A changed one is refused, and so is the sheet of another trial.

        Args:
            results: A table with the ids, the objective, and the outcome's columns, which are named
                as in the history or else "outcome". If it has the action's columns too, they say
                what was really taken. Other columns are ignored. It may be the path of a CSV or
                .xlsx file.
            id: The name of the column of ids.
            objective: The name of the objective's column. It may be the outcome's own.
            absent: For an export that lists only the units where something happened: the value of
                every result of the others, such as 0. It is given to the awaited units that the
                table leaves out, in each sheet of which it lists any. The log marks them.

        Returns:
            The rows of the log for the steps that were told.
        """
        record = self._record.to_write()
        found = read_results(record, results, id, objective, absent=absent)
        finished = telling.tell(record, found.told)
        if found.gaps:
            warn(describe_gaps(found.gaps, record.design.outcome_names))
        return log(finished, self._record.reader)

    def give_up(self, id: Id | None = None) -> Feedback:
        """Stop waiting for an outcome. It is then missing, and counts as the worst it could be.

        If the unit got the baseline's action after all, `tell` that action instead.

        Args:
            id: The unit's id, if it was asked with one.
        """
        return self.tell(objective=None, outcome=None, id=id)

    @_one_call
    def correct(
        self,
        *,
        objective: Data = UNCHANGED,
        outcome: Data = UNCHANGED,
        action: Data = UNCHANGED,
        id: Id | None = None,
        step: int | None = None,
    ) -> Feedback:
        """Amend a step that was told, by default the last one. Both versions stay on record.

        A pending proposal with no id rested on the mistake, so it is withdrawn and you ask again.
        Proposals with ids may be under way, so they stand. You get a warning if the mistake let the
        trial risk more than its promise allows.

        Args:
            objective: The right objective. Whatever you leave out stays as it was.
            outcome: The right outcome.
            action: The action that was really taken.
            id: The id of the unit to amend.
            step: Or its `step` in the log.
        """
        record = self._record.to_write()
        (done,) = telling.correct(
            record, telling.amendment(record, id, step, objective, outcome, action)
        )
        return reading.plain_record(done.feedback)

    @_one_call
    def recommend(
        self, *, context: Data = None, baseline_action: Data = None, exclude: Data = None
    ) -> Proposal:
        """The best action found so far that the search holds to be safe, or else the baseline's.

        This is not a step. Nothing is stored or spent, and the promise does not cover it. After
        `confirm`, it is the frozen policy, with a warning if the verdict has gone against that.

        Args:
            context: The unit to recommend for, as in `ask`. Leave it out to get the best single
                action for units like the history's.
            baseline_action: What the baseline would do with it, as in `ask`.
            exclude: Actions not to recommend, as in `ask`. Where the frozen policy takes one, you
                get the baseline's action, since no other has been confirmed.

        Returns:
            A proposal, whose `gain` is the model's estimate of the gain in the objective, with the
            model's 95% interval. With a search of your own, `gain` is None.
        """
        return confirming.recommend(self._latest(), context, baseline_action, exclude)

    @_one_call
    def recommend_batch(
        self,
        units: Data,
        *,
        baseline_action: Data = None,
        id: str = "id",
        exclude: Data = None,
        exclude_each: Data = None,
    ) -> "pandas.DataFrame":
        """`recommend` for each row of `units`. Use it to apply an adopted policy to new units.

        It works during the trial and after its last step. Nothing is stored or spent. You get a
        warning if the verdict has gone against the policy.

        Args:
            units: A table with a column of ids and the context's columns, of up to a million rows,
                or the path of a file that holds one.
            baseline_action: The baseline's action: one for all units, or a row for each.
            id: The name of the column of ids.
            exclude: Actions not to recommend for any unit, as in `ask`.
            exclude_each: Further exclusions for single units, as in `ask_batch`.

        Returns:
            A frame with the ids, the action's columns, `is_fallback` and `reason`; and the model's
            `gain` in the objective, between `gain_model_low` and `gain_model_high`.
        """
        return sheets.recommend(self._latest(), units, baseline_action, id, exclude, exclude_each)

    @_one_call
    def effects(self, *, baseline_action: Data = None, exclude: Data = None) -> "pandas.DataFrame":
        """What the search's model believes each action gains, on units like the history's.

        These are the model's estimates, adjusted for the context, with its own 95% intervals. They
        are no guarantee, and the best of them tends to look better than it is. After `confirm`, the
        model learns no more, and `verdict` has the figures that can be trusted.

        Args:
            baseline_action: What to compare with. By default, it is what the baseline did with
                each unit of the history.
            exclude: Actions not to list, as in `ask`.

        Returns:
            A row for each action, with the best first; for more than 50 candidates or a `Box`, the
            best 12. `tried` counts the told steps that took it. `gain`, `gain_model_low` and
            `gain_model_high` are for the objective, and the same columns follow for each outcome,
            with its name in front. A gain is positive where the action is better, also for an
            outcome that is minimised. `is_safe` says whether the model would recommend the action.
        """
        record = self._latest()
        baselines = None if baseline_action is None else record.reader.baselines(baseline_action)
        return finishing.effects(record, baselines, read_excluded(exclude, record.design))

    @_one_call
    def rule(self) -> Rule:
        """The rule that `confirm` has frozen, or else the one that it would freeze now. Print it.

        A rule has up to eight cases over your own columns, and each names an action or the
        baseline's. It is fitted to the gains that the search's model expects on the known units,
        among the actions that the model believes safe there. Only a verdict can vouch for it.

        Raises:
            ValueError: If the policy is the recommendation of a `Search` of your own, or one that
                release 0.3.0 froze.
        """
        return confirming.rule(self._latest())

    @_one_call
    def confirm(self, *, action: Data = None, exclude: Data = None) -> None:
        """Freeze a policy, and make the remaining steps a randomised comparison with the baseline.

        Go on asking and telling as before. A fair coin makes each step a control, or offers it the
        policy's action under the guard, whose promise holds throughout. The search learns no more,
        so first tell the results that it should know. `verdict` gives the answer.

        The policy is stored in the trial's file, and nothing later changes it. Confirming the same
        one again changes nothing. Confirming another starts afresh, with half the chance of a wrong
        adoption that the one before had. Both give a warning, as does a rule that never leaves the
        baseline's action.

        Args:
            action: The one action to give every unit: a candidate, or an action that a step has
                taken. By default the policy is the rule that `rule` shows. With a `Search` of your
                own, it is that search's recommendation for each context.
            exclude: Actions that the policy must never take, such as one that has been withdrawn.
                See `ask`.

        Raises:
            ValueError: If no steps are left, if the guard can allow no more moves, or if the action
                is not on offer or is the baseline's own. The trial then stays as it was.
        """
        record, encoded = self._record.to_write(), self._record.reader.action(action, "action")
        confirming.freeze(record, encoded, read_excluded(exclude, record.design))

    @_one_call
    def verdict(self, *, missing: Missing = "worst") -> Verdict:
        """Whether to adopt the policy that `confirm` froze. Print it, or read its `decision`.

        You may read it after every step, and stop as soon as it decides. The chance that it ever
        adopts a policy which breaks a constraint is at most 0.05, or 1 − `confidence`. So is the
        chance that it adopts one which is no better than the baseline, with one exception: it
        cannot see a loss in the objective that is too rare to have happened yet. Before `confirm`
        it says how many steps to keep for a confirmation.

        Args:
            missing: With "worst", a decision must hold whatever the missing results were, within
                their limits or else within the values seen. "random" leaves them out, which is
                sound only if their loss had nothing to do with how the units did.
        """
        return confirming.verdict(self._latest(), missing)

    @_one_call
    def extend(self, *, steps: int) -> None:
        """Add steps to the trial, at any time. Its results, flags, evidence and ids all stay.

        The allowance or the budget of flags becomes that of the new total. The promise on average
        and the verdict hold whatever made you go on. Under the promise for each step the budget of
        flags does too, but the bound's share ε of misses is exact only if your decision did not
        depend on the results, and you get a warning that says so.

        Args:
            steps: How many more.

        Raises:
            ValueError: Under the promise for each step with `confidence`, which needs a length that
                was fixed beforehand. The trial then stays as it was.
        """
        record = self._record.to_write()
        extending.grow(record, extending.more_steps(record, steps))

    @_one_call
    def add_candidates(self, candidates: Data) -> None:
        """Add actions to choose from. The search keeps what it knows, and no promise changes.

        Args:
            candidates: Rows like the first candidates, with their cost if the trial has one. They
                may hold new levels. Those that the trial has already are passed over.

        Raises:
            ValueError: If the trial searches a `Box`, or has frozen a policy. It stays as it was.
        """
        record = self._record.to_write()
        extending.grow(record, extending.more_candidates(record, candidates))

    @_one_call
    def reweight(self, contexts: Data) -> None:
        """After the mix of units has changed, weight the history towards the new population.

        This helps only where the history has units like the new ones. Otherwise, `recalibrate`.
        Both are refused under the promise on average and with `confidence`, which need units that
        are drawn alike throughout.

        Args:
            contexts: A table of contexts from the new population. It needs no outcomes.
        """
        telling.reweight(self._record.to_write(), contexts)

    @_one_call
    def recalibrate(self, history: History) -> None:
        """After the population has changed, bound the baseline by fresh outcomes of it.

        The prediction of the outcome, ε and the flags that are spent stay as they are. Under the
        promise on average or with `confidence` this is refused, and you need a new trial.

        Args:
            history: Units of the new population that got the baseline's action.
        """
        telling.recalibrate(self._record.to_write(), history)

    @_one_call
    def plan(self) -> Plan:
        """What the settings and the history allow, with any warnings. Print it before you start."""
        return make_plan(self._latest())

    def log(self) -> "pandas.DataFrame":
        """A row for each step that has been told, in the order in which you asked.

        Where a field has several columns, each is called `field_NAME`. If every promise is an
        average, nothing is flagged: read the last `gain_bound` in place of `q` and `beta`.

        | Column | Meaning |
        |---|---|
        | `step` | The step's number, from 1. |
        | `id` | The unit's id, if any step has one. |
        | `at` | When the result was told or last corrected, in UTC. |
        | `context_NAME` | The unit's context, as you gave it. |
        | `baseline_action` | What the baseline would have done. |
        | `suggestion` | What your own policy put forward, if anything. |
        | `excluded` | The actions that the unit could not get, if any step had such. |
        | `proposed_action`, `action` | What was proposed, and what was taken. |
        | `objective`, `outcome` | The results that you told. |
        | `cost` | What the action that was taken costs, if the trial has a `cost`. |
        | `is_absent` | Whether the results were filled in by `absent`, if any were. |
        | `bound` | What the outcome was compared with: the bound on the baseline, or a threshold. |
        | `q` | The margin by which the outcome met that, ω included. Below 0 is a flag. |
        | `gain_bound` | Under the average, a lower confidence bound on the mean gain. |
        | `gain_bound_steps` | That bound covers steps 1 to this one: all asked by then. |
        | `turn` | After any batch, the step's place in the order in which the guard took them. |
        | `beta` | How cautious the search was. At infinity it could take no risk. |
        | `flags_left` | How many more flags the trial could afford when it proposed this. |
        | `arm` | In a confirmation: `policy` or `control` if the step is evidence. |
        | `reason` | Why this action was proposed: the name of a `Reason`. |
        | `is_fallback` | Whether the action taken was the baseline's. |
        | `is_flagged` | Whether the step counts against the budget of flags. |
        | `is_overridden` | Whether the action was neither the proposed one nor the baseline's. |
        | `corrected_from` | The results that corrections have replaced. |
        """
        record = self._latest()
        return log(record.now.steps, record.reader)

    @_one_call
    def report(self, path: PathLike, *, missing: Missing = "worst") -> None:
        """Write the trial as one HTML page, for someone who did not run it. Call it at any time.

        The page opens with the verdict, or else with the present state. Then come the promise and
        how much of it is spent, each action's estimated gain, the results over time, why steps fell
        back, the checks and warnings, the corrections, and the design. It has no script, needs no
        network, and prints well.

        Args:
            path: The file to write. An earlier report there is replaced.
            missing: How the verdict treats missing results, as in `verdict`.

        Raises:
            FileExistsError: If something that is not a report is there. It is left as it is.
        """
        page.write_report(self._latest(), as_path(path), fills_gaps(missing))

    @_one_call
    def plot(self) -> "Figure":
        """A figure of the actions taken, what the search believes of them, and the budget spent."""
        record = self._latest()
        if not record.now.steps:
            raise ValueError("there is nothing to plot yet: call ask and tell first")
        return plot(record.initial, record.events, record.design.action_encoder)
