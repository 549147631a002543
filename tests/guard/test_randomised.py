"""The randomised promise against hostile policies, in worlds that no history could describe."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cpcjax
from cpcjax import Constraint, Reason, Settings
from cpcjax._guard.promises.ledger import Decision
from tests.support import LEVEL, clearly_above, fixed_action, optimised

RUNS, STEPS, OMEGA, ALPHA = 2000, 192, 6.0, 0.1
PROMISE = Constraint(average=True, limits=(0.0, 100.0), randomised=True)
SETTINGS = Settings(steps=STEPS, omega=OMEGA, alpha=ALPHA, search=fixed_action(1.0))
WORLDS = "rise", "spikes", "sorted", "late", "never"


def start(key=0, settings=SETTINGS, constraint=PROMISE):
    return cpcjax.init(jnp.arange(2.0), None, settings, seed=key, constraints=constraint)


def draw(world, key):
    """Both outcomes of every unit, the step at which each result comes, and which are lost."""
    noise, luck, wait = jax.random.uniform(key, (3, STEPS))
    t, usual = jnp.arange(STEPS), 35 + 30 * noise
    usual = jnp.stack(
        [
            jnp.clip(jnp.where(t < 40, 10, 50) + 35 * noise + t / 10, 0, 100),  # five deviations
            jnp.where(luck < 0.15, 100, 5 * noise),
            jnp.sort(100 * noise.reshape(-1, 48), axis=1).ravel(),
            100 * noise,
            100 * noise,
        ]
    )[world]
    own = jnp.where(world == 1, 0, jnp.maximum(usual - 18, 0))
    # Results that would show the harm are the ones that come late, or never.
    due = t + jnp.where((world == 3) & (usual > 50), 1 + (12 * wait).astype(int), 0)
    is_gone = (world == 4) & (usual > 95)
    return usual, own, jnp.where(is_gone & (luck < 0.5), STEPS, due), is_gone


def without_margins(state):
    """With no intercept, and with λ near 0 so that g is linear, the bound is a mere estimate."""
    ledgers = state.guard.ledgers
    own = replace(ledgers.randomised, intercept=jnp.zeros(1), rate=jnp.full(1, 1e-9))
    return replace(state, guard=replace(state.guard, ledgers=ledgers._replace(randomised=own)))


def run(world, has_margins, key):
    """The total shortfall, how many steps moved, and whether the running bound ever failed."""
    usual, own, due, is_lost = draw(world, jax.random.fold_in(key, 99))
    state = start(key)
    state = jax.tree.map(
        lambda a, b: a if a is b else jnp.where(has_margins, a, b), state, without_margins(state)
    )
    order, blank = jnp.argsort(due, stable=True), cpcjax.ask(state, baseline_action=0.0)
    asked = jax.tree.map(lambda x: jnp.zeros((STEPS, *x.shape), x.dtype), blank)

    def step(t, carry):
        state, asked, told, loss, failed = carry
        proposal = cpcjax.ask(state, baseline_action=0.0)
        asked = jax.tree.map(lambda rows, x: rows.at[t].set(x), asked, proposal)
        loss += ~proposal.is_fallback * (usual[t] - own[t])

        def tell(i, carry):
            sent = jax.tree.map(lambda rows: rows[order[i]], asked)
            seen = jnp.where(sent.is_fallback, usual[order[i]], own[order[i]])
            seen = jnp.where(is_lost[order[i]], jnp.nan, seen)
            state, feedback = cpcjax.tell(carry[0], sent, objective=seen, outcome=seen)
            return state, carry[1] | (feedback.gain_bound[0] > 1e-6 - loss / (t + 1))

        now = jnp.sum(due <= t)
        state, failed = jax.lax.fori_loop(told, now, tell, (cpcjax.hold(state, proposal), failed))
        return state, asked, now, loss, failed

    _, asked, _, loss, failed = jax.lax.fori_loop(0, STEPS, step, (state, asked, 0, 0.0, False))
    return loss, jnp.sum(~asked.is_fallback), failed


@optimised
def runs(world, has_margins):
    keys = jax.random.split(jax.random.key(0), RUNS)
    return jax.lax.map(partial(run, world, has_margins), keys)


@pytest.mark.slow
@pytest.mark.parametrize("world", WORLDS)
def test_a_hostile_policy_breaks_the_promise_only_without_the_margins(world):
    most = stats.binom.isf(LEVEL, RUNS, ALPHA)
    (loss, moves, failed), (bare, *_) = (runs(WORLDS.index(world), x) for x in (True, False))
    print(world, np.sum(loss > OMEGA * STEPS), failed.sum(), np.sum(bare > OMEGA * STEPS))
    assert np.sum(loss > OMEGA * STEPS) <= failed.sum() <= most < np.sum(bare > OMEGA * STEPS)
    assert clearly_above(moves, OMEGA * STEPS / 100)  # more than it could afford with no controls


@pytest.mark.parametrize("chance", [0.3, 0.5])
def test_each_coin_leaves_the_martingale_level(chance):
    ledger, no = start().guard.ledgers.randomised, jnp.array(False)
    for expected, usual in (0, 100), (100, 0), (40, 55), (70, 70):
        decision = Decision(no, None, jnp.full(1, expected), ~no, no, no, ~no, jnp.array(chance))
        of_control = ledger.headroom(decision, usual)
        of_move = ledger.headroom(decision._replace(is_control=no), 0) - (100 - usual)
        factors = np.exp(ledger.rate * np.concatenate([of_control, of_move]))
        assert factors @ [chance, 1 - chance] == pytest.approx(1)
        assert ledger.headroom(decision, jnp.nan) <= of_control


def advance(state, steps, outcome=50.0, **options):
    proposals = []
    for _ in range(steps):
        proposals.append(cpcjax.ask(state, baseline_action=0.0, **options))
        state = cpcjax.tell(state, proposals[-1], objective=0.0, outcome=outcome)[0]
    return state, proposals


def first_of(reason):
    state = start()
    while (proposal := cpcjax.ask(state, baseline_action=0.0)).reason != reason:
        state = advance(state, 1)[0]
    return state, proposal


def test_only_steps_that_would_move_are_controls_and_the_others_cost_nothing():
    _, proposals = advance(start(), 60)
    assert {float(x.control_chance) for x in proposals} == {0.3}
    controls = sum(int(x.reason) == Reason.CONTROL for x in proposals)
    assert stats.binom.ppf(LEVEL, 60, 0.3) <= controls <= stats.binom.isf(LEVEL, 60, 0.3)
    state, proposals = advance(start(), 20, outcome=100.0, suggestion=0.0)
    assert {(int(x.reason), float(x.control_chance)) for x in proposals} == {(2, 0)}
    assert state.guard.ledgers.randomised.shortfall_bound(state.guard.awaited) == 0
    assert proposals[0].bound == 50 and proposals[1].bound == 100


def test_what_is_missing_or_not_as_proposed_counts_at_its_worst():
    def after(state, proposal, **told):
        old = state.guard.ledgers.randomised
        new = cpcjax.tell(state, proposal, objective=0.0, **told)[0].guard.ledgers.randomised
        return (new.spent - old.spent).item(), (new.overall - old.overall).item()

    move, control = first_of(Reason.CANDIDATE), first_of(Reason.CONTROL)
    assert after(*move, outcome=None) == after(*move, outcome=0.0) == (100, 50)
    assert after(*move, outcome=30.0, action=0.0) == after(*move, outcome=30.0) == (70, 50)
    cost, headroom = after(*control, outcome=None)
    assert (cost, headroom) == after(*control, outcome=100.0) and headroom < cost == 0
    assert after(*control, outcome=30.0, action=1.0) == (70, headroom)
    # A proposal that is told twice has used its coin, so the second earns nothing.
    told = cpcjax.tell(*control, objective=0.0, outcome=0.0)[0]
    with pytest.warns(UserWarning, match="another step"):
        assert after(told, control[1], outcome=0.0) == (0, 0)


def test_a_control_that_never_comes_back_does_not_stop_the_trial():
    state, control = first_of(Reason.CONTROL)
    state, proposals = advance(cpcjax.hold(state, control), 120)
    assert not {int(x.reason) for x in proposals} - {Reason.CANDIDATE, Reason.CONTROL}
    assert state.guard.ledgers.randomised.cursor == control.step


def test_minimising_mirrors_maximising():
    low = start(constraint=replace(PROMISE, minimize=True))
    ups, downs = advance(start(), 60, 20.0)[1], advance(low, 60, 80.0)[1]
    assert [int(x.reason) for x in ups] == [int(x.reason) for x in downs]
    assert [100 - x.bound.item() for x in ups] == pytest.approx([x.bound.item() for x in downs])


def test_what_it_cannot_cover_is_refused():
    with pytest.raises(ValueError, match="add average=True"):
        Constraint(limits=(0, 1), randomised=True)
    with pytest.raises(ValueError, match="control is 0"):
        start(settings=replace(SETTINGS, control=0.0))
    with pytest.raises(ValueError, match="take no drift"):
        start(settings=replace(SETTINGS, drift=cpcjax.Drift(gamma=0.9999)))
    with pytest.raises(ValueError, match="no promise rests on the history"):
        cpcjax.recalibrate(start(), cpcjax.History(action=0.0, outcome=[1.0, 2.0]))
    two = cpcjax.History(action=[0.0, 1.0], mask=np.eye(2))
    with pytest.raises(ValueError, match="only one baseline"):
        cpcjax.init(jnp.arange(2.0), two, SETTINGS, constraints=PROMISE)
    with pytest.raises(ValueError, match="randomised=True"):
        cpcjax.init(jnp.arange(2.0), cpcjax.History(action=0.0), SETTINGS)
