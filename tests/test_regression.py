"""The built-in predictor finds kinks and interactions, and otherwise stays a ridge regression."""

import jax
import numpy as np
import pytest

import cpcjax
from cpcjax._math.regression import fit_best, fit_regression
from tests.support import QUICK, clearly_above

NOISE = 0.25
TRUTHS = {
    "kink": lambda c: -12 * abs(0.35 - 0.5 * c[..., 0] - 0.2 * c[..., 4]),
    "interaction": lambda c: 12 * (c[..., 1] - 0.5) * (c[..., 6] - 0.5),
    "line": lambda c: 3 * c[..., 2],
    "nothing": lambda c: 0 * c[..., 0],
}


def errors(fit, dtype, seeds=8):
    """For each seed and truth: the error on fresh rows, and that which the fit expects."""
    found = []
    for rng in map(np.random.default_rng, range(seeds)):
        x = np.column_stack([rng.uniform(size=(1200, 8)), np.ones(1200)]).astype(dtype)
        y = np.column_stack([f(x) for f in TRUTHS.values()]) + rng.normal(0, NOISE, (1200, 4))
        model, residuals = jax.jit(fit)(x[:200], y[:200].astype(dtype), np.ones(200, dtype))
        found.append([np.std(model(x[200:]) - y[200:], axis=0), residuals.std(axis=0)])
    return np.moveaxis(found, 1, 0) / NOISE


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_kinks_and_interactions_are_found_among_idle_columns(dtype):
    (best, expected), (ridge, _) = errors(fit_best, dtype), errors(fit_regression, dtype)
    assert best.mean(axis=0).max() < 1.25 and ridge[:, :2].min() > 2
    np.testing.assert_allclose(best[:, 2:], ridge[:, 2:], rtol=1e-4)
    assert not clearly_above(best - expected, 0.05)


def test_constant_targets_and_rows_with_no_weight_are_harmless():
    x = np.random.default_rng(0).uniform(size=(200, 9)).astype(np.float32)
    y = np.column_stack([np.full(200, 7.0), np.zeros(200), x[:, 0], TRUTHS["kink"](x)])
    y, weights = y.astype(np.float32), np.float32(np.arange(200) < 150)
    y[150:, 2:] = 1e4
    model, _ = jax.jit(fit_best)(x, y, weights)
    np.testing.assert_allclose(model(x[:150]), y[:150], atol=0.3)


@pytest.mark.release
def test_the_bound_is_tighter_and_still_covers():
    problem = cpcjax.Problem(
        candidates=np.array([0.0, 1.0]),
        observe=lambda e, c, a: (a, TRUTHS["kink"](c) + NOISE * e),
        baseline=lambda key, c: 0.0,
        context=lambda key, step: jax.random.uniform(key, (8,)),
        noise=jax.random.normal,
    )
    runs = cpcjax.sweep(problem, QUICK, seeds=300)
    assert not clearly_above(runs.miscovered / QUICK.steps, QUICK.epsilon)
    assert clearly_above(runs.miscovered / QUICK.steps, QUICK.epsilon / 2)
    # The control: a bound that is lower by half a standard deviation of the noise misses too often.
    stays = runs.is_fallback & np.isfinite(runs.bound)
    misses = (runs.outcome > runs.bound - NOISE / 2).where(stays).mean("step").fillna(0)
    assert clearly_above(misses, QUICK.epsilon)
    usual = TRUTHS["kink"](np.random.default_rng(0).uniform(size=(100_000, 8))).mean()
    assert np.nanmean(runs.bound.where(np.isfinite(runs.bound))) - usual < 3 * NOISE  # 2.05 at best
