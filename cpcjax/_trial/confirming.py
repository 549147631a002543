"""What a trial freezes for its confirmation, and whether that can be done."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from cpcjax._guard import confirm
from cpcjax._guard.confirmation.verdict import Verdict
from cpcjax._host import codec, programs
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.exclusion import Exclusion
from cpcjax._inputs.settings import Search
from cpcjax._inputs.values import Data
from cpcjax._messages import phrase, verb, warn
from cpcjax._reasons import Reason
from cpcjax._records import Arm, Proposal
from cpcjax._step import estimates, step
from cpcjax._step.api import (
    fills_gaps,
    refuse_action_with_exclusion,
    refuse_late_confirmation,
    warn_if_turned_down,
    warn_of_second_confirmation,
)
from cpcjax._trial import finishing
from cpcjax._trial.excluding import Excluded, read_excluded
from cpcjax._trial.finishing import matches
from cpcjax._trial.reading import Request, plain_record
from cpcjax._trial.rule import (
    Expected,
    Leaf,
    Rule,
    as_arrays,
    describe,
    fit_rule,
    leaves,
    mean_gains,
)
from cpcjax._trial.store import compiled, replay
from cpcjax._trial.store.events import Ask, Confirm, Correct, Tell
from cpcjax._trial.store.record import Record

KNOWN_UNITS = 256  # from the history, and as many from the steps, to which a rule is fitted
MOST_ACTIONS = 64  # among which its leaves choose
BOX_DIGITS = 3  # an action in a box is rounded to about a thousandth of the box's width
MOVED = (
    "the frozen recommendation now gives other actions than the ones that this trial tested. The "
    "verdict stays the one on those actions, and later steps add no evidence to it. It does not "
    "cover what recommend gives now: call confirm to test that afresh"
)

_typical_units = partial(estimates.typical_units, size=KNOWN_UNITS)


def frozen(record: Record) -> Confirm | None:
    """The latest freeze, if any. Release 0.3.0 stored no event for one under `confirm_at`."""
    if event := next((x for x in reversed(record.events) if isinstance(x, Confirm)), None):
        return event
    start = record.design.settings.confirm_at
    issued = record.now.issued + (record.now.pending is not None) if record.events else 0
    return Confirm(action=None) if start is not None and issued > start else None


def as_rule(record: Record, event: Confirm) -> Rule | None:
    """The event's policy for people, or None if that is a search's recommendation."""
    design = record.design
    return event.tree and describe(event.tree, design.context_encoder, design.action_encoder)


def rule(record: Record) -> Rule:
    """The rule that is frozen, or else the one that `confirm` would freeze."""
    if found := as_rule(record, frozen(record) or propose(record, None, None)):
        return found
    raise ValueError(
        "this trial's policy is its search's recommendation, as the search is your own or release "
        "0.3.0 froze it, so there is no rule to show: recommend_batch gives each unit's action"
    )


def propose(record: Record, action: np.ndarray | None, excluded: Excluded | None) -> Confirm:
    """The event that freezes this action, or else the best rule. A user's search has no model to
    fit a rule to, so there the search itself is frozen."""
    event = Confirm(action=action, excluded=excluded and excluded.boxes)  # type: ignore[arg-type]
    has_results = bool(record.now.steps) or record.design.earlier is not None
    if isinstance(record.design.settings.search, Search):
        if action is None:
            step.require_a_policy(record.guard)
    elif action is None:
        expected = _expected(record, None, excluded)
        rule = fit_rule(expected, record.design.context_encoder)
        event = replace(event, rule=rule, gain=mean_gains(rule, expected))
    elif has_results:
        event = replace(event, gain=mean_gains(Leaf(action, 1), _expected(record, action, None)))
    return replace(event, salt=_salt(record, event))


def warn_if_idle(event: Confirm) -> None:
    if event.tree is not None and all(x.action is None for _, x in leaves(event.tree)):
        warn(
            "no candidate looks both safe and better than the baseline's action, so the frozen "
            "rule gives that to 100% of the units, and its confirmation would compare the baseline "
            "with itself. Keep the baseline, or confirm one action by name"
        )


def freeze(record: Record, action: np.ndarray | None, excluded: Excluded | None) -> None:
    """`Trial.confirm`."""
    boxes, state = excluded.boxes if excluded else None, record.now.state
    refuse_action_with_exclusion(action, boxes)
    refuse_late_confirmation(state)
    _refuse_to_confirm(record, action)
    old = frozen(record)
    if old is not None and _was_asked_alike(old, action, boxes) and not _is_outdated(record, old):
        return warn_of_second_confirmation(state, is_same=True)
    new = propose(record, action, excluded)
    is_same = old is not None and _is_the_same_rule(record, old, new)
    warn_of_second_confirmation(state, is_same)
    if not is_same:
        record.commit([new], replay.apply(record.now, new))
        record.has_moved = False
        warn_if_idle(new)


def _was_asked_alike(old: Confirm, action: np.ndarray | None, boxes: Exclusion | None) -> bool:
    if old.action is None or action is None:
        then = old.excluded and Exclusion(*old.excluded)
        return old.action is action and bool(confirm.excludes_the_same(then, boxes))
    return np.array_equal(old.action, action)


def _is_outdated(record: Record, old: Confirm) -> bool:
    """Whether to choose the policy again: it has moved, or a result behind it was corrected."""
    if old.rule is None:
        return record.has_moved
    place = next(i for i, event in enumerate(record.events) if event is old)
    told = sum(type(event) is Tell for event in record.events[:place])
    return any(isinstance(x, Correct) and x.index < told for x in record.events[place:])


def _is_the_same_rule(record: Record, old: Confirm, new: Confirm) -> bool:
    rules = [as_rule(record, event) for event in (old, new)]
    cases = [[(case.conditions, case.action) for case in x.cases] for x in rules if x]
    return len(cases) == 2 and cases[0] == cases[1]


def _refuse_to_confirm(record: Record, action: np.ndarray | None) -> None:
    """Refuse a confirmation that could gather no evidence, or an action that is not on offer."""
    guard = record.now.state.guard
    if record.now.pending is not None:
        raise ValueError(
            "a proposal with no id is pending: tell its outcome first, and then confirm"
        )
    if (reason := int(programs.call(confirm.obstacle, guard))) and not record.now.awaited:
        is_spent = reason in (Reason.BUDGET, Reason.AVERAGE) and guard.may_extend
        cure = f"Add to the allowance with {verb('extend')}, or start" if is_spent else "Start"
        raise ValueError(
            "the guard allows no step to leave the baseline any more, so a confirmation could "
            f"gather no evidence ({Reason(reason).name}). {cure} a new trial, and confirm the "
            "action there from its first step"
        )
    if action is None:
        return
    listed = np.vstack([finishing.taken(record), guard.safe_actions])
    named = record.design.action_encoder.rows(action[None])[0]
    if not record.design.offers(action) and not matches(action, listed).any():
        raise ValueError(
            f"{named} is not one of this trial's candidates, and no step has taken it: confirm one "
            f"of the actions that {phrase('effects() or recommend() gives', 'cpcjax status lists')}"
        )
    usual = [np.ravel(done.proposal.baseline_action) for done in record.now.steps]
    if guard.calibration is not None:
        rows = jax.device_get(guard.calibration.rows)
        usual += list(rows.action[np.asarray(guard.calibration.weights())[:, 0] > 0])
    if usual and matches(action, np.array(usual)).all():
        raise ValueError(
            f"{named} is the baseline's own action, so there is nothing to compare: confirm "
            "another action, or keep the baseline"
        )


def _salt(record: Record, event: Confirm) -> int:
    """A hash of the design and the policy, for the confirmation's coins.

    Without it, two trials would put one list of units in the same arms, and a lasting effect of the
    first would pass for an effect of the second. Numbers count with single precision, so that
    another machine's rounding does not change the coins.
    """
    design, digest = record.design, hashlib.sha256()
    past = design.history and (design.history.context, design.history.outcome)
    policy = event.tree and as_arrays(event.tree, *design.widths)
    for numbers in jax.tree.leaves((design.candidates, past, policy, event.excluded)):
        digest.update(np.clip(np.nan_to_num(numbers), -1e38, 1e38).astype("<f4").tobytes())
    levels = [column.levels for column in design.action_encoder.columns]
    digest.update(codec.dumps((levels, design.names.outcome, design.settings.steps)).encode())
    return int.from_bytes(digest.digest()[:4], "big")


def _known_units(record: Record, excluded: Excluded | None) -> tuple[list[Request], np.ndarray]:
    """Distinct units from the history and from the steps, and each one's share of them all."""
    guard, asks = record.guard, [done.proposal for done in record.now.steps]
    chosen = np.linspace(0, len(asks) - 1, min(len(asks), KNOWN_UNITS)).astype(int)
    rows = [np.append(asks[i].context, asks[i].baselines) for i in chosen]  # type: ignore[arg-type]
    usual, count = record.reader.usual, guard.layout.baselines
    usual = usual if usual is not None and len(usual) == count else None
    # A row of the history shows the action of just one baseline.
    if not rows or count == 1 or usual is not None:
        rows += [np.append(*x) for x in finishing.past_units(record, usual, _typical_units)]
    distinct, times = np.unique(rows, axis=0, return_counts=True)
    size = record.design.widths[0]
    requests = [
        Request(row[:size], row[size:].reshape(count, -1), excluded=excluded) for row in distinct
    ]
    return requests, times / times.sum()


