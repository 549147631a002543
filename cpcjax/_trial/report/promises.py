"""Each promise of a trial in plain words, and how much of it is spent."""

from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np

from cpcjax._inputs.constraints import Constraint
from cpcjax._messages import counted, number, percent, text
from cpcjax._reasons import Reason
from cpcjax._trial.design import Design
from cpcjax._trial.store.record import Record


@dataclass(frozen=True, kw_only=True)
class Account:
    """One promise. All the constraints that are not averages share one, counted in flags.

    Attributes:
        kind: Which promise it is.
        outcomes: The names of the outcomes that it is about.
        promise: What is promised, in a sentence.
        allowed: The budget of flags, or the allowance ωT in the outcome's units.
        spent: The flags so far. For an average, the told steps' cost and the margin for chance,
            which a gain makes negative.
        held: What the awaited steps would add to that, at their worst. An average's total loss so
            far is at most the sum of the two.
        standing: Those figures in sentences.
        estimate: For an average, the likely total loss of the told steps, with no margin.
    """

    kind: Literal["each step", "average"]
    outcomes: tuple[str, ...]
    promise: str
    allowed: float
    spent: float
    held: float
    standing: str
    estimate: float | None = None


def called(design: Design) -> list[str]:
    """Each outcome's name, as it is written within a sentence."""
    names = design.outcome_names
    return [text(x) for x in names] if names != ("outcome",) else ["the outcome"]


def objective_of(design: Design) -> tuple[str, int]:
    """The objective's name, as it is written within a sentence, and its sign."""
    name, sign = design.objective
    return called(design)[0] if design.objective_is_outcome else text(name or "the objective"), sign


def is_an_outcome(design: Design, k: int) -> bool:
    """Whether the objective is outcome k."""
    return design.objective.name == design.outcome_names[k]


def gain_of(design: Design) -> tuple[str, int]:
    """The same of what a gain is in: the objective, net of any cost."""
    name, sign = objective_of(design)
    if design.cost is not None:
        name = f"{name} {'plus' if sign < 0 else 'net of'} {text(design.cost)}"
    return name, sign


def accounts(record: Record, is_sound: bool) -> tuple[Account, ...]:
    """`is_sound` is false once a check has failed, which voids the bound on the loss."""
    is_average = record.now.state.guard.averaged
    found = [_average(record, int(k), is_sound) for k in np.flatnonzero(is_average)]
    return tuple(found if is_average.all() else [_each_step(record), *found])


def _failure(name: str, constraint: Constraint, omega: float) -> str:
    if constraint.threshold is not None:
        side = "above" if constraint.minimize else "below"
        return f"leave the baseline and have {name} {side} {number(float(constraint.threshold), 6)}"
    side = "higher" if constraint.minimize else "lower"
    return f"have {name} more than {number(omega, 6)} {side} than the baseline would have given"


def _each_step(record: Record) -> Account:
    design, guard = record.design, record.now.state.guard
    settings, omega = design.settings, np.asarray(guard.ledgers.each_step.omega)
    ks = np.flatnonzero(~guard.averaged)
    failure = ", or ".join(
        _failure(called(design)[k], design.constraints[k], float(omega[k])) for k in ks
    )
    opening = "In every run"
    if settings.confidence is not None:
        opening = f"With {percent(float(settings.confidence))} confidence"
    elif guard.bounded.any():
        opening = "On average over trials like this one"
    promise = (
        f"{opening}, at most {percent(float(settings.alpha))} of the {settings.steps:,} units "
        f"{failure}."
    )
    if settings._fixed_beta is not None:
        promise = f"With a fixed beta, nothing is promised of how many units {failure}."
    flags, budget, held = int(guard.flags), int(guard.schedule.budget), int(guard.awaited.flags)
    standing = (
        "A step is flagged when its result cannot rule that out. "
        f"So far {counted(flags, 'step')} {'has' if flags == 1 else 'have'} been flagged, of the "
        f"{budget:,} that the trial can afford."
    )
    if held:
        standing += f" The results that are awaited could add {held:,} more."
    return Account(
        kind="each step",
        outcomes=tuple(design.outcome_names[k] for k in ks),
        promise=promise,
        allowed=budget,
        spent=flags,
        held=held,
        standing=standing + _if_stopped(record),
    )


