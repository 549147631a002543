"""A vouched slope: near actions are free, and the others are held to the budget as ever."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import cpcjax
from cpcjax import Constraint, History, Reason, Trial
from tests.support import DOSES, DOSING, QUICK, clearly_above, dose_history

SLOPE = Constraint(lipschitz=1.0)


def offer(trial, action, outcome, context=0.5):
    proposal = trial.ask(context=context, baseline_action=0.8, suggestion=action)
    return proposal.reason, trial.tell(objective=0, outcome=outcome)


@pytest.mark.slow
def test_near_actions_outlast_the_budget_and_the_bound(tmp_path):
    trial = Trial(DOSES, dose_history(), QUICK, constraints=SLOPE, path=tmp_path / "t")
    while offer(trial, 0.4, -9.0)[0] is not Reason.BUDGET:
        assert trial.log()["q"].iloc[-1] == pytest.approx(0.3 - 0.4)
    trial, flags = Trial.load(tmp_path / "t"), trial.state.flags
    for outcome, context in ((-9.0, 0.5), (None, 0.5), (-9.0, 7.0)):
        reason, feedback = offer(trial, 0.5, outcome, context)  # 0.8 − 0.5 > 0.3 by rounding
        assert reason is Reason.CANDIDATE and feedback.q == 0
    assert trial.state.flags == flags and offer(trial, 0.49, 9.0, 7.0)[0] is Reason.NO_OVERLAP
    assert trial.plan().promises[2].omega < 0.05


@pytest.mark.slow
def test_every_baseline_and_constraint_must_agree():
    first = np.arange(40) < 20
    history = History(
        action=pd.DataFrame({"a": 0.0, "b": np.where(first, 0, 0.2)}),
        outcome=np.zeros((40, 2)),
        mask=np.c_[first, ~first],
    )
    slopes = Constraint(lipschitz={"b": 1, "a": 0}), Constraint(lipschitz=[1, 0], minimize=True)
    state = cpcjax.init(np.eye(2), history, QUICK, constraints=slopes)  # too few rows for a bound
    for action, allowed in (([0.3, 0.3], True), ([0, -0.2], False), ([0.4, 0], False)):
        proposal = cpcjax.ask(state, baseline_action=[[0, 0], [0, 0.2]], suggestion=action)
        assert proposal.is_fallback != allowed


@pytest.mark.slow
def test_a_true_slope_gives_progress_in_noise_and_a_false_one_breaks_alpha():
    def observe(noise, context, dose):
        return -dose, dose + jnp.sin(1e3 * context)  # the unit's own, for any action

    def sweep(slope):
        noisy = replace(DOSING, observe=observe, constraints=Constraint(lipschitz=slope))
        return cpcjax.sweep(noisy, replace(QUICK, omega=0.2), seeds=32)

    true, false = sweep(1.0), sweep(0.1)
    assert not clearly_above(true.violations / 40, 0.2) and clearly_above(
        false.violations / 40, 0.2
    )
    assert clearly_above(true.mean_objective - true.baseline_objective, 0.12)
    assert np.allclose(true.average_shortfall, true.mean_objective - true.baseline_objective)


@pytest.mark.slow
def test_a_traced_negative_slope_is_a_reason():
    def status(slope):
        return cpcjax.init(
            DOSES, dose_history(), QUICK, constraints=Constraint(lipschitz=slope)
        ).status

    assert jax.jit(status)(-1.0) == Reason.INVALID_SETTINGS
