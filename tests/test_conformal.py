from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cpcjax
from cpcjax._guard.promises.budget import miscoverage_quantile
from tests import reference

ROWS = 24


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(
    st.lists(st.integers(-9, 9), min_size=ROWS, max_size=ROWS),
    st.lists(st.integers(0, 6), min_size=ROWS, max_size=ROWS),
    st.integers(0, 12),
    st.integers(0, 99),
)
def test_matches_rational_arithmetic(dtype, scores, weights, test_weight, percent):
    found = cpcjax.conformal_quantile(np.array(scores, dtype), percent / 100, weights, test_weight)
    assert found.dtype == dtype
    assert found == reference.quantile(scores, Fraction(percent, 100), weights, test_weight)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rows", [99, 199, 999, 4999])
def test_rank_is_exact_at_every_epsilon(dtype, rows):
    thousandths = np.arange(1, 1000)
    each = jax.vmap(cpcjax.conformal_quantile, (None, 0))
    found = each(np.arange(1, rows + 1, dtype=dtype), (thousandths / 1000).astype(dtype))
    rank = -(-(rows + 1) * (1000 - thousandths) // 1000)
    np.testing.assert_array_equal(found, np.where(rank > rows, np.inf, rank))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("rows", "expected"), [(0, np.inf), (48, np.inf), (98, np.inf), (99, 98)])
def test_one_percent_needs_99_scores(dtype, rows, expected):
    assert cpcjax.conformal_quantile(np.arange(rows, dtype=dtype), 0.01) == expected


def test_degenerate_weights_give_infinity():
    scores = np.arange(10.0)
    assert cpcjax.conformal_quantile(scores, 0.2, np.ones(10), 11) == np.inf
    assert cpcjax.conformal_quantile(scores, 0.2, np.ones(10), np.inf) == np.inf
    assert cpcjax.conformal_quantile(scores, 0.2, np.zeros(10), 0) == np.inf


def test_weights_near_overflow_change_nothing():
    scores = np.arange(10, dtype=np.float32)
    assert cpcjax.conformal_quantile(scores, 0.2, np.full(10, 1e38), 1e38) == 8


def test_a_nan_score_counts_as_infinite():
    assert cpcjax.conformal_quantile([1.0, 2.0, np.nan], 0.25) == np.inf
    assert cpcjax.conformal_quantile([1.0, 2.0, np.nan], 0.5) == 2


@pytest.mark.parametrize("bad", [np.nan, -1.0, np.inf])
def test_a_bad_weight_is_named_or_under_jit_fails_safe(bad):
    scores, weights = np.arange(10.0), np.where(np.arange(10) == 3, bad, 1)
    with pytest.raises(ValueError, match=r"weights\[3\]"):
        cpcjax.conformal_quantile(scores, 0.5, weights)
    assert jax.jit(cpcjax.conformal_quantile)(scores, 0.5, weights) == np.inf


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(
    st.sampled_from([9, 49, 99, 250, 10**6]), st.integers(1, 30), st.sampled_from([0.8, 0.95, 0.99])
)
def test_miscoverage_follows_the_beta_binomial(dtype, rows, percent, level):
    a = (rows + 1) * percent // 100
    expected = stats.betabinom.ppf(level, 100, a, rows + 1 - a) if a else 0
    assert miscoverage_quantile(*map(dtype, (rows, percent / 100)), 100, dtype(level)) == expected


def test_effective_sample_size_and_gap():
    assert cpcjax.effective_sample_size([2, 2, 0, 2]) == pytest.approx(3)
    assert cpcjax.effective_sample_size([3, 1]) == pytest.approx(1.6)
    assert cpcjax.coverage_gap([0.5, 0.1], weights=[0.5, 1.0]) == pytest.approx(0.35 / 2.5)
