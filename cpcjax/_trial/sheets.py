"""A table of units in, and a sheet of proposals out. `results` reads that sheet when it is back.

The table is a frame or a file. It is read and checked a column at a time, before anything is
stored. Each proposal keeps its unit's own columns, so that a lost sheet can be written again.
"""

import datetime
import hashlib
import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cpcjax._host import codec
from cpcjax._host.files import as_path
from cpcjax._inputs.values import Data, align
from cpcjax._messages import InputError, warn
from cpcjax._reasons import Reason
from cpcjax._step.advice import explain_round
from cpcjax._tables import columns
from cpcjax._tables.grids import Raw, Unreadable
from cpcjax._tables.pages import Page, find_summaries, open_page, page_of
from cpcjax._tables.read import Cell, count_unread_rows
from cpcjax._tables.spelling import as_plain_number, name_key
from cpcjax._trial import asking, confirming, finishing
from cpcjax._trial.asking import MOST_AWAITED
from cpcjax._trial.excluding import column_names, for_each_unit, read_columns
from cpcjax._trial.reading import Reader, Request, floats_lose_something, read_id
from cpcjax._trial.store.events import Ask, Event, Id, id_key
from cpcjax._trial.store.record import Record

if TYPE_CHECKING:
    import pandas

NOTES = ("is_fallback", "reason")  # the columns of a sheet that only inform
CODE = "trial_code"  # the column that ties each row to its trial and its step
BASELINE = "baseline_"  # before an action's column, in units that have their own baseline's action
MOST_UNITS = 1_000_000  # rows of a table to recommend for, or of results
_LETTERS = "bcdfghjkmnpqrstvwxz"  # of a code: they spell no word, month or number

Columns = dict[str, list[Raw]]


def as_page(
    table: Data, what: str, needed: Sequence[str], optional: Sequence[str], most_rows: int
) -> Page:
    """The page of a frame, or of the file at a path."""
    if isinstance(table, Page):
        table.require(needed)
        return table
    if isinstance(table, str | os.PathLike):
        return open_page(as_path(table), needed, optional, most_rows)
    if (count := count_unread_rows(table)) > most_rows:
        raise ValueError(
            f"{what} has {count:,} rows, over the limit of {most_rows:,}: pass the table in parts"
        )
    return page_of(table, what, needed, optional)


def objective_column(reader: Reader) -> tuple[str | None, int]:
    """What a sheet calls the objective, or None if that is the outcome; and its sign."""
    name, sign = reader.design.objective
    return (None, 1) if reader.design.objective_is_outcome else (name or "objective", sign)


def result_names(reader: Reader) -> list[str]:
    """The columns that the lab fills in. An objective that is part of the action is not one."""
    objective, actions = objective_column(reader)[0], reader.design.action_encoder.names
    typed = [] if objective is None or objective in actions else [objective]
    return list(dict.fromkeys([*typed, *reader.design.outcome_names]))


def units_page(reader: Reader, units: Data, id: str, most_rows: int) -> Page:
    """The units' page, with the columns that this trial reads under their own names."""
    usual = [BASELINE + name for name in reader.design.action_encoder.names]
    excluded = column_names(reader.design.action_encoder)
    needed = [id, *reader.design.context_encoder.names]
    page = as_page(units, "units", needed, [*usual, *excluded], most_rows)
    return replace(page, labels=[id, *excluded, *text_columns(reader)])


def text_columns(reader: Reader) -> list[str]:
    encoders = reader.design.context_encoder, reader.design.action_encoder
    names = [x.name for encoder in encoders for x in encoder.columns if x.kind == "text"]
    return [*names, *(BASELINE + name for name in names)]


