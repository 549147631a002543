"""The report's table of what the search's model believes each action gains."""

from typing import NamedTuple

import numpy as np

from cpcjax._inputs.candidates import Box
from cpcjax._inputs.search import Search
from cpcjax._trial import finishing, words
from cpcjax._trial.report import charts
from cpcjax._trial.report.promises import called, objective_of
from cpcjax._trial.store.record import Record


class Effect(NamedTuple):
    """One action. `gains` has the estimate and its interval in words, for each target."""

    action: dict[str, str]
    is_baseline: bool
    is_safe: bool
    tried: int
    gains: list[tuple[str, str]]
    span: charts.Span


class Effects(NamedTuple):
    """With no rows, `note` says why. Otherwise it says which actions are listed."""

    targets: list[str]
    rows: list[Effect]
    note: str


def effects(record: Record) -> Effects:
    design = record.design
    if not record.now.steps and design.earlier is None:
        return Effects([], [], "No result is in yet.")
    if isinstance(design.settings.search, Search):
        return Effects(
            [], [], "This trial has its own search, with no model to estimate them from."
        )
    if not record.functions_are_sound():
        return Effects([], [], "There are no estimates while the predictor or a weight is changed.")
    try:
        found, tried = finishing.estimate_effects(record, None, None)
    except ValueError as error:  # with thresholds alone, a trial may know of no units yet
        return Effects([], [], words.sentence(str(error)))
    targets = [objective_of(design).name, *called(design) * (not design.objective_is_outcome)]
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
    return Effects(targets, rows, "" if is_whole else f"These are the best {len(rows)}.")


def _in_words(interval: np.ndarray, largest: float) -> tuple[str, str]:
    """A column has the decimal places that give its largest figure three digits."""
    places = max(2 - int(np.floor(np.log10(largest))), 0) if largest else 0
    form = "+z.2e" if places > 6 or largest >= 1e9 else f"+z,.{places}f"
    estimate, low, high = (format(x, form).replace("-", "−") for x in interval)
    return estimate, f"{low} to {high}"
