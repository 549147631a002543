"""Files that released versions wrote still open, whole. Never regenerate a sample: add one."""

import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest

import cpcjax
from cpcjax._sweep.execution import Checkpoint
from cpcjax._sweep.results import runs_table
from tests.support import ROOT, drive

SAMPLES = ROOT / "tests" / "samples"


def test_trial_version_1(tmp_path):
    """It has a predictor, a missing outcome, a correction, both renewals and a pending proposal."""
    trial = cpcjax.Trial.load(
        shutil.copy(SAMPLES / "trial-1.sqlite", tmp_path), predictor=lambda c, a: c + a
    )
    stored = pd.read_csv(SAMPLES / "trial-1-log.csv", parse_dates=["at"]).fillna(
        {"corrected_from": ""}
    )
    pd.testing.assert_frame_equal(trial.log()[stored.columns], stored, check_dtype=False)
    assert trial.pending.context == 0.25 and trial.state.flags == stored["is_flagged"].sum() > 0
    assert trial.pending.step == len(stored) and not trial.awaited and trial.sheet().empty
    assert (tmp_path / "trial-1.sqlite").read_bytes() == (SAMPLES / "trial-1.sqlite").read_bytes()
    trial.tell(objective=0.0, outcome=1.0)
    assert len(drive(trial, 2, 9)) == 2
    upgraded = cpcjax.Trial.load(tmp_path / "trial-1.sqlite", predictor=lambda c, a: c + a)
    pd.testing.assert_frame_equal(upgraded.log(), trial.log())


def test_trial_version_2(tmp_path):
    """It has text and gaps, an average, batches, a give-up, a correction and awaited steps."""
    path = shutil.copy(SAMPLES / "trial-2.sqlite", tmp_path)
    trial, stored = cpcjax.Trial.load(path), pd.read_csv(SAMPLES / "trial-2-log.csv")
    found = pd.read_csv(io.StringIO(trial.log().to_csv(index=False)))
    pd.testing.assert_frame_equal(found[stored.columns], stored)
    assert trial.state.flags == stored["is_flagged"].sum() > 0 and trial.state.budget == 7
    assert list(trial.awaited) == ["u4", "u5"] and trial.awaited["u4"].named["drug"] == "new"
    assert (tmp_path / "trial-2.sqlite").read_bytes() == (SAMPLES / "trial-2.sqlite").read_bytes()
    trial.tell(id="u5", objective=0.0, outcome=[0.5, 0.5])
    assert list(cpcjax.Trial.load(path).awaited) == ["u4"]


@pytest.mark.slow
def test_trial_version_3(tmp_path):
    """It has codes, long ids, shuffled rounds, closed steps, controls and a confirmation."""
    trial = cpcjax.Trial.load(shutil.copy(SAMPLES / "trial-3.sqlite", tmp_path))
    stored = pd.read_csv(SAMPLES / "trial-3-log.csv")
    found = pd.read_csv(io.StringIO(trial.log().to_csv(index=False)))
    pd.testing.assert_frame_equal(found[stored.columns], stored)
    assert list(trial.awaited) == [10**18 + 38, 10**18 + 39]
    verdict = trial.verdict()
    assert (verdict.evidence, verdict.decision) == (16, "undecided")
    assert (*verdict.objective, verdict.loss_bound) == pytest.approx(
        (1.00441, -1.17549, 3.18430, 2.46831), abs=1e-5
    )
    assert (tmp_path / "trial-3.sqlite").read_bytes() == (SAMPLES / "trial-3.sqlite").read_bytes()


@pytest.mark.slow
def test_trial_version_3_with_a_snapshot(tmp_path):
    """Its history is padded, and its snapshot is by other code than this."""
    trial = cpcjax.Trial.load(shutil.copy(SAMPLES / "trial-3-snapshot.sqlite", tmp_path))
    stored = pd.read_csv(SAMPLES / "trial-3-snapshot-log.csv")
    found = pd.read_csv(io.StringIO(trial.log().to_csv(index=False)))
    pd.testing.assert_frame_equal(found[stored.columns], stored)
    assert list(trial.awaited) == [5, 11] and (trial.state.flags, trial.state.budget) == (3, 4)
    assert trial.state.epsilon[0] == pytest.approx(0.04874809)


def test_trial_version_4_with_a_randomised_promise(tmp_path):
    """It has no history, a missing control, and awaited steps."""
    trial = cpcjax.Trial.load(shutil.copy(SAMPLES / "trial-4-randomised.sqlite", tmp_path))
    stored = pd.read_csv(SAMPLES / "trial-4-randomised-log.csv")
    found = pd.read_csv(io.StringIO(trial.log().to_csv(index=False)))
    pd.testing.assert_frame_equal(found[stored.columns], stored)
    assert len(trial.awaited) == 3 and trial.state.guard.ledgers.randomised.refund > 0


def test_sweep_version_1():
    dataset, stored = (
        cpcjax.load_sweep(SAMPLES / "sweep-1"),
        pd.read_csv(SAMPLES / "sweep-1" / "runs.csv"),
    )
    assert (stored.pop("format_version") == 1).all()
    pd.testing.assert_frame_equal(runs_table(dataset)[stored.columns], stored, check_dtype=False)
    np.testing.assert_array_equal(dataset.is_fallback.sum("step"), dataset.fallbacks)


def test_checkpoint_version_1():
    folder = SAMPLES / "checkpoint-1"
    chunk = Checkpoint(folder, json.loads((folder / "checkpoint.json").read_text())).read(0)
    np.testing.assert_array_equal(chunk["is_flagged"].sum(axis=-1), chunk["flagged"])


def test_newer_and_damaged_sweeps_are_refused(tmp_path):
    dataset = cpcjax.load_sweep(SAMPLES / "sweep-1")
    dataset.assign_attrs(format_version=2).to_netcdf(tmp_path / "sweep.nc", engine="scipy")
    with pytest.raises(ValueError, match="upgrade cpcjax"):
        cpcjax.load_sweep(tmp_path)
    (tmp_path / "sweep.nc").write_bytes((SAMPLES / "sweep-1" / "sweep.nc").read_bytes()[:-100])
    with pytest.raises(ValueError, match="damaged"):
        cpcjax.load_sweep(tmp_path)
