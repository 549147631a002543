"""A sheet that comes back from the lab: what each row says of its step, which `matching` finds.

Every row is checked before anything is stored, and one message lists all the bad cells.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpcjax._inputs.constraints import is_outside
from cpcjax._inputs.values import Data, require
from cpcjax._messages import InputError, phrase, some_ids, verb
from cpcjax._tables import columns
from cpcjax._tables.grids import Raw
from cpcjax._tables.pages import MOST_LINES, NoRowsError, Page
from cpcjax._tables.read import Cell
from cpcjax._tables.spelling import is_gap, tidy
from cpcjax._trial import matching, sheets
from cpcjax._trial.reading import Reader
from cpcjax._trial.sheets import CODE
from cpcjax._trial.store.events import Ask, Correct, Id, Tell
from cpcjax._trial.store.record import Record
from cpcjax._trial.store.replay import Step

_ROUNDING = 1e-8  # A spreadsheet saves about nine digits of a number in a CSV file.


class Results(NamedTuple):
    """What a sheet says. Nothing is stored yet.

    Attributes:
        told: An event for each awaited row that holds any result.
        gaps: For each column of results, the ids of those rows that leave it empty.
        changed: A correction for each row that was told before, and now says something else.
        unchanged: How many rows were told before, and say the same.
    """

    told: list[Tell]
    gaps: dict[str, list[Id]]
    changed: list[Correct]
    unchanged: int


class _Names(NamedTuple):
    """The columns of one sheet. `measured` are the objective's, if it has one, and the outcomes."""

    id: str
    objective: str | None
    sign: int
    outcomes: tuple[str, ...]
    actions: tuple[str, ...]

    @property
    def measured(self) -> list[str]:
        return list(dict.fromkeys(filter(None, (self.objective, *self.outcomes))))


def read_results(
    record: Record,
    results: Data,
    id: str = "id",
    objective: str = "objective",
    may_change: bool = False,
    may_undo: bool = False,
    absent: float | None = None,
) -> Results:
    """The sheet's results. A row with no result at all is still awaited, and is passed over.

    Args:
        may_change: Whether a row may differ from what was told. Otherwise that is a bad cell.
        may_undo: Whether it may go back to a value that was corrected. In a sheet, that is more
            likely a cell which nobody has brought up to date.
        absent: Every result of the awaited units that the table leaves out of the sheets it lists.
    """
    reader, ids = record.reader, list(dict.fromkeys([id, sheets.id_name(record.events)]))
    try:
        page, names = _open(reader, results, ids, objective)
    except NoRowsError:
        if absent is None:
            raise
        return Results(absent_results(record, [], absent), {}, [], 0)
    # The usual sheet has no need of the earlier steps, of which there are more in every round.
    is_new = matching.holds_only_awaited(page, names.id, record)
    asks, done = (
        (sheets.awaited(record), ()) if is_new else (sheets.asks_of(record), record.now.steps)
    )
    by_code = matching.find_codes(page, asks)
    typed = [page.cells[name] for name in names.measured if name not in names.actions]
    is_filled = [not all(map(columns.is_blank, row)) for row in zip(*typed, strict=True)]
    steps = {str(step.ask.id): (i, step) for i, step in enumerate(done)}
    # A step that was given up has no result, and its action can still be corrected.
    is_told = [may_change and str(cell) in steps for cell in page.cells[names.id]]
    # If there are far more rows than units, the first of them show enough that is wrong.
    is_read = np.logical_or(is_filled, is_told).astype(bool)
    filled = np.flatnonzero(is_read | (absent is not None))[: len(asks) + MOST_LINES].tolist()
    page = page.take(filled)
    asked = matching.find_rows(page, names.id, [by_code[i] for i in filled], asks, record)
    matching.find_cut_row(page, asked)
    matching.find_changed_contexts(page, asked, reader)
    values = {name: _measured(page, name, reader, names) for name in names.measured}
    taken = _taken(page, names, asked, reader)

    found = Results([], defaultdict(list), [], 0)
    for place, ask in enumerate(asked):
        if ask is None or ask.id is None or not is_read[filled[place]]:
            continue
        row = {name: column[place] for name, column in values.items()}
        result = Tell(
            id=ask.id,
            objective=np.nan if names.objective is None else names.sign * row[names.objective],
            outcome=np.array([row[name] for name in names.outcomes]),
            action=taken[place],
        )
        if str(ask.id) in record.now.awaited:
            found.told.append(result)
            for name in (name for name, x in row.items() if np.isnan(x)):
                found.gaps[name].append(ask.id)
            continue
        index, step = steps[str(ask.id)]
        # An old sheet may come back after its mistake was corrected in another way.
        versions = step.versions[-1:] if may_change else step.versions
        if any(not _changes(result, told, step, names) for told in versions):
            found = found._replace(unchanged=found.unchanged + 1)
        elif may_change and not may_undo and _undoes_a_correction(result, step):
            page.fault(
                place,
                f"id {ask.id!r} was corrected, and this row would undo that, as "
                f"{' and '.join(_changes(result, step.result, step, names))}",
                "put the corrected value in the sheet, or go back with --unit and --set",
            )
        elif may_change:
            found.changed.append(_correction(result, step, index, names))
        else:
            page.fault(
                place,
                f"id {ask.id!r} has been told or given up, and "
                f"{' and '.join(_changes(result, step.result, step, names))}",
                f"use {verb('correct')} to amend it, or put the old value back",
            )
    page.faults.refuse()
    if absent is not None:
        found.told.extend(absent_results(record, list(filter(None, asked)), absent))
    return found._replace(gaps=dict(found.gaps))


