"""The average in rounds: only open steps pay, and hostile policies still cannot break it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cpcjax
from cpcjax import Constraint, History, Reason, Rules, Search, Settings
from tests.support import LEVEL, clearly_above

RUNS, ROUNDS, SIZE, OMEGA = 1000, 4, 30, 0.1
STEPS = ROUNDS * SIZE
MOST = stats.binom.isf(LEVEL, RUNS, 0.1)
UNIT = Constraint(average=True, limits=(0.0, 1.0))
LAWS = ("normal", "binary", "rare spike")
IDLE = Search(init=lambda brief: (), suggest=lambda *_: 0.0, learn=lambda *_: ())


def usual(law, context):
    """The baseline's outcome rises with the context, which the predictor does not know."""
    normal = jnp.clip(0.4 + 0.15 * jax.scipy.special.ndtri(context), 0, 1)
    return jnp.array([normal, context > 0.6, 0.2 + 0.8 * (context > 0.95)])[law]


@jax.jit
def shortfalls(law, picky, looks_first, is_shuffled):
    """Each run's mean shortfall and its moves. Action 0 always has the worst outcome.

    The policy takes it on every unit, or if `picky` on the best units alone. Sheets are sorted from
    high to low, and after each round only the better half of the awaited outcomes is told.
    """

    def run(seed):
        keys = jax.random.split(jax.random.key(seed), 3)
        past = jax.random.uniform(keys[0], (400,))
        history = History(context=past, action=1.0, outcome=usual(law, past))
        settings = Settings(
            steps=STEPS, omega=OMEGA, batch=SIZE, search=IDLE, preset=Rules(check_overlap=False)
        )
        mean = usual(law, jnp.linspace(0.001, 0.999, 200)).mean()
        options = {"seed": seed, "constraints": UNIT, "predictor": lambda c, a: mean}
        state = cpcjax.init([0.0], history, settings, **options)
        sheets = -jnp.sort(-jax.random.uniform(keys[1], (ROUNDS, SIZE)))
        shuffled = jax.random.permutation(keys[2], sheets, axis=1, independent=True)
        sheets = jnp.where(is_shuffled, shuffled, sheets)

        def ask(state, context):
            wanted = jnp.where(picky & (context < 0.9), 1.0, 0.0)
            proposal = cpcjax.ask(state, context=context, baseline_action=1.0, suggestion=wanted)
            is_open = jnp.where(looks_first, ~proposal.is_fallback, proposal.is_open)
            proposal = proposal._replace(is_open=is_open)
            return cpcjax.hold(state, proposal), proposal

        def one_round(number, carry):
            state, asked, is_awaited = carry
            state, new = jax.lax.scan(ask, state, sheets[number])
            asked = jax.tree.map(lambda old, x: old.at[number].set(x), asked, new)
            flat = jax.tree.map(lambda x: x.reshape(STEPS, *x.shape[2:]), asked)
            outcomes = flat.is_fallback * usual(law, flat.context)
            is_awaited |= jnp.arange(STEPS) // SIZE == number
            order, count = jnp.argsort(jnp.where(is_awaited, -outcomes, 1)), is_awaited.sum() // 2

            def tell(i, state):
                proposal = jax.tree.map(lambda x: x[order[i]], flat)
                return cpcjax.tell(state, proposal, objective=0.0, outcome=outcomes[order[i]])[0]

            state = jax.lax.fori_loop(0, count, tell, state)
            return state, asked, is_awaited & (jnp.argsort(order) >= count)

        shapes = jax.eval_shape(ask, state, 0.5)[1]
        blank = jax.tree.map(lambda x: jnp.zeros((ROUNDS, SIZE, *x.shape), x.dtype), shapes)
        asked = jax.lax.fori_loop(0, ROUNDS, one_round, (state, blank, jnp.zeros(STEPS, bool)))[1]
        return jnp.mean(~asked.is_fallback * usual(law, sheets)), jnp.sum(~asked.is_fallback)

    return jax.lax.map(run, jnp.arange(RUNS))


def broken(law, picky=False, looks_first=False, is_shuffled=True):
    lost, moves = jax.device_get(shortfalls(law, picky, looks_first, is_shuffled))
    print(LAWS[law], picky, looks_first, is_shuffled, int((lost > OMEGA).sum()), moves.mean())
    assert clearly_above(moves, 0)
    return (lost > OMEGA).sum()


@pytest.mark.slow
@pytest.mark.parametrize("law", range(len(LAWS)), ids=LAWS)
def test_hostile_policies_in_rounds_keep_the_average(law):
    assert broken(law) <= MOST and broken(law, picky=True) <= MOST


@pytest.mark.slow
def test_not_if_a_step_is_opened_after_a_look_at_its_context():
    assert broken(LAWS.index("binary"), picky=True, looks_first=True) > MOST


@pytest.mark.slow
def test_nor_if_a_sorted_sheet_is_taken_in_its_order():
    assert broken(LAWS.index("binary"), is_shuffled=False) > MOST


HARMLESS = cpcjax.Problem(
    candidates=np.array([0.0]),
    observe=lambda u, context, action: (-action, 1.0 * (u < 0.3)),
    baseline=lambda key, context: 1.0,
    noise=jax.random.uniform,
    history=1000,
    constraints=UNIT,
)


@pytest.mark.slow
def test_a_round_of_fallbacks_does_not_use_up_the_allowance():
    """The paper's rules keep every step open, as release 0.2.0 did, and so are the control."""
    moves = {}
    for preset in ("default", "paper"):
        settings = Settings(steps=1000, batch=200, omega=0.03, search=IDLE, preset=preset)
        runs = cpcjax.sweep(HARMLESS, settings, seeds=32).squeeze()
        moves[preset] = (~runs.is_fallback[:, 400:]).sum("step")
        print(preset, float(moves[preset].mean()))
    assert clearly_above(moves["default"], 30) and clearly_above(
        moves["default"] - 3 * moves["paper"], 0
    )


def test_a_closed_step_pays_and_holds_nothing_unless_another_action_is_taken():
    history = History(action=1.0, outcome=np.random.default_rng(0).beta(4, 4, 400))
    state = cpcjax.init([0.0], history, Settings(omega=OMEGA, search=IDLE), constraints=UNIT)
    asked = []
    for _ in range(25):
        asked.append(cpcjax.ask(state, baseline_action=1.0))
        state = cpcjax.hold(state, asked[-1])
    first, last = asked[0], asked[-1]
    assert first.is_open and not last.is_open and last.reason == Reason.AWAITING

    def bound(proposal, **told):
        feedback = cpcjax.tell(state, proposal, objective=0, **told)[1]
        assert feedback.gain_bound_steps == 25
        return 25 * float(feedback.gain_bound[0])

    assert (
        bound(last, outcome=0.0)
        == bound(last, outcome=1.0)
        == pytest.approx(bound(first, outcome=0.0))
    )
    assert bound(first, outcome=0.7) - bound(first, outcome=0.0) == pytest.approx(0.7)
    assert bound(last, outcome=0.0) - bound(last, outcome=0.25, action=0.0) == pytest.approx(0.75)
