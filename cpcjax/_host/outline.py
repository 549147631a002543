"""A pytree's structure as JSON, so that a stored program's results can be put together untraced.

Only records of cpcjax and tinygp are outlined, and rebuilding one runs none of its code.
"""

import dataclasses
import sys

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from cpcjax._host.codec import Json

_PACKAGES = ("cpcjax.", "tinygp.")


class ForeignError(TypeError):
    """The structure holds a function, or a class of the user's."""


class _Leaf:
    """Stands for an array."""


def is_key(leaf: jax.Array | jax.ShapeDtypeStruct) -> bool:
    """Whether a leaf is a random key, which must be unwrapped to be stored."""
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def outline(structure: PyTreeDef) -> Json:
    """Describe a structure as nested [label, contents] pairs. Raises `ForeignError`."""
    return _describe(jax.tree.unflatten(structure, [_Leaf()] * structure.num_leaves))


def rebuild(outlined: Json) -> PyTreeDef:
    """The structure that `outline` described."""
    return jax.tree.structure(_make(outlined))


def _describe(node: PyTree) -> Json:
    kind = type(node)
    if node is None or kind in (bool, int, float, str):
        return node
    if kind is _Leaf:
        return ["leaf", None]
    if kind in (tuple, list):
        return [kind.__name__, list(map(_describe, node))]
    if kind is dict and all(type(name) is str for name in node):
        return ["dict", {name: _describe(value) for name, value in node.items()}]
    if kind is PyTreeDef:
        return ["structure", outline(node)]
    if not _is_record(kind):
        raise ForeignError(kind.__name__)
    names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    fields = {name: _describe(getattr(node, name)) for name in names}
    return [f"{kind.__module__}:{kind.__name__}", fields]


def _is_record(kind: type) -> bool:
    has_fields = dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")
    return has_fields and kind.__module__.startswith(_PACKAGES)


def _make(outlined: Json) -> PyTree:
    """A tree of placeholders. Records are filled in directly, without their constructors."""
    if not isinstance(outlined, list):
        return outlined
    match outlined:
        case "leaf", _:
            return _Leaf()
        case "tuple", items:
            return tuple(map(_make, items))
        case "list", items:
            return list(map(_make, items))
        case "structure", inner:
            return rebuild(inner)
    label, fields = outlined[0], {name: _make(value) for name, value in outlined[1].items()}
    if label == "dict":
        return fields
    module, name = label.split(":")
    if not _is_record(kind := getattr(sys.modules[module], name)):
        raise ForeignError(name)
    if issubclass(kind, tuple):
        return tuple.__new__(kind, fields.values())
    record = object.__new__(kind)
    vars(record).update(fields)
    return record
