"""A sheet that comes back from the lab: which step each row is, and what it says of it.

Every row is checked before anything is stored, and one message lists all the bad cells.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpcjax._inputs.constraints import is_outside
from cpcjax._inputs.values import Data
from cpcjax._messages import InputError, phrase, verb
from cpcjax._tables import columns
from cpcjax._tables.cells import Cell
from cpcjax._tables.columns import could_become
from cpcjax._tables.encoder import level_of
from cpcjax._tables.grids import Raw, Unreadable
from cpcjax._tables.pages import MOST_LINES, NoRowsError, Page, quoted
from cpcjax._tables.spelling import evenly_spaced, is_gap, read_boolean, read_number, tidy
from cpcjax._trial import sheets
from cpcjax._trial.absent import absent_results
from cpcjax._trial.reading import Reader
from cpcjax._trial.sheets import CODE
from cpcjax._trial.store.events import Ask, Correct, Id, Tell
from cpcjax._trial.store.record import Record
from cpcjax._trial.store.replay import Step
from cpcjax._trial.words import some_ids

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
    is_new = _holds_only_awaited(page, names.id, record)
    asks, done = (
        (sheets.awaited(record), ()) if is_new else (sheets.asks_of(record), record.now.steps)
    )
    by_code = _find_codes(page, asks)
    typed = [page.cells[name] for name in names.measured if name not in names.actions]
    is_filled = [not all(map(columns.is_blank, row)) for row in zip(*typed, strict=True)]
    steps = {str(step.ask.id): (i, step) for i, step in enumerate(done)}
    # A step that was given up has no result, and its action can still be corrected.
    is_told = [may_change and str(cell) in steps for cell in page.cells[names.id]]
    # If there are far more rows than units, the first of them show enough that is wrong.
    is_read = np.logical_or(is_filled, is_told).astype(bool)
    filled = np.flatnonzero(is_read | (absent is not None))[: len(asks) + MOST_LINES].tolist()
    page = page.take(filled)
    asked = _find_rows(page, names.id, [by_code[i] for i in filled], asks, record)
    _find_cut_row(page, asked)
    _find_changed_contexts(page, asked, reader)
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


def _holds_only_awaited(page: Page, id: str, record: Record) -> bool:
    """Whether every row has the very id of an awaited proposal, and its code or none."""
    codes = page.cells.get(CODE, [None] * len(page.rows))
    found = [record.now.awaited.get(str(cell)) for cell in page.cells[id]]
    return all(
        ask is not None and code in (None, ask.sheet and ask.sheet["code"])
        for ask, code in zip(found, codes, strict=True)
    )


def _find_codes(page: Page, asks: Sequence[Ask]) -> list[Ask | None]:
    """The proposal that each row's code stands for. A sheet of another trial is refused here."""
    known = {x.sheet["code"]: x for x in asks if x.sheet}
    cells = page.cells.get(CODE, [None] * len(page.rows))
    codes = [None if columns.is_blank(x) else tidy(str(x)).casefold() for x in cells]
    strange = [place for place, code in enumerate(codes) if code and code not in known]
    if strange and not any(code in known for code in codes):
        raise ValueError(
            f"{page.name if page.is_file else 'the sheet'} comes from another trial, as this one "
            f"never gave out its {CODE} {quoted(cells[strange[0]])}: tell it to the trial that it "
            "was asked of. Nothing was stored."
        )
    for place in strange:
        page.fault(
            place,
            f"{CODE!r} is not one of this trial's",
            "if the row comes from another trial, drop it, and otherwise restore the code",
        )
    return [known.get(code) for code in codes]


def _find_rows(
    page: Page, name: str, by_code: list[Ask | None], asks: Sequence[Ask], record: Record
) -> list[Ask | None]:
    """Each row's proposal, or None where its id is a bad cell."""
    cells: Sequence[Raw] = page.cells[name] if page.is_file else sheets.read_ids(page, name)
    finder, found = _Finder(asks, record, cells if page.is_file else None), []
    rows: dict[int, int] = {}
    for place, (cell, coded) in enumerate(zip(cells, by_code, strict=True)):
        ask = None
        try:
            if cell is not None or page.is_file:
                ask = finder.find(cell, coded, name)
            if ask is not None and (first := rows.setdefault(ask.number, place)) != place:
                twice = f"id {ask.id!r} is there twice, also in row {page.rows[first]}"
                raise InputError(twice, "keep one of the rows")
            if ask is not None and coded is not None and ask is not coded:
                raise InputError(
                    f"id {ask.id!r} has the {CODE} of id {coded.id!r}",
                    "restore the row, as one column may have been sorted without the others",
                )
        except InputError as error:
            page.fault(place, error.found, error.cure)
            ask = None
        found.append(ask)
    return found


