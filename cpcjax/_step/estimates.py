"""What the search's model expects of actions: with a recommendation, and over the history's units.

These figures are the model's own. The best-looking action of a search is biased upward, and no
guarantee stands behind their intervals. Only a confirmation gives an estimate that can be trusted.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cpcjax._guard import confirm, permit
from cpcjax._guard.state import Guard
from cpcjax._inputs.exclusion import Exclusion
from cpcjax._inputs.values import Numbers
from cpcjax._math.arrays import best, same_action
from cpcjax._records import Interval, Proposal, Suggestion, Terms
from cpcjax._search import interface as search
from cpcjax._search.model import Model
from cpcjax._search.posterior import Estimate
from cpcjax._step import step
from cpcjax._step.step import State

WIDTH = 1.96  # standard deviations on either side, for a 95% interval
SAMPLE = 128  # units that stand for the history


class Units(NamedTuple):
    """Some units, or without the leading axis one of them."""

    contexts: Float[Numbers, "n c"]
    baselines: Float[Numbers, "n m d"]
    values: Mapping[str, Numbers]  # from a trial: its user's functions on each unit, by name
    excluded: Exclusion | None = None  # with a leading axis, like the rest


class Effects(NamedTuple):
    """The gain of some actions over the baseline, on average over some units."""

    actions: Float[Array, "n d"]
    gain: Interval  # (targets, n), with the objective first and the outcomes oriented
    is_safe: Bool[Array, " n"]
    is_excluded: Bool[Array, " n"]


class Prospects(NamedTuple):
    """For some units and actions: what a rule is fitted to."""

    gains: Float[Array, "*n targets a"]
    std: Float[Array, "*n a"]  # of the objective's
    is_safe: Bool[Array, "*n a"]
    harm: Float[Array, "*n a"]  # the chance of a flag, or 1 for an expected loss of over ω


def typical_units(guard: Guard, size: int = SAMPLE) -> Units:
    """Calibration rows of the first baseline, evenly spaced in weight, with their own actions."""
    assert guard.calibration is not None
    weights = guard.calibration.weights(guard.settings.drift, guard.issued)[:, 0]
    marks = ((np.arange(size) + 0.5) / size).astype(guard.dtype)
    rows = guard.calibration.rows[jnp.searchsorted(jnp.cumsum(weights) / weights.sum(), marks)]
    return Units(rows.context, jnp.repeat(rows.action[:, None], guard.layout.baselines, 1), {})


def _as_interval(guard: Guard, found: Estimate) -> Interval:
    """No end lies further out than an outcome's limits allow."""
    each = [jnp.inf if c.limits is None else c.limits[1] - c.limits[0] for c in guard.constraints]
    most = jnp.array([jnp.inf, *each], guard.dtype)[:, None]
    ends = (jnp.clip(found.gain + x * found.std, -most, most) for x in (-WIDTH, WIDTH))
    return Interval(found.gain, *ends)


def _with_gain(proposal: Proposal, gains: Interval, index: Array | int) -> Proposal:
    """The baseline's own action gains exactly nothing."""
    gain = Interval(*(jnp.where(proposal.is_fallback, 0, x[0, index]) for x in gains))
    return proposal._replace(gain=gain)


def _offer(guard: Guard, situation: permit.Situation, suggestion: Suggestion) -> Proposal:
    terms = confirm.offering_terms(guard, situation)
    return permit.permit(guard, situation, terms, suggestion, is_step=False)


def situated(state: State, unit: Units) -> tuple[State, permit.Situation]:
    """For one of some units: the state with its values of the user's functions, and its bound."""
    state = replace(state, guard=state.guard.with_values(unit.values))
    return state, step.situate(state, unit.contexts, unit.baselines, unit.excluded)


def recommend_for(state: State, unit: Units) -> Proposal:
    """The best action for one unit. It is not a step, so it has its own β and spends nothing."""
    state, situation = situated(state, unit)
    guard, terms = state.guard, confirm.recommendation_terms(state.guard, situation)
    proposal = _offer(guard, situation, step.policy(state, situation))
    if not search.has_a_model(step.choice(guard)):
        return proposal
    action = proposal.action.reshape(1, -1)
    found = search.ask(step.choice(guard), state.search, Model.estimate, terms, action)
    return _with_gain(proposal, _as_interval(guard, found), 0)


def policy_for(state: State, unit: Units) -> Float[Array, " d"]:
    """The action that the policy takes for a unit, before the guard has judged it."""
    return step.policy(*situated(state, unit)).action


