"""What the searches say of given actions: against plain NumPy, and against the truth."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tinygp import kernels

import cpcjax
from cpcjax import Constraint, Prior, Settings
from cpcjax._guard import confirm
from cpcjax._search import interface
from cpcjax._search.model import Model
from cpcjax._step import step
from tests.search.support import adaptive, linear

pytestmark = pytest.mark.slow

DOSES, ROWS, STEPS, OMEGA, NOISE = np.linspace(0, 100, 11), 400, 60, 12.0, 2.0
ACTIONS = np.array([[20.0], [50.0], [65.0], [80.0]])
CONTEXTS = np.linspace(0.1, 0.9, 5)[:, None]
BASELINES = np.array([50.0, 50, 50, 60, 60])[:, None, None]
SMOOTH = Prior(400 * kernels.ExpSquared(60.0), context_kernel=kernels.ExpSquared(1.5), noise=NOISE)
SEARCHES = {
    "adaptive": {"search": adaptive()},
    "linear": {"search": linear()},
    "safeopt": {"objective_prior": SMOOTH, "outcome_prior": SMOOTH},
}


def truth(context, dose):
    """The objective, and a pain that is minimised."""
    return 0.2 * dose * (0.5 + context), 30 + 5 * context + 0.1 * dose


@cache
def finished(name):
    """A state that has been told random doses under the average, and those rows."""
    rng = np.random.default_rng(0)
    context, dose = rng.uniform(size=ROWS + STEPS), rng.choice(DOSES, ROWS + STEPS)
    usual = np.where(context < 0.6, 50.0, 60.0)
    dose[:ROWS] = usual[:ROWS]
    f, pain = truth(context, dose) + NOISE * rng.normal(size=(2, ROWS + STEPS))
    past = {"context": context, "action": dose, "objective": f, "outcome": pain}
    history = cpcjax.History(**{key: column[:ROWS] for key, column in past.items()})
    settings = Settings(
        steps=STEPS, omega=OMEGA, preset=cpcjax.Rules(warm_start=0), **SEARCHES[name]
    )
    promise = Constraint(average=True, limits=(10, 60), minimize=True)
    state = cpcjax.init(DOSES, history, settings, constraints=promise)
    for t in range(ROWS, ROWS + STEPS):
        proposal = cpcjax.ask(
            state, context=context[t], baseline_action=usual[t], suggestion=dose[t]
        )
        state = cpcjax.tell(state, proposal, objective=f[t], outcome=pain[t], action=dose[t])[0]
    return state, past


@jax.jit
def reports(state, contexts, baselines):
    """The estimate in each context, the estimate over them all, and the shortlist."""
    choice, known = (state.guard.settings, state.guard.constraints), state.search

    def terms_at(context, baseline):
        return confirm.recommendation_terms(state.guard, step.situate(state, context, baseline))

    terms = jax.vmap(terms_at)(contexts, baselines)
    return (
        jax.lax.map(lambda one: interface.ask(choice, known, Model.estimate, one, ACTIONS), terms),
        interface.ask(choice, known, Model.estimate_mean, terms, jnp.asarray(ACTIONS)),
        interface.shortlist(choice, known, terms_at(contexts[0], baselines[0])),
    )


@pytest.mark.parametrize("name", SEARCHES)
def test_estimates_hold_the_true_gains_in_the_users_units(name):
    each, mean, listed = reports(finished(name)[0], CONTEXTS, BASELINES)
    gains = np.stack(truth(CONTEXTS, ACTIONS.T), 1) - np.stack(truth(CONTEXTS, BASELINES[:, 0]), 1)
    gains[:, 1] *= -1
    assert np.all(np.abs(each.gain - gains) <= 4.5 * each.std)
    assert np.all(np.abs(mean.gain - gains.mean(0)) <= 4.5 * mean.std)
    assert np.all(mean.std <= each.std.mean(0) + 1e-9) and mean.std.max() < NOISE
    assert np.all(each.gain[:3, :, 1] == 0) and np.all(each.std[:3, :, 1] == 0)  # the baseline's
    assert np.all(each.chance == 1) and each.is_safe.all() and mean.is_safe.all()
    np.testing.assert_array_equal(listed[:, 0], DOSES)


@pytest.mark.parametrize("name", SEARCHES)
def test_one_context_five_times_is_no_surer_than_once(name):
    each, mean, _ = reports(finished(name)[0], CONTEXTS[[3] * 5], BASELINES[[3] * 5])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a[0], b, rtol=1e-6), each, mean)


def test_the_std_of_a_mean_gain_is_that_of_a_plain_gp():
    state, past = finished("safeopt")
    first = state.search.memory.first
    seen = np.vstack([first.inputs, np.column_stack([past["action"], past["context"]])[ROWS:]])

    def kernel(x, z):
        return 400 * np.exp(-0.5 * np.sum(((x[:, None] - z) / [60, 1.5]) ** 2, axis=2))

    def std(dose):
        doses = np.append(np.full(5, dose), BASELINES)
        points, weights = (
            np.column_stack([doses, np.tile(CONTEXTS[:, 0], 2)]),
            np.repeat([1, -1], 5) / 5,
        )
        across = weights @ kernel(points, seen)
        explained = across @ np.linalg.solve(
            kernel(seen, seen) + NOISE**2 * np.eye(len(seen)), across
        )
        return np.sqrt(weights @ kernel(points, points) @ weights - explained)

    found = reports(state, CONTEXTS, BASELINES)[1].std[0]
    np.testing.assert_allclose(found, [std(dose) for dose in ACTIONS[:, 0]], rtol=1e-6)


@pytest.mark.parametrize("name", SEARCHES)
def test_beliefs_under_the_average_show_the_gain_plus_omega_and_have_gradients(name):
    state = finished(name)[0]

    def at(context, doses=None):
        return cpcjax.beliefs(state, context=context, baseline_action=50.0, actions=doses)

    seen = at(0.5)
    assert seen.gain.mean.shape == seen.chance.shape == (11,) and seen.q.std.shape == (11, 1)
    np.testing.assert_array_equal(seen.actions, DOSES)
    np.testing.assert_allclose(seen.q.mean[:, 0], OMEGA - 0.1 * (DOSES - 50), atol=2 * NOISE)
    assert np.all(np.abs(seen.gain.mean - 0.2 * (DOSES - 50)) <= 4.5 * seen.gain.std)
    assert seen.q.mean[5] == OMEGA and seen.is_safe[5] and np.all(seen.chance == 1)

    def everything(context, dose):
        seen = at(context, dose[None])
        return jnp.sum(seen.gain.mean + seen.gain.std + seen.q.mean + seen.q.std + seen.chance)

    doses, slopes = np.array([50.0, 65.0, 65.001]), jax.value_and_grad(everything, (0, 1))
    value, (by_context, by_dose) = jax.jit(jax.vmap(slopes, (None, 0)))(0.5, doses)
    assert np.isfinite(by_context).all() and np.isfinite(by_dose).all()
    assert by_dose[1] == pytest.approx(float(value[2] - value[1]) / 0.001, rel=0.01)


@pytest.mark.release
@pytest.mark.parametrize("options", [{}, {"preset": "paper"}], ids=["adaptive", "paper"])
def test_for_each_step_in_a_box_the_chance_falls_with_the_outcome(options):
    rng = np.random.default_rng(0)
    context, usual = rng.uniform(0.5, 1, ROWS + STEPS), np.full(ROWS, 20.0)
    errors = 0.01 * rng.normal(size=ROWS + STEPS)
    history = cpcjax.History(
        context=context[:ROWS], action=usual, outcome=errors[:ROWS], objective=usual
    )
    settings = Settings(steps=STEPS, alpha=0.3, omega=0.35, **options)
    state = cpcjax.init(cpcjax.Box(0.0, 100.0), history, settings)
    for t in range(ROWS, ROWS + STEPS):
        proposal = cpcjax.ask(state, context=context[t], baseline_action=20.0)
        dose = proposal.action
        state = cpcjax.tell(state, proposal, objective=dose, outcome=errors[t] - (dose - 20) / 100)[
            0
        ]
    each, mean, listed = reports(state, context[:5, None], np.full((5, 1, 1), 20.0))
    best = cpcjax.recommend(state, context=context[0], baseline_action=20.0).action
    assert np.isclose(best, listed).any() and np.all((listed >= 0) & (listed <= 100))
    np.testing.assert_allclose(mean.gain[0, :2], [0, 30], atol=3)
    assert np.all(mean.std <= each.std.mean(0) + 1e-9) and mean.chance[0] == 1
    if not options:  # a line through the origin cannot describe this outcome
        assert mean.chance[-1] < 0.1 and mean.is_safe.tolist() == [True, True, False, False]
