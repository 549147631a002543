"""What a plan warns of, and which change it advises."""

import numpy as np

from cpcjax._guard.state import Guard
from cpcjax._inputs.rows import Runs
from cpcjax._messages import phrase
from cpcjax._trial.plan.margins import Margins
from cpcjax._trial.plan.promises import Promise, Rehearsals

NEARLY_ALL = 0.9
MOST_FALLBACKS = 0.2  # in a trial that keeps moving
NOTABLE_FAILURES = 0.01  # a share of the history's rows


def of_thresholds(guard: Guard, history: Runs | None) -> list[str]:
    """A fallback is never flagged, so the promise cannot keep it from failing a threshold."""
    if history is None or not len(history.outcome):
        return []
    outcomes, found = np.reshape(history.outcome, (len(history.outcome), -1)), []
    if history.mask is not None:
        outcomes = outcomes[np.reshape(history.mask, (len(outcomes), -1))[:, 0] != 0]
    for outcome, c in zip(outcomes.T, guard.constraints, strict=True):
        if c.threshold is None or not len(outcome):
            continue
        threshold = float(c.threshold)
        share = np.mean(outcome > threshold if c.minimize else outcome < threshold)
        if share >= NOTABLE_FAILURES:
            found.append(
                f"{share:.0%} of the history fails the threshold of {threshold:g}, so fallbacks "
                "will fail it about as often. The promise counts only the steps that leave the "
                "baseline: choose a threshold that the baseline meets, or compare with the baseline"
            )
    return found


def of_the_bound(guard: Guard, found: Margins) -> list[str]:
    if found.infinite_share >= NEARLY_ALL:
        has_limits = any(c.limits is not None for c in guard.constraints)
        return [
            "the bound is infinite, so nearly every step would "
            f"{'be held to the limits' if has_limits else 'fall back'}: epsilon needs "
            f"{found.rows_needed} effective calibration rows; add history or raise epsilon"
        ]
    if found.pass_share <= 1 - NEARLY_ALL:
        return [
            "nearly every step would fall back, unless an action beats the baseline by about "
            f"{found.margin - found.omega:.3g}: raise omega or epsilon, or use a better predictor"
        ]
    return []


def is_empty(rehearsals: Rehearsals, k: int) -> bool:
    """Whether the promise for each step could not tell the baseline from the worst action, in
    outcome k.

    That is so where the outcome's worth lies in rare high values, which the bound may miss: even
    the worst outcome is within ω of the bound, and the best is far above it.
    """
    guard, rows = rehearsals.guard, rehearsals.rows
    outcome, prediction = np.asarray(rows.outcome)[:, k], np.asarray(rows.prediction)[:, k]
    epsilon = float(np.asarray(guard.epsilon)[0]) or float(guard.settings.alpha) / 20
    bound = np.median(prediction) + np.quantile(outcome - prediction, 1 - epsilon)
    omega = float(np.asarray(guard.omega)[k])
    return bool(bound - outcome.min() <= omega < outcome.max() - bound)


def of_empty_promises(rehearsals: Rehearsals) -> list[str]:
    """A warning for each constraint whose promise for each step `is_empty`."""
    guard = rehearsals.guard
    average = phrase("Constraint(average=True, limits=...)", "--average with --limits")
    names = guard.layout.names.outcome or range(len(guard.constraints))
    return [
        f"even the worst outcome{f' of column {name!r}' * (len(names) > 1)} in the history can "
        "never be flagged, as the better ones are too rare to raise the bound. An action that "
        "always gave the worst would keep the promise for each step: use the promise on average, "
        f"{average}, which counts what is lost"
        for k, name in enumerate(names)
        if guard.bounded[k] and is_empty(rehearsals, k)
    ]


def of_rounds(guard: Guard) -> list[str]:
    awaited, budget = guard.settings.batch + guard.settings.delay, int(guard.schedule.budget)
    if awaited <= budget or guard.averaged.all() or awaited == 1:
        return []
    return [
        f"{awaited} steps would be awaited at once, but no more risky steps can be awaited than "
        f"there are flags left, which is {budget} at the start. The others fall back: use smaller "
        "rounds, a Lipschitz constant or the promise on average"
    ]


def best_change(
    rehearsals: Rehearsals, promises: tuple[Promise, ...], fallback_share: float, empty: bool
) -> str:
    """What to change so that the trial keeps moving, or "" if it does as it is."""
    each_step, on_average, with_constant = promises
    omega, is_average = rehearsals.omega, rehearsals.constraint.average
    own, other = (on_average, each_step) if is_average else (each_step, on_average)
    if empty:  # the promise for each step would move, and mean nothing
        own, other = on_average, None  # type: ignore[assignment]
    if np.isnan(own.omega) or with_constant.omega <= omega:
        return ""
    if own.omega <= omega:
        if empty or fallback_share <= MOST_FALLBACKS:
            return ""
        return (
            f"The epsilon that goes with this omega suits the history badly. Use omega = "
            f"{own.omega:.3g}, which keeps the trial moving, or pass a larger epsilon."
        )
    if other is not None and other.omega <= omega:
        return f"The promise {_called(other)} would keep the trial moving at this omega."
    raising = f"Raise omega to {own.omega:.3g}" + f" under the promise {_called(own)}" * empty
    raising = raising if np.isfinite(own.omega) else "No omega is large enough"
    change, lowered = min(own.changes().items(), key=lambda pair: pair[1])
    if lowered <= omega:
        return f"{raising}. With {change}, the present omega would do."
    options = [rehearsals.on_average()] + [rehearsals.each_step()] * (not empty)
    at_best = min(rehearsals.at_best(constraint) for constraint in options if constraint)
    if at_best > omega:
        return (
            f"Nothing within reach can make omega = {omega:.3g} work. Even with four times the "
            "rows and steps, smaller rounds and the narrowest limits, no promise that protects you "
            f"can do with less than {at_best:.3g}. {raising}, or choose a less noisy outcome."
        )
    text = (
        f"{raising}. Of the other changes, {change} helps most, and lowers that to {lowered:.3g}."
    )
    if other is not None and other.omega < own.omega:
        text += f" The promise {_called(other)} needs only {other.omega:.3g}."
    return text


def _called(promise: Promise) -> str:
    return "for each step" if promise.name == "each step" else promise.name
