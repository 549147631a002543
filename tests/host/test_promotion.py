"""A host program may forbid implicit broadcasting, type promotion or NaN in its own code."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import cpcjax
from cpcjax import conformal, gp, problems, safe_set, schedule
from cpcjax._host import programs
from tests.support import DOSES, DOSING, PRIOR, QUICK, dose_history, drive


def strictly(function, *arguments):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        return function(*arguments)


def a_bound():
    return conformal.quantile(conformal.tabulate(jnp.arange(9), jnp.arange(9)), 0.4)


def a_beta():
    return schedule.beta(schedule.init(100, 0.09), jnp.int32(2), jnp.int32(10))


def a_choice():
    points = jnp.linspace(0, 1, 5)[:, None]
    process = gp.observe(gp.init(PRIOR, 4, points[0], candidates=points), points[0], 1.0)
    q = gp.posterior(process, points[:1])
    safe = safe_set.certified([q], 2.0)
    return (
        q.covariance(jnp.arange(2), jnp.arange(3)),
        safe_set.expanders([q], safe, 2.0),
        safe_set.most_uncertain(q, [q], safe, 2.0),
        safe_set.highest_bound(q, safe, 2.0),
    )


def some_products():
    return problems.reactor.simulate(jnp.arange(110, 113), jnp.ones((2, 1)), 5)


def a_simulated_step():
    problem = problems.Synthetic(bias=1.0)(key := jax.random.key(0))
    context = problem.context(key, jnp.int32(3))
    return problem.observe(0.0, context, 0.5), problem.predictor(context, 0.5)


@pytest.mark.parametrize("piece", [a_bound, a_beta, a_choice, some_products, a_simulated_step])
def test_each_public_piece_traces_as_usual(piece):
    assert strictly(jax.eval_shape, lambda: piece()) == jax.eval_shape(piece)


def test_the_hosts_choice_is_back_afterwards():
    with pytest.raises(ValueError, match="rank_promotion"):
        strictly(lambda: (jax.eval_shape(a_beta), jnp.add(np.ones((2, 2)), np.ones(2))))


@pytest.mark.release
def test_a_trial_decides_as_usual(monkeypatch):
    def actions():
        return drive(cpcjax.Trial(DOSES, dose_history(), QUICK), 3)

    monkeypatch.setenv("CPCJAX_CACHE", os.devnull)
    programs.forget()  # A program that is at hand would not be traced again.
    jax.clear_caches()
    strict = strictly(actions)
    programs.forget()
    assert strict == actions()


@pytest.mark.release
def test_a_sweep_runs_on_its_threads_with_the_options_set_for_the_process():
    usual = cpcjax.sweep(DOSING, QUICK, seeds=4, chunk_size=2)
    programs.forget()
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    try:
        xarray.testing.assert_equal(cpcjax.sweep(DOSING, QUICK, seeds=4, chunk_size=2), usual)
    finally:
        jax.config.update("jax_numpy_rank_promotion", "allow")
        jax.config.update("jax_numpy_dtype_promotion", "standard")


@pytest.mark.release
def test_a_trial_and_a_sweep_work_with_jaxs_debugging_aids_switched_on(tmp_path):
    def run(path):
        trial = cpcjax.Trial(DOSES, dose_history(), QUICK, path=path)
        assert trial.state.search is not None and trial.plan().budget
        drive(trial, 3)
        trial = cpcjax.Trial.load(path)
        assert "3 of" in repr(trial)
        return trial.log()["action"].tolist(), cpcjax.sweep(DOSING, QUICK, seeds=4, chunk_size=2)

    usual = run(tmp_path / "usual")
    aids = {"jax_debug_nans": True, "jax_debug_infs": True, "jax_transfer_guard": "disallow"}
    before = {name: jax.config.values[name] for name in aids}
    try:
        for name, value in aids.items():
            jax.config.update(name, value)
        found = run(tmp_path / "debugged")
        with pytest.raises(FloatingPointError):  # the host's own code is still checked
            jnp.log(jax.device_put(-1.0))
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
    assert found[0] == usual[0]
    xarray.testing.assert_equal(found[1], usual[1])
