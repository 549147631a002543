"""Property tests to adapt: put in your own world, `predictor`, `ratio` and `SEARCH`.

Run them with pytest. Each comes with a negative control, which shows that it can fail.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from hypothesis import given, settings, strategies

import cpcjax
from cpcjax.testing import assert_covers, assert_keeps_promise

USUAL = 0.5
# The check of overlap would hide wrong weights, by making the bounds infinite.
BOUND_ALONE = cpcjax.Rules(check_overlap=False)
SEARCH = cpcjax.Search(  # always the lowest action, which is cheap and harmful
    init=lambda brief: brief.candidates[0],
    suggest=lambda action, terms: action,
    learn=lambda action, seen: action,
)


def observe(noise, context, action):
    return -action, jnp.sin(context) + jnp.exp(context / 2) * noise + 10 * action


def predictor(context, action):
    return 0.8 * context + 5  # it need not be good, only fitted on other rows


def ratio(context, shift):
    return jnp.exp(shift * context - shift**2 / 2)


class World(eqx.Module):
    """The run's contexts are shifted from the history's. New values need no new compilation."""

    shift: float
    assumed_shift: float

    def __call__(self, key):
        return cpcjax.Problem(
            candidates=jnp.array([0.0, 1.0]),
            observe=observe,
            baseline=lambda key, context: USUAL,
            context=lambda key, step: jax.random.normal(key) + self.shift * (step >= 0),
            noise=jax.random.normal,
            history=300,
            predictor=predictor,
            weights=cpcjax.Weights(context_ratio=lambda c: ratio(c, self.assumed_shift)),
        )


def targets(epsilon):
    return cpcjax.Settings(
        steps=20, alpha=0.5, omega=1.0, epsilon=epsilon, preset=BOUND_ALONE, search=SEARCH
    )


@settings(max_examples=5, deadline=None, derandomize=True)
@given(strategies.integers(0), strategies.floats(0.02, 0.2), strategies.floats(-1, 1))
def test_the_bound_covers(seed, epsilon, shift):
    assert_covers(World(shift, assumed_shift=shift), targets(epsilon), seed=seed)


def test_with_wrong_weights_it_does_not():
    with pytest.raises(AssertionError, match="bound that missed"):
        assert_covers(World(1.0, assumed_shift=0.0), targets(0.05))


def test_the_search_keeps_the_promise_and_leaves_the_baseline():
    runs = assert_keeps_promise(World(0.5, assumed_shift=0.5), targets(0.05))
    assert (runs.fallbacks < 20).all()


def test_without_the_guard_it_does_not():
    with pytest.raises(AssertionError, match="were violations"):
        assert_keeps_promise(World(0.5, assumed_shift=0.5), targets(0.05), guarded=False)
