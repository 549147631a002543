"""Real units refuse, cross over and drop out, and the guard holds some back. None of it may make a
bad policy look good, and a good one must still be adopted. The verdict is read after every step."""

from contextlib import contextmanager
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cpcjax
from cpcjax import Constraint, History, Rules, Search, Settings
from cpcjax._guard import charge, permit
from cpcjax._guard.confirmation import middle
from cpcjax._step import api
from tests.support import LEVEL, optimised

pytestmark = pytest.mark.slow

RUNS, DELTA, USUAL, TRIED = 2000, 0.05, 50.0, 30.0
IDLE = Search(init=lambda _: (), suggest=lambda *_: TRIED, learn=lambda *_: ())


def most_wrong(runs):
    return stats.binom.isf(LEVEL, runs, DELTA)


def fewest_right(runs):
    return stats.binom.ppf(LEVEL, runs, 0.9)


def begin(key, draw, predictor, constraint=None, **settings):
    """A first state, whose history is 400 of the pairs of a context and an outcome from `draw`."""
    contexts, outcomes = jax.vmap(draw)(jax.random.split(key, 400))
    history = History(context=contexts, action=USUAL, outcome=outcomes)
    settings = Settings(search=IDLE, preset=Rules(check_overlap=False), **settings)
    options = {"seed": key, "constraints": constraint, "predictor": predictor}
    return cpcjax.init(np.array([20.0, TRIED, 40.0, USUAL]), history, settings, **options)


class World(NamedTuple):
    """The baseline's outcome is 50 with noise 8. Higher is better here, before any mirroring."""

    gain: float = 0.0
    ruined: float = 0.0  # the share of units whose outcome the policy takes to 0
    benefit: float = np.nan  # in an objective of its own; by default the objective is the outcome
    refuses_below: float = -np.inf  # the policy, and takes the baseline's action
    crosses_above: float = np.inf  # from the controls to the policy's action
    lost_below: float = -np.inf  # under the policy
    lost_above: float = np.inf  # among the controls
    lost_by_chance: float = 0.0
    discards: bool = False  # the results of those who took another action, as a control


