"""A trial that is opened from its snapshot is the trial that its events give."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

from cpcjax import Constraint, Trial
from cpcjax._host import cache, executables
from cpcjax._trial.store import snapshot
from tests.support import DOSES, QUICK, dose_history, drive, fixed_action, true_mean


@pytest.fixture(autouse=True)
def early_snapshots(monkeypatch):
    monkeypatch.setattr(snapshot, "LEAST_STEPS", 4)
    monkeypatch.setattr(snapshot, "MOST_BYTES_A_STEP", 10**6)


def execute(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


def was_replayed(trial):
    return "_start" in vars(trial._record)


def arrays(trial):
    leaves = jax.tree.leaves(trial.state)
    return [np.asarray(jax.random.key_data(x) if executables.is_key(x) else x) for x in leaves]


def assert_same(one, other):
    assert jax.tree.structure(one.state) == jax.tree.structure(other.state)
    for first, second in zip(arrays(one), arrays(other), strict=True):
        np.testing.assert_array_equal(first, second, strict=True)
    pd.testing.assert_frame_equal(one.log(), other.log())
    assert list(one.awaited) == list(other.awaited)
    assert (one.pending is None) == (other.pending is None)


def assert_opens_as_it_replays(live, path, **functions):
    """Also that the snapshot was really used, and that the copy really lacks one."""
    plain = shutil.copy(path, path.with_name("plain"))
    execute(plain, "DROP TABLE snapshot")
    opened, replayed = Trial.load(path, **functions), Trial.load(plain, **functions)
    assert was_replayed(replayed) and not was_replayed(opened)
    assert_same(opened, replayed)
    assert_same(opened, live)
    return opened


@pytest.fixture
def stored(tmp_path):
    """Eleven steps, of which the snapshot covers eight."""
    trial = Trial(DOSES, dose_history(), QUICK, path=(path := tmp_path / "trial"))
    assert len(set(drive(trial, 11))) > 1
    assert execute(path, "SELECT number FROM snapshot") == [(17,)]
    return trial, path


def test_later_events_are_replayed_on_top_and_the_trial_goes_on(stored):
    live, path = stored
    twin, opened = live.__copy__(), assert_opens_as_it_replays(live, path)
    assert drive(opened, 6, start=11) == drive(twin, 6, start=11)
    assert_opens_as_it_replays(opened, path)


def test_a_correction_is_never_hidden_by_an_older_snapshot(stored, monkeypatch):
    live, path = stored
    risky = next(int(x.step) for x in live.log().itertuples() if not x.is_fallback + x.is_flagged)
    monkeypatch.setattr(snapshot, "LEAST_STEPS", 1000)
    flags = int(live.state.flags)
    live.correct(step=risky, outcome=-5.0)
    opened = Trial.load(path)
    assert was_replayed(opened) and opened.state.flags == flags + 1
    monkeypatch.setattr(snapshot, "LEAST_STEPS", 4)
    opened.ask(context=0.5, baseline_action=0.8)
    again = assert_opens_as_it_replays(opened, path)
    again.correct(step=risky, outcome=5.0)
    assert again.state.flags == flags


FAULTS = {
    "cut short": "UPDATE snapshot SET state = substr(state, 1, 5000)",
    "text": "UPDATE snapshot SET state = 'lost'",
    "empty": "UPDATE snapshot SET state = NULL",
    "another place": "UPDATE snapshot SET number = 15",
    "other events": "UPDATE snapshot SET crc = crc + 1",
    "another release": None,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_snapshot_that_may_be_wrong_is_passed_over(fault, stored, monkeypatch):
    live, path = stored
    if FAULTS[fault] is None:
        monkeypatch.setattr(cache, "_installation", lambda: b"another release")
    else:
        execute(path, FAULTS[fault])
    before, opened = path.read_bytes(), Trial.load(path)
    assert was_replayed(opened) and path.read_bytes() == before
    assert_same(opened, live)


def test_a_reader_sees_what_another_writer_added_after_its_snapshot(stored):
    live, path = stored
    reader = Trial.load(path)
    drive(live, 9, start=11)
    assert_same(reader, live)


def test_snapshots_take_time_in_proportion_to_the_steps(monkeypatch):
    monkeypatch.undo()
    small, large = np.zeros(1000), np.broadcast_to(0.0, 10**7)
    assert snapshot.is_due(small, 1000, 500) and not snapshot.is_due(small, 1000, 950)
    assert not snapshot.is_due(small, 100_000, 99_500) and not snapshot.is_due(large, 1000, 500)


@pytest.mark.slow
def test_a_state_that_holds_a_users_function_is_not_stored(tmp_path):
    settings = replace(QUICK, search=fixed_action(0.7), objective_prior=None, outcome_prior=None)
    drive(live := Trial(DOSES, dose_history(), settings, path=tmp_path / "a"), 6)
    assert_same(Trial.load(tmp_path / "a", settings=settings), live)


@pytest.mark.release
@pytest.mark.parametrize("average", [False, True])
def test_rounds_renewals_and_a_confirmation_open_from_a_snapshot(average, tmp_path):
    """With a predictor, awaited steps, and a correction after the policy was frozen."""
    promise, path = Constraint(average=average, limits=(-1, 3)), tmp_path / "trial"
    options = {"omega": 0.4, "constraints": promise, "predictor": true_mean, "path": path}
    trial, rng = Trial(DOSES, dose_history(), control=0.1, **options), np.random.default_rng(0)
    for number in range(4):
        units = pd.DataFrame({"id": range(12 * number, 12 * number + 12)})
        units["context"] = rng.uniform(size=12)
        sheet = trial.ask_batch(units, baseline_action=0.8)
        if number:  # the first snapshot comes with the first results
            trial = assert_opens_as_it_replays(trial, path, predictor=true_mean)
        told = sheet.assign(objective=-sheet["action"], outcome=sheet["context"] + sheet["action"])
        trial.tell_batch(told[:10])
        if number == 0 and not average:
            trial.recalibrate(dose_history(200, seed=1))
        if number == 1:
            trial.confirm()
        if number == 2:
            trial.correct(id=3, outcome=0.0)
        trial = assert_opens_as_it_replays(trial, path, predictor=true_mean)
    assert len(trial.awaited) == 8 and not trial.log()["is_fallback"].all()
    assert "undecided" in trial.verdict().decision
    trial.report(tmp_path / "report.html")
