"""The two answers to a change of population. The step count and the flag budget carry on."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from cpcjax._guard.calibration import Calibration, tabulate
from cpcjax._guard.changepoint import make_detector
from cpcjax._guard.ledger import at_changepoint
from cpcjax._guard.state import Guard
from cpcjax._inputs.layout import read_contexts
from cpcjax._inputs.rows import Rows
from cpcjax._math.arrays import resize


def reweight(guard: Guard, contexts: Array) -> Guard:
    """Weight the same scores towards the population of these unlabelled contexts."""
    old = renewable(guard)
    contexts = read_contexts(contexts, old.rows.context[0])
    weigher = old.weigher.learn_ratio(old.training, old.rows, contexts)
    assert weigher.learned_ratio is not None
    new = replace(old, weigher=weigher, context_weights=weigher.learned_ratio(old.rows.context))
    return _resume(guard, new, contexts, jnp.ones(len(contexts), bool))


def recalibrate(guard: Guard, fresh: Rows, train_rows: int) -> Guard:
    """Replace the scores with those of fresh baseline rows. Ŷ stays as it is.

    The rows are padded to the old number, so that the state keeps its shapes inside a scan.
    """
    old, fresh = renewable(guard), replace(fresh, time=fresh.time + guard.step)
    errors = fresh.outcome - old.predict(fresh.context, fresh.action)
    new = replace(
        old,
        weigher=old.weigher.reset(),
        training=jax.tree.map(lambda x: resize(x[:train_rows], len(old.training)), fresh),
        rows=fresh,
        scores=errors / old.unit(fresh.context, fresh.action),
        policy_weights=fresh.mask.astype(errors.dtype),
        context_weights=jnp.ones_like(fresh.time),
    )
    size = max(len(old.rows), len(fresh) - train_rows)
    new = new.with_rows(lambda column: resize(column[train_rows:], size))
    return _resume(guard, new, fresh.context, fresh.used)


def renewable(guard: Guard) -> Calibration:
    """The calibration, if the promise that was made survives its renewal."""
    if guard.calibration is None:
        raise ValueError("every constraint has a threshold, so there is no calibration to renew")
    if guard.settings.confidence is not None:
        raise ValueError("confidence needs exchangeable data throughout: start anew without it")
    return guard.calibration


def _resume(guard: Guard, calibration: Calibration, contexts: Array, use: Array) -> Guard:
    """Go on with the new calibration, and watch for a change from these contexts."""
    return replace(
        guard,
        calibration=tabulate(calibration, guard.settings.drift, guard.step),
        detector=guard.detector and make_detector(contexts, use, guard.settings.steps),
        adapted=guard.adapted | at_changepoint(guard),
    )
