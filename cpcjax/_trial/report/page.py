"""The report's page, and a trial's view in a notebook. Jinja2 escapes every value it is handed."""

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cpcjax._host.files import write_atomically
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.rules import Search
from cpcjax._trial import finishing, words
from cpcjax._trial.plan.plan import make_plan
from cpcjax._trial.report import audit, charts
from cpcjax._trial.report.promises import called, objective_of
from cpcjax._trial.report.summary import Summary, summarise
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


class Effect(NamedTuple):
    """One action. `gains` has the estimate and its interval in words, for each target."""

    action: dict[str, str]
    is_baseline: bool
    is_safe: bool
    tried: int
    gains: list[tuple[str, str]]
    span: charts.Span


class EffectsTable(NamedTuple):
    """With no rows, `note` says why. Otherwise it says which actions are listed."""

    targets: list[str]
    rows: list[Effect]
    note: str


def effects(record: Record) -> EffectsTable:
    design = record.design
    if not record.now.steps and design.earlier is None:
        return EffectsTable([], [], "No result is in yet.")
    if isinstance(design.settings.search, Search):
        return EffectsTable(
            [], [], "This trial has its own search, with no model to estimate them from."
        )
    if not record.functions_are_sound():
        return EffectsTable(
            [], [], "There are no estimates while the predictor or a weight is changed."
        )
    try:
        found, tried = finishing.estimate_effects(record, None, None)
    except ValueError as error:  # with thresholds alone, a trial may know of no units yet
        return EffectsTable([], [], words.sentence(str(error)))
    targets = [objective_of(design)[0], *called(design) * (not design.objective_is_outcome)]
    gains = np.transpose(found.gain)[:, : len(targets)]  # (actions, targets, 3)
    usual, actions = record.reader.usual, np.asarray(found.actions)
    is_usual = finishing.matches(usual[0], actions) if usual is not None else tried < 0
    gains = np.where(is_usual[:, None, None], 0, gains)
    largest = np.abs(np.nan_to_num(gains, posinf=0, neginf=0)).max(axis=(0, 2), initial=0)
    named, spans = design.action_encoder.rows(actions), charts.spans(gains[:, 0])
    rows = [
        Effect(
            action={name: words.text(cell) for name, cell in named[i].items()},
            is_baseline=bool(is_usual[i]),
            is_safe=bool(found.is_safe[i]),
            tried=int(tried[i]),
            gains=list(map(_in_words, gains[i], largest)),
            span=spans[i],
        )
        for i in range(len(named))
    ]
    is_whole = (
        not isinstance(design.candidates, Box) and len(design.candidates) <= finishing.MOST_LISTED
    )
    return EffectsTable(targets, rows, "" if is_whole else f"These are the best {len(rows)}.")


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
    environment.globals.update(meter=charts.meter)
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
            effects=effects(record),
            timelines=charts.timelines(record),
            foreseen=make_plan(record, at_first=True).warnings,
            corrections=audit.corrections(record),
            facts=audit.facts(record),
        )
    )


def for_notebook(summary: Summary) -> str:
    """A fragment with no style sheet, which would reach the rest of the notebook."""
    return _templates().get_template("notebook.html").render(summary=summary)
