import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import cpcjax
from cpcjax.problems import Reactor, Synthetic, reactor
from cpcjax.problems._synthetic import _bumps
from tests.support import clearly_above


def rates(celsius, ph):
    t, r = celsius + 273, 8.314
    water = 47.522423477254065 + 0.06931572301966918 * t - 0.00014440077466393135 * t**2
    heats = np.array([-30.2, -19.0, -5.5, -14.2]) * 1e3
    tautomers = np.array([59.2, 26.4, 0.6, 6.4]) * np.exp(-heats / r * (1 / t - 1 / 303))
    energies = np.array([127, 133, 97, 64, 129]) * 1e3
    k = (
        np.exp(np.array([1.44, -4.22, -3.25, -5.14, -4.92]) - energies / r * (1 / t - 1 / 381))
        * 10**-ph
    )
    made = k[0] * (tautomers[1] + tautomers[3]) / (1 + tautomers.sum()) / water
    return made, made + k[1] + k[4], k[2] + k[3]


def integrate(celsius, ph, minutes):
    made, used, lost = rates(celsius, ph)
    solution = solve_ivp(
        lambda t, y: [used * (1 - y[0]), made * (1 - y[0]) - lost * y[1]],
        (0, minutes), [0, 0], method="LSODA", rtol=1e-11, atol=1e-20,
    )  # fmt: skip
    converted, hmf = solution.y[:, -1]
    return 100 * hmf, 100 * converted, 100 * hmf / converted


def test_the_reactor_matches_the_published_model(data):
    table = np.loadtxt(data / "reactor_reference.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(reactor.simulate(*table.T[:3])[:2], table.T[3:], atol=0.011, rtol=0)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 2e-4)])
def test_the_reactor_matches_an_integration(dtype, tolerance):
    meeting = brentq(
        lambda t: np.subtract(*rates(t, 0.0)[1:]), 20, 200
    )  # where the two decay rates meet
    conditions = [
        (t, ph, m) for t in (100, 130, 165, meeting) for ph in (0.0, 1.0) for m in (1e-6, 0.5, 5)
    ]
    found = np.transpose(reactor.simulate(*np.array(conditions, dtype).T))
    assert found.dtype == dtype
    np.testing.assert_allclose(
        found, [integrate(*c) for c in conditions], rtol=tolerance, atol=1e-9
    )


def test_the_reactor_has_a_selectivity_at_no_time():
    assert reactor.simulate(110, 0.8, 0).selectivity_percent == pytest.approx(
        integrate(110, 0.8, 1e-7)[2]
    )


@pytest.mark.parametrize(("length", "width"), [(1, 1), (0.1, 1), (1, 5)])
def test_the_synthetic_functions_have_the_stated_kernels(length, width):
    x = np.linspace(0, width, 30)[:, None]
    bumps = _bumps(x, length, width)
    np.testing.assert_allclose(bumps @ bumps.T, np.exp(-0.5 * ((x - x.T) / length) ** 2), atol=2e-5)


@pytest.mark.slow
@pytest.mark.release
def test_the_defaults_are_safe_and_make_progress_on_the_reactor():
    runs = cpcjax.sweep(
        Reactor(), cpcjax.Settings(), seeds=24, omega=[0.01, 20], methods=["cpc", "oracle", "bo"]
    )
    cpc = runs.sel(methods="cpc")
    assert not any(clearly_above(runs.violations[m, w], 10) for m in (0, 1) for w in (0, 1))
    assert clearly_above(runs.violations.sel(methods="bo", omega=20), 50)
    assert clearly_above((cpc.best_safe_objective - 2 * cpc.baseline_objective)[1], 0)
    assert clearly_above(cpc.fallbacks[0] - cpc.fallbacks[1], 0)
    assert (
        runs.baseline_objective == cpc.baseline_objective
    ).all()  # the methods share their draws
    assert np.isfinite(runs.best_safe_objective).all()


@pytest.mark.slow
def test_the_logged_reactor_has_finite_bounds_for_both_baselines():
    runs = cpcjax.sweep(
        Reactor(baselines=2, logged=True), cpcjax.Settings(preset="paper", omega=0.01), seeds=4
    )
    assert (runs.infinite_bounds == 0).all() and (runs.fallback_shortfalls > 0).all()


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.release)])
@pytest.mark.slow
def test_a_float32_run_stays_float32(x64):
    def problem(key):
        drawn = Synthetic()(key)
        return cpcjax.Problem(**vars(drawn) | {"candidates": drawn.candidates.astype("float32")})

    with jax.enable_x64(x64):
        runs = cpcjax.sweep(problem, cpcjax.Settings(omega=1.0), seeds=24)
    assert runs.mean_objective.dtype == runs.bound.dtype == np.float32
    assert clearly_above(runs.mean_objective - runs.baseline_objective, 0)
