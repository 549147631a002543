from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression
from tinygp import kernels

import cpcjax
from cpcjax import Constraint, History, Reason, Settings, Trial, Weights
from cpcjax._sim.run import set_up
from tests.support import DOSES, DOSING, GIVEN_PRIORS, LEVEL, dose_history, dose_response, drive

QUICK = Settings(steps=30, alpha=0.3, omega=0.3, **GIVEN_PRIORS)


def quick(**options):
    return Trial(DOSES, dose_history(), **{"settings": QUICK} | options)


def facts(trial):
    return (
        trial.log().drop(columns="at", errors="ignore").to_csv(),
        str(trial.pending),
        int(trial.state.flags),
    )


@pytest.mark.slow
def test_a_trial_makes_the_decisions_of_run_and_stops_compiling(compilations):
    history, settings = dose_history(objective=True), Settings(steps=40, alpha=0.2, omega=0.3)
    problem = replace(DOSING, history=history)
    expected = cpcjax.run(problem, settings, 7).trace
    scenes = jax.device_get(jax.jit(lambda: set_up(problem, settings, jax.random.key(7)).scenes)())
    trial = Trial(candidates=DOSES, history=history, steps=40, alpha=0.2, omega=0.3, seed=7)
    for t, (context, objective, outcome) in enumerate(
        zip(scenes.context, *jax.device_get((expected.objective, expected.outcome)), strict=True)
    ):
        if t == 1:
            compilations.clear()
        trial.ask(context=context, baseline_action=0.8)
        trial.tell(objective=objective, outcome=outcome)
    assert not compilations
    np.testing.assert_array_equal(trial.log()["action"], expected.action)
    np.testing.assert_array_equal(trial.log()["is_flagged"], expected.is_flagged)
    assert trial.log()["action"].nunique() > 1 and expected.is_flagged.any()


def test_mistakes_are_refused_and_change_nothing(tmp_path):
    trial = quick(path=tmp_path / "t")

    def refused(message, call, **arguments):
        before = facts(trial), (tmp_path / "t").read_bytes()
        with pytest.raises(ValueError, match=message):
            call(**arguments)
        assert (facts(trial), (tmp_path / "t").read_bytes()) == before

    refused("call ask first", trial.tell, objective=0, outcome=1)
    refused("no step to correct", trial.correct, outcome=1)
    refused("context has a missing", trial.ask, context=np.nan, baseline_action=0.8)
    refused("context must have shape", trial.ask, context=[1, 2], baseline_action=0.8)
    refused("every step needs one", trial.ask, baseline_action=0.8)
    first = trial.ask(context=0.5, baseline_action=0.8)
    assert str(trial.ask(context=0.5, baseline_action=0.8)) == str(first) == str(trial.pending)
    with pytest.warns(UserWarning, match="pending proposal"):
        assert str(trial.ask(context=0.9, baseline_action=0.8)) == str(first)
    refused("outcome must have shape", trial.tell, objective=0, outcome=[1, 2])
    refused("real numbers", trial.tell, objective=0, outcome="high")
    refused("pending", trial.reweight, contexts=[0.1, 0.2])
    trial.tell(objective=0, outcome=1.3)
    refused("call ask first", trial.tell, objective=0, outcome=1)
    drive(trial, 29)
    refused("all steps are taken", trial.ask, context=0.5, baseline_action=0.8)
    assert 0.5 <= trial.recommend(context=0.5, baseline_action=0.8).action <= 0.8


def test_missing_outcomes_spend_the_budget_and_an_infinite_beta_is_stored(tmp_path):
    trial = quick(path=tmp_path / "t")
    risky = {"context": 0.5, "baseline_action": 0.8, "suggestion": 0.0}
    while not (proposal := trial.ask(**risky)).is_fallback:
        assert trial.tell(objective=None, outcome=None).is_flagged
    assert (
        proposal.reason is Reason.BUDGET
        and proposal.beta == np.inf
        and "spent" in f"{proposal.reason}"
    )
    assert proposal.flags_left == trial.state.budget - trial.state.flags
    assert facts(Trial.load(tmp_path / "t")) == facts(trial)


@pytest.mark.slow
def test_an_infinite_bound_is_stored(tmp_path):
    trial = quick(epsilon=0.001, path=tmp_path / "t")
    assert trial.ask(context=0.5, baseline_action=0.8).reason is Reason.FEW_SCORES
    assert Trial.load(tmp_path / "t").pending.bound == np.inf
    assert trial.plan().infinite_share == pytest.approx(1) and trial.plan().rows_needed == 999


