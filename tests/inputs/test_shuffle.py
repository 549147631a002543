"""A sorted history is split at random, and units, precision and direction do not move the split."""

import jax
import numpy as np
import pytest
from scipy import stats

from cpcjax import History, Settings
from cpcjax._inputs.task import read_task, split_history
from tests.support import DOSES, LEVEL

KINDS = {
    "normal": lambda rng: rng.normal(size=400),
    "heavy tails": lambda rng: rng.standard_cauchy(400),
    "ratings": lambda rng: rng.integers(1, 6, 400).astype(float),
    "tenths": lambda rng: rng.integers(0, 101, 400) / 10,
}


def split(outcome, preset="default", **parts):
    task = read_task(DOSES, History(action=0.8, outcome=outcome, **parts), None, None, None, None)
    order, train_rows = split_history(task, Settings(preset=preset), jax.random.key(0))
    return np.asarray(order)[train_rows:]


def misses(preset, runs=600, sites=1):
    """Each run's chance that a new outcome passes the bound at ε = 0.01: the 199th of 200."""
    draws = np.random.default_rng(0).normal(size=(runs, sites, 400 // sites))
    tables = -np.sort(draws).reshape(runs, 400)
    return np.array([stats.norm.sf(np.sort(y[split(y, preset)])[198]) for y in tables])


def test_a_history_sorted_from_high_to_low_keeps_its_coverage():
    """For a random sample that chance is Beta(2, 199). One fixed order is the negative control."""
    law = stats.beta(2, 199)
    assert stats.kstest(misses("default"), law.cdf).pvalue > LEVEL
    assert stats.kstest(misses("paper"), law.cdf).pvalue < LEVEL


def test_so_does_one_that_is_sorted_within_each_site():
    assert stats.kstest(misses("default", sites=2), stats.beta(2, 199).cdf).pvalue > LEVEL


@pytest.mark.parametrize("kind", KINDS)
def test_sorted_tables_differ_and_their_other_forms_do_not(kind):
    tables = [np.sort(KINDS[kind](np.random.default_rng(seed))) for seed in range(20)]
    assert len({tuple(split(y)) for y in tables}) == len(tables)
    for y in tables[:8]:
        for other in (-y, 1000 * y, 1.8 * y + 32, y.astype(np.float32)):
            np.testing.assert_array_equal(split(other), split(y))


def test_sorted_binary_outcomes_differ_by_their_count_or_their_contexts():
    tables = [(np.arange(400) < ones) * 1.0 for ones in range(190, 210)]
    assert len({tuple(split(y)) for y in tables}) == len(tables)
    ages = np.random.default_rng(0).uniform(size=(2, 400))
    assert tuple(split(tables[0], context=ages[0])) != tuple(split(tables[0], context=ages[1]))


def test_padding_does_not_move_the_split():
    y, used = np.random.default_rng(0).normal(size=400), np.arange(400) < 150
    np.testing.assert_array_equal(split(y, mask=used), split(np.where(used, y, 99), mask=used))


def test_the_split_is_the_same_under_jit_and_in_float32():
    y = np.sort(KINDS["tenths"](np.random.default_rng(0)))

    @jax.jit
    def traced(y):
        task = read_task(DOSES, History(action=0.8, outcome=y), None, None, None, None)
        return split_history(task, Settings(), jax.random.key(0))[0][200:]

    with jax.enable_x64(False):
        np.testing.assert_array_equal(traced(y), split(y))
