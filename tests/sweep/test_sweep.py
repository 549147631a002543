import re
import sys
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import cpcjax
from cpcjax._sweep import program, results, summary
from cpcjax._sweep.execution import Checkpoint, agrees, execute
from cpcjax._sweep.grid import read_axes
from cpcjax._sweep.job import plan_job
from cpcjax.problems import Reactor, Synthetic
from tests.support import DOSING, GIVEN_PRIORS

SETTINGS = cpcjax.Settings(steps=30, alpha=0.3, omega=0.3, epsilon=0.02, eta=0.3, **GIVEN_PRIORS)
OMEGAS = [0.1, 0.3]
sweep = partial(cpcjax.sweep, DOSING, SETTINGS, omega=OMEGAS, methods=["cpc", "bo"], chunk_size=4)


@pytest.fixture(scope="module")
def runs():
    return sweep(seeds=7)


@pytest.mark.slow
@pytest.mark.parametrize("preset", [pytest.param("default", marks=pytest.mark.release), "paper"])
def test_eager_jit_vmap_and_sweep_agree(preset):
    problem, settings = (
        Synthetic(candidates=30),
        cpcjax.Settings(steps=30, alpha=0.3, omega=0.3, preset=preset),
    )
    swept = cpcjax.sweep(problem, settings, seeds=3).isel(methods=0, omega=0)
    batched = jax.vmap(cpcjax.run, (None, None, 0))(problem, settings, jnp.arange(3)).trace
    np.testing.assert_allclose(batched.action, swept.action, rtol=1e-12)
    np.testing.assert_allclose(batched.bound, swept.bound, rtol=1e-7)
    for run in (cpcjax.run, jax.jit(cpcjax.run)):
        np.testing.assert_allclose(
            run(problem, settings, 2).trace.action, swept.action[2], rtol=1e-12
        )


@pytest.mark.release
def test_op_by_op_execution_agrees():
    settings = replace(SETTINGS, steps=12, eta=1.0)
    with jax.disable_jit():
        eager = cpcjax.run(DOSING, settings, 1)
    np.testing.assert_array_equal(eager.trace.action, cpcjax.run(DOSING, settings, 1).trace.action)


