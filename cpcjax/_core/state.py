"""The optimiser's state, and how it is set up.

Set-up has two parts. `prepare` does the fitting, which does not depend on α, ε, η or ω, so a sweep
does it once a seed. `arm` takes those numbers and is cheap.
"""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._core import budget, counterfactual, limits
from cpcjax._core.counterfactual import Calibration
from cpcjax._core.reasons import Reason
from cpcjax._core.rows import (
    MOST_TRAINING_ROWS,
    Rows,
    default_train_rows,
    read_rows,
    shuffle,
    signs,
)
from cpcjax._core.settings import Settings
from cpcjax._core.surrogates import Surrogate, make_surrogates
from cpcjax._core.task import Constraint, History, Weights
from cpcjax._core.values import Layout, Tabulated, as_function, finite, is_concrete
from cpcjax._core.weighting import make_weigher, read_contexts
from cpcjax._math.arrays import cast
from cpcjax._math.conformal import effective_size
from cpcjax._math.domain import Box, Sampler, make_sampler
from cpcjax._math.schedule import Schedule
from cpcjax._math.shift import Detector, make_detector

SPLIT, CANDIDATES, DETECTOR = range(3)  # the seed's independent streams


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


class State(eqx.Module):
    """Everything that the next step needs: an immutable pytree.

    `step`, `flags`, `status`, `budget`, `epsilon` and `effective_sample_size` are public. The
    rest may change between releases.
    """

    step: Int[Array, ""]  # steps taken
    flags: Int[Array, ""]
    status: Int[Array, ""]  # 0, or the `Reason` why every step will fall back
    epsilon: Float[Array, " m"]
    settings: Settings
    constraints: tuple[Constraint, ...]
    layout: Layout
    key: Array
    domain: Float[Array, "N d"] | Sampler
    safe_actions: Float[Array, "s d"]
    first: Rows  # x₀, or no row
    calibration: Calibration | None  # None if every constraint has a threshold
    surrogates: tuple[Surrogate, ...]  # the objective's, then each constraint's
    schedule: Schedule
    detector: Detector | None
    adapted: Bool[Array, ""]  # whether a changepoint at a known time has been answered

    @property
    def budget(self) -> Int[Array, ""]:
        """The most flags that this run can take: fewer than α′T. With a fixed β, T."""
        return self.schedule.budget

    @property
    def effective_sample_size(self) -> Float[Array, " m"]:
        """How many equally weighted rows each baseline's calibration rows are now worth."""
        if self.calibration is None:
            return jnp.zeros_like(self.epsilon)
        return effective_size(
            counterfactual.weights(self.calibration, self.settings.drift, self.step)
        )

    @property
    def total_epsilon(self) -> Float[Array, ""]:
        return self.epsilon.sum() * int(self.relative.sum())

    @property
    def dtype(self) -> Any:
        return self.safe_actions.dtype

    def step_key(self, stream: int) -> Array:
        return jax.random.fold_in(jax.random.fold_in(self.key, stream), self.step)

    @property
    def omega(self) -> Float[Array, " k"]:
        """Each constraint's tolerance; 0 for a threshold."""
        each = [
            0 if c.threshold is not None else self.settings.omega if c.omega is None else c.omega
            for c in self.constraints
        ]
        return jnp.array(each, self.dtype)

    @property
    def relative(self) -> np.ndarray:
        """Which constraints compare with the baseline."""
        return np.array([c.threshold is None for c in self.constraints])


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


