"""From the user's arguments to the first state.

`prepare` does the fitting, which does not depend on α, ε, η or ω, so a sweep does it once a seed.
`arm` takes those numbers and is cheap.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cpcjax._core import budget, counterfactual, limits
from cpcjax._core.counterfactual import Calibration
from cpcjax._core.functions import Tabulated
from cpcjax._core.inputs import History, Weights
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
from cpcjax._core.state import SPLIT, State
from cpcjax._core.surrogates import make_surrogates
from cpcjax._core.task import Task, is_outside
from cpcjax._core.values import Layout
from cpcjax._core.weighting import make_weigher, read_contexts
from cpcjax._math.arrays import cast
from cpcjax._math.domain import Box, Sampler, make_sampler
from cpcjax._math.shift import Detector, make_detector


def as_key(seed: Any) -> Array:
    """A JAX key from a key or an integer."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    return jax.random.key(seed) if jnp.ndim(seed) == 0 else jax.random.wrap_key_data(seed)


def split_history(task: Task, settings: Settings, key: Array) -> tuple[Array | None, int]:
    """The order in which to read the history, None for as it is, and how many rows train."""
    history, weights = task.history, task.weights
    if history is None:
        return None, 0
    if history.train_rows is not None:
        return None, history.train_rows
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

    safe_actions = _safe_actions(task, size)
    domain: Array | Sampler
    if isinstance(task.candidates, Box):
        domain = make_sampler(jax.tree.map(jnp.atleast_1d, task.candidates))
        corners, listed = jnp.stack([domain.box.lower, domain.box.upper]), None
    else:
        corners = domain = listed = task.candidates.reshape(-1, size)

    calibration, policy, status = None, rows.mask, jnp.int32(0)
    if any(c.threshold is None for c in constraints):
        calibration, policy = _calibrate(task, settings, layout, rows, train_rows, listed)
        status = jnp.where(counterfactual.has_valid_weights(calibration), 0, Reason.INVALID_WEIGHT)
    given = corners, rows.inputs, rows.outcome, calibration and calibration.scores
    sound = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(given)]).all()
    for outcome, c in zip(
        (rows.outcome * signs(constraints, dtype)).T, task.constraints, strict=True
    ):
        sound &= c.limits is None or ~jnp.any(rows.used & is_outside(outcome, c.limits))
    status = jnp.where(sound, status, Reason.INVALID_HISTORY)

    # x₀ is the last row that the first baseline could have produced.
    first = rows[len(rows) - 1 - jnp.argmax(policy[::-1, :1] > 0, axis=0)] if len(rows) else rows
    training = rows[: min(train_rows or len(rows), MOST_TRAINING_ROWS)]
    tabulated = None if listed is None else jnp.vstack([safe_actions, listed])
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
        detector=_detector(task.weights, settings, rows),
        adapted=jnp.array(False),
    )


def _safe_actions(task: Task, size: int) -> Array:
    given = jnp.zeros((0, size), task.dtype) if task.safe_actions is None else task.safe_actions
    if given.size != size and given.shape[1:] not in (task.action_shape, (size,)):
        raise ValueError(f"safe_actions must be rows like the candidates, not shape {given.shape}")
    return given.reshape(-1, size)


def _calibrate(
    task: Task,
    settings: Settings,
    layout: Layout,
    rows: Rows,
    train_rows: int,
    listed: Array | None,
) -> tuple[Calibration, Array]:
    training, drift = rows[: min(train_rows, MOST_TRAINING_ROWS)], settings.drift
    may_reweight = settings.changepoint is not None
    weigher = make_weigher(task.weights, layout, training, rows[train_rows:], listed, may_reweight)
    sign, normalise = signs(task.constraints, task.dtype), settings.preset.scores == "normalised"
    calibration, policy = counterfactual.calibrate(
        rows, train_rows, task.predictor, sign, weigher, normalise
    )
    if drift and drift.buffer:
        calibration = counterfactual.keep_newest(calibration, drift.buffer)
    return counterfactual.tabulate(calibration, drift, 0), policy


def _detector(weights: Weights, settings: Settings, rows: Rows) -> Detector | None:
    """Its reference must be the trial's population. With no sample of that, it starts empty."""
    if settings.changepoint is None or settings.changepoint.at is not None:
        return None
    if weights.trial_contexts is None:
        return make_detector(
            rows.context, rows.used & (weights.context_ratio is None), settings.steps
        )
    seen = read_contexts(weights.trial_contexts, rows.context[0])
    return make_detector(seen, jnp.ones(len(seen), bool), settings.steps)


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