@pytest.mark.slow
def test_a_seed_does_not_depend_on_chunks_or_company(runs):
    xarray.testing.assert_equal(sweep(seeds=[5, 2]), runs.sel(seed=[5, 2]))
    xarray.testing.assert_allclose(sweep(seeds=7, chunk_size=3), runs, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.release
def test_the_accelerator_layout_agrees(runs):
    job = plan_job(DOSING, SETTINGS, 7, ["cpc", "bo"], read_axes(SETTINGS, OMEGAS, {}))
    xarray.testing.assert_allclose(
        execute(replace(job, mode=job.mode._replace(wide=True))),
        runs.drop_vars("is_guarded"),
        rtol=1e-10,
    )


@pytest.mark.slow
def test_a_simulator_with_linear_algebra_does_not_deadlock():
    def observe(noise, context, action):
        return -action, jnp.linalg.eigvalsh(jnp.eye(30) * (context + action) + 0.001 * noise)[0]

    assert cpcjax.sweep(replace(DOSING, observe=observe), SETTINGS, seeds=64).sizes["seed"] == 64


@pytest.mark.slow
def test_new_numbers_do_not_recompile(runs, compilations):
    other = replace(SETTINGS, alpha=0.4, epsilon=0.05, eta=1, omega=2)
    cpcjax.sweep(
        DOSING, other, omega=[1, 2], methods=["oracle", "cpc"], seeds=range(100, 120), chunk_size=4
    )
    assert not compilations
    cpcjax.run(DOSING, SETTINGS, 0)
    assert compilations  # so the listener works
    compilations.clear()
    cpcjax.run(DOSING, replace(other, eta=1.0, omega=2.0), 5, method="bo")
    assert not compilations


@pytest.mark.release
def test_any_number_can_be_an_axis():
    over = {"alpha": [0.3, 0.4], "problem.noise": [0.01, 1.0], "outcome_prior.noise": [0.1]}
    runs = cpcjax.sweep(Synthetic(candidates=9), SETTINGS, seeds=3, over=over)
    assert runs.flagged.dims == (
        "methods",
        "omega",
        "alpha",
        "problem.noise",
        "outcome_prior.noise",
        "seed",
    )
    one = cpcjax.run(Synthetic(candidates=9, noise=1.0), replace(SETTINGS, alpha=0.4), 1)
    np.testing.assert_allclose(
        runs.bound.sel({"alpha": 0.4, "problem.noise": 1.0, "seed": 1})[0, 0, 0], one.trace.bound
    )
    assert np.allclose(runs.alpha_prime.sel(alpha=0.4), 0.38)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": 10**9}, r"4,000,000,000 runs needs about [\d,.]+ GB"),
        ({"chunk_size": 10**9}, "a chunk of 1,000,000,000 seeds needs"),
        ({"chunk_size": 2.5}, "chunk_size must be"),
        ({"seeds": 0}, "at least one seed"),
        ({"seeds": [1, 1]}, "different whole numbers"),
        ({"omega": [-1]}, "omega must be"),
        ({"over": {"omgea": [1]}}, "no number called omgea"),
        ({"over": {"drift": [1]}}, "give the settings a drift"),
        ({"over": {"eta": [1], "alpha+eta": [1]}}, "eta is on two axes"),
        ({"over": {"steps": [10.5]}}, "steps must be a whole number"),
        ({"over": {"steps": [30, 10]}}, "with steps = 10: no guarantee is possible"),
        ({"over": {"preset.scores": ["plain", "best"]}}, "scores must be"),
        ({"over": {"problem.n": [10]}}, "no number called n. .*Here there are candidates"),
        ({"over": {"search.heat": [1]}}, "give the settings or a method a cpcjax.Search"),
        ({"traces": ["actions"]}, "no trace called 'actions': choose from action"),
        ({"over": {"eta": [0.01]}}, "eta >= "),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sweep(**{"seeds": 2} | options)


class Stop(Exception):
    pass


@pytest.mark.slow
def test_an_interrupted_sweep_resumes_and_refuses_other_settings(runs, tmp_path):
    def interrupt(done, total):
        if done:
            raise Stop

    with pytest.raises(Stop):
        sweep(seeds=7, checkpoint=tmp_path, progress=interrupt)
    with pytest.raises(ValueError, match="other axes"):
        sweep(seeds=7, checkpoint=tmp_path, omega=[0.1, 0.4])
    with pytest.raises(ValueError, match="other code"):
        changed = replace(DOSING, baseline=lambda key, context: 0.7)
        cpcjax.sweep(changed, SETTINGS, **sweep.keywords, seeds=7, checkpoint=tmp_path)
    reports = []
    xarray.testing.assert_equal(
        sweep(seeds=7, checkpoint=tmp_path, progress=lambda *r: reports.append(r)), runs
    )
    assert reports == [(16, 28), (28, 28)]
    xarray.testing.assert_equal(sweep(seeds=7, progress=False), runs)
    (tmp_path / "1.npz").write_bytes((tmp_path / "1.npz").read_bytes()[:500])
    xarray.testing.assert_equal(sweep(seeds=7, checkpoint=tmp_path), runs)
    with pytest.raises(ValueError, match="other chunk_size"):
        sweep(seeds=7, checkpoint=tmp_path, chunk_size=3)
    assert plan_job(DOSING, SETTINGS, 7, ["cpc", "bo"], {"omega": OMEGAS}).chunk_size != 4
    xarray.testing.assert_equal(sweep(seeds=7, checkpoint=tmp_path, chunk_size=None), runs)


def test_a_chunk_from_before_gain_bound_steps_can_be_resumed(tmp_path):
    old = {"gain_bound": np.ones((2, 1, 5, 1))}
    (store := Checkpoint(tmp_path, {})).write(0, old)
    fresh, stored = old | {"gain_bound_steps": np.ones((2, 1, 5), np.int32)}, store.read(0)
    assert agrees(fresh, stored) and stored["gain_bound_steps"].shape == (2, 1, 5)
    assert not agrees(fresh | {"gain_bound": np.zeros((2, 1, 5, 1))}, stored)
    assert not agrees(fresh | {"gain_bound": np.ones((2, 1, 5, 2))}, stored)


@pytest.mark.parametrize("size", [3, 33, 64, 1000])
def test_a_resumed_sweep_keeps_its_chunk_size(size):
    job = plan_job(DOSING, SETTINGS, 100, ["cpc"], {"omega": OMEGAS})
    assert job.resumed(size).chunk_size == size
    with pytest.raises(ValueError, match="smaller chunk_size"):
        job.resumed(10**12)  # as a damaged checkpoint might ask


@pytest.mark.parametrize(
    ("platform", "preset"),
    [
        pytest.param("cuda", "default", marks=pytest.mark.slow),
        pytest.param("tpu", "default", marks=pytest.mark.release),
        ("cuda", "paper"),
    ],
)
def test_the_sweep_lowers_for_accelerators_without_host_callbacks(platform, preset):
    settings = cpcjax.Settings(preset=preset)
    with jax.enable_x64(platform == "cuda"):
        job = plan_job(Reactor(), settings, 8, ["cpc", "bo"], read_axes(settings, OMEGAS, {}))
        chunk = jax.jit(partial(program.run_chunk, mode=job.mode._replace(wide=True)))
        exported = jax.export.export(chunk, platforms=[platform])(*job.arguments([0]))
    text = exported.mlir_module()
    calls = " ".join(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo.while" in text and "callback" not in calls and "lapack" not in calls


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:a fixed beta")
@pytest.mark.parametrize("name", ["beta", "confidence", "preset.objective_beta", "alpha+eta"])
def test_every_name_gives_an_axis_that_can_be_stored(name, tmp_path):
    settings = replace(SETTINGS, eta=1.0)
    runs = cpcjax.sweep(DOSING, settings, seeds=2, over={name: [0.6, 0.9]})
    results.save(runs, tmp_path)
    assert cpcjax.load_sweep(tmp_path).flagged[name].values.tolist() == [0.6, 0.9]


def test_true_draws_a_bar_on_a_terminal_and_nothing_elsewhere(runs, capsys, monkeypatch):
    xarray.testing.assert_equal(sweep(seeds=7, progress=True), runs)
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    sweep(seeds=7, progress=True)
    assert "28/28" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_an_interval_with_an_infinite_end_is_summarised_in_silence():
    assert summary.interval(np.array([np.inf, 1.0]))[0] == np.inf
