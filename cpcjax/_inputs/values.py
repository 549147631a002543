"""Checking the numbers and the functions that users hand in, and matching columns by label."""

import inspect
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from cpcjax._messages import InputError, warn
from cpcjax._tables.read import (
    DATE_CURE,
    as_mapping,
    as_matrix,
    as_series,
    column_names,
    is_date,
    named_columns,
    read_column,
)

# Whatever a user may hand in for numbers: one, a list, an array, a series or a frame.
Data = Any
Numbers = np.ndarray | Array  # the same once read: NumPy if known, JAX if traced

# The settings that are amounts of the outcome, which people are tempted to give as a percentage.
_IN_OUTCOME_UNITS = ("omega", "threshold", "limits", "lipschitz")
Labels = tuple[str, ...] | None  # the names of some columns, in order, if they have any
UserFunction = Callable[..., Data]

_NOT_JAX = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def is_concrete(tree: object) -> bool:
    """Whether the values are known now, so that they can be checked on the host."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _gaps_as_nan(value: Data) -> Data:
    """None, pandas' NA and masked entries as NaN. NumPy would read the number under a mask."""
    if isinstance(value, list | tuple):
        return [item if type(item) is float else _gaps_as_nan(item) for item in value]
    if np.ma.is_masked(value):
        return np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    return np.nan if value is None or type(value).__name__ == "NAType" else value


def numbers(value: Data, name: str) -> Numbers:
    """A floating-point array, with NaN for a gap. `name` is what an error calls the value.

    Known values stay NumPy arrays at their own precision, so that JAX does not round them yet.
    """
    if isinstance(value, Mapping):
        raise ValueError(f"{name} must be an array here, not a dict: give its values in order")
    if not is_concrete(value):
        value = jnp.asarray(_gaps_as_nan(value))
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    if columns := named_columns(value):  # Each column is read by its own type.
        cells = [(key, read_column(column, f"{name} {key!r}")) for key, column in columns]
        return np.hstack([as_matrix({key: column}, name) for key, column in cells])
    if as_series(value) is not None:
        column = read_column(value, name)
        return column.values if column.values.dtype == np.float32 else column.numbers(name)
    try:
        array = np.asarray(_gaps_as_nan(value))
        if array.dtype.kind in "mM" or (array.dtype == object and any(map(is_date, array.flat))):
            raise TypeError(DATE_CURE)
        if array.dtype.kind == "c":
            raise TypeError("found complex numbers")
        return np.array(array, np.float32 if array.dtype == np.float32 else np.float64)
    except (TypeError, ValueError) as error:
        if name in _IN_OUTCOME_UNITS:
            refuse_text(name, value)
        has_text = any(isinstance(leaf, str) for leaf in jax.tree.leaves(value))
        cure = ". Give each as a plain number, with no unit or % sign" * has_text
        message = f"{name} must be real numbers, in rows of equal length: {error}{cure}"
        raise ValueError(message) from None


def finite(value: Data, name: str) -> Numbers:
    """`numbers`, refusing NaN and infinity where the values are known."""
    array = numbers(value, name)
    if is_concrete(array) and not np.isfinite(array).all():
        if not array.ndim:
            raise ValueError(f"{name} has a missing or infinite value: give a finite number")
        row, *rest = np.argwhere(~np.isfinite(array))[0].tolist()
        if len(rest) == 1:
            columns = named_columns(value)
            name += f" {columns[rest[0]][0]!r}" if columns else f", column {rest[0]},"
        found = f"{name} has a missing or infinite value"
        raise InputError(found, "fill it in, or drop the row", row)
    return array


def require(
    name: str, value: Data, holds: Callable[[Numbers], Numbers], what: str, axes: int = 0
) -> None:
    """Refuse a known value that is out of range. A traced one becomes a status code later.

    Args:
        holds: Whether each number is in range.
        what: That range in words, to follow "must be".
        axes: The most axes that the value may have.
    """
    if value is not None and is_concrete(value):
        refuse_text(name, value)
        array = numbers(value, name)
        if array.ndim > axes == 0:
            raise ValueError(
                f"{name} must be one number, and not an array of shape {array.shape}. To compare "
                "several values, make it an axis of a sweep, with over="
                + ". For one that changes with the step, give a function of the terms"
                * (name == "beta")
            )
        if array.ndim > axes or not np.all(np.isfinite(array) & holds(array)):
            raise ValueError(f"{name} must be {what}, not {value}")


