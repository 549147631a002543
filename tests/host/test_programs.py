"""Stored programs: a later process skips the compiler, and a bad cache costs time alone."""

import gc
import os
import shutil
from importlib import metadata
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpcjax
from cpcjax._host import cache, executables, programs
from cpcjax._host.process import collector_paused
from cpcjax._inputs.task import read_task
from cpcjax._math.regression import fit_regression
from cpcjax._step import step
from tests.support import DOSES, QUICK, dose_history, drive, python

ROWS = np.linspace(0, 1, 12).reshape(6, 2) ** 2, np.arange(6.0)[:, None], np.ones(6)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CPCJAX_CACHE", str(tmp_path))
    return tmp_path / "programs"


def as_a_new_process(function=fit_regression, arguments=ROWS):
    """The result, and whether the function had to be traced."""
    traced = []

    def watched(*given):
        traced.append(True)
        return function(*given)

    program = programs._program.__wrapped__(watched, executables.signature(arguments), False)
    return program(list(map(executables.as_array, jax.tree.leaves(arguments)))), bool(traced)


def assert_equal(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_a_stored_program_is_loaded_and_gives_the_same(folder):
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
        cache.write(name * 64, {}, bytes(1000))
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("settings", [QUICK, cpcjax.Settings(preset="paper")])
def test_a_states_structure_is_rebuilt(settings):
    weights = cpcjax.Weights(baseline_action=0.8)
    task = read_task(DOSES, dose_history(), None, None, weights, None)
    structure = jax.tree.structure(jax.eval_shape(step.init, task, settings, jax.random.key(0)))
    assert executables.rebuild(executables.outline(structure)) == structure


@pytest.mark.release
def test_a_reopened_trial_compiles_nothing_and_goes_on_as_it_would_have(folder, tmp_path):
    code = """
import sys, jax, cpcjax
from cpcjax._host import executables
from tests.support import DOSES, dose_history, drive
before, path, start = dict(jax.config.values), sys.argv[1], int(sys.argv[2])
if start > 5:
    executables.compiled = None
if not start:
    cpcjax.Trial(DOSES, dose_history(), omega=0.5, path=path)
print(drive(cpcjax.Trial.load(path), 20, start))
assert dict(jax.config.values) == before
"""
    runs = [python("-c", code, tmp_path / "t", start) for start in (0, 20)]
    assert [run.returncode for run in runs] == [0, 0], runs[-1].stderr
    unbroken = drive(cpcjax.Trial(DOSES, dose_history(), omega=0.5), 40)
    assert [run.stdout.strip() for run in runs] == [str(unbroken[:20]), str(unbroken[20:])]


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("jax_random_seed_offset", 7),
        ("jax_high_dynamic_range_gumbel", True),
        ("jax_threefry_partitionable", False),
    ],
)
def test_an_option_that_changes_a_program_is_in_its_key(option, value, folder):
    def draw(seed):
        return jax.random.gumbel(jax.random.key(seed))

    usual = jax.config.values[option]
    jax.config.update(option, value)
    try:
        unusual = as_a_new_process(draw, (1,))[0], programs.call(draw, 1)
    finally:
        jax.config.update(option, usual)
    found, traced = as_a_new_process(draw, (1,))
    assert traced and found == programs.call(draw, 1) and found not in unusual


def test_an_option_that_changes_no_program_shares_it(folder):
    as_a_new_process(jnp.cumsum, ROWS[2:])
    with jax.numpy_rank_promotion("raise"), jax.log_compiles():
        assert not as_a_new_process(jnp.cumsum, ROWS[2:])[1]


class Renamed:
    """An object of jaxlib's, as it would be after one of its methods was renamed."""

    def __init__(self, inner, missing):
        self.inner, self.missing = inner, missing

    def __getattr__(self, name):
        if name == self.missing:
            raise AttributeError(name)
        found = getattr(self.inner, name)
        if name == "client":
            return Renamed(found, self.missing)
        if name == "deserialize_executable":
            return lambda code, devices: Renamed(found(code, [devices[0].inner]), self.missing)
        return found


@pytest.mark.parametrize(
    "call", ["serialize", "get_parameter_layouts", "deserialize_executable", "execute"]
)
def test_a_renamed_call_of_jaxlib_skips_the_cache(call, folder, monkeypatch):
    executable, device = jax.stages.Compiled.runtime_executable, jax.local_devices()[0]
    monkeypatch.setattr(
        jax.stages.Compiled, "runtime_executable", lambda self: Renamed(executable(self), call)
    )
    monkeypatch.setattr(jax, "local_devices", lambda: [Renamed(device, call)])
    for _ in range(2):
        found, traced = as_a_new_process(jnp.cumsum, (jnp.ones(3),))
        assert traced and found.tolist() == [1, 2, 3]


