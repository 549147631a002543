"""Exclusions and earlier runs in the pure functions: neither can cost a promise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpcjax
from cpcjax import Constraint, History, Range, Reason, Search, Settings
from cpcjax._guard import rounding
from cpcjax._inputs.exclusion import read_exclusion
from cpcjax._tables.encoder import ColumnEncoder, Encoder
from tests.support import DOSES, dose_history

# It trusts the earlier runs blindly: the action that did best in them, or else the lowest dose.
CREDULOUS = Search(
    init=lambda brief: jnp.append(brief.earlier.action[jnp.argsort(-brief.earlier.objective)], 0)[
        0
    ],
    suggest=lambda action, terms: action,
    learn=lambda action, seen: action,
)
# The lowest dose on offer, unless that is excluded and the unit's context is below 0.5.
THRIFTY = Search(
    init=lambda brief: brief.candidates,
    suggest=lambda doses, terms: _lowest(doses, terms),
    learn=lambda doses, seen: doses,
    recommend=lambda doses, terms: jnp.where(terms.context < 0.5, 0.8, _lowest(doses, terms)),
)


def _lowest(doses, terms):
    return doses[0 if terms.is_excluded is None else jnp.argmin(terms.is_excluded(doses))]


def excluded(given, candidates, encoder=None):
    encoder, actions = encoder or Encoder.of_reals(["mg"]), jnp.asarray(candidates)[:, None]
    boxes = jax.tree.map(lambda x: jnp.asarray(x, actions.dtype), read_exclusion(given, encoder))
    found = rounding.are_excluded(rounding.measure(actions), boxes, actions[-1], actions)
    return np.flatnonzero(found).tolist()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_value_matches_through_rounding_and_the_fallback_never_does(dtype):
    grid = np.linspace(0, 1, 7).astype(dtype)
    assert excluded([0.333333, 0.5, 1.0], grid) == [2, 3]
    assert excluded(Range(0.166667, 2), grid) == [1, 2, 3, 4, 5]
    assert excluded(0.334, grid) == []
    wide, logarithmic = [1e-6, 2e-6, 1e-3, 1e3, 1e4], ColumnEncoder("mg", "real", log=True)
    assert excluded([1e-6, 1e3], np.array(wide, dtype)) == [0, 3]
    assert excluded(
        Range(-1, 1e-3), np.log(wide).astype(dtype), Encoder((logarithmic,), False)
    ) == [0, 1, 2]


@pytest.mark.slow
def test_traced_exclusions_reach_the_search_and_the_guard():
    state = cpcjax.init(DOSES, dose_history(), Settings(omega=1.0, search=THRIFTY))

    def ask(exclude, **more):
        return cpcjax.ask(state, context=0.6, baseline_action=0.8, exclude=exclude, **more)

    rows = jnp.array([[0, 0.05], [0, 0.5], [0.3, 0.5], [0, jnp.nan]])
    for found in jax.vmap(ask)(rows), jax.vmap(lambda x: ask({"action": x}))(rows):
        np.testing.assert_allclose(found.action, [0.1, 0.05, 0, 0.8])  # NaN fails safe
    assert ask([0.3], suggestion=0.3).reason == Reason.EXCLUDED
    assert ask([0.3], suggestion=0.35).reason == Reason.CANDIDATE


@pytest.mark.slow
def test_a_frozen_policy_gives_no_second_best_and_its_stays_do_not_dilute_it():
    state = cpcjax.init(DOSES, dose_history(), Settings(omega=1.0, search=THRIFTY))
    frozen = cpcjax.confirm(state, exclude=[0.0])

    def both(state, context, exclude):
        unit = {"context": context, "baseline_action": 0.8, "exclude": exclude}
        return float(cpcjax.recommend(state, **unit).action), bool(cpcjax.ask(state, **unit).arm)

    assert both(state, 0.6, [0.0, 0.05]) == (0.1, False)
    assert both(frozen, 0.6, None) == both(frozen, 0.6, [0.9]) == (0.05, True)
    assert both(frozen, 0.6, [0.05]) == (0.8, False)
    assert both(frozen, 0.4, None) == both(frozen, 0.4, [0.0]) == (0.8, True)
    assert both(frozen, 0.4, [0.05]) == (0.8, False)
    with pytest.warns(UserWarning, match="frozen already"):
        cpcjax.confirm(frozen, exclude=0.0)
    assert both(cpcjax.confirm(frozen), 0.6, None) == (0.0, True)
    with pytest.raises(ValueError, match="one of the two"):
        cpcjax.confirm(state, action=0.5, exclude=[0.0])


@pytest.mark.slow
def test_under_the_average_an_excluded_step_stays_open_and_pays():
    """To close it would be to choose the steps that pay by looking at their units."""
    average = Constraint(average=True, limits=(-1, 3))
    settings = Settings(omega=1.0, search=CREDULOUS)
    state = cpcjax.init(DOSES, dose_history(), settings, constraints=average)
    proposal = cpcjax.ask(state, context=0.5, baseline_action=0.8, exclude=[0.0])
    after, _ = cpcjax.tell(state, proposal, objective=0.0, outcome=1.0)
    assert proposal.reason == Reason.EXCLUDED and proposal.is_open
    np.testing.assert_allclose(after.guard.ledgers.average.spent, proposal.bound - 1.0)


@pytest.mark.slow
def test_misleading_earlier_runs_cost_gain_and_not_the_promise():
    """A dose below 0.5 is a violation. The earlier runs praise one that is, or one that is not."""

    def doses(praised, **options):
        shown = np.where(np.isclose(DOSES, praised), 9.0, 0.0)
        earlier = History(context=np.full(21, 0.5), action=DOSES, outcome=shown, objective=shown)
        settings = Settings(steps=100, alpha=0.1, omega=0.3, search=CREDULOUS, **options)

        def one(state, key):
            context, noise = jax.random.uniform(key), jax.random.normal(jax.random.fold_in(key, 1))
            proposal = cpcjax.ask(state, context=context, baseline_action=0.8)
            outcome = context + proposal.action + 0.05 * noise
            return cpcjax.tell(state, proposal, objective=0.0, outcome=outcome)[0], proposal.action

        state = cpcjax.init(DOSES, dose_history(), settings, earlier=earlier)
        return jax.lax.scan(one, state, jax.random.split(jax.random.key(0), 100))[1]

    assert 1 <= np.sum(doses(0.1) < 0.5) <= 10
    with pytest.warns(UserWarning, match="no rate guarantee"):
        assert np.sum(doses(0.1, beta=0.0) < 0.5) == 100
    assert np.sum(np.isclose(doses(0.75), 0.75)) >= 90
