"""Past observations, as the user hands them in."""

import copy
from collections.abc import Mapping
from numbers import Real
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from cpcjax._inputs.columns import Labels, Names, align, reorder
from cpcjax._inputs.constraints import Constraint, refuse_outside_limits
from cpcjax._inputs.raw import RawTable
from cpcjax._inputs.values import Data, Numbers, finite, is_concrete
from cpcjax._tables.cells import CellError, Table, as_matrix, count_rows, with_long_codes
from cpcjax._tables.fitting import fit_actions, fit_contexts
from cpcjax._tables.read import as_mapping, column_names, is_table, named_columns, read_any
from cpcjax._warn import warn

COLUMNS = ("context", "action", "outcome", "objective", "time", "mask")
Part = Literal["context", "action"]  # the two parts of a row that may hold text


class RawParts(NamedTuple):
    """The columns as the user gave them, for each part that has names or text."""

    context: RawTable | None = None
    action: RawTable | None = None


class History(eqx.Module):
    """Past observations, one row for each unit, from which the baseline's outcome is bounded.

    Each argument may be a list, an array, a dict of columns, or a pandas, polars or Arrow table.
    Unless you give `Weights`, every row must come from the baseline, in the population that the
    trial will see. The rows may be in any order. About 400 of them serve well.

    Args:
        context: What was known of each unit before its action was chosen, of shape (n,) or (n, c).
            Leave it out if the units do not differ. For a `Trial` the columns may hold text,
            booleans, categories and gaps. Text and unordered categories are labels, even if they
            are made of digits. Dates must be given as numbers.
        action: The action that each unit got, of shape (n,) or (n, d) like the candidates, or one
            action that holds for every row. For a `Trial` the columns may hold text.
        outcome: Y, the quantity that the promise is about, in its own units. Its shape is (n,), or
            (n, k) with a column for each constraint. It can have no gaps.
        objective: f, the quantity to maximise, of shape (n,), if it was recorded. It gives the
            search a start and plays no part in the promise.
        time: For `Drift`, when each row was seen, counted in steps. The trial starts at 0, so the
            past is negative. By default the rows are one step apart, and the last is the newest.
        mask: Of shape (n,), false for rows that are only padding. With m baselines it has shape
            (n, m), and is true where a row counts for a baseline.
        train_rows: Fit the prediction of the outcome on this many leading rows, and calibrate the
            bound on the rest. The rows must then be in a random order. By default they are
            shuffled and about half train, 1,024 at most, or none if nothing needs to be fitted.

    The attributes of the same names hold these values as arrays of floats.
    """

    context: Numbers | None
    action: Numbers
    outcome: Numbers
    objective: Numbers | None
    time: Numbers | None
    mask: Numbers | None
    train_rows: int | None = eqx.field(static=True)
    _names: Names = eqx.field(static=True, repr=False)
    _raw: RawParts = eqx.field(repr=False)

    def __init__(
        self,
        *,
        context: Data = None,
        action: Data,
        outcome: Data,
        objective: Data = None,
        time: Data = None,
        mask: Data = None,
        train_rows: int | None = None,
    ) -> None:
        action = _as_row(action, outcome)
        context, action, outcome, objective, time, mask = _aligned(
            context=context,
            action=action,
            outcome=outcome,
            objective=objective,
            time=time,
            mask=mask,
        )
        _refuse_stray_truth(outcome, "outcome")
        _refuse_stray_truth(objective, "objective")
        self.outcome = _column(outcome, "outcome", 2, None)
        rows = len(self.outcome)
        self.action, action_names, actions = _read_part(action, "action", rows)
        self.context, context_names, contexts = (
            (None, None, None) if context is None else _read_part(context, "context", rows)
        )
        self._raw = RawParts(contexts, actions)
        self._names = Names(context_names, action_names, column_names(outcome))
        self.objective = None if objective is None else _column(objective, "objective", 1, rows)
        self.time = None if time is None else _column(time, "time", 1, rows)
        self.mask = None if mask is None else _column(mask, "mask", 2, rows) != 0
        if isinstance(train_rows, str):
            raise ValueError(f"train_rows is the text {train_rows!r}: give a number of rows")
        if train_rows is not None and not 0 <= train_rows < max(rows, 1):
            raise ValueError(f"train_rows must leave some of the {rows} rows to calibrate on")
        if self.time is not None and is_concrete(self.time) and np.any(self.time > 0):
            raise ValueError("history time counts steps before the trial: subtract its start time")
        self.train_rows = None if train_rows is None else int(train_rows)
        if is_concrete(self.outcome) and ends_in_a_total(self.outcome):
            warn(
                "the history's last outcome is the sum of the others, so that row looks like a "
                "total and not a unit: drop it"
            )


