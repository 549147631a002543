"""Logged policies, covariate shift, changepoints and drift: each handled, and each ignored."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cpcjax
from cpcjax import Changepoint, Drift, Reason, Weights
from cpcjax._guard import weighting
from cpcjax._guard.monitors.changepoint import ChangepointDetector
from cpcjax._guard.monitors.monitor import Arrival
from tests.support import GIVEN_PRIORS, LEVEL, clearly_above, dose_history

ACTIONS = np.linspace(0, 1, 6)
SETTINGS = cpcjax.Settings(steps=60, alpha=0.2, epsilon=0.05, omega=0.5, **GIVEN_PRIORS)
SEEDS = 64
UNCHECKED = cpcjax.Rules(check_overlap=False)


def observe(noise, context, action):
    """Ŷ = 0 misses that the outcome grows with the context and the action. Lower is better,
    so a bound that is too low lets the search go further down than ω allows."""
    return -action, 2 * context + action + 0.03 * noise


def problem(context, **options):
    defaults = {"candidates": ACTIONS, "observe": observe, "baseline": lambda key, context: 1.0}
    defaults |= {"noise": jax.random.normal, "predictor": lambda context, action: 1.85 * context}
    return cpcjax.Problem(context=context, **defaults | options)


def assert_handled(problem, settings=SETTINGS, gap=0.0, covered_from=1):
    runs = cpcjax.sweep(problem, settings, seeds=SEEDS)
    missed = (~runs.is_covered).sel(step=slice(covered_from, None)).mean("step")
    assert not clearly_above(missed, 0.05 + gap)
    assert not clearly_above(runs.violations / settings.steps, 0.2)
    assert clearly_above(runs.mean_objective - runs.baseline_objective, 0.03)
    assert clearly_above(1 - runs.fallbacks / settings.steps, 0.2)
    return runs


def assert_fails(problem, settings=SETTINGS, gap=0.0):
    """With no weights, and no checks to stop it."""
    runs = cpcjax.sweep(problem, replace(settings, preset=UNCHECKED), seeds=SEEDS)
    assert clearly_above(runs.miscovered / settings.steps, 0.05 + gap)
    assert clearly_above(runs.violations / settings.steps, 0.2)


def logging_policy(context, action):
    """The baseline's action is rare, and rarer where the context is high."""
    usual = 0.06 - 0.04 * context
    return jnp.where(action == 1, usual, jnp.where(action == 0, 1 - usual, 0))


def logged(weighting):
    def draw(key):
        context, choice, noise = jax.random.uniform(key, (3, 6000))
        action = 1.0 * (choice < logging_policy(context, 1.0))
        outcome = observe(jax.scipy.special.ndtri(noise), context, action)[1]
        history = cpcjax.History(context=context, action=action, outcome=outcome)
        return problem(
            lambda key, step: jax.random.uniform(key), history=history, weights=weighting
        )

    return draw


@pytest.mark.parametrize("logging", [logging_policy, None], ids=["known", "estimated"])
@pytest.mark.slow
def test_a_logged_policy_with_propensities(logging):
    assert_handled(
        logged(Weights(baseline_propensity=lambda c, a: a == 1, logging_propensity=logging))
    )


@pytest.mark.slow
def test_a_logged_policy_ignored():
    assert_fails(logged(None))


def shifted(weighting):
    """Nine in ten of the trial's contexts are high; in the history, one in twenty-five."""

    def context(key, step):
        high, within = jax.random.uniform(key, (2,))
        return 0.3 * within + 3.0 * (high < jnp.where(step < 0, 0.04, 0.9))

    def draw(key):
        unlabelled = jax.vmap(context, (0, None))(jax.random.split(key, 200), 0)
        options = {
            "known": Weights(context_ratio=lambda c: jnp.where(c > 1, 0.9 / 0.04, 0.1 / 0.96)),
            "learned": Weights(trial_contexts=unlabelled),
        }
        return problem(context, history=3000, weights=options.get(weighting))

    return draw


@pytest.mark.parametrize("weighting", ["known", pytest.param("learned", marks=pytest.mark.release)])
@pytest.mark.slow
def test_covariate_shift_with_ratios(weighting):
    assert_handled(shifted(weighting))


@pytest.mark.slow
def test_covariate_shift_ignored():
    assert_fails(shifted(None))


JUMP = problem(lambda key, step: jax.random.uniform(key) + 4.0 * (step >= 15))


