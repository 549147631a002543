"""Stored programs: a later process skips the compiler, and a bad cache costs time alone."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpcjax
from cpcjax._host import cache, outline, programs
from cpcjax._inputs.task import read_task
from cpcjax._math.regression import fit_regression
from cpcjax._step import step
from tests.support import DOSES, QUICK, dose_history, drive, python

ROWS = np.linspace(0, 1, 12).reshape(6, 2) ** 2, np.arange(6.0)[:, None], np.ones(6)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CPCJAX_CACHE", str(tmp_path))
    return tmp_path / "programs"


def as_a_new_process(function=fit_regression, arguments=ROWS, keep=True):
    """The result, and whether the function had to be traced."""
    traced = []

    def watched(*given):
        traced.append(True)
        return function(*given)

    program = programs.Program(watched, programs.signature(arguments), small=False)
    return program.prepare(keep)(*arguments), bool(traced)


def assert_equal(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_a_stored_program_is_loaded_and_gives_the_same(folder):
    assert as_a_new_process(keep=False)[1] and not folder.exists()
    (first, traced), (second, traced_again) = as_a_new_process(), as_a_new_process()
    assert traced and not traced_again
    assert_equal(first, second)


@pytest.mark.parametrize("fault", ["cut", "flipped", "unloadable", "unrunnable", "stale", "a file"])
def test_a_bad_cache_costs_time_and_nothing_else(fault, folder, monkeypatch):
    expected = as_a_new_process(jnp.cumsum, ROWS[2:])[0]
    (path,) = folder.iterdir()
    content = path.read_bytes()
    if fault == "cut":
        path.write_bytes(content[:-9])
    elif fault == "flipped":
        path.write_bytes(content[:-99] + bytes([content[-99] ^ 1]) + content[-98:])
    elif fault == "unloadable":
        cache.write(path.name, cache.read(path.name)[0], b"no program")
    elif fault == "unrunnable":
        other = jax.jit(jnp.cumsum).lower(np.ones(7)).compile().runtime_executable()
        cache.write(path.name, cache.read(path.name)[0], other.serialize())
    elif fault == "stale":
        monkeypatch.setattr(cache, "_installation", lambda: b"another release")
    else:
        shutil.rmtree(folder)
        folder.touch()
    found, traced = as_a_new_process(jnp.cumsum, ROWS[2:])
    assert traced
    assert_equal(found, expected)
    assert as_a_new_process(jnp.cumsum, ROWS[2:])[1] == (fault == "a file")  # else it is mended


def test_a_users_function_is_never_stored(folder):
    for factor in (2, 3):
        given = (jax.tree_util.Partial(lambda x, factor=factor: factor * x),)
        assert as_a_new_process(lambda f: f(1.0), given)[0] == factor
    assert not folder.exists()


def test_the_oldest_programs_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    for name in "abcd":
        cache.write(name, {}, bytes(1000))
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("settings", [QUICK, cpcjax.Settings(preset="paper")])
def test_a_states_structure_is_rebuilt(settings):
    weights = cpcjax.Weights(baseline_action=0.8)
    task = read_task(DOSES, dose_history(), None, None, weights, None)
    structure = jax.tree.structure(jax.eval_shape(step.init, task, settings, jax.random.key(0)))
    assert outline.rebuild(outline.outline(structure)) == structure


@pytest.mark.slow
def test_a_reopened_trial_compiles_nothing_and_goes_on_as_it_would_have(folder, tmp_path):
    code = """
import sys, jax, cpcjax
from cpcjax._host import programs
from tests.support import DOSES, dose_history, drive
before, path, start = dict(jax.config.values), sys.argv[1], int(sys.argv[2])
if start > 5:
    programs._compile = None
if not start:
    cpcjax.Trial(DOSES, dose_history(), omega=0.5, path=path)
print(drive(cpcjax.Trial.load(path), 20, start))
assert dict(jax.config.values) == before
"""
    runs = [python("-c", code, tmp_path / "t", start) for start in (0, 20)]
    assert [run.returncode for run in runs] == [0, 0], runs[-1].stderr
    unbroken = drive(cpcjax.Trial(DOSES, dose_history(), omega=0.5), 40)
    assert [run.stdout.strip() for run in runs] == [str(unbroken[:20]), str(unbroken[20:])]
