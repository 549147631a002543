"""The public pure functions. Each reads its arguments, and calls its namesake under `jit`."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Concatenate, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp

from cpcjax._guard import charge, renewal
from cpcjax._guard.budget import raise_for_status
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.history import History
from cpcjax._inputs.precision import check_precision
from cpcjax._inputs.rows import read_fresh
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.task import read_task
from cpcjax._inputs.tracing import freeze
from cpcjax._inputs.values import Data, as_key, finite, is_concrete, read_row
from cpcjax._inputs.weights import Weights
from cpcjax._reasons import Reason
from cpcjax._records import Feedback, Proposal
from cpcjax._step import step
from cpcjax._step.advice import explain_alarm
from cpcjax._step.state import State
from cpcjax._warn import warn

_init, _ask, _tell = jax.jit(step.init), jax.jit(step.ask), jax.jit(step.tell)
_recommend, _reweight = jax.jit(step.recommend), jax.jit(renewal.reweight)
_recalibrate = jax.jit(renewal.recalibrate, static_argnames="train_rows")
_hold, _as_taken = jax.jit(step.hold), jax.jit(charge.as_taken)
_P = ParamSpec("_P")
_R = TypeVar("_R")


def init(
    candidates: Data,
    history: History | None,
    settings: Settings,
    *,
    seed: Data = 0,
    constraints: Constraint | Sequence[Constraint] | None = None,
    predictor: Callable[..., Data] | None = None,
    weights: Weights | None = None,
    safe_actions: Data = None,
) -> State:
    """Calibrate the bound on the history, and start the search.

    Args:
        candidates: (N,) or (N, d) actions, or a `Box`. Their precision is the run's.
        history: Past observations. May be None if every constraint has a threshold.
        settings: The targets and the rules.
        seed: An integer or a JAX key.
        constraints: One for each outcome column. By default one, against the baseline.
        predictor: Your own Ŷ: (context, action) → outcome, for one row, in JAX. It must not have
            been fitted on the calibration rows.
        weights: For a history from another policy or population.
        safe_actions: Actions that you vouch for. They are always allowed and never flagged.

    Raises:
        ValueError: For bad input. Under `jit` or `vmap` bad values cannot raise: they set
            `state.status` to a `Reason`, and every step falls back.
    """
    task = freeze(read_task(candidates, history, constraints, predictor, weights, safe_actions))
    blurred = check_precision(task.candidates, history, task.dtype)
    state = _init(task, settings, as_key(seed))
    if blurred is not False:
        status = jnp.where(blurred, jnp.int32(Reason.INVALID_HISTORY), state.status)
        state = replace(state, guard=replace(state.guard, status=status))
    return checked(state)


def _in_its_precision(
    function: Callable[Concatenate[State, _P], _R],
) -> Callable[Concatenate[State, _P], _R]:
    """A float64 state, such as a trial's, would be cut to float32 where x64 is off."""

    @functools.wraps(function)
    def wrapped(state: State, *arguments: _P.args, **options: _P.kwargs) -> _R:
        if state.guard.dtype == jax.dtypes.canonicalize_dtype(state.guard.dtype):
            return function(state, *arguments, **options)
        warn(
            "this state is in float64, as a Trial's always is, but jax_enable_x64 is off. This "
            "call keeps float64, and your own JAX code will not: enable x64, or use Trial's methods"
        )
        with jax.enable_x64(True):
            return function(state, *arguments, **options)

    return cast(Callable[Concatenate[State, _P], _R], wrapped)


def checked(state: State) -> State:
    """The state, unless its status is known to be an error, which is then raised."""
    guard = state.guard
    if is_concrete(guard) and int(guard.status):
        raise_for_status(
            guard.status, guard.settings, guard.schedule.alpha_prime, guard.total_epsilon
        )
    return state


