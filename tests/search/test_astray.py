"""The default search survives wild values and failed runs, starts small, and ignores units."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpcjax
from cpcjax import Reason, Rules, Settings
from tests.search.support import adaptive
from tests.support import DOSING, clearly_above

ROWS, STEPS, SEEDS = 400, 100, range(8)
GRID = np.linspace(0, 1, 41)


class Faults(NamedTuple):
    peak: float = 0.8  # of f = −(a − peak)²
    wild: float = 0.0  # what step 40 reports, if not 0
    fails_above: float = 2.0
    loses_outcome: bool = False  # a failed run has no outcome either


@jax.jit
def harmless(faults, seed):
    """41 actions, a baseline of 0.2, and an outcome that no action changes."""
    noise = 0.01 * jax.random.normal(jax.random.key(seed), (2, ROWS + STEPS))
    history = cpcjax.History(action=np.full(ROWS, 0.2), outcome=noise[0, :ROWS])
    state = cpcjax.init(GRID, history, Settings(omega=2.0), seed=seed)

    def step(state, noise):
        proposal = cpcjax.ask(state, baseline_action=0.2)
        action = proposal.action
        objective = jnp.where(faults.peak > 1, action, -((action - faults.peak) ** 2)) + noise[1]
        objective = jnp.where((state.step == 39) & (faults.wild != 0), faults.wild, objective)
        failed = action > faults.fails_above + 1e-9
        told = {
            "objective": jnp.where(failed, jnp.nan, objective),
            "outcome": jnp.where(failed & faults.loses_outcome, jnp.nan, noise[0]),
        }
        return cpcjax.tell(state, proposal, **told)[0], failed

    state, failed = jax.lax.scan(step, state, noise[:, ROWS:].T)
    return cpcjax.recommend(state, baseline_action=0.2).action, failed.sum()


@pytest.mark.parametrize("wild", [0.0, -300.0, 300.0, -1e30])
@pytest.mark.slow
def test_one_wild_objective_leaves_the_recommendation_alone(wild):
    for seed in SEEDS:
        assert harmless(Faults(wild=wild), seed)[0] == pytest.approx(0.8, abs=0.06)


@pytest.mark.parametrize("loses_outcome", [False, True])
@pytest.mark.slow
def test_a_region_where_runs_fail_is_left(loses_outcome):
    for seed in SEEDS:
        best, failed = harmless(Faults(2.0, 0.0, 0.7, loses_outcome), seed)
        assert failed <= 15 and 0.6 <= best <= 0.7 + 1e-9
        assert harmless(Faults(peak=2.0), seed)[0] > 0.9  # without failures, it goes there


class Units(NamedTuple):
    """Each is a scale and a shift."""

    objective: tuple = (1.0, 0.0)
    outcome: tuple = (1.0, 0.0)
    action: tuple = (1.0, 0.0)  # of the first column
    context: tuple = (1.0, 0.0)  # of the first column
    constant: tuple = (1.0, 0.0)  # of the second, which varies only in the trial


@jax.jit
def in_units(units, seed):
    """A run in a box, with its actions given back in the unit square."""

    def shown(unit, value):
        return unit[0] * value + unit[1]

    def shown_action(a):
        return jnp.array([shown(units.action, a[0]), a[1]])

    def shown_row(c, a, noise):
        f, y = -jnp.sum((a - 0.3 * c) ** 2), c[0] + a[0] - a[1] ** 2 + 0.03 * noise
        context = jnp.array([shown(units.context, c[0]), shown(units.constant, c[1])])
        return context, shown(units.objective, f), shown(units.outcome, y)

    keys, usual = jax.random.split(jax.random.key(seed)), jnp.array([0.8, 0.6])
    contexts = jax.random.uniform(keys[0], (ROWS + 40, 2)).at[:ROWS, 1].set(0.5)
    noise = jax.random.normal(keys[1], (ROWS + 40,))
    past = jax.vmap(shown_row, (0, None, 0))(contexts[:ROWS], usual, noise[:ROWS])
    history = cpcjax.History(
        context=past[0],
        action=jnp.tile(shown_action(usual), (ROWS, 1)),
        objective=past[1],
        outcome=past[2],
    )
    box = cpcjax.Box(shown_action(jnp.zeros(2)), shown_action(jnp.ones(2)), points=64)
    rules = Rules(check_overlap=False)  # or the guard would refuse the new column's values
    settings = Settings(steps=40, alpha=0.2, omega=0.4 * units.outcome[0], preset=rules)

    def step(state, unit):
        context = shown_row(unit[0], usual, 0)[0]
        proposal = cpcjax.ask(state, context=context, baseline_action=shown_action(usual))
        action = proposal.action.at[0].add(-units.action[1]).at[0].divide(units.action[0])
        _, f, y = shown_row(unit[0], action, unit[1])
        return cpcjax.tell(state, proposal, objective=f, outcome=y)[0], action

    state = cpcjax.init(box, history, settings, seed=seed)
    return jax.lax.scan(step, state, (contexts[ROWS:], noise[ROWS:]))[1]


@pytest.mark.release
@pytest.mark.parametrize("name", Units._fields)
def test_no_unit_changes_a_decision(name):
    """Actions are ranked in single precision, so rounding may decide a rare near tie."""
    differences = []
    for seed in range(4):
        plain = in_units(Units(), seed)
        assert np.abs(plain - np.array([0.8, 0.6])).mean() > 0.1
        for unit in (1000.0, -77.0), (0.001, 0.002):
            differences.append(np.abs(in_units(Units(**{name: unit}), seed) - plain).max())
    assert np.sort(differences)[-3] < 1e-6 and max(differences) < 0.05


@pytest.mark.slow
def test_the_first_move_is_short_and_later_ones_are_long():
    moves = np.array([in_units(Units(), seed) for seed in range(16)]) - [0.8, 0.6]
    shares = np.sqrt(np.mean(moves**2, axis=2))  # of the diagonal
    assert shares[:, 0].max() < 0.1 and clearly_above(shares[:, -10:].mean(axis=1), 0.2)


@pytest.mark.release
def test_a_floor_on_the_chance_of_safety_saves_flags_and_no_probe_is_made_unasked():
    settings = Settings(omega=0.3, preset=Rules(probe=False, min_safe_chance=0.0))
    runs = cpcjax.sweep(
        DOSING, settings, seeds=24, over={"preset.min_safe_chance": [0.0, 0.99, 1.0]}
    )
    bold, wary, _ = np.squeeze(runs.flagged.values)
    assert clearly_above(bold - wary, 0)
    assert clearly_above(np.squeeze(runs.mean_objective.values)[1], -0.8)  # it still moves
    assert not (runs.reason == Reason.PROBE).any()


@pytest.mark.release
def test_a_long_run_remembers_a_fixed_number_of_rows_and_keeps_its_gain():
    def size(steps):
        history = cpcjax.History(action=np.full(ROWS, 0.2), outcome=np.zeros(ROWS))
        state = jax.eval_shape(partial(cpcjax.init, GRID, history, Settings(steps=steps)))
        return sum(leaf.size for leaf in jax.tree.leaves(state.search.memory))

    assert size(500) == size(100_000)
    runs = cpcjax.sweep(DOSING, Settings(steps=600, omega=0.5), seeds=8)
    assert clearly_above(runs.objective[..., -100:].mean("step"), -0.6)  # the baseline has −0.8


@pytest.mark.release
def test_a_long_run_does_not_grow_timid_by_remembering_its_unlucky_draws():
    """A step's flag is a low draw of the noise, so keeping flagged rows first biases the model."""

    def late_doses(search):
        runs = cpcjax.sweep(DOSING, Settings(steps=3000, omega=0.5, search=search), seeds=16)
        return runs.action.values.reshape(16, -1)[:, 1500:2400].mean(axis=1)

    assert clearly_above(late_doses(adaptive(fair_after=1e9)) - late_doses(adaptive()), 0)
