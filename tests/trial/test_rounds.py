"""Sorted batches, and what a trial says of the average when results come late or are corrected."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

from cpcjax import Constraint, History, Reason, Trial
from tests.support import CLINIC, CLINIC_SETTINGS, noise

SETTINGS = replace(CLINIC_SETTINGS, steps=200)


def ages(rows, seed):
    return np.random.default_rng(seed).uniform(40, 80, rows)


def start(seed=0, **options):
    history = History(context={"age": ages(400, seed)}, action=3.0, outcome=noise(seed=seed))
    return Trial(CLINIC, history, SETTINGS, **options)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_sorted_batch_raises_no_alarm(preset, monkeypatch, tmp_path):
    """At 1% each, alarms in all of three trials have a chance of one in a million."""

    def alarms(seed, older_by=0):
        trial = start(seed, preset=preset, path=tmp_path / str(len(list(tmp_path.iterdir()))))
        units = np.sort(ages(192, 99 + seed)) + older_by
        with warnings.catch_warnings(record=True, action="always") as caught:
            sheet = trial.ask_batch(
                {"id": range(192), "age": units}, baseline_action=3, suggestion=3
            )
        assert sheet["id"].tolist() == list(trial.awaited) == list(range(192))
        assert [asked.context[0] for asked in trial.awaited.values()] == list(units)
        return any("unlike" in str(warning.message) for warning in caught)

    assert not all(map(alarms, range(3))) and alarms(0, older_by=20)
    in_order = "cpcjax._trial.asking._shuffled", lambda record, x: range(len(x))
    monkeypatch.setattr(*in_order)
    assert all(map(alarms, range(3)))


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_batch_is_logged_in_the_users_order_and_replays_exactly(preset, tmp_path):
    trial = start(preset=preset, path=tmp_path / "t")
    units = pd.DataFrame({"id": range(60), "age": np.sort(ages(60, 1))})
    sheet = trial.ask_batch(units, baseline_action=3, suggestion=0)
    risky = np.flatnonzero(~sheet["is_fallback"])
    assert len(risky) and (risky[-1] == len(risky) - 1) == (preset == "paper")
    log = trial.tell_batch(sheet[::-1].assign(objective=0, outcome=0.0))
    assert log["id"].tolist() == (log["step"] - 1).tolist() == list(range(60))
    trial.correct(step=7, objective=5)
    assert trial.log()["objective"][6] == 5
    loaded = Trial.load(tmp_path / "t")
    assert loaded.log().equals(trial.log())
    for live, replayed in zip(*(_leaves(x.state.guard) for x in (trial, loaded)), strict=True):
        np.testing.assert_array_equal(live, replayed)


def _leaves(tree):
    return [
        x for x in jax.tree.leaves(tree) if not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
    ]


def on_average(minimize=False):
    history = History(action=3.0, outcome=(-1 if minimize else 1) * (20 + noise()))
    limits = (-100, 0) if minimize else (0, 100)
    constraint = Constraint(average=True, limits=limits, minimize=minimize)
    return Trial(CLINIC, history, CLINIC_SETTINGS, omega=3.0, constraints=constraint)


@pytest.mark.slow
@pytest.mark.parametrize(("sign", "right"), [(1, 9.5), (1, None), (-1, -9.5)])
def test_a_correction_that_passes_the_allowance_says_so(sign, right):
    trial = on_average(minimize=sign < 0)
    for step in range(60):
        asked = trial.ask(baseline_action=3, suggestion=0)
        trial.tell(
            objective=0, outcome=sign * (95 if step < 3 else 20 if asked.is_fallback else 9.5)
        )
    with warnings.catch_warnings(action="error"):
        trial.correct(step=1, objective=1, outcome=sign * 96)
    with pytest.warns(UserWarning, match="passes the allowance"):
        for step in (1, 2, 3):
            trial.correct(step=step, outcome=right)
    assert trial.ask(baseline_action=3, suggestion=0).reason is Reason.AVERAGE


@pytest.mark.slow
def test_each_gain_bound_says_which_steps_it_covers():
    trial = on_average()
    trial.ask(baseline_action=3, suggestion=0, id="first")
    for id in range(20):
        trial.ask(baseline_action=3, suggestion=0, id=id)
        trial.tell(id=id, objective=0, outcome=20)
    trial.tell(id="first", objective=0, outcome=0)
    log = trial.log()
    assert log["gain_bound_steps"].tolist() == [21, *range(2, 22)]
    gains = np.cumsum(log["outcome"] - 20).to_numpy()[log["gain_bound_steps"] - 1]
    assert (log["gain_bound"] <= gains / log["gain_bound_steps"]).all()