@pytest.mark.slow
def test_a_known_changepoint_with_recalibration():
    runs = assert_handled(
        JUMP, replace(SETTINGS, changepoint=Changepoint(at=15, response="recalibrate"))
    )
    assert (runs.flagged <= runs.budget).all()  # the budget carries across the window
    assert clearly_above((~runs.is_fallback).sel(step=slice(16, None)).mean("step"), 0.2)


@pytest.mark.slow
def test_a_detected_changepoint_with_recalibration():
    """The few steps between the change and the alarm are not covered."""
    assert_handled(
        JUMP, replace(SETTINGS, changepoint=Changepoint(response="recalibrate")), covered_from=25
    )


@pytest.mark.slow
def test_a_changepoint_ignored():
    assert_fails(JUMP)


@pytest.mark.slow
def test_without_overlap_reweighting_falls_back_and_says_why():
    runs = cpcjax.sweep(JUMP, replace(SETTINGS, changepoint=Changepoint(at=15)), seeds=16)
    assert (runs.reason.sel(step=slice(16, None)) == Reason.NO_OVERLAP).all()
    assert (runs.infinite_bounds == 45).all() and "overlap" in str(Reason.NO_OVERLAP)
    assert not runs.is_fallback.sel(step=slice(15)).all()


@pytest.mark.slow
def test_a_changepoint_with_overlap_is_reweighted():
    assert_handled(shifted(None), replace(SETTINGS, changepoint=Changepoint(at=0, window=200)))


RATE = 0.008
WANDERING = problem(lambda key, step: jax.random.uniform(key) + RATE * jnp.maximum(step, 0))
LONG = replace(SETTINGS, steps=300, omega=0.3, eta=0.2)


def drift_gap(drift):
    """Drifting data are never exchangeable. Contexts Δt apart are RATE · Δt apart in variation."""
    ages = np.arange(1.0, 400, 2)
    return float(cpcjax.coverage_gap(np.minimum(RATE * ages, 1), weights=drift.weight(ages)))


DRIFTS = {
    "gamma": Drift(gamma=0.977),
    "decay": Drift(decay=lambda age: (age / 50) ** 2, buffer=100),
}


@pytest.mark.parametrize("name", ["gamma", pytest.param("decay", marks=pytest.mark.release)])
@pytest.mark.slow
def test_drift_with_decay_and_scheduled_steps(name):
    runs = assert_handled(WANDERING, replace(LONG, drift=DRIFTS[name]), drift_gap(DRIFTS[name]))
    assert (runs.reason.sel(step=slice(2, None, 2)) == Reason.SCHEDULED).all()


@pytest.mark.slow
def test_drift_ignored():
    assert_fails(WANDERING, LONG, max(map(drift_gap, DRIFTS.values())))


@pytest.mark.slow
def test_a_small_coverage_gap_is_needed_and_is_enough():
    """The scores are nearly uniform and slide slowly upwards, which attains the gap's bound."""
    rate, drift, ages = 0.0004, Drift(gamma=0.99), np.arange(1.0, 800, 2)
    gap = float(cpcjax.coverage_gap(rate * ages, weights=drift.weight(ages)))
    sliding = problem(
        lambda key, step: jax.random.uniform(key) + rate * step, predictor=lambda c, a: 0.0
    )
    lower = cpcjax.Search(init=lambda brief: (), suggest=lambda *_: 0.8, learn=lambda *_: ())
    settings = replace(SETTINGS, steps=800, omega=2.5, search=lower, preset=UNCHECKED)
    handled = cpcjax.sweep(sliding, replace(settings, drift=drift), seeds=SEEDS)
    assert gap < 0.05 and clearly_above(handled.miscovered / 800, 0.05)
    assert not clearly_above(handled.miscovered / 800, 0.05 + gap)
    assert clearly_above(handled.mean_objective - handled.baseline_objective, 0.05)
    assert clearly_above(cpcjax.sweep(sliding, settings, seeds=SEEDS).miscovered / 800, 0.05 + gap)


@pytest.mark.slow
def test_only_scheduled_steps_join_the_buffer():
    settings = replace(SETTINGS, drift=Drift(gamma=0.999, every=3, buffer=50))
    state = cpcjax.init(ACTIONS, dose_history(), settings, predictor=lambda c, a: c + a)
    for _ in range(9):
        proposal = cpcjax.ask(state, context=0.5, baseline_action=0.8)
        state, _ = cpcjax.tell(state, proposal, objective=0.0, outcome=1.3, action=0.8)
    times = np.sort(state.guard.calibration.rows.time)
    assert len(times) == 50 and list(times[-4:]) == [-1, 2, 5, 8] and times[0] == -47