def _find_cut_row(page: Page, asked: Sequence[Ask | None]) -> None:
    """A CSV file that was cut short in mid-number would give 1 for 19.4. It loses the code too,
    since that comes after the results."""
    if page.separator and asked and asked[-1] and asked[-1].sheet and CODE in page.cells:
        *earlier, last = page.cells[CODE]
        if last is None and None not in earlier:
            page.fault(
                -1,
                f"{CODE!r} is empty, so the file may have been cut short",
                "copy the file again, or restore the row's code",
            )


def _find_changed_contexts(page: Page, asked: Sequence[Ask | None], reader: Reader) -> None:
    """A context that is not the unit's own means that the rest of its row may not be either."""
    sent = [dict(x.sheet["cells"]) if x and x.sheet else {} for x in asked]
    for name in (x for x in reader.design.context_encoder.names if x in page.cells):
        for place, (cell, row) in enumerate(zip(page.cells[name], sent, strict=True)):
            if not _could_be(row.get(name), cell):
                page.fault(
                    place,
                    f"{name!r} is {quoted(cell)}, but this unit was asked with {quoted(row[name])}",
                    "restore the row, as a column may have been sorted without the others. A "
                    "context cannot be changed, so if only that cell was wrong, empty it",
                )


def _could_be(sent: Cell, cell: Raw) -> bool:
    """Whether the cell is the value that was sent, perhaps as a spreadsheet rounds or spells it."""
    if sent == cell or sent is None or columns.is_blank(cell) or isinstance(cell, Unreadable):
        return True
    shown = evenly_spaced(str(level_of(cell)))  # type: ignore[arg-type]
    if isinstance(sent, str):
        return shown.casefold() == evenly_spaced(sent).casefold() or could_become(sent, cell)
    readings = {x for mark in ".," if (x := read_number(shown, mark)) is not None}
    if not readings:  # such as TRUE in another language, or a percentage
        return read_boolean(shown) in (None, sent)
    decimals = len(re.split("[.,]", shown + ".")[1])
    return any(abs(x - sent) <= max(0.51 * 10.0**-decimals, 1e-5 * abs(sent)) for x in readings)


class _Finder:
    """Finds the proposal that an id stands for, after a spreadsheet may have changed it.

    The row's code settles any doubt. Without one, 7 serves for "007" if no other id could be meant.
    """

    def __init__(self, asks: Sequence[Ask], record: Record, in_file: Sequence[Raw] | None) -> None:
        self._awaited = record.now.awaited
        self._exact = {str(x.id): x for x in asks}
        self._spaced: dict[str, list[Ask]] = defaultdict(list)
        self._numbered: dict[int, list[Ask]] = defaultdict(list)
        for text, ask in self._exact.items():
            self._spaced[evenly_spaced(text)].append(ask)
            if re.fullmatch(r"\d{1,15}", text, re.ASCII):
                self._numbered[int(text)].append(ask)
        # A file whose ids still have their leading zeros has not been converted.
        self._trusts_text = in_file is None or any(re.match(r"0\d", str(x)) for x in in_file)

    def find(self, cell: Raw, coded: Ask | None, name: str) -> Ask:
        if cell is None or isinstance(cell, Unreadable):
            found = cell.found if cell else "empty"
            raise InputError(f"{name!r} is {found}", "fill in the unit's id, or drop the row")
        text = evenly_spaced(str(cell))
        if coded and (text == evenly_spaced(str(coded.id)) or could_become(str(coded.id), cell)):
            return coded
        number, alike = read_number(text.replace(",0", ".0", text.endswith(",0")), "."), []
        is_text = isinstance(cell, str) and self._trusts_text
        if number is not None and number.is_integer() and not is_text:
            alike = self._numbered.get(int(number), [])
            alike = [x for x in alike if x.id == number] or alike
            if len(alike) > 1 and (text in self._awaited or text not in self._exact):
                alike = [x for x in alike if str(x.id) in self._awaited] or alike
        if not alike:
            alike = self._spaced.get(text, [])
            alike = alike if len(alike) < 2 else [x for x in alike if x.id == cell] or alike
        if len(alike) > 1:
            ids = [x.id for x in alike]
            raise InputError(f"id {quoted(cell)} could be any of {ids}", "read the ids as text")
        if not alike:
            is_rounded = number is not None and abs(number) >= 1e11
            cure = f"a spreadsheet may have rounded it, so keep the {CODE} column or use .xlsx"
            raise InputError(
                f"id {quoted(cell)} was never asked",
                cure if is_rounded else "correct the id, or drop the row",
            )
        return alike[0]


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
