"""Ordinary input that breaks an assumption. The guarantee is kept, or its loss is said."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import cpcjax
from cpcjax import Constraint, History, Reason, Trial, Weights
from tests.support import (
    CLINIC,
    CLINIC_SETTINGS,
    DOSES,
    QUICK,
    clinic,
    dose_history,
    noise,
    treat,
    true_mean,
)

AGES = np.random.default_rng(2).uniform(40, 60, 400)


def aged(action=3.0, outcome=0.0):
    return History(context={"age": AGES}, action=action, outcome=outcome + noise())


@pytest.mark.slow
def test_a_baseline_action_that_the_history_never_had():
    trial = clinic(aged(1.0, 10.0))
    with pytest.warns(UserWarning, match="baseline_action is 3, and the history has only 1"):
        assert treat(trial, AGES[:30], 3, lambda age, dose: 10 * dose) == 0
    assert set(trial.log()["reason"]) == {"NO_OVERLAP"}


@pytest.mark.slow
def test_older_patients_fall_back_and_the_others_go_on(tmp_path):
    trial = clinic(aged(), path=tmp_path / "t")
    with warnings.catch_warnings(action="error"):  # one far step only carries its reason
        assert treat(trial, [85.0], 3, lambda age, dose: 3 * dose) == 0
    with pytest.warns(UserWarning, match=r"'age' is 8.*history has 40.* to (59|60).*recalibrate"):
        assert treat(trial, AGES[:30] / 2 + 60, 3, lambda age, dose: 3 * dose) == 0
    with pytest.warns(UserWarning, match="unlike the history"):  # again, on reopening
        assert not Trial.load(tmp_path / "t").ask(context=50, baseline_action=3).is_fallback
    trial = clinic(aged())
    trial.recalibrate(History(context=AGES + 40, action=3.0, outcome=9 + noise()))
    assert 9 < trial.ask(context=85, baseline_action=3).bound < 10.5


@pytest.mark.slow
def test_the_papers_rules_go_on_and_warn():
    trial = clinic(aged(), preset="paper")
    with pytest.warns(UserWarning, match="guarantee no longer holds"):
        treat(trial, AGES[:15] / 2 + 60, 3, lambda age, dose: 3 * dose)
    assert np.isfinite(trial.log()["bound"]).all()


def test_a_limit_stands_in_for_the_bound_of_a_far_step():
    trial = clinic(aged(), constraints=Constraint(limits=(-2, 1.5)))
    proposal = trial.ask(context=85, baseline_action=3, suggestion=1)
    assert proposal.bound == 1.5 and proposal.action == 1


@pytest.mark.slow
def test_a_new_combination_of_familiar_values():
    rng = np.random.default_rng(0)
    past, now = rng.uniform(-1, 1, 2000), rng.uniform(-1, 1, 60)
    history = History(
        context={"left": past, "right": past + rng.uniform(-0.02, 0.02, 2000)},
        action=3.0,
        outcome=noise(2000),
    )
    contexts = np.c_[now, -now]
    trial = clinic(history, weights=Weights(trial_contexts=contexts))
    plan = trial.plan()
    with pytest.warns(UserWarning, match="combination of context 'left' and context 'right'"):
        harm = treat(trial, contexts, 3, lambda c, dose: 2 * dose * max(abs(c[0] - c[1]) - 0.2, 0))
    assert harm == 0 and "of the trial's contexts have no overlap" in plan.warnings[0]


@pytest.mark.slow
def test_two_baselines_with_rows_from_half_of_the_contexts_each():
    ages, young = np.r_[AGES, AGES + 20], np.arange(800) < 400
    history = History(
        context=ages,
        action=np.where(young, 3.0, 2.0),
        outcome=noise(800),
        mask=np.c_[young, ~young],
    )
    trial = clinic(history, epsilon=0.01)
    plan = trial.plan()
    with pytest.warns(UserWarning, match="unlike the history of baseline 0"):
        assert treat(trial, AGES[:20] / 2 + 45, [3, 2], lambda age, dose: 3 * dose) == 0
    assert sum("no overlap" in warning for warning in plan.warnings) == 2


def several_doses(rows, chances, seed=0):
    """The dose of least chance is ten times as noisy."""
    dose = np.random.default_rng(seed).choice(CLINIC, rows, p=chances)
    outcome = noise(rows, seed) * np.where(dose == np.argmin(chances), 10, 1 / 3)
    return History(context={"age": np.resize(AGES, rows)}, action=dose, outcome=outcome)


@pytest.mark.slow
@pytest.mark.parametrize("chances", [(0.3, 0.3, 0.3, 0.1), (0.3, 0.4, 0.02, 0.28)])
def test_a_history_of_several_treatments(chances):
    trial, rarest = clinic(several_doses(400, chances)), np.argmin(chances)
    plan = trial.plan()
    with pytest.warns(UserWarning, match="baseline_action is far more often.*baseline_action="):
        treat(trial, AGES[:20], rarest, lambda age, dose: 0)
    assert trial.log()["reason"].iloc[-1] == "SHIFT" and "4 different actions" in plan.warnings[0]


def test_a_baseline_that_mixes_treatments_as_the_history_does_goes_on():
    history = several_doses(400, (0.3, 0.3, 0.3, 0.1))
    trial = clinic(history)
    with warnings.catch_warnings(action="error"):
        for age, dose in zip(
            AGES[:60], several_doses(60, (0.3, 0.3, 0.3, 0.1), 5).action, strict=True
        ):
            treat(trial, [age], dose, lambda age, dose: 0)
    assert np.isfinite(trial.log()["bound"]).mean() > 0.9


@pytest.mark.slow
def test_estimated_propensities_of_a_baseline_that_is_no_candidate():
    """Dose 3 is rare where it is noisy, and its nearest candidate is common there."""
    rng = np.random.default_rng(0)

    def draw(rows):
        context = rng.uniform(-1, 1, rows)
        return context, rng.normal(size=rows) * np.where(context > 0.6, 3, 0.1)

    context, outcome = draw(20_000)
    dose = np.where(rng.uniform(size=20_000) < 1 / (1 + np.exp(1 + 3 * context)), 3.0, 2.0)
    state = cpcjax.init(
        CLINIC[:3],
        History(context=context, action=dose, outcome=outcome),
        replace(CLINIC_SETTINGS, epsilon=0.03),
        predictor=lambda c, a: 0.0,
        weights=Weights(baseline_propensity=lambda c, a: a == 3),
    )
    context, outcome = draw(4000)
    bounds = jax.vmap(lambda c: cpcjax.ask(state, context=c, baseline_action=3.0).bound)(context)
    spread = np.sqrt(0.03 / 4000 + 0.03 * 5 / float(state.effective_sample_size[0]))
    assert np.mean(outcome > bounds[:, 0]) < 0.03 + 4 * spread and np.isfinite(bounds).mean() > 0.9


@pytest.mark.release
def test_recalibrating_on_rows_that_were_logged_alike(tmp_path):
    def logged(seed, share=0.1):
        dose = np.where(np.random.default_rng(seed).uniform(size=6000) < share, 3.0, 1.0)
        return History(action=dose, outcome=noise(6000, seed + 9) * np.where(dose == 3, 10, 1 / 3))

    weights = Weights(
        baseline_propensity=lambda c, a: a == 3,
        logging_propensity=lambda c, a: 0.9 - 0.8 * (a == 3),
    )
    trial = clinic(logged(0), epsilon=0.05, weights=weights, path=tmp_path / "t")
    state = cpcjax.init(CLINIC, logged(0), replace(CLINIC_SETTINGS, epsilon=0.05), weights=weights)
    for fresh in (logged(1), logged(2, share=1.0)):  # as before, and then the baseline's own
        trial.recalibrate(fresh)
        state = cpcjax.recalibrate(state, fresh)
        reopened = Trial.load(tmp_path / "t", weights=weights)
        for found in (reopened.recommend(baseline_action=3), cpcjax.ask(state, baseline_action=3)):
            assert found.bound == pytest.approx(4.93, abs=1.0)  # four standard errors


@pytest.mark.slow
def test_a_model_that_is_fitted_again_in_mid_trial():
    model = LinearRegression().fit(AGES[:, None], noise(seed=5))
    held = clinic(aged(), predictor=model)
    wrapped = clinic(aged(), predictor=lambda age, dose: model.predict([age])[0])
    before = held.recommend(context=50, baseline_action=3).bound
    model.fit(AGES[:, None], noise(seed=5) - 3)
    assert held.ask(context=50, baseline_action=3).bound == before
    with pytest.warns(UserWarning, match="no longer gives the values"):
        assert wrapped.ask(context=50, baseline_action=3).reason is Reason.CHANGED_FUNCTION
    with pytest.raises(ValueError, match="no longer gives the values"):
        wrapped.tell(objective=0, outcome=0), wrapped.recalibrate(aged())


@pytest.mark.slow
def test_a_pure_predictor_whose_table_is_edited():
    table = np.zeros(2)

    def start():
        return cpcjax.init(DOSES, dose_history(), QUICK, predictor=predictor)

    def predictor(context, action):
        return context + action + jax.numpy.asarray(table)[0]

    first = start()
    table -= 3
    found = [cpcjax.ask(state, context=0.5, baseline_action=0.8) for state in (first, start())]
    assert [p.prediction[0] for p in found] == pytest.approx([1.3, -1.7])
    assert found[0].bound == pytest.approx(found[1].bound)


def test_every_ask_for_another_unit_warns():
    trial = clinic(aged())
    with warnings.catch_warnings(record=True, action="default") as caught:
        for age in (50, 51, 52, 53):
            trial.ask(context=age, baseline_action=3)
    assert [w.filename for w in caught if "pending" in str(w.message)] == [__file__] * 3


@pytest.mark.slow
def test_twenty_asks_from_one_state():
    state = cpcjax.init(DOSES, dose_history(), QUICK, predictor=true_mean)
    proposal = cpcjax.ask(state, context=0.5, baseline_action=0.8)
    state, _ = cpcjax.tell(state, proposal, objective=0.0, outcome=-9.0)
    with pytest.warns(UserWarning, match="made for another step"):
        cpcjax.tell(state, proposal, objective=0.0, outcome=-9.0)
    tell = jax.jit(cpcjax.tell)
    for _ in range(19):
        state, feedback = tell(state, proposal, objective=0.0, outcome=-9.0)
        assert feedback.reason == Reason.STALE_PROPOSAL
    assert state.flags == 20 and state.status == Reason.STALE_PROPOSAL


def test_a_pure_outcome_outside_its_limits():
    limited = Constraint(limits=(0.0, 3.0))
    state = cpcjax.init(DOSES, dose_history(), QUICK, predictor=true_mean, constraints=limited)
    proposal = cpcjax.ask(state, context=0.5, baseline_action=0.8)
    with pytest.warns(UserWarning, match="outside its limits"):
        after, feedback = cpcjax.tell(state, proposal, objective=0.0, outcome=171.0)
    following = cpcjax.ask(after, context=0.5, baseline_action=0.8)
    assert feedback.reason == following.reason == Reason.OUTSIDE_LIMITS
    fresh = History(context=DOSES, action=0.8, outcome=DOSES + 2.5)
    assert jax.jit(cpcjax.recalibrate)(state, fresh).status == Reason.INVALID_HISTORY
