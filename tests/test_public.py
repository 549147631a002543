"""The public surface is a promise. Add to tests/public.txt; never change or remove a line."""

import dataclasses
import doctest
import enum
import importlib
import inspect

import pytest

import cpcjax
from cpcjax._app.arguments import make_parser
from cpcjax._records import Brief, Interval, Observation, Terms
from cpcjax._search.posterior import Beliefs, Normal
from cpcjax._trial.plan.promises import Promise
from cpcjax._trial.rule import Case, Rule
from tests.support import ROOT, python

STATE = ("step", "flags", "status", "budget", "epsilon", "effective_sample_size")
WITH_METHODS = cpcjax.Trial, cpcjax.problems.Table
SEEN_BY_A_SEARCH = {
    Brief: "candidates history steps key earlier is_usual blocks costs",
    Terms: "step context baseline_action bound prediction omega beta flags_left pending "
    "is_excluded",
    Observation: "step context action baseline_action objective outcome q is_flagged is_fallback",
}


def parameters(name, function):
    """A line a parameter, so that a new option only adds a line."""
    yield name
    listed = [
        p
        for p in inspect.signature(function).parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]
    for position, p in enumerate(listed):
        place = "keyword" if p.kind is p.KEYWORD_ONLY else position
        yield f"{name}({p.name}) {place} " + (
            "required" if p.default is p.empty else f"= {p.default!r}"
        )


def describe(name, thing):
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif thing is cpcjax.State:
        fields = {field.name for field in dataclasses.fields(thing)}
        yield from (f"{name}.{x}" for x in STATE if x in fields or hasattr(thing, x))
    elif isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif hasattr(thing, "_fields"):
        yield from (f"{name}.{field}" for field in thing._fields)
    elif thing in (cpcjax.Plan, cpcjax.Verdict, cpcjax.schedule.Schedule):
        yield from [f"{name}.decision"] * (thing is cpcjax.Verdict)
        yield from (
            f"{name}.{field.name}" for field in dataclasses.fields(thing) if field.name[0] != "_"
        )
    elif callable(thing) and thing is not cpcjax.TrialFileError:
        yield from parameters(name, thing.__init__ if inspect.isclass(thing) else thing)
        for member, value in vars(thing).items() if thing in WITH_METHODS else ():
            if not member.startswith("_"):
                yield from describe(
                    f"{name}.{member}",
                    None if isinstance(value, property) else getattr(thing, member),
                )
    else:
        yield name


def surface():
    yield from describe("cpcjax", cpcjax)
    yield from (f"cpcjax.Trace.{field}" for field in cpcjax.Result.__annotations__["trace"]._fields)
    yield from (f"cpcjax.Interval.{field}" for field in Interval._fields)
    yield from (f"cpcjax.Promise.{field}" for field in Promise._fields)
    yield from (f"cpcjax.Rule.{field.name}" for field in dataclasses.fields(Rule))
    yield from (f"cpcjax.Case.{field}" for field in Case._fields)
    yield from (f"cpcjax.{x.__name__}.{field}" for x in (Beliefs, Normal) for field in x._fields)
    for record, names in SEEN_BY_A_SEARCH.items():
        yield from (f"cpcjax.{record.__name__}.{x}" for x in names.split() if x in record._fields)
    for command, parser in make_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions[1:]:
            flag = " ".join(action.option_strings) or action.dest
            yield f"cpcjax {command} {flag} = {action.default!r}"


def test_the_surface_is_the_pinned_one():
    """An argument that was required may gain a default. Its old line then stays beside the new."""
    found, pinned = set(surface()), (ROOT / "tests" / "public.txt").read_text().splitlines()
    relaxed = {line.partition(" = ")[0] + " required" for line in found if " = " in line}
    assert sorted(found) == sorted(line for line in pinned if line not in relaxed)


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs" / "reference" / "api.md").read_text()
    assert [
        name for name in cpcjax.__all__ if f"cpcjax.{name}" not in page and f"`{name}" not in page
    ] == []


@pytest.mark.parametrize(
    "module",
    [
        "_guard.diagnostics",
        "_inputs.settings",
        "problems.reactor",
        "problems._table",
        "gp",
        "conformal",
        "safe_set",
        "schedule",
    ],
)
def test_docstring_examples(module):
    failed, tried = doctest.testmod(importlib.import_module(f"cpcjax.{module}"))
    assert tried and not failed


def test_import_changes_nothing_and_loads_nothing_heavy():
    code = """
import sys, jax
before = dict(jax.config.values)
import cpcjax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"xarray", "rich", "matplotlib", "pandas", "jinja2"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
assert jax.device_count() == 3 and jax.numpy.zeros(1).dtype == "float32"
"""
    done = python("-c", code)
    assert done.returncode == 0, done.stderr
