"""Settings and observations as strict JSON. Only listed classes are rebuilt; no code is stored."""

import dataclasses
import json
import math
from typing import Any

import jax
import numpy as np
from tinygp import kernels, transforms

from cpcjax._inputs.candidates import Box
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.rows import Runs
from cpcjax._inputs.settings import Changepoint, Drift, Rules, Settings
from cpcjax._tables.encoder import ColumnEncoder, Encoder
from cpcjax.gp._kernels import Columns, Prior

_KERNELS = (
    "Sum Product Constant DotProduct Polynomial Exp ExpSquared Matern32 Matern52 Cosine "
    "ExpSineSquared RationalQuadratic L1Distance L2Distance"
)
_TYPES = {
    kind.__name__: kind
    for kind in (
        *(Settings, Rules, Drift, Changepoint, Constraint, Box, Prior),
        *(transforms.Linear, transforms.Cholesky, transforms.Subspace),
        *(getattr(kernels, name) for name in _KERNELS.split()),
    )
} | {"Encoding": Encoder, "Column": ColumnEncoder}  # by the names that files know them under
_NAMES = {kind: name for name, kind in _TYPES.items()}
CODE = {"type": "code"}  # stands for a function, or a class that is not listed
# Fields that the first formats lack. At these values they are left out, so that the same settings
# are the same JSON in every release, and an older trial or checkpoint still matches them.
_ADDED: dict[str, dict[str, object]] = {
    "Settings": {"search": None, "batch": 1, "delay": 0, "control": None, "confirm_at": None},
    "Constraint": {"average": False, "lipschitz": None, "randomised": False},
    "Rules": {"check_overlap": None, "min_safe_chance": None},
    "Encoding": {"is_scalar": False},
    "Column": {"values": []},
}
_PLAIN = {type(None), bool, int, str}
_NESTED = list, dict  # all else decodes to itself, and most of the time would go in calls for those

Json = Any  # None, a bool, a number, a string, or a list or dict of these


class NeedsCodeError(ValueError):
    """The stored value held a function, which only its owner can supply."""


def encode(value: Any) -> Json:
    """Plain JSON values. Infinities and NaN become tagged strings."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.ndarray):  # early, as a round of steps holds thousands of them
        return _encode_array(value)
    if isinstance(value, str):
        return value
    if isinstance(value, int | np.integer | np.bool_):
        return value.item() if isinstance(value, np.generic) else int(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else {"type": "float", "value": str(value)}
    if isinstance(value, dict) and not isinstance(value.get("type", ""), str):
        return {"type": "dict", "items": encode(list(value.items()))}  # A column may be so called.
    if isinstance(value, dict):
        return {str(key): x if type(x) in _PLAIN else encode(x) for key, x in value.items()}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, Columns):
        return encode({"type": "Subspace", "axis": np.array(value.axes), "kernel": value.kernel})
    if isinstance(value, Runs):  # by its columns, and with no type: the reader knows what it is
        return encode(vars(jax.tree.map(lambda column: np.asarray(column, float), value)))
    if (stored_as := _NAMES.get(type(value))) and dataclasses.is_dataclass(value):
        fields = {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        added = _ADDED.get(stored_as, {})
        kept = {name: x for name, x in fields.items() if name not in added or x != added[name]}
        return {"type": stored_as, **kept}
    return _encode_array(np.asarray(value)) if hasattr(value, "shape") else CODE


def _encode_array(array: np.ndarray) -> Json:
    if not array.ndim:
        number = array.item()
        is_plain = type(number) in _PLAIN or (type(number) is float and math.isfinite(number))
        return number if is_plain else encode(number)
    flat = array.ravel().tolist()
    values = flat if all(map(math.isfinite, flat)) else encode(flat)
    return {"type": "array", "shape": list(array.shape), "values": values}


def decode(value: Json) -> Any:
    """The inverse of `encode`. Lists come back as tuples, and arrays as float64."""
    if isinstance(value, list):
        return tuple([decode(item) if type(item) in _NESTED else item for item in value])
    if not isinstance(value, dict):
        return value
    if value.get("type") == "array":
        numbers = [decode(x) if type(x) is dict else x for x in value["values"]]
        return np.array(numbers, float).reshape(value["shape"])
    fields = {k: decode(x) if type(x) in _NESTED else x for k, x in value.items() if k != "type"}
    match value.get("type"):
        case None:
            return fields
        case "float":
            return float(fields["value"])
        case "dict":
            return dict(fields["items"])
        case "code":
            raise NeedsCodeError
        case "Subspace" if np.ndim(fields["axis"]):
            return Columns(tuple(int(axis) for axis in fields["axis"]), fields["kernel"])
        case name:
            return _TYPES[name](**fields)


def holds_code(value: object) -> bool:
    """Whether part of the value cannot be stored."""
    return json.dumps(CODE) in dumps(value)


def dumps(value: object, indent: int | None = None) -> str:
    """The value as the text of strict JSON."""
    return json.dumps(encode(value), allow_nan=False, indent=indent)