def prospects_for(state: State, unit: Units, actions: Float[Array, "a d"]) -> Prospects:
    """What the model expects of offering these actions to a unit.

    Where the guard would refuse an action, the unit gets the baseline's, and so neither gains nor
    is harmed.
    """
    own, situation = situated(state, unit)
    guard = own.guard
    terms = confirm.recommendation_terms(guard, situation)
    found = search.ask(step.choice(guard), own.search, Model.estimate, terms, actions)
    loses = guard.averaged[:, None] & (found.gain[1:] < -guard.omega[:, None])
    harm = jnp.where(loses.any(axis=0), 1, jnp.nan_to_num(1 - found.chance, nan=1))
    terms = terms._replace(beta=jnp.where(confirm.has_spent_its_flags(guard), jnp.inf, 0))
    allows = partial(permit.is_allowed, guard.ledgers, terms, situation.baselines)
    is_offered = jax.vmap(allows)(actions) & ~permit.is_excluded(guard, situation, actions)
    gains = jnp.where(is_offered, jnp.nan_to_num(found.gain), 0)
    return Prospects(gains, jnp.nan_to_num(found.std[0]), found.is_safe | ~is_offered, harm)


def _survey(state: State, units: Units) -> tuple[permit.Situation, Terms]:
    """Every unit's situation and terms. A unit with no bound is replaced by one that has."""

    def one(unit: Units) -> tuple[permit.Situation, Terms]:
        own, situation = situated(state, unit)
        return situation, confirm.recommendation_terms(own.guard, situation)

    each = jax.lax.map(one, units)
    has_bound = each[1].halt == 0
    index = jnp.where(has_bound, jnp.arange(len(has_bound)), has_bound.argmax())
    return jax.tree.map(lambda column: column[index], each)


def _effects(
    state: State, situations: permit.Situation, terms: Terms, more: Float[Array, "more d"]
) -> Effects:
    situation, first = jax.tree.map(lambda column: column[0], (situations, terms))
    choice = step.choice(state.guard)
    if not search.has_a_model(choice):
        raise ValueError(
            "a search of your own has no model from which to estimate gains over the history's "
            "units: call recommend with a context, or confirm an action and read the verdict"
        )
    actions = search.shortlist(choice, state.search, first)
    actions = jnp.vstack([actions, more.astype(actions.dtype)])
    found = search.ask(choice, state.search, Model.estimate_mean, terms, actions)
    is_excluded = permit.is_excluded(state.guard, situation, actions)
    if first.is_excluded is not None:  # also what a policy was frozen without
        is_excluded |= first.is_excluded(actions)
    return Effects(actions, _as_interval(state.guard, found), found.is_safe, is_excluded)


def effects(state: State, units: Units, more: Float[Array, "more d"]) -> Effects:
    """For the search's shortlist of actions, and then for these `more`."""
    return _effects(state, *_survey(state, units), more)


def recommend_overall(state: State, units: Units) -> Proposal:
    """The one safe action with the highest lower bound on its mean gain, if that bound is above 0.

    Once `confirm` has frozen a single action, it is that one. The proposal's bound and prediction
    are means over the units, and its context is NaN.
    """
    guard, (situations, terms) = state.guard, _survey(state, units)
    fixed = jnp.full(units.baselines.shape[-1], jnp.nan, guard.dtype)
    situation, first = jax.tree.map(lambda column: column[0], (situations, terms))
    if guard.comparison is not None:
        policy = guard.comparison.policy
        fixed = jnp.where(policy.never_moves, first.baseline_action, policy.action)
    is_fixed = ~jnp.isnan(fixed).any()
    found = _effects(
        state, situations, terms, jnp.where(is_fixed, fixed, first.baseline_action)[None]
    )

    gain, low = found.gain.estimate[0], found.gain.low[0]
    lower = gain - jnp.minimum(first.beta, WIDTH) * (gain - low) / WIDTH
    is_other = (
        found.is_safe & ~found.is_excluded & ~same_action(found.actions, first.baseline_action)
    )
    # The last action is the frozen one or the baseline's, which `best` gives if nothing qualifies.
    index = best(lower / jnp.abs(lower).max(), is_other & (lower > 0) & ~is_fixed)
    suggestion = Suggestion(found.actions[index], jnp.array(False), is_other.any())
    proposal = _offer(guard, situation, suggestion)
    proposal = proposal._replace(
        context=jnp.full_like(proposal.context, jnp.nan),
        bound=guard.signs * terms.bound.mean(axis=0),
        prediction=guard.signs * terms.prediction.mean(axis=0),
    )
    return _with_gain(proposal, found.gain, index)


def recommend_for_history(
    state: State, baselines: Float[Array, "m d"], excluded: Exclusion | None = None
) -> Proposal:
    """`recommend_overall` over the history's contexts, against these baselines' actions."""
    units = typical_units(state.guard)
    usual = jnp.broadcast_to(baselines.astype(state.guard.dtype), units.baselines.shape)
    each = jax.tree.map(lambda x: jnp.broadcast_to(x, (SAMPLE, *x.shape)), excluded)
    return recommend_overall(state, units._replace(baselines=usual, excluded=each))
