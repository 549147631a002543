"""Making a trial's record, with any earlier runs, and opening one that is stored.

Earlier runs come from a `History` or from another trial, which may have encoded its columns in any
way. So they pass through the user's own names and values. This trial's encoders are fitted before,
and learn nothing from them.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cpcjax._host import codec
from cpcjax._host.process import collector_paused
from cpcjax._inputs.history import History, refuse_too_many_earlier, require_outcomes
from cpcjax._inputs.rows import Runs
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.values import Names
from cpcjax._messages import phrase, warn
from cpcjax._tables.encoder import ColumnEncoder, Encoder
from cpcjax._tables.read import (
    Cell,
    Cells,
    Table,
    as_number,
    numbered,
    read_by_position,
    read_column,
)
from cpcjax._trial import confirming
from cpcjax._trial.design import Design
from cpcjax._trial.functions import NO_FUNCTIONS, Functions
from cpcjax._trial.store import formats, recognition
from cpcjax._trial.store.events import Event
from cpcjax._trial.store.journal import Journal, TrialFileError
from cpcjax._trial.store.record import Record


def create(
    design: Design,
    functions: Functions = NO_FUNCTIONS,
    runs: History | Record | None = None,
    path: Path | None = None,
) -> Record:
    """A trial with no step yet. Earlier `runs` give its search a start, and `path` is its file."""
    if isinstance(runs, Record):
        design = replace(design, earlier=encode(from_record(runs), design))
    elif isinstance(runs, History):
        design = replace(design, earlier=encode(from_history(runs, design), design))
    elif runs is not None:
        raise ValueError(
            "earlier must be a cpcjax.History(context=..., action=..., outcome=...) or a Trial: "
            "open a stored one with Trial.load"
        )
    record = Record(design, functions, [], None)
    if (stated := design.lipschitz) and np.isinf(stated.constants).all(axis=1).any():
        name = design.action_encoder.names[0]
        warn(
            "lipschitz applies to none of the action's columns, since a change of category has no "
            "size. To say what any change of one can cost, name it: "
            + phrase(f"lipschitz={{{name!r}: ...}}", f"--lipschitz {name}=L")
        )
    if path is not None:
        record.journal = Journal.create(path, formats.design_entry(design, record.guard))
    return record


@collector_paused()
def load(
    path: Path, functions: Functions = NO_FUNCTIONS, settings: Settings | None = None
) -> Record:
    """The stored trial. The user's functions are checked against the values that it holds."""
    journal = Journal(path)
    first, *rest = journal.read()
    design = formats.read_design(first, settings)
    recognition.check_functions(design, functions, codec.decode(first["samples"]))
    record = resume(
        design, functions, [formats.read_event(x, design, functions) for x in rest], journal
    )
    if formats.misapplied_lipschitz(design) is not None:
        warn(formats.explain_misapplied(design, is_waiting=bool(record.now.waiting)))
    if record.has_moved:
        warn(confirming.MOVED)
    return record


def resume(
    design: Design, functions: Functions, past: Sequence[Event], journal: Journal | None
) -> Record:
    """The trial after these events, which another process or release may have worked out."""
    record = Record(design, functions, past, journal)
    record.has_moved = confirming.has_moved(record)
    return record


def latest(record: Record) -> Record:
    """The record to read from: this one, or a newer one if another writer has been at work.

    This one stays as it is, and so stays barred from writing. If it caught up, a result that was
    meant for its own pending proposal could be told for the other writer's.
    """
    known = record.newer or record
    if known.journal is None or not known.journal.path.exists():
        return known
    journal = Journal(known.journal.path)
    try:
        if not known.journal.has_changed():
            return known
        entries = journal.read()
    except TrialFileError as error:
        warn(f"{error}. What you see here is the trial as this program last knew it.")
        return known
    if journal.first_crc != known.journal.first_crc:
        raise TrialFileError(f"{journal.path} now holds another trial: open it with Trial.load")
    newer = record.detached()
    newer.journal = journal
    newer.take_up([formats.read_event(x, record.first, record.functions) for x in entries[1:]])
    newer.has_moved, record.newer = confirming.has_moved(newer), newer
    return newer


class Source(NamedTuple):
    """Runs in the user's own names and values. NaN is a missing result."""

    context: Table
    action: Table
    outcome: Table
    objective: np.ndarray
    goal: str | None = None  # what the objective is, in words, if that is known


def from_history(history: History, design: Design) -> Source:
    """The rows that are not padding."""
    refuse_too_many_earlier(count := len(require_outcomes(history).outcome))
    runs = design.with_objective(
        history._runs(None, history._action.cells, history._outcome), "earlier"
    )
    rows = np.arange(count) if runs.used is None else np.flatnonzero(runs.used)
    parts = history._context, history._action, history._outcome
    context, action, outcome = (
        {name: x.take(rows) for name, x in given.table(part).items()} if given else {}
        for part, given in zip(Names._fields, parts, strict=True)
    )
    objective = np.full(count, np.nan) if runs.objective is None else runs.objective
    return Source(context, action, outcome, np.asarray(objective, float)[rows])


