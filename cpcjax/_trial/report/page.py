"""The report's page with its table of what each action gains, and a trial's view in a notebook.

Jinja2 escapes every value that it is handed.
"""

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cpcjax import _messages as words
from cpcjax._guard.confirmation.verdict import Verdict
from cpcjax._host.files import write_atomically
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.settings import Search
from cpcjax._trial import confirming, finishing
from cpcjax._trial.plan.plan import make_plan
from cpcjax._trial.report import audit, charts
from cpcjax._trial.report.promises import called, gain_of, is_an_outcome
from cpcjax._trial.report.summary import Summary, summarise
from cpcjax._trial.rule import Leaf
from cpcjax._trial.store import events
from cpcjax._trial.store.record import Record
from cpcjax._version import __version__

if TYPE_CHECKING:
    import jinja2

# How every report starts, and so how one is told from a file that must not be overwritten.
OPENING = (
    b'<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n'
    b'<meta name="generator" content="cpcjax '
)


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


@functools.cache
def _templates() -> "jinja2.Environment":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=words.number, sentence=words.sentence, text=words.text)
    environment.filters.update(amount=words.amount)
    environment.globals.update(meter=charts.meter, between=words.between)
    return environment


def write_report(record: Record, path: Path, fills_gaps: bool) -> None:
    """Only an earlier report is replaced, and a reader sees the whole of one or of the other."""
    _refuse_other_file(path)
    page = _render(record, fills_gaps).encode("utf-8", "replace")
    _refuse_other_file(path)  # again, as the model's estimates may have taken some seconds
    write_atomically(path, page)


def _refuse_other_file(path: Path) -> None:
    if not os.path.lexists(path):
        return
    if path.is_file():
        with path.open("rb") as file:
            if file.read(2 * len(OPENING)).replace(b"\r", b"").startswith(OPENING):
                return
    raise FileExistsError(
        f"{path} exists and is not a report, so it is left as it is: choose another name, such as "
        "report.html in an empty folder"
    )


def _render(record: Record, fills_gaps: bool) -> str:
    summary = summarise(record, fills_gaps)
    gain = None
    if summary.verdict is not None and np.isfinite(summary.verdict.objective.low):
        (gain,) = charts.spans(np.array([list(vars(summary.verdict.objective).values())]))
    return (
        _templates()
        .get_template("report.html")
        .render(
            version=__version__,
            name=record.journal and words.text(record.journal.path.name),
            written=audit.when(events.now()),
            summary=summary,
            gain=gain,
            effects=effects(record, fills_gaps),
            sign=gain_of(record.design)[1],
            timelines=charts.timelines(record),
            foreseen=make_plan(record, at_first=True).warnings,
            corrections=audit.corrections(record),
            facts=audit.facts(record),
        )
    )


def for_notebook(summary: Summary) -> str:
    """A fragment with no style sheet, which would reach the rest of the notebook."""
    return _templates().get_template("notebook.html").render(summary=summary)
