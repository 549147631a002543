"""Trials that are nearly alike share their compiled programs, and decide as they would without."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import cpcjax
from cpcjax import Constraint, Settings, Trial, Weights
from cpcjax._host import executables, programs
from cpcjax._search import interface
from cpcjax._trial import design as designs
from cpcjax._trial.store import formats
from cpcjax._trial.store.compiled import Start
from tests.support import DOSES, QUICK, dose_history, drive, fixed_action, true_mean


def test_a_few_more_rows_or_reopening_need_no_new_program(compilations, tmp_path):
    settings = replace(QUICK, epsilon=None)
    drive(Trial(DOSES, dose_history(400), settings, path=tmp_path / "a"), 2)
    compilations.clear()
    drive(Trial.load(tmp_path / "a"), 2, start=2)
    assert not compilations
    known = set(programs._programs)
    drive(Trial(DOSES, dose_history(408), settings), 2)
    new = {function.__name__ for _, (function, *_) in set(programs._programs) - known}
    assert new <= {"shuffled"}  # the order of the rows, which compiles in a moment


CASES = {
    "weights": {"weights": Weights(context_ratio=lambda c: 0.5 + c), "predictor": true_mean},
    "confidence": {"confidence": 0.9},
    "an average": {"constraints": Constraint(average=True, limits=(-1, 3))},
}


@pytest.mark.release
@pytest.mark.parametrize("case", CASES)
def test_padding_changes_no_bound_plan_or_decision(case, monkeypatch):
    def run():
        trial = Trial(DOSES, dose_history(300), omega=0.4, alpha=0.2, **CASES[case])
        plan, rows = trial.plan(), len(trial.state.guard.calibration.rows)
        drive(trial, 30)
        figures = plan.epsilon, plan.budget, plan.calibration_rows, plan.margin, plan.fallback_share
        return rows, figures, trial.log()[["action", "bound", "is_flagged"]].astype(float)

    rows, figures, log = run()
    monkeypatch.setattr(designs, "can_be_padded", lambda settings: False)
    fewer, plain_figures, plain_log = run()
    assert rows > fewer and log["action"].nunique() > 1
    np.testing.assert_allclose(figures, plain_figures, rtol=1e-6)
    np.testing.assert_allclose(log, plain_log, rtol=1e-6)


def test_the_papers_rules_and_a_users_search_get_the_rows_as_they_are():
    assert designs.can_be_padded(Settings())
    for options in ({"preset": "paper"}, {"search": fixed_action(0.0)}):
        assert not designs.can_be_padded(Settings(**options))
    lengths = map(designs.padded_length, (0, 1, 2, 200, 256, 257, 2048, 2049, 10**6))
    assert list(lengths) == [0, 1, 2, 256, 256, 512, 2048, 2560, 2**20]


@pytest.mark.slow
def test_a_trial_of_an_older_format_keeps_its_predictor():
    """The outcome has a kink, which today's Ŷ finds and the ridge regression does not."""
    rng = np.random.default_rng(0)
    context = rng.uniform(size=(400, 8))
    outcome = -12 * np.abs(context[:, 0] - context[:, 4]) + rng.normal(0, 0.1, 400)
    trial = Trial(DOSES, cpcjax.History(context=context, action=0.8, outcome=outcome), QUICK)
    entry = formats.design_entry(trial._record.design, trial._record.guard)
    older = {name: x for name, x in entry.items() if name not in ("may_pursue", "is_padded")}
    with jax.enable_x64(True):
        new, old = (Start(formats.read_design(x, None)) for x in (entry, older))
    assert len(old.guard.calibration.rows) == 200 and old.guard.calibration.scores.std() > 0.5
    assert new.guard.calibration.scores[:200].std() < 0.3


@pytest.mark.release
@pytest.mark.parametrize("case", ["weights", "confidence"])
def test_a_new_trial_starts_on_the_programs_of_its_first_proposal(case, tmp_path, monkeypatch):
    """They must be the very programs that `ask` then needs, or they are compiled for nothing."""
    monkeypatch.setenv("CPCJAX_CACHE", str(tmp_path))
    programs.forget()
    trial = Trial(DOSES, dose_history(), omega=0.4, **CASES[case])
    with jax.enable_x64(True):
        trial._record._start.expect_asking()
    known = set(programs._programs)
    trial.ask(context=0.5, baseline_action=0.8, id="first")
    assert set(programs._programs) == known


@pytest.mark.release
def test_a_search_that_starts_late_starts_from_what_the_trial_was_given(tmp_path):
    """Neither the file nor the plan waits for the search. By the time that something does, the
    user may have changed an array, and may be computing in single precision."""
    doses, limits = np.array(DOSES), np.array([-1.0, 3.0])
    given = {"omega": 0.4, "constraints": Constraint(limits=limits)}
    expected = Trial(doses, dose_history(), **given).state.search.memory
    trial = Trial(doses, dose_history(), **given, path=tmp_path / "a")
    trial.plan()
    assert "state" not in vars(trial._record._start)
    doses[:], limits[:] = 0, 0
    with jax.enable_x64(False):
        found = trial.state.search.memory
    for leaf, same in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert executables.is_key(leaf) or np.array_equal(leaf, same, equal_nan=True)


@pytest.mark.release
@pytest.mark.parametrize(("omega", "unused"), [(0.05, "second"), (2.0, "first")])
def test_leaving_out_the_unused_search_changes_no_decision(omega, unused, monkeypatch):
    def run():
        trial = Trial(DOSES, dose_history(), omega=omega, **CASES["an average"])
        actions, best = drive(trial, 20), trial.recommend(context=0.5, baseline_action=0.8)
        return getattr(trial.state.search.memory, unused), [*actions, best.action]

    left_out, actions = run()
    monkeypatch.setattr(interface, "without_unused", lambda memory: memory)
    kept, same = run()
    assert left_out is None and kept is not None
    assert actions == same and len(set(actions)) > 1
