"""Users' own functions, as pytrees that can cross `jit`."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import Array
from jax.tree_util import PyTreeDef

from cpcjax._inputs.values import Data, Numbers

UserFunction = Callable[..., Data]

_NOT_JAX = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Function(eqx.Module):
    """Any callable, split so that new numbers inside it need no new compilation.

    Attributes:
        traced: The arrays and floats among its leaves, with None in the other places.
        rest: The other leaves, such as plain functions, which are static.
        structure: How to put the leaves together again.
        name: The argument that it was given as, for error messages.
    """

    traced: list[Array | float | None]
    rest: tuple[object, ...] = eqx.field(static=True)
    structure: PyTreeDef = eqx.field(static=True)
    name: str = eqx.field(static=True)

    @property
    def given(self) -> UserFunction:
        """The callable as the user gave it."""
        leaves = [b if a is None else a for a, b in zip(self.traced, self.rest, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.given(*arguments)
        except _NOT_JAX as error:
            raise ValueError(
                f"{self.name} is compiled, so it must be written in JAX: use jax.numpy in place of "
                "numpy, math and lists, and jax.numpy.where in place of if"
            ) from error


class Tabulated(eqx.Module):
    """The values of a function that the host has evaluated on the rows that will be asked for."""

    values: Numbers


RowFunction = Function | Tabulated  # a user's function of one row, in either form


def function_of(name: str, *parameters: str) -> Callable[[Any], Any]:
    """A converter for the argument `name`, which is None or a function of these parameters."""

    def convert(function: Any) -> Any:
        if function is None or isinstance(function, Function):
            return function
        if not _accepts(function, parameters):
            raise ValueError(f"{name} must be a function of ({', '.join(parameters)})")
        leaves, structure = jax.tree.flatten(function)
        traced, rest = eqx.partition(leaves, lambda x: eqx.is_array(x) or isinstance(x, float))
        return Function(traced, tuple(rest), structure, name)

    return convert


def _accepts(function: Any, parameters: tuple[str, ...]) -> bool:
    """Whether the function can be called with this many positional arguments."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*parameters)
    except TypeError:
        return False
    except ValueError:  # a built-in function, whose signature is not known
        pass
    return True
