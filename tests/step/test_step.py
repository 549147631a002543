"""The pure functions at their edges, and inputs that broke comparable libraries."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tinygp import kernels

import cpcjax
from cpcjax import Constraint, History, Prior, Reason, Settings, Weights
from tests.support import (
    DOSES,
    GIVEN_PRIORS,
    QUICK,
    clearly_above,
    dose_history,
    take_step,
    true_mean,
)


@pytest.fixture(scope="module")
def state():
    return cpcjax.init(DOSES, dose_history(), QUICK, predictor=true_mean)


def spent(state):
    return eqx.tree_at(lambda s: s.guard.ledgers.each_step.flags, state, state.budget)


def all_finite(state):
    objective, constraints = state.search.memory.surrogates
    tree = [(s.process.solver, s.process.gram) for s in (objective, *constraints)]
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


@pytest.mark.parametrize("outcome", [np.nan, np.inf, -np.inf])
def test_a_missing_outcome_is_flagged_and_stays_out_of_the_gp(state, outcome):
    proposal, after, feedback = take_step(state, outcome)
    assert not proposal.is_fallback and feedback.is_flagged and after.flags == 1
    assert (
        all_finite(after)
        and len(
            {int(s.search.memory.surrogates.constraints[0].process.used) for s in (state, after)}
        )
        == 1
    )
    assert not take_step(state, outcome, action=0.8)[2].is_flagged  # but not on a fallback


def test_a_nan_context_falls_back(state):
    proposal, after, _ = take_step(state, context=np.nan)
    assert proposal.reason == Reason.INVALID_INPUT and proposal.action == 0.8
    assert all_finite(after) and after.flags == 0


def test_after_the_last_step_every_proposal_falls_back(state):
    for _ in range(43):
        proposal, state, _ = take_step(state)
    assert proposal.reason == Reason.FINISHED and all_finite(state)


def test_the_state_keeps_its_types(state):
    assert jax.tree.map(jax.typeof, take_step(state)[1]) == jax.tree.map(jax.typeof, state)


def scaled_ratio(context, past, now):
    return jnp.where(context > 1, now, past)


def weighted_start(past, now):
    weights = Weights(context_ratio=jax.tree_util.Partial(scaled_ratio, past=past, now=now))
    return cpcjax.init(DOSES, dose_history(), QUICK, predictor=true_mean, weights=weights)


@pytest.mark.parametrize(("past", "now"), [(1.0, 401.0), (0.0, 0.0), (0.0, 1.0)])
def test_a_dominant_test_weight_or_no_weight_falls_back(past, now):
    proposal, after, feedback = take_step(weighted_start(past, now), context=2.0)
    assert (
        proposal.bound == np.inf and proposal.reason == Reason.NO_OVERLAP and proposal.is_fallback
    )
    assert not feedback.is_flagged and all_finite(after)


@pytest.mark.parametrize("bad", [np.nan, -1.0])
def test_a_bad_weight_raises_or_under_jit_sets_the_status(bad):
    with pytest.raises(ValueError, match="weight is negative or not finite"):
        weighted_start(bad, 1.0)
    state = jax.jit(weighted_start)(bad, 1.0)
    assert state.status == take_step(state)[0].reason == Reason.INVALID_WEIGHT
    assert take_step(weighted_start(1.0, bad), context=2.0)[0].reason == Reason.INVALID_WEIGHT


@pytest.mark.slow
def test_too_few_rows_fall_back_unless_the_outcome_has_limits():
    start = {"history": dose_history(30), "settings": QUICK, "predictor": true_mean}
    assert take_step(cpcjax.init(DOSES, **start))[0].reason == Reason.FEW_SCORES
    limited = take_step(
        cpcjax.init(DOSES, **start, constraints=Constraint(limits=(0, 2.0))), context=1.0
    )[0]
    assert limited.bound == 2 and not limited.is_fallback


def test_a_linear_kernel_at_the_origin_with_infinite_beta():
    line = Prior(kernels.DotProduct(), mean=0.0)
    settings = replace(QUICK, preset="paper", objective_prior=line, outcome_prior=line)
    history = History(action=np.full(99, 0.5), outcome=np.zeros(99))
    state = cpcjax.init(
        [0.0, 1.0], history, settings, predictor=lambda c, a: 0.0, safe_actions=[0.5]
    )
    state = spent(state)
    for choose in (cpcjax.ask, cpcjax.recommend):
        proposal = choose(state, baseline_action=0.5)
        assert proposal.beta == np.inf and proposal.action == 0.5 and proposal.is_fallback
    assert all_finite(cpcjax.tell(state, proposal, objective=0.0, outcome=0.0)[0])


def test_declared_safe_actions_outlast_the_budget():
    state = cpcjax.init(DOSES, dose_history(), QUICK, predictor=true_mean, safe_actions=[0.33])
    proposal, after, _ = take_step(spent(state), outcome=-9.0)
    assert proposal.action == 0.33 and not proposal.is_fallback and after.flags == state.budget


def test_an_unsafe_best_candidate_is_never_recommended(state):
    def recommendations(outcome_of):
        now, seen = state, []
        for _ in range(40):
            proposal = cpcjax.ask(now, context=0.5, baseline_action=0.8)
            now, _ = cpcjax.tell(
                now, proposal, objective=-proposal.action, outcome=outcome_of(proposal.action)
            )
            seen.append(cpcjax.recommend(now, context=0.5, baseline_action=0.8))
        return seen

    seen = recommendations(lambda action: 1.3 if action > 0.3 else 1.3 - 5 * (0.3 - action))
    assert all(r.action > 0.2 for r in seen) and seen[-1].action < 0.6
    assert recommendations(lambda action: 1.3 if action == 0.8 else -2.0)[-1].is_fallback


@pytest.mark.release
def test_thresholds_need_no_history_and_share_one_budget():
    """Safe-BOCP. The control is classic SafeOpt with a β too small for its wrong kernel."""
    problem = cpcjax.Problem(
        candidates=np.linspace(0, 1, 201),
        observe=lambda key, c, a: (a, jnp.array([1 - a, a]) + 0.1 * jax.random.normal(key, (2,))),
        baseline=lambda key, context: 0.1,
        history=None,
        constraints=[Constraint(threshold=0.3), Constraint(threshold=0.75, minimize=True)],
    )
    runs = cpcjax.sweep(problem, Settings(), seeds=32)
    assert (runs.violations == runs.flagged).all() and (runs.violations <= 10).all()
    assert clearly_above(runs.mean_objective, 0.3)
    with pytest.warns(UserWarning, match="no rate guarantee"):
        classic = cpcjax.sweep(problem, Settings(beta=0.0, **GIVEN_PRIORS), seeds=32)
    assert clearly_above(classic.violations, 10)


def test_wrong_shapes_in_a_step(state):
    with pytest.raises(ValueError, match=r"context must have shape \(\), not \(2,\)"):
        cpcjax.ask(state, context=[1, 2], baseline_action=0.8)
    with pytest.raises(ValueError, match="outcome must have shape"):
        take_step(state, outcome=[1, 2])
