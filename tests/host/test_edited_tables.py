"""A user's function may read a NumPy table, and the user may edit that table between two calls."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpcjax
from cpcjax._inputs.tracing import shapes_and_fingerprint
from tests.support import DOSES, DOSING, QUICK, dose_history


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, np.int64, np.float32])
@pytest.mark.parametrize("reader", ["asarray", "product", "one number"])
def test_an_edit_is_noticed_while_a_program_holds_the_old_table(reader, dtype, x64):
    table = np.ones(() if reader == "one number" else 4, dtype)

    def read(i):
        return jnp.asarray(table)[i] if reader == "asarray" else jnp.sum(i * table)

    with jax.enable_x64(x64):
        before, held = shapes_and_fingerprint(read, 1), jax.make_jaxpr(read)(1)
        assert shapes_and_fingerprint(read, 1) == before
        held = held, jax.make_jaxpr(lambda i: read(i))(1)
        table += 1
        assert shapes_and_fingerprint(read, 1) != before


@pytest.mark.release
@pytest.mark.parametrize("entry", ["sweep", "run"])
def test_a_simulation_in_single_precision_reads_the_edited_table(entry):
    table = np.zeros(len(DOSES))

    def observe(noise, context, dose):
        return jnp.asarray(table)[jnp.round(20 * dose).astype(int)], context + dose + 0.05 * noise

    def objective():
        if entry == "run":
            return float(cpcjax.run(problem, QUICK).mean_objective)
        return cpcjax.sweep(problem, QUICK, seeds=1).mean_objective.item()

    with jax.enable_x64(False):
        problem = replace(DOSING, observe=observe)
        held = jax.make_jaxpr(observe)(0.0, 0.0, 0.0)  # This keeps JAX's narrowed copy alive.
        assert objective() == 0
        table += 5
        assert held and objective() == pytest.approx(5)


@pytest.mark.slow
def test_each_state_keeps_the_table_that_its_predictor_read_at_the_start():
    table = np.array([1.0, 1.0])

    def predictor(context, dose):
        return context * jnp.asarray(table)[0] + dose

    def slope(state):
        low, high = (cpcjax.ask(state, context=c, baseline_action=0.8).bound for c in (0.25, 0.75))
        return 2 * float(jnp.squeeze(high - low))

    with jax.enable_x64(False):
        first = cpcjax.init(DOSES, dose_history(), QUICK, predictor=predictor)
        held = jax.make_jaxpr(predictor)(0.0, 0.0)  # as a program of the user's own would
        table *= 3
        second = cpcjax.init(DOSES, dose_history(), QUICK, predictor=predictor)
        assert held and [slope(first), slope(second)] == pytest.approx([1, 3], rel=1e-4)
