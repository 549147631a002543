"""The search where ω is small beside the noise."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpcjax
from cpcjax import Constraint, Settings
from cpcjax._search.linear import LinearSearch
from cpcjax._search.tuning import Tuning
from tests.search.support import adaptive
from tests.support import clearly_above

pytestmark = pytest.mark.slow


def hill(peak, candidates, **options):
    def observe(noise, context, action):
        value = jnp.clip(noise, -3, 3) - 4 * jnp.mean(jnp.abs(action - peak))
        return value, value

    usual = np.full(np.shape(candidates.lower), 0.5) if isinstance(candidates, cpcjax.Box) else 0.5
    return cpcjax.Problem(
        candidates=candidates,
        observe=observe,
        baseline=lambda key, context: usual,
        noise=jax.random.normal,
        **options,
    )


@pytest.mark.release
def test_lucky_results_do_not_lead_it_away_from_a_good_baseline():
    problem = hill(0.5, np.linspace(0, 1, 21))

    def distances(search):
        runs = cpcjax.sweep(problem, Settings(omega=2.5, search=search), seeds=32)
        return np.abs(runs.action - 0.5).max("step").values.ravel()

    assert not clearly_above(distances(adaptive()), 0.1)
    assert clearly_above(distances(adaptive(noisy_tolerance=0.0)), 0.15)


@pytest.mark.release
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_average_makes_progress_in_a_box(dtype):
    box = cpcjax.Box(np.zeros(2, dtype), np.ones(2, dtype))
    problem = hill(0.85, box, constraints=Constraint(average=True, limits=(-7, 3)))
    runs = cpcjax.sweep(problem, Settings(steps=200, omega=0.8), seeds=16)
    assert runs.action.dtype == dtype and clearly_above(-runs.average_shortfall, 0.5)  # of 1.4
    each_step = replace(problem, constraints=Constraint(limits=(-7, 3)))
    if dtype == np.float64:
        others = cpcjax.sweep(each_step, Settings(steps=200, omega=0.8), seeds=16)
        assert clearly_above(runs.mean_objective - others.mean_objective, 0)


def test_a_trial_on_average_recommends_and_plots_its_gain():
    rng = np.random.default_rng(0)
    past = rng.uniform(size=1000)
    history = cpcjax.History(action=0.0, outcome=past, objective=past)
    promise = Constraint(average=True, limits=(0, 2))
    trial = cpcjax.Trial([0.0, 1.0, 2.0], history, omega=0.3, constraints=promise)
    for _ in range(40):
        outcome = rng.uniform() + (trial.ask(baseline_action=0.0).action == 1)
        trial.tell(objective=outcome, outcome=outcome)
    assert trial.recommend(baseline_action=0.0).action == 1
    assert any("mean gain" in axes.get_title() for axes in trial.plot().axes)


@pytest.mark.release
def test_a_repeat_that_always_gives_the_same_is_no_risk():
    """Twenty users come back again and again, and each rates an item as they did before."""

    def users(key):
        tastes = jax.random.normal(key, (20, 21))
        return cpcjax.Problem(
            candidates=np.arange(21.0),
            observe=lambda _, user, item: (item, tastes[user.astype(int), item.astype(int)]),
            baseline=lambda key, user: 0.0,
            context=lambda key, step: jax.random.randint(key, (), 0, 20).astype(float),
        )

    def gains(search):
        runs = cpcjax.sweep(users, Settings(omega=3.0, steps=200, search=search), seeds=96)
        assert not clearly_above(runs.violations, 20)
        return runs.mean_objective.values.ravel()

    assert clearly_above(gains(adaptive()) - gains(adaptive(exact_repeats=1e9)), 0)


@pytest.mark.release
def test_an_action_that_helps_only_those_who_do_badly_is_found():
    """It loses on most units, so a search that judged it by its first tries would give it up."""
    rng = np.random.default_rng(0)
    contexts = rng.normal(size=(2000, 30)) + rng.normal(size=(2000, 1))
    is_usual = contexts.mean(axis=1) + rng.normal(0, 0.2, 2000) > -0.4
    problem = cpcjax.problems.Table(
        contexts=contexts,
        actions=["usual", "other"],
        outcomes=np.column_stack([is_usual, ~is_usual]),
        baseline="usual",
        constraints=cpcjax.Constraint(average=True, limits=(0, 1)),
    )

    def gains(**tuning):
        settings = Settings(omega=0.2, search=LinearSearch(tuning=Tuning(**tuning)))
        runs = cpcjax.sweep(problem, settings, seeds=200)
        return (runs.mean_objective - runs.baseline_objective).values.ravel()

    found, without = gains(), gains(prognosis_std=0.0)
    assert clearly_above(found, 0.1) and clearly_above(found - without, 0)  # 0.35 at best
