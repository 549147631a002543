"""The independent streams of random numbers that one seed gives."""

from enum import IntEnum

import jax
from jax import Array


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
