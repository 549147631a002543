"""A user who adds steps whenever the results look lucky breaks neither promise."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cpcjax
from cpcjax import Constraint, History, Settings
from cpcjax._guard import state as guarding
from tests.support import LEVEL, clearly_above, fixed_action, optimised

RUNS, FIRST, MOST, ALPHA, OMEGA = 2000, 60, 240, 0.1, 0.1
SETTINGS = Settings(steps=MOST, alpha=ALPHA, omega=OMEGA, search=fixed_action(0.0))
CHANCE = 0.2  # of a success under the hostile action; the baseline's outcome has a mean of 0.5


def run(constraint, forgets, key):
    """The steps that were granted in the end, and the totals over them."""
    usual, own = jax.random.uniform(key, (2, 200 + MOST))
    usual, own = 0.3 + 0.4 * usual, 1.0 * (own < CHANCE)
    history = History(action=1.0, outcome=usual[MOST:])
    state = cpcjax.init(jnp.zeros(1), history, SETTINGS, constraints=constraint)
    first = guarding.start(replace(state.guard, granted=jnp.int64(FIRST)), SETTINGS)

    def step(carry, t):
        state, luck = carry
        guard = state.guard
        longer = replace(guard, ledgers=first.ledgers) if forgets else guard
        longer = longer.extended(guard.granted + FIRST)
        extends = (t == guard.granted) & (luck >= 0)
        ledgers, granted = jax.tree.map(
            partial(jnp.where, extends), *((x.ledgers, x.granted) for x in (longer, guard))
        )
        state = replace(state, guard=replace(guard, ledgers=ledgers, granted=granted))
        proposal = cpcjax.ask(state, baseline_action=1.0)
        outcome, moves = jnp.where(proposal.is_fallback, usual[t], own[t]), ~proposal.is_fallback
        state, feedback = cpcjax.tell(state, proposal, objective=0.0, outcome=outcome)
        loss = usual[t] - outcome
        found = {"loss": loss, "flags": feedback.is_flagged, "moves": moves, "harmed": loss > OMEGA}
        return (state, luck + moves * (own[t] - CHANCE)), found

    (state, _), found = jax.lax.scan(step, (replace(state, guard=first), 0.0), jnp.arange(MOST))
    return state.guard.granted, jax.tree.map(jnp.sum, found)


def runs(constraint, forgets):
    keys = jax.random.split(jax.random.key(0), RUNS)
    return jax.device_get(optimised(partial(jax.lax.map, partial(run, constraint, forgets)))(keys))


@pytest.mark.slow
@pytest.mark.parametrize("forgets", [False, True], ids=["as it is", "if it forgot what was spent"])
def test_the_average(forgets):
    steps, found = runs(Constraint(average=True, limits=(0.0, 1.0)), forgets)
    broken, is_longer = np.sum(found["loss"] > OMEGA * steps), steps > FIRST
    print(broken, is_longer.sum())
    assert (broken > stats.binom.isf(LEVEL, RUNS, ALPHA)) == forgets
    assert clearly_above(found["moves"][is_longer], found["moves"][~is_longer].max())


@pytest.mark.slow
@pytest.mark.parametrize("forgets", [False, True], ids=["as it is", "if it forgot what was spent"])
def test_the_budget_of_flags(forgets):
    steps, found = runs(Constraint(), forgets)
    broken, is_longer = np.sum(found["flags"] >= ALPHA * steps), steps > FIRST
    print(broken, is_longer.sum())
    assert (broken > 0) == forgets == clearly_above(found["harmed"] / steps, ALPHA)
    assert found["flags"][is_longer].min() > found["flags"][~is_longer].max()