def test_another_action_is_recorded_with_a_warning():
    trial = quick()
    trial.ask(context=0.5, baseline_action=0.8)
    with pytest.warns(UserWarning, match="does not cover this step"):
        assert trial.tell(objective=0, outcome=0.0, action=0.123).is_flagged
    trial.ask(context=0.5, baseline_action=0.8)
    assert trial.tell(objective=0, outcome=0.0, action=0.8).is_fallback
    assert trial.log()["action"].tolist() == [0.123, 0.8]
    assert trial.log()["is_overridden"].tolist() == [True, False]


def test_a_correction_gives_the_unmistaken_trial_and_stays_on_record(tmp_path):
    right, wrong = quick(), quick(path=tmp_path / "t")
    for trial, outcome in ((right, 1.4), (wrong, -14.0)):
        drive(trial, 3)
        trial.ask(context=0.5, baseline_action=0.8)
        trial.tell(objective=-0.5, outcome=outcome)
    assert wrong.state.flags == right.state.flags + 1
    wrong.ask(context=0.1, baseline_action=0.8)
    assert not wrong.correct(outcome=1.4).is_flagged and wrong.pending is None
    loaded = Trial.load(tmp_path / "t")
    assert "outcome=-14.0" in loaded.log()["corrected_from"][3]
    assert drive(loaded, 10, 4) == drive(right, 10, 4)


def frame(rows, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(size=(rows, 4)), columns=["age", "=weight", "dose", "days"])
    return table.assign(drop=table["age"] + 3 * table["dose"] + 0.01 * rng.normal(size=rows))


@pytest.mark.slow
def test_data_frames_and_a_scikit_learn_model(tmp_path):
    older, past = frame(100, 0), frame(300, 1)
    model = LinearRegression().fit(older[["dose", "age"]], older["drop"])
    history = History(
        context=past[["age", "=weight"]], action=past[["days", "dose"]], outcome=past["drop"]
    )
    trial = Trial(
        frame(20, 2)[["dose", "days"]], history, QUICK, predictor=model, path=tmp_path / "t"
    )
    assert trial.plan().calibration_rows == 225  # a quarter of the rows serve to choose ε
    epsilon = trial.plan().epsilon
    z = stats.norm.isf(epsilon)  # the margin is a sample's quantile of noise with a std of 0.01
    error = (epsilon * (1 - epsilon) / 225) ** 0.5 / stats.norm.pdf(z)
    assert trial.plan().margin / 0.01 == pytest.approx(z, abs=stats.norm.isf(LEVEL / 2) * error)
    with pytest.raises(ValueError, match=r"lacks \['=weight'\]"):
        trial.ask(context={"age": 0.1}, baseline_action=[0.5, 0.5])
    usual = {"days": 0.9, "dose": 0.2}
    proposal = trial.ask(context=pd.Series({"=weight": 0.7, "age": 0.1}), baseline_action=usual)
    assert proposal.prediction == pytest.approx(
        0.1 + 3 * 0.2, abs=0.01
    ) and proposal.action.shape == (2,)
    trial.tell(objective=1, outcome=pd.NA)
    assert trial.log()["context_=weight"][0] == 0.7

    with pytest.raises(ValueError, match="never stored"):
        Trial.load(tmp_path / "t")
    with pytest.raises(ValueError, match="does not give the stored scores"):
        Trial.load(tmp_path / "t", predictor=LinearRegression().fit(past[["age"]], past["drop"]))
    assert facts(Trial.load(tmp_path / "t", predictor=model)) == facts(trial)


@pytest.mark.slow
def test_lists_no_context_a_box_thresholds_and_a_float32_program(tmp_path):
    with jax.enable_x64(False):
        limits = [Constraint(threshold=0.2), Constraint(threshold=0.9, minimize=True)]
        trial = Trial(
            cpcjax.Box([0, 0], [1, 1], points=32),
            steps=30,
            alpha=0.3,
            constraints=limits,
            path=tmp_path / "t",
        )
        for _ in range(15):
            action = trial.ask(baseline_action=[0.3, 0.3]).action
            trial.tell(objective=sum(action), outcome=list(action))
        assert jax.numpy.zeros(1).dtype == np.float32
        assert trial.log().query("not is_flagged")["objective"].max() > 1.2
        assert facts(Trial.load(tmp_path / "t")) == facts(trial)
        assert len(trial.plot().axes) == 7 and "The flag budget" in str(trial.plan())


