"""A round repeats an action as often as the noise needs, and spreads where results are exact."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpcjax
from cpcjax import Constraint, Settings
from cpcjax._records import Pending
from cpcjax._search.adaptive.process import TrainingRows, repeats_exactly
from cpcjax._search.pending import std_after_pending
from tests.search.support import linear
from tests.support import GIVEN_PRIORS, clearly_above


@pytest.mark.parametrize("noise", [0.0, 0.3, 4.0])
def test_awaited_repeats_leave_the_exact_posterior_variance(noise):
    pending = Pending(np.full((8, 1), 0.5), np.zeros((8, 0)), np.arange(8) < 5)
    actions, prior = np.array([[0.5], [1.0]]), np.full(2, 2.0)
    left = jax.jit(std_after_pending)(pending, actions, prior, noise, np.ones(1), 0.1)
    np.testing.assert_allclose(left**2, [4 * noise / (noise + 5 * 4), 4], atol=1e-9)


@pytest.mark.parametrize(
    ("contexts", "values", "is_exact"),
    [
        ([0, 1, 0, 1, 0], [5, 7, 5, 7, 5], True),  # two units differ, and each repeats itself
        ([0, 1, 0, 1, 0], [5, 7, 5, 7, 6], False),
        ([0, 1, 0, 1, 0], [5, 7, 5, 7, np.nan], False),  # only two repeats have a result
        ([0, 1, 2, 3, 4], [5, 5, 5, 5, 5], False),  # a yes-or-no outcome can do this by chance
    ],
)
def test_results_count_as_exact_only_if_they_repeat_in_the_same_context(contexts, values, is_exact):
    rows = TrainingRows(*[np.zeros((5, 1))] * len(TrainingRows._fields))._replace(
        context=np.array(contexts, float)[:, None],
        value=np.array(values, float)[:, None],
        is_used=np.ones(5, bool),
    )
    assert jax.jit(repeats_exactly)(rows, 3).tolist() == [is_exact]


@partial(jax.jit, static_argnames="batch")
def two_rounds(settings, actions, means, past, draws, batch):
    """The rows of `actions` that each round takes. Row 0 is the baseline's, and an outcome is 1 if
    its draw is below the action's mean."""
    usual = jnp.tile(actions[0], (len(past), 1))
    history = cpcjax.History(action=usual, outcome=past, objective=past)
    promise = Constraint(average=True, limits=(0.0, 1.0))
    state = cpcjax.init(actions, history, settings, constraints=promise)

    def ask(state, _):
        proposal = cpcjax.ask(state, baseline_action=actions[0])
        return cpcjax.hold(state, proposal), proposal

    def tell(state, told):
        return cpcjax.tell(state, told[0], objective=told[1], outcome=told[1])[0], None

    def one_round(state, draws):
        state, proposals = jax.lax.scan(ask, state, length=batch)
        rows = jnp.argmin(jnp.sum((proposals.action[:, None] - actions) ** 2, axis=2), axis=1)
        outcomes = (draws < means[rows]).astype(float)
        return jax.lax.scan(tell, state, (proposals, outcomes), reverse=True)[0], rows

    return jax.lax.scan(one_round, state, draws)[1]


def mailings(settings, means, seeds=8):
    """How often each of three actions is taken, by seed and round."""

    def one(seed):
        rng = np.random.default_rng(seed)
        past, draws = 1.0 * (rng.uniform(size=2000) < means[0]), rng.uniform(size=(2, 500))
        rows = two_rounds(settings, np.eye(3), np.array(means), past, draws, batch=500)
        return [np.bincount(each, minlength=3) for each in np.asarray(rows)]

    return np.array([one(seed) for seed in range(seeds)])


@pytest.mark.release
@pytest.mark.parametrize(
    ("usual", "options"),
    [(0.2, {}), (0.02, {}), (0.2, GIVEN_PRIORS)],
    ids=["linear", "adaptive", "safeopt"],
)
def test_a_noisy_round_repeats_each_action_and_the_next_takes_the_best(usual, options):
    settings = Settings(steps=1000, omega=0.6, batch=500, **options)
    counts = mailings(settings, [usual, usual + 0.3, usual / 2])
    assert counts[:, 0, 1:].min() > 50
    assert clearly_above(counts[:, 1, 1], 400)


@pytest.mark.slow
def test_a_round_would_take_one_action_if_awaited_steps_did_not_count():
    class Forgetful(type(linear())):
        def hold(self, memory, awaited):
            return memory

    settings = Settings(steps=1000, omega=0.6, batch=500, search=Forgetful())
    assert mailings(settings, [0.2, 0.5, 0.1], seeds=1)[0, 0].max() == 500


@pytest.mark.release
def test_the_prior_against_distant_actions_saves_allowance():
    """The best dose is a little above the baseline's, and the extremes lose several times the
    noise."""

    def observe(need, context, dose):
        outcome = -jnp.minimum(jnp.abs(dose - need), 70)
        return outcome, outcome

    problem = cpcjax.Problem(
        candidates=np.arange(7.0, 120, 7),
        observe=observe,
        baseline=lambda key, context: 35.0,
        noise=lambda key: 45 + 12 * jax.random.normal(key),
        constraints=Constraint(average=True, limits=(-70, 0)),
        history=1000,
    )

    def gains(search):
        settings = Settings(steps=500, omega=3.0, batch=100, search=search)
        return -cpcjax.sweep(problem, settings, seeds=32).average_shortfall.values.ravel()

    careful, bold = gains(linear()), gains(linear(distance_loss=0.0, distance_std=0.01))
    assert clearly_above(careful - bold, 0)


@pytest.mark.slow
def test_a_round_spreads_where_results_are_exact():
    def first_round(noise):
        errors = noise * np.random.default_rng(0).normal(size=400)
        history = cpcjax.History(action=np.full(400, 0.5), outcome=0.01 * errors, objective=errors)
        state = cpcjax.init(np.linspace(0, 1, 101), history, Settings(alpha=0.3, omega=1.0))
        proposals = []
        for _ in range(6):
            proposals.append(cpcjax.ask(state, baseline_action=0.5))
            state = cpcjax.hold(state, proposals[-1])
        return {float(proposal.action) for proposal in proposals if not proposal.is_fallback}

    assert len(first_round(0.0)) == 6 and len(first_round(1.0)) == 2
