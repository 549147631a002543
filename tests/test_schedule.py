from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from cpcjax import schedule


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(st.sampled_from([10, 100, 1000, 20_000]), st.integers(2, 999), st.integers(-3, 3))
def test_rounding_never_buys_a_flag(dtype, steps, thousandths, ulps):
    alpha_prime = dtype(thousandths / 1000) * (1 + ulps * np.finfo(dtype).eps)
    assume(steps * alpha_prime > 1.1)
    plan = schedule.init(steps, jnp.asarray(alpha_prime), None)
    allowed = Fraction(float(alpha_prime)) * steps
    assert plan.valid and allowed - Fraction(11, 10) <= int(plan.budget) <= allowed
    assert schedule.beta(plan, plan.budget, steps) == np.inf