def read_ids(page: Page, name: str) -> list[Id | None]:
    """Each unit's id, or None where it is a bad cell."""
    if page.is_file:
        found = columns.ids(page, name)
        for place in (i for i, cell in enumerate(page.cells[name]) if cell is None):
            page.fault(place, f"{name!r} is empty", "give the unit an id, or drop the row")
        return found  # type: ignore[return-value]
    ids: list[Id | None] = []
    for place, cell in enumerate(page.cells[name]):
        try:
            ids.append(read_id(cell))
        except InputError as error:
            page.fault(place, error.found, error.cure)
            ids.append(None)
    return ids


def ask(
    record: Record,
    units: Data,
    baseline_action: Data,
    suggestion: Data,
    id: str,
    exclude: Data,
    exclude_each: Data,
) -> list[Ask]:
    """`Trial.ask_batch`, short of the frame. The command does without pandas, which is slow."""
    record.expect_asking()
    requests = _read_units(record, units, baseline_action, suggestion, id)
    asked = asking.ask(record, excluding(record.reader, requests, exclude, exclude_each))
    if why := explain_round(record.now.state.guard, [event.proposal for event in asked]):
        warn(why)
    return asked


def excluding(reader: Reader, requests: list[Request], shared: Data, each: Data) -> list[Request]:
    """The requests with the arguments `exclude` and `exclude_each`, beside their units' own."""
    found = for_each_unit([request.id for request in requests], shared, each, reader.design)
    return [
        x if more is None else x._replace(excluded=more.plus(x.excluded))
        for x, more in zip(requests, found, strict=True)
    ]


def _read_units(
    record: Record, units: Data, baseline_action: Data, suggestion: Data, id: str
) -> list[Request]:
    """A request for each row of `units`, with its row of the sheet.

    Too many rows are refused before any is read.
    """
    reader = record.reader
    if not isinstance(units, str | os.PathLike | Page):
        asking.refuse_too_many(record, count_unread_rows(units))
    page = units_page(reader, units, id, MOST_AWAITED)
    asking.refuse_too_many(record, len(page.rows))
    own = [*NOTES, CODE, *result_names(reader)]
    if clash := {id, *own}.intersection(reader.design.action_encoder.names) or {id} & {*own}:
        raise ValueError(f"the proposals would have two columns called {clash.pop()!r}: rename one")
    used = record.ids if page.is_file else None
    requests, contexts = _requests(reader, page, units, baseline_action, suggestion, id, used)
    kept = carried(page, contexts, id, [*own, *reader.design.action_encoder.names])
    stem, first = _code_stem(record, requests), record.now.issued + 1
    return [
        request._replace(
            sheet={
                "code": f"{stem}-{first + row}",
                "id": id,
                "cells": [(name, _stored(cells[row])) for name, cells in kept.items()],
            }
        )
        for row, request in enumerate(requests)
    ]


def read_requests(
    reader: Reader, units: Data, baseline_action: Data, suggestion: Data, id: str
) -> list[Request]:
    """A request for each row of `units`, which will not be stored."""
    page = units_page(reader, units, id, MOST_UNITS)
    return _requests(reader, page, units, baseline_action, suggestion, id, None)[0]


def _requests(
    reader: Reader,
    page: Page,
    units: Data,
    baseline_action: Data,
    suggestion: Data,
    id: str,
    used: Collection[str] | None,
) -> tuple[list[Request], dict[str, list[Cell]]]:
    """The requests, and the context's columns as they were read. New ids may not be `used` ones."""
    count, design = len(page.rows), reader.design
    _, baseline_action, suggestion = align(
        units=units, baseline_action=baseline_action, suggestion=suggestion
    ).values()
    ids = read_ids(page, id)
    if page.is_file:
        find_summaries(page, [id])
        if used is not None:  # The record checks this too, but knows nothing of the file's rows.
            _find_used_ids(page, id, ids, used)
    values, contexts = columns.encoded(page, design.context_encoder, "context")
    own_columns, own = [BASELINE + name for name in design.action_encoder.names], None
    # A context may be called baseline_mg, as a patient's dose before the trial.
    offered = set(own_columns) & set(page.wanted) - set(() if reader.usual is None else values)
    if baseline_action is None and offered:
        page.require(own_columns)
        own = columns.encoded(page, design.action_encoder, "the column", BASELINE)[1]
    excluded = read_columns(page, design)
    page.faults.refuse()
    assert contexts is not None
    given: Sequence[tuple[Cell, ...] | None] = [None] * count
    if floats_lose_something(design.context_encoder, contexts):
        given = list(zip(*values.values(), strict=True))
    try:
        if own is not None and reader.guard.layout.baselines == 1:
            usual = list(own[:, None])
        elif reader.guard.layout.baselines > 1 or baseline_action is None:
            usual = [reader.baselines(baseline_action)] * count
        else:
            usual = list(_for_each_unit(reader, baseline_action, count, "baseline_action")[:, None])
        suggestions = _suggestions(reader, suggestion, count)
    except InputError as error:
        raise ValueError(
            f"row {error.row} of the units: {error.found}: {error.cure}. Nothing was stored."
        ) from None
    return list(map(Request, contexts, usual, suggestions, ids, given, excluded)), values