def _if_stopped(record: Record) -> str:
    steps = record.design.settings.steps
    if not 0 < record.now.issued < steps:
        return ""
    return (
        f" The promise is about all {steps:,} units. If the trial stops early, the units that "
        "it treated may have done worse than it says."
    )


def _likely_loss(record: Record, k: int) -> float:
    """Over the steps that left the baseline: what it would have given, less what they got."""
    guard, steps = record.guard, record.now.steps
    sign, moves = float(guard.signs[k]), [x for x in steps if not x.feedback.is_fallback]
    if not guard.historical[k]:  # A control stands for (1 − π)/π moves, in the error of Ŷ.
        controls = [
            x for x in steps if x.feedback.is_fallback and x.proposal.reason == Reason.CONTROL
        ]
        weights = [1] * len(moves) + [1 - 1 / (x.proposal.control_chance or 1) for x in controls]
        losses = [np.ravel(x.proposal.bound)[k] - x.result.outcome[k] for x in moves + controls]
        return sign * float(np.nansum(np.array(weights) * losses))
    calibration = jax.device_get(guard.calibration)
    errors = (calibration.rows.outcome - calibration.predictions)[calibration.rows.used, k]
    losses = [np.ravel(x.proposal.prediction)[k] - x.result.outcome[k] for x in moves]
    return float(np.nansum(sign * np.array(losses) + errors.mean()))


def _average(record: Record, k: int, is_sound: bool) -> Account:
    design, now = record.design, record.now
    settings, guard, ledger = design.settings, record.guard, record.guard.ledgers.allowance(k)
    omega, held = float(ledger.omega[k]), float(guard.awaited.cost[k])
    allowed, bound = omega * settings.steps, float(ledger.shortfall_bound(guard.awaited)[k])
    is_sound = is_sound if guard.historical[k] else not guard.status
    confidence = 1 - settings.alpha if settings.confidence is None else settings.confidence
    side = "higher" if design.constraints[k].minimize else "lower"
    promise = (
        f"With {percent(float(confidence))} confidence, {called(design)[k]} is on average at most "
        f"{number(omega, 6)} {side} over the {settings.steps:,} units than the baseline would have "
        "given."
    )
    if not guard.historical[k]:
        promise += " That rests on randomised controls, and on no history."
    standing = f"That allows a total loss of {number(allowed)}. "
    moves = [not step.feedback.is_fallback for step in now.steps]
    moves += [not x.proposal.is_fallback for x in now.waiting]
    if not any(moves):
        standing += "No unit has left the baseline, so nothing is lost."
        standing += f" The margins for chance take up {number(bound)}." * (bound > 0)
    elif not is_sound:
        standing += (
            f"The accounts stand at {number(bound)}, but a check has failed, so the true loss may "
            "be larger."
        )
    elif bound > 0:
        standing += f"With margins for chance, the loss so far is at most {number(bound)}."
    else:
        standing += (
            "None of it is spent: even with margins for chance, the units so far have gained at "
            f"least {number(-bound)}, or {number(-bound / now.issued)} for each unit."
        )
    estimate = _likely_loss(record, k)
    if held:
        standing += f" That counts the awaited results at their worst, a cost of {number(held)}."
    if any(moves) and now.steps and is_sound:
        likely = f"{'a loss' if estimate > 0 else 'a gain'} of {number(abs(estimate))}"
        standing += (
            f" This is a bound. The best estimate, from the results that are in, is {likely}."
        )
    standing += _if_stopped(record)
    return Account(
        kind="average",
        outcomes=(design.outcome_names[k],),
        promise=promise,
        allowed=allowed,
        spent=bound - held,
        held=held,
        standing=standing,
        estimate=estimate if is_sound else None,
    )
