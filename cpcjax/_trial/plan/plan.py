"""The plan of a trial, and how it reads."""

import html
import math
from collections.abc import Iterable
from dataclasses import dataclass

import jax
import numpy as np

from cpcjax import _messages as words
from cpcjax._guard import confirm
from cpcjax._guard.state import Guard
from cpcjax._host import programs
from cpcjax._inputs.constraints import Constraint
from cpcjax._trial.design import Design
from cpcjax._trial.plan import advice
from cpcjax._trial.plan.promises import (
    ON_AVERAGE,
    RANDOMISED,
    WITH_SLOPE,
    Promise,
    Rehearsals,
    resampled,
)
from cpcjax._trial.store.record import Record

HEADING = "The least omega that keeps such an action moving, now and after one change:"
PROMISES = "for each step", "on average", "with lipschitz", "randomised"


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What a trial's settings and history allow. Print it to read it in plain sentences.

    Its forecasts come from running the real guard on rows of the history, drawn again. They assume
    an action that is just as good as the baseline's, and no guarantee rests on them. With several
    baselines or constraints, a figure about the bound is that of the worst one.

    Attributes:
        budget: The most steps that may be flagged in the whole trial.
        alpha_prime: α′, the share of α that is left for flags.
        epsilon: ε, the chance that the bound misses the baseline's outcome. It is 0 if no
            constraint needs that bound.
        eta: η, the rate at which flags raise the search's caution.
        rows_needed: How many equally weighted calibration rows a finite bound needs.
        calibration_rows: How many rows of the history calibrate the bound.
        effective_sample_size: How many equally weighted rows those are worth.
        infinite_share: The share of steps on which the bound would be infinite.
        margin: How far the bound typically lies beyond the prediction, in the outcome's units.
        omega: ω, the tolerance that those figures are compared with.
        pass_share: How often an action as good as the baseline's would escape a flag.
        warnings: What is likely to go wrong, each with its cure.
        promises: The least ω for the first constraint against the baseline, under the promise for
            each step, on average, and with a Lipschitz constant.
        randomised: The same under the randomised promise on average.
        fallback_share: The share of steps on which the guard would refuse an action as good as the
            baseline's. Controls are not counted. It is NaN where the history cannot tell.
        first_round: How many units can leave the baseline before the first outcome is told.
        advice: The change that helps most, if ω is too small for the trial to keep moving.
        steps_to_confirm: About how many steps to keep for `confirm`, to adopt an action that is
            better by one standard deviation of the noise.
        outcomes: If there are several, a sentence for each with its promise and its least ω.
    """

    budget: int
    alpha_prime: float
    epsilon: float
    eta: float
    rows_needed: int
    calibration_rows: int
    effective_sample_size: float
    infinite_share: float
    margin: float
    omega: float
    pass_share: float
    warnings: tuple[str, ...]
    promises: tuple[Promise, ...] = ()
    fallback_share: float = math.nan
    first_round: float = math.nan
    advice: str = ""
    steps_to_confirm: float = math.nan
    outcomes: tuple[str, ...] = ()
    randomised: Promise | None = None

    @property
    def _compared(self) -> tuple[Promise, ...]:
        return (*self.promises, self.randomised) if self.randomised else ()

    def _paragraphs(self) -> tuple[Iterable[str], Iterable[str]]:
        """Those before the table, and those after it."""
        warnings = (f"warning: {warning}" for warning in self.warnings)
        before = *self.outcomes, _flags(self), _forecast(self)
        return before, (self.advice, _confirming(self), *warnings)

    def _repr_html_(self) -> str:
        before, after = (_tags("p", texts) for texts in self._paragraphs())
        return f'<div style="max-width:46em">{before}{_html_table(self._compared)}{after}</div>'

    def __str__(self) -> str:
        before, after = self._paragraphs()
        paragraphs = *map(words.fill, before), _table(self._compared), *map(words.fill, after)
        return "\n\n".join(filter(None, paragraphs))


def _flags(plan: Plan) -> str:
    if not plan.budget and not plan.epsilon:
        return ""
    text = f"The flag budget is {plan.budget}: at most that many steps may look unsafe."
    if not plan.epsilon:
        return text
    return text + (
        " The bound on the baseline's outcome misses with a chance of epsilon = "
        f"{plan.epsilon:.3g}. It rests on {plan.calibration_rows:,} calibration rows, whose "
        f"effective sample size is {plan.effective_sample_size:,.0f}, and it needs "
        f"{plan.rows_needed:,}. It is infinite on {plan.infinite_share:.0%} of steps, and "
        f"typically lies {plan.margin:.3g} beyond the prediction. With omega = {plan.omega:.4g}, "
        f"an action as good as the baseline's escapes a flag {plan.pass_share:.0%} of the time."
    )


def _forecast(plan: Plan) -> str:
    if math.isnan(plan.fallback_share):
        return ""
    text = (
        "If the actions tried are as good as the baseline's, the guard will make about "
        f"{plan.fallback_share:.0%} of steps fall back, not counting any controls. Worse "
        "actions need an omega that is larger by about what they lose, and the search may also "
        "stay with the baseline of its own accord."
    )
    if math.isnan(plan.first_round):
        return text
    return f"{text} In the first round, about {plan.first_round:,.0f} units can leave the baseline."


def _rows(promises: tuple[Promise, ...]) -> list[list[str]]:
    """The table of the least ω, with its header. A column with no figure is left out."""
    columns = {
        "now": "omega",
        "4x rows": "with_more_rows",
        "4x steps": "with_more_steps",
        "rounds / 4": "with_smaller_rounds",
        "narrow limits": "with_narrower_limits",
    }
    cells = {name: [getattr(p, field) for p in promises] for name, field in columns.items()}
    cells = {name: column for name, column in cells.items() if not np.isnan(column).all()}
    return [["promise", *cells]] + [
        [name, *("-" if np.isnan(x) else "none" if np.isinf(x) else f"{x:.3g}" for x in figures)]
        for name, *figures in zip(PROMISES, *cells.values(), strict=True)
    ]


def _notes(promises: tuple[Promise, ...]) -> list[str]:
    pairs = zip(PROMISES, promises, strict=True)
    return [f"{name.capitalize()}: {p.note}" for name, p in pairs if p.note]


def _table(promises: tuple[Promise, ...]) -> str:
    if not promises:
        return ""
    lines = [f"{name:<18}" + "".join(f"{x:<14}" for x in rest) for name, *rest in _rows(promises)]
    notes = [words.fill(f"  {note}") for note in _notes(promises)]
    return "\n".join([HEADING, *(f"  {line}".rstrip() for line in lines), *notes])


def _html_table(promises: tuple[Promise, ...]) -> str:
    if not promises:
        return ""
    header, *rows = _rows(promises)
    lines = [_tags("th", header), *(_tags("td", row) for row in rows)]
    table = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"{_tags('p', [HEADING])}<table>{table}</table>{_tags('p', _notes(promises))}"


def _tags(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts if text)


def _confirming(plan: Plan) -> str:
    if not math.isfinite(plan.steps_to_confirm):
        return ""
    return (
        f"To end with a verdict, keep about {plan.steps_to_confirm:,.0f} steps for confirm, "
        "and choose a longer trial if this one cannot spare them. That many would adopt an action "
        "that is better by one standard deviation of the noise, and a smaller gain needs more."
    )


def _outcomes(design: Design, first: Rehearsals | None) -> tuple[str, ...]:
    """Each outcome's least ω is found with the others' as they are."""

    def one(k: int, constraint: Constraint) -> str:
        name, is_low = words.text(design.outcome_names[k]), constraint.minimize
        if constraint.threshold is not None:
            side = "at most" if is_low else "at least"
            return f"The outcome {name} must be {side} {float(constraint.threshold):.6g}."
        omega = design.settings.omega if constraint.omega is None else constraint.omega
        text = (
            f"The outcome {name} may be {float(omega):.6g} {'higher' if is_low else 'lower'} than "
            f"the baseline's {'on average' if constraint.average else 'in each step'}."
        )
        if first is None:
            return text
        own = Rehearsals(first.guard, first.settings, first.rows, k)
        if np.isinf(least := own.least(own.constraint, own.size)):
            return f"{text} No omega of its own would keep the trial moving beside the others'."
        text += f" The least omega that keeps the trial moving is {least:.3g}."
        return text + " The table below is about this outcome." * (k == first.k)

    several = design.constraints if len(design.constraints) > 1 else ()
    return tuple(one(k, constraint) for k, constraint in enumerate(several))


def _sizes(guard: Guard) -> tuple[jax.Array, jax.Array]:
    return guard.effective_sample_size.min(), confirm.steps_to_keep(guard)


def make_plan(record: Record, at_first: bool = False) -> Plan:
    """The plan of this trial, as from its first step: with the calibration that it has now, or
    with `at_first` the one that it started with.

    An ε or η that the user left open stays open for every ω that is tried.
    """
    design, guard = record.design, record.initial.state.guard if at_first else record.guard
    population = design.trial_contexts if at_first else record.population()
    rehearsals = None
    if guard.relative.any() and len((rows := resampled(guard)).weight):
        rehearsals = Rehearsals(guard, design.settings, rows, int(np.argmax(guard.relative)))
        rehearsals.expect()
    programs.expect(_sizes, guard, once=True)
    bound, doubts = advice.measure(guard), advice.doubts(guard, population)
    warnings = [*doubts, *advice.of_allowances(guard), *advice.of_thresholds(guard, design.history)]
    if guard.settings._fixed_beta is not None:
        warnings.append("a fixed beta has no rate guarantee")
    promises: dict[str, Promise] = {}
    fallbacks, first_round, change = math.nan, math.nan, ""
    if rehearsals is not None:
        promises = rehearsals.compare(design.candidates)
        found = rehearsals.at_this_omega(rehearsals.constraint)
        is_empty, k = advice.is_empty(rehearsals, rehearsals.k), rehearsals.k
        change = advice.best_change(rehearsals, promises, float(found.fallback_share), is_empty)
        # A move that is certain needs neither a bound nor a flag, so the rehearsal leaves it out.
        has_certain_moves = promises[WITH_SLOPE].omega <= rehearsals.omega
        if not has_certain_moves:
            warnings += advice.of_the_bound(guard, bound) + advice.of_rounds(guard)
            fallbacks = math.nan if doubts else float(found.fallback_share)
        if not has_certain_moves and guard.settings.batch + guard.settings.delay > 1:
            unlike = advice.unlike_share(guard)
            first_round = math.floor(found.first_moves * (1 - unlike) + 0.5)
            if unlike >= advice.NOTABLE:
                warnings.append(
                    f"the history is so short that about {unlike:.0%} of units will be unlike its "
                    "rows, and take the baseline's action. So only some of the "
                    f"{found.first_moves:.0f} moves that the first round can afford will be made: "
                    "add rows to the history, or drop a column that has many levels"
                )
        warnings += advice.of_empty_promises(rehearsals)
        needed = promises[ON_AVERAGE if guard.historical[k] else RANDOMISED].omega
        if guard.averaged[k] and needed > rehearsals.omega:
            warnings.append(
                f"under the average, omega = {rehearsals.omega:.3g} leaves too little room to "
                "keep taking an action that is only as good as the baseline's, which needs "
                f"{needed:.3g}. A better action earns room as it goes"
            )
    else:
        warnings += advice.of_the_bound(guard, bound) + advice.of_rounds(guard)
    sample_size, steps_to_confirm = programs.call(_sizes, guard, once=True)
    return Plan(
        budget=int(guard.schedule.budget),
        alpha_prime=float(guard.schedule.alpha_prime),
        eta=float(guard.schedule.eta),
        effective_sample_size=float(sample_size),
        warnings=tuple(warnings),
        randomised=promises.pop(RANDOMISED, None),
        promises=tuple(promises.values()),
        fallback_share=fallbacks,
        first_round=first_round,
        advice=change,
        steps_to_confirm=float(steps_to_confirm),
        outcomes=_outcomes(design, rehearsals),
        **bound._asdict(),
    )