def as_key(seed: Any) -> Array:
    """A JAX key from a key or an integer."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    return jax.random.key(seed) if jnp.ndim(seed) == 0 else jax.random.wrap_key_data(seed)


def split_history(task: Task, settings: Settings, key: Array) -> tuple[Array | None, int]:
    """The order in which to read the history, None for as it is, and how many rows train."""
    history, weights = task.history, task.weights
    if history is None or history.train_rows is not None:
        return None, history.train_rows or 0 if history else 0
    fits = (
        task.predictor is None
        or weights.trial_contexts is not None
        or (weights.baseline_propensity is not None and weights.logging_propensity is None)
        or (settings.changepoint is not None and settings.changepoint.response == "reweight")
    )
    train_rows = default_train_rows(len(history.action)) if fits else 0
    return shuffle(jax.random.fold_in(key, SPLIT), len(history.action), train_rows), train_rows


def _layout(task: Task, history: History) -> Layout:
    """The number of baselines shows in the history's mask or in their propensities."""
    context = None if history.context is None else history.context.shape[1:]
    layout = Layout(task.action_shape, context, 1)
    propensity = task.weights.baseline_propensity
    if isinstance(propensity, Tabulated):
        return replace(layout, baselines=propensity.values.shape[1])
    if propensity is not None:
        sizes = 0 if context is None else math.prod(context), math.prod(layout.action)
        row = [jax.ShapeDtypeStruct((1, size), task.dtype) for size in sizes]
        return replace(layout, baselines=jax.eval_shape(layout.apply, propensity, *row).shape[1])
    has_columns = history.mask is not None and history.mask.ndim == 2
    return replace(layout, baselines=history.mask.shape[1]) if has_columns else layout


def _refuse_conflicts(task: Task, settings: Settings, history: History) -> None:
    limits.refuse_over_limit(task.run_bytes(settings))
    relative = any(c.threshold is None for c in task.constraints)
    if relative and not len(history.action):
        raise ValueError(
            "a constraint against the baseline needs its past outcomes: give a History, "
            "or use Constraint(threshold=...)"
        )
    if not relative and (settings.drift or settings.changepoint):
        raise ValueError("thresholds need no calibration, so no drift or changepoint: drop it")
    if settings.changepoint and history.context is None:
        raise ValueError("a changepoint is a change in the contexts: give History(context=...)")
    if settings.confidence is not None and task.weights != Weights():
        raise ValueError("confidence needs exchangeable data, not weighted data: drop confidence")