def _open(reader: Reader, results: Data, ids: list[str], objective: str) -> tuple[Page, _Names]:
    """The page, and which of the possible names its columns have."""
    name, sign = sheets.objective_column(reader)
    if objective not in ("objective", name) and name is not None:
        name, sign = objective, 1
    outcomes, actions = reader.design.outcome_names, reader.design.action_encoder.names
    contexts = reader.design.context_encoder.names  # These help to show the decimal mark.
    possible = [*ids, *filter(None, [name]), *outcomes, "outcome", *actions, CODE, *contexts]
    page = sheets.as_page(results, "results", (), list(dict.fromkeys(possible)), sheets.MOST_UNITS)
    if len(outcomes) == 1 and outcomes[0] not in page.cells and "outcome" in page.cells:
        outcomes = ("outcome",)
    id = next((x for x in ids if x in page.cells), ids[-1])
    names = _Names(id, name, sign, outcomes, actions if set(actions) & set(page.cells) else ())
    page.require(list(dict.fromkeys([id, *names.measured, *names.actions])))
    return replace(page, labels=[*ids, *sheets.text_columns(reader)]), names


def _measured(page: Page, name: str, reader: Reader, names: _Names) -> np.ndarray:
    """One column of results, with NaN for a gap."""
    history = reader.design.history
    past: Data = None
    if history is not None and history.has_outcomes and name in names.outcomes:
        past = np.reshape(history.outcome, (-1, len(names.outcomes)))[:, names.outcomes.index(name)]
    elif history is not None:
        past = history.objective
    is_yes_or_no = past is None or bool(np.isin(np.abs(past), (0, 1)).all())
    values = np.array(columns.results(page, name, is_yes_or_no, by_hand=True), float)
    constraint = dict(zip(names.outcomes, reader.guard.constraints, strict=True)).get(name)
    require_within(page, name, values, constraint and constraint.limits)
    return values


def require_within(page: Page, name: str, values: np.ndarray, limits: Data) -> None:
    """Note each outcome that is beyond its limits, if it has any."""
    low, high = (-np.inf, np.inf) if limits is None else map(float, limits)
    for place in np.flatnonzero(is_outside(values, (low, high))).tolist():
        page.fault(
            place,
            f"outcome {values[place]:g} of {name!r} is outside its limits, {low:g} to {high:g}",
            "correct the value, or use limits that no outcome can pass",
        )


def _taken(
    page: Page, names: _Names, asked: list[Ask | None], reader: Reader
) -> list[np.ndarray | None]:
    """The encoded action of each row, if the sheet has those columns and none is bad."""
    if not names.actions or not asked:
        return [None] * len(asked)
    encoder = reader.design.action_encoder
    blank = np.zeros(len(encoder.labels))
    proposed = encoder.rows(np.array([np.ravel(x.proposal.action) if x else blank for x in asked]))
    restored = {
        name: [
            row[name] if _comes_back_as(row[name], cell, page.is_file) else cell
            for cell, row in zip(page.cells[name], proposed, strict=True)
        ]
        for name in names.actions
    }
    page = replace(page, cells=page.cells | restored)
    values, actions = columns.encoded(page, encoder, "action")
    if actions is None:
        return [None] * len(asked)
    taken: list[np.ndarray | None] = []
    for place, (ask, row) in enumerate(zip(asked, proposed, strict=True)):
        if ask is not None and all(values[name][place] == x for name, x in row.items()):
            taken.append(np.ravel(ask.proposal.action))
        else:
            taken.append(None if ask is None else reader.as_taken(ask, actions[place]))
    return taken


def _comes_back_as(level: Cell, cell: Raw, is_file: bool) -> bool:
    """Whether the cell is what reading makes of this level, though nobody has changed it.

    A file's "a " is read as "a", which may be another level. pandas reads "None" as a gap.
    """
    if not isinstance(level, str):
        return False
    if is_file:
        return cell == tidy(level)
    return cell is None and (is_gap(level) or level in ("None", "<NA>", "#NA"))


