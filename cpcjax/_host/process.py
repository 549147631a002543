"""Settings that belong to the host program. Each is changed for one call, and then put back."""

import functools
import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import jax
from jax.extend import source_info_util
from threadpoolctl import ThreadpoolController


def _shared(change: Callable[[], AbstractContextManager[object]]) -> Callable[[], Any]:
    """For a setting of the whole process: the first caller in changes it, and the last out puts it
    back."""
    lock, stack, holders = threading.Lock(), ExitStack(), 0

    @contextmanager
    def held() -> Iterator[None]:
        nonlocal holders
        with lock:
            if not holders:
                stack.enter_context(change())
            holders += 1
        try:
            yield
        finally:
            with lock:
                holders -= 1
                if not holders:
                    stack.close()

    return held


@_shared
@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause Python's collector of reference cycles.

    Tracing a program, or reading a long trial, makes many thousands of objects that stay alive. The
    collector would walk through all of them again and again, which takes a fifth of the time.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    yield
    if was_enabled:
        gc.enable()


@contextmanager
def tracing_quickly() -> Iterator[None]:
    """With the collector paused, and with one place in the source for all the operations.

    JAX would note Python's whole stack at each operation, and write it into the compiled code. Only
    a profiler reads that.
    """
    one_place = source_info_util.user_context(source_info_util.current().traceback)
    with collector_paused(), ExitStack() as stack:
        one_place.__enter__()
        stack.callback(one_place.__exit__, None, None, None)  # an error keeps its own cause
        yield


def constants_embedded() -> AbstractContextManager[object]:
    """After 0.10, JAX hands a program its larger constants as hidden arguments, and such a program
    cannot be stored. The option has no public form that is local to one thread."""
    option = getattr(jax.config, "_value_holders", {}).get("jax_embedded_constants_max_bytes")
    return (
        option(2**31 - 1) if callable(option) and jax.__version_info__ >= (0, 11) else nullcontext()
    )


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls)

    return ThreadpoolController()


@_shared
def one_blas_thread() -> AbstractContextManager[object]:
    """If a simulator called BLAS, its idle threads would spin on a sweep's cores."""
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def without_debugging() -> Iterator[None]:
    """Switch off JAX's debugging aids and any mesh in this thread, for a trial or a sweep.

    NaN marks a missing value there, ∞ is an ordinary bound, and arrays pass to and from the host.
    """
    no_mesh = nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    with no_mesh, jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        yield
