"""The report's table of what each action gains, with one estimate for each."""

from typing import NamedTuple

import numpy as np

from cpcjax._guard.confirmation.verdict import Verdict
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.rules import Search
from cpcjax._trial import confirming, finishing, words
from cpcjax._trial.report import charts
from cpcjax._trial.report.promises import called, gain_of, is_an_outcome
from cpcjax._trial.rule import Leaf
from cpcjax._trial.store.record import Record


class SideEffect(NamedTuple):
    """What an action does to a protected outcome, such as "0.8 more impurity"."""

    change: str
    interval: str
    breaks_the_limit: bool  # even at the interval's better end


class Effect(NamedTuple):
    """One action. Its figures are the verdict's if it `is_confirmed`, and otherwise the model's."""

    action: dict[str, str]
    is_baseline: bool
    is_safe: bool
    is_confirmed: bool
    tried: int
    gain: tuple[str, str]  # the estimate and its interval
    outcomes: list[SideEffect]
    span: charts.Span


class EffectsTable(NamedTuple):
    """With no rows, `note` says why. Otherwise it says which actions are listed."""

    note: str
    heading: str = ""
    rows: tuple[Effect, ...] = ()


def effects(record: Record, fills_gaps: bool = True) -> EffectsTable:
    design = record.design
    if not record.now.steps and design.earlier is None:
        return EffectsTable("No result is in yet.")
    if isinstance(design.settings.search, Search):
        return EffectsTable("This trial has its own search, with no model to estimate them from.")
    if not record.functions_are_sound():
        return EffectsTable("There are no estimates while the predictor or a weight is changed.")
    try:
        found, tried = finishing.estimate_effects(record, None, None)
    except ValueError as error:  # with thresholds alone, a trial may know of no units yet
        return EffectsTable(words.sentence(str(error)))
    usual, actions = record.reader.usual, np.asarray(found.actions)
    is_usual = finishing.matches(usual[0], actions) if usual is not None else tried < 0
    gains = np.where(is_usual[:, None, None], 0, np.transpose(found.gain))  # (actions, targets, 3)
    is_confirmed, is_safe = tried < 0, np.array(found.is_safe)
    if (tested := _tested(record, fills_gaps)) is not None:
        is_confirmed, verdict = finishing.matches(tested[0], actions), tested[1]
        gains[is_confirmed] = np.vstack([verdict.objective, np.transpose(verdict.outcome)])
        is_safe[is_confirmed] = verdict.is_safe
    largest = np.abs(np.nan_to_num(gains[:, 0], posinf=0, neginf=0)).max(initial=0)
    named, spans = design.action_encoder.rows(actions), charts.spans(gains[:, 0])
    rows = []
    for i, action in enumerate(named):
        outcomes = [] if is_usual[i] else _side_effects(record, gains[i, 1:])
        breaks = any(x.breaks_the_limit for x in outcomes)
        rows.append(
            Effect(
                action={name: words.text(cell) for name, cell in action.items()},
                is_baseline=bool(is_usual[i]),
                is_safe=bool(is_safe[i]),
                is_confirmed=bool(is_confirmed[i]),
                tried=int(tried[i]),
                gain=_in_words(gains[i, 0], largest),
                outcomes=outcomes,
                span=spans[i]._replace(side="worse") if breaks else spans[i],
            )
        )
    given, (name, sign) = design.candidates, gain_of(design)
    is_whole = not isinstance(given, Box) and len(given) <= finishing.MOST_LISTED
    note = "" if is_whole else f"These are the best {len(rows)}."
    return EffectsTable(note, f"{'Fall' if sign < 0 else 'Rise'} in {name}", tuple(rows))


def _tested(record: Record, fills_gaps: bool) -> tuple[np.ndarray, Verdict] | None:
    """The one action that is frozen, once its confirmation has bounded its gain."""
    event = confirming.frozen(record)
    if event is None or not isinstance(event.tree, Leaf) or event.tree.action is None:
        return None
    verdict = record.verdict(fills_gaps)
    return (event.tree.action, verdict) if np.isfinite(verdict.objective.low) else None


def _side_effects(record: Record, gains: np.ndarray) -> list[SideEffect]:
    """An outcome that is the objective has its figures in the table already."""
    design, omega, found = record.design, np.asarray(record.guard.ledgers.each_step.omega), []
    for k, (name, c) in enumerate(zip(called(design), design.constraints, strict=True)):
        sign, breaks = -1 if c.minimize else 1, c.threshold is None and gains[k, 2] < -omega[k]
        estimate, *ends = sign * gains[k]
        if np.isfinite(ends).all() and (breaks or not is_an_outcome(design, k)):
            found.append(
                SideEffect(
                    f"{words.change(estimate)} {words.amount(name)}", words.between(*ends), breaks
                )
            )
    return found


def _in_words(interval: np.ndarray, largest: float) -> tuple[str, str]:
    """A column has the decimal places that give its largest figure three digits."""
    places = max(2 - int(np.floor(np.log10(largest))), 0) if largest else 0
    form = "+z.2e" if places > 6 or largest >= 1e9 else f"+z,.{places}f"
    estimate, low, high = (format(x, form).replace("-", "−") for x in interval)
    return estimate, f"{low} to {high}"