def _refuse_stray_truth(value: Data, name: str) -> None:
    """A spreadsheet's TRUE among amounts would be read as 1."""
    for _, column in named_columns(value) or [(name, value)]:
        is_mixed = isinstance(column, list) or getattr(column, "dtype", None) is np.dtype(object)
        cells = list(column) if is_mixed else []
        if bool in (types := list(map(type, cells))) and any(
            isinstance(x, Real) and x not in (0, 1) for x in cells
        ):
            row = types.index(bool)
            raise CellError(
                f"history {name} is {cells[row]}", row, "give a number, as in the others"
            )


def _as_row(action: Data, outcome: Data) -> Data:
    """A series is one action by name, unless it is as long as the outcome: then it labels units."""
    if isinstance(action, str | Real) or getattr(action, "ndim", None) == 0:
        return [action]
    is_units = hasattr(action, "iloc") and len(action) == len(outcome) > 1
    return action if is_units else as_mapping(action)


def _read_part(value: Data, part: Part, rows: int) -> tuple[Numbers, Labels, RawTable | None]:
    """The context or the action as floats, the names of those, and the columns as they were given.

    A trial reads only the last. The floats are for the pure functions, and for the user to look at.
    """
    what, table, names = f"history {part}", None, column_names(value)
    if is_concrete(value) and (names or named_columns(value) is None):
        table = read_any(value, part, what)
    if not table:
        if (
            part == "action"
            and isinstance(value, Mapping)
            and not any(map(np.ndim, value.values()))
        ):
            value = {name: [x] for name, x in value.items()}
        numbers = _column(value, part, 2, None)
        numbers = (
            numbers.repeat(rows, axis=0) if part == "action" and len(numbers) == 1 else numbers
        )
        _refuse_other_length(numbers, part, rows)
        return numbers, names, None
    if part == "action":
        table = with_long_codes(table)
        if count_rows(table) == 1:
            table = {name: cells.take(np.zeros(rows, int)) for name, cells in table.items()}
    if (matrix := _as_numbers(table)) is not None:
        names = tuple(table)
        numbers = matrix if is_table(value) or np.ndim(value) == 2 else matrix[:, 0]
    else:
        encoder = (fit_contexts if part == "context" else fit_actions)(table, what)
        numbers, names = encoder.encode(table, what), encoder.labels
    _refuse_other_length(numbers, part, rows)
    return numbers, names, RawTable.of(table)


def _as_numbers(table: Table) -> np.ndarray | None:
    """The table as floats, if every cell is or spells a finite number."""
    try:
        numbers = as_matrix(table, "")
    except CellError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def _refuse_other_length(array: Numbers, name: str, rows: int) -> None:
    if len(array) != rows:
        raise ValueError(f"history {name} has {len(array)} rows and outcome has {rows}: align them")


def _aligned(**parts: Data) -> list[Data]:
    """The parts with their rows paired by index, also across the columns of a dict."""
    flat: dict[str, Data] = {}
    for part, value in parts.items():
        is_dict = isinstance(value, Mapping)
        flat |= {f"{part} {key!r}": x for key, x in value.items()} if is_dict else {part: value}
    flat = align(**flat)
    return [
        {key: flat[f"{part} {key!r}"] for key in value}
        if isinstance(value, Mapping)
        else flat[part]
        for part, value in parts.items()
    ]