def _expected(record: Record, action: np.ndarray | None, excluded: Excluded | None) -> Expected:
    """What the model expects of this action, or else of those that it recommends for some unit."""
    (requests, weights), state = _known_units(record, excluded), record.now.state
    state = replace(state, guard=replace(state.guard, comparison=None, backlog=None))
    for_each = partial(finishing.for_each, record, state=state, once=True)
    actions = np.reshape(() if action is None else action, (-1, record.design.widths[1]))
    if action is None:
        wanted = for_each(compiled.applying_the_policy, requests)
        moves = ~np.array(
            [matches(x, y.baselines[0]) for x, y in zip(wanted, requests, strict=True)]
        )
        if moves.any():
            actions = _varied(_rounded(record, wanted[moves]), weights[moves])
        elif record.now.steps:
            actions = _promising(record, excluded)
    padded = np.resize(actions, (MOST_ACTIONS, actions.shape[1]))
    found = (x[..., : len(actions)] for x in for_each(compiled.foreseeing, requests, padded))
    contexts = np.array([request.context for request in requests])
    return Expected(contexts, weights, actions, *found)


def _promising(record: Record, excluded: Excluded | None) -> np.ndarray:
    """The safe actions that probably gain, for when none is sure enough to be recommended. To
    settle such a doubt is what a confirmation is for."""
    found = finishing.estimate_effects(record, None, excluded)[0]
    gain, low = found.gain.estimate[0], found.gain.low[0]
    return _rounded(
        record, np.asarray(found.actions)[found.is_safe & (gain > (gain - low) / estimates.WIDTH)]
    )


