"""Helps mkdocstrings with two things in cpcjax's source that it cannot read by itself."""

import inspect
import pkgutil
import re

import griffe

DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Show doctests as code. Markdown would take them for quotations."""
        if obj.docstring and "Examples:" not in obj.docstring.value:
            obj.docstring.value = DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        """Give an Equinox module the constructor that it gains only when it is imported."""
        if "__init__" in cls.members or "eqx.Module" not in map(str, cls.bases):
            return
        constructor = inspect.signature(pkgutil.resolve_name(cls.path).__init__)
        parameters = [
            griffe.Parameter(
                p.name,
                kind=griffe.ParameterKind[p.kind.name.lower()],
                default=None if p.default is p.empty else repr(p.default),
            )
            for p in constructor.parameters.values()
            if not p.name.startswith("_")
        ]
        function = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        cls.set_member("__init__", function)
