"""All that describes a problem, checked and gathered into one pytree."""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from cpcjax._core import limits
from cpcjax._core.inputs import Constraint, History, Weights
from cpcjax._core.settings import Settings
from cpcjax._core.values import as_function, finite, is_concrete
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
    def dtype(self) -> Any:
        """The candidates' precision is the precision of the whole run."""
        return jax.dtypes.canonicalize_dtype(jax.tree.leaves(self.candidates)[0].dtype)

    def shapes(self) -> "Task":
        """The task without its functions, which may hold values of the trace that made it."""
        return replace(self, predictor=None, weights=Weights())

    def run_bytes(self, settings: Settings) -> int:
        """The memory that one run needs at most."""
        box = isinstance(self.candidates, Box)
        size, columns = math.prod(self.action_shape), jax.tree.leaves(self.history)
        return limits.run_bytes(
            steps=settings.steps + settings.preset.warm_start + 2,
            points=self.candidates.points if box else self.candidates.shape[0],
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
    if isinstance(candidates, Box):
        lower, upper = finite(candidates.lower, "Box lower"), finite(candidates.upper, "Box upper")
        ordered = lower.shape == upper.shape and (
            not is_concrete(candidates) or np.all(lower < upper)
        )
        if not ordered or lower.ndim > 1 or candidates.points < 8:
            raise ValueError("a Box needs lower < upper, both of shape () or (d,), and points >= 8")
        candidates = replace(candidates, lower=lower, upper=upper)
    else:
        candidates = finite(candidates, "candidates")
        if candidates.ndim not in (1, 2) or not candidates.size:
            raise ValueError(f"candidates must have shape (N,) or (N, d), not {candidates.shape}")
    if history is not None and not isinstance(history, History):
        raise ValueError("history must be a cpcjax.History(context=..., action=..., outcome=...)")
    constraints = Constraint() if constraints is None else constraints
    constraints = (constraints,) if isinstance(constraints, Constraint) else tuple(constraints)
    if not constraints or not all(isinstance(c, Constraint) for c in constraints):
        raise ValueError("constraints must be one or more cpcjax.Constraint")
    if weights is not None and not isinstance(weights, Weights):
        raise ValueError("weights must be a cpcjax.Weights, such as Weights(context_ratio=...)")
    safe_actions = None if safe_actions is None else finite(safe_actions, "safe_actions")
    return Task(
        candidates, history, constraints, as_function(predictor), weights or Weights(), safe_actions
    )
