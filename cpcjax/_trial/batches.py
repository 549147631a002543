"""A frame of units in, a frame of proposals out, and a frame of results back."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from cpcjax._inputs.encoding import refuse_other_columns
from cpcjax._inputs.tables import Cell, Table, as_python, count_rows, read_table
from cpcjax._inputs.values import Data
from cpcjax._reasons import Reason
from cpcjax._trial import reading
from cpcjax._trial.events import Ask, Tell
from cpcjax._trial.record import Record

if TYPE_CHECKING:
    import pandas

NOTES = ("is_fallback", "reason")  # the columns of a frame of proposals that only inform


@contextmanager
def _in_row(number: int, what: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        cause = str(error).replace(" in row 0", "")
        raise ValueError(f"row {number} of the {what}: {cause}. Nothing was stored.") from None


def _read(frame: Data, what: str) -> Table:
    if (table := read_table(frame, what)) is None:
        raise ValueError(f"{what} must be a data frame, or a dict of columns")
    return table


def _rows(table: Table) -> list[dict[str, Cell]]:
    columns = map(as_python, table.values())
    return [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]


def _columns(record: Record, part: str) -> list[str]:
    """What the context's or the action's columns are called."""
    shape = getattr(record.now.state.guard.layout, part)
    if known := getattr(record.design.vocabulary, part):
        return list(known.names)
    return (
        []
        if shape is None
        else list(record.design.vocabulary.rows(np.zeros((1, int(np.prod(shape)))), part)[0])
    )


def _pick(record: Record, row: dict[str, Cell], part: str) -> Data:
    """One row's context or action, as `ask` or `tell` takes it."""
    cells = {name: row[name] for name in _columns(record, part)}
    return (cells if getattr(record.design.vocabulary, part) else list(cells.values())) or None


def _for_each_unit(record: Record, action: Data, count: int, what: str) -> list[Data]:
    """One action for all units, or a table with a row for each."""
    layout = record.now.state.guard.layout
    if action is None or (layout.baselines > 1 and what == "baseline_action"):
        return [action] * count
    if (table := read_table(action, what)) is not None:
        rows: list[Data] = _rows(table)
    else:
        width = len(_columns(record, "action"))
        rows = [
            row[0] if width == 1 else row
            for row in np.array(action, object).reshape(-1, width).tolist()
        ]
    if len(rows) not in (1, count):
        raise ValueError(f"{what} has {len(rows)} rows for {count} units: give one, or one each")
    return rows * count if len(rows) == 1 else rows


def read_units(
    record: Record, units: Data, baseline_action: Data, suggestion: Data, id: str
) -> list[reading.Request]:
    if hasattr(units, "columns"):
        record.refuse_too_many(len(units))
    table, layout = _read(units, "units"), record.now.state.guard.layout
    refuse_other_columns(table, [id, *_columns(record, "context")], "units")
    if clash := {*_columns(record, "action")} & {id, *NOTES, "objective", *outcome_names(record)}:
        raise ValueError(f"the proposals would have two columns called {clash.pop()!r}: rename one")
    usual, wishes = (
        _for_each_unit(record, action, count_rows(table), what)
        for action, what in ((baseline_action, "baseline_action"), (suggestion, "suggestion"))
    )
    requests = []
    for i, row in enumerate(_rows(table)):
        with _in_row(i, "units"):
            scene = _pick(record, row, "context"), usual[i], wishes[i], reading.read_id(row[id])
            requests.append(reading.read_request(layout, record.design.vocabulary, *scene))
    return requests


def outcome_names(record: Record) -> list[str]:
    count = len(record.now.state.guard.constraints)
    numbered = ["outcome"] if count == 1 else [f"outcome_{k}" for k in range(count)]
    return list(record.design.names.outcome or numbered)


def proposals(record: Record, asked: Sequence[Ask], id: str) -> "pandas.DataFrame":
    """With empty columns for the results."""
    from cpcjax._trial.frames import Sheet

    blank = dict.fromkeys(["objective", *outcome_names(record)], np.nan)
    rows = []
    for event in asked:
        proposal = reading.plain_proposal(event, record.design.vocabulary)
        notes = {"is_fallback": proposal.is_fallback, "reason": Reason(int(proposal.reason)).name}
        rows.append({id: event.id, **(proposal.named or {}), **notes, **blank})
    return Sheet(rows, columns=[id, *_columns(record, "action"), *NOTES, *blank])


def read_results(record: Record, results: Data, id: str, objective: str) -> list[Tell]:
    """A row whose objective and outcome are both empty is still awaited, and is passed over."""
    from cpcjax._trial.frames import from_text

    table = {from_text(name): cells for name, cells in _read(results, "results").items()}
    outcomes, actions = outcome_names(record), _columns(record, "action")
    outcomes = (
        ["outcome"]
        if len(outcomes) == 1 and outcomes[0] not in table and "outcome" in table
        else outcomes
    )
    has_action = any(name in table for name in actions)
    needed = list(dict.fromkeys([id, objective, *outcomes, *actions * has_action]))
    others = [*NOTES, "objective", *outcome_names(record), *_columns(record, "context")]
    refuse_other_columns(table, needed, "results", [name for name in others if name not in needed])
    told: dict[str, Tell] = {}
    for i, row in enumerate(_rows(table)):
        row = {name: from_text(cell) for name, cell in row.items()}
        if all(row[name] is None for name in (objective, *outcomes)):
            continue
        with _in_row(i, "results"):
            if str(key := _id_of(record, row[id])) in told:
                raise ValueError(f"id {key!r} is there twice: keep one")
            values = [_number(row, name) for name in (objective, *outcomes)]
            action = _pick(record, row, "action") if has_action else None
            scene = record.now.state.guard, record.design.vocabulary, record.find(key)
            told[str(key)] = reading.read_result(*scene, values[0], values[1:], action)
    return list(told.values())


def _id_of(record: Record, cell: Cell) -> str | int:
    """A spreadsheet reads the id 007 as 7, which serves if only one awaited id could be meant."""
    key = reading.read_id(cell)
    if str(key) in record.now.awaited:
        return key
    alike = [x for x in record.now.awaited if x.isdecimal() and int(x) == key]
    return alike[0] if len(alike) == 1 else key


def _number(row: dict[str, Cell], name: str) -> float:
    try:
        return np.nan if (cell := row[name]) is None else float(cell)
    except ValueError:
        raise ValueError(f"{name!r} is {cell!r}, where a number is needed: mend it") from None
