"""A long program in stages, which compile side by side and are stored one by one.

Much of XLA's compiler runs on one core, so the stages of `cutting` are done sooner than one whole
program is. Each is stored under a hash of its own code. If a user edits a constant of a simulator,
only the stages that contain it are compiled again.
"""

import hashlib
import re
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cpcjax._host import cache, executables
from cpcjax._host.compiler import options
from cpcjax._host.cutting import InStages, Place, cut
from cpcjax._host.executables import Executable, Lowered, Signature
from cpcjax._host.programs import uses_x64

Found = dict[str, np.ndarray]

# Batched LAPACK calls and FFTs hand work to XLA's CPU thread pool and block until it is done. Two
# programs doing so at once can hold every thread of that pool, and then wait for ever. The library
# has neither, but a user's simulator may.
BLOCKS_THE_POOL = re.compile(r'stablehlo\.fft|@lapack_.*num_batch_dims = "[1-9]')


class Plan(NamedTuple):
    """How the stages fit together. This is all that a later process needs to load them."""

    names: list[str | None]  # in the cache
    results: dict[str, Place]
    thread_safe: bool  # whether several calls may run at once


class Staged:
    """A function of this package, compiled in stages for one signature.

    Args:
        function: A generator function, or a `functools.partial` of one.
        given: The signature to compile it for, as `cut` takes it.
        small: Whether its matrix products are small, which decides the compiler's options.
        is_ours: Whether the arguments alone decide the program, so that it needs no tracing to be
            found in the cache.
    """

    def __init__(self, function: InStages, given: Signature, small: bool, is_ours: bool) -> None:
        self._function, self._given, self._options = function, given, options(small)
        self._name = executables.name_of(function, given, self._options) if is_ours else None
        self._lock = threading.Lock()
        self.plan, self._stages = self._recall() or self._build(may_load=True)
        self._is_untested = any(stage.export is None for stage in self._stages)

    def __call__(self, leaves: list[Array]) -> Found:
        """Run on flattened arguments. A stored stage that fails its first run is compiled anew."""
        with self._lock:
            if self._is_untested:
                self._is_untested = False
                with suppress(Exception):
                    return self._run(leaves)
                self.plan, self._stages = self._build(may_load=False)
        return self._run(leaves)

    def _run(self, leaves: list[Array]) -> Found:
        for stage in self._stages:
            leaves = [*leaves, *stage.run(*leaves)]
        return {name: x.read_each(leaves) for name, x in self.plan.results.items()}

    def _recall(self) -> tuple[Plan, list[Executable]] | None:
        with suppress(Exception):  # whatever is missing or damaged, building cures it
            names, places, thread_safe = _stored(self._name)[0]["plan"]
            plan = Plan(names, {name: Place(*x) for name, x in places.items()}, thread_safe)
            return plan, [executables.load(*_stored(name)) for name in plan.names]
        return None

    def _build(self, may_load: bool) -> tuple[Plan, list[Executable]]:
        """The last stage is the longest, so it is the first to start compiling."""
        traced, results = cut(self._function, self._given)
        plan, x64 = Plan([], results, True), uses_x64()
        built: list[Future[Executable]] = []

        def build(lowered: Lowered, name: str | None) -> Executable:
            with suppress(Exception):
                return executables.load(*_stored(name if may_load else None))
            with jax.enable_x64(x64):  # the caller's choice may be local to its thread
                executable = executables.compiled(lowered)
            if name is not None and executable.export is not None:
                with suppress(Exception):  # the stage works whether or not it can be stored
                    cache.write(name, *executable.export())
            return executable

        with ThreadPoolExecutor(len(traced)) as pool:
            for function, given in reversed(traced):
                lowered = executables.lower(function, given, self._options, keep=True)
                text = lowered.code.as_text().partition("\n")[2]  # the first line names it anew
                plan.names.insert(0, self._name_of_stage(text))
                plan = plan._replace(
                    thread_safe=plan.thread_safe and not BLOCKS_THE_POOL.search(text)
                )
                built.insert(0, pool.submit(build, lowered, plan.names[0]))
        if self._name is not None:
            cache.write(self._name, {"plan": plan}, b"")
        return plan, [stage.result() for stage in built]

    def _name_of_stage(self, text: str) -> str | None:
        """One that calls back to Python holds an address in this process, and cannot be stored."""
        digest = hashlib.sha256(text.encode()).hexdigest()
        return None if "callback" in text else cache.name_for([digest, repr(self._options)])


def _stored(name: str | None) -> tuple[Any, bytes]:
    if name is None or (found := cache.read(name)) is None:
        raise LookupError(name)
    return found
