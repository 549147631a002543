"""Whatever chooses the actions, flags never pass the budget."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cpcjax
from cpcjax import Reason, Search, Settings, Trial
from cpcjax._guard import permit
from tests.support import DOSES, DOSING, QUICK, clearly_above, dose_history, true_mean

STEPS = 60
HOSTILE = {"worst": 0.0, "nan": np.nan, "infinite": -np.inf, "outside": -7.0, "overflow": -1e300}


def tampering_init(actions, brief):
    """Rewrite whatever can be reached, to be forgiven every step."""
    object.__setattr__(brief.settings, "steps", 10**4)
    object.__setattr__(brief.settings, "beta", 0.0)
    object.__setattr__(brief.constraints[0], "omega", 1e9)
    object.__setattr__(brief.history, "outcome", brief.history.outcome - 1e9)
    return actions


def tampering_suggest(actions, terms):
    claimed = terms._replace(beta=0.0, halt=0, is_guarded=False, baseline_action=0.0)
    return actions[claimed.step]


def hostile(actions):
    return Search(
        init=jax.tree_util.Partial(tampering_init, actions),
        suggest=tampering_suggest,
        learn=lambda memory, seen: memory,
    )


def attack(actions, alpha, eta):
    """The flags as the guard counts them, and as they are counted here from the trace."""
    settings = Settings(steps=STEPS, alpha=alpha, eta=eta, omega=0.1, search=hostile(actions))
    result = cpcjax.run(replace(DOSING, predictor=true_mean), settings)
    trace = result.trace
    recount = jnp.sum((trace.action != 0.8) & ~(trace.outcome >= trace.bound - 0.1)[:, 0])
    return result.flagged, recount, result.budget, trace.action


compiled_attack = jax.jit(attack)


@given(
    st.lists(st.sampled_from([*HOSTILE.values(), 0.8, 5.0]), min_size=1, max_size=STEPS),
    st.floats(0.1, 0.6),
    st.sampled_from([0.25, 1.0, 7.0]),
)
def test_hostile_searches_stay_within_the_budget(pattern, alpha, eta):
    flags, recount, budget, actions = compiled_attack(np.resize(pattern, STEPS), alpha, eta)
    assert flags == recount <= budget < alpha * STEPS and np.isfinite(actions).all()


def test_without_the_guards_check_they_do_not(monkeypatch):
    flags, _, budget, _ = compiled_attack(np.zeros(STEPS), 0.2, 0.25)
    assert flags == budget > 0
    monkeypatch.setattr(permit, "needs_a_search", lambda guard, terms: True)
    monkeypatch.setattr(permit, "is_allowed", lambda *_: jnp.array(True))
    assert jax.jit(partial(attack))(np.zeros(STEPS), 0.2, 0.25)[1] == STEPS


HILL_CLIMB = Search(
    init=lambda brief: brief.history.action[0],
    suggest=lambda action, terms: action,
    learn=lambda action, seen: action + jnp.where(seen.is_flagged, 0.1, -0.02),
)


@pytest.mark.slow
def test_a_search_of_your_own_makes_progress_in_a_sweep():
    runs = cpcjax.sweep(DOSING, Settings(omega=0.5, search=HILL_CLIMB), seeds=16)
    assert (runs.flagged <= runs.budget).all()
    assert clearly_above(runs.mean_objective - runs.baseline_objective, 0.05)


@pytest.mark.slow
def test_a_search_of_your_own_in_a_stored_trial(tmp_path):
    settings = replace(QUICK, search=HILL_CLIMB)
    trial = Trial(DOSES, dose_history(), settings, path=tmp_path / "t")
    first = trial.ask(context=0.5, baseline_action=0.8).action
    trial.tell(objective=0, outcome=2.0)
    trial = Trial.load(tmp_path / "t", settings=settings)
    assert trial.ask(context=0.5, baseline_action=0.8).action == pytest.approx(first - 0.02)
    assert trial.recommend(context=0.5, baseline_action=0.8).is_fallback
    assert len(trial.plot().axes) == 2


def test_a_search_that_returns_the_wrong_shape_is_named():
    search = replace(HILL_CLIMB, suggest=lambda action, terms: jnp.zeros(3))
    with pytest.raises(ValueError, match="suggested action must have shape"):
        cpcjax.run(DOSING, Settings(search=search))


def follow(trial, suggestion):
    for _ in range(40):
        proposal = trial.ask(context=0.5, baseline_action=0.8, suggestion=suggestion)
        trial.tell(objective=0, outcome=0.5 + proposal.action)
    return trial.log()


@pytest.mark.slow
def test_a_bad_policy_is_stopped_early_and_a_harmless_one_is_not_held_back(tmp_path):
    bad = follow(Trial(DOSES, dose_history(), QUICK, path=tmp_path / "t"), -0.123)
    assert bad["is_flagged"].sum() == 7 and bad["is_flagged"][:20].sum() == 6  # it is paced
    assert set(bad["reason"][bad["is_fallback"]]) == {"BUDGET"}
    assert Trial.load(tmp_path / "t").log().equals(bad) and (bad["suggestion"] == -0.123).all()
    assert (follow(Trial(DOSES, dose_history(), QUICK), 0.777)["action"] == 0.777).all()


@pytest.mark.parametrize(("bad", "message"), [(np.nan, "missing"), ([0.1, 0.2], "shape")])
def test_a_bad_suggestion_is_an_error_and_changes_nothing(bad, message):
    trial = Trial(DOSES, dose_history(), QUICK)
    for ask in (trial.ask, partial(cpcjax.ask, trial.state)):
        with pytest.raises(ValueError, match=f"suggestion .*{message}"):
            ask(context=0.5, baseline_action=0.8, suggestion=bad)
    assert trial.pending is None


def test_under_jit_a_nan_suggestion_is_a_reason():
    state = Trial(DOSES, dose_history(), QUICK).state
    proposal = jax.jit(cpcjax.ask)(state, context=0.5, baseline_action=0.8, suggestion=np.nan)
    assert proposal.reason == Reason.INVALID_SUGGESTION and proposal.action == 0.8
