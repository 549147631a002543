"""Where a trial stands, as plain values and sentences. It needs no model, so it is quick."""

import math
from collections import defaultdict
from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np

from cpcjax import _messages as words
from cpcjax._guard.confirmation.verdict import dead_end, findings
from cpcjax._host.codec import Json
from cpcjax._messages import counted
from cpcjax._reasons import Reason
from cpcjax._records import Arm
from cpcjax._tables.read import Cell
from cpcjax._trial import confirming
from cpcjax._trial.log import costs
from cpcjax._trial.report import promises
from cpcjax._trial.report.checks import Check, checks, plainly, warnings
from cpcjax._trial.report.promises import Account
from cpcjax._trial.store.events import Ask
from cpcjax._trial.store.record import Record

BY_CHOICE = "NOT_AS_PROPOSED"  # stands for a reason where the user took the baseline's action

Stage = Literal["not started", "searching", "confirming", "finished"]


@dataclass(frozen=True)
class Fallbacks:
    """The steps, told or awaited, that took the baseline's action for one `Reason`."""

    reason: str
    count: int
    explanation: str
    plainly: str  # the same without advice, for someone who does not run the trial


@dataclass(frozen=True)
class Gain:
    """A mean gain for each unit, with its interval."""

    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Group:
    """One arm of a confirmation: its told units, and the plain mean of each of their results."""

    name: str
    units: int
    means: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class Answer:
    """The verdict of a confirmation, whose fields have the meanings that they have in `Verdict`.

    Attributes:
        action: The one action that was frozen, or None if the policy is not a single action.
        policy: That policy in words.
        rule: If it is a rule, a sentence for each of its actions.
        measure: What the gain in `objective` is of.
        arms: The units that were offered the policy, and the controls.
        dead_end: Why more steps would not decide, if that is known.
        findings: The evidence in sentences.
    """

    decision: Literal["adopt", "reject", "undecided"]
    action: dict[str, Cell] | None
    policy: str
    rule: tuple[str, ...]
    objective: Gain
    measure: str
    arms: tuple[Group, ...]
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
    asks = [step.ask for step in record.now.steps if step.feedback.is_fallback]
    groups: dict[Reason | None, list[Ask]] = defaultdict(list)
    for x in asks + [x for x in waiting if x.proposal.is_fallback]:
        groups[Reason(int(x.proposal.reason)) if x.proposal.is_fallback else None].append(x)
    by_choice = "another action was proposed, and the baseline's was taken"
    return tuple(
        Fallbacks(BY_CHOICE, len(own), by_choice, by_choice)
        if reason is None
        else Fallbacks(reason.name, len(own), str(reason), plainly(record, reason, own))
        for reason, own in sorted(groups.items(), key=lambda group: -len(group[1]))
    )


def _arms(record: Record) -> tuple[Group, ...]:
    """The units at which the policy itself takes the baseline's action count in both arms."""
    design, start = record.design, int(record.guard.comparison.start)  # type: ignore[union-attr]
    names, (objective, sign) = promises.called(design), promises.objective_of(design)
    found = []
    for name, side in ("New policy", 1), ("Baseline", 0):
        steps = [x for x in record.now.steps if x.turn > start and x.proposal.arm]
        steps = [x for x in steps if int(x.proposal.arm) % 2 == side]
        columns = {x: [step.result.outcome[k] for step in steps] for k, x in enumerate(names)}
        columns.setdefault(objective, [sign * step.result.objective for step in steps])
        if design.cost is not None:
            columns[words.text(design.cost)] = list(costs(steps, record.reader))
        known = {key: [x for x in values if not np.isnan(x)] for key, values in columns.items()}
        means = {key: float(np.mean(x)) if x else math.nan for key, x in known.items()}
        found.append(Group(name, len(steps), means))
    return tuple(found)


def _answer(record: Record, fills_gaps: bool) -> Answer | None:
    now, comparison = record.now, record.now.state.guard.comparison
    if comparison is None or now.issued < int(comparison.start):
        return None
    verdict, event = record.verdict(fills_gaps), confirming.frozen(record)
    rule = event and confirming.as_rule(record, event)
    action = rule.cases[0].action if rule and len(rule.cases) == 1 else None
    if action is not None:
        policy = f"The new action, for every unit, is {words.action(action)}."
    elif rule is not None:
        policy = "The new policy is this rule."
    else:
        policy = _recommended(record) if event else "The next proposal will freeze the new policy."
    names = promises.called(record.design)
    name, sign = promises.gain_of(record.design)
    return Answer(
        decision=verdict.decision,
        action=action,
        policy=policy,
        rule=() if rule is None or action else tuple(str(rule).splitlines()),
        objective=Gain(*map(float, verdict.objective)),
        measure=name,
        arms=_arms(record),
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