def _find_used_ids(page: Page, name: str, ids: list[Id | None], used: Collection[str]) -> None:
    rows: dict[Id, int] = {}
    for place, (row, id) in enumerate(zip(page.rows, ids, strict=True)):
        if id is not None and id_key(id) in used:
            page.fault(place, f"{name!r} is in use by an earlier unit", "give each unit its own")
        elif id is not None and rows.setdefault(id, row) != row:
            page.fault(place, f"{name!r} is {id!r}, as in row {rows[id]}", "give each unit its own")


def _for_each_unit(reader: Reader, actions: Data, count: int, what: str) -> np.ndarray:
    """One action for all units, or one for each, as a row of floats for each."""
    encoder = reader.design.action_encoder
    rows = count_unread_rows(actions)
    if rows <= max(count, len(encoder.columns)):
        rows = len(numbers := encoder.encode(encoder.read(actions, what), what))
        if rows in (1, count):
            return np.broadcast_to(numbers, (count, numbers.shape[1]))
    raise ValueError(
        f"{what} has {rows:,} rows for {count:,} units: give one action for all, or one for each"
    )


def _suggestions(reader: Reader, actions: Data, count: int) -> list[np.ndarray | None]:
    """In a list, None leaves that unit to the search."""
    lacking = [x is None for x in actions] if isinstance(actions, list | tuple) else []
    if actions is None or (lacking and all(lacking)):
        return [None] * count
    if not any(lacking) or len(lacking) != count:
        return list(_for_each_unit(reader, actions, count, "suggestion"))
    filler = actions[lacking.index(False)]
    filled = [filler if action is None else action for action in actions]
    rows = _for_each_unit(reader, filled, count, "suggestion")
    return [None if lacks else row for lacks, row in zip(lacking, rows, strict=True)]


def carried(page: Page, contexts: dict[str, list[Cell]], id: str, own: Sequence[str]) -> Columns:
    """The units' columns that go on the sheet. One that has the name of one of the sheet's `own`
    is renamed, or it would be read as a result; if it is empty, it is left out."""
    taken, kept = {name_key(name) for name in (id, *own)}, {}
    for name, cells in page.cells.items():
        if name == id or (name_key(name) in taken and all(x is None for x in cells)):
            continue
        cells = [None if isinstance(x, Unreadable) else x for x in cells]
        if name in contexts:
            cells = [raw if x is None else x for raw, x in zip(cells, contexts[name], strict=True)]
        elif page.separator and not any(isinstance(as_plain_number(x), str) for x in cells):
            cells = list(map(as_plain_number, cells))
        while name_key(name) in taken or name in kept:
            name = f"unit_{name}"
        kept[name] = cells
    return kept


def _stored(cell: Raw) -> Any:
    """A cell for the trial's file. JSON has no dates, so they are pairs of a type and a value."""
    if isinstance(cell, datetime.timedelta):
        return "timedelta", cell.total_seconds()
    if isinstance(cell, datetime.date | datetime.time):
        return type(cell).__name__, cell.isoformat()
    return cell


