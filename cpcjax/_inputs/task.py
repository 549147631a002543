"""All that describes a problem: checked and gathered into a `Task`, with the memory that it needs,
and then arranged as the guard and the search both read it, in vectors of one precision."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from cpcjax._inputs.candidates import Box, action_names, action_shape, read_candidates
from cpcjax._inputs.constraints import (
    Constraint,
    Lipschitz,
    averaged,
    historical,
    randomised,
    read_constraints,
    read_lipschitz,
    refuse_outside_limits,
    relative,
)
from cpcjax._inputs.history import History, read_earlier, read_history
from cpcjax._inputs.randomness import Stream, table_hash
from cpcjax._inputs.rows import MOST_TRAINING_ROWS, Layout, Rows, Runs, read_rows
from cpcjax._inputs.settings import Settings, is_adaptive
from cpcjax._inputs.values import (
    Data,
    Names,
    Numbers,
    RowFunction,
    Tabulated,
    by_name,
    finite,
    function_of,
    is_concrete,
)
from cpcjax._inputs.weights import Weighting, Weights, read_weights
from cpcjax._math.arrays import cast
from cpcjax._math.regression import Regression, fit_best, fit_regression
from cpcjax._messages import phrase, warn

MEMORY_LIMIT = 8e9  # bytes
MOST_ROWS = 128  # that the default search remembers, besides a long warm start
WHOLE_TABLE = 256  # the most candidates of a table that it scores at once
# A column is blurred if neighbouring floats lie further apart than this share of its standard
# deviation, which leaves about fifty distinct values within one of those.
COARSE = 0.02
MOST_SPARED_ROWS = 256
LEAST_HELPFUL_ROWS = 16  # a shorter history predicts no better than the run's first controls do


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


class Inputs(NamedTuple):
    """What `init` starts from. Every action is a vector of d floats, and every context one of c."""

    layout: Layout
    candidates: Float[Array, "N d"] | Box
    costs: Float[Array, " N"] | None
    safe_actions: Float[Array, "s d"]
    rows: Rows  # the history, with its training rows first
    train_rows: int
    has_outcomes: bool  # false for a history of contexts alone, whose outcomes are NaN
    earlier: Rows  # there may be none
    constraints: tuple[Constraint, ...]
    predictor: RowFunction | None
    scale: RowFunction | None
    weights: Weighting
    lipschitz: Lipschitz | None
    fit_predictor: Callable[[Array, Array, Array], tuple[Regression, Array]]  # the built-in Ŷ


def arrange(task: Task, settings: Settings, key: Array) -> Inputs:
    """Flatten, orient and split. Whatever is wrong with a shape is refused, also while tracing."""
    dtype, size = task.dtype, math.prod(task.action_shape)
    empty = Runs(action=np.zeros((0, size)), outcome=np.zeros((0, len(task.constraints))))
    history = task.history or empty
    _refuse_conflicts(task, settings, history)
    layout = _layout(task, history)
    _refuse_beyond_the_average(task, settings, layout)
    order, train_rows = split_history(task, settings, key)
    rows = read_rows(history, layout, task.constraints, dtype)
    earlier = rows[:0]
    if task.earlier is not None and task.earlier.size:
        earlier = read_rows(task.earlier, layout, task.constraints, dtype, "earlier")
    task = cast(task, dtype)
    given = task.candidates
    return Inputs(
        layout=layout,
        candidates=jax.tree.map(jnp.atleast_1d, given)
        if isinstance(given, Box)
        else jnp.reshape(given, (-1, size)),
        costs=None if task.costs is None else jnp.asarray(task.costs),
        safe_actions=_safe_actions(task, size),
        rows=rows if order is None else rows[order],
        train_rows=train_rows,
        has_outcomes=history.has_outcomes,
        earlier=earlier,
        constraints=task.constraints,
        predictor=task.predictor,
        scale=task.scale,
        weights=task.weights,
        lipschitz=task.lipschitz or _plain_lipschitz(task, layout),
        fit_predictor=_built_in_fit(task, settings),
    )


def _built_in_fit(task: Task, settings: Settings) -> Callable[..., tuple[Regression, Array]]:
    if not settings._switches.fits_best_predictor:
        return partial(fit_regression, constant_scale=1)
    return fit_regression if task.ridge_only else fit_best


def shuffled(key: Array, salt: Numbers | None, rows: Numbers) -> Array:
    """The rows in the order of a history's split."""
    key = Stream.SPLIT.of(key)
    return jax.random.permutation(key if salt is None else jax.random.fold_in(key, salt), rows)


