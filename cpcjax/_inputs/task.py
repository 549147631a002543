"""All that describes a problem, checked and gathered into one pytree, and the memory that it
needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from cpcjax._inputs.candidates import Box, action_names, action_shape, read_candidates
from cpcjax._inputs.constraints import (
    Constraint,
    Lipschitz,
    read_constraints,
    refuse_outside_limits,
)
from cpcjax._inputs.functions import RowFunction, function_of
from cpcjax._inputs.history import History, read_earlier, read_history
from cpcjax._inputs.rows import Runs
from cpcjax._inputs.settings import Settings, is_adaptive
from cpcjax._inputs.values import Data, Names, Numbers, by_name, finite, is_concrete
from cpcjax._inputs.weights import Weighting, Weights, read_weights
from cpcjax._messages import warn

MEMORY_LIMIT = 8e9  # bytes
MOST_ROWS = 128  # that the default search remembers, besides a long warm start
WHOLE_TABLE = 256  # the most candidates of a table that it scores at once
# A column is blurred if neighbouring floats lie further apart than this share of its standard
# deviation, which leaves about fifty distinct values within one of those.
COARSE = 0.02


def run_bytes(steps: int, points: int, rows: int, columns: int, processes: int, item: int) -> int:
    """An upper estimate for one run of SafeOpt's search, which keeps every step.

    Each GP holds a steps × steps factor, and a table and its products of steps × points. The
    history has `rows` rows of `columns` numbers, and Ŷ expands each row to some 40 features. The
    regressions and the check of overlap hold matrices of columns × columns.
    """
    gps = processes * steps * (3 * steps + 5 * points)
    return item * (gps + (rows + points) * (6 * columns + 80) + 12 * columns**2)


def refuse_over_limit(
    estimate: float,
    what: str = "one run",
    cure: str = "use fewer steps, candidates, columns or history rows",
) -> None:
    """Refuse a request whose estimate, in bytes, is over the limit, before any of it is taken."""
    if estimate > MEMORY_LIMIT:
        raise ValueError(
            f"{what} needs about {estimate / 1e9:,.1f} GB of memory, over the limit of "
            f"{MEMORY_LIMIT / 1e9:.0f} GB: {cure}"
        )


class Task(eqx.Module):
    """The arguments of `init` that describe the problem, as one pytree."""

    candidates: Numbers | Box
    history: Runs | None
    constraints: tuple[Constraint, ...]
    predictor: RowFunction | None
    weights: Weighting
    safe_actions: Numbers | None
    names: Names = eqx.field(static=True)
    needs_names: bool = eqx.field(static=True, default=False)  # see `Layout`
    # A trial's constants, placed by its encoder. Without them, every column is read as a number.
    lipschitz: Lipschitz | None = None
    earlier: Runs | None = None  # these two are for the search alone: see `Brief`
    blocks: tuple[int, ...] | None = eqx.field(static=True, default=None)
    ridge_only: bool = eqx.field(static=True, default=False)  # the built-in Ŷ tries no pursuit
    scale: RowFunction | None = None
    costs: Numbers | None = None  # of each candidate
    added_columns: tuple[int, ...] = eqx.field(static=True, default=())  # see `Layout`
    added_candidates: int = eqx.field(static=True, default=0)

    @property
    def action_shape(self) -> tuple[int, ...]:
        """The shape of one action, as the user writes it."""
        return action_shape(self.candidates)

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
        return replace(self, predictor=None, scale=None, weights=Weighting())

    def run_bytes(self, settings: Settings) -> int:
        """The memory that one run needs at most.

        The default search keeps few rows and scores few points at once. Its further steps and
        candidates each cost no more than a row of the history. A user's own is taken to be alike.
        """
        size, columns = math.prod(self.action_shape), jax.tree.leaves(self.history)
        rows = sum(runs.size for runs in (self.history, self.earlier) if runs)
        warm = settings.preset.warm_start
        steps, points = settings.steps + warm + 2, self.points
        if is_adaptive(settings) or settings.search is not None:
            rows, steps = rows + steps + points, min(steps, MOST_ROWS + warm)
            if not isinstance(self.candidates, Box):
                points = min(points, max(WHOLE_TABLE, math.isqrt(points)))
        return run_bytes(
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
    predictor: Callable[..., Data] | None,
    weights: Weights | None,
    safe_actions: Data,
    earlier: History | None = None,
    scale: Callable[..., Data] | None = None,
) -> Task:
    """Check and convert what the user handed to the pure functions. Named columns are put in one
    order: an action's as the candidates have them, and a context's as the history does."""
    names, candidates = Names(action=action_names(candidates)), read_candidates(candidates)
    constraints, runs = read_constraints(constraints), None
    if history is not None:
        runs, own = read_history(history, names)
        names = own._replace(action=names.action or own.action)
        refuse_outside_limits(runs.outcome, constraints, "history outcome", runs.used, own.outcome)
    return Task(
        candidates=candidates,
        history=runs,
        constraints=constraints,
        predictor=function_of("predictor", "context", "action")(predictor),
        weights=read_weights(weights, names, math.prod(action_shape(candidates))),
        safe_actions=None
        if safe_actions is None
        else finite(by_name(safe_actions, names.action, "safe_actions"), "safe_actions"),
        names=names,
        earlier=read_earlier(earlier, names),
        scale=function_of("scale", "context", "action")(scale),
    )


def _is_blurred(columns: Numbers | None, dtype: DTypeLike) -> Array | bool:
    """Whether casting to `dtype` would blur a column. One that is constant cannot be blurred."""
    if columns is None or len(columns) < 2 or columns.dtype.itemsize <= np.dtype(dtype).itemsize:
        return False
    std, size = columns.std(axis=0), abs(columns).max(axis=0)  # type: ignore[attr-defined]
    varies = std > 1e-13 * size
    return (varies & (float(jnp.finfo(dtype).eps) * size > COARSE * std)).any()


def check_precision(
    candidates: Numbers | Box | None, history: Runs | None, dtype: DTypeLike
) -> Array | bool:
    """Warn of each known table that would be blurred. Returns whether a traced one would be.

    If units that differ look alike, the prediction of their outcomes is poor and the check for
    overlap is blind, so the user is told.
    """
    tables = {"candidates": None if isinstance(candidates, Box) else candidates}
    if history is not None:
        parts = "context", "action", "outcome", "objective"
        tables |= {f"history {part}": getattr(history, part) for part in parts}
    found: Array | bool = False
    for name, columns in tables.items():
        blurred = _is_blurred(columns, dtype)
        if not is_concrete(blurred):
            found = found | blurred
        elif blurred:
            warn(
                f"{name} has a column whose values are too close together, for their size, to be "
                "told apart in float32, the precision of this run: subtract a typical value, or "
                "use float64 candidates with jax_enable_x64"
            )
    return found
