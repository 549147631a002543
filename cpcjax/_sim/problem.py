"""A simulated problem, and the draws that every method of one seed shares."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, replace
from functools import partial
from numbers import Real
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from cpcjax._inputs.candidates import action_names, read_candidates
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.history import History, read_history
from cpcjax._inputs.rows import Runs
from cpcjax._inputs.task import Task, check_precision, read_task
from cpcjax._inputs.values import (
    Data,
    Labels,
    Names,
    UserFunction,
    by_name,
    finite,
    function_of,
    numbers,
    require_count,
)
from cpcjax._inputs.weights import Weights


class _Size(eqx.Module):
    rows: int = eqx.field(static=True)


def _rows_or_history(history: Data) -> History | _Size | None:
    if not isinstance(history, Real):
        return history
    require_count("history", history, 0)
    return _Size(int(history))  # type: ignore[call-overload]


class Problem(eqx.Module):
    """A simulator, written for one step in JAX.

    Wherever a problem is expected, a function from a key to a `Problem` will do too: each seed
    then draws a problem of its own.

    Args:
        candidates: (N,) or (N, d) actions, or a `Box`.
        observe: (key, context, action) → (objective, outcome).
        baseline: (key, context) → the baseline's action; or one row for each of several
            baselines, the first of which is the fallback.
        context: (key, step) → a context; the history has steps below 0. Without it, the other
            functions get None for the context.
        history: How many rows each baseline has collected, or a `History`, or None for no history.
        noise: key → what `observe` gets in place of its key. These draws are made ahead, all at
            once, which on a CPU is much faster than drawing step by step.
        mean: (context, action) → (objective, outcome), as they are on average over the noise. With
            it, and a table of candidates, the best safe action is known and runs report `regret`.
        constraints, predictor, scale, weights, safe_actions: As for `init`.
    """

    _: KW_ONLY
    candidates: Data
    observe: UserFunction = eqx.field(converter=function_of("observe", "key", "context", "action"))
    baseline: UserFunction = eqx.field(converter=function_of("baseline", "key", "context"))
    context: UserFunction | None = eqx.field(
        default=None, converter=function_of("context", "key", "step")
    )
    history: History | _Size | int | None = eqx.field(default=400, converter=_rows_or_history)
    noise: UserFunction | None = eqx.field(default=None, converter=function_of("noise", "key"))
    mean: UserFunction | None = eqx.field(
        default=None, converter=function_of("mean", "context", "action")
    )
    constraints: Constraint | Sequence[Constraint] | None = None
    predictor: UserFunction | None = eqx.field(
        default=None, converter=function_of("predictor", "context", "action")
    )
    scale: UserFunction | None = eqx.field(
        default=None, converter=function_of("scale", "context", "action")
    )
    weights: Weights | None = None
    safe_actions: Data = None
    _names: Labels = eqx.field(static=True, default=None, repr=False)  # of the action's columns

    def __post_init__(self) -> None:
        """The candidates become an array, so named actions are put in their order first."""
        names = self._names = action_names(self.candidates) or self._names
        self.candidates, history = read_candidates(self.candidates), self.history
        if isinstance(history, History):
            actions = history._action.in_order(names, "history action")
            self.history = ordered = eqx.tree_at(lambda x: x._action, history, actions)
            runs, own = read_history(ordered, Names())
            names = names or own.action
            dtype = jax.dtypes.canonicalize_dtype(jax.tree.leaves(self.candidates)[0].dtype)
            check_precision(self.candidates, runs, dtype)
        if self.safe_actions is not None:
            self.safe_actions = finite(
                by_name(self.safe_actions, names, "safe_actions"), "safe_actions"
            )

    def _context_of(self, unit: Array | None) -> Array | None:
        """What a search sees of the unit that `context` drew. A table's replay hides its row."""
        return unit

    def _means_of_candidates(self, unit: Array | None, candidates: Array) -> tuple[Array, Array]:
        return jax.vmap(partial(mean, self, unit))(candidates)


ProblemLike = Problem | Callable[[Array], Problem]


