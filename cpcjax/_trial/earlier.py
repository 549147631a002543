"""Earlier runs on their way into a trial, from a `History` or from another trial.

The other trial may have encoded its columns in any way, so its runs pass through the user's own
names and values. This trial's encoders are fitted before, and learn nothing from them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpcjax._inputs.history import History, refuse_too_many_earlier, require_outcomes
from cpcjax._inputs.rows import Runs
from cpcjax._inputs.values import Names
from cpcjax._messages import warn
from cpcjax._tables.cells import Cell, Cells, Table, as_number
from cpcjax._tables.encoder import ColumnEncoder, Encoder
from cpcjax._tables.read import numbered, read_by_position, read_column
from cpcjax._trial.design import Design
from cpcjax._trial.store.record import Record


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
