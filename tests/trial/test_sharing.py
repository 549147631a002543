"""A trial in threads, copies and other programs, and fair requests that must not fail."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import PurePosixPath, PureWindowsPath

import jax
import numpy as np
import pytest
from tinygp import kernels, transforms

import cpcjax
from cpcjax import History, Prior, Trial
from cpcjax._trial.store.journal import file_uri
from tests.support import DOSES, QUICK, dose_history, drive, true_mean


def quick(**options):
    return Trial(DOSES, dose_history(), **{"settings": QUICK} | options)


def test_two_threads_tell_at_once(tmp_path):
    trial, both = quick(path=tmp_path / "t"), threading.Barrier(2)

    def tell():
        both.wait()
        trial.tell(objective=0, outcome=1.3)

    with ThreadPoolExecutor(2) as pool:
        for _ in range(8):
            trial.ask(context=0.5, baseline_action=0.8)
            calls = [pool.submit(tell), pool.submit(tell)]
            assert sum(call.exception() is None for call in calls) == 1
    assert Trial.load(tmp_path / "t").state.step == 8


@pytest.mark.parametrize("duplicate", [copy.deepcopy, copy.copy])
def test_a_copy_leaves_the_file_alone(duplicate, tmp_path):
    trial = quick(path=tmp_path / "t")
    drive(trial, 2)
    before = (tmp_path / "t").read_bytes()
    rehearsed = drive(duplicate(trial), 3, 2)
    assert (tmp_path / "t").read_bytes() == before and drive(trial, 3, 2) == rehearsed


def test_a_trial_sent_to_a_float32_program_keeps_its_numbers():
    past = dose_history()
    history = History(context=past.context, action=past.action, outcome=past.outcome + 1e6)
    trial = Trial(DOSES, history, QUICK)
    with jax.enable_x64(False):
        sent = pickle.loads(pickle.dumps(trial))
        found = [t.ask(context=0.5, baseline_action=0.8).bound for t in (trial, sent)]
    assert found[0] == found[1]


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    drive(quick(path="~/t"), 1)
    assert (tmp_path / "home" / "t").exists() and not (tmp_path / "~").exists()
    assert Trial.load("~/t").state.step == 1
    (tmp_path / "home").rename(tmp_path / "~")  # where 0.1.0 put it
    assert Trial.load("~/t").state.step == 1


@pytest.mark.release
def test_reweighting_with_a_predictor_of_your_own(tmp_path):
    """Its errors grow with the context, so a population of high contexts needs a wider margin."""

    def predictor(context, action):
        return action

    trial = quick(predictor=predictor, epsilon=0.1, path=tmp_path / "t")
    before = trial.recommend(context=0.5, baseline_action=0.8).bound
    trial.reweight(np.random.default_rng(0).uniform(size=300) ** 0.3)
    after = Trial.load(tmp_path / "t", predictor=predictor).ask(context=0.5, baseline_action=0.8)
    assert before + 0.02 < after.bound < 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A JAX array is being set as static")
def test_a_subspace_prior_loads(tmp_path):
    prior = Prior(transforms.Subspace(np.array([1, 0]), kernels.ExpSquared(0.7)), noise=0.1)
    trial = quick(settings=replace(QUICK, outcome_prior=prior), path=tmp_path / "t")
    assert drive(trial, 3) == drive(quick(), 3)
    assert drive(Trial.load(tmp_path / "t"), 3, 3) == drive(quick(), 6)[3:]


@pytest.mark.release
def test_a_quasiseparable_kernel_works_or_says_why_not():
    def decisions(kernel, **options):
        return drive(quick(settings=replace(QUICK, outcome_prior=Prior(kernel, **options))), 6)

    context = {"context_kernel": kernels.ExpSquared(1.0), "noise": 0.1}
    ours = decisions(kernels.quasisep.Matern32(0.5), **context)
    assert ours == decisions(kernels.Matern32(0.5), **context)
    with pytest.raises(ValueError, match="takes one number"):
        decisions(kernels.quasisep.Matern32(0.5))


def test_a_trials_state_in_the_pure_functions():
    with jax.enable_x64(False):
        trial = quick()
        with pytest.warns(UserWarning, match="float64.*jax_enable_x64 is off"):
            pure = cpcjax.ask(trial.state, context=0.5, baseline_action=0.8)
    assert pure.bound[0] == pytest.approx(trial.ask(context=0.5, baseline_action=0.8).bound, 1e-12)
    with pytest.raises(ValueError, match="a Trial's"):
        cpcjax.ask(quick(predictor=true_mean).state, context=0.5, baseline_action=0.8)


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (PureWindowsPath(r"\\lab\share\my trial"), "file:////lab/share/my%20trial"),
        (PureWindowsPath(r"C:\data\t"), "file:///C:/data/t"),
        (PurePosixPath("/data/50%?#é"), "file:///data/50%25%3F%23%C3%A9"),
    ],
)
def test_file_addresses_have_no_host(path, uri):
    assert file_uri(path) == uri


def test_a_write_asks_for_a_full_flush(tmp_path):
    with quick(path=tmp_path / "t")._record.journal._connect("read") as connection:
        assert connection.execute("PRAGMA fullfsync").fetchone() == (1,)


def test_a_handle_that_has_fallen_behind_reads_the_file_and_cannot_write(tmp_path):
    first = quick(path=tmp_path / "t")
    risky = {"context": 0.5, "baseline_action": 0.8, "suggestion": 0.0}
    assert not first.ask(**risky).is_fallback
    second = Trial.load(tmp_path / "t")
    while second.ask(**risky).reason is not cpcjax.Reason.BUDGET:
        second.tell(objective=0, outcome=-9.0)
    second.tell(objective=0, outcome=1.3)
    second.ask(**risky, id="theirs")
    for _ in range(2):  # Reading must not make it safe to write.
        for write in (
            lambda: first.ask(**risky),
            lambda: first.tell(objective=0, outcome=1.3),
            lambda: first.give_up("theirs"),
            lambda: first.correct(outcome=1.3),
            lambda: first.tell_batch({"id": ["theirs"], "objective": [0], "outcome": [1.3]}),
        ):
            with pytest.raises(cpcjax.TrialFileError, match="another writer"):
                write()
        assert first.log().equals(second.log()) and repr(first) == repr(second)
        assert first.pending is None and list(copy.copy(first).awaited) == ["theirs"]
    advice = [trial.recommend(context=0.5, baseline_action=0.8) for trial in (first, second)]
    assert str(advice[0]) == str(advice[1])
    second.give_up("theirs")
    assert first.state.step == second.state.step


def test_a_handle_whose_file_is_replaced_damaged_or_gone(tmp_path):
    trial = quick(path=tmp_path / "t")
    drive(trial, 2)
    quick(path=tmp_path / "other", seed=1)
    (tmp_path / "other").replace(tmp_path / "t")
    with pytest.raises(cpcjax.TrialFileError, match="another trial"):
        trial.log()
    (tmp_path / "t").write_bytes(b"not a trial" * 100)
    with pytest.warns(UserWarning, match="as this program last knew it"):
        assert len(trial.log()) == 2
    (tmp_path / "t").unlink()
    assert len(trial.log()) == 2
