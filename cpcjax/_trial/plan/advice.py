"""What a plan finds of the bound and the history, what it warns of, and which change it advises."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpcjax import conformal
from cpcjax._guard.monitors import overlap
from cpcjax._guard.state import Guard
from cpcjax._host import programs
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.rows import Runs
from cpcjax._inputs.values import Data
from cpcjax._messages import phrase
from cpcjax._step.advice import column_labels, describe_point, explain_alarm, name_the_baseline
from cpcjax._trial.plan.promises import (
    EACH_STEP,
    ON_AVERAGE,
    RANDOMISED,
    WITH_SLOPE,
    Promise,
    Rehearsals,
)

MOST_ROWS = 512
MOST_CONTEXTS = 512
NOTABLE = 0.1  # a share of the steps, or of the rows
NEARLY_ALL = 0.9
MOST_FALLBACKS = 0.2  # in a trial that keeps moving
NOTABLE_FAILURES = 0.01  # a share of the history's rows


class Margins(NamedTuple):
    """Each figure is that of the worst baseline and constraint. `Plan` says what they mean."""

    epsilon: float = 0.0
    rows_needed: int = 0
    calibration_rows: int = 0
    infinite_share: float = 0.0
    margin: float = 0.0
    omega: float = 0.0
    pass_share: float = 1.0


def _as_steps(guard: Guard) -> tuple[Array, Array, Array]:
    """Treat each calibration row as a step: its share, its margins, and its q."""
    calibration = guard.calibration
    assert calibration is not None and calibration.table is not None
    weights, rows = calibration.weights(), calibration.rows
    if len(weights) > MOST_ROWS:  # evenly spaced in weight, so the rows kept stand for equal shares
        marks = (jnp.arange(MOST_ROWS) + 0.5) / MOST_ROWS
        index = jax.vmap(lambda w: jnp.searchsorted(jnp.cumsum(w) / w.sum(), marks), 1)(weights)
        share = jnp.ones(index.shape)
    else:
        index, share = jnp.tile(jnp.arange(len(weights)), (weights.shape[1], 1)), weights.T
    over_rows = jax.vmap(conformal.quantile, (None, None, 0))
    each = jax.vmap(jax.vmap(over_rows, (0, None, None), 1))
    quantiles = each(calibration.table, guard.epsilon, jnp.take_along_axis(weights.T, index, 1))
    unit = jnp.ones_like(rows.outcome) * calibration.row_units
    margins = unit[index] * quantiles
    return share, margins, (unit * calibration.scores)[index] - margins + guard.omega


def measure(guard: Guard) -> Margins:
    if guard.calibration is None or not guard.bounded.any():
        return Margins(omega=float(np.asarray(guard.omega)[np.argmax(guard.relative)]))
    mask, epsilons, omegas = jax.device_get(
        (guard.calibration.rows.mask, guard.epsilon, guard.omega)
    )
    counts = mask.sum(axis=0)
    shortest = np.argmin((counts + 1) * epsilons)
    share, margins, q = jax.device_get(programs.call(_as_steps, guard, once=True))
    share = (share + 1e-300) / (share + 1e-300).sum(axis=1, keepdims=True)
    passing = np.where(guard.bounded, np.einsum("mn,mnk->mk", share, q >= 0), 2)
    baseline, k = np.unravel_index(passing.argmin(), passing.shape)
    median = np.quantile(
        margins[baseline, :, k], 0.5, weights=share[baseline], method="inverted_cdf"
    )
    return Margins(
        epsilon=float(epsilons[shortest]),
        rows_needed=math.ceil(1 / epsilons[shortest] - 1 - 1e-9),
        calibration_rows=int(counts[shortest]),
        infinite_share=float(np.sum(share * np.isinf(margins[..., k]), axis=1).max()),
        margin=float(median),
        omega=float(omegas[k]),
        pass_share=float(passing[baseline, k]),
    )


def doubts(guard: Guard, population: Data) -> list[str]:
    """Warnings for the plan. `population` holds unlabelled contexts of the trial, or is None."""
    if guard.monitors.shift is None or guard.calibration is None:
        return []
    count, found = guard.layout.baselines, [explain_alarm(guard)]
    supports = [
        jax.tree.map(lambda x, i=i: x[i], guard.monitors.shift.support) for i in range(count)
    ]
    for i, support in enumerate(supports):
        whose = "the history" if count == 1 else f"the history of baseline {i}"
        if guard.calibration.weigher.baseline_propensity is None:
            found.append(_several_treatments(support, whose))
        if population is not None:
            found.append(_uncovered(guard, support, population, "the trial's contexts", whose))
        elif count > 1 and guard.layout.context is not None:
            others = [s.points[s.used, s.action_size :] for s in supports if s is not support]
            found.append(_uncovered(guard, support, np.vstack(others), "the other rows", whose))
    return [text for text in found if text]


def unlike_share(guard: Guard) -> float:
    """The share of units that a short history does not cover, though they come from its population.

    The training rows stand in for them, as the check of overlap has not seen those. One that alone
    has some level stands for a unit whose level the history lacks.
    """
    calibration, shift = guard.calibration, guard.monitors.shift
    if calibration is None or shift is None or not guard.settings._switches.enforces_overlap:
        return 0.0
    rows, training = jax.device_get((calibration.rows, calibration.training))
    contexts = training.context[training.used][:MOST_CONTEXTS]
    if not contexts.size or len(contexts) == MOST_CONTEXTS:
        return 0.0  # a long history leaves out next to none
    support = jax.tree.map(lambda x: x[0], shift.support)
    far = np.asarray(_place(support, training.context)[1])[training.used]
    seen = np.vstack([contexts, rows.context[rows.used]])
    is_lone = np.isin(seen, (0, 1)).all(axis=0) & (seen.sum(axis=0) == 1)
    return float(np.mean(far | (guard.layout.marks_unseen & contexts[:, is_lone].any(axis=1))))


def _several_treatments(support: overlap.Support, whose: str) -> str | None:
    actions = np.asarray(support.points)[np.asarray(support.used), : support.action_size]
    counts = np.unique(actions, axis=0, return_counts=True)[1]
    recurring = counts[counts > 1]
    if recurring.sum() <= len(actions) / 2 or recurring.max() > (1 - NOTABLE) * len(actions):
        return None
    return f"{whose} holds {len(counts)} different actions: {name_the_baseline()}"


@jax.jit
def _place(support: overlap.Support, contexts: Array) -> tuple[Array, Array]:
    """Each context with the action of the row whose context is nearest, and whether it is far."""
    size = support.action_size

    def one(context: Array) -> tuple[Array, Array]:
        offsets = (support.points[:, size:] - context) / support.deviation[size:]
        nearest = jnp.argmin(jnp.where(support.used, jnp.sum(offsets**2, axis=1), jnp.inf))
        point = support.points[nearest].at[size:].set(context)
        return point, overlap.is_far(support, overlap.novelty(support, point))

    return jax.lax.map(one, contexts)


def _uncovered(
    guard: Guard, support: overlap.Support, contexts: Data, what: str, whose: str
) -> str | None:
    if not len(contexts):
        return None
    rows = np.random.default_rng(0).permutation(len(contexts))[:MOST_CONTEXTS]
    points, far = _place(support, np.reshape(contexts, (len(contexts), -1))[rows].astype(float))
    if (share := float(far.mean())) < NOTABLE:
        return None
    example = describe_point(support, points[far.argmax()], column_labels(guard.layout))
    return (
        f"{share:.0%} of {what} have no overlap with {whose} (in one, {example}), so such steps "
        "have no bound: add rows like them"
    )


def of_thresholds(guard: Guard, history: Runs | None) -> list[str]:
    """A fallback is never flagged, so the promise cannot keep it from failing a threshold."""
    if history is None or not history.outcome.size:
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


def of_allowances(guard: Guard) -> list[str]:
    """A randomised promise starts with no evidence, so it must afford the worst that can happen."""
    return [
        f"no unit can ever leave the baseline: one might lose {np.ptp(c.limits):g}, and omega "
        f"times steps allows {omega * guard.settings.steps:g} in all. Raise either of them"
        for c, omega in zip(guard.constraints, guard.omega.tolist(), strict=True)
        if c.randomised and omega * guard.settings.steps < np.ptp(c.limits)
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
    rehearsals: Rehearsals, promises: dict[str, Promise], fallback_share: float, empty: bool
) -> str:
    """What to change so that the trial keeps moving, or "" if it does as it is. If the promise
    for each step is `empty`, it would move and mean nothing, so it is never advised."""
    omega, given, options = rehearsals.omega, rehearsals.constraint, rehearsals.options()
    if empty:
        del options[EACH_STEP]
    name = RANDOMISED if given.randomised else ON_AVERAGE if given.average or empty else EACH_STEP
    own, others = promises[name], [promises[x] for x in options if options[x] and x != name]
    if np.isnan(own.omega) or promises[WITH_SLOPE].omega <= omega:
        return ""
    if own.omega <= omega:
        if empty or given.average or fallback_share <= MOST_FALLBACKS:
            return ""
        return (
            f"The epsilon that goes with this omega suits the history badly. Use omega = "
            f"{own.omega:.3g}, which keeps the trial moving, or pass a larger epsilon."
        )
    # The randomised promise comes last, as it gives up a share of the units to controls.
    for other in (x for x in others if x.omega <= omega):
        return f"{_called(other)} would keep the trial moving at this omega.{_how(other, given)}"
    raising = f"Raise omega to {own.omega:.3g}" + " under the promise on average" * (
        empty and not given.average
    )
    raising = raising if np.isfinite(own.omega) else "No omega is large enough"
    if name != RANDOMISED and (by_controls := options[RANDOMISED]) is not None:
        other, refused = promises[RANDOMISED], rehearsals.at_this_omega(by_controls).fallback_share
        if (
            other.omega < min(x.omega for x in (own, *others) if x is not other)
            and refused < fallback_share
        ):
            return (
                f"The history is too short for omega = {omega:.3g}, and needs {own.omega:.3g}. "
                f"{_called(other)} needs {other.omega:.3g}, and even at this omega it would let "
                f"about {1 - refused:.0%} of the units that are not controls leave the baseline."
                + _how(other, given)
            )
    change, lowered = min(own.changes().items(), key=lambda pair: pair[1])
    if lowered <= omega:
        return f"{raising}. With {change}, the present omega would do."
    at_best = min(map(rehearsals.at_best, filter(None, options.values())))
    if at_best > omega:
        return (
            f"Nothing within reach can make omega = {omega:.3g} work. Even with four times the "
            "rows and steps, smaller rounds and the narrowest limits, no promise that protects you "
            f"can do with less than {at_best:.3g}. {raising}, or choose a less noisy outcome."
        )
    text = (
        f"{raising}. Of the other changes, {change} helps most, and lowers that to {lowered:.3g}."
    )
    other = min([own, *others], key=lambda x: x.omega)
    return text + f" {_called(other)} needs only {other.omega:.3g}." * (other is not own)


def _called(promise: Promise) -> str:
    names = {EACH_STEP: "promise for each step", ON_AVERAGE: "promise on average"}
    return f"The {names.get(promise.name, 'randomised promise')}"


def _how(promise: Promise, given: Constraint) -> str:
    if promise.name != RANDOMISED:
        return " It needs a history that is like the units to come." * given.randomised
    how = "Constraint(average=True, limits=..., randomised=True)", "--randomised and --limits"
    return f" Choose it with {phrase(*how)}."