def ends_in_a_total(outcome: Numbers) -> bool:
    """Whether the last row is the sum of the others, as rounded for show, and unlike them all."""
    if len(outcome) < 10:
        return False
    others, last = np.asarray(outcome[:-1], float), np.asarray(outcome[-1], float)
    is_sum = np.abs(last - others.sum(axis=0)) <= 2e-3 * np.abs(last)
    return bool(np.all(is_sum & (np.abs(last) > 2 * np.abs(others).max(axis=0))))


def _column(value: Data, name: str, most_axes: int, rows: int | None) -> Numbers:
    """One argument as finite floats, with at most `most_axes` axes, and `rows` rows if given."""
    if isinstance(value, Mapping):
        columns = [finite(column, f"history {name} {key!r}") for key, column in value.items()]
        if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
            raise ValueError(f"history {name} must be a dict of columns of one length")
        value = np.stack(columns, axis=1) if is_concrete(columns) else jnp.stack(columns, axis=1)
    array = finite(value, f"history {name}")
    if not 1 <= array.ndim <= most_axes:
        shapes = "(n,)" if most_axes == 1 else "(n,) or (n, columns)"
        raise ValueError(f"history {name} must have shape {shapes}, not {array.shape}")
    if rows is not None:
        _refuse_other_length(array, name, rows)
    return array


def columns_of(history: History) -> dict[str, Numbers | None]:
    """The history's arrays by name, from which `History` builds it again."""
    return {name: getattr(history, name) for name in COLUMNS}


def require_history(history: object) -> None:
    if not isinstance(history, History):
        raise ValueError("history must be a cpcjax.History(context=..., action=..., outcome=...)")


def table_of(history: History, part: Part) -> Table | None:
    """The part's columns in their own types, or None if it is an array of numbers with no names."""
    raw: RawTable | None = getattr(history._raw, part)
    return None if raw is None else raw.table(getattr(history, part), getattr(history._names, part))


def with_numbers(history: History, part: Part, numbers: Numbers | None, names: Labels) -> History:
    """The history with one part replaced by encoded floats, which have these names."""
    result = copy.copy(history)
    vars(result).update(
        {part: numbers},
        _names=history._names._replace(**{part: names}),
        _raw=history._raw._replace(**{part: None}),
    )
    return result


def require_numbers(history: History) -> None:
    """Refuse words and gaps, which the pure functions cannot read, and warn of codes in digits."""
    require_history(history)
    for part, raw in history._raw._asdict().items():
        if raw is None or raw.cells is None:
            continue
        if getattr(history._names, part) != tuple(x.name for x in raw.types):
            raise ValueError(
                f"the history's {part} has text or a missing value, which only a Trial reads: use "
                "a Trial, or give real numbers alone"
            )
        warn(
            f"the history's {part} has text or a category in "
            f"{[x.name for x in raw.types if x.kind == 'text']}, and it is read as numbers here, "
            "so a new code will pass for a familiar one. Use a Trial, which reads it as labels, or "
            "convert it to numbers yourself if it holds amounts."
        )


def refuse_history_outside_limits(history: History, constraints: tuple[Constraint, ...]) -> None:
    names = history._names.outcome
    refuse_outside_limits(history.outcome, constraints, "history outcome", history.mask, names)


def match_names(history: History, names: Names, strict: bool = True) -> History:
    """The history with its named columns in the order of `names`.

    Columns with other names are refused if `strict`, and otherwise read by position.
    """
    require_numbers(history)
    matched, now = copy.copy(history), []
    for part, found, wanted in zip(Names._fields, history._names, names, strict=True):
        if found and wanted and (strict or {*wanted} <= {*found}):
            column = reorder(getattr(history, part), found, wanted, f"history {part}")
            object.__setattr__(matched, part, column)
            found = wanted
        now.append(found)
    object.__setattr__(matched, "_names", Names(*now))
    # From here on the floats are the history, so text that spelled numbers is forgotten.
    kept = (None if raw is None or raw.cells is not None else raw for raw in history._raw)
    object.__setattr__(matched, "_raw", RawParts(*kept))
    return matched
