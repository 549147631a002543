"""Where a trial stands, as plain values and sentences. It needs no model, so it is quick."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Literal

import numpy as np

from cpcjax._guard.confirmation.verdict import dead_end, findings
from cpcjax._host.codec import Json
from cpcjax._reasons import Reason
from cpcjax._records import Arm
from cpcjax._step.advice import explain_alarm
from cpcjax._tables.cells import Cell
from cpcjax._trial import confirming, words
from cpcjax._trial.report import promises
from cpcjax._trial.report.promises import Account
from cpcjax._trial.store.events import Ask
from cpcjax._trial.store.formats import misapplied_lipschitz
from cpcjax._trial.store.record import Record
from cpcjax._trial.store.replay import Step, count_withdrawn
from cpcjax._trial.words import counted, listed, sentence

BY_CHOICE = "NOT_AS_PROPOSED"  # stands for a reason where the user took the baseline's action

Stage = Literal["not started", "searching", "confirming", "finished"]


@dataclass(frozen=True)
class Check:
    """An assumption, whether its test has raised an alarm, and what that means."""

    assumption: str
    status: Literal["no alarm", "alarm", "not tested"]
    detail: str


def checks(record: Record) -> tuple[Check, ...]:
    """Those that apply to this trial. With thresholds alone, none rests on the history."""
    found = _same_units(record), _same_baseline(record), _same_functions(record), _halted(record)
    return tuple(filter(None, found))


def _same_units(record: Record) -> Check | None:
    guard, name = record.now.state.guard, "The units are like those of the history"
    if guard.monitors.shift is None:
        return None
    if alarm := explain_alarm(replace(guard, monitors=guard.monitors._replace(outcome=None))):
        return Check(name, "alarm", sentence(alarm))
    if not record.now.issued:
        return Check(name, "not tested", "There are no units yet.")
    if guard.layout.context is None:
        return Check(name, "not tested", "Nothing is recorded of the units to compare them by.")
    return Check(name, "no alarm", "What is recorded of them shows no shift.")


def _same_baseline(record: Record) -> Check | None:
    guard, name = record.now.state.guard, "The baseline does no better than it did in the history"
    if guard.calibration is None:
        return None
    if (monitor := guard.monitors.outcome) is not None and monitor.has_risen:
        return Check(name, "alarm", sentence(str(Reason.OUTCOME_SHIFT)))
    scores = (
        np.zeros((0, 1)) if monitor is None else np.asarray(monitor.scores)[int(monitor.since) :]
    )
    if count := int(np.isfinite(scores).any(axis=1).sum()):
        detail = f"No improvement shows in {counted(count, 'fresh outcome')} of the baseline."
        return Check(name, "no alarm", detail)
    return Check(
        name,
        "not tested",
        "This takes controls: units that get the baseline's action by chance. No result of one is "
        "in. If the baseline has improved since the history, harm could go unseen.",
    )


def _same_functions(record: Record) -> Check | None:
    name = "The predictor and the weights are unchanged"
    if not record.functions.given:
        return None
    if record.functions_are_sound():
        return Check(name, "no alarm", "No change was found on a sample of the history.")
    return Check(name, "alarm", sentence(str(Reason.CHANGED_FUNCTION)))


def _halted(record: Record) -> Check | None:
    if not (status := int(record.now.state.guard.status)):
        return None
    return Check("The trial's inputs are valid", "alarm", sentence(str(Reason(status))))


def _which(steps: Sequence[Step]) -> str:
    numbers = sorted(step.number for step in steps)
    return f"step{'s' * (len(steps) > 1)} {listed(numbers, 8)}"


def warnings(record: Record, accounts: Sequence[Account]) -> Iterator[str]:
    """What limits the promise in this trial, other than an alarm."""
    steps = record.now.steps
    if overridden := [step for step in steps if step.overridden]:
        yield (
            f"In {_which(overridden)}, the action taken was neither the proposed one nor the "
            "baseline's. The promise does not cover that."
        )
    if missing := [step for step in steps if np.isnan(step.result.outcome).any()]:
        yield (
            f"An outcome is missing in {_which(missing)}. Where the unit left the baseline, it "
            "counts as the worst that it could have been."
        )
    is_corrected = any(len(step.versions) > 1 for step in steps)
    has_moved = not all(step.feedback.is_fallback for step in steps)
    for account in accounts:
        if account.spent > account.allowed and account.kind == "each step":
            yield "More steps are flagged than the trial can afford, so the promise may not hold."
        elif account.spent > account.allowed and has_moved and (is_corrected or overridden):
            yield (
                "The bound on the loss is past the allowance. If a correction or an action that "
                "was not proposed took it there, the promise may not hold."
            )
    yield from map(sentence, confirming.doubts(record))
    if withdrawn := count_withdrawn(record.events):
        yield (
            f"Corrections have withdrawn {counted(withdrawn, 'proposal')} that had been seen. If "
            "that changed which unit came next, the coin did not decide alone who was a control."
        )
    if misapplied_lipschitz(record.design) is not None:
        yield (
            "An older release misapplied this trial's Lipschitz constant, so the promise does not "
            "cover the steps that it took for certain to be safe."
        )


@dataclass(frozen=True)
class Fallbacks:
    """The steps, told or awaited, that took the baseline's action for one `Reason`."""

    reason: str
    count: int
    explanation: str