def _changes(new: Tell, old: Tell, step: Step, names: _Names) -> list[str]:
    """How a row differs from a result that was told, in words. An empty cell says nothing."""
    pairs = dict(
        zip(names.outcomes, zip(new.outcome, np.ravel(old.outcome), strict=True), strict=True)
    )
    if names.objective is not None:
        pairs.setdefault(names.objective, (names.sign * new.objective, names.sign * old.objective))
    found = [
        f"{name!r} is now {now:.10g} where it was {'missing' if np.isnan(was) else f'{was:.10g}'}"
        for name, (now, was) in pairs.items()
        if not np.isnan(now) and not np.isclose(now, was, rtol=_ROUNDING, atol=0)
    ]
    action = np.ravel(step.proposal.action) if old.action is None else old.action
    if new.action is not None and not np.allclose(new.action, action, rtol=_ROUNDING, atol=1e-12):
        found.append("its action is now another")
    return found


def _undoes_a_correction(new: Tell, step: Step) -> bool:
    """Whether some value that differs from the step's latest is one that it had before."""

    def parts(told: Tell) -> list[np.ndarray]:
        action = np.ravel(step.proposal.action) if told.action is None else told.action
        return [*np.append(told.objective, told.outcome)[:, None], action]

    def agree(told: Tell) -> np.ndarray:
        pairs = zip(parts(new), parts(told), strict=True)
        return np.array([np.allclose(a, b, rtol=_ROUNDING, atol=0) for a, b in pairs])

    is_old = np.any([agree(told) for told in step.versions], axis=0) & ~agree(step.result)
    return bool(is_old[: None if new.action is not None else -1].any())


def _correction(new: Tell, step: Step, index: int, names: _Names) -> Correct:
    """The row in place of the step's result. What the row leaves empty stays as it was."""
    old = step.result
    keeps_objective = names.objective is not None and np.isnan(new.objective)
    keeps_action = new.action is None or np.array_equal(new.action, step.action)
    return Correct(
        id=new.id,
        objective=old.objective if keeps_objective else new.objective,
        outcome=np.where(np.isnan(new.outcome), old.outcome, new.outcome),
        action=old.action if keeps_action else new.action,
        lipschitz_in_own_units=old.lipschitz_in_own_units or not keeps_action,
        index=index,
    )


def describe_correction(step: Step, reader: Reader) -> str:
    """How the step's latest result differs from the one before."""
    names = _Names("", *sheets.objective_column(reader), reader.design.outcome_names, ())
    return " and ".join(_changes(step.result, step.versions[-2], step, names))


def describe_gaps(gaps: dict[str, list[Id]], outcomes: Sequence[str]) -> str:
    """The warning for rows that were told with some of their results left empty."""
    parts = []
    for name, ids in gaps.items():
        effect = (
            "a missing outcome counts as the worst, unless the step was a fallback"
            if name in (*outcomes, "outcome")
            else "the search learns nothing of the objective from them"
        )
        parts.append(
            f"{name!r} is empty in {len(ids)} of the rows told (id {some_ids(ids)}), and {effect}"
        )
    return (
        f"{'; '.join(parts)}. These rows are stored and no longer awaited. If the values exist, "
        f"add them with {phrase('trial.correct(id=...)', 'cpcjax correct')}. To keep a row "
        "awaited, leave all its results empty."
    )


def absent_results(record: Record, listed: Sequence[Ask], value: float) -> list[Tell]:
    """This value as every result of the awaited units that are not `listed`, for an export that
    lists only the units where something happened.

    Only the sheets that the export speaks of are filled in. A later one may have been sent out
    already, and its units have not had their chance yet.
    """
    require("absent", value, np.isfinite, "one finite number")
    reader, awaited = record.reader, sheets.awaited(record)
    rounds, numbers = {x.round for x in listed or awaited}, {x.number for x in listed}
    if not listed and len(rounds) > 1:
        raise ValueError(
            f"the results list no unit, so they do not show which of the {len(rounds)} awaited "
            "sheets they are for: add one unit of that sheet, with its results"
        )
    name, sign = sheets.objective_column(reader)
    if name in reader.design.action_encoder.names:
        raise ValueError(
            f"this trial's objective is the action's own {name!r}, which an export cannot stand "
            f"for: tell the whole sheet, without {phrase('absent', '--absent')}"
        )
    left_out = [x for x in awaited if x.round in rounds and x.number not in numbers]
    if not left_out:
        return []
    objective, outcomes = name and sign * value, [value] * len(reader.design.constraints)
    try:
        result = reader.result(left_out[0], objective, np.squeeze(outcomes), None)
    except InputError as error:
        raise ValueError(f"for the absent units, {error}. Nothing was stored.") from None
    return [replace(result, id=x.id, is_absent=True) for x in left_out]