def _rounded(record: Record, actions: np.ndarray) -> np.ndarray:
    """In a box, actions of few digits, which a person can copy."""
    if not isinstance(box := record.design.candidates, Box):
        return actions
    low, high = np.ravel(box.lower), np.ravel(box.upper)
    places = BOX_DIGITS - np.round(np.log10(np.where(high > low, high - low, 1))).astype(int)
    short = np.clip(np.transpose(list(map(np.round, actions.T, places))), low, high)
    is_declared = [matches(x, np.asarray(record.guard.safe_actions)).any() for x in actions]
    return np.where(np.array(is_declared, bool)[:, None], actions, short)


def _varied(actions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The distinct actions. Of too many: the commonest, and then those furthest from the chosen."""
    distinct, which = np.unique(actions, axis=0, return_inverse=True)
    shares, width = np.bincount(which.ravel(), weights), np.ptp(distinct, axis=0)
    points, chosen = distinct / np.where(width > 0, width, 1), [int(shares.argmax())]
    nearest = np.full(len(points), np.inf)
    while len(chosen) < min(len(points), MOST_ACTIONS):
        nearest = np.minimum(nearest, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
        chosen.append(int(np.argmax(shares * nearest)))
    return distinct[chosen]


def asked_since(record: Record) -> list[Ask]:
    """The proposals of the present confirmation, told or not."""
    now, comparison = record.now, record.guard.comparison
    assert comparison is not None
    asks = [*(x.ask for x in now.steps), *now.waiting]
    start = int(comparison.start)
    return [x for x in asks if int(np.asarray(x.proposal.step or 0)) >= start]


def has_moved(record: Record) -> bool:
    """Whether a frozen search now recommends other actions than the file shows that it did."""
    if frozen(record) is None or record.guard.has_a_rule or not record.functions_are_sound():
        return False
    # A control shows only whether the policy would have left the baseline.
    asks = [x.proposal for x in asked_since(record) if x.proposal.arm]
    if not asks:
        return False
    units = [Request(np.ravel(x.context), np.asarray(x.baselines)) for x in asks]
    actions = finishing.for_each(record, compiled.applying_the_policy, units, once=True)
    slack = 1e-6 * np.abs(actions).max(axis=0)
    return any(
        np.all(np.abs(action - np.ravel(x.action)) <= slack) == (x.arm == Arm.CONTROL)
        for action, x in zip(actions, asks, strict=True)
    )


def verdict(record: Record, missing: str = "worst") -> Verdict:
    """On the results so far, with a warning if something limits an adoption."""
    found = record.verdict(fills_gaps(missing))
    for doubt in doubts(record) if found.is_adopted else ():
        warn(doubt)
    return plain_record(found)


def to_recommend(record: Record) -> Record:
    """The record, after a warning if its policy has been turned down or has moved."""
    if frozen(record):
        warn_if_turned_down(record.verdict())
    if record.has_moved:
        warn(MOVED)
    return record


def recommend(record: Record, context: Data, baseline_action: Data, exclude: Data) -> Proposal:
    """`Trial.recommend`."""
    reader = to_recommend(record).reader
    if context is not None or reader.guard.layout.context is None:
        return finishing.recommend(
            record, reader.request(context, baseline_action, exclude=exclude)
        )
    baselines = reader.baselines(baseline_action)
    if (event := frozen(record)) is not None and not isinstance(event.tree, Leaf):
        warn(
            "the frozen policy depends on the unit, so this is the model's best single action, "
            "which no verdict is about: give a context to get the policy's action"
        )
    return finishing.recommend_overall(record, baselines, read_excluded(exclude, record.design))


def doubts(record: Record) -> Iterator[str]:
    """What limits the verdict of a confirmation that froze a search, or that is of format 3."""
    if record.has_moved:
        yield MOVED
    if frozen(record) is None or not record.guard.averaged.any():
        return
    # Such a step was open, so a cheaper context could have been evidence where this one was not.
    old = [x.proposal for x in asked_since(record) if not x.settles_evidence_first]
    if any(x.is_open and int(x.reason) in (Reason.AVERAGE, Reason.AWAITING) for x in old):
        yield (
            "release 0.3.0 left some units out of this confirmation's evidence, because the "
            "allowance was too low for their contexts. The verdict may miss a harm to just those "
            "units: before you adopt the policy, confirm it in a new trial"
        )
