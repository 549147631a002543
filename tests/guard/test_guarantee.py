"""Each part of the guarantee, with the mechanism and without it."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from tinygp import kernels

import cpcjax
from tests.support import DOSES, LEVEL, clearly_above

STEPS = 60


@partial(jax.jit, static_argnames="preset")
def flags_against(outcomes, alpha, epsilon, eta, length, mean, beta=None, *, preset):
    """The GP is wrong on purpose: with a high mean and a short length it trusts any new action."""
    prior = cpcjax.Prior(kernels.ExpSquared(length), noise=0.1, mean=mean)
    settings = cpcjax.Settings(
        steps=STEPS, alpha=alpha, epsilon=epsilon, eta=eta, beta=beta, omega=0.1, preset=preset,
        objective_prior=prior, outcome_prior=prior,
    )  # fmt: skip
    history = cpcjax.History(action=jnp.zeros(200), outcome=jnp.linspace(-1, 0, 200))
    candidates = jnp.linspace(0.01, 1, 100, dtype=outcomes.dtype)
    state = cpcjax.init(candidates, history, settings, predictor=lambda c, a: 0.0)

    def step(state, outcome):
        proposal = cpcjax.ask(state, baseline_action=0.0)
        state, _ = cpcjax.tell(state, proposal, objective=proposal.action, outcome=outcome)
        return state, ~proposal.is_fallback & ~(
            jnp.isfinite(outcome) & (outcome >= proposal.bound[0] - 0.1)
        )

    state, flagged = jax.lax.scan(step, state, outcomes)
    return flagged.sum(), state.flags, state.status


OUTCOMES = st.sampled_from([-1.0, -1.0, -1e-3 - 0.1, 5.0, -1e30, 1e30, np.nan, np.inf, -np.inf])


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(
    st.lists(OUTCOMES, min_size=1, max_size=STEPS),
    st.integers(5, 60),
    st.integers(1, 4),
    st.sampled_from([0.1, 0.2, 0.5, 1.0, 7.0]),
    st.sampled_from([1e-3, 0.1, 100.0]),
    st.sampled_from([0.0, 3.0, 1e6]),
)
def test_flags_stay_within_the_budget(preset, dtype, pattern, alpha, epsilon, eta, length, mean):
    alpha_prime = Fraction(alpha - epsilon, 100 - epsilon * (preset == "paper"))
    outcomes = np.resize(pattern, STEPS).astype(dtype)
    flags, counted, status = flags_against(
        outcomes, alpha / 100, epsilon / 100, eta, length, mean, preset=preset
    )
    assert flags == counted <= math.floor(alpha_prime * STEPS)
    assert (status == 0) == (STEPS * alpha_prime >= 1 + 1 / Fraction(str(eta)))


def test_the_adversary_spends_the_budget_and_breaks_a_fixed_beta():
    arguments = -np.ones(STEPS), 0.21, 0.01, 0.2, 1e-3, 1e6
    assert flags_against(*arguments, preset="default")[0] == 11  # fewer than α′T = 12
    assert flags_against(*arguments, 2.0, preset="default")[0] == STEPS


def hostile_outcome(noise, context, action):
    """The baseline, at the origin, is N(0, 1). A candidate's outcome is its first column, and lower
    is better for f, so the search hugs the bound and every miss is a violation. One outcome in
    eight is lost, which is both a flag and a violation."""
    outcome = jnp.where(noise[1] < -1.15, jnp.nan, action[0])
    return 5 * action[1] - action[0], jnp.where(action[1] == 0, noise[0], outcome)


HOSTILE = cpcjax.Problem(
    candidates=np.column_stack([np.linspace(0.01, 4, 100), np.ones(100)]),
    observe=hostile_outcome,
    baseline=lambda key, context: jnp.zeros(2),
    noise=lambda key: jax.random.normal(key, (2,)),
    history=29,
    predictor=lambda context, action: 0.0,
)
LINE = cpcjax.Prior(9.0 * kernels.DotProduct(), noise=1e-3, mean=0.0)
EXPECTED = cpcjax.Settings(alpha=0.3, epsilon=0.1, objective_prior=LINE, outcome_prior=LINE)


def test_coverage_and_the_mean_violation_rate():
    runs = cpcjax.sweep(HOSTILE, EXPECTED, seeds=400, traces=False)
    assert not clearly_above(runs.miscovered / 100, 0.1)
    assert clearly_above(runs.miscovered / 100, 0.08)  # and the bound is not needlessly wide
    assert not clearly_above(runs.violations / 100, 0.3)
    assert clearly_above(runs.mean_objective - runs.baseline_objective, 1)


def test_a_point_estimate_breaks_alpha():
    """With all scores 0 the bound is Ŷ itself."""
    exact = cpcjax.History(action=np.zeros((29, 2)), outcome=np.zeros(29))
    runs = cpcjax.sweep(replace(HOSTILE, history=exact), EXPECTED, seeds=200, traces=False)
    assert (runs.flagged <= runs.budget).all()
    assert clearly_above(runs.miscovered / 100, 0.1)
    assert clearly_above(runs.violations / 100, 0.3)


@pytest.mark.slow
def test_confidence_holds_single_runs_within_alpha():
    over = {}
    for confidence in (0.95, None):
        runs = cpcjax.sweep(
            replace(HOSTILE, history=24),
            replace(EXPECTED, epsilon=0.12, confidence=confidence),
            seeds=2000,
            traces=False,
        )
        over[confidence] = int((runs.violations > 30).sum())
        assert clearly_above(runs.mean_objective - runs.baseline_objective, 0.5)
    print(over)  # the figure in docs/evidence/measurements.md
    assert over[0.95] <= stats.binom.isf(LEVEL, 2000, 0.05) < over[None]


@pytest.mark.parametrize(
    "options",
    [{"drift": cpcjax.Drift(gamma=0.999)}, {"changepoint": cpcjax.Changepoint()}, {"beta": 2.0}],
)
def test_confidence_is_refused_without_its_assumptions(options):
    with pytest.raises(ValueError, match="confidence"):
        cpcjax.Settings(confidence=0.95, **options)


def test_confidence_is_refused_for_weighted_data():
    history = cpcjax.History(context=DOSES, action=DOSES, outcome=DOSES)
    weights = cpcjax.Weights(context_ratio=jnp.exp)
    with pytest.raises(ValueError, match="exchangeable"):
        cpcjax.init(DOSES, history, cpcjax.Settings(confidence=0.95), weights=weights)


def hug_both_bounds(memory, terms):
    """Each column of the action is an outcome. Spend every flag; otherwise sit on the bounds."""
    return terms.bound + 1e-6 - 9 * (terms.can_spare_flag | (terms.step == 99))


@pytest.mark.slow
def test_confidence_with_two_bounds():
    usual = jnp.array([99.0, 0])
    problem = cpcjax.Problem(
        candidates=np.eye(2),
        observe=lambda noise, c, action: (
            1.0 * (action[0] < 99),
            jnp.where(action[0] < 99, action, noise),
        ),
        baseline=lambda key, context: usual,
        noise=lambda key: jax.random.normal(key, (2,)),
        history=19,
        predictor=lambda context, action: jnp.zeros(2),
        constraints=[cpcjax.Constraint(), cpcjax.Constraint()],
    )
    search = cpcjax.Search(init=lambda brief: (), suggest=hug_both_bounds, learn=lambda *_: ())
    settings, over = cpcjax.Settings(alpha=0.6, epsilon=0.05, search=search), {}
    for confidence in (0.9, None):
        runs = cpcjax.sweep(problem, replace(settings, confidence=confidence), seeds=2000)
        over[confidence] = int((runs.miscovered + runs.budget > 60).sum())  # at worst
        assert (runs.violations <= runs.miscovered + runs.flagged).all()
        assert (runs.flagged == runs.budget).all() and clearly_above(runs.mean_objective, 0.9)
        if confidence:  # each bound gets half of the chance
            assert (runs.budget == 60 - 2 * stats.betabinom.ppf(0.95, 100, 1, 19)).all()
    assert over[0.9] <= stats.binom.isf(LEVEL, 2000, 0.1) < over[None]
