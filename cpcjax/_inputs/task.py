"""All that describes a problem, checked and gathered into one pytree."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np

from cpcjax._inputs import limits
from cpcjax._inputs.candidates import Box, action_names, read_candidates
from cpcjax._inputs.columns import Labels, Names, by_name
from cpcjax._inputs.constraints import Constraint, read_constraints
from cpcjax._inputs.earlier import Runs, read_runs
from cpcjax._inputs.functions import RowFunction, Tabulated, function_of
from cpcjax._inputs.history import History, refuse_history_outside_limits, require_numbers
from cpcjax._inputs.lipschitz import Lipschitz
from cpcjax._inputs.settings import Settings, is_adaptive
from cpcjax._inputs.values import Data, Numbers, finite
from cpcjax._inputs.weights import Weights, name_the_baseline


class Task(eqx.Module):
    """The arguments of `init` that describe the problem, as one pytree."""

    candidates: Numbers | Box
    history: History | None
    constraints: tuple[Constraint, ...]
    predictor: RowFunction | None
    weights: Weights
    safe_actions: Numbers | None
    names: Names = eqx.field(static=True)
    needs_names: bool = eqx.field(static=True, default=False)  # see `Layout`
    # A trial's constants, placed by its encoder. Without them, every column is read as a number.
    lipschitz: Lipschitz | None = None
    earlier: Runs | None = None  # these two are for the search alone: see `Brief`
    blocks: tuple[int, ...] | None = eqx.field(static=True, default=None)
    ridge_only: bool = eqx.field(static=True, default=False)  # the built-in Ŷ tries no pursuit
    scale: RowFunction | None = None

    @property
    def action_shape(self) -> tuple[int, ...]:
        """The shape of one action, as the user writes it."""
        given = self.candidates
        return given.lower.shape if isinstance(given, Box) else given.shape[1:]

    @property
    def points(self) -> int:
        """How many candidates a step considers."""
        given = self.candidates
        return given.points if isinstance(given, Box) else given.shape[0]

    @property
    def dtype(self) -> np.dtype:
        """The candidates' precision is the precision of the whole run."""
        return jax.dtypes.canonicalize_dtype(jax.tree.leaves(self.candidates)[0].dtype)

    def shapes(self) -> "Task":
        """The task without its functions, which may hold values of the trace that made it."""
        return replace(self, predictor=None, scale=None, weights=Weights())

    def run_bytes(self, settings: Settings) -> int:
        """The memory that one run needs at most.

        The default search keeps few rows and scores few points at once. Its further steps and
        candidates each cost no more than a row of the history. A user's own is taken to be alike.
        """
        size, columns = math.prod(self.action_shape), jax.tree.leaves(self.history)
        rows, warm = self.history.action.shape[0] if self.history else 0, settings.preset.warm_start
        rows += self.earlier["action"].shape[0] if self.earlier else 0
        steps, points = settings.steps + warm + 2, self.points
        if is_adaptive(settings) or settings.search is not None:
            rows, steps = rows + steps + points, min(steps, limits.MOST_ROWS + warm)
            if not isinstance(self.candidates, Box):
                points = min(points, max(limits.WHOLE_TABLE, math.isqrt(points)))
        return limits.run_bytes(
            steps=steps,
            points=points,
            rows=rows,
            columns=sum(math.prod(column.shape[1:]) for column in columns) or size,
            processes=1 + len(self.constraints),
            item=self.dtype.itemsize,
        )


def read_task(
    candidates: Data,
    history: History | None,
    constraints: Constraint | Sequence[Constraint] | None,
    predictor: Callable[..., Data] | Tabulated | None,
    weights: Weights | None,
    safe_actions: Data,
    earlier: History | None = None,
    scale: Callable[..., Data] | Tabulated | None = None,
) -> Task:
    """Check and convert what the user handed in."""
    names, candidates = action_names(candidates), read_candidates(candidates)
    if history is not None:
        require_numbers(history)
    constraints = read_constraints(constraints)
    if weights is not None and not isinstance(weights, Weights):
        raise ValueError("weights must be a cpcjax.Weights, such as Weights(context_ratio=...)")
    if history is not None:
        _refuse_other_order(names, history._names.action, "the candidates")
        _refuse_other_order((weights or Weights())._names, history._names.context, "trial_contexts")
        refuse_history_outside_limits(history, constraints)
    shape = candidates.lower.shape if isinstance(candidates, Box) else candidates.shape[1:]
    known = Names() if history is None else history._names
    known = known._replace(action=names or known.action)
    function = function_of("predictor", "context", "action")(predictor)
    safe_actions = by_name(safe_actions, known.action, "safe_actions")
    safe_actions = None if safe_actions is None else finite(safe_actions, "safe_actions")
    weights = name_the_baseline(weights or Weights(), known.action, math.prod(shape))
    task = Task(candidates, history, constraints, function, weights, safe_actions, known)
    scale = function_of("scale", "context", "action")(scale)
    return replace(task, earlier=read_runs(earlier, known), scale=scale)


def _refuse_other_order(names: Labels, in_history: Labels, what: str) -> None:
    """The pure functions read columns by position. A trial has put them in order by now."""
    if names and in_history and names != in_history and sorted(names) == sorted(in_history):
        raise ValueError(
            f"the columns of {what} are {list(names)}, and the history's are {list(in_history)}: "
            "put them in one order"
        )
