"""The plan's share of fallbacks is within 15 points of the truth, or it gives none."""

from dataclasses import replace

import numpy as np
import pytest

import cpcjax
from tests.support import DOSES, DOSING, QUICK, clearly_above


def plan(omega, **options):
    rng = np.random.default_rng(0)
    context = rng.uniform(size=400)
    outcome = context + 0.8 + 0.05 * rng.normal(size=400)
    history = cpcjax.History(
        context=context, action=0.8, outcome=outcome, objective=np.full(400, -0.8)
    )
    return cpcjax.Trial(DOSES, history, omega=omega, **options).plan()


@pytest.mark.slow
def test_the_forecast_is_near_what_runs_do():
    omegas = [0.01, 0.08, 0.15, 0.22, 0.5]
    runs = cpcjax.sweep(DOSING, cpcjax.Settings(), seeds=16, omega=omegas)
    forecasts = [plan(omega).fallback_share for omega in omegas]
    assert forecasts[0] > 0.7 and forecasts[-1] < 0.2
    for forecast, shares in zip(forecasts, runs.fallbacks.values[0] / 100, strict=True):
        assert not clearly_above(shares, forecast + 0.15)
        assert not clearly_above(-shares, 0.15 - forecast)


def test_it_says_when_it_cannot_tell():
    found = plan(0.5, settings=replace(QUICK, omega=0.5))
    assert np.isnan(found.fallback_share) and "the history cannot tell" in str(found)