@pytest.mark.release
def test_logged_data_two_baselines_and_python_weights(tmp_path):
    rng = np.random.default_rng(0)
    context, action = rng.uniform(size=1500), rng.choice([0.2, 0.6, 0.8], 1500)
    history = History(
        context=context,
        action=action,
        outcome=dose_response(rng.normal(size=1500), context, action)[1],
    )
    weights = Weights(
        baseline_propensity=lambda c, a: [1.0 if a == 0.6 else 0.0, float(a == 0.8)],
        logging_propensity=lambda c, a: 1 / 3,
        context_ratio=lambda c: -1.0 if c > 5 else 1.0,
    )
    trial = Trial(DOSES, history, QUICK, weights=weights, path=tmp_path / "t")
    with pytest.raises(ValueError, match=r"weight context_ratio is -1\.0"):
        trial.ask(context=6, baseline_action=[0.6, 0.8])
    proposal = trial.ask(context=0.5, baseline_action=[0.6, 0.8])
    assert 1.3 < proposal.bound < 1.5 and 200 < trial.plan().effective_sample_size < 300
    trial.tell(objective=0, outcome=1.3)
    trial.reweight(rng.uniform(0, 0.9, 100))
    assert trial.ask(context=0.5, baseline_action=[0.6, 0.8]).bound < 1.5
    assert facts(Trial.load(tmp_path / "t", weights=weights)) == facts(trial)


@pytest.mark.slow
def test_a_detected_change_stops_the_trial_until_it_is_recalibrated(tmp_path):
    settings = replace(
        QUICK, changepoint=cpcjax.Changepoint(), drift=cpcjax.Drift(gamma=0.999, every=4)
    )

    def predictor(context, action):
        return float(0.9 * context + action)

    trial = quick(settings=settings, predictor=predictor, path=tmp_path / "t")
    for _ in range(9):
        proposal = trial.ask(context=5.5, baseline_action=0.8)
        trial.tell(objective=0, outcome=6.3)
    assert proposal.reason is Reason.CHANGEPOINT and trial.log()["reason"][3] == "SCHEDULED"
    past = dose_history(100)
    trial.recalibrate(
        History(context=past.context + 5, action=past.action, outcome=past.outcome + 5)
    )
    proposal = Trial.load(tmp_path / "t", predictor=predictor).ask(context=5.5, baseline_action=0.8)
    assert proposal.reason is not Reason.CHANGEPOINT and 6.3 < proposal.bound < 6.6


@pytest.mark.parametrize(
    "history", [None, History(context=np.zeros((0, 2)), action=[], outcome=[])]
)
@pytest.mark.slow
def test_a_custom_kernel_on_a_box_without_history_rows_reopens(history, tmp_path):
    prior = cpcjax.Prior(kernels.Custom(lambda x, z: 1 + x @ z), noise=0.1)
    settings, limit = replace(QUICK, outcome_prior=prior), Constraint(threshold=0.0)
    Trial(cpcjax.Box(0, 1), history, settings, constraints=limit, path=tmp_path / "t")
    trial, context = Trial.load(tmp_path / "t", settings=settings), history and [0.1, 0.2]
    assert trial.ask(context=context, baseline_action=0.5).action == 0.5
    trial.tell(objective=0.0, outcome=5.0)
    assert not trial.ask(context=context, baseline_action=0.5).is_fallback


@pytest.mark.slow
def test_settings_that_hold_a_function_are_asked_for_again(tmp_path):
    def with_functions(power, rate):
        prior = cpcjax.Prior(kernels.Custom(lambda x, z: (1 + x @ z) ** power), noise=0.1)
        return replace(QUICK, outcome_prior=prior, drift=cpcjax.Drift(decay=lambda t: rate * t))

    settings = with_functions(1, 1e-3)
    trial = quick(settings=settings, path=tmp_path / "t")
    drive(trial, 2)
    with pytest.raises(ValueError, match="hold a function"):
        Trial.load(tmp_path / "t")
    with pytest.raises(ValueError, match="not the trial's settings"):
        Trial.load(tmp_path / "t", settings=replace(settings, omega=9.0))
    for other in (with_functions(2, 1e-3), with_functions(1, 2e-3)):
        with pytest.raises(ValueError, match="does not give the stored values"):
            Trial.load(tmp_path / "t", settings=other)
    assert facts(Trial.load(tmp_path / "t", settings=settings)) == facts(trial)