@dataclass(frozen=True)
class Gain:
    """A mean gain for each unit, with its interval."""

    estimate: float
    low: float
    high: float


@dataclass(frozen=True, kw_only=True)
class Answer:
    """The verdict of a confirmation, whose fields have the meanings that they have in `Verdict`.

    Attributes:
        action: The one action that was frozen, or None if the policy is not a single action.
        policy: That policy in words.
        rule: If it is a rule, a sentence for each of its actions.
        dead_end: Why more steps would not decide, if that is known.
        findings: The evidence in sentences.
    """

    decision: Literal["adopt", "reject", "undecided"]
    action: dict[str, Cell] | None
    policy: str
    rule: tuple[str, ...]
    objective: Gain
    confidence: float
    is_safe: bool
    is_unsafe: bool
    evidence: int
    steps_needed: float
    dead_end: str | None
    findings: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Summary:
    """A trial's present state. Print it, or take `as_json`.

    Attributes:
        stage: It is finished once every step has been told.
        headline: The verdict or the state, in a few words.
        progress: The counts below, in sentences.
        steps: T, which is the sum of the next three.
        told, awaited, left: Steps with a result, those asked and without one, and those not asked.
        moved: Of the told and the awaited, those that left the baseline.
        corrected: Steps whose results have been amended.
        verdict: None until a policy is frozen.
        promises: Each promise, and how much of it is spent.
        fallbacks: Why the other steps took the baseline's action, with the commonest reason first.
        checks: The tests of the assumptions.
        warnings: What else limits the promise.
    """

    stage: Stage
    headline: str
    progress: str
    steps: int
    told: int
    awaited: int
    left: int
    moved: int
    corrected: int
    verdict: Answer | None
    promises: tuple[Account, ...]
    fallbacks: tuple[Fallbacks, ...]
    checks: tuple[Check, ...]
    warnings: tuple[str, ...]

    @property
    def alarms(self) -> list[Check]:
        return [check for check in self.checks if check.status == "alarm"]

    def as_json(self) -> Json:
        """Every field in strict JSON's values. A number that is unknown or unbounded is None."""
        return _plain(asdict(self))

    def __str__(self) -> str:
        verdict = self.verdict
        reasons = [f"  {x.count:,} {x.reason}: {x.explanation}" for x in self.fallbacks]
        doubts = [*(check.detail for check in self.alarms), *self.warnings]
        paragraphs = [
            [f"{self.headline}. {self.progress}"],
            [verdict.policy, *(f"  {line}" for line in verdict.rule)] if verdict else [],
            [" ".join(verdict.findings)] if verdict else [],
            *([f"{x.promise} {x.standing}"] for x in self.promises),
            ["Why steps took the baseline's action:", *reasons] if reasons else [],
            *([f"warning: {doubt}"] for doubt in doubts),
        ]
        return "\n\n".join("\n".join(map(words.fill, lines)) for lines in paragraphs if any(lines))


