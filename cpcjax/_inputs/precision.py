"""Columns that a run's precision would blur: timestamps in float32, for instance."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from cpcjax._inputs.history import History
from cpcjax._inputs.values import Data, is_concrete
from cpcjax._warn import warn

COARSE = 0.02  # the spacing of the floats, over a column's deviation


def _is_blurred(columns: Data, dtype: DTypeLike) -> Data:
    if columns is None or len(columns) < 2 or columns.dtype.itemsize <= np.dtype(dtype).itemsize:
        return False
    deviation, size = columns.std(axis=0), abs(columns).max(axis=0)
    varies = deviation > 1e-13 * size
    return (varies & (float(jnp.finfo(dtype).eps) * size > COARSE * deviation)).any()


def check_precision(candidates: Data, history: History | None, dtype: DTypeLike) -> Data:
    """Warn of each known table that would be blurred. Returns whether a traced one would be."""
    tables = {"candidates": candidates if hasattr(candidates, "ndim") else None}
    if history is not None:
        parts = "context", "action", "outcome", "objective"
        tables |= {f"history {part}": getattr(history, part) for part in parts}
    found = False
    for name, columns in tables.items():
        blurred = _is_blurred(columns, dtype)
        if not is_concrete(blurred):
            found = found | blurred
        elif blurred:
            warn(
                f"{name} has a column whose values are too close together, for their size, to be "
                "told apart in float32, the precision of this run: subtract a typical value, or "
                "use float64 candidates with jax_enable_x64"
            )
    return found