def _restored(cell: Any) -> Raw:
    if not isinstance(cell, tuple):
        return cell
    if cell[0] == "timedelta":
        return datetime.timedelta(seconds=cell[1])
    kinds: dict[str, Any] = {"date": datetime.date, "time": datetime.time}
    return kinds.get(cell[0], datetime.datetime).fromisoformat(cell[1])


def _code_stem(record: Record, requests: Sequence[Request]) -> str:
    """Six letters that stand for this trial and this round.

    A stored trial is known by its file's first entry. One that has no file is known by its design,
    so that a program which is run twice makes the same sheets.
    """
    design = record.design
    digest = hashlib.sha256(repr((record.now.issued, [x.id for x in requests])).encode())
    digest.update(np.array([x.context for x in requests]).tobytes())
    if record.journal is not None:
        digest.update(str(record.journal.first_crc).encode())
    else:
        digest.update(codec.dumps((design.seed, design.settings, design.constraints)).encode())
        digest.update(codec.dumps(design.action_encoder).encode())
        digest.update(np.asarray(design.history.outcome if design.history else 0).tobytes())
    return "".join(_LETTERS[byte % len(_LETTERS)] for byte in digest.digest()[:6])


def asks_of(record: Record) -> list[Ask]:
    """Every proposal that has an id, told or awaited, in the order in which the user asked."""
    asks = [*(step.ask for step in record.now.steps), *record.now.awaited.values()]
    return sorted((x for x in asks if x.id is not None), key=lambda asked: asked.number)


def id_name(past: Sequence[Event]) -> str:
    """What the latest sheet among these events called its column of ids."""
    return next((x.sheet["id"] for x in reversed(past) if isinstance(x, Ask) and x.sheet), "id")


def sheet_columns(reader: Reader, asked: Sequence[Ask], id: str) -> Columns:
    """The sheet: each unit's id and own columns, its action and why, and room for the results."""
    actions = reader.design.action_encoder.decode(np.array([x.proposal.action for x in asked]))
    own: Columns = {
        **{name: list(cells.tolist()) for name, cells in actions.items()},
        "is_fallback": [bool(x.proposal.is_fallback) for x in asked],
        "reason": [Reason(int(x.proposal.reason)).name for x in asked],
        **{name: [None] * len(asked) for name in result_names(reader)},
        CODE: [x.sheet["code"] if x.sheet else None for x in asked],
    }
    # A unit that was asked with no sheet has only its context to show.
    bare = iter(reader.contexts(without) if (without := [x for x in asked if not x.sheet]) else ())
    rows = [dict(x.sheet["cells"]) if x.sheet else next(bare) for x in asked]
    names = dict.fromkeys(name for row in rows for name in row if name not in (id, *own))
    kept = {name: [_restored(row.get(name)) for row in rows] for name in names}
    return {id: [x.id for x in asked], **kept, **own}


def proposals(reader: Reader, asked: Sequence[Ask], id: str) -> "pandas.DataFrame":
    """`sheet_columns` as a frame."""
    from cpcjax._tables.frames import Sheet, as_column

    found = sheet_columns(reader, asked, id)
    return Sheet({name: as_column(cells) for name, cells in found.items()})  # type: ignore[arg-type]


def awaited(record: Record) -> list[Ask]:
    """The proposals with ids whose results are awaited, in the order in which the user asked."""
    return [asked for asked in record.now.waiting if asked.id is not None]


def recommend(
    record: Record, units: Data, baseline_action: Data, id: str, exclude: Data, exclude_each: Data
) -> "pandas.DataFrame":
    """`Trial.recommend_batch`."""
    requests = read_requests(record.reader, units, baseline_action, None, id)
    requests = excluding(record.reader, requests, exclude, exclude_each)
    return finishing.recommendations(confirming.to_recommend(record), requests, id)