@pytest.mark.slow
@pytest.mark.parametrize("change", ["source", "XLA_FLAGS"])
def test_a_programs_name_describes_the_code_that_was_loaded(change, folder, tmp_path):
    """A copy of the package is changed after one process has imported it."""
    code = """
import os, pathlib, sys, numpy as np
from cpcjax._host import cache, programs
from cpcjax._math import probe
if sys.argv[1] == "source":
    pathlib.Path(probe.__file__).write_text("def answer(x): return x + 20")
if sys.argv[1] == "XLA_FLAGS":
    programs.call(probe.answer, 0)
    os.environ["XLA_FLAGS"] = ""
print(programs.call(probe.answer, np.int32(0)), cache.name_for([]))
"""
    shutil.copytree(Path(cpcjax.__file__).parent, tmp_path / "cpcjax")
    (tmp_path / "cpcjax/_math/probe.py").write_text("def answer(x): return x + 1")
    first = python("-c", code, change, cwd=tmp_path)
    flags = {"XLA_FLAGS": ""} if change == "XLA_FLAGS" else {}
    later = python("-c", code, "nothing", cwd=tmp_path, env=os.environ | flags)
    (old, old_name), (new, new_name) = first.stdout.split(), later.stdout.split()
    assert (old, new) == ("1", "20" if change == "source" else "1") and old_name != new_name


def test_the_versions_are_those_that_were_loaded(monkeypatch):
    monkeypatch.setattr(metadata, "version", lambda name: "installed since")
    assert cache.versions.__wrapped__()["jax"] == jax.__version__


def test_only_our_own_files_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 1500)
    (folder / "drafts").mkdir(parents=True)
    theirs = [folder / name for name in ("notes.txt", "f" * 64, "drafts/one")]
    for path in theirs:
        path.write_bytes(bytes(2000))
        os.utime(path, (1, 1))
    os.utime(folder / "drafts", (0, 0))
    for name in "ab":
        cache.write(name * 64, {}, bytes(1000))
    assert all(path.exists() for path in theirs)
    assert sum(cache.read(name * 64) is not None for name in "ab") == 1


def test_jaxs_own_cache_is_bounded_too(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    compiled = cache.folder_for_jax()
    names = ["notes.txt", *(f"jit_flat-{letter * 64}-cache" for letter in "abc")]
    for age, name in enumerate(names):
        (compiled / name).write_bytes(bytes(1000))
        os.utime(compiled / name, (age, age))
    assert {path.name for path in cache.folder_for_jax().iterdir()} == {names[0], *names[2:]}


@pytest.mark.skipif(os.name != "posix", reason="permissions are those of POSIX")
class TestPrivacy:
    def test_a_new_folder_is_private_whatever_the_umask(self, tmp_path, monkeypatch):
        monkeypatch.setenv("CPCJAX_CACHE", str(root := tmp_path / "new"))
        umask = os.umask(0)
        try:
            cache.write("a" * 64, {}, b"")
        finally:
            os.umask(umask)
        assert [path.stat().st_mode & 0o777 for path in (root, root / "programs")] == [0o700] * 2

    @pytest.mark.parametrize("fault", ["open", "open to the group", "open parent", "not ours"])
    def test_a_folder_that_others_can_write_to_is_skipped(self, fault, folder, monkeypatch):
        cache.write("a" * 64, {}, b"")
        assert cache.read("a" * 64) is not None
        if fault == "not ours":
            monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
        else:
            where = folder.parent if fault == "open parent" else folder
            where.chmod(0o770 if "group" in fault else 0o777)
        with pytest.warns(UserWarning, match="other users can write.*CPCJAX_CACHE"):
            assert cache.read("a" * 64) is None
        cache.write("b" * 64, {}, b"")
        assert len(list(folder.iterdir())) == 1


def test_an_expected_program_is_compiled_once_and_fails_only_when_called(folder, monkeypatch):
    def double(x):
        return 2 * x

    def triple(x):
        return 3 * x

    compile, calls = executables.compiled, []
    monkeypatch.setattr(executables, "compiled", lambda *x: calls.append(x) or compile(*x))
    shape = programs.expect(double, jax.ShapeDtypeStruct((3,), float))
    assert shape.shape == (3,) and programs.call(double, np.ones(3)).sum() == 6
    assert programs.expect(double, np.ones(3)) == shape and len(calls) == 1
    monkeypatch.setattr(executables, "compiled", lambda *_: 1 / 0)
    programs.expect(triple, np.ones(3))
    with pytest.raises(ZeroDivisionError):
        programs.call(triple, np.ones(3))
    monkeypatch.setattr(executables, "compiled", compile)
    assert programs.call(triple, np.ones(3)).sum() == 9


@pytest.mark.parametrize("is_enabled", [True, False])
def test_the_collector_is_left_as_the_host_program_had_it(is_enabled):
    (gc.enable if is_enabled else gc.disable)()
    try:
        with pytest.raises(KeyError), collector_paused():
            with collector_paused():
                pass
            assert not gc.isenabled()
            raise KeyError
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()
