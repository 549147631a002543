"""A program in stages gives what the whole would, and compiles again only what was edited."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpcjax
from cpcjax._host import cache, executables, stages
from tests.support import DOSING, QUICK

SEEDS, TABLE = np.arange(3, dtype=np.int32), np.arange(4.0)


def simulation(noise=0.5, last=jnp.sum):
    def function(seed, table):
        key = jax.random.key(seed, impl="rbg")
        drawn = table + noise * jax.random.normal(key, (4,))

        def observe(x):
            return x + jax.random.uniform(key) * table[1]

        yield
        fitted = {"order": jnp.argsort(drawn), "is_high": drawn > 2, "none": drawn[:0]}
        yield
        return {"total": last(observe(drawn[fitted["order"]])), "is_high": ~fitted["is_high"]}

    return function


@pytest.fixture
def as_a_new_process(tmp_path, monkeypatch):
    """Checks the results, and returns how many stages were compiled."""
    monkeypatch.setenv("CPCJAX_CACHE", str(tmp_path))
    compiled, calls = executables.compiled, []
    monkeypatch.setattr(executables, "compiled", lambda *x: calls.append(x) or compiled(*x))

    def run(function, is_ours=False):
        calls.clear()
        staged = stages.Staged(function, executables.signature((SEEDS, TABLE)), True, is_ours)
        found = staged([SEEDS, TABLE])
        for seed in SEEDS:
            for name, value in stages.at_once(function, seed, TABLE).items():
                np.testing.assert_allclose(found[name][seed], value)
        return len(calls)

    return run


def test_only_a_stage_that_was_edited_is_compiled_again(as_a_new_process):
    edits = simulation(), simulation(), simulation(noise=0.6), simulation(last=jnp.max)
    assert list(map(as_a_new_process, edits)) == [3, 0, 1, 1]


@pytest.mark.release
def test_an_edited_number_in_a_simulator_leaves_the_steps_compiled(monkeypatch):
    def sweep(price):
        def mean(context, dose):
            return jnp.where(dose > 0.0, -price * dose, 0.0), context + dose

        def observe(noise, context, dose):
            return mean(context, dose)[0], context + dose + 0.05 * noise

        runs = cpcjax.sweep(replace(DOSING, observe=observe, mean=mean), QUICK, seeds=2)
        assert runs.action.std() > 0
        np.testing.assert_allclose(runs.objective.squeeze(), -price * runs.action.squeeze())
        return runs.regret.values / price

    before, compiled, calls = sweep(2.0), executables.compiled, []
    monkeypatch.setattr(executables, "compiled", lambda *x: calls.append(x) or compiled(*x))
    np.testing.assert_allclose(sweep(4.0), before)
    assert len(calls) == 1


def test_a_stage_that_calls_python_is_never_stored(as_a_new_process):
    def calling(function):
        return simulation(last=lambda x: jax.pure_callback(function, x[0], x))

    assert [as_a_new_process(calling(f)) for f in (np.min, np.max)] == [3, 1]


def test_our_own_program_is_found_without_tracing(as_a_new_process, monkeypatch):
    assert as_a_new_process(simulation(), is_ours=True) == 3
    monkeypatch.setattr(stages, "cut", lambda *_: pytest.fail("it was traced"))
    assert as_a_new_process(simulation(), is_ours=True) == 0


@pytest.mark.parametrize("fault", ["missing", "unloadable", "unrunnable"])
def test_a_bad_stage_costs_time_and_nothing_else(fault, as_a_new_process, tmp_path):
    as_a_new_process(simulation(), is_ours=True)
    path = max((tmp_path / "programs").iterdir(), key=lambda x: x.stat().st_size)
    other = jax.jit(jnp.cumsum).lower(np.ones(7)).compile().runtime_executable().serialize()
    if fault == "missing":
        path.unlink()
    else:
        cache.write(path.name, cache.read(path.name)[0], other if "run" in fault else b"no program")
    assert as_a_new_process(simulation(), is_ours=True) > 0
    assert as_a_new_process(simulation(), is_ours=True) == 0
