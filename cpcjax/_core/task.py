"""All that describes a problem, checked and gathered into one pytree."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from cpcjax._core import limits
from cpcjax._core.functions import function_of
from cpcjax._core.inputs import Constraint, History, Weights
from cpcjax._core.settings import Settings
from cpcjax._core.values import as_mapping, column_names, finite, is_concrete
from cpcjax._math.domain import Box


class Task(eqx.Module):
    """The arguments of `init` that describe the problem, as one pytree."""

    candidates: Any
    history: History | None
    constraints: tuple[Constraint, ...]
    predictor: Any
    weights: Weights
    safe_actions: Any

    @property
    def action_shape(self) -> tuple[int, ...]:
        is_box = isinstance(self.candidates, Box)
        return self.candidates.lower.shape if is_box else self.candidates.shape[1:]

    @property
    def points(self) -> int:
        """How many candidates a step considers."""
        is_box = isinstance(self.candidates, Box)
        return self.candidates.points if is_box else self.candidates.shape[0]

    @property
    def dtype(self) -> Any:
        """The candidates' precision is the precision of the whole run."""
        return jax.dtypes.canonicalize_dtype(jax.tree.leaves(self.candidates)[0].dtype)

    def shapes(self) -> "Task":
        """The task without its functions, which may hold values of the trace that made it."""
        return replace(self, predictor=None, weights=Weights())

    def run_bytes(self, settings: Settings) -> int:
        """The memory that one run needs at most."""
        size, columns = math.prod(self.action_shape), jax.tree.leaves(self.history)
        return limits.run_bytes(
            steps=settings.steps + settings.preset.warm_start + 2,
            points=self.points,
            rows=self.history.action.shape[0] if self.history else 0,
            columns=sum(math.prod(column.shape[1:]) for column in columns) or size,
            processes=1 + len(self.constraints),
            item=self.dtype.itemsize,
        )


def make_task(
    candidates: Any,
    history: History | None,
    constraints: Any,
    predictor: Any,
    weights: Weights | None,
    safe_actions: Any,
) -> Task:
    """Check and convert what the user handed in."""
    names, candidates = action_names(candidates), read_candidates(candidates)
    if history is not None and not isinstance(history, History):
        raise ValueError("history must be a cpcjax.History(context=..., action=..., outcome=...)")
    constraints = Constraint() if constraints is None else constraints
    constraints = (constraints,) if isinstance(constraints, Constraint) else tuple(constraints)
    if not constraints or not all(isinstance(c, Constraint) for c in constraints):
        raise ValueError("constraints must be one or more cpcjax.Constraint")
    if weights is not None and not isinstance(weights, Weights):
        raise ValueError("weights must be a cpcjax.Weights, such as Weights(context_ratio=...)")
    if history is not None:
        _refuse_other_order(names, history._names[1], "the candidates")
        _refuse_other_order(weights and weights._names, history._names[0], "trial_contexts")
        refuse_outside_limits(history.outcome, constraints, "history outcome", history.mask)
    predictor = function_of("predictor", "context", "action")(predictor)
    safe_actions = None if safe_actions is None else finite(safe_actions, "safe_actions")
    return Task(candidates, history, constraints, predictor, weights or Weights(), safe_actions)


def action_names(candidates: Any) -> tuple[str, ...] | None:
    """The names of the action's columns, if the candidates have them."""
    if not isinstance(candidates, Box):
        return column_names(candidates)
    lower = as_mapping(candidates.lower)
    return column_names(lower) if isinstance(lower, Mapping) else None


def read_candidates(candidates: Any) -> Any:
    """An array, or a box with arrays for corners."""
    if not isinstance(candidates, Box):
        candidates = finite(candidates, "candidates")
        if candidates.ndim not in (1, 2) or not candidates.size:
            raise ValueError(f"candidates must have shape (N,) or (N, d), not {candidates.shape}")
        return candidates
    lower, upper = as_mapping(candidates.lower), as_mapping(candidates.upper)
    if isinstance(lower, Mapping) or isinstance(upper, Mapping):
        if not (isinstance(lower, Mapping) and isinstance(upper, Mapping) and {*lower} == {*upper}):
            raise ValueError(
                "one corner of the Box has names that the other lacks: give both the same"
            )
        lower, upper = [lower[name] for name in lower], [upper[name] for name in lower]
    lower, upper = finite(lower, "Box lower"), finite(upper, "Box upper")
    ordered = lower.shape == upper.shape and (not is_concrete(candidates) or np.all(lower < upper))
    if not ordered or lower.ndim > 1 or candidates.points < 8:
        raise ValueError("a Box needs lower < upper, both of shape () or (d,), and points >= 8")
    return replace(candidates, lower=lower, upper=upper)


def _refuse_other_order(names: Any, in_history: Any, what: str) -> None:
    """The pure functions read columns by position. A trial has put them in order by now."""
    if names and in_history and names != in_history and sorted(names) == sorted(in_history):
        raise ValueError(
            f"the columns of {what} are {list(names)}, and the history's are {list(in_history)}: "
            "put them in one order"
        )


def refuse_outside_limits(
    outcome: Any, constraints: tuple[Constraint, ...], what: str, mask: Any = None
) -> None:
    """A bound that is clipped to wrong limits would be too low, and nothing would show it."""
    if not is_concrete((outcome, constraints, mask)) or outcome.size != len(outcome) * len(
        constraints
    ):
        return
    used = slice(None) if mask is None else mask.any(axis=1) if mask.ndim == 2 else mask
    for column, c in zip(outcome.reshape(-1, len(constraints))[used].T, constraints, strict=True):
        if c.limits is not None and (outside := column[is_outside(column, c.limits)]).size:
            raise ValueError(
                f"{what} {outside[0]:g} is outside its limits, {c.limits[0]:g} to {c.limits[1]:g}: "
                "mend the value, or use limits that no outcome can pass"
            )


def is_outside(outcome: Any, limits: Any) -> Any:
    """Beyond the limits by more than single precision's rounding. A missing value is not."""
    low, high = limits
    return (outcome < low - 1e-6 * abs(low)) | (outcome > high + 1e-6 * abs(high))