def prepare(task: Task, settings: Settings, key: Array) -> State:
    """Split the history, fit Ŷ, the weights and the kernels, and start the GPs. Not yet armed."""
    dtype, constraints, size = task.dtype, task.constraints, math.prod(task.action_shape)
    empty = History(action=np.zeros((0, size)), outcome=np.zeros((0, len(constraints))))
    history = task.history or empty
    _refuse_conflicts(task, settings, history)
    layout = _layout(task, history)
    order, train_rows = split_history(task, settings, key)
    task, settings = cast((task, settings), dtype)
    rows = read_rows(history, layout, constraints, dtype)
    rows = rows if order is None else rows[order]

    safe_actions = jnp.zeros((0, size), dtype) if task.safe_actions is None else task.safe_actions
    if safe_actions.size != size and safe_actions.shape[1:] not in (layout.action, (size,)):
        raise ValueError(f"safe_actions must be rows like the candidates, not {safe_actions.shape}")
    safe_actions = safe_actions.reshape(-1, size)
    domain: Array | Sampler
    if isinstance(task.candidates, Box):
        box = jax.tree.map(jnp.atleast_1d, task.candidates)
        corners, domain, listed, tabulated = (
            jnp.stack([box.lower, box.upper]),
            make_sampler(box),
            None,
            None,
        )
    else:
        corners = domain = listed = task.candidates.reshape(-1, size)
        tabulated = jnp.vstack([safe_actions, listed])

    calibration, policy, sound = None, rows.mask, jnp.isfinite(corners).all()
    sound &= jnp.isfinite(rows.inputs).all() & jnp.isfinite(rows.outcome).all()
    training = rows[: min(train_rows or len(rows), MOST_TRAINING_ROWS)]
    if any(c.threshold is None for c in constraints):
        may_reweight = settings.changepoint is not None
        weigher = make_weigher(
            task.weights, layout, training[:train_rows], rows[train_rows:], listed, may_reweight
        )
        normalise = settings.preset.scores == "normalised"
        calibration, policy = counterfactual.calibrate(
            rows, train_rows, task.predictor, signs(constraints, dtype), weigher, normalise
        )
        if settings.drift and settings.drift.buffer:
            calibration = counterfactual.keep_newest(calibration, settings.drift.buffer)
        calibration = counterfactual.tabulate(calibration, settings.drift, 0)
        assert calibration.table is not None
        sound &= jnp.isfinite(calibration.scores).all()
    status = jnp.where(sound, 0, Reason.INVALID_HISTORY)
    if calibration and calibration.table:
        status = jnp.where(sound & ~calibration.table.valid.all(), Reason.INVALID_WEIGHT, status)

    # x₀ is the last row that the first baseline could have produced.
    first = rows[len(rows) - 1 - jnp.argmax(policy[::-1, :1] > 0, axis=0)] if len(rows) else rows
    detector = None
    if settings.changepoint and settings.changepoint.at is None:
        seen, use = rows.context, rows.used
        if task.weights.trial_contexts is not None:
            seen = read_contexts(task.weights.trial_contexts, seen[0])
            use = jnp.ones(len(seen), bool)
        elif task.weights.context_ratio is not None:
            use = jnp.zeros_like(use)  # the history is another population: learn from the steps
        detector = make_detector(seen, use, settings.steps)
    zero = jnp.zeros((), jnp.int32)
    return State(
        step=zero,
        flags=zero,
        status=status.astype(jnp.int32),
        epsilon=jnp.zeros(layout.baselines, dtype),
        settings=settings,
        constraints=task.constraints,
        layout=layout,
        key=key,
        domain=domain,
        safe_actions=safe_actions,
        first=first,
        calibration=calibration,
        surrogates=make_surrogates(settings, task.constraints, corners, tabulated, training, first),
        schedule=None,  # type: ignore[arg-type]
        detector=detector,
        adapted=jnp.array(False),
    )


def arm(state: State, settings: Settings, exact: Array | bool = False) -> State:
    """Take α, ε, η and ω. With `exact`, the bound will be the true counterfactual, so ε = 0."""
    state = replace(state, settings=cast(settings, state.dtype))
    settings, count = state.settings, int(state.relative.sum())
    rows = (state.calibration.rows if state.calibration else state.first).mask.sum(0, state.dtype)
    weighted = state.calibration is not None and state.calibration.weigher.is_weighted
    epsilon = budget.choose_epsilon(settings, rows, count, weighted)
    epsilon = jnp.where(exact | (count == 0), 0, epsilon)
    schedule = budget.plan_flags(settings, epsilon, rows, count)
    if settings.beta is not None:
        schedule = replace(schedule, valid=jnp.array(True), budget=jnp.int32(settings.steps))
    valid = schedule.valid & budget.in_range(settings, epsilon)
    valid &= jnp.all(jnp.isfinite(state.omega) & (state.omega >= 0))
    surrogates = list(state.surrogates)
    for k, surrogate in enumerate(surrogates):
        if surrogate.models_q:
            action, context = state.first.action[0], state.first.context[0]
            surrogates[k] = surrogate.observe(action, context, action, state.omega[k - 1])
    status = jnp.where(valid, state.status, Reason.INVALID_SETTINGS).astype(jnp.int32)
    return replace(
        state, epsilon=epsilon, schedule=schedule, status=status, surrogates=tuple(surrogates)
    )


def raise_for_status(status: Array, settings: Settings, alpha_prime: Array, epsilon: Array) -> None:
    """On the host: turn a status code into an error that names the cause and the cure."""
    if status == Reason.INVALID_SETTINGS:
        raise ValueError(budget.explain(settings, float(alpha_prime), float(epsilon)))
    if status:
        raise ValueError(str(Reason(int(status))))
