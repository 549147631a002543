"""Several baselines, and normalised scores."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import cpcjax
from cpcjax import History
from tests.support import DOSING, QUICK, clearly_above, dose_response

# The best dose, 0.7, is safe against the first baseline and not against the second.
TWO = replace(
    DOSING,
    observe=lambda noise, c, dose: (-((dose - 0.7) ** 2), dose_response(noise, c, dose)[1]),
    baseline=lambda key, context: jnp.array([0.3, 0.8]),
)


UNCHECKED = cpcjax.Rules(check_overlap=False)
SHARED = replace(QUICK, epsilon=np.array([0.01, 0.04]), omega=0.05)


@pytest.mark.slow
def test_two_baselines_share_alpha_and_shortfalls_are_counted():
    runs = cpcjax.sweep(TWO, SHARED, seeds=200)
    assert np.allclose(runs.alpha_prime, 0.15)
    assert not clearly_above(runs.miscovered / 40, 0.05)
    assert clearly_above(runs.miscovered / 40, 0.025)
    assert not clearly_above(runs.violations / 40, 0.2)
    assert clearly_above(runs.mean_objective - runs.baseline_objective, 0)
    assert (runs.fallback_shortfalls == runs.fallbacks).all() and runs.fallbacks.sum() > 0


@pytest.mark.slow
def test_a_second_baseline_is_not_covered_by_the_first_ones_rows():
    outcome = dose_response(np.random.default_rng(0).normal(size=200), 0, 0.3)[1]
    history = History(
        context=np.zeros(200), action=np.full(200, 0.3), outcome=outcome, mask=np.ones((200, 2))
    )
    runs = cpcjax.sweep(
        replace(TWO, history=history, predictor=lambda c, a: c),
        replace(SHARED, preset=UNCHECKED),
        seeds=50,
    )
    assert clearly_above(runs.miscovered / 40, 0.05) and clearly_above(runs.violations / 40, 0.2)


@pytest.mark.release
def test_normalised_scores_cover_and_tighten_uneven_noise():
    def observe(noise, context, action):
        return -action, action + 0.5 * context**3 * noise

    def sweep(scores, **changes):
        settings = replace(QUICK, preset=replace(UNCHECKED, scores=scores))
        return cpcjax.sweep(replace(DOSING, observe=observe, **changes), settings, seeds=200)

    plain, normalised = sweep("plain"), sweep("normalised")
    for runs in (plain, normalised):
        assert not clearly_above(runs.miscovered / 40, 0.02)
        assert clearly_above(runs.miscovered / 40, 0.01)
    margins = [(runs.bound - 0.8).mean("step") for runs in (plain, normalised)]
    assert clearly_above(0.75 * margins[0] - margins[1], 0)
    # With all scores 0 the bound is Ŷ itself, and the fitted spread does not save it.
    exact = History(
        context=np.linspace(0, 1, 400), action=np.full(400, 0.8), outcome=np.full(400, 0.8)
    )
    assert clearly_above(sweep("normalised", history=exact).miscovered / 40, 0.02)
