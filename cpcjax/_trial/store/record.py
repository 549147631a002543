"""A trial's record: its design and its events, in memory and on disk, and the state they give."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby

import jax
import numpy as np

from cpcjax._guard import confirm
from cpcjax._guard.confirmation.verdict import Verdict
from cpcjax._guard.exclusion import are_excluded
from cpcjax._guard.state import Guard
from cpcjax._host import programs
from cpcjax._inputs.shuffle import table_hash
from cpcjax._inputs.values import Numbers
from cpcjax._reasons import Reason
from cpcjax._records import Proposal
from cpcjax._step import estimates, step
from cpcjax._step.advice import explain_alarm
from cpcjax._step.api import checked, refuse_suggestion_once_frozen
from cpcjax._step.state import State
from cpcjax._trial import confirming, excluding
from cpcjax._trial.design import Design
from cpcjax._trial.functions import Functions, Values, with_values
from cpcjax._trial.reading import Reader, Request
from cpcjax._trial.store import events, recognition, replay, snapshot
from cpcjax._trial.store.asking import Turn, ask_many, expect_asking
from cpcjax._trial.store.events import Ask, Event, Id, Tell
from cpcjax._trial.store.journal import Journal, TrialFileError
from cpcjax._trial.store.start import Start
from cpcjax._warn import warn

MOST_AWAITED = 10_000


class Record:
    """Every change is computed, then written, then adopted, so a failure leaves all as it was.

    Attributes:
        design, functions: What is fixed at the start.
        journal: The file, or None if the trial lives in memory alone.
        events: All that has happened, with corrections as events of their own.
        reader: Converts between the user's values and the record's.
        has_moved: Whether a search that was frozen now recommends other actions than it did. No
            later step is then evidence.
    """

    def __init__(
        self,
        design: Design,
        functions: Functions,
        past: Sequence[Event],
        journal: Journal | None,
        keep: bool = False,
    ) -> None:
        """A record that has a file, or with `keep` will have one, stores its compiled programs."""
        self.design, self.functions, self.journal = design, functions, journal
        self._keep = keep or journal is not None
        self._steady = recognition.steady(design, functions)
        self._replay(past)
        self._alarms = 0  # how many have been reported
        self._newer: Record | None = None  # see `latest`

    @cached_property
    def _start(self) -> Start:
        """A trial that is opened from a snapshot may never need it."""
        return Start(self.design, self._keep)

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
        """Let the programs of a first `ask` compile beside the search's."""
        if self._now is None:
            expect_asking(self.design, self._keep, self._start.shapes())

    def _starting_from(self, state: State) -> replay.Replay:
        former = self.design.misapplied_lipschitz
        return replay.Replay(state, keep=self._keep, former_lipschitz=former)

    def _replay(self, past: Sequence[Event]) -> None:
        """Start from the file's snapshot, unless a later correction has changed what led to it."""
        kept = self.journal and snapshot.read(self.journal)
        if kept and any(isinstance(event, events.Correct) for event in past[kept.events :]):
            kept = None
        self._now: replay.Replay | None = self._starting_from(kept.state) if kept else None
        layout = self.guard.layout
        self.events = replay.completed(past, self.functions, layout, self.design.encoders)
        self._in_snapshot = len(kept.feedback) if kept else 0  # how many steps it covers
        if kept:
            start = replay.restore(self.now, self.events[: kept.events], kept.feedback)
            self._now = replay.apply(start, *self.events[kept.events :])
        elif past:
            self._now = replay.replay(self.initial, self.events)
        self._make_reader()
        self.has_moved = confirming.has_moved(self)

    def _make_reader(self) -> None:
        """The default for the baseline's action is that of the rows which now calibrate."""
        fresh = [x.history for x in self.events if isinstance(x, events.Recalibrate)]
        usual = self.design.usual_action([self.design.history, *fresh][-1])
        self.reader = Reader(self.design, self.guard, usual)

    def detached(self) -> "Record":
        """A copy with no file. Nothing that the two share is ever changed in place."""
        twin = copy.copy(self)
        twin.journal = twin._newer = None
        return twin

    def latest(self) -> "Record":
        """The record to read from: this one, or a newer one if another writer has been at work.

        This one stays as it is, and so stays barred from writing. If it caught up, a result that
        was meant for its own pending proposal could be told for the other writer's.
        """
        known = self._newer or self
        if known.journal is None or not known.journal.path.exists():
            return known
        journal = Journal(known.journal.path)
        try:
            if not known.journal.has_changed():
                return known
            entries = journal.read()
        except TrialFileError as error:
            warn(f"{error}. What you see here is the trial as this program last knew it.")
            return known
        if journal.first_crc != known.journal.first_crc:
            raise TrialFileError(f"{journal.path} now holds another trial: open it with Trial.load")
        newer = self.detached()
        newer.journal = journal
        newer._replay([events.from_entry(entry) for entry in entries[1:]])
        self._newer = newer
        return newer

    def refuse_if_behind(self) -> None:
        """Refuse to go on from a state that another writer has overtaken."""
        if self.journal is not None and self.journal.has_changed():
            raise self.journal.fallen_behind()

    def _adopt(self, new: Sequence[Event], after: replay.Replay) -> None:
        """Write the events, and only then take on the state that they lead to."""
        if self.journal is not None and new:
            covered = 0 if isinstance(new[0], events.Correct) else self._in_snapshot
            is_due = snapshot.is_due(after.state, len(after.steps), covered)
            kept = snapshot.encode(after) if is_due else None
            self.journal.append(*map(events.to_entry, new), snapshot=kept)
            self._in_snapshot = len(after.steps) if is_due else covered
        self.events, self._now, self._newer = [*self.events, *new], after, None
        self._report_alarm()

    def ask(self, requests: Sequence[Request]) -> list[Ask]:
        """A proposal for each request, in their order and in one transaction.

        The guard takes the units in a random order, and each proposal allows for those before it.
        Otherwise a sheet that is sorted by age would look like a population that grows older, and
        the first rows would get all the risky steps.

        When the step of `confirm_at` comes, which may be within a batch, the policy is frozen.
        """
        self.refuse_too_many(len(requests))
        self._refuse_used_ids(requests)
        if any(request.suggestion is not None for request in requests):
            refuse_suggestion_once_frozen(self.now.state, len(requests))
        turns, now, start = self._turns(requests), self.now, self.design.settings.confirm_at
        new: list[Event] = []
        if start is not None and now.issued + len(turns) > start and not confirming.frozen(self):
            before, freeze = int(start) - now.issued, confirming.propose(self, None, None)
            new = [*self._propose(now, turns[:before], len(requests)), freeze]
            turns, now = turns[before:], replay.apply(now, *new)
            confirming.warn_if_idle(freeze)
        asked = self._propose(now, turns, len(requests))
        if self.has_moved:
            asked = list(map(_as_no_evidence, asked))
        self._adopt([*new, *asked], replay.apply(now, *asked))
        return sorted((x for x in (*new, *asked) if isinstance(x, Ask)), key=lambda x: x.number)

    def repeat(self, pending: Ask, request: Request) -> Ask:
        """The pending proposal again. It cannot be taken back, as its coin has been seen."""
        if request.excluded is not None:
            proposal, grain = pending.proposal, self.guard.grain
            actions = np.ravel(proposal.baseline_action), np.ravel(proposal.action)
            if programs.call(are_excluded, grain, request.excluded.boxes.padded(), *actions):
                raise ValueError(
                    "the pending proposal is for an action that you now exclude, and cannot be "
                    "taken back: give that unit the baseline's action, say so with "
                    "tell(action=...), and then ask for the next"
                )
        if not pending.was_for(request.context, request.baselines, request.suggestion):
            warn(
                "this is the pending proposal, made for another context, baseline action or "
                "suggestion: tell its outcome first, or give each unit an id"
            )
        return pending

    def _turns(self, requests: Sequence[Request]) -> list[Turn]:
        """The units in the order in which the guard takes them.

        The paper's preset keeps the user's order for the promise for each step, so there only the
        shift monitor sees the units shuffled. An average needs the shuffle for its proof, and a
        confirmation needs it so that its evidence is not just the first rows of every sheet.
        """
        design, first, count = self.design, self.now.issued, len(requests)
        if count < 2:
            return [Turn(request) for request in requests]
        drawn = self._shuffled(requests)
        comparison = self.guard.comparison
        is_confirming = comparison is not None and first + count > int(comparison.start)
        if design.settings._switches.shuffles_rounds or self.guard.averaged.any() or is_confirming:
            return [Turn(requests[row], place=first + row) for row in drawn]
        seen = [(requests[row].context, requests[row].baselines) for row in drawn]
        return [Turn(x, monitored=unit) for x, unit in zip(requests, seen, strict=True)]

    def _shuffled(self, requests: Sequence[Request]) -> list[int]:
        """A random order, which depends on the seed, the design, the step and the units."""
        units = np.array([np.append(x.context, x.baselines) for x in requests])
        key = [self.design.seed % 2**64, self.now.issued, int(table_hash(units))]
        key += [] if self.design.salt is None else [self.design.salt]
        return np.random.default_rng(key).permutation(len(requests)).tolist()

    def _propose(self, now: replay.Replay, turns: Sequence[Turn], batch: int) -> list[Ask]:
        """A proposal for each of these units, which are some of a batch of that size."""
        requests = [turn.request for turn in turns]
        if batch == 1:
            return [self._consult(now.state, step.ask, x, x.suggestion) for x in requests]
        state, values = self._prepare(now.state, requests)
        excluded = excluding.padded([request.excluded for request in requests], self.design)
        questions = list(map(Turn.question, turns, values, excluded))
        return [
            replace(_as_event(proposal, turn.request), place=turn.place, monitored=turn.monitored)
            for turn, proposal in zip(turns, ask_many(state, questions, now.keep), strict=True)
        ]

    def used_ids(self) -> set[str]:
        """As text, the id of every unit that has been asked with one."""
        return {str(x.id) for x in self.events if isinstance(x, Ask) and x.id is not None}

    def _refuse_used_ids(self, requests: Sequence[Request]) -> None:
        if all(request.id is None for request in requests):
            return
        used = {id.strip() for id in self.used_ids()}  # A file cannot tell "u1 " from "u1".
        for row, request in enumerate(requests):
            if str(request.id).strip() in used:
                where = f" in row {row}" if len(requests) > 1 else ""
                raise ValueError(
                    f"id {request.id!r}{where} is in use: give each unit its own, or find its "
                    "proposal in trial.awaited or the log"
                )
            used.add(str(request.id).strip())

    def refuse_too_many(self, count: int) -> None:
        """Refuse to ask for this many more steps, if there is no room for them."""
        guard = self.guard
        if self.now.pending is not None:
            raise ValueError("a proposal with no id is pending: tell its outcome first")
        if len(self.now.awaited) + count > MOST_AWAITED:
            raise ValueError(
                f"at most {MOST_AWAITED:,} steps can be awaited, and these {count:,} would pass "
                "that: ask for fewer, or tell some first"
            )
        if count > (left := guard.settings.steps - self.now.issued):
            why = f"only {left} steps are left for these {count} units" if left else Reason.FINISHED
            raise ValueError(f"{why}: use recommend, or start a new trial")

    def functions_are_sound(self) -> bool:
        """Whether the user's functions still give the values that the bound was calibrated with."""
        return not recognition.has_changed(self.design, self._steady)

    def recommend(self, request: Request) -> Ask:
        """The search's best action for this unit. It is no step, so nothing is stored."""
        return self._consult(self.now.state, estimates.recommend, request)

    def _prepare(self, state: State, requests: Sequence[Request]) -> tuple[State, list[Values]]:
        """The state to ask of, and the user's functions at each unit.

        If those functions have changed, the state is one in which every step falls back.
        """
        self._report_alarm()
        if not requests or self.functions_are_sound():
            return state, self.evaluate(requests)
        warn(f"{Reason.CHANGED_FUNCTION}. Until then, every step falls back.")
        rows, stored = state.guard.layout.baselines, self.design.values
        unknown = {name: np.full((rows, x.shape[1]), np.nan) for name, x in stored.items()}
        halted = replace(state, guard=state.guard.halted(Reason.CHANGED_FUNCTION))
        return halted, [unknown] * len(requests)

    def evaluate(self, requests: Sequence[Request]) -> list[Values]:
        """The user's functions at each unit's baseline actions."""
        if not requests or not self.functions.given:
            return [{}] * len(requests)
        layout, contexts = self.guard.layout, None
        if layout.context is not None:
            contexts = np.array([x.context.reshape(layout.context) for x in requests])
            contexts = contexts.repeat(layout.baselines, axis=0)
        actions = np.array([x.baselines for x in requests]).reshape(-1, *layout.action)
        found = self.functions.evaluate(contexts, actions, self.design.encoders)
        each = zip(*(np.split(values, len(requests)) for values in found.values()), strict=True)
        return [dict(zip(found, values, strict=True)) for values in each]

    def _consult(
        self,
        state: State,
        function: Callable[..., Proposal],
        request: Request,
        *rest: np.ndarray | None,
    ) -> Ask:
        """Call `ask` or `recommend` for one unit."""
        state, (values,) = self._prepare(state, [request])
        arguments = with_values(state, values), request.context, request.baselines, *rest
        (excluded,) = excluding.padded([request.excluded], self.design)
        proposal = programs.call(function, *arguments, excluded, keep=self.now.keep)
        return _as_event(jax.device_get(proposal), request)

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
        results = list(map(self.reader.with_objective, results))
        now = replay.apply(self.now, *results)
        finished = list(now.steps[len(self.now.steps) :])
        self._adopt(results, now)
        for done in finished:
            self._warn_if_overridden(done)
        return finished

    def correct(self, *corrections: events.Correct) -> list[replay.Step]:
        """Replay the trial with these results in place of those told, and return their steps."""
        corrections = tuple(map(self.reader.with_objective, corrections))
        before = [self.now.steps[x.index] for x in corrections]
        self._adopt(corrections, replay.replay(self.initial, [*self.events, *corrections]))
        done, guard = [self.now.steps[x.index] for x in corrections], self.guard
        for each in done:
            self._warn_if_overridden(each)
        # The account of an average can be overdrawn by fallbacks alone, and no harm is done then.
        old, new = (
            np.reshape([x.result.outcome for x in steps], (-1, len(guard.constraints)))
            for steps in (before, done)
        )
        got_worse = ~(np.asarray(guard.signs) * (new - old) >= 0)
        costs_more = np.any(got_worse & guard.averaged & ~np.isnan(old))
        proposals = [x.proposal for x in self.now.awaited.values()]
        took_risks = not all(
            x.is_fallback for x in proposals + [x.feedback for x in self.now.steps]
        )
        is_flagged = any(x.feedback.is_flagged for x in done)
        has_too_many = is_flagged and guard.most_flags > self.now.state.budget
        if has_too_many or (costs_more and took_risks and guard.is_overspent()):
            what = (
                "the flags pass the budget"
                if has_too_many
                else "the bound on the total loss passes the allowance of omega times steps"
            )
            warn(
                f"with this correction {what}, or may once all outcomes are in. Risks were taken "
                "that the true outcome would have ruled out, so the promise may not hold for the "
                "steps so far. Later steps fall back unless there is room for them."
            )
        return done

    def renew(self, event: events.Reweight | events.Recalibrate) -> None:
        """Answer a change of population. Awaited steps keep the bounds that they were given."""
        if self.now.pending is not None:
            raise ValueError(
                "a proposal is pending under the old calibration: tell its outcome first"
            )
        after = replay.apply(self.now, event)
        calibration = checked(after.state).guard.calibration
        if calibration and not calibration.has_valid_weights:
            raise ValueError(str(Reason.INVALID_WEIGHT))
        self._adopt([event], after)
        self._make_reader()

    def confirm(self, event: events.Confirm) -> None:
        """Freeze a policy."""
        self._adopt([event], replay.apply(self.now, event))
        self.has_moved = False

    def verdict(self, fills_gaps: bool = True) -> Verdict:
        """On the results so far, as NumPy's arrays."""
        found = programs.call(confirm.verdict, self.guard, fills_gaps, keep=self._keep, once=True)
        found = jax.device_get(found)
        # The rows of one sheet share the first part of their codes.
        asks = (x for x in reversed(self.events) if isinstance(x, Ask))
        stems = groupby(x.sheet and x.sheet["code"].split("-")[0] for x in asks)
        stem, latest = next(stems, (None, ()))
        batch = sum(1 for _ in latest) if stem else found._caveats.batch
        return replace(found, _caveats=found._caveats._replace(batch=batch))

    def population(self) -> Numbers | None:
        """The unlabelled contexts that the weights were last learned from, if they still apply."""
        for event in reversed(self.events):
            if isinstance(event, events.Reweight | events.Recalibrate):
                return getattr(event, "contexts", None)
        return self.design.trial_contexts

    def _warn_if_overridden(self, done: replay.Step) -> None:
        if not done.overridden:
            return
        if self.design.is_astray(done.action, np.ravel(done.proposal.baseline_action)):
            unit = f"step {done.number}" if done.ask.id is None else f"id {done.ask.id!r}"
            warn(
                f"the action of {unit}, {self.design.action_encoder.rows(done.action)[0]}, is far "
                "beyond every candidate, so the search takes it for a typing slip and learns "
                "nothing from it: use correct to mend it"
            )
        warn(
            "the guarantee does not cover this step: its action was neither the proposed one nor "
            "the baseline's"
        )

    def _report_alarm(self) -> None:
        """Warn once of each alarm, and again whenever the trial is reopened with it on."""
        guard, known = self.guard, self._alarms
        self._alarms = guard.alarms()
        if self._alarms > known:
            warn(str(explain_alarm(guard)))


def _as_event(proposal: Proposal, request: Request) -> Ask:
    return Ask(
        proposal=proposal,
        id=request.id,
        given=request.given,
        suggestion=request.suggestion,
        excluded=request.excluded and request.excluded.words,
        sheet=request.sheet,
    )


def _as_no_evidence(asked: Ask) -> Ask:
    return replace(asked, proposal=asked.proposal._replace(arm=0 * asked.proposal.arm))
