"""JAX's debugging aids, which a host program may switch on for its own code."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def without_debugging() -> Iterator[None]:
    """Switch them off in this thread, for a trial or a sweep, to which they would be false alarms.

    NaN marks a missing value there, ∞ is an ordinary bound, and arrays pass to and from the host.
    """
    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        yield