def split_history(
    task: Task, settings: Settings, key: Array, shuffle: Callable[..., Array] = shuffled
) -> tuple[Array | None, int]:
    """The order in which to read the history, None for as it is, and how many rows train.

    Half of the rows train, or fewer where that keeps the 99 calibration rows that ε = 0.01 needs.
    With a user's predictor nothing is fitted, but a quarter still show how noisy it is, as ε may
    not be chosen on the calibration rows.

    The order depends on the seed and on the rows (see `randomness`). Under the paper's preset it
    depends on the seed alone, so that the published runs can be repeated. The host may hand in a
    compiled `shuffle`.
    """
    history, weights = task.history, task.weights
    if history is None or not history.has_outcomes:
        return None, 0
    is_optional = not historical(task.constraints).any()
    if is_optional and randomised(task.constraints).any() and history.size < LEAST_HELPFUL_ROWS:
        return None, 0
    fits = (
        task.predictor is None
        or weights.trial_contexts is not None
        or (weights.baseline_propensity is not None and weights.logging_propensity is None)
    )
    rows, least = history.size, 2 if task.predictor is None else int(fits)
    may_fit = (
        fits
        or averaged(task.constraints).any()
        or (settings.changepoint and settings.changepoint.response == "reweight")
    )
    train_rows = min(rows // 2, max(rows - 99, rows // 4), MOST_TRAINING_ROWS) if may_fit else 0
    if not may_fit and _chooses_epsilon(task, settings) and rows - rows // 4 >= 99:
        train_rows = min(rows // 4, MOST_SPARED_ROWS)
    train_rows = train_rows if history.train_rows is None else history.train_rows
    if rows and train_rows < least and not is_optional:
        what = "the built-in predictor" if task.predictor is None else "learning the weights"
        if history.train_rows is not None:
            raise ValueError(f"{what} needs train_rows of at least {least}, not {train_rows}")
        raise ValueError(
            f"the history has {rows} rows, and {what} needs at least {4 * least}. A finite bound "
            "needs 1/epsilon - 1 rows besides those that train, and about 400 in all serve well: "
            "add history, or use the randomised promise on average, which needs none"
        )
    if history.train_rows is not None or not train_rows:
        return None, train_rows
    salt = None
    if settings._switches.hashes_rows:
        salt = table_hash(history.outcome, history.context, used=history.used)
    return shuffle(key, salt, np.arange(rows)), train_rows


def _chooses_epsilon(task: Task, settings: Settings) -> bool:
    """Whether the guard will weigh ω against the noise to choose ε (see
    `budget.choose_epsilon`)."""
    is_open = settings.epsilon is None and settings._switches.uses_union_bound
    is_plain = not (task.weights.are_given or settings.drift or settings.changepoint)
    return is_open and is_plain and settings.confidence is None and any(relative(task.constraints))


def _layout(task: Task, history: Runs) -> Layout:
    """The number of baselines shows in the history's mask or in their propensities."""
    context = None if history.context is None else history.context.shape[1:]
    added = task.added_columns, task.added_candidates
    layout = Layout(task.action_shape, context, 1, task.names, task.needs_names, *added)
    propensity = task.weights.baseline_propensity
    if isinstance(propensity, Tabulated):
        return replace(layout, baselines=propensity.values.shape[1])
    if propensity is not None:
        sizes = 0 if context is None else math.prod(context), math.prod(layout.action)
        row = [jax.ShapeDtypeStruct((1, size), task.dtype) for size in sizes]
        return replace(layout, baselines=jax.eval_shape(layout.apply, propensity, *row).shape[1])
    if history.mask is not None and history.mask.ndim == 2:
        return replace(layout, baselines=history.mask.shape[1])
    return layout


def _refuse_conflicts(task: Task, settings: Settings, history: Runs) -> None:
    """Refuse a task that needs too much memory, and options that cannot go together."""
    refuse_over_limit(task.run_bytes(settings))
    compares = historical(task.constraints).any()
    if compares and not (history.size and history.has_outcomes):
        randomise = phrase("Constraint(average=True, limits=..., randomised=True)", "--randomised")
        raise ValueError(
            "a constraint against the baseline needs its past outcomes: give "
            f"{phrase('a History that has them', 'them with --history')}. With none, use "
            f"{randomise} or {phrase('Constraint(threshold=...)', '--threshold')}"
        )
    if task.scale is not None and settings.preset.scores == "normalised":
        raise ValueError('scale and scores="normalised" each divide the scores: keep one of them')
    if not compares and (settings.drift or settings.changepoint):
        raise ValueError(
            "thresholds and the randomised promise need no calibration, and hold whatever changes, "
            "so they take no drift or changepoint: drop it"
        )
    if settings.changepoint and history.context is None:
        raise ValueError("a changepoint is a change in the contexts: give History(context=...)")
    if compares and settings.confidence is not None and task.weights.are_given:
        raise ValueError("confidence needs exchangeable data, not weighted data: drop confidence")


def _refuse_beyond_the_average(task: Task, settings: Settings, layout: Layout) -> None:
    """Its proof needs the units of the history and the run to be independent draws of one law."""
    beyond = {
        "weights": task.weights.are_given,
        "drift": settings.drift is not None,
        "a changepoint": settings.changepoint is not None,
        "a second baseline": layout.baselines > 1,
    }
    if layout.baselines > 1 and randomised(task.constraints).any():
        raise ValueError(
            "controls show only one baseline, so the randomised promise does not cover a second: "
            "drop that, or choose the promise for each step"
        )
    for what, is_given in beyond.items():
        if is_given and np.any(averaged(task.constraints) & historical(task.constraints)):
            cure = "drop that"
            if what == "weights" and task.weights.baseline_action is not None:
                what = "a history of several treatments, which needs weights"
                cure = (
                    "if the choice of treatment had nothing to do with the unit, keep only the "
                    "baseline's rows in the history and give the others as earlier runs"
                )
            raise ValueError(
                "the average's proof needs one baseline, and units drawn alike throughout, "
                f"so it does not cover {what}: {cure}, or choose the promise for each step"
                + " or the randomised one"
                * (layout.baselines == 1)
            )


def _plain_lipschitz(task: Task, layout: Layout) -> Lipschitz | None:
    """The Lipschitz constants, where the action's columns are the user's own numbers."""
    return cast(read_lipschitz(task.constraints, layout.plain_encoder, task.dtype), task.dtype)


def _safe_actions(task: Task, size: int) -> Array:
    """The actions that the user declares safe, as rows. There may be none."""
    given = jnp.zeros((0, size), task.dtype) if task.safe_actions is None else task.safe_actions
    if given.size != size and given.shape[1:] not in (task.action_shape, (size,)):
        raise ValueError(f"safe_actions must be rows like the candidates, not shape {given.shape}")
    return jnp.reshape(given, (-1, size))