@_in_its_precision
def ask(
    state: State, *, context: Data = None, baseline_action: Data, suggestion: Data = None
) -> Proposal:
    """The next action, given the context and what the baseline, or each baseline, would do.

    With `suggestion`, your own policy takes the place of the search. Its action need not be a
    candidate. It is taken while the guard allows it; otherwise the baseline's is, with the reason.
    """
    layout = state.guard.layout
    if suggestion is not None:
        suggestion = layout.read_action(suggestion, "suggestion")
    context, baselines = layout.read_context(context), layout.read_baselines(baseline_action)
    return _ask(state, context, baselines, suggestion)


@_in_its_precision
def hold(state: State, proposal: Proposal) -> State:
    """Count a proposal as taken, so that you can `ask` again before its outcome is in.

    `tell` it later, in any order. Until then it counts as the worst that it could be.

    Raises:
        ValueError: If the proposal was not asked of this state. Under `jit` that sets
            `state.status`, and every step falls back.
    """
    known = is_concrete((proposal.step, state.step)) and is_concrete(state.guard.issued)
    if known and proposal.step is not None and proposal.step != state.guard.issued:
        raise ValueError(str(Reason.STALE_PROPOSAL))
    return _hold(state, _as_arrays(proposal))


def _as_arrays(proposal: Proposal) -> Proposal:
    """A trial's proposal also holds names, which cannot enter compiled code."""
    return proposal._replace(named=None)


@_in_its_precision
def tell(
    state: State, proposal: Proposal, *, objective: Data, outcome: Data, action: Data = None
) -> tuple[State, Feedback]:
    """Record what happened. NaN stands for a missing value.

    A missing outcome counts as flagged, unless the step was a fallback. Pass `action` if another
    action than the proposed one was taken: its flag counts too, but the budget cannot prevent it.

    It warns of a shift, of an outcome outside its limits, and of a proposal that was made for
    another step. Under `jit` the last two are `feedback.reason`, and a shift is the next steps'.
    """
    guard, proposal = state.guard, _as_arrays(proposal)
    objective = read_row(objective, (), "objective")[0]
    outcome = guard.layout.read_outcome(outcome, len(guard.constraints))
    if action is not None:
        action = guard.layout.in_order(action, "action", "action")
        action = jnp.asarray(read_row(action, guard.layout.action, "action"), guard.dtype)
        proposal = _as_taken(guard, proposal, action)
    after, feedback = _tell(state, proposal, objective, outcome)
    if is_concrete(feedback):
        if reason := int(feedback.reason):
            warn(str(Reason(reason)))
        if guard.watch and after.guard.watch.alarms() > guard.watch.alarms():
            warn(str(explain_alarm(after.guard)))
    return after, feedback


@_in_its_precision
def recommend(state: State, *, context: Data = None, baseline_action: Data) -> Proposal:
    """The safe action with the highest lower bound on f, or else the baseline's action.

    The guarantee covers the steps taken. It says nothing of this recommendation.
    """
    layout = state.guard.layout
    return _recommend(state, layout.read_context(context), layout.read_baselines(baseline_action))


@_in_its_precision
def reweight(state: State, contexts: Data) -> State:
    """Weight the calibration rows towards the population of these unlabelled contexts.

    This needs overlap with the history. Where there is none, the bound is infinite and steps fall
    back. Inside a scan, set `Settings.changepoint`, so that the state keeps its structure.
    """
    contexts = state.guard.layout.in_order(contexts, "context", "contexts")
    return replace(state, guard=_reweight(state.guard, finite(contexts, "contexts")))


@_in_its_precision
def recalibrate(state: State, history: History) -> State:
    """Replace the calibration rows with fresh outcomes of the baseline. Ŷ and ε stay as they are.

    All rows calibrate, unless `history.train_rows` sets some aside for a later `reweight`. If the
    first history had propensities, these rows may be logged in the same way, and are then weighted
    too. Inside a scan, the fresh rows must not outnumber the old.
    """
    guard = state.guard
    fresh = read_fresh(history, guard.layout, guard.constraints, guard.dtype)
    check_precision(None, history, guard.dtype)
    after = replace(state, guard=_recalibrate(guard, fresh, history.train_rows or 0))
    return checked(after) if is_concrete(guard) and not guard.status else after