def _plain(value: object) -> Json:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summarise(record: Record, fills_gaps: bool = True) -> Summary:
    """Call it as a trial calls everything, with 64-bit floats enabled."""
    now, steps = record.now, record.design.settings.steps
    waiting = now.waiting
    told, tests, verdict = len(now.steps), checks(record), _answer(record, fills_gaps)
    accounts = promises.accounts(record, all(check.status != "alarm" for check in tests))
    fallbacks = _fallbacks(record, waiting)
    moved = told + len(waiting) - sum(x.count for x in fallbacks)
    stage: Stage = "confirming" if verdict else "searching" if told or waiting else "not started"
    stage = "finished" if told >= steps else stage
    return Summary(
        stage=stage,
        headline=_headline(stage, verdict),
        progress=_progress(steps, told, len(waiting), moved),
        steps=steps,
        told=told,
        awaited=len(waiting),
        left=steps - told - len(waiting),
        moved=moved,
        corrected=sum(len(step.versions) > 1 for step in now.steps),
        verdict=verdict,
        promises=accounts,
        fallbacks=fallbacks,
        checks=tests,
        warnings=tuple(warnings(record, accounts)),
    )


def _headline(stage: Stage, verdict: Answer | None) -> str:
    if verdict is None:
        return {
            "not started": "The trial has not started",
            "searching": "The search is under way, and nothing is confirmed yet",
            "finished": "The trial has ended with no confirmation",
        }[stage]
    what = "the new policy" if verdict.action is None else "the new action"
    if verdict.decision == "adopt":
        return f"Adopt {what}: on average it is better than the baseline, and safe enough"
    if verdict.decision == "reject":
        why = "it is not safe enough" if verdict.is_unsafe else "it is worse than the baseline"
        return f"Reject {what}: {why}"
    if verdict.dead_end:
        return f"Undecided on {what}: {verdict.dead_end}"
    if stage == "finished":
        return f"The trial has ended without deciding on {what}"
    return f"The test of {what} is under way, and undecided so far"


def _progress(steps: int, told: int, awaited: int, moved: int) -> str:
    if not told and not awaited:
        return f"It has room for {counted(steps, 'unit')}."
    text = f"Results are in for {told:,} of {counted(steps, 'unit')}"
    text += f", and awaited for {awaited:,}." if awaited else "."
    return f"{text} In all, {counted(moved, 'unit')} got an action other than the baseline's."


def _fallbacks(record: Record, waiting: list[Ask]) -> tuple[Fallbacks, ...]:
    proposals = [step.proposal for step in record.now.steps if step.feedback.is_fallback]
    proposals += [x.proposal for x in waiting if x.proposal.is_fallback]
    counts = Counter(Reason(int(x.reason)) if x.is_fallback else None for x in proposals)
    return tuple(
        Fallbacks(BY_CHOICE, count, "another action was proposed, and the baseline's was taken")
        if reason is None
        else Fallbacks(reason.name, count, str(reason))
        for reason, count in counts.most_common()
    )


def _answer(record: Record, fills_gaps: bool) -> Answer | None:
    now, comparison = record.now, record.now.state.guard.comparison
    if comparison is None or now.issued < int(comparison.start):
        return None
    verdict, event = record.verdict(fills_gaps), confirming.frozen(record)
    rule = event and confirming.as_rule(record, event)
    action = rule.cases[0].action if rule and len(rule.cases) == 1 else None
    if action is not None:
        policy = f"The new action is {words.action(action)}."
    elif rule is not None:
        policy = "The new policy is this rule."
    else:
        policy = _recommended(record) if event else "The next proposal will freeze the new policy."
    names = promises.called(record.design)
    name, sign = promises.objective_of(record.design)
    return Answer(
        decision=verdict.decision,
        action=action,
        policy=policy,
        rule=() if rule is None or action else tuple(str(rule).splitlines()),
        objective=Gain(*map(float, verdict.objective)),
        confidence=float(verdict.confidence),
        is_safe=bool(verdict.is_safe),
        is_unsafe=bool(verdict.is_unsafe),
        evidence=int(verdict.evidence),
        steps_needed=float(verdict.steps_needed),
        dead_end=dead_end(verdict),
        findings=findings(verdict, names, name + " (where lower is better)" * (sign < 0)),
    )


def _recommended(record: Record) -> str:
    """A search that was frozen, by what it has given the units."""
    arms = Arm.POLICY, Arm.SAME_POLICY
    given = [x.proposal for x in confirming.asked_since(record) if int(x.proposal.arm) in arms]
    text = "The new policy is the search's recommendation for each unit."
    if not given:
        return text
    actions, counts = np.unique([np.ravel(x.action) for x in given], axis=0, return_counts=True)
    commonest = words.action(record.design.action_encoder.rows(actions[counts.argmax()])[0])
    if len(actions) == 1:
        return f"{text} For every unit that got it, that was {commonest}."
    return f"{text} For {counts.max():,} of the {len(given):,} that got it, that was {commonest}."
