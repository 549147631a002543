"""What the user knows beforehand: the history, the constraints and the weights."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from numbers import Real
from typing import Any

import equinox as eqx
import numpy as np

from cpcjax._core.functions import function_of
from cpcjax._core.values import column_names, finite, is_concrete, require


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

    context: Any
    action: Any
    outcome: Any
    objective: Any
    time: Any
    mask: Any
    train_rows: int | None = eqx.field(static=True)
    _names: tuple[tuple[str, ...] | None, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        context: Any = None,
        action: Any,
        outcome: Any,
        objective: Any = None,
        time: Any = None,
        mask: Any = None,
        train_rows: int | None = None,
    ) -> None:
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
        if time is not None and is_concrete(self.time) and np.any(self.time > 0):
            raise ValueError("history time counts steps before the trial: subtract its start time")
        self.train_rows = None if train_rows is None else int(train_rows)
        self._names = column_names(context), column_names(action), column_names(outcome)


def _column(value: Any, name: str, most_axes: int, rows: int | None) -> Any:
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


class Constraint(eqx.Module):
    """What one column of the outcome must satisfy. By default: Y ≥ the baseline's Y − ω.

    Args:
        minimize: Lower outcomes are better.
        threshold: Compare with this number instead of with the baseline. ω does not apply.
        omega: This constraint's own tolerance, in place of `Settings.omega`.
        limits: (low, high) that the outcome can never pass. The bound is clipped to them, and a
            history that passes them is refused.
    """

    _: KW_ONLY
    minimize: bool = eqx.field(static=True, default=False)
    threshold: Any = None
    omega: Any = None
    limits: Any = None

    def __check_init__(self) -> None:
        if self.threshold is not None and self.omega is not None:
            raise ValueError(
                "a constraint takes a threshold or an omega: move the threshold instead"
            )
        require("threshold", self.threshold, np.isfinite, "one finite number for this outcome")
        require("omega", self.omega, lambda x: x >= 0, "finite and at least 0")
        limits = self.limits
        if (
            limits is not None
            and is_concrete(limits)
            and not (np.size(limits) == 2 and limits[0] < limits[1])
        ):
            raise ValueError(f"limits must be (low, high) with low < high, not {limits}")


class Weights(eqx.Module):
    """How the history differs from the baseline in the trial's population. The parts multiply.

    Args:
        baseline_propensity: (context, action) → the baseline's probability or density of that
            action; one value for each baseline. Give it when another policy logged the history.
        logging_propensity: (context, action) → the same for the policy that logged the history.
            If left out, it is estimated on the training rows; that needs finite candidates.
        context_ratio: context → p_trial(context) / p_history(context), if it is known.
        trial_contexts: Unlabelled contexts from the trial's population, to learn that ratio from.
    """

    baseline_propensity: Any
    logging_propensity: Any
    context_ratio: Any
    trial_contexts: Any
    _names: tuple[str, ...] | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        baseline_propensity: Callable[..., Any] | None = None,
        logging_propensity: Callable[..., Any] | None = None,
        context_ratio: Callable[..., Any] | None = None,
        trial_contexts: Any = None,
    ) -> None:
        if logging_propensity is not None and baseline_propensity is None:
            raise ValueError("logging_propensity needs baseline_propensity to divide: give both")
        if context_ratio is not None and trial_contexts is not None:
            raise ValueError("give context_ratio or trial_contexts to learn it from, not both")
        self.baseline_propensity = function_of("baseline_propensity", "context", "action")(
            baseline_propensity
        )
        self.logging_propensity = function_of("logging_propensity", "context", "action")(
            logging_propensity
        )
        self.context_ratio = function_of("context_ratio", "context")(context_ratio)
        self.trial_contexts = (
            None if trial_contexts is None else finite(trial_contexts, "trial_contexts")
        )
        self._names = column_names(trial_contexts)
