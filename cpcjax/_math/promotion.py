"""NumPy's usual rules of broadcasting and type promotion, whatever the host program prefers."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def usual_promotion() -> Iterator[None]:
    """Use as a decorator on every function through which a user enters the library's JAX code.

    A program may set `jax_numpy_rank_promotion="raise"` or `jax_numpy_dtype_promotion="strict"` to
    check its own code. These overrides last for the call and hold in this thread alone.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
