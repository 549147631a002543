"""The public pure functions. Each reads its arguments, and calls its namesake under `jit`."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from cpcjax._guard import renewal
from cpcjax._guard.budget import raise_for_status
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.history import History
from cpcjax._inputs.rows import read_fresh
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.task import read_task
from cpcjax._inputs.values import Data, as_key, finite, is_concrete, read_row
from cpcjax._inputs.weights import Weights
from cpcjax._math.arrays import same_action
from cpcjax._records import Feedback, Proposal
from cpcjax._step import step
from cpcjax._step.state import State

_init, _ask, _tell = jax.jit(step.init), jax.jit(step.ask), jax.jit(step.tell)
_recommend, _reweight = jax.jit(step.recommend), jax.jit(renewal.reweight)
_recalibrate = jax.jit(renewal.recalibrate, static_argnames="train_rows")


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
    task = read_task(candidates, history, constraints, predictor, weights, safe_actions)
    return checked(_init(task, settings, as_key(seed)))


def checked(state: State) -> State:
    """The state, unless its status is known to be an error, which is then raised."""
    guard = state.guard
    if is_concrete(guard):
        raise_for_status(
            guard.status, guard.settings, guard.schedule.alpha_prime, guard.total_epsilon
        )
    return state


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


def tell(
    state: State, proposal: Proposal, *, objective: Data, outcome: Data, action: Data = None
) -> tuple[State, Feedback]:
    """Record what happened. NaN stands for a missing value.

    A missing outcome counts as flagged, unless the step was a fallback. Pass `action` if another
    action than the proposed one was taken: its flag counts too, but the budget cannot prevent it.
    """
    objective = read_row(objective, (), "objective")[0]
    outcome = read_row(outcome, (len(state.guard.constraints),), "outcome")
    if action is not None:
        action = read_row(action, state.guard.layout.action, "action").astype(state.guard.dtype)
        is_fallback = same_action(jnp.asarray(action), jnp.ravel(proposal.baseline_action))
        proposal = proposal._replace(
            action=action.reshape(state.guard.layout.action), is_fallback=is_fallback
        )
    return _tell(state, proposal, objective, outcome)


def recommend(state: State, *, context: Data = None, baseline_action: Data) -> Proposal:
    """The safe action with the highest lower bound on f, or else the baseline's action.

    The guarantee covers the steps taken. It says nothing of this recommendation.
    """
    layout = state.guard.layout
    return _recommend(state, layout.read_context(context), layout.read_baselines(baseline_action))


def reweight(state: State, contexts: Data) -> State:
    """Weight the calibration rows towards the population of these unlabelled contexts.

    This needs overlap with the history. Where there is none, the bound is infinite and steps fall
    back. Inside a scan, set `Settings.changepoint`, so that the state keeps its structure.
    """
    used = renewal.renewable(state.guard).training.mask
    if len(used) and is_concrete(used) and not np.any(used):
        raise ValueError(
            "no rows are left to learn weights from: recalibrate with History(train_rows=...)"
        )
    return replace(state, guard=_reweight(state.guard, finite(contexts, "contexts")))


def recalibrate(state: State, history: History) -> State:
    """Replace the calibration rows with fresh outcomes of the baseline. Ŷ and ε stay as they are.

    All rows calibrate, unless `history.train_rows` sets some aside for a later `reweight`, which
    otherwise has nothing to learn from and falls back. Inside a scan, the fresh rows must not
    outnumber the old.
    """
    guard = state.guard
    fresh = read_fresh(history, guard.layout, guard.constraints, guard.dtype)
    return replace(state, guard=_recalibrate(guard, fresh, history.train_rows or 0))
