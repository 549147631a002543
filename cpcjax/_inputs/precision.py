"""Columns that a run's precision would blur, such as timestamps in float32.

If units that differ look alike, the prediction of their outcomes is poor and the check for overlap
is blind, so the user is told.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from cpcjax._inputs.candidates import Box
from cpcjax._inputs.rows import Runs
from cpcjax._inputs.values import Numbers, is_concrete
from cpcjax._messages import warn

# A column is blurred if neighbouring floats lie further apart than this share of its standard
# deviation, which leaves about fifty distinct values within one of those.
COARSE = 0.02


def _is_blurred(columns: Numbers | None, dtype: DTypeLike) -> Array | bool:
    """Whether casting to `dtype` would blur a column. One that is constant cannot be blurred."""
    if columns is None or len(columns) < 2 or columns.dtype.itemsize <= np.dtype(dtype).itemsize:
        return False
    std, size = columns.std(axis=0), abs(columns).max(axis=0)  # type: ignore[attr-defined]
    varies = std > 1e-13 * size
    return (varies & (float(jnp.finfo(dtype).eps) * size > COARSE * std)).any()


def check_precision(
    candidates: Numbers | Box | None, history: Runs | None, dtype: DTypeLike
) -> Array | bool:
    """Warn of each known table that would be blurred. Returns whether a traced one would be."""
    tables = {"candidates": None if isinstance(candidates, Box) else candidates}
    if history is not None:
        parts = "context", "action", "outcome", "objective"
        tables |= {f"history {part}": getattr(history, part) for part in parts}
    found: Array | bool = False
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
