"""What a user's function computes *now*.

JAX remembers a compiled function by its identity, and bakes in whatever it read from outside: a
table that is then edited in place would go unnoticed, or be noticed halfway through a run. Tracing
the function again is quick, and shows both its code and those values.
"""

import hashlib
import re
import weakref
from dataclasses import dataclass, field

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from cpcjax._inputs.task import Task
from cpcjax._inputs.values import Data, Function, UserFunction, is_concrete
from cpcjax._inputs.weights import WEIGHT_FUNCTIONS


def without_addresses(value: object) -> str:
    """The value as text that is the same in every process."""
    return re.sub(r"0x[0-9a-fA-F]+", "", str(value))


def _arrays(thing: Data) -> list[Data]:
    """The constants inside a traced program. Its text leaves out those that are arrays."""
    if isinstance(thing, tuple | list):
        return [array for item in thing for array in _arrays(item)]
    if isinstance(thing, core.Literal):
        return [thing.val] if isinstance(thing.val, np.ndarray | Array) else []
    if not hasattr(thing, "eqns"):
        return []
    inner = [[*equation.invars, *equation.params.values()] for equation in thing.eqns]
    return [*getattr(thing, "consts", ()), *_arrays(inner)]


def _forget_conversions(arrays: list[Data]) -> bool:
    """Make JAX convert the sources of these constants afresh. Returns whether it remembered any.

    In single precision JAX narrows a 64-bit NumPy array to a copy, and hands out that same copy for
    as long as any program holds it, even if the array has been edited since. It remembers the copy
    by a weak reference, whose callback drops the entry. There is no public way to ask for that.
    """
    references = [
        reference
        for array in arrays
        if isinstance(array, np.ndarray) and type(array).__module__.startswith("jax")
        for reference in weakref.getweakrefs(array)
        if type(reference.__callback__).__module__ == "nanobind"
    ]
    for reference in dict(zip(map(id, references), references, strict=True)).values():
        reference.__callback__(reference)
    return bool(references)


def _trace(function: UserFunction, *arguments: Data) -> tuple[core.ClosedJaxpr, Data]:
    """The function's program with the present values of all it reads, and its results' shapes."""

    def once() -> tuple[core.ClosedJaxpr, Data]:
        # JAX caches traces by the function's identity, so each one gets a new function.
        return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)

    traced, shapes = once()
    return once() if _forget_conversions(_arrays(traced)) else (traced, shapes)


def _digest(program: Data, arrays: list[Data]) -> str:
    digest = hashlib.sha256(without_addresses(program).encode())
    for array in filter(is_concrete, arrays):
        is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
    return digest.hexdigest()


def shapes_and_fingerprint(function: UserFunction, *arguments: Data) -> tuple[Data, str]:
    """The shapes of the function's results, and a hash of its code and of all that it reads other
    than its arguments."""
    traced, shapes = _trace(function, *arguments)
    return shapes, _digest(traced, _arrays(traced))


@dataclass(frozen=True)
class _Traced:
    """A traced function that compares by its digest, so that it can be a static argument."""

    digest: str
    jaxpr: core.Jaxpr = field(compare=False)


class _Frozen(eqx.Module):
    """A function as it was once traced, with its own copy of what it read."""

    function: Function
    constants: list[Data]
    program: _Traced = eqx.field(static=True)

    def __call__(self, *row: Array | None) -> Array:
        leaves = jax.tree.leaves((self.function, row))
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *leaves)[0]


def _freeze(function: Data, *row: Data) -> Data:
    if not isinstance(function, Function):
        return function
    traced, _ = _trace(lambda f, *row: jnp.asarray(f(*row)), function, *row)
    inner = _arrays(traced)[len(traced.consts) :]
    program = _Traced(_digest(traced, inner), traced.jaxpr)
    constants = [x if isinstance(x, Array) else np.array(x) for x in traced.consts]
    return _Frozen(function, constants, program)


_OF_THE_TASK = {"predictor": 2, "scale": 2}  # how many arguments each takes


def _rows(task: Task) -> dict[str, tuple[Data, ...]]:
    """Arguments for each of the task's functions, by its name."""
    given = None if task.history is None else task.history.context
    context = None if given is None else np.zeros(given.shape[1:], task.dtype)
    row = context, np.zeros(task.action_shape, task.dtype)
    return {name: row[:count] for name, count in (WEIGHT_FUNCTIONS | _OF_THE_TASK).items()}


def _function(task: Task, name: str) -> Data:
    return getattr(task if name in _OF_THE_TASK else task.weights, name)


def called_once(task: Task) -> list[Data]:
    """The task's predictor, scale and weights at some row, for a fingerprint."""
    pairs = [(_function(task, name), row) for name, row in _rows(task).items()]
    calls = [f(*jax.tree.map(jnp.asarray, row)) for f, row in pairs if isinstance(f, Function)]
    return [*calls, task.weights.trial_contexts]


def freeze(task: Task) -> Task:
    """The task with its functions fixed, so that the bound keeps to its scores."""
    rows = {name: row for name, row in _rows(task).items() if _function(task, name) is not None}
    if task.history is None or not rows:
        return task
    frozen = [_freeze(_function(task, name), *row) for name, row in rows.items()]
    return eqx.tree_at(lambda t: [_function(t, name) for name in rows], task, frozen)
