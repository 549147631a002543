"""How high the conformal bound lies above the prediction, on steps like the calibration rows."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpcjax import conformal
from cpcjax._guard.state import Guard
from cpcjax._host import programs

MOST_ROWS = 512


class Margins(NamedTuple):
    """Each figure is that of the worst baseline and constraint. `Plan` says what they mean."""

    epsilon: float = 0.0
    rows_needed: int = 0
    calibration_rows: int = 0
    infinite_share: float = 0.0
    margin: float = 0.0
    omega: float = 0.0
    pass_share: float = 1.0


def _as_steps(guard: Guard) -> tuple[Array, Array, Array]:
    """Treat each calibration row as a step: its share, its margins, and its q."""
    calibration = guard.calibration
    assert calibration is not None and calibration.table is not None
    weights, rows = calibration.weights(), calibration.rows
    if len(weights) > MOST_ROWS:  # evenly spaced in weight, so the rows kept stand for equal shares
        marks = (jnp.arange(MOST_ROWS) + 0.5) / MOST_ROWS
        index = jax.vmap(lambda w: jnp.searchsorted(jnp.cumsum(w) / w.sum(), marks), 1)(weights)
        share = jnp.ones(index.shape)
    else:
        index, share = jnp.tile(jnp.arange(len(weights)), (weights.shape[1], 1)), weights.T
    over_rows = jax.vmap(conformal.quantile, (None, None, 0))
    each = jax.vmap(jax.vmap(over_rows, (0, None, None), 1))
    quantiles = each(calibration.table, guard.epsilon, jnp.take_along_axis(weights.T, index, 1))
    unit = jnp.ones_like(rows.outcome) * calibration.row_units
    margins = unit[index] * quantiles
    return share, margins, (unit * calibration.scores)[index] - margins + guard.omega


def measure(guard: Guard) -> Margins:
    if guard.calibration is None or not guard.bounded.any():
        return Margins(omega=float(np.asarray(guard.omega)[np.argmax(guard.relative)]))
    mask, epsilons, omegas = jax.device_get(
        (guard.calibration.rows.mask, guard.epsilon, guard.omega)
    )
    counts = mask.sum(axis=0)
    shortest = np.argmin((counts + 1) * epsilons)
    share, margins, q = jax.device_get(programs.call(_as_steps, guard, once=True))
    share = (share + 1e-300) / (share + 1e-300).sum(axis=1, keepdims=True)
    passing = np.where(guard.bounded, np.einsum("mn,mnk->mk", share, q >= 0), 2)
    baseline, k = np.unravel_index(passing.argmin(), passing.shape)
    median = np.quantile(
        margins[baseline, :, k], 0.5, weights=share[baseline], method="inverted_cdf"
    )
    return Margins(
        epsilon=float(epsilons[shortest]),
        rows_needed=math.ceil(1 / epsilons[shortest] - 1 - 1e-9),
        calibration_rows=int(counts[shortest]),
        infinite_share=float(np.sum(share * np.isinf(margins[..., k]), axis=1).max()),
        margin=float(median),
        omega=float(omegas[k]),
        pass_share=float(passing[baseline, k]),
    )
