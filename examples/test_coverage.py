"""A property test of coverage, to adapt: put in your own `draw`, `predictor` and `ratio`.

Run it with pytest. Each example draws many independent pairs of a history and one new step, so the
number of misses is binomial, and the tolerance is that law's.
"""

import jax
import jax.numpy as jnp
from hypothesis import given, settings, strategies
from scipy import stats

import cpcjax

REPEATS, ROWS, USUAL = 2000, 300, 0.5
BOUND_ALONE = cpcjax.Rules(check_overlap=False)  # that check is slow here, and only adds coverage


def draw(key, rows, shift):
    """Contexts and the baseline's outcomes. The trial's contexts are shifted, the history's not."""
    context, noise = jax.random.normal(key, (2, rows))
    context = context + shift
    return context, jnp.sin(context) + jnp.exp(context / 2) * noise


def predictor(context, action):
    return 0.8 * context  # it need not be good, only fitted on other rows


def ratio(context, shift):
    return jnp.exp(shift * context - shift**2 / 2)


@jax.jit
@jax.vmap
def missed(key, epsilon, shift, assumed_shift):
    history_key, step_key = jax.random.split(key)
    context, outcome = draw(history_key, ROWS, 0.0)
    state = cpcjax.init(
        jnp.array([0.0, 1.0]),
        cpcjax.History(context=context, action=jnp.full(ROWS, USUAL), outcome=outcome),
        cpcjax.Settings(alpha=0.5, epsilon=epsilon, preset=BOUND_ALONE),
        predictor=predictor,
        weights=cpcjax.Weights(context_ratio=lambda c: ratio(c, assumed_shift)),
    )
    context, outcome = draw(step_key, 1, shift)
    return outcome[0] > cpcjax.ask(state, context=context[0], baseline_action=USUAL).bound[0]


def covers(seed, epsilon, shift, assumed_shift):
    keys = jax.random.split(jax.random.key(seed), REPEATS)
    misses = missed(keys, *(jnp.full(REPEATS, x) for x in (epsilon, shift, assumed_shift))).sum()
    return misses <= stats.binom.isf(1e-5, REPEATS, epsilon)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(strategies.integers(0, 2**31 - 1), strategies.floats(0.02, 0.2), strategies.floats(-1, 1))
def test_the_bound_covers(seed, epsilon, shift):
    assert covers(seed, epsilon, shift, assumed_shift=shift)


def test_the_check_can_fail():
    assert not covers(0, 0.05, shift=1.0, assumed_shift=0.0)
