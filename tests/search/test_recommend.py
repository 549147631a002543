"""Under the average, no guard stands behind a recommendation, so the search must be cautious."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cpcjax
from cpcjax import Constraint, Settings
from tests.support import LEVEL, clearly_above

pytestmark = pytest.mark.slow

DOSES, USUAL, OMEGA, ROWS, STEPS, SEEDS = np.linspace(0, 1, 41), 0.9, 1.03, 400, 100, 150


@jax.jit
def recommended(settings, noise, seed):
    """A lower dose is better, and each unit of dose adds 4 to the outcome."""
    errors = noise * jnp.clip(jax.random.normal(jax.random.key(seed), (ROWS + STEPS,)), -4, 4)
    usual = np.full(ROWS, USUAL)
    history = cpcjax.History(action=usual, outcome=8 + 4 * usual + errors[:ROWS], objective=-usual)
    promise = Constraint(average=True, limits=(6.0, 14.0))
    state = cpcjax.init(DOSES, history, settings, constraints=promise, seed=seed)

    def step(state, error):
        proposal = cpcjax.ask(state, baseline_action=USUAL)
        dose = proposal.action
        return cpcjax.tell(state, proposal, objective=-dose, outcome=8 + 4 * dose + error)[0], None

    state = jax.lax.scan(step, state, errors[ROWS:])[0]
    return cpcjax.recommend(state, baseline_action=USUAL).action


@pytest.mark.release
@pytest.mark.parametrize(
    ("rules", "noise"),
    [({}, 0.25), ({}, 0.5), ({"acquisition": "uncertainty"}, 0.25)],
    ids=["adaptive", "linear", "safeopt"],
)
def test_few_recommendations_lose_more_than_omega(rules, noise):
    def doses(beta):
        settings = Settings(omega=OMEGA, preset=replace(cpcjax.Rules(**rules), recommend_beta=beta))
        return np.array([recommended(settings, noise, seed) for seed in range(SEEDS)])

    def too_many(doses):
        return np.sum(4 * (USUAL - doses) > OMEGA) > stats.binom.isf(LEVEL, SEEDS, 0.05)

    careful = doses(2.0)
    assert not too_many(careful)
    assert clearly_above(USUAL - careful, 0.1)  # of the 0.25 that is possible
    assert too_many(doses(0.0))
