"""Past observations, as the user hands them in."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from cpcjax._inputs.columns import Names, align, as_mapping, column_names, reorder
from cpcjax._inputs.encoding import Encoding, describe, fit
from cpcjax._inputs.tables import read_table
from cpcjax._inputs.values import Data, Numbers, finite, is_concrete
from cpcjax._warn import warn

COLUMNS = ("context", "action", "outcome", "objective", "time", "mask")


class Encodings(NamedTuple):
    """Of the parts that have named columns."""

    context: Encoding | None = None
    action: Encoding | None = None

    @property
    def are_plain(self) -> bool:
        return all(encoding is None or encoding.is_plain for encoding in self)


class History(eqx.Module):
    """Past observations, one row each: lists, arrays, data frames, or dicts of columns.

    Without `Weights`, every row must come from the baseline, in the trial's population.

    Args:
        context: (n,) or (n, c). Leave it out if the problem has no context. For a `Trial`, named
            columns may hold text, booleans, categories and gaps.
        action: (n,) or (n, d), like the candidates; or one action for every row. For a `Trial`,
            named columns may hold text.
        outcome: Y: (n,), or (n, k) with a column for each constraint.
        objective: f, (n,), if it was recorded.
        time: For `Drift`: when each row was seen, in steps, where the trial starts at 0 and the
            past is negative. By default the rows are one step apart, the last one newest.
        mask: (n,) false for padding, or (n, m) true where row i counts for baseline j.
        train_rows: Train on this many leading rows and calibrate on the rest. By default the
            rows are shuffled and about half train, 1,024 at most; none do if nothing is fitted.
    """

    context: Numbers | None
    action: Numbers
    outcome: Numbers
    objective: Numbers | None
    time: Numbers | None
    mask: Numbers | None
    train_rows: int | None = eqx.field(static=True)
    _names: Names = eqx.field(static=True, repr=False)
    _encodings: Encodings = eqx.field(static=True, repr=False)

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
        action = {"action": action} if isinstance(action, str) else _as_row(action, outcome)
        context, action, outcome, objective, time, mask = _aligned(
            context=context,
            action=action,
            outcome=outcome,
            objective=objective,
            time=time,
            mask=mask,
        )
        self.outcome = _column(outcome, "outcome", 2, None)
        rows = len(self.outcome)
        self.action, actions = _table(action, "action", rows)
        self.context, contexts = (
            (None, None) if context is None else _table(context, "context", rows)
        )
        self._encodings = Encodings(contexts, actions)
        self._names = Names(
            contexts.labels if contexts else column_names(context),
            actions.labels if actions else column_names(action),
            column_names(outcome),
        )
        self.objective = None if objective is None else _column(objective, "objective", 1, rows)
        self.time = None if time is None else _column(time, "time", 1, rows)
        self.mask = None if mask is None else _column(mask, "mask", 2, rows) != 0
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


def _as_row(action: Data, outcome: Data) -> Data:
    """A series is one action by name, unless its index is the outcome's: then it labels units."""
    is_units = hasattr(action, "reindex") and len(action) == len(outcome) > 1
    return action if is_units else as_mapping(action)


def _table(value: Data, part: str, rows: int) -> tuple[Numbers, Encoding | None]:
    """The context or the action as numbers, and if its columns have names, their encoding."""
    what, encoding = f"history {part}", None
    if isinstance(value, Mapping):
        is_row = part == "action" and not any(map(np.ndim, value.values()))
        value = {name: [x] if is_row else x for name, x in value.items()}
    elif part == "action" and (isinstance(value, Real) or getattr(value, "ndim", None) == 0):
        value = [value]
    is_named = is_concrete(value) and column_names(value) is not None
    try:
        numbers = _column(value, part, 2, None)
    except ValueError:
        if not is_named or not (table := read_table(value, what)):
            raise
        encoding = fit([table], what, is_open=part == "context")
        numbers = encoding.encode(table, what)
    else:
        with suppress(ValueError):  # numbers of a kind that only NumPy reads need no encoding
            table = read_table(value, what) if is_named else None
            encoding = describe(table) if table else None
    if part == "action" and len(numbers) == 1:
        numbers = numbers.repeat(rows, axis=0)
    _refuse_other_length(numbers, part, rows)
    return numbers, encoding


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
    return {name: getattr(history, name) for name in COLUMNS}


def require_history(history: object) -> None:
    if not isinstance(history, History):
        raise ValueError("history must be a cpcjax.History(context=..., action=..., outcome=...)")


def require_numbers(history: History) -> None:
    require_history(history)
    if not history._encodings.are_plain:
        raise ValueError(
            "this history has text or a missing value, which only a Trial reads: use one, or give "
            "real numbers alone"
        )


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
    return matched
