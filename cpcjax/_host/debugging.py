"""JAX's debugging aids and mesh of devices, which a host program may set for its own code."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import jax


@contextmanager
def without_debugging() -> Iterator[None]:
    """Switch them off in this thread, for a trial or a sweep, to which they would be false alarms.

    NaN marks a missing value there, ∞ is an ordinary bound, and arrays pass to and from the host.
    """
    no_mesh = nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    with no_mesh, jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        yield