def from_record(record: Record) -> Source:
    """The trial's own earlier runs, and then each step that it was told, as last corrected."""
    design, steps = record.design, sorted(record.now.steps, key=lambda step: step.number)
    before = design.earlier
    refuse_too_many_earlier(len(steps) + (before.size if before else 0))
    if not steps and not before:
        raise ValueError("the earlier trial has no results: tell them first, or leave it out")

    def joined(part: str, own: Sequence[object]) -> np.ndarray:
        return np.array([*getattr(before, part, ()), *own], float)

    encoder = design.context_encoder
    contexts = encoder.rows(np.asarray(before.context)) if before and encoder.columns else []
    contexts += record.reader.contexts([step.ask for step in steps])
    outcomes = joined("outcome", [step.result.outcome for step in steps])
    return Source(
        {name: read_column([row[name] for row in contexts], name) for name in encoder.names},
        design.action_encoder.decode(joined("action", [step.action for step in steps])),
        read_by_position(outcomes, design.outcome_names, "outcome"),
        joined("objective", [step.result.objective for step in steps]),
        _goal(design),
    )


def _goal(design: Design) -> str | None:
    name, sign = design.objective
    return name and f"the {'lowest' if sign < 0 else 'highest'} {name!r}"


def encode(source: Source, design: Design) -> Runs | None:
    """The runs as this trial's floats. Those that it has no floats for are left out."""
    outcome = _matched(source.outcome, design.outcome_names, "outcome")
    if not design.objective_is_outcome and len({source.goal, _goal(design), None}) > 2:
        raise ValueError(
            f"the earlier trial looked for {source.goal}, and this one looks for {_goal(design)}: "
            "give its runs as a table that has this trial's objective, or none"
        )
    encoders = {"context": design.context_encoder, "action": design.action_encoder}
    tables = {part: _matched(getattr(source, part), x.names, part) for part, x in encoders.items()}
    count, strangers = len(source.objective), []
    is_kept = np.ones(count, bool)
    for part, encoder in encoders.items():
        for column, cells in zip(encoder.columns, tables[part].values(), strict=True):
            if not (is_known := _are_known(column, cells)).all():
                values = list(dict.fromkeys(cells.take(~is_known).tolist()))
                strangers.append(f"{column.name!r} is {_some(values)}")
                is_kept &= is_known
    if strangers:
        warn(
            f"{count - is_kept.sum():,} of the {count:,} earlier runs are left out, as this trial "
            f"does not know their values: {'; '.join(strangers)}. If one is misspelt, correct it. "
            "An action's levels are those of the candidates and the history, and a context's are "
            "those of the history."
        )
    if not is_kept.any():
        return None
    context, action = (_encoded(x, tables[part], is_kept) for part, x in encoders.items())
    outcomes = np.column_stack([cells.numbers("") for cells in outcome.values()])[is_kept]
    objective = source.objective[is_kept]
    if design.objective_is_outcome:
        objective = design.objective_of(outcomes)
    return Runs(action, outcomes, context, objective)


def _some(values: list[Cell]) -> str:
    shown = ["missing" if x is None else repr(x) for x in values[:5]]
    return " or ".join(shown) + f" or one of {len(values) - 5:,} more" * (len(values) > 5)


def _matched(table: Table, names: Sequence[str], part: str) -> Table:
    """The columns with these names. If one side has no names, they go by position."""
    unnamed = numbered(part, len(names))
    if len(table) == len(names) and unnamed in (tuple(table), tuple(names)):
        return dict(zip(names, table.values(), strict=True))
    cure = "pass earlier as a History, which you can build from a trial's log"
    if missing := [name for name in names if name not in table]:
        raise ValueError(
            f"the earlier runs' {part} lacks {missing}, and has {list(table)}: rename a column or "
            f"add the values that those runs had, and {cure}"
        )
    others = [name for name, x in table.items() if name not in names and len(set(x.tolist())) > 1]
    if others and part == "action":
        raise ValueError(
            f"the earlier runs' actions also differ in {others}, which this trial's candidates "
            f"lack: keep the runs at the value that now holds, and {cure}"
        )
    return {name: table[name] for name in names}


def _are_known(column: ColumnEncoder, cells: Cells) -> np.ndarray:
    """Whether each cell has floats of its own in this column."""
    if column.kind == "text":
        return ~column.encode(cells, "")[1]
    values = np.array([None if x is None else as_number(x) for x in cells.tolist()], float)
    is_number = np.isfinite(values) & ((values > 0) | (not column.log))
    return is_number | (cells.gaps & column.has_gaps)


def _encoded(encoder: Encoder, table: Table, is_kept: np.ndarray) -> np.ndarray:
    if not encoder.columns:
        return np.zeros((is_kept.sum(), 0))
    return encoder.encode({name: cells.take(is_kept) for name, cells in table.items()}, "earlier")
