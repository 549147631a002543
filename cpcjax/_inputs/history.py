"""Past observations as the user hands them in: typed once, not yet encoded, and fit for `jit`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from cpcjax._inputs.rows import Runs
from cpcjax._inputs.values import Data, Labels, Names, Numbers, align, finite, is_concrete
from cpcjax._messages import InputError, warn
from cpcjax._tables.encoder import fit_actions, fit_contexts, level_of, refuse_other_columns
from cpcjax._tables.read import (
    Cell,
    Cells,
    Kind,
    Table,
    as_mapping,
    as_matrix,
    as_number,
    column_names,
    count_unread_rows,
    is_table,
    named_columns,
    numbered,
    read_any,
    with_long_codes,
)

Part = Literal["context", "action"]  # the two parts of a row that may hold text
MOST_EARLIER = 20_000  # rows
MOST_ROWS = 5000  # that are looked at
LEAST_VALUES = 8  # of a column that measures something; fewer are settings, which do repeat


class ColumnType(NamedTuple):
    """All of a column but its rows. `levels` holds the distinct values of text, and see `Cells`."""

    name: str
    kind: Kind = "real"
    dtype: str | None = None
    categories: tuple[Cell, ...] = ()
    levels: tuple[Cell, ...] = ()
    has_gaps: bool = False


class Given(eqx.Module):
    """The contexts, the actions or the outcomes of some rows.

    The rows are one array, so slicing a pytree that holds this table slices the table too.

    Attributes:
        cells: Of shape (rows,) or (rows, columns). A number is itself, and text is its place among
            its column's levels.
        types: One for each column. An array of numbers has none.
    """

    cells: Numbers
    types: tuple[ColumnType, ...] = eqx.field(static=True, default=())

    @classmethod
    def of_numbers(cls, value: Data, what: str) -> "Given":
        """Finite numbers, with their names if they have any."""
        names = column_names(value) or ()
        return cls(read_columns(value, what, most_axes=2), tuple(map(ColumnType, names)))

    @classmethod
    def read(cls, value: Data, part: Part, what: str) -> "Given":
        """Contexts or actions, which may hold text and gaps if their values are known."""
        has_twin_names = column_names(value) is None and named_columns(value) is not None
        table = None if has_twin_names or not is_concrete(value) else read_any(value, part, what)
        if not table:
            return cls.of_numbers(value, what)
        table, types = with_long_codes(table) if part == "action" else dict(table), []
        for name, cells in table.items():
            levels: tuple[Cell, ...] = ()
            if cells.kind == "text":
                levels = tuple(
                    sorted(set(values := cells.tolist()), key=lambda x: str(level_of(x)))
                )
                places = {level: float(i) for i, level in enumerate(levels)}
                table[name] = Cells(np.array(list(map(places.get, values))), "real")
            has_gaps = not np.isfinite(table[name].numbers(name)).all()
            types.append(
                ColumnType(name, cells.kind, cells.dtype, cells.categories, levels, has_gaps)
            )
        matrix = as_matrix(table, what)
        return cls(matrix if is_table(value) or np.ndim(value) == 2 else matrix[:, 0], tuple(types))

    @property
    def names(self) -> Labels:
        return tuple(column.name for column in self.types) or None

    def table(self, part: str) -> Table:
        """The columns in their own types. Those of an array are numbered."""
        columns = np.asarray(self.cells, float).reshape(len(self.cells), self.width).T
        types, table = self.types or map(ColumnType, numbered(part, len(columns))), {}
        for own, values in zip(types, columns, strict=True):
            if own.kind == "text":
                values = np.array(own.levels, object)[values.astype(int)]
            table[own.name] = Cells(values, own.kind, own.dtype, own.categories)
        return table

    @property
    def width(self) -> int:
        return math.prod(self.cells.shape[1:])

    def spelled(self) -> Numbers | None:
        """The numbers that the cells are or spell, or None if there is a word or a gap."""
        amounts = [[x if x is None else as_number(x) for x in own.levels] for own in self.types]
        if any(own.has_gaps for own in self.types) or any(None in levels for levels in amounts):
            return None
        if not any(amounts):
            return self.cells
        xp = np if is_concrete(self.cells) else jnp
        columns = [
            xp.array(levels, float)[column.astype(int)] if levels else column
            for levels, column in zip(amounts, self.cells.reshape(-1, len(amounts)).T, strict=True)
        ]
        return xp.stack(columns, axis=1).reshape(self.cells.shape)

    def numbers(self, what: str) -> Numbers:
        """For the pure functions: refuse words and gaps, and warn of codes in digits."""
        if (found := self.spelled()) is None:
            raise ValueError(
                f"{what} has text or a missing value, which only a Trial reads: use a Trial, or "
                "give real numbers alone"
            )
        if codes := [column.name for column in self.types if column.kind == "text"]:
            warn(
                f"{what} has text or a category in {codes}, and it is read as numbers here, so a "
                "new code will pass for a familiar one. Use a Trial, which reads it as labels, or "
                "convert it to numbers yourself if it holds amounts."
            )
        return found

    def in_order(self, wanted: Labels, what: str, strict: bool = False) -> "Given":
        """The columns that are `wanted`, in that order. If there are other names in their place,
        they are refused if `strict`, and otherwise read by position."""
        if not (names := self.names) or not wanted or len(names) == len(wanted) == 1:
            return self
        if strict:
            refuse_other_columns(names, wanted, what, also=names)
        if names == wanted or not {*wanted} <= {*names}:
            return self
        places = [names.index(name) for name in wanted]
        return Given(self.cells[:, np.array(places)], tuple(self.types[i] for i in places))


def read_columns(value: Data, what: str, most_axes: int) -> Numbers:
    """One column, or with `most_axes` 2 several, as finite floats."""
    if isinstance(value, Mapping):
        columns = [finite(column, f"{what} {key!r}") for key, column in value.items()]
        if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
            raise ValueError(f"{what} must be a dict of columns of one length")
        value = np.stack(columns, axis=1) if is_concrete(columns) else jnp.stack(columns, axis=1)
    array = finite(value, what)
    if not 1 <= array.ndim <= most_axes:
        shapes = "(n,)" if most_axes == 1 else "(n,) or (n, columns)"
        raise ValueError(f"{what} must have shape {shapes}, not {array.shape}")
    return array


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
            (n, k) with a column for each constraint. It can have no gaps. Leave it out if no past
            outcome is known, which a threshold and the randomised promise allow. The rows then
            only show what units are like, and what the baseline does with them.
        objective: f, the quantity to maximise, of shape (n,), if it was recorded. It gives the
            search a start and plays no part in the promise.
        time: For `Drift`, when each row was seen, counted in steps. The trial starts at 0, so the
            past is negative. By default the rows are one step apart, and the last is the newest.
        mask: Of shape (n,), false for rows that are only padding. With m baselines it has shape
            (n, m), and is true where a row counts for a baseline.
        train_rows: Fit the prediction of the outcome on this many leading rows, and calibrate the
            bound on the rest. The rows must then be in a random order. By default they are
            shuffled and about half train, 1,024 at most. With a predictor of your own, a quarter
            are set aside from which to choose ε, or none if you give that too.

    The attributes of the same names hold these values as arrays of floats.
    """

    _context: Given | None
    _action: Given
    _outcome: Given
    objective: Numbers | None
    time: Numbers | None
    mask: Numbers | None
    train_rows: int | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        context: Data = None,
        action: Data,
        outcome: Data = None,
        objective: Data = None,
        time: Data = None,
        mask: Data = None,
        train_rows: int | None = None,
    ) -> None:
        if outcome is None:
            outcome = np.zeros(
                (count_unread_rows(as_mapping(action) if context is None else context), 0)
            )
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
        self._outcome = Given.of_numbers(outcome, "history outcome")
        self._action, rows = Given.read(action, "action", "history action"), len(self.outcome)
        if len(self._action.cells) == 1:
            self._action = jax.tree.map(lambda row: row.repeat(rows, axis=0), self._action)
        self._context = (
            None if context is None else Given.read(context, "context", "history context")
        )
        self.objective = (
            None if objective is None else read_columns(objective, "history objective", 1)
        )
        self.time = None if time is None else read_columns(time, "history time", 1)
        self.mask = None if mask is None else read_columns(mask, "history mask", 2) != 0
        for name in "_action", "_context", "objective", "time", "mask":
            for column in (x for x in jax.tree.leaves(getattr(self, name)) if len(x) != rows):
                raise ValueError(
                    f"history {name.strip('_')} has {len(column)} rows and outcome has {rows}: "
                    "align them"
                )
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

    @property
    def context(self) -> Numbers | None:
        return None if self._context is None else _shown(self._context, "context")

    @property
    def action(self) -> Numbers:
        return _shown(self._action, "action")

    @property
    def outcome(self) -> Numbers:
        return self._outcome.cells

    def _runs(self, context: Numbers | None, action: Numbers, outcome: Given) -> Runs:
        return Runs(
            action, outcome.cells, context, self.objective, self.time, self.mask, self.train_rows
        )


