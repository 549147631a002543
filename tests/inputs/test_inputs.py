"""What newcomers hand in, right and wrong."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import cpcjax
from cpcjax import Box, Constraint, History, Reason, Settings, Trial
from cpcjax._inputs.task import read_task
from tests.support import DOSES, DOSING, GIVEN_PRIORS, PRIOR, dose_history

QUICK = Settings(steps=30, alpha=0.3, omega=0.3, **GIVEN_PRIORS)
NAMED = History(action={"b": np.full(200, 150.0), "a": np.full(200, 0.5)}, outcome=np.zeros(200))


@pytest.mark.slow
def test_a_box_with_names_is_matched_to_the_history():
    box = Box(pd.Series({"a": 0, "b": 100}), {"b": 200, "a": 1})
    trial = Trial(box, NAMED, QUICK)
    proposal = trial.ask(baseline_action={"b": 150, "a": 0.5})
    assert proposal.baseline_action.tolist() == [0.5, 150]
    trial.tell(objective=0, outcome=0)
    assert 0 <= trial.log()["action_a"][0] <= 1 and 100 <= trial.log()["action_b"][0] <= 200
    with pytest.raises(ValueError, match="names that the other lacks"):
        Trial(Box(box.lower, [1, 200]), NAMED, QUICK)


def test_the_pure_functions_put_the_historys_actions_in_the_candidates_order():
    task = read_task(pd.DataFrame({"a": [0, 1], "b": [100, 200]}), NAMED, None, None, None, None)
    assert NAMED._action.names == ("b", "a") and task.names.action == ("a", "b")
    np.testing.assert_array_equal(task.history.action, NAMED.action[:, ::-1])


@pytest.mark.slow
def test_outcomes_outside_their_limits_are_refused():
    history, wrong = dose_history(), Constraint(limits=(0, 1))
    with pytest.raises(ValueError, match="outside its limits, 0 to 1"):
        Trial(DOSES, history, QUICK, constraints=wrong)
    start = jax.jit(lambda limits: cpcjax.init(DOSES, history, QUICK, constraints=limits).status)
    assert start(wrong) == Reason.INVALID_HISTORY and start(Constraint(limits=(0, 3))) == 0

    trial = Trial(DOSES, history, QUICK, constraints=Constraint(limits=(0, 3)))
    proposal = trial.ask(context=0.5, baseline_action=0.8)
    assert (proposal.context, proposal.baseline_action) == (0.5, 0.8)
    with pytest.raises(ValueError, match="outcome 171 is outside"):
        trial.tell(objective=0, outcome=171)
    assert f"0 of 30 steps, 0 of {trial.state.budget} flags, a proposal pending" in repr(trial)
    trial.tell(objective=0, outcome=None)
    with pytest.raises(ValueError, match="outside its limits"):
        trial.recalibrate(History(context=[0.5], action=0.8, outcome=[4.0]))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"observe": lambda key, c, a: (np.exp(a), a)}, "observe is compiled.*jax.numpy"),
        ({"observe": lambda key, c, a: (a if a > 0 else c, a)}, "where in place of if"),
        ({"observe": lambda key, a: (a, a)}, r"function of \(key, context, action\)"),
        ({"baseline": 0.8}, r"baseline must be a function of \(key, context\)"),
        ({"context": lambda key, step: {"age": step}}, "what context returns must be an array"),
        ({"history": -1}, "history must be a whole number"),
    ],
)
def test_a_mistake_in_a_simulator_gets_its_cure(mistake, message):
    with pytest.raises(ValueError, match=message):
        cpcjax.run(replace(DOSING, **mistake), QUICK)


def test_a_trial_without_omega_warns():
    with pytest.warns(UserWarning, match="omega is 0"):
        Trial(DOSES, dose_history())


@pytest.mark.slow
def test_the_plan_takes_rows_and_epsilon_from_one_baseline():
    first = np.arange(300) < 100
    history = History(action=0.5, outcome=np.linspace(0, 1, 300), mask=np.c_[first, ~first])
    plan = Trial(DOSES, history, QUICK, epsilon=[0.05, 0.01], predictor=lambda c, a: 0.0).plan()
    assert (plan.calibration_rows, plan.rows_needed, plan.epsilon) == (200, 99, 0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: History(action=[1, 2], outcome=[1, np.nan]), "outcome has a missing .* row 1"),
        (lambda: History(action=[1, 2], outcome=[1]), "2 rows and outcome has 1"),
        (lambda: History(action=[1, 2], outcome=["low", "high"]), "real numbers"),
        (lambda: History(action=[1], outcome=[1], time=[5]), "subtract its start"),
        (lambda: Settings(omega=-1), "omega must be"),
        (lambda: Settings(alpha=np.nan), "alpha must be"),
        (lambda: Settings(steps=10**7), "from 1 to 1,000,000"),
        (lambda: Settings(preset="papers"), "preset must be"),
        (lambda: cpcjax.init(np.ones((4, 2)), dose_history(), QUICK), "like the candidates"),
        (lambda: cpcjax.init([], dose_history(), QUICK), "candidates must have shape"),
        (lambda: cpcjax.init(DOSES, None, QUICK), "give a History"),
        (lambda: cpcjax.init(cpcjax.Box([0, 1], [1, 1]), None, QUICK), "lower < upper"),
        (
            lambda: cpcjax.init(DOSES, dose_history(), Settings(outcome_prior=PRIOR.kernel)),
            "cpcjax.Prior",
        ),
        (
            lambda: cpcjax.init(DOSES, dose_history(), Settings(steps=20_000, preset="paper")),
            r"needs about \d+.\d GB",
        ),
        (lambda: cpcjax.run(DOSING, QUICK, method="ucb"), "unknown method"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
