"""Every solver against tinygp."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tinygp
from tinygp import kernels, transforms

from cpcjax import Prior, gp
from cpcjax._search.safeopt import surrogates
from cpcjax.gp import _dense, _process
from cpcjax.gp._kernels import evaluate
from cpcjax.gp._solver import FiniteRank

RBF, LINEAR = kernels.ExpSquared(0.6), kernels.DotProduct()
MATERN = kernels.Matern52(0.7, distance=kernels.L2Distance())
SCALES = np.array([1.0, 2.0, 0.5])
CASES = {
    "general": (Prior(MATERN, noise=0.1), _dense.General),
    "sum": (Prior(RBF + 0.5 * LINEAR, noise=0.1), _dense.General),
    "found product": (Prior(1.7 * transforms.Linear(SCALES, RBF), noise=0.1), _dense.Product),
    "given product": (Prior(MATERN, context_kernel=RBF, noise=0.1), _dense.Product),
    "context-free": (
        Prior(MATERN, context_kernel=kernels.Constant(2.0), noise=0.1),
        _dense.ContextFree,
    ),
    "found context-free": (Prior(transforms.Subspace(1, RBF), noise=0.1), _dense.ContextFree),
    "finite rank": (Prior(LINEAR + 1.0, context_kernel=2.0 * LINEAR, noise=0.1), FiniteRank),
    "wide finite rank": (Prior(transforms.Linear(SCALES, LINEAR * LINEAR), noise=0.1), FiniteRank),
}


def condition(prior, actions, contexts, values, candidates, rescale=False):
    start = gp.init(
        prior,
        len(values) + 20,
        actions[0],
        context=contexts[0],
        candidates=candidates,
        rescale=rescale,
    )
    return jax.lax.scan(
        lambda g, row: (gp.observe(g, *row[:2], context=row[2]), None),
        start,
        (actions, values, contexts),
    )[0]


@pytest.mark.parametrize("name", CASES)
def test_posterior_matches_tinygp_and_the_general_path(name, monkeypatch):
    if name in ("sum", "given product", "found context-free"):  # as if there were many points
        monkeypatch.setattr(_dense, "TILE", 7)
        monkeypatch.setattr(_process, "NARROW", 7)
    prior, solver = CASES[name]
    prior = Prior(prior.kernel, context_kernel=prior.context_kernel, noise=prior.noise, mean=0.3)
    rng = np.random.default_rng(0)
    inputs, values, points = rng.normal(size=(45, 3)), rng.normal(size=45), rng.normal(size=(13, 2))
    values[7], context = np.nan, np.array([0.4])
    kernel = kernels.Custom(lambda x, z: evaluate(prior, x[:2], x[2:], z[:2], z[2:]))

    def moments(prior, expected):
        process = condition(prior, inputs[:, :2], inputs[:, 2:], values, jnp.asarray(points[:-1]))
        assert type(process.solver) is expected
        found = gp.posterior(process, points[-1:], context=context)
        more = gp.posterior(process, points[[-1, 0]], context=context)  # without the tables
        covariance = found.covariance(np.array([3, -1]), np.arange(13))
        return found.mean, found.std, *covariance, more.mean[:-1]

    @jax.jit
    def exact():
        known = tinygp.GaussianProcess(kernel, np.delete(inputs, 7, 0), diag=0.01, mean=0.3)
        at = np.column_stack([points, np.full(13, 0.4)])
        found = known.condition(np.delete(values, 7), at, diag=0.0).gp
        return found.mean, jnp.sqrt(found.variance), *found.covariance[(3, 12), :], found.mean

    fast = jax.jit(lambda: moments(prior, solver))()
    general = jax.jit(lambda: moments(Prior(kernel, noise=0.1, mean=0.3), _dense.General))()
    np.testing.assert_allclose(fast, exact(), atol=1e-9)
    np.testing.assert_allclose(fast, general, atol=1e-9)


def test_the_estimated_mean_and_amplitude_follow_the_units():
    rng = np.random.default_rng(0)
    actions, values, points = rng.normal(size=(20, 1)), rng.normal(size=20), rng.normal(size=(9, 1))

    @jax.jit
    def moments(values):
        process = condition(Prior(RBF, noise=0.1), actions, np.zeros((20, 0)), values, None, True)
        return gp.posterior(process, points)[:2]

    (mean, std), (scaled_mean, scaled_std) = moments(values), moments(1000 * values - 7)
    np.testing.assert_allclose([scaled_mean, scaled_std], [1000 * mean - 7, 1000 * std])


@pytest.mark.parametrize("kernel", [MATERN, RBF, LINEAR])
def test_a_hundred_noiseless_repeats_in_float32(kernel):
    points = np.linspace(0, 1, 9, dtype=np.float32)[:, None]

    @jax.jit
    def moments():
        actions, none = jnp.full((100, 1), 0.5, "float32"), jnp.zeros((100, 0), "float32")
        process = condition(
            Prior(kernel, mean=0.0), actions, none, jnp.ones(100, "float32"), points[:-1]
        )
        return gp.posterior(process, points[-1:])[:2]

    mean, std = moments()
    assert mean.dtype == np.float32 and np.isfinite([mean, std]).all()
    assert mean[4] == pytest.approx(1, abs=1e-3) and std[4] < 0.02


@pytest.mark.parametrize("kernel", [MATERN, surrogates.smooth_prior(np.ones(2), 0.1).kernel])
def test_kernels_in_two_dimensions_are_positive_and_differentiable(kernel):
    x = np.random.default_rng(0).normal(size=(100, 2))
    assert np.linalg.eigvalsh(kernel(x, x)).min() > -1e-10
    assert np.isfinite(jax.grad(kernel.evaluate)(x[0], x[0])).all()
