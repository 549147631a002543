"""The two answers to a change of population: new weights on the old scores, or new scores.

Either one restarts the monitors. Ŷ, ε, the count of steps and the budget of flags all carry on.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from cpcjax._guard.calibration import Calibration, tabulate
from cpcjax._guard.monitors.monitor import Renewal
from cpcjax._guard.state import Guard, are_sound
from cpcjax._guard.weighting import Ratio, learn_from
from cpcjax._inputs.randomness import Stream, table_hash
from cpcjax._inputs.rows import Rows, read_contexts
from cpcjax._math.arrays import either, resize
from cpcjax._reasons import Reason

FOLDS = 4  # for learning a ratio where there are no training rows


def reweight(guard: Guard, contexts: Array) -> Guard:
    """Weight the same scores towards the population of these unlabelled contexts."""
    old = renewable(guard)
    contexts = read_contexts(contexts, old.rows.context[0])

    def from_training_rows() -> tuple[Ratio, Array]:
        ratio = learn_from(old.training, contexts)
        return ratio, ratio(old.rows.context)

    def from_other_folds() -> tuple[Ratio, Array]:
        """With no training rows, each row is weighted by a fit that left its own fold out. A step
        is in no fold, so its weight comes from the last fit, on all of them."""
        key, rows = Stream.SPLIT.of(guard.key), old.rows
        if guard.settings._switches.hashes_rows:  # as for the history's own split
            key = jax.random.fold_in(key, table_hash(rows.outcome, rows.context, used=rows.used))
        folds = jax.random.permutation(key, len(rows)) % FOLDS
        fits = jax.lax.map(
            lambda i: learn_from(old.rows, contexts, folds != i), jnp.arange(FOLDS + 1)
        )
        each = jax.vmap(lambda ratio: ratio(old.rows.context))(fits)
        return jax.tree.map(lambda x: x[-1], fits), each[folds, jnp.arange(len(folds))]

    if len(old.training):
        ratio, weights = either(old.training.used.any(), from_training_rows, from_other_folds)
    else:
        ratio, weights = from_other_folds()
    weigher = old.weigher.learn_ratio(ratio, old.training, old.rows)
    new = replace(old, weigher=weigher, context_weights=weights)
    return _resume(guard, new, contexts, jnp.ones(len(contexts), bool), has_new_outcomes=False)


def recalibrate(guard: Guard, fresh: Rows, train_rows: int) -> Guard:
    """Replace the scores with those of fresh rows. Ŷ stays as it is.

    The rows are padded to the old number, so that the state keeps its shapes inside a scan.
    """
    old, fresh = renewable(guard), replace(fresh, time=fresh.time + guard.issued)
    errors = fresh.outcome - old.predict(fresh.context, fresh.action)
    # The rows are the baseline's own or the logging policy's: whichever makes their actions the
    # likelier. Either way, an action that a baseline never takes does not count for it.
    policy = old.weigher.reset(jnp.array(True)).policy_weights(fresh.context, fresh.action)
    logged = jnp.sum(jnp.log(jnp.clip(policy, 1e-3, 1e3)), where=fresh.mask) < 0
    new = replace(
        old.scoring(fresh, errors),
        weigher=old.weigher.reset(logged),
        training=jax.tree.map(lambda x: resize(x[:train_rows], len(old.training)), fresh),
        policy_weights=jnp.where(fresh.mask, jnp.where(logged, policy, policy != 0), 0),
        context_weights=jnp.ones_like(fresh.time),
    )
    sound = are_sound(fresh, guard.constraints) & jnp.isfinite(new.scores).all()
    guard = guard.halted(Reason.INVALID_HISTORY, when=~sound & (guard.status == 0))
    size = max(len(old.rows), len(fresh) - train_rows)
    new = new.with_rows(lambda column: resize(column[train_rows:], size))
    return _resume(guard, new, fresh.context, fresh.used, has_new_outcomes=True)


def renewable(guard: Guard) -> Calibration:
    """The calibration, if the promise that was made survives its renewal."""
    if guard.calibration is None or not guard.historical.any():
        raise ValueError(
            "every constraint has a threshold or is randomised, so no promise rests on the "
            "history, and there is no calibration to renew: just go on"
        )
    if not guard.may_renew:
        needs = "the average" if guard.settings.confidence is None else "confidence"
        raise ValueError(
            f"{needs} needs units that are drawn alike throughout, so the calibration cannot be "
            "renewed: start a new trial, with a history from the present population or with the "
            "randomised promise"
        )
    return guard.calibration


def _resume(
    guard: Guard, calibration: Calibration, contexts: Array, used: Array, has_new_outcomes: bool
) -> Guard:
    """Go on with the new calibration, and watch for a change from these contexts."""
    settings, step = guard.settings, guard.issued
    renewal = Renewal(calibration, contexts, used, has_new_outcomes, step, settings, guard.key)
    return replace(
        guard,
        calibration=tabulate(calibration, settings.drift, step),
        monitors=guard.monitors.map(lambda monitor: monitor.renewed(renewal)),
    )
