"""The pure functions at their edges, and inputs that broke comparable libraries."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tinygp import kernels

import cpcjax
from cpcjax import Constraint, History, Prior, Reason, Settings, Weights
from tests.support import (
    DOSES,
    DOSING,
    GIVEN_PRIORS,
    PRIOR,
    clearly_above,
    dose_history,
    dose_response,
    python,
)

QUICK = Settings(steps=40, alpha=0.2, omega=0.3, epsilon=0.02, **GIVEN_PRIORS)


def predictor(context, action):
    return context + action


@pytest.fixture(scope="module")
def state():
    return cpcjax.init(DOSES, dose_history(), QUICK, predictor=predictor)


def step(state, outcome=None, context=0.5, **told):
    proposal = cpcjax.ask(state, context=context, baseline_action=0.8)
    outcome = context + proposal.action if outcome is None else outcome
    return proposal, *cpcjax.tell(
        state, proposal, objective=-proposal.action, outcome=outcome, **told
    )


def all_finite(surrogates):
    tree = [(s.process.solver, s.process.gram) for s in surrogates]
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


@pytest.mark.parametrize("outcome", [np.nan, np.inf, -np.inf])
def test_a_missing_outcome_is_flagged_and_stays_out_of_the_gp(state, outcome):
    proposal, after, feedback = step(state, outcome)
    assert not proposal.is_fallback and feedback.is_flagged and after.flags == 1
    assert (
        all_finite(after.surrogates)
        and after.surrogates[1].process.used == state.surrogates[1].process.used
    )
    assert not step(state, outcome, action=0.8)[2].is_flagged  # but not on a fallback


def test_a_nan_context_falls_back(state):
    proposal, after, _ = step(state, context=np.nan)
    assert proposal.reason == Reason.INVALID_INPUT and proposal.action == 0.8
    assert all_finite(after.surrogates) and after.flags == 0


def test_after_the_last_step_every_proposal_falls_back(state):
    for _ in range(43):
        proposal, state, _ = step(state)
    assert proposal.reason == Reason.FINISHED and all_finite(state.surrogates)


def test_the_state_keeps_its_types(state):
    assert jax.tree.map(jax.typeof, step(state)[1]) == jax.tree.map(jax.typeof, state)


def scaled_ratio(context, past, now):
    return jnp.where(context > 1, now, past)


def weighted_start(past, now):
    weights = Weights(context_ratio=jax.tree_util.Partial(scaled_ratio, past=past, now=now))
    return cpcjax.init(DOSES, dose_history(), QUICK, predictor=predictor, weights=weights)


@pytest.mark.parametrize(("past", "now"), [(1.0, 401.0), (0.0, 0.0), (0.0, 1.0)])
def test_a_dominant_test_weight_or_no_weight_falls_back(past, now):
    proposal, after, feedback = step(weighted_start(past, now), context=2.0)
    assert (
        proposal.bound == np.inf and proposal.reason == Reason.NO_OVERLAP and proposal.is_fallback
    )
    assert not feedback.is_flagged and all_finite(after.surrogates)


@pytest.mark.parametrize("bad", [np.nan, -1.0])
def test_a_bad_weight_raises_or_under_jit_sets_the_status(bad):
    with pytest.raises(ValueError, match="weight is negative or not finite"):
        weighted_start(bad, 1.0)
    state = jax.jit(weighted_start)(bad, 1.0)
    assert state.status == step(state)[0].reason == Reason.INVALID_WEIGHT
    assert step(weighted_start(1.0, bad), context=2.0)[0].reason == Reason.INVALID_WEIGHT


def test_too_few_rows_fall_back_unless_the_outcome_has_limits():
    start = {"history": dose_history(30), "settings": QUICK, "predictor": predictor}
    assert step(cpcjax.init(DOSES, **start))[0].reason == Reason.FEW_SCORES
    limited = step(
        cpcjax.init(DOSES, **start, constraints=Constraint(limits=(0, 2.0))), context=1.0
    )[0]
    assert limited.bound == 2 and not limited.is_fallback


def test_a_linear_kernel_at_the_origin_with_infinite_beta():
    line = Prior(kernels.DotProduct(), mean=0.0)
    settings = replace(QUICK, preset="paper", objective_prior=line, outcome_prior=line)
    history = History(action=np.full(99, 0.5), outcome=np.zeros(99))
    state = cpcjax.init(
        [0.0, 1.0], history, settings, predictor=lambda c, a: 0.0, safe_actions=[0.5]
    )
    state = replace(state, flags=state.budget)
    for choose in (cpcjax.ask, cpcjax.recommend):
        proposal = choose(state, baseline_action=0.5)
        assert proposal.beta == np.inf and proposal.action == 0.5 and proposal.is_fallback
    assert all_finite(cpcjax.tell(state, proposal, objective=0.0, outcome=0.0)[0].surrogates)


def test_declared_safe_actions_outlast_the_budget():
    state = cpcjax.init(DOSES, dose_history(), QUICK, predictor=predictor, safe_actions=[0.33])
    proposal, after, _ = step(replace(state, flags=state.budget), outcome=-9.0)
    assert proposal.action == 0.33 and not proposal.is_fallback and after.flags == state.budget


def test_an_unsafe_best_candidate_is_never_recommended(state):
    def recommendations(outcome_of):
        now, seen = state, []
        for _ in range(40):
            proposal = cpcjax.ask(now, context=0.5, baseline_action=0.8)
            now, _ = cpcjax.tell(
                now, proposal, objective=-proposal.action, outcome=outcome_of(proposal.action)
            )
            seen.append(cpcjax.recommend(now, context=0.5, baseline_action=0.8))
        return seen

    seen = recommendations(lambda action: 1.3 if action > 0.3 else 1.3 - 5 * (0.3 - action))
    assert all(r.action > 0.2 for r in seen) and seen[-1].action < 0.6
    assert recommendations(lambda action: 1.3 if action == 0.8 else -2.0)[-1].is_fallback


def mapped_response(maps, noise, context, action):
    f, y = dose_response(noise, context, action)
    return maps[0] * jnp.cos(5 * f + 2) + maps[1], maps[2] * y + maps[3]


def linear_map(f_scale=1.0, f_shift=0.0, y_scale=1.0, y_shift=0.0):
    maps = np.array([f_scale, f_shift, y_scale, y_shift], float)
    return replace(DOSING, observe=jax.tree_util.Partial(mapped_response, maps))


def test_units_do_not_change_the_default_decisions():
    for seed in range(4):
        plain = cpcjax.run(linear_map(), Settings(omega=0.5), seed)
        scaled = cpcjax.run(linear_map(1000, -77, 1000, 5000), Settings(omega=500.0), seed)
        np.testing.assert_array_equal(plain.trace.action, scaled.trace.action)
        assert len(np.unique(plain.trace.action)) > 2


@pytest.mark.parametrize("preset", [pytest.param("default", marks=pytest.mark.slow), "paper"])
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


# The best dose, 0.7, is safe against the first baseline and not against the second.
TWO = replace(
    DOSING,
    observe=lambda noise, c, dose: (-((dose - 0.7) ** 2), dose_response(noise, c, dose)[1]),
    baseline=lambda key, context: jnp.array([0.3, 0.8]),
)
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
    runs = cpcjax.sweep(replace(TWO, history=history, predictor=lambda c, a: c), SHARED, seeds=50)
    assert clearly_above(runs.miscovered / 40, 0.05) and clearly_above(runs.violations / 40, 0.2)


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


def test_thresholds_need_no_history_and_share_one_budget():
    """Safe-BOCP. The control is classic SafeOpt with a β too small for its wrong kernel."""
    problem = cpcjax.Problem(
        candidates=np.linspace(0, 1, 201),
        observe=lambda key, c, a: (a, jnp.array([1 - a, a]) + 0.1 * jax.random.normal(key, (2,))),
        baseline=lambda key, context: 0.1,
        history=None,
        constraints=[Constraint(threshold=0.3), Constraint(threshold=0.75, minimize=True)],
    )
    runs = cpcjax.sweep(problem, Settings(), seeds=32)
    assert (runs.violations == runs.flagged).all() and (runs.violations <= 10).all()
    assert clearly_above(runs.mean_objective, 0.3)
    with pytest.warns(UserWarning, match="no rate guarantee"):
        classic = cpcjax.sweep(problem, Settings(beta=0.0, **GIVEN_PRIORS), seeds=32)
    assert clearly_above(classic.violations, 10)


@pytest.mark.slow
def test_normalised_scores_cover_and_tighten_uneven_noise():
    def observe(noise, context, action):
        return -action, action + 0.5 * context**3 * noise

    def sweep(scores, **changes):
        settings = replace(QUICK, preset=cpcjax.Rules(scores=scores))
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


@pytest.mark.slow
def test_a_context_dependent_objective_is_followed():
    def observe(noise, context, action):
        return -((action - context) ** 2), context + 0.01 * noise

    problem = replace(
        DOSING, observe=observe, baseline=lambda key, context: jax.random.uniform(key)
    )
    runs = cpcjax.sweep(problem, Settings(omega=1.0), seeds=16)
    assert clearly_above(runs.mean_objective, -1 / 12 / 4)  # no single action beats −1/12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"alpha": 0.05, "epsilon": 0.01, "eta": 0.2},
            r"eta >= 0.334, or steps >= 150, or alpha >= 0.07",
        ),
        ({"alpha": 0.1, "epsilon": 0.1}, "leaves nothing of alpha"),
        ({"alpha": 0.015, "epsilon": 0.01}, "steps >= 201"),
    ],
)
def test_impossible_settings_say_what_would_do(options, message):
    with pytest.raises(ValueError, match=message):
        cpcjax.init(DOSES, dose_history(), Settings(**options, **GIVEN_PRIORS), predictor=predictor)


def test_an_unset_eta_is_one_that_works():
    def eta(alpha):
        settings = Settings(alpha=alpha, epsilon=0.01, **GIVEN_PRIORS)
        return cpcjax.init(DOSES, dose_history(), settings, predictor=predictor).schedule.eta

    assert eta(0.1) == eta(0.07) == 0.2 and eta(0.05) == pytest.approx(2 / 3)


def test_the_chosen_epsilon_ignores_the_scores_and_fits_a_short_history():
    def epsilon(history):
        return cpcjax.init(DOSES, history, Settings(**GIVEN_PRIORS), predictor=predictor).epsilon

    assert (
        epsilon(dose_history(30, seed=0))
        == epsilon(dose_history(30, seed=1))
        == pytest.approx(1 / 31)
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: History(action=[1, 2], outcome=[1, np.nan]), "outcome has a missing .* row 1"),
        (lambda: History(action=[1, 2], outcome=[1]), "2 rows and outcome has 1"),
        (lambda: History(action=["low", "high"], outcome=[1, 2]), "real numbers"),
        (lambda: History(action=[1], outcome=[1], time=[5]), "subtract its start"),
        (lambda: Settings(omega=-1), "omega must be"),
        (lambda: Settings(alpha=np.nan), "alpha must be"),
        (lambda: Settings(steps=10**6), "from 1 to 20,000"),
        (lambda: Settings(preset="papers"), "preset must be"),
        (lambda: cpcjax.init(np.ones((4, 2)), dose_history(), QUICK), "like the candidates"),
        (lambda: cpcjax.init([], dose_history(), QUICK), "candidates must have shape"),
        (lambda: cpcjax.init(DOSES, None, QUICK), "give a History"),
        (lambda: cpcjax.init(cpcjax.Box([0, 1], [1, 1]), None, QUICK), "lower < upper"),
        (
            lambda: cpcjax.init(DOSES, dose_history(), Settings(outcome_prior=PRIOR.kernel)),
            "cpcjax.Prior",
        ),
        (
            lambda: cpcjax.init(DOSES, dose_history(), Settings(steps=20_000)),
            r"needs about \d+.\d GB",
        ),
        (lambda: cpcjax.run(DOSING, QUICK, method="ucb"), "unknown method"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_wrong_shapes_in_a_step(state):
    with pytest.raises(ValueError, match=r"context must have shape \(\), not \(2,\)"):
        cpcjax.ask(state, context=[1, 2], baseline_action=0.8)
    with pytest.raises(ValueError, match="outcome must have shape"):
        step(state, outcome=[1, 2])


def test_import_changes_nothing_and_loads_nothing_heavy():
    code = """
import sys, jax
before = dict(jax.config.values)
import cpcjax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"xarray", "rich", "matplotlib", "pandas"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
assert jax.device_count() == 3 and jax.numpy.zeros(1).dtype == "float32"
"""
    done = python("-c", code)
    assert done.returncode == 0, done.stderr