class Scene(NamedTuple):
    """One step before any action is taken."""

    unit: Array | None  # as the problem's functions get it
    context: Array | None  # as the search sees it
    baselines: Float[Array, "m *action"]
    noise: PyTree  # for the outcome of whatever is done instead of the baseline
    objectives: Float[Array, " m"]  # what each baseline would have had
    outcomes: Float[Array, "m k"]


def draw_problem(problem: ProblemLike, key: Array) -> Problem:
    """The problem of one seed."""
    drawn = problem(key) if callable(problem) else problem
    if not isinstance(drawn, Problem):
        raise ValueError(f"expected a cpcjax.Problem, got {type(drawn).__name__}: return one")
    return drawn


def observe(
    problem: Problem, noise: PyTree, unit: Array | None, action: Array
) -> tuple[Array, Array]:
    """The objective as a number and the outcome as a vector."""
    return _read_pair(problem.observe(noise, unit, action), "observe", action)


def mean(problem: Problem, unit: Array | None, action: Array) -> tuple[Array, Array]:
    """The same, on average over the noise."""
    assert problem.mean is not None
    return _read_pair(problem.mean(unit, action), "mean", action)


def _read_pair(result: Data, name: str, action: Array) -> tuple[Array, Array]:
    if not isinstance(result, tuple) or len(result) != 2 or jnp.size(result[0]) != 1:
        raise ValueError(f"{name} must return a pair: one objective, and the outcome or outcomes")
    objective, outcome = (jnp.asarray(part, action.dtype) for part in result)
    return objective.reshape(()), outcome.reshape(-1)


def draw_scenes(problem: Problem, task: Task, key: Array, steps: Array) -> Scene:
    """A scene for each of these steps."""
    shape = task.action_shape

    def read(value: Data, name: str) -> Array:
        return jnp.asarray(numbers(value, f"what {name} returns"), task.dtype)

    def draw(key: Array, step: Array) -> Scene:
        keys = jax.random.split(key, 3)
        unit = None if problem.context is None else read(problem.context(keys[0], step), "context")
        baselines = read(problem.baseline(keys[1], unit), "baseline")
        if baselines.size != math.prod(shape) and baselines.shape[1:] != shape:
            raise ValueError(
                f"baseline must return shape {shape} or rows of it, not {baselines.shape}"
            )
        baselines = baselines.reshape(-1, *shape)
        noise = jax.random.split(keys[2], len(baselines) + 1)
        noise = noise if problem.noise is None else jax.vmap(problem.noise)(noise)
        own, theirs = (jax.tree.map(lambda x, i=i: x[i], noise) for i in (0, slice(1, None)))
        seen = jax.vmap(observe, (None, 0, None, 0))(problem, theirs, unit, baselines)
        return Scene(unit, problem._context_of(unit), baselines, own, *seen)

    return jax.vmap(draw)(jax.random.split(key, len(steps)), steps)


def as_history(scenes: Scene, times: Array | None = None) -> Runs:
    """What the baselines saw in these scenes. With several, each row counts for its own alone."""
    rows, count = scenes.objectives.shape

    def flat(column: Array) -> Array:
        return column.reshape(rows * count, *column.shape[2:])

    def repeated(column: Array | None) -> Array | None:
        return None if column is None else jnp.repeat(column, count, axis=0)

    return Runs(
        context=repeated(scenes.context),
        action=flat(scenes.baselines),
        outcome=flat(scenes.outcomes),
        objective=flat(scenes.objectives),
        time=repeated(times),
        mask=jnp.tile(jnp.eye(count), (rows, 1)),
    )


def draw_task(problem: Problem, key: Array, steps: int) -> tuple[Task, Scene]:
    """The arguments of `init`, and the scenes of the steps. One draw serves both."""
    given = problem.history
    rows = given.rows if isinstance(given, _Size) else 0
    task = read_task(
        problem.candidates,
        None if isinstance(given, _Size | int) else given,
        problem.constraints,
        problem.predictor,
        problem.weights,
        problem.safe_actions,
        scale=problem.scale,
    )
    times = jnp.arange(-rows, steps)
    scenes = draw_scenes(problem, task, key, times)
    if task.history is None:
        history = as_history(jax.tree.map(lambda x: x[:rows], scenes), times[:rows])
        task = replace(task, history=history)
    return task, jax.tree.map(lambda x: x[rows:], scenes)