def _shown(given: Given, part: Part) -> Numbers:
    """Text and gaps are encoded here only for a user who looks. A trial has its own encoders."""
    if (numbers := given.spelled()) is not None:
        return numbers
    table, what = given.table(part), f"history {part}"
    return (fit_contexts if part == "context" else fit_actions)(table, what).encode(table, what)


def _refuse_stray_truth(value: Data, name: str) -> None:
    """A spreadsheet's TRUE among amounts would be read as 1."""
    for _, column in named_columns(value) or [(name, value)]:
        is_mixed = isinstance(column, list) or getattr(column, "dtype", None) is np.dtype(object)
        cells = list(column) if is_mixed else []
        if bool in (types := list(map(type, cells))) and any(
            isinstance(x, Real) and x not in (0, 1) for x in cells
        ):
            row = types.index(bool)
            raise InputError(
                f"history {name} is {cells[row]}", "give a number, as in the others", row
            )


def _as_row(action: Data, outcome: Data) -> Data:
    """A series is one action by name, unless it is as long as the outcome: then it labels units."""
    if isinstance(action, str | Real) or getattr(action, "ndim", None) == 0:
        return [action]
    is_units = hasattr(action, "iloc") and len(action) == len(outcome) > 1
    action = action if is_units else as_mapping(action)
    is_traced_row = isinstance(action, Mapping) and not is_concrete(action)
    return {name: jnp.atleast_1d(x) for name, x in action.items()} if is_traced_row else action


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
    if len(outcome) < 10 or not outcome.size:
        return False
    others, last = np.asarray(outcome[:-1], float), np.asarray(outcome[-1], float)
    is_sum = np.abs(last - others.sum(axis=0)) <= 2e-3 * np.abs(last)
    return bool(np.all(is_sum & (np.abs(last) > 2 * np.abs(others).max(axis=0))))


