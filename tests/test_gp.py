"""Every solver against tinygp, and the expanders against refitting."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tinygp
from tinygp import kernels, transforms

from cpcjax import Prior
from cpcjax._math import fit, gp, safe_set, solvers
from cpcjax._math.kernels import evaluate
from tests import reference

RBF, LINEAR = kernels.ExpSquared(0.6), kernels.DotProduct()
MATERN = kernels.Matern52(0.7, distance=kernels.L2Distance())
SCALES = np.array([1.0, 2.0, 0.5])
CASES = {
    "general": (Prior(MATERN, noise=0.1), solvers.General),
    "sum": (Prior(RBF + 0.5 * LINEAR, noise=0.1), solvers.General),
    "found product": (Prior(1.7 * transforms.Linear(SCALES, RBF), noise=0.1), solvers.Product),
    "given product": (Prior(MATERN, context_kernel=RBF, noise=0.1), solvers.Product),
    "context-free": (
        Prior(MATERN, context_kernel=kernels.Constant(2.0), noise=0.1),
        solvers.ContextFree,
    ),
    "found context-free": (Prior(transforms.Subspace(1, RBF), noise=0.1), solvers.ContextFree),
    "finite rank": (
        Prior(LINEAR + 1.0, context_kernel=2.0 * LINEAR, noise=0.1),
        solvers.FiniteRank,
    ),
    "wide finite rank": (
        Prior(transforms.Linear(SCALES, LINEAR * LINEAR), noise=0.1),
        solvers.FiniteRank,
    ),
}


def condition(prior, actions, contexts, values, candidates, rescale=False):
    start = gp.make_gp(prior, len(values) + 20, actions[0], contexts[0], candidates, rescale)
    return jax.lax.scan(
        lambda g, row: (gp.observe(g, *row), None), start, (actions, contexts, values)
    )[0]


@pytest.mark.parametrize("name", CASES)
def test_posterior_matches_tinygp_and_the_general_path(name, monkeypatch):
    if name in ("sum", "given product"):
        monkeypatch.setattr(solvers, "TILE", 5)  # uneven tiles
    prior, solver = CASES[name]
    prior = Prior(prior.kernel, context_kernel=prior.context_kernel, noise=prior.noise, mean=0.3)
    rng = np.random.default_rng(0)
    inputs, values, points = rng.normal(size=(45, 3)), rng.normal(size=45), rng.normal(size=(13, 2))
    values[7], context = np.nan, np.array([0.4])
    kernel = kernels.Custom(lambda x, z: evaluate(prior, x[:2], x[2:], z[:2], z[2:]))

    def moments(prior, expected):
        process = condition(prior, inputs[:, :2], inputs[:, 2:], values, jnp.asarray(points[:-1]))
        assert type(process.solver) is expected
        found = gp.posterior(process, points, context)
        return found.mean, found.std, *found.covariance(np.array([3, 12]))

    @jax.jit
    def exact():
        known = tinygp.GaussianProcess(kernel, np.delete(inputs, 7, 0), diag=0.01, mean=0.3)
        at = np.column_stack([points, np.full(13, 0.4)])
        found = known.condition(np.delete(values, 7), at, diag=0.0).gp
        return found.mean, jnp.sqrt(found.variance), found.covariance[3], found.covariance[12]

    fast = jax.jit(lambda: moments(prior, solver))()
    general = jax.jit(lambda: moments(Prior(kernel, noise=0.1, mean=0.3), solvers.General))()
    np.testing.assert_allclose(fast, exact(), atol=1e-9)
    np.testing.assert_allclose(fast, general, atol=1e-9)


def test_the_estimated_mean_and_amplitude_follow_the_units():
    rng = np.random.default_rng(0)
    actions, values, points = rng.normal(size=(20, 1)), rng.normal(size=20), rng.normal(size=(9, 1))

    @jax.jit
    def moments(values):
        process = condition(Prior(RBF, noise=0.1), actions, np.zeros((20, 0)), values, None, True)
        return gp.posterior(process, points, np.zeros(0))[:2]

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
        return gp.posterior(process, points, none[0])[:2]

    mean, std = moments()
    assert mean.dtype == np.float32 and np.isfinite([mean, std]).all()
    assert mean[4] == pytest.approx(1, abs=1e-3) and std[4] < 0.02


@pytest.mark.parametrize("kernel", [MATERN, fit.smooth_prior(np.ones(2), 0.1).kernel])
def test_kernels_in_two_dimensions_are_positive_and_differentiable(kernel):
    x = np.random.default_rng(0).normal(size=(100, 2))
    assert np.linalg.eigvalsh(kernel(x, x)).min() > -1e-10
    assert np.isfinite(jax.grad(kernel.evaluate)(x[0], x[0])).all()


def test_expanders_match_refitting():
    points, none = np.linspace(0, 4, 40)[:, None], np.zeros((6, 0))

    @jax.jit
    def closed_form(actions, values, beta):
        process = condition(Prior(RBF, noise=0.1, mean=0.0), actions, none, values, points[:-1])
        qs = [gp.posterior(process, jnp.asarray(points), none[0])]
        safe = safe_set.certified(qs, beta)
        each = safe_set.are_expanders(qs, safe, beta, jnp.arange(40))
        return safe, safe & each, safe_set._may_expand(qs, safe, beta)

    counts = np.zeros(2)
    for seed in range(25):
        rng = np.random.default_rng(seed)
        actions, values, beta = (
            rng.uniform(0, 3, (6, 1)),
            rng.normal(0.7, 0.4, 6),
            rng.uniform(0.1, 3),
        )
        safe, found, screened = map(np.array, closed_form(actions, values, beta))
        plain = reference.GP(
            lambda x, z: np.exp(-0.5 * ((x - z.T) / 0.6) ** 2),
            0.1,
            False,
            list(actions),
            list(values),
        )
        np.testing.assert_array_equal(found, reference.expanders(plain, points, safe, beta))
        assert screened[found].all()
        counts += found.sum(), (safe & ~found).sum()
    assert counts.min() > 20


def test_the_fit_finds_which_input_matters():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(size=(48, 2))
    values = np.sin(9 * inputs[:, 0]) + 0.05 * rng.normal(size=48)
    lengths, noise = jax.jit(fit.fit_kernel, static_argnums=4)(
        inputs, values, np.ones(48, bool), np.full(2, 0.5), 1
    )
    assert lengths[0] < 0.35 and lengths[1] > 3 and noise < 0.1
