"""Past observations, as the user hands them in."""

import copy
from collections.abc import Mapping
from numbers import Real

import equinox as eqx
import numpy as np

from cpcjax._inputs.columns import Names, align, column_names, reorder
from cpcjax._inputs.values import Data, Numbers, finite, is_concrete
from cpcjax._warn import warn

COLUMNS = ("context", "action", "outcome", "objective", "time", "mask")


class History(eqx.Module):
    """Past observations, one row each: lists, arrays, data frames, or dicts of columns.

    Without `Weights`, every row must come from the baseline, in the trial's population.

    Args:
        context: (n,) or (n, c). Leave it out if the problem has no context.
        action: (n,) or (n, d), like the candidates; or one number for every row.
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
        self._names = Names(column_names(context), column_names(action), column_names(outcome))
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
        self.action = _column(
            np.full(rows, action) if isinstance(action, Real) else action, "action", 2, rows
        )
        self.context = None if context is None else _column(context, "context", 2, rows)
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
        value = list(zip(*columns, strict=True))
    array = finite(value, f"history {name}")
    if not 1 <= array.ndim <= most_axes:
        shapes = "(n,)" if most_axes == 1 else "(n,) or (n, columns)"
        raise ValueError(f"history {name} must have shape {shapes}, not {array.shape}")
    if rows is not None and len(array) != rows:
        raise ValueError(f"history {name} has {len(array)} rows and outcome has {rows}: align them")
    return array


def columns_of(history: History) -> dict[str, Numbers | None]:
    return {name: getattr(history, name) for name in COLUMNS}


def require_history(history: object) -> None:
    if not isinstance(history, History):
        raise ValueError("history must be a cpcjax.History(context=..., action=..., outcome=...)")


def match_names(history: History, names: Names, strict: bool = True) -> History:
    """The history with its named columns in the order of `names`.

    Columns with other names are refused if `strict`, and otherwise read by position.
    """
    require_history(history)
    matched, now = copy.copy(history), []
    for part, found, wanted in zip(Names._fields, history._names, names, strict=True):
        if found and wanted and (strict or {*wanted} <= {*found}):
            column = reorder(getattr(history, part), found, wanted, f"history {part}")
            object.__setattr__(matched, part, column)
            found = wanted
        now.append(found)
    object.__setattr__(matched, "_names", Names(*now))
    return matched