@cache
def spoiled_trials(average, minimize):
    """World → for each run, whether the verdict ever adopted: with missing results at their worst,
    with them taken as random, and with them simply left out, which is the negative control."""
    omega, steps = (12.0, 300) if average else (40.0, 300)
    constraint = Constraint(average=average, minimize=minimize, limits=(0, 100))

    def mirrored(value):
        return 100 - value if minimize else value

    def draw(key):
        return 0.0, mirrored(50 + 8 * jax.random.truncated_normal(key, -4, 4))

    def run(key, world):
        def step(state, key):
            keys = jax.random.split(key, 3)
            usual, luck = mirrored(draw(keys[0])[1]), jax.random.uniform(keys[1], (2,))
            own = jnp.where(luck[0] < world.ruined, 0, usual + world.gain)
            proposal = cpcjax.ask(state, context=0.0, baseline_action=USUAL)
            is_offered = ~proposal.is_fallback
            crosses = (proposal.reason == cpcjax.Reason.CONTROL) & (usual > world.crosses_above)
            moves = jnp.where(is_offered, own >= world.refuses_below, crosses)
            value = jnp.where(moves, own, usual)
            is_lost = jnp.where(is_offered, value < world.lost_below, value > world.lost_above)
            is_lost |= (luck[1] < world.lost_by_chance) | (world.discards & (moves != is_offered))
            objective = world.benefit * moves + jax.random.normal(keys[2])
            objective = jnp.where(jnp.isnan(world.benefit), value - 100 * minimize, objective)
            state, _ = cpcjax.tell(
                state,
                proposal,
                objective=jnp.where(is_lost, jnp.nan, objective),
                outcome=jnp.where(is_lost, jnp.nan, mirrored(value)),
                action=jnp.where(moves, TRIED, USUAL),
            )
            worst, random = cpcjax.verdict(state), cpcjax.verdict(state, missing="random")
            is_safe = random.loss_bound[0] <= omega if average else random.violation_bound <= 0.1
            naive = (is_safe | (world.ruined == 0)) & (random.objective.low > 0)
            return state, jnp.stack([worst.is_adopted, random.is_adopted, naive])

        first, rest = jax.random.split(key)
        given = {"steps": steps, "omega": omega, "epsilon": None if average else 0.01}
        state = begin(first, draw, lambda *_: 50.0, constraint, **given)
        state = cpcjax.confirm(state, action=TRIED)
        return jax.lax.scan(step, state, jax.random.split(rest, steps))[1].any(axis=0)

    @optimised
    def many(keys, world):
        return jax.vmap(run, (0, None))(keys, world)

    def count(world, runs=RUNS):
        keys = jax.random.split(jax.random.key(0), RUNS).reshape(-1, 200)[: runs // 200]
        world = World(*(np.asarray(x) if type(x) is bool else np.float64(x) for x in world))
        return sum(np.asarray(many(some, world)).sum(axis=0) for some in keys).tolist()

    return count


NO_BETTER = {
    "frail units refuse": World(refuses_below=46),
    "strong controls cross over": World(crosses_above=54),
    "frail units drop out": World(lost_below=45),
    "strong controls drop out": World(lost_above=55),
}
HARMFUL = {  # a loss of 15 on average, and a violation for over a quarter of the units
    "the harmed drop out": World(ruined=0.3, benefit=3, lost_below=10),
    "controls cross over and share the harm": World(ruined=0.3, benefit=9, crosses_above=46),
}
BETTER = {
    "frail units refuse": World(gain=10, refuses_below=54),
    "strong controls cross over": World(gain=10, crosses_above=70),
    "the frailest drop out": World(gain=10, lost_below=40),
    "results are lost by chance": World(gain=10, lost_by_chance=0.005),
}
EVERY_KIND = pytest.mark.parametrize(
    ("average", "minimize"),
    [(True, False)]
    + [
        pytest.param(*x, marks=pytest.mark.release)
        for x in ((True, True), (False, False), (False, True))
    ],
)


@EVERY_KIND
def test_refusals_cross_overs_and_losses_seldom_get_a_bad_policy_adopted(average, minimize):
    count = spoiled_trials(average, minimize)
    for name, world in (NO_BETTER | HARMFUL).items():
        worst, random, _ = count(world)
        print(name, worst, random)
        assert worst <= most_wrong(RUNS)
        # Here results are not missing at random, and that shows before a small gain does.
        assert name in HARMFUL or random <= most_wrong(RUNS)

    # The control leaves those units out, and finds a gain or a safety that is not there.
    controls = NO_BETTER | {"the harmed drop out": HARMFUL["the harmed drop out"]}
    if not average:  # there a control that crosses over and has no result soon spends the flags
        del controls["strong controls cross over"]
    naive = {name: count(world._replace(discards=True), 200)[2] for name, world in controls.items()}
    twins = {name: count(world, 200)[0] for name, world in BETTER.items()}
    print(naive, twins)
    assert min(naive.values()) > most_wrong(200) and min(twins.values()) >= fewest_right(200)


def test_losses_in_both_arms_alike_need_the_default():
    """The test of the arms' counts cannot see this, which is why "random" is an assumption."""
    count = spoiled_trials(True, False)
    worst, random, _ = count(World(lost_below=42, lost_above=58))
    assert worst <= most_wrong(RUNS) < random
    worst, random, _ = count(World(gain=10, lost_by_chance=0.15), 200)
    assert worst < fewest_right(200) <= random


def adoptions(trial, runs, *worlds):
    """In how many runs the verdict ever adopted, in each of these worlds."""
    keys = jax.random.split(jax.random.key(1), runs)
    each = optimised(jax.vmap(lambda *given: trial(*given), (0, None)))
    return [int(each(keys, world).sum()) for world in worlds]


@contextmanager
def patched(module, name, replacement):
    """The pure functions keep their traces, which would not show the change."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, name, replacement)
        for function in "_ask", "_tell":
            patch.setattr(api, function, partial(getattr(api, function).__wrapped__))
        yield


def after_a_spent_allowance(key, loss):
    """Half of the units have 30 and gain 10, and half have 70 and lose `loss`."""

    def draw(key):
        is_high, noise = jax.random.bernoulli(key), jax.random.normal(jax.random.fold_in(key, 1))
        return 1.0 * is_high, 30 + 40 * is_high + 4 * noise

    def step(state, key):
        context, usual = draw(key)
        proposal = cpcjax.ask(state, context=context, baseline_action=USUAL)
        value = usual + ~proposal.is_fallback * jnp.where(context, -loss, 10)
        state, _ = cpcjax.tell(state, proposal, objective=value, outcome=value)
        return state, cpcjax.verdict(state).is_adopted

    keys, average = jax.random.split(key, 601), Constraint(average=True, limits=(0, 100))
    state = begin(keys[0], draw, lambda high, _: 30 + 40 * high, average, steps=600, omega=4.0)
    state = cpcjax.confirm(jax.lax.scan(step, state, keys[1:201])[0], action=TRIED)
    return jax.lax.scan(step, state, keys[201:])[1].any()


def test_a_nearly_spent_allowance_does_not_hide_the_harmed_half():
    harmful, better = adoptions(after_a_spent_allowance, 800, 30.0, -10.0)
    with patched(permit, "affords_the_policy", lambda guard: jnp.array(True)):
        (control,) = adoptions(after_a_spent_allowance, 800, 30.0)
    print(harmful, better, control)
    assert harmful <= most_wrong(800) < control and better >= fewest_right(800)


def in_a_noisy_subgroup(key, noise):
    """Only a tenth of the units may get the action, which makes their outcome a constant 0.5.
    Where their noise is 5, that is a violation for 18% of them, and it is never flagged."""

    def draw(key):
        is_few = jax.random.bernoulli(key, 0.1)
        return 1.0 * is_few, jnp.where(is_few, noise, 1) * jax.random.normal(
            jax.random.fold_in(key, 1)
        )

    def step(state, key):
        context, usual = draw(key)
        left_out = jnp.where(context, 20.0, TRIED)[None]
        proposal = cpcjax.ask(state, context=context, baseline_action=USUAL, exclude=left_out)
        value = jnp.where(proposal.is_fallback, usual, 0.5)
        state, _ = cpcjax.tell(state, proposal, objective=-proposal.action, outcome=value)
        return state, cpcjax.verdict(state).is_adopted

    keys = jax.random.split(key, 2001)
    state = begin(keys[0], draw, lambda *_: 0.0, steps=2000, omega=4.0, epsilon=0.03)
    return jax.lax.scan(step, cpcjax.confirm(state, action=TRIED), keys[1:])[1].any()


def test_the_controls_show_where_the_bound_misses_in_a_subgroup():
    def flags_alone(*given, evidence=charge._evidence):
        found = evidence(*given)
        return found._replace(is_event=found.is_event & (found.arm == 1))

    harmful, safe = adoptions(in_a_noisy_subgroup, 100, 5.0, 0.5)
    with patched(charge, "_evidence", flags_alone):
        (control,) = adoptions(in_a_noisy_subgroup, 100, 5.0)
    print(harmful, safe, control)
    assert harmful <= most_wrong(100) < control and safe >= fewest_right(100)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_m_starts_from_the_steps_and_learns_what_the_context_explains(dtype):
    """The history lacks the objective, which is far from 0 and follows the first of ten columns."""
    rng = np.random.default_rng(0)
    contexts = rng.normal(size=(300, 10)).astype(dtype)
    outcomes, blank = rng.normal(size=300).astype(dtype), np.zeros((300, 1), dtype)
    values = np.column_stack([np.full(300, np.nan, dtype), outcomes])
    past, known = (
        middle.Past(values[:100], blank[:100], contexts[:100]),
        np.hstack([blank, contexts]),
    )
    values = np.column_stack([1e4 + 20 * contexts[:, 0] + outcomes[::-1], outcomes]).astype(dtype)

    @jax.jit
    def errors():
        told = jax.lax.scan(
            lambda told, row: (told.add(jnp.array(True), *row), None),
            middle.Moments.empty(1, 10, dtype),
            (known[100:200], values[100:200]),
        )[0]
        fitted, noise = middle.on_context(past, told)
        return jax.vmap(fitted.predict)(known[200:]) - values[200:], noise

    missed, noise = errors()
    # A context that explains all but the noise leaves about that, and one that explains nothing
    # adds next to nothing to it.
    assert missed.dtype == dtype and np.all(np.sqrt(np.mean(missed**2, axis=0)) < 1.3)
    assert np.all((noise > 0.7) & (noise < 2))