def refuse_text(name: str, value: object) -> None:
    """Refuse a setting such as "5%", and say what kind of number is meant."""
    for text in (leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, str)):
        if name in _IN_OUTCOME_UNITS:
            raise ValueError(
                f"{name} must be a number in the outcome's own units, not the text {text!r}. For "
                "5% of a typical outcome of 80, for example, give 4."
            )
        cure = (
            "write a share as a fraction, such as 0.05 for 5%" if "%" in text else "drop the quotes"
        )
        raise ValueError(f"{name} must be a number, not the text {text!r}: {cure}")


def warn_of_text(name: str, value: object) -> None:
    """Warn of a switch that is given as text, as a file of settings gives it. "False" is true."""
    if isinstance(value, str) and value:
        warn(f"{name} is the text {value!r}, which counts as True: give True or False, unquoted")


def require_count(name: str, value: object, least: int, most: float = np.inf) -> None:
    """Refuse anything but a whole number from `least` to `most`."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == np.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")


def require_choice(name: str, value: object, *choices: str) -> None:
    """Refuse anything but one of these words."""
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")


def read_row(value: Data, shape: tuple[int, ...], name: str, cure: str = "") -> Numbers:
    """A value of this shape, give or take axes of length 1, as a vector."""
    array = numbers(value, name)
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}{cure}")
    return array.reshape(-1)


def as_key(seed: Data) -> Array:
    """A JAX key from a key or an integer."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    refuse_text("seed", seed)
    return jax.random.key(seed) if jnp.ndim(seed) == 0 else jax.random.wrap_key_data(seed)


class Names(NamedTuple):
    """What the columns are called. In a trial with text, these are the encoded columns' labels."""

    context: Labels = None
    action: Labels = None
    outcome: Labels = None


def in_order(value: Data, names: Labels, what: str) -> Data:
    """One row, or rows, in the order of `names`, if the value has named columns too."""
    value = as_mapping(value)
    if column_names(value) is None or (found := named_columns(value)) is None:
        return value
    labels = dict(found)
    if names is None:
        if isinstance(value, Mapping) and len(labels) > 1:
            raise ValueError(
                f"{what} has names, but the history has none: give its values in order"
            )
        names = tuple(labels)
    if missing := [name for name in names if name not in labels]:
        raise ValueError(f"{what} lacks {missing}: it needs the columns {list(names)}")
    columns = align(**{name: labels[name] for name in names})
    arrays = [numbers(column, f"{what} {name!r}") for name, column in columns.items()]
    return np.stack(arrays, axis=-1) if is_concrete(arrays) else jnp.stack(arrays, axis=-1)


def by_name(value: Data, names: Labels, what: str) -> Data:
    """`in_order` if the value has all of these names. Otherwise it is read by position."""
    labels = column_names(as_mapping(value))
    return in_order(value, names, what) if names and labels and {*names} <= {*labels} else value


def align(**columns: Data) -> dict[str, Data]:
    """The same columns, with their rows paired by label where pandas objects share an index.

    Indexes with different labels are left alone, since one of them has probably just been reset.
    """
    indexed = {name: x for name, x in columns.items() if hasattr(x, "iloc")}
    for name, column in indexed.items():
        lead, index = next(
            (other, x.index)
            for other, x in indexed.items()
            if x is column or (len(x) == len(column) and x.index.isin(column.index).all())
        )
        if column.index.equals(index):
            continue
        how = "label" if index.is_unique else "position"
        warn(
            f"{name} and {lead} have the same index in another order, so their rows are paired by "
            f"{how}: sort both alike, or pass .to_numpy() to pair them by position"
        )
        columns[name] = column.reindex(index) if index.is_unique else column
    return columns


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