def require_history(history: object) -> History:
    if not isinstance(history, History):
        raise ValueError("history must be a cpcjax.History(context=..., action=..., outcome=...)")
    return history


def read_history(history: History, names: Names, strict: bool = False) -> tuple[Runs, Names]:
    """For the pure functions: the numbers, and what their columns are called.

    Named columns are put in the order of `names`. Others are refused if `strict`, and otherwise
    read by position.
    """
    parts = require_history(history)._context, history._action, history._outcome
    context, action, outcome = (
        given and given.in_order(wanted, f"history {part}", strict)
        for part, given, wanted in zip(Names._fields, parts, names, strict=True)
    )
    assert action is not None and outcome is not None
    contexts = None if context is None else context.numbers("the history's context")
    runs = history._runs(contexts, action.numbers("the history's action"), outcome)
    return runs, Names(context.names if context else None, action.names, outcome.names)


def read_earlier(earlier: History | None, names: Names) -> Runs | None:
    """The argument `earlier` of `init`. It goes to the search alone, so no promise rests on it."""
    if earlier is None:
        return None
    if not isinstance(earlier, History):
        raise ValueError(
            "earlier must be a cpcjax.History(context=..., action=..., outcome=...). To go on from "
            "a Trial, pass it to a new Trial"
        )
    refuse_too_many_earlier(len(require_outcomes(earlier).outcome))
    runs, own = read_history(earlier, names)
    for part in "context", "outcome":
        found, wanted = getattr(own, part), getattr(names, part)
        if found and wanted and found != wanted:
            raise ValueError(
                f"earlier {part} has the columns {list(found)}, but the history's are "
                f"{list(wanted)}: rename them if they mean the same, or give plain arrays"
            )
    return replace(runs, time=None, mask=runs.used)


def require_outcomes(earlier: History) -> History:
    if earlier.outcome.shape[1:] == (0,):
        raise ValueError("earlier runs need their outcomes: give History(outcome=...)")
    return earlier


def refuse_too_many_earlier(rows: int) -> None:
    if rows > MOST_EARLIER:
        raise ValueError(
            f"earlier has {rows:,} runs, over the limit of {MOST_EARLIER:,}: pass a History of the "
            "latest ones, or of a sample"
        )


def warn_of_repeated_units(contexts: np.ndarray) -> None:
    """Warn if there are far fewer different contexts than their columns would give by chance.

    The bound needs every row to be a unit of its own. Where a unit repeats, some of its rows train
    Ŷ and others calibrate it. The margin then shows how well a *known* unit is predicted, and is
    far too small for a new one.
    """
    rows = np.reshape(contexts, (len(contexts), -1))[:MOST_ROWS]
    _, first, kinds = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    if 3 * len(first) > len(rows) or len(first) < LEAST_VALUES:
        return
    possible = _possible_contexts(rows[first])
    if 5 * len(first) < -possible * np.expm1(-len(rows) / possible):
        like = np.flatnonzero(kinds.ravel() == np.bincount(kinds.ravel()).argmax())[:3].tolist()
        warn(
            f"{len(rows):,} rows of the history hold only {len(first):,} different contexts, as in "
            f"the rows {like}, counted from 0. If a unit was measured several times, keep one row "
            "for it, or the bound on new units will be too narrow. If the trial's units are these "
            "same ones, nothing is wrong"
        )


def _possible_contexts(rows: np.ndarray) -> float:
    """Roughly how many the measured columns could tell apart. A near copy adds nothing."""
    possible, kept = 1.0, np.zeros((0, len(rows)))
    for column in rows.T:
        gaps = np.diff(np.unique(column))
        if len(gaps) < LEAST_VALUES - 1:
            continue
        standard = (column - column.mean()) / column.std()
        if np.all(np.abs(kept @ standard) < 0.9 * len(rows)):
            possible = possible * len(gaps) * np.median(gaps) / gaps.min()
            kept = np.vstack([kept, standard])
        if possible > 1e9:
            break
    return possible
