"""Checking the numbers that users hand in, and the shapes of their rows."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpcjax._core.functions import Tabulated


def is_concrete(tree: Any) -> bool:
    """Whether the values are known now, so that they can be checked on the host."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numbers(value: Any, name: str) -> Any:
    """A floating-point array. Host data stay on the host, at their own precision."""
    if isinstance(value, Mapping):
        raise ValueError(f"{name} must be an array here, not a dict: give its values in order")
    if not is_concrete(value):
        value = jnp.asarray(value)
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "cmM":
            raise TypeError(f"found {array.dtype}")
        return np.array(array, np.float32 if array.dtype == np.float32 else np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be real numbers in rows of equal length ({error}): "
            "encode text and dates as numbers"
        ) from None


def finite(value: Any, name: str) -> Any:
    """`numbers`, refusing NaN and infinity where the values are known."""
    array = numbers(value, name)
    if is_concrete(array) and not np.isfinite(array).all():
        where = f" in row {np.argwhere(~np.isfinite(array))[0, 0]}" if array.ndim else ""
        raise ValueError(f"{name} has a missing or infinite value{where}: drop or mend it")
    return array


def require(name: str, value: Any, holds: Callable[[Any], Any], what: str, axes: int = 0) -> None:
    """Refuse a known value that is out of range. Traced ones become a status code later."""
    if value is not None and is_concrete(value):
        array = numbers(value, name)
        if array.ndim > axes or not np.all(np.isfinite(array) & holds(array)):
            raise ValueError(f"{name} must be {what}, not {value}")


def require_count(name: str, value: Any, least: int, most: float = np.inf) -> None:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == np.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")


def require_choice(name: str, value: Any, *choices: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")


def column_names(value: Any) -> tuple[str, ...] | None:
    """The names of the columns of a data frame or a dict, or the name of a series."""
    if hasattr(value, "columns") or isinstance(value, Mapping):
        return tuple(str(name) for name in value)
    name = getattr(value, "name", None)
    return (name,) if isinstance(name, str) and np.ndim(value) == 1 else None


def as_mapping(row: Any) -> Any:
    """A series that is indexed by names, as a dict. Anything else as it is."""
    is_series = hasattr(row, "index") and hasattr(row, "to_dict") and np.ndim(row) == 1
    return row.to_dict() if is_series and any(isinstance(x, str) for x in row.index) else row


class Layout(eqx.Module):
    """The shapes in which the user writes one row. Inside, every row is a vector."""

    action: tuple[int, ...] = eqx.field(static=True)
    context: tuple[int, ...] | None = eqx.field(static=True)
    baselines: int = eqx.field(static=True)

    def user_context(self, context: Array) -> Array | None:
        return None if self.context is None else context.reshape(self.context)

    def apply(self, function: Any, contexts: Array, actions: Array | None = None) -> Array:
        """A user's function of one row, on every row: (rows, values)."""

        def one(context: Array, action: Array | None) -> Array:
            rest = () if action is None else (action.reshape(self.action),)
            return jnp.ravel(jnp.asarray(function(self.user_context(context), *rest)))

        values = (
            function.values if isinstance(function, Tabulated) else jax.vmap(one)(contexts, actions)
        )
        return values.astype(contexts.dtype)

    def read_context(self, context: Any) -> Any:
        """One context as a vector."""
        if self.context is None:
            if context is not None:
                raise ValueError(
                    "got a context, but the history has none: give History(context=...)"
                )
            return np.zeros(0)
        if context is None:
            raise ValueError("the history has contexts, so every step needs one: pass context=...")
        return read_row(context, self.context, "context")

    def read_baselines(self, actions: Any) -> Any:
        """One action for each baseline, as rows."""
        if self.baselines == 1:
            cure = "; for several baselines, give History(mask=...) a column for each"
            return read_row(actions, self.action, "baseline_action", cure)[None]
        name = f"baseline_action, one for each of the history's {self.baselines} baselines,"
        return read_row(actions, (self.baselines, *self.action), name).reshape(self.baselines, -1)


def read_row(value: Any, shape: tuple[int, ...], name: str, cure: str = "") -> Any:
    """A value of this shape, give or take axes of length 1, as a vector."""
    array = numbers(value, name)
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}{cure}")
    return array.reshape(-1)
