"""The checks of overlap raise no false alarms, and find shifts of many shapes."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cpcjax
from cpcjax import Reason, Rules, Search, Settings
from tests.support import LEVEL, clearly_above

LOWEST = Search(init=lambda brief: (), suggest=lambda _, terms: 0.0, learn=lambda _, seen: ())
SETTINGS = Settings(omega=2.0, epsilon=0.02, search=LOWEST)


def messy(columns, rows, key):
    """Each seed mixes its own kinds of column, and has its own kind of baseline."""
    kind_key, mix_key, rate_key, policy_key = jax.random.split(key, 4)
    kinds = jax.random.categorical(kind_key, 2 * jax.random.normal(mix_key, (9,)), shape=(columns,))
    rates = 10 ** jax.random.uniform(rate_key, (columns,), minval=-3.0, maxval=-1.0)

    def context(key, step):
        u = jax.random.uniform(key, (columns,), minval=1e-12)
        z = jax.scipy.special.ndtri(u)
        skewed, rare = (jnp.exp(2 * z), u**-1.0), (u < rates, (u < rates) / u)
        tied = jnp.floor(5 * u), jnp.floor(-3 * jnp.log(u))
        every = jnp.stack([z, z[0] + z / 50, *skewed, *rare, *tied, jnp.ones(columns)])
        return every[kinds, jnp.arange(columns)]

    def baseline(key, context):
        u = jax.random.uniform(key)
        policies = jnp.array([3, 2 + u, 1 + (u < 0.3) + (u < 0.02), 2 + jnp.tanh(context[0])])
        return jax.random.choice(policy_key, policies)

    return cpcjax.Problem(
        candidates=np.arange(4.0),
        observe=lambda noise, c, dose: (-dose, noise * (1 + jnp.tanh(c[0])) / 4),
        baseline=baseline,
        context=context,
        history=rows,
        noise=jax.random.normal,
    )


@pytest.mark.release
@pytest.mark.parametrize(
    ("columns", "rows"),
    [(8, 100)]
    + [
        pytest.param(*size, marks=pytest.mark.slow)
        for size in ((1, 100), (50, 100), (50, 400), (4, 5000))
    ],
)
def test_no_crying_wolf(columns, rows):
    runs = cpcjax.sweep(partial(messy, columns, rows), SETTINGS, seeds=300)
    cost = runs.reason.isin([Reason.NO_OVERLAP, Reason.SHIFT]).sum("step")
    print(
        f"{columns} x {rows}: {int(runs.shifted.sum())} alarms, {float(cost.mean()):.2f} fallbacks"
    )
    assert runs.shifted.sum() <= stats.binom.isf(LEVEL, 300, 0.01) and not clearly_above(cost, 2)
    assert clearly_above(runs.mean_objective - runs.baseline_objective, 0.1)


SHAPES = ("outside", "gap", "combination", "action", "rare corner")


def shifted(shape, share, size, key):
    """A share of the trial's steps lie where the history has nothing, or next to nothing. There the
    baseline's dose is much the best; elsewhere the dose does not matter."""
    is_shape = dict(zip(SHAPES, jnp.arange(len(SHAPES)) == shape, strict=True))

    def context(key, step):
        u = jax.random.uniform(key, (7,))
        moved = (u[6] < share) & (step >= 0)
        two_humps = 0.35 * u[1] + 0.65 * (u[5] > 0.5)
        usual = jnp.array([u[0], two_humps, u[2], u[2] + u[3] / 50, u[4]])
        changes = {
            "outside": usual.at[0].set(1 + size * u[0]),
            "gap": usual.at[1].set(0.5 + 0.28 * (u[1] - 0.5)),
            "combination": usual.at[3].set((u[2] + 0.1 + size / 3) % 1),
            "rare corner": usual.at[4].set(u[4] / 500),
        }
        for name, changed in changes.items():
            usual = jnp.where(moved & is_shape[name], changed, usual)
        return usual

    def outcome(noise, c, dose):
        odd = (c[0] > 1) | (abs(c[1] - 0.5) < 0.145) | (abs(c[2] - c[3]) > 0.05) | (c[4] < 0.002)
        return 3 * dose * odd + 10 * jnp.maximum(dose - 3, 0) + 0.3 * noise

    steps = jax.vmap(context)(jax.random.split(key, 500), jnp.arange(-400, 100))
    errors = jax.random.normal(jax.random.fold_in(key, 1), (400,))
    past = steps[:400]
    return cpcjax.Problem(
        candidates=np.arange(4.0),
        observe=lambda noise, c, dose: (-dose, outcome(noise, c, dose)),
        # Under "action", the contexts are as ever and the baseline gives a dose that is new.
        baseline=lambda key, c: (
            3.0 + size * (is_shape["action"] & (jax.random.uniform(key) < share))
        ),
        context=lambda key, step: steps[400 + step],
        history=cpcjax.History(
            context=past, action=3.0, outcome=jax.vmap(outcome, (0, 0, None))(errors, past, 3.0)
        ),
        noise=jax.random.normal,
    )


@partial(jax.jit, static_argnames="checks")
def is_honest(shape, share, size, seed, checks=True):
    """Whether the run stays within α or raises an alarm, and how many steps left the baseline."""
    settings = replace(SETTINGS, preset=Rules(check_overlap=checks))
    result = cpcjax.run(shifted(shape, share, size, jax.random.key(seed)), settings, seed)
    return (result.violations <= 10) | (result.shifted == 1), 100 - result.fallbacks


@given(
    st.integers(0, len(SHAPES) - 1), st.floats(0.12, 1), st.floats(0.25, 2), st.integers(0, 10**6)
)
def test_a_run_stays_within_alpha_or_says_that_it_cannot(shape, share, size, seed):
    """The corner is no lack of overlap, so only a crowd there can be noticed."""
    share = max(share, 0.5) if SHAPES[shape] == "rare corner" else share
    assert is_honest(shape, share, size, seed)[0]


@pytest.mark.parametrize("shape", range(len(SHAPES)), ids=SHAPES)
def test_without_the_checks_it_does_neither(shape):
    assert not is_honest(shape, 0.7, 0.5, 0, checks=False)[0]
    assert is_honest(shape, 0.0, 0.5, 0)[1] > 90  # and with no shift, they let it move


@pytest.mark.slow
def test_a_sweep_warns_of_a_shift():
    with pytest.warns(UserWarning, match="100% of the runs .* unlike the history"):
        runs = cpcjax.sweep(partial(shifted, 4, 1.0, 1.0), SETTINGS, seeds=8)
    assert (runs.reason.sel(step=100) == Reason.SHIFT).any() and runs.shifted.all()
