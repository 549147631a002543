"""The streams of random numbers that a seed gives, and random orders that depend on a table too.

The conformal bound needs calibration rows that are a random sample of the history, and the shift
monitor needs the units of a batch in a random order. People sort their tables and keep the default
seed. One fixed permutation of a sorted table always picks the same ranks, which is no random
sample. So every shuffle mixes a hash of the table into its key.
"""

from enum import IntEnum
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpcjax._inputs.values import Numbers, is_concrete

# Where one bin ends and the next begins, as shares of a column's largest distance. They run from
# 0.86 to 0.0006, so that a column with an outlier still fills several bins. None is near a simple
# fraction, which is where binary outcomes and values on a grid lie.
BIN_EDGES = tuple(np.exp(-0.15 * np.arange(1, 8) ** 2).tolist())


class Stream(IntEnum):
    """Stored trials and published runs rest on these numbers, so they never change."""

    SPLIT = 0
    SEARCH = 1
    DETECTOR = 2
    SIMULATOR = 3
    OVERLAP = 4
    CONTROL = 10
    RANKS = 11

    def of(self, key: Array) -> Array:
        return jax.random.fold_in(key, int(self))


def table_hash(*parts: Numbers | None, used: Numbers | None = None) -> Numbers:
    """A 32-bit hash of a coarse summary of a table, which has no units. It works under `jit`.

    Each cell is summarised by the bin of |x − m| / max|x − m|, where m is the value in its column's
    middle row. That stays the same if a column is rescaled, shifted or negated, and if the columns
    are reordered. Rounding to float32 changes it only if a cell lies within rounding of an edge.

    Args:
        parts: Arrays of shape (n,) or (n, columns), with n of at least 1. None is passed over.
        used: (n,), false for rows that are padding, whose values then do not matter.
    """
    xp = np if is_concrete((parts, used)) else jnp
    columns = [xp.asarray(part).reshape(len(part), -1) for part in parts if part is not None]
    rows = len(columns[0])
    # A known mask stays in NumPy, as XLA would take many seconds to fold a long constant's sums.
    used = np.ones(rows, bool) if used is None else np.asarray(used) if is_concrete(used) else used
    middle = xp.asarray((used.cumsum() > used.sum() // 2).argmax())
    bins = sum(_bins(xp, part, middle, used).sum(axis=1, dtype=np.uint32) for part in columns)
    return xp.sum(bins * _scrambled(np.arange(1, rows + 1, dtype=np.uint32)), dtype=np.uint32)


def _bins(xp: ModuleType, columns: Numbers, middle: Numbers, used: Numbers) -> Numbers:
    """Each cell's bin. A column that is constant but for rounding is in bin 0 throughout."""
    distance = xp.where(used[:, None], abs(columns - columns[middle]), 0)
    largest = distance.max(axis=0)
    varies = largest > 64 * float(np.finfo(columns.dtype).eps) * abs(columns[middle])
    passed = [varies & (distance > edge * largest) for edge in BIN_EDGES]
    return xp.stack(passed).sum(axis=0, dtype=np.uint32)


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """An unrelated 32-bit number for each, by multiplying with an odd constant and folding."""
    for _ in range(3):
        numbers = numbers * np.uint32(0x9E3779B1)
        numbers ^= numbers >> np.uint32(15)
    return numbers