def test_a_decay_too_fast_for_epsilon_is_reported_before_the_run(recwarn):
    cpcjax.Settings(epsilon=0.01, drift=Drift(gamma=0.995))
    assert not recwarn
    with pytest.warns(UserWarning, match="gamma >= 0.995"):
        cpcjax.Settings(epsilon=0.01, drift=Drift(gamma=0.994))


@jax.jit
@jax.vmap
def alarm_step(key, move):
    draw_key, smooth_key = jax.random.split(key)
    contexts = jax.random.uniform(draw_key, (300, 2))
    contexts = (
        contexts.at[:, 1].set(contexts[:, 1] > 0.5).at[250:, 0].add(move)
    )  # one column has ties

    def step(detector, arrival):
        detector = detector.see_arrival(arrival)
        return detector, detector.is_alarmed(arrival.step)

    start = ChangepointDetector.create(contexts[:200], jnp.ones(200, bool), 100, 0.05, smooth_key)
    alarms = jax.lax.scan(
        step, start, Arrival(jnp.arange(100), contexts[200:], None, jnp.full(100, 100))
    )[1]
    return jnp.where(alarms.any(), alarms.argmax(), 100)


def test_the_detector_keeps_its_false_alarm_rate_and_finds_a_change():
    keys = jax.random.split(jax.random.key(0), 1000)
    limit = stats.binom.isf(LEVEL, 1000, 0.05)
    assert (alarm_step(keys, jnp.zeros(1000)) < 100).sum() <= limit
    assert (alarm_step(keys, jnp.full(1000, -0.5)) < 100).sum() > 950
    assert np.median(alarm_step(keys, jnp.full(1000, 4.0))) <= 54


def test_the_gap_estimate_finds_the_distance_that_weights_leave():
    rng = np.random.default_rng(0)
    past, now = rng.normal(size=4000), rng.normal(1, size=4000)
    error = 4 * np.sqrt(2 * 0.25 / 4000)  # four deviations of a difference of two proportions
    assert cpcjax.estimate_coverage_gap(past, now) == pytest.approx(
        2 * stats.norm.cdf(0.5) - 1, abs=error
    )
    assert cpcjax.estimate_coverage_gap(past, now, weights=np.exp(past)) < error * np.e**0.5


def test_gamma_is_estimated_from_time_stamped_contexts():
    rng, times = np.random.default_rng(0), np.repeat(np.arange(100.0), 40)
    still = rng.uniform(size=4000)
    moved = still + 4 * (rng.uniform(size=4000) > 0.995**times)
    assert cpcjax.estimate_gamma(times, moved) == pytest.approx(0.995, abs=0.002)
    assert cpcjax.estimate_gamma(times, still) > 0.998


@pytest.mark.release
def test_the_airfoil_table(data):
    """Tibshirani et al. 2019, to 0.01. Over 1,000 splits each standard error is under 0.002."""
    table = np.loadtxt(data / "airfoil.tsv")
    table[:, [0, 4]] = np.log(table[:, [0, 4]])
    x, y = jnp.array(table[:, :5]), jnp.array(table[:, 5])
    design, tilt = jnp.column_stack([x - x.mean(0), jnp.ones(len(x))]), jnp.exp(x[:, 4] - x[:, 0])

    def one_split(key):
        order_key, shift_key = jax.random.split(key)
        train, held, test = jnp.split(jax.random.permutation(order_key, len(x)), [376, 752])
        errors = jnp.abs(y - design @ jnp.linalg.lstsq(design[train], y[train])[0])
        moved = jax.random.choice(shift_key, test, (188,), p=tilt[test] / tilt[test].sum())
        learned = weighting.fit_ratio(x[train], jnp.ones(376), x[moved])(x)

        def coverage(rows, w):
            each = jax.vmap(cpcjax.conformal_quantile, (None, None, None, 0))
            return jnp.mean(errors[rows] <= each(errors[held], 0.1, w[held], w[rows]), dtype=float)

        flat = jnp.ones(len(x))
        return jnp.array(
            [coverage(test, flat), *(coverage(moved, w) for w in (flat, tilt, learned))]
        )

    found = jax.lax.map(one_split, jax.random.split(jax.random.key(0), 1000)).mean(axis=0)
    print(found)  # the table in docs/evidence/measurements.md
    np.testing.assert_allclose(found, [0.902, 0.822, 0.909, 0.910], atol=0.01)
