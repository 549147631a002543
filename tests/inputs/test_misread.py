"""Input that is easy to read wrongly."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import cpcjax
from cpcjax import Changepoint, Constraint, History, Problem, Reason, Trial, Weights
from cpcjax._inputs.task import read_task
from tests.support import CLINIC, CLINIC_SETTINGS, DOSES, DOSING, QUICK, clinic, dose_history, noise

FRAME = pd.DataFrame({"age": np.linspace(40, 60, 400)})
SERIES = FRAME["age"] / 4 + noise()


def test_a_masked_value_is_missing():
    hidden = np.arange(400) % 20 == 0
    masked = np.ma.array(np.where(hidden, 999, noise()), mask=hidden)
    for given in ({"outcome": masked}, {"outcome": list(masked)}, {"context": masked}):
        with pytest.raises(ValueError, match="missing or infinite value in row 0"):
            History(**{"action": 3.0, "outcome": noise()} | given)
    trial = clinic(History(context=FRAME, action=3.0, outcome=SERIES))
    trial.ask(context=50, baseline_action=3, suggestion=0)
    assert trial.tell(objective=0, outcome=np.ma.array([999], mask=True)).is_flagged


@pytest.mark.slow
def test_rows_are_paired_by_their_index():
    shuffled = SERIES.sample(frac=1, random_state=0)
    with pytest.warns(
        UserWarning, match="outcome and context have the same index in another order"
    ):
        history = History(context=FRAME, action=3.0, outcome=shuffled)
    assert clinic(history).plan().margin < 1.2
    with pytest.warns(UserWarning, match="another order"):
        both = History(context={"a": SERIES, "b": shuffled}, action=3.0, outcome=noise()).context
    np.testing.assert_array_equal(both[:, 0], both[:, 1])
    with warnings.catch_warnings(action="error"):  # an index that was reset is no other order
        History(context=FRAME[100:], action=3.0, outcome=SERIES[100:].reset_index(drop=True))


def two_columns():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": 0.5, "b": 150.0, "u": rng.uniform(size=300), "v": 9.0})
    return table.assign(y=table["u"] + noise(300))


def test_a_problem_matches_its_frames_by_name():
    table, actions = two_columns(), pd.DataFrame({"a": [0, 0.5], "b": [100.0, 150]})
    problem = Problem(
        candidates=actions,
        observe=lambda key, c, a: (-a[0], c[0]),
        baseline=lambda key, c: jnp.array([0.5, 150]),
        context=lambda key, step: jnp.array([0.5, 9]),
        weights=Weights(trial_contexts=table[["v", "u"]]),
        safe_actions=actions[["b", "a"]][:1],
    )
    history = History(context=table[["u", "v"]], action=table[["b", "a"]], outcome=table["y"])
    problem = replace(problem, history=history)
    assert problem.history.action[0].tolist() == [0.5, 150]
    assert np.asarray(problem.safe_actions).tolist() == [[0, 100]]
    task = read_task(actions, history, None, None, problem.weights, None)
    np.testing.assert_array_equal(task.weights.trial_contexts, history.context)
    assert task.history.action[0].tolist() == [0.5, 150]


@pytest.mark.slow
def test_the_pure_functions_match_named_rows():
    table = two_columns()
    history = History(context=table[["u", "v"]], action=table[["a", "b"]], outcome=table["y"])
    state = cpcjax.init([[0, 100], [0.5, 150]], history, QUICK)
    other = History(context=table[["v", "u"]], action=table[["b", "a"]], outcome=table["y"])
    state = cpcjax.reweight(cpcjax.recalibrate(state, other), table[["v", "u"]])
    row = table.iloc[0]
    proposal = cpcjax.ask(state, context=row[["v", "u"]], baseline_action=row[["b", "a"]])
    assert proposal.context[1] == 9 and proposal.baseline_action[1] == 150
    assert proposal.bound == pytest.approx(row["u"] + 0.6, abs=0.4)


@pytest.mark.slow
@pytest.mark.release
def test_timestamps_in_float32():
    seconds = np.linspace(0, 60, 400)
    history = History(context=1.7e9 + seconds, action=3.0, outcome=seconds + noise() / 3)
    single = CLINIC.astype(np.float32)
    with pytest.warns(UserWarning, match="history context .* float32.*subtract"):
        cpcjax.init(single, history, CLINIC_SETTINGS)
    traced = jax.jit(lambda history: cpcjax.init(single, history, CLINIC_SETTINGS).status)
    assert traced(history) == Reason.INVALID_HISTORY
    proposal = Trial(single, history, CLINIC_SETTINGS).ask(context=1.7e9 + 5, baseline_action=3)
    assert proposal.bound == pytest.approx(5.3, abs=0.15)


@pytest.mark.parametrize(
    ("grid", "usual"),
    [(np.arange(-1, 1.01, 0.1), 0.0), (np.linspace(-1, 1, 21, dtype=np.float32), 0.3)],
)
def test_the_baselines_own_action_on_a_grid_is_the_fallback(grid, usual):
    """f peaks at the baseline's action, and every outcome is far too low."""
    past = dose_history()
    trial = Trial(grid, History(context=past.context, action=usual, outcome=past.outcome), QUICK)
    for _ in range(25):
        action = trial.ask(context=0.5, baseline_action=usual).action
        trial.tell(objective=-((action - usual) ** 2), outcome=9.0)
    own = trial.log().query(f"abs(action - {usual}) < 1e-3")
    assert len(own) and own["is_fallback"].all() and (own["action"] == usual).all()


