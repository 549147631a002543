"""Checking the numbers that users hand in."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Whatever a user may hand in for numbers: one, a list, an array, a series or a frame.
Data = Any
Numbers = np.ndarray | Array  # the same once read: NumPy if known, JAX if traced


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
    """A floating-point array. Host data stay on the host, at their own precision."""
    if isinstance(value, Mapping):
        raise ValueError(f"{name} must be an array here, not a dict: give its values in order")
    if not is_concrete(value):
        value = jnp.asarray(_gaps_as_nan(value))
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    try:
        array = np.asarray(_gaps_as_nan(value))
        if array.dtype.kind in "cmM":
            raise TypeError(f"found {array.dtype}")
        return np.array(array, np.float32 if array.dtype == np.float32 else np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be real numbers in rows of equal length ({error}): "
            "encode text and dates as numbers"
        ) from None


def finite(value: Data, name: str) -> Numbers:
    """`numbers`, refusing NaN and infinity where the values are known."""
    array = numbers(value, name)
    if is_concrete(array) and not np.isfinite(array).all():
        where = f" in row {np.argwhere(~np.isfinite(array))[0, 0]}" if array.ndim else ""
        raise ValueError(f"{name} has a missing or infinite value{where}: drop or mend it")
    return array


def require(
    name: str, value: Data, holds: Callable[[Numbers], Numbers], what: str, axes: int = 0
) -> None:
    """Refuse a known value that is out of range. Traced ones become a status code later."""
    if value is not None and is_concrete(value):
        array = numbers(value, name)
        if array.ndim > axes or not np.all(np.isfinite(array) & holds(array)):
            raise ValueError(f"{name} must be {what}, not {value}")


def require_count(name: str, value: object, least: int, most: float = np.inf) -> None:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == np.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")


def require_choice(name: str, value: object, *choices: str) -> None:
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
    return jax.random.key(seed) if jnp.ndim(seed) == 0 else jax.random.wrap_key_data(seed)
