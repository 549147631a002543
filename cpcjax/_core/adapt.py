"""The two answers to a changepoint. The GPs, the step count and the flag budget carry on."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpcjax._core import counterfactual
from cpcjax._core.counterfactual import Calibration
from cpcjax._core.inputs import History
from cpcjax._core.optimizer import at_changepoint
from cpcjax._core.rows import Rows, read_rows
from cpcjax._core.state import State
from cpcjax._core.task import refuse_outside_limits
from cpcjax._core.values import finite, is_concrete
from cpcjax._core.weighting import read_contexts
from cpcjax._math.shift import make_detector


def reweight(state: State, contexts: Any) -> State:
    """Weight the calibration rows towards the population of these unlabelled contexts.

    This needs overlap with the history. Where there is none, the bound is infinite and steps fall
    back. Inside a scan, set `Settings.changepoint`, so that the state keeps its structure.
    """
    used = _calibration(state).training.mask
    if len(used) and is_concrete(used) and not np.any(used):
        raise ValueError(
            "no rows are left to learn weights from: recalibrate with History(train_rows=...)"
        )
    return _reweight(state, finite(contexts, "contexts"))


@jax.jit
def _reweight(state: State, contexts: Array) -> State:
    calibration = _calibration(state)
    contexts = read_contexts(contexts, calibration.rows.context[0])
    everyone = jnp.ones(len(contexts), bool)
    return _resume(state, counterfactual.reweight(calibration, contexts), contexts, everyone)


def recalibrate(state: State, history: History) -> State:
    """Replace the calibration rows with fresh outcomes of the baseline. Ŷ and ε stay as they are.

    All rows calibrate, unless `history.train_rows` sets some aside for a later `reweight`, which
    otherwise has nothing to learn from and falls back. Inside a scan, the fresh rows must not
    outnumber the old.
    """
    return _recalibrate(state, read_fresh(state, history), history.train_rows or 0)


def read_fresh(state: State, history: History) -> Rows:
    if not len(history.action):
        raise ValueError("recalibrating needs fresh baseline outcomes, and this history is empty")
    if state.layout.baselines > 1 and (history.mask is None or history.mask.ndim == 1):
        raise ValueError(
            "say which baseline each fresh row is from: give History(mask=...) of shape (n, m)"
        )
    refuse_outside_limits(history.outcome, state.constraints, "history outcome", history.mask)
    return read_rows(history, state.layout, state.constraints, state.dtype)


@partial(jax.jit, static_argnums=2)
def _recalibrate(state: State, fresh: Rows, train_rows: int) -> State:
    fresh = replace(fresh, time=fresh.time + state.step)
    calibration = counterfactual.recalibrate(_calibration(state), fresh, train_rows)
    return _resume(state, calibration, fresh.context, fresh.used)


def _calibration(state: State) -> Calibration:
    if state.calibration is None:
        raise ValueError("every constraint has a threshold, so there is no calibration to renew")
    if state.settings.confidence is not None:
        raise ValueError("confidence needs exchangeable data throughout: start anew without it")
    return state.calibration


def _resume(state: State, calibration: Calibration, contexts: Array, use: Array) -> State:
    return replace(
        state,
        calibration=counterfactual.tabulate(calibration, state.settings.drift, state.step),
        detector=state.detector and make_detector(contexts, use, state.settings.steps),
        adapted=state.adapted | at_changepoint(state),
    )
