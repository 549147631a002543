"""The report's page, and a trial's view in a notebook. Jinja2 escapes every value it is handed."""

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cpcjax._host.files import write_atomically
from cpcjax._trial import words
from cpcjax._trial.plan.plan import make_plan
from cpcjax._trial.report import audit, charts
from cpcjax._trial.report.effects import effects
from cpcjax._trial.report.promises import gain_of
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
