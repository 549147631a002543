"""A trial's file under restarts, kills, failed writes and damage."""

import errno
import json
import os
import resource
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress

import numpy as np
import pytest

from cpcjax import Settings, Trial, TrialFileError
from tests.support import DOSES, GIVEN_PRIORS, ROOT, dose_history, drive, python, true_mean

STEPS = 60
SETTINGS = Settings(steps=STEPS, alpha=0.2, omega=0.3, **GIVEN_PRIORS)
WORKER = """
import sys
from cpcjax import Trial
from tests.support import drive
trial = Trial.load(sys.argv[1])
for step in range(int(trial.state.step), 60):
    drive(trial, 1, step)
    print(step + 1, flush=True)
"""


def new_trial(path=None):
    return Trial(DOSES, dose_history(), SETTINGS, path=path)


@pytest.fixture(scope="module")
def unbroken():
    return drive(new_trial(), STEPS)


@pytest.fixture
def path(tmp_path):
    drive(new_trial(tmp_path / "trial"), 5)
    return tmp_path / "trial"


@pytest.mark.slow
def test_saved_at_step_five_and_finished_in_a_new_process(path, unbroken):
    done = python("-c", WORKER, path)
    assert done.returncode == 0, done.stderr
    assert Trial.load(path).log()["action"].tolist() == unbroken


@pytest.mark.release
def test_killed_at_random_moments(path, unbroken):
    """CPCJAX_TEST_KILLS=100 runs the full check."""
    rng, start, killed = np.random.default_rng(0), path.read_bytes(), 0
    while killed < int(os.environ.get("CPCJAX_TEST_KILLS", "6")):
        path.write_bytes(start)
        with subprocess.Popen(
            [sys.executable, "-c", WORKER, path], stdout=subprocess.PIPE, cwd=ROOT
        ) as worker:
            lines = [worker.stdout.readline() for _ in range(rng.integers(1, 40))]
            time.sleep(rng.uniform(0, 0.02))
            worker.kill()
            acknowledged = int((lines + worker.stdout.readlines())[-1])
        killed += worker.returncode == -signal.SIGKILL
        trial = Trial.load(path)
        taken = int(trial.state.step)
        assert acknowledged <= taken <= acknowledged + 1
        drive(trial, STEPS - taken, taken)
        assert trial.log()["action"].tolist() == unbroken


BATCH_WORKER = """
import sys
from cpcjax import Trial
trial = Trial.load(sys.argv[1], predictor=lambda c, a: c + a)
print(0, flush=True)
trial.tell(objective=0.0, outcome=1.0)  # the first write, which upgrades the file
for batch in range(4):
    print(1 + 2 * batch, flush=True)
    units = {"id": range(4 * batch, 4 * batch + 4), "context": [0.25] * 4}
    sheet = trial.ask_batch(units, baseline_action=0.8)
    print(2 + 2 * batch, flush=True)
    trial.tell_batch(sheet.assign(objective=0.0, outcome=1.0))
"""


@pytest.mark.release
def test_killed_in_a_batch_or_the_upgrade(tmp_path):
    """Each call is on disk whole or not at all. The first kill is aimed at the upgrade."""
    path, sample, rng = (
        tmp_path / "t",
        ROOT / "tests/samples/trial-1.sqlite",
        np.random.default_rng(0),
    )
    path.write_bytes(sample.read_bytes())
    old = Trial.load(path, predictor=true_mean).log()
    for kill in range(int(os.environ.get("CPCJAX_TEST_KILLS", "4"))):
        path.write_bytes(sample.read_bytes())
        command = [sys.executable, "-c", BATCH_WORKER, path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT) as worker:
            lines = [worker.stdout.readline() for _ in range(rng.integers(4, 8) if kill % 3 else 1)]
            journal = path.with_name("t-journal")  # it exists while a transaction is open
            while not journal.exists() and worker.poll() is None:
                pass
            worker.kill()
            done = int((lines + worker.stdout.readlines())[-1])
        trial = Trial.load(path, predictor=true_mean)
        told, awaited = len(trial.log()) - len(old), len(trial.awaited)
        assert awaited in (0, 4) and max(told - 1, 0) % 4 == 0
        assert done <= (told > 0) + 2 * (max(told - 1, 0) // 4) + awaited // 4 <= done + 1
        assert trial.log()[old.columns][: len(old)].equals(old)


def test_a_failed_write_changes_nothing_and_can_be_retried(path, unbroken):
    trial, before = Trial.load(path), path.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1024, limits[1]))  # as if the disk were full
    try:
        with pytest.raises(TrialFileError, match="nothing was changed"):
            drive(trial, 1, 5)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert trial.pending is None and path.read_bytes() == before
    assert drive(trial, 5, 5) == unbroken[5:10]


