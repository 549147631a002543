import numpy as np
import pytest

import cpcjax
from examples import (
    algorithm_one,
    binary_outcome,
    blood_pressure,
    compare_scores,
    expected_improvement,
    guarded_optuna,
    own_scan,
    reactor_residence_time,
    real_tables,
    safe_set_picture,
    six_dimensions,
    spreadsheets,
    weekly_batches,
)
from tests.support import ROOT, clearly_above

pytestmark = pytest.mark.slow


@pytest.mark.release
def test_blood_pressure(tmp_path):
    trial = blood_pressure.main(tmp_path)
    log = trial.log()
    assert log["is_flagged"].sum() <= trial.state.budget
    assert (log["action"] < log["baseline_action"])[40:].mean() > 0.25  # progress after the move
    assert (tmp_path / "pressure.png").exists()


@pytest.mark.release
def test_own_scan():
    actions, flags, budget = own_scan.main()
    assert (flags <= budget).all() and clearly_above(own_scan.USUAL - actions.mean(axis=1), 0.1)


@pytest.mark.release
def test_reactor_with_residence_time():
    runs = reactor_residence_time.main()
    assert not clearly_above(runs.violations, 10)
    assert clearly_above(runs.mean_objective - 2 * runs.baseline_objective, 0)
    assert ((runs.outcome[..., 1] < 60) & ~runs.is_flagged).sum() == 0
    assert len(np.unique(runs.action[..., 2])) > 100


@pytest.mark.release
def test_six_dimensions():
    runs = six_dimensions.main()
    assert not clearly_above(runs.violations, 10)
    assert clearly_above(runs.mean_objective - runs.baseline_objective, 0.25)  # of at most 1.0


@pytest.mark.release
def test_the_picture_shows_a_safe_set_that_grows_to_hold_the_peak(tmp_path):
    first, _, last = safe_set_picture.main(tmp_path)
    truth = safe_set_picture.true_gain(last.actions)
    assert last.is_safe[truth.argmax()] and not first.is_safe[truth.argmax()]
    assert truth[last.gain.mean.argmax()] > 0.9 * truth.max()
    assert (tmp_path / "safe_set.png").exists()


@pytest.mark.release
def test_expected_improvement_gains_within_the_budget_by_other_steps_than_the_default():
    default, improvement = expected_improvement.main().values()
    for runs in default, improvement:
        assert (runs.flagged <= runs.budget).all()
        assert clearly_above(runs.mean_objective - runs.baseline_objective, 0.5)
    assert (default.action != improvement.action).mean() > 0.2


@pytest.mark.release
def test_scaled_and_quantile_scores_cover_the_noisy_units_that_plain_ones_miss(tmp_path):
    runs, table = compare_scores.main(tmp_path)
    noisy = runs["coverage"].sel({"noise level": 0.5, "problem.history": 400}).dropna("seed")
    for method in "scaled", "quantile":
        assert clearly_above(noisy.sel(methods=method) - noisy.sel(methods="plain"), 0.05)
    gains = table.set_index("method").loc[["scaled", "quantile"]]
    assert (gains["mean_objective_diff"] > gains["mean_objective_diff_ci"]).all()
    assert (tmp_path / "coverage.pdf").read_bytes().startswith(b"%PDF")
    assert r"\pm" in (tmp_path / "scores.tex").read_text()
    assert len((ROOT / "examples" / "compare_scores.py").read_text().splitlines()) <= 60


def test_algorithm_one_makes_the_paper_presets_decisions():
    one, omega = algorithm_one, 0.5
    past, units, actions, flagged = one.main(omega=omega)
    priors = {"objective_prior": one.PRIOR, "outcome_prior": one.PRIOR}
    settings = cpcjax.Settings(
        steps=one.STEPS, alpha=one.ALPHA, omega=omega, preset="paper", **priors
    )
    for seed in range(len(actions)):
        context, noise = past[0][seed], past[1][seed]
        f, y = one.observe(context, np.full(200, one.USUAL), noise)
        history = cpcjax.History(context=context, action=one.USUAL, outcome=y, objective=f)
        state = cpcjax.init(one.CANDIDATES[:, 0], history, settings, predictor=one.predict)
        for t, (context, noise) in enumerate(zip(units[0][seed], units[1][seed], strict=True)):
            proposal = cpcjax.ask(state, context=context, baseline_action=one.USUAL)
            f, y = one.observe(context, proposal.action, noise)
            state, feedback = cpcjax.tell(state, proposal, objective=f, outcome=y)
            assert (proposal.action, feedback.is_flagged) == (actions[seed, t], flagged[seed, t])
    assert len(np.unique(actions)) > 8 and flagged.any(axis=1).all()


@pytest.mark.release
def test_optuna_with_and_without_the_guard():
    found = guarded_optuna.main()
    assert clearly_above(found["alone"][0], 10)
    violations, doses = found["guarded"]
    assert not clearly_above(violations, 10) and clearly_above(guarded_optuna.USUAL - doses, 0)


@pytest.mark.release
def test_a_binary_outcome():
    log = binary_outcome.main().log()
    assert clearly_above(log["outcome"], 0.45) and 0 < log["gain_bound"].iloc[-1] < 0.25


@pytest.mark.release
def test_weekly_batches(tmp_path):
    trial, usual = weekly_batches.main(tmp_path)
    log = trial.log()
    assert (
        len(log) == 60
        and not log["is_overridden"].any()
        and trial.state.flags <= trial.state.budget
    )
    assert (
        clearly_above(log["objective"], usual + 3)
        and (log["action_acid"] + log["action_base"] <= 1 + 1e-9).all()
    )


@pytest.mark.release
def test_a_trial_from_spreadsheets(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    verdict = spreadsheets.main(tmp_path)["verdict"]
    assert verdict["decision"] == "adopt" and verdict["action"]["catalyst"] == "palladium"
    assert "palladium" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.release
def test_real_tables(data):
    doses = real_tables.warfarin(data)
    yields = [real_tables.reactions(data, seed).mean() for seed in range(16)]  # one may stall
    assert np.mean(doses < -15) <= 0.1
    assert np.mean(doses != 0) > 0.5 and clearly_above(yields, 0)
