"""The tests that users run on their own code fail when they should, and only then."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from cpcjax import Constraint, Rules, Settings, testing
from cpcjax.testing import assert_covers, assert_keeps_promise
from tests.support import DOSING, fixed_action, true_mean

WORST = Settings(steps=50, alpha=0.2, omega=0.3, search=fixed_action(0.0))
AVERAGE = Constraint(average=True, limits=(-1, 3))


def twice(noise, context, dose):
    return -dose, jnp.full(2, context + dose + 0.05 * noise)


PROMISES = {
    "confidence": ({}, {"confidence": 0.9}, "steps were"),
    "threshold": ({"constraints": Constraint(threshold=0.75)}, {}, "steps were"),
    "lipschitz": ({"constraints": Constraint(lipschitz=1.0)}, {}, "steps were"),
    "average": ({"constraints": AVERAGE}, {}, "runs lost"),
    "an average beside a step's promise": (
        {"constraints": [AVERAGE, Constraint(omega=2.0)], "observe": twice, "predictor": None},
        {},
        "runs lost",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("promise", PROMISES)
def test_each_promise_passes_with_the_guard_and_fails_without(promise):
    fields, options, message = PROMISES[promise]
    problem = replace(DOSING, **{"predictor": true_mean} | fields)
    runs = assert_keeps_promise(problem, replace(WORST, **options), runs=100)
    assert (runs.fallbacks < 50).all() and runs.sizes["seed"] == 100
    with pytest.raises(AssertionError, match=message):
        assert_keeps_promise(problem, replace(WORST, **options), runs=100, guarded=False)


@pytest.mark.slow
def test_a_false_lipschitz_constant_is_found():
    problem = replace(DOSING, predictor=true_mean, constraints=Constraint(lipschitz=0.1))
    with pytest.raises(AssertionError, match="of the steps were violations"):
        assert_keeps_promise(problem, WORST, runs=100)


@pytest.mark.slow
def test_bounds_that_are_all_infinite_do_not_pass():
    with pytest.raises(AssertionError, match="nothing was tested"):
        assert_covers(replace(DOSING, history=20), replace(WORST, epsilon=0.01), runs=8)


def test_the_tolerance_keeps_its_level_and_has_power():
    """Shares that are all or nothing vary the most, so they are the hardest case."""

    def failures(chance):
        each = np.random.default_rng(0).uniform(size=(2000, 300)) < chance
        return np.sum(each.mean(axis=1) >= testing._Claim(each[0], 0.1, "").limit(0.05))

    assert failures(0.1) <= 100 and failures(0.2) > 1900


def test_bad_requests_are_named():
    with pytest.raises(ValueError, match="no conformal bound"):
        assert_covers(replace(DOSING, constraints=AVERAGE), WORST)
    for option in ({"runs": 0}, {"seed": -1}, {"level": 0}):
        with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
            assert_keeps_promise(DOSING, WORST, **option)


@pytest.mark.release
def test_a_bound_that_misses_a_little_too_often_is_found_by_adding_runs():
    """The noise is 13.6% larger than in the history, so 1.17% of the bounds miss, and not 0.5%."""

    def world(rise):
        return replace(
            DOSING,
            context=lambda key, step: jnp.where(step < 0, 1.0, rise),
            observe=lambda noise, context, dose: (-dose, context * noise),
            predictor=lambda context, dose: 0.0,
            history=1999,
        )

    settings = Settings(steps=100, epsilon=0.005, preset=Rules(check_overlap=False))
    with pytest.raises(AssertionError, match=r"1\.\d\d% of the steps .* 0.50% were promised"):
        assert_covers(world(1.136), settings)
    sound = assert_covers(world(1.0), settings)
    assert 0.005 < sound.detectable < 0.02 and f"{sound.detectable:.2%}" in sound.conclusion


def test_added_runs_never_repeat_a_seed():
    seeds = [x for seed in (0, 1) for x in testing._seeds(10, seed, range(16))]
    assert len(set(seeds)) == len(seeds) == 320
