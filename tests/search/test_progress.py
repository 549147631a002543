"""The search finds good actions, whatever the units or the orientation."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tinygp import kernels

import cpcjax
from cpcjax import Constraint, Prior, Settings
from tests.support import DOSING, clearly_above, dose_response


def mapped_response(maps, noise, context, action):
    f, y = dose_response(noise, context, action)
    return maps[0] * jnp.cos(5 * f + 2) + maps[1], maps[2] * y + maps[3]


def linear_map(f_scale=1.0, f_shift=0.0, y_scale=1.0, y_shift=0.0):
    maps = np.array([f_scale, f_shift, y_scale, y_shift], float)
    return replace(DOSING, observe=jax.tree_util.Partial(mapped_response, maps))


@pytest.mark.slow
def test_units_do_not_change_the_default_decisions():
    for seed in range(4):
        plain = cpcjax.run(linear_map(), Settings(omega=0.5), seed)
        scaled = cpcjax.run(linear_map(1000, -77, 1000, 5000), Settings(omega=500.0), seed)
        np.testing.assert_array_equal(plain.trace.action, scaled.trace.action)
        assert len(np.unique(plain.trace.action)) > 2


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.release
def test_minimising_the_negative_mirrors_maximising(preset):
    """With two baselines, outcomes near −10 and +10, and ω loosening both."""
    two = {"baseline": lambda key, context: jnp.array([0.8, 0.7]), "history": 300}
    high = replace(linear_map(y_shift=-11), **two)
    low = replace(linear_map(y_scale=-1, y_shift=11), constraints=Constraint(minimize=True), **two)
    runs = [
        cpcjax.sweep(
            problem,
            Settings(preset=preset),
            seeds=8,
            omega=[0.01, 0.3, 2.0],
            methods=["cpc", "oracle"],
        )
        for problem in (high, low)
    ]
    np.testing.assert_array_equal(runs[0].action, runs[1].action)
    np.testing.assert_allclose(runs[0].bound, -runs[1].bound)
    flagged = runs[1].flagged.sel(methods="cpc").mean("seed")
    assert flagged[2] == 0 < flagged[0]
    near = replace(low, observe=linear_map(y_scale=-1, y_shift=-9).observe)  # near −10, minimising
    flagged = cpcjax.sweep(
        near, Settings(preset=preset), seeds=8, omega=[0.01, 0.3, 2.0], methods=["cpc", "oracle"]
    ).flagged
    assert flagged[0, 2].sum() == 0 < flagged[0, 0].sum()


@pytest.mark.slow
def test_fifty_rated_items_and_a_linear_kernel():
    rng = np.random.default_rng(0)
    items = rng.normal(size=(50, 5))
    taste, appeal = rng.normal(size=(2, 5)) / 3

    def observe(noise, context, item):
        return item @ appeal + noise[0], jnp.clip(
            jnp.round(3.5 + item @ taste + 0.5 * noise[1]), 1, 5
        )

    problem = cpcjax.Problem(
        candidates=items,
        observe=observe,
        baseline=lambda key, context: items[0],
        noise=lambda key: jax.random.normal(key, (2,)),
        constraints=Constraint(limits=(1, 5)),
    )
    line = Prior(kernels.DotProduct(), noise=1.0)
    runs = cpcjax.sweep(
        problem, Settings(omega=2.0, objective_prior=line, outcome_prior=line), seeds=16
    )
    assert min(len(np.unique(actions, axis=0)) for actions in runs.action.values[0, 0]) > 2
    assert (runs.flagged <= runs.budget).all()


@pytest.mark.slow
@pytest.mark.release
def test_a_context_dependent_objective_is_followed():
    def observe(noise, context, action):
        return -((action - context) ** 2), context + 0.01 * noise

    problem = replace(
        DOSING, observe=observe, baseline=lambda key, context: jax.random.uniform(key)
    )
    runs = cpcjax.sweep(problem, Settings(omega=1.0), seeds=16)
    assert clearly_above(runs.mean_objective, -1 / 12 / 4)  # no single action beats −1/12