@pytest.mark.parametrize("keep", [0, 50, 4096, 9000, -4096, -1])
def test_a_truncated_file_is_refused_and_left_alone(path, keep):
    cut = path.read_bytes()[:keep]
    path.write_bytes(cut)
    with pytest.raises(TrialFileError, match="damaged"):
        Trial.load(path)
    assert path.read_bytes() == cut


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 99", "upgrade cpcjax"),
        ("UPDATE entries SET json = replace(json, '0.', '1.') WHERE number = 3", "checksum"),
        ("DELETE FROM entries WHERE number = 4", "checksum"),
    ],
)
def test_a_newer_or_altered_file_is_refused(path, statement, message):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute(statement)
    before = path.read_bytes()
    with pytest.raises(TrialFileError, match=message):
        Trial.load(path)
    assert path.read_bytes() == before


def test_a_second_writer_is_refused(path, unbroken):
    first, second = Trial.load(path), Trial.load(path)
    drive(first, 1, 5)
    with pytest.raises(TrialFileError, match="another writer"):
        drive(second, 1, 5)
    drive(first, 1, 6)
    assert Trial.load(path).log()["action"].tolist() == unbroken[:7]


def test_creating_never_overwrites_and_loading_never_creates(path):
    before = path.read_bytes()
    with pytest.raises(TrialFileError, match="already exists"):
        new_trial(path)
    with pytest.raises(TrialFileError, match="no trial"):
        Trial.load(path.with_name("other"))
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_entries_are_strict_json(tmp_path):
    trial = Trial(DOSES, dose_history(), SETTINGS, epsilon=0.001, path=tmp_path / "trial")
    trial.ask(context=0.5, baseline_action=0.8)
    trial.tell(objective=None, outcome=np.inf)
    with closing(sqlite3.connect(tmp_path / "trial")) as connection:
        entries = [
            json.loads(text, parse_constant=pytest.fail)
            for (text,) in connection.execute("SELECT json FROM entries")
        ]
    assert entries[1]["bound"]["values"] == [{"type": "float", "value": "inf"}]


KILLED_IN_A_COMMIT = """
import os, sqlite3, sys
connection = sqlite3.connect(sys.argv[1], isolation_level=None)
connection.execute("PRAGMA cache_size = 1")  # so that pages reach the file before the commit
connection.execute("BEGIN")
connection.executemany("INSERT INTO entries VALUES (NULL, ?, 0)", [("x" * 900,)] * 500)
os._exit(1)
"""


def test_a_backup_is_whole_where_a_plain_copy_is_damaged(path):
    trial = Trial.load(path)
    python("-c", KILLED_IN_A_COMMIT, path)
    assert path.with_name("trial-journal").exists()
    path.with_name("copy").write_bytes(path.read_bytes())
    with pytest.raises(TrialFileError, match=r"damaged.*-journal.*backup"):
        Trial.load(path.with_name("copy"))
    trial.backup(path.parent / "safe" / "backup")
    assert [file.name for file in (path.parent / "safe").iterdir()] == ["backup"]
    assert Trial.load(path.parent / "safe" / "backup").log().equals(trial.log())


def test_a_backup_never_overwrites_and_has_what_another_writer_added(path):
    trial = Trial.load(path)
    drive(Trial.load(path), 1, 5)
    trial.backup(path.with_name("backup"))
    assert Trial.load(path.with_name("backup")).state.step == 6
    with pytest.raises(TrialFileError, match="already exists"):
        trial.backup(path.with_name("backup"))
    with pytest.raises(ValueError, match="no file to back up"):
        new_trial().backup(path.with_name("other"))


@pytest.fixture
def orphan(path):
    """A backup with 12 results, and the journal of a writer that was killed when there were 5."""
    trial = Trial.load(path)
    trial.backup(later := path.with_name("later"))
    drive(Trial.load(later), 7, 5)
    python("-c", KILLED_IN_A_COMMIT, path)
    path.unlink()
    return Trial.load(later)


def test_no_new_file_is_put_beside_the_journal_of_a_deleted_trial(orphan, path):
    for make in new_trial, orphan.backup:
        with pytest.raises(TrialFileError, match="trial-journal is left from"):
            make(path)
    assert not path.exists()


def test_a_backup_that_is_copied_beside_such_a_journal_is_not_lost(orphan, path):
    path.write_bytes(path.with_name("later").read_bytes())
    with pytest.warns(UserWarning, match="kept as .*before-repair"), suppress(TrialFileError):
        assert Trial.load(path).state.step < 12
    (kept,) = path.parent.glob("trial.before-repair-*")
    assert Trial.load(kept).log().equals(orphan.log())


def test_a_folder_that_cannot_be_flushed_and_a_long_name_do_no_harm(tmp_path, monkeypatch):
    def refuse(descriptor):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", refuse)
    new_trial(path := tmp_path / ("n" * 230))
    assert Trial.load(path).state.step == 0
    with pytest.raises(TrialFileError, match="too long"):
        new_trial(tmp_path / ("n" * 300))
