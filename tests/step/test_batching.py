"""Under `vmap`, branches stay branches, nothing can deadlock, and runs do not affect each other."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpcjax
from cpcjax._host.stages import BLOCKS_THE_POOL
from cpcjax._math.arrays import either, when
from cpcjax._math.linalg import eigh, whitener_of
from tests.support import DOSES, DOSING

AVERAGE = cpcjax.Constraint(average=True, limits=(-9, 9))
slow, release = pytest.mark.slow, pytest.mark.release


@pytest.mark.parametrize("holds", [[[0, 0], [0, 0]], [[0, 0], [0, 1]], [[1, 1], [1, 1]]])
def test_a_branch_runs_only_if_some_run_needs_it_and_each_keeps_its_own_result(holds):
    holds, values, calls = np.array(holds, bool), np.arange(4.0).reshape(2, 2), []

    def square(x):
        jax.debug.callback(lambda: calls.append(True))
        return x**2

    def each(function):
        return jax.jit(jax.vmap(jax.vmap(function)))(holds, values)

    np.testing.assert_equal(
        np.asarray(each(lambda h, x: when(h, square, x))), np.where(holds, values**2, values)
    )
    assert bool(calls) == holds.any()
    slopes = each(jax.grad(lambda h, x: either(h, lambda: x**2, lambda: -x), 1))
    np.testing.assert_equal(np.asarray(slopes), np.where(holds, 2 * values, -1))
    each(lambda h, x: jax.lax.cond(h, square, lambda same: same, x)).block_until_ready()
    assert calls  # JAX's own branch runs whatever the condition


def test_the_factorisations_and_their_slopes_are_the_librarys():
    root, slope = np.random.default_rng(0).normal(size=(2, 7, 7))
    matrix, slope = root @ root.T + np.eye(7), slope + slope.T
    pairs = [(whitener_of, lambda x: jnp.linalg.inv(jnp.linalg.cholesky(x)).T)]
    for ours, theirs in [*pairs, (eigh, lambda x: tuple(jnp.linalg.eigh(x)))]:
        found, expected = (jax.jvp(f, (matrix,), (slope,)) for f in (ours, theirs))
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), found, expected)
    matrix[4:], matrix[:, 4:] = np.eye(7)[4:], np.eye(7)[:, 4:]
    both = jax.vmap(whitener_of, (None, 0))(matrix, np.array([4, 7]))
    np.testing.assert_allclose(both[0] @ both[0].T, np.linalg.inv(matrix), atol=1e-10)
    np.testing.assert_array_equal(both[0], whitener_of(matrix, 4))
    assert np.isnan(whitener_of(-matrix)).any()


def every_function(settings, constraint, columns):
    def one(seed):
        context = jax.random.uniform(jax.random.key(seed), (200, columns))
        usual, unit = jnp.full(200, 0.8), {"context": context[0], "baseline_action": 0.8}
        history = cpcjax.History(context=context, action=usual, outcome=context[:, 0])
        state = cpcjax.init(DOSES, history, settings, seed=seed, constraints=constraint)
        proposal = cpcjax.ask(state, **unit)
        state = cpcjax.hold(state, proposal)
        found = [cpcjax.ask(state, **unit)]
        state = cpcjax.tell(state, proposal, objective=0.0, outcome=context[1, 0])[0]
        found += [cpcjax.beliefs(state, **unit), cpcjax.recommend(state, baseline_action=0.8)]
        if constraint is not AVERAGE:
            found += [cpcjax.reweight(state, context), cpcjax.recalibrate(state, history)]
        return found, cpcjax.verdict(cpcjax.confirm(state))

    return one


@pytest.mark.parametrize(
    ("settings", "constraint", "columns"),
    [
        pytest.param({}, AVERAGE, 60, marks=slow, id="both default models"),
        pytest.param({"preset": "paper"}, None, 3, marks=slow, id="the paper"),
        pytest.param({"beta": 2.0}, None, 3, marks=slow, id="fitted kernels"),
        pytest.param({}, None, 3, marks=release, id="each step"),
        pytest.param({}, cpcjax.Constraint(lipschitz=1.0), 3, marks=release, id="lipschitz"),
        pytest.param(
            {"preset": cpcjax.Rules(scores="normalised")}, None, 3, marks=release, id="scaled"
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:a fixed beta")
def test_no_function_hands_lapack_a_batch(settings, constraint, columns):
    """Two such calls at once can hold all of XLA's threads, and then wait for ever."""

    def code(function):
        return jax.jit(jax.vmap(function)).lower(np.arange(4)).as_text()

    text = code(every_function(cpcjax.Settings(omega=1.0, **settings), constraint, columns))
    assert "@lapack_" in text and not BLOCKS_THE_POOL.search(text)
    assert BLOCKS_THE_POOL.search(code(lambda x: jnp.linalg.eigh(x * jnp.eye(3))))


@release
def test_a_run_does_not_depend_on_the_others_in_its_batch():
    """The tolerances send some runs to the linear model and some to the GP, or to the baseline."""
    problem = replace(DOSING, constraints=replace(AVERAGE, limits=(0, 2.5)))

    def one(seed, omega):
        return cpcjax.run(problem, cpcjax.Settings(omega=omega), seed).trace.action

    batch = jax.jit(jax.vmap(one))
    for omega in 0.14, 0.6:
        among_equals = batch(np.arange(3), np.full(3, omega))[0]
        among_others = batch(np.array([0, 7, 8]), np.array([omega, 0.01, 2.0]))[0]
        np.testing.assert_array_equal(among_equals, among_others)
        np.testing.assert_array_equal(among_equals, one(0, omega))
        assert np.any(among_equals != 0.8)