def test_close_candidates_stay_distinct():
    rates = np.r_[0, np.geomspace(1e-9, 1, 20)]
    past = dose_history()
    trial = Trial(rates, History(context=past.context, action=0.0, outcome=past.outcome), QUICK)
    assert trial.ask(context=0.5, baseline_action=0.0, suggestion=1e-9).action == 1e-9
    with pytest.warns(UserWarning, match="does not cover"):
        trial.tell(objective=0, outcome=9.0, action=rates[2])


def test_an_action_that_is_told_as_it_prints():
    trial = Trial(DOSES / 0.9, dose_history(), QUICK)
    for shown in ("{:.6f}", "{:g}", "{:.8g}"):
        action = trial.ask(context=0.5, baseline_action=0.8).action
        trial.tell(objective=action, outcome=9.0, action=float(shown.format(action)))
    log = trial.log()
    assert not log["is_overridden"].any() and log["action"].equals(log["proposed_action"])
    assert (log["action"] != log["action"].round(8)).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the steps are unlike")
def test_sorted_unlabelled_contexts_raise_no_alarm():
    rng = np.random.default_rng(0)
    weights = Weights(trial_contexts=np.sort(rng.uniform(size=3000)))
    trial = Trial(DOSES, dose_history(), replace(QUICK, changepoint=Changepoint()), weights=weights)
    for context in np.r_[rng.uniform(size=25), rng.uniform(0, 0.02, 15)]:
        trial.ask(context=context, baseline_action=0.8)
        trial.tell(objective=0, outcome=9.0)
    alarmed = trial.log()["reason"] == "CHANGEPOINT"
    assert not alarmed[:25].any() and alarmed.iloc[-1]


@pytest.mark.release
@pytest.mark.parametrize("simulate", [cpcjax.run, lambda *given: cpcjax.sweep(*given, seeds=1)])
def test_a_table_that_is_edited_between_two_simulations(simulate):
    table = np.zeros(2)
    problem = replace(DOSING, observe=lambda noise, c, a: (jnp.asarray(table)[(a > 9) * 1], c + a))
    assert simulate(problem, QUICK).mean_objective == 0
    table += 5
    assert simulate(problem, QUICK).mean_objective == 5


def test_a_last_row_that_is_a_total():
    with pytest.warns(UserWarning, match="looks like a total"):
        History(action=3.0, outcome=np.r_[SERIES, SERIES.sum().round(1)])
    with warnings.catch_warnings(action="error"):
        History(action=3.0, outcome=np.r_[1, np.zeros(50), 1])


@pytest.mark.parametrize("dtype", [pytest.param(np.float32, marks=pytest.mark.slow), np.float64])
def test_a_step_exactly_omega_worse_is_no_violation(dtype):
    problem = Problem(
        candidates=np.array([0.1], dtype),
        observe=lambda key, context, action: (-action, action),
        baseline=lambda key, context: 0.4,
        predictor=lambda context, action: action,
    )
    assert 0.1 - 0.4 + 0.3 < 0
    exact = cpcjax.run(problem, replace(QUICK, omega=0.3))
    assert exact.fallbacks < 40 and exact.violations == exact.flagged == 0
    assert cpcjax.run(problem, replace(QUICK, omega=0.29999)).violations > 0


def test_the_diagnostics_keep_float32():
    single = np.linspace(0, 1, 60, dtype=np.float32)
    assert cpcjax.coverage_gap(single).dtype == np.float32
    assert cpcjax.effective_sample_size(single).dtype == np.float32


@pytest.mark.slow
def test_a_limit_on_one_side(tmp_path):
    history = History(context=FRAME, action=3.0, outcome=-np.abs(noise()))
    clinic(history, constraints=Constraint(limits=(None, 0)), epsilon=1e-3, path=tmp_path / "t")
    assert Trial.load(tmp_path / "t").ask(context=50, baseline_action=3).bound == 0


def test_a_history_of_three_rows():
    with pytest.raises(ValueError, match=r"has 3 rows.* needs at least 8"):
        clinic(History(action=3.0, outcome=noise(3)))
