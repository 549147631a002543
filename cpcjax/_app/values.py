"""What a user types on the command line: actions, exclusions, and each outcome's promise.

They are read as the cells of a file are, so the same spellings work in both places.
"""

import re
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

from cpcjax._app.flags import warn_of_repeats
from cpcjax._inputs.candidates import Range
from cpcjax._inputs.constraints import Constraint
from cpcjax._tables import columns
from cpcjax._tables.columns import BadCellError
from cpcjax._tables.encoder import Encoder
from cpcjax._tables.grids import Raw
from cpcjax._tables.pages import Faults, Page
from cpcjax._tables.read import Cell
from cpcjax._tables.spelling import name_key, tidy
from cpcjax._trial.excluding import read_values

Excluded = dict[str, list[Cell | Range]]
FLAGS = "outcome", "minimize", "omega", "threshold", "limits", "average", "randomised", "lipschitz"


def typed_page(flag: str, cells: Mapping[str, Raw]) -> Page:
    """One row that was typed after a flag."""
    row = {name: [(tidy(x) or None) if isinstance(x, str) else x] for name, x in cells.items()}
    return Page(flag, row, [0], tuple(row), Faults(flag, is_file=True, has_rows=False), True)


def pairs(flag: str, words: Sequence[str], names: Sequence[str]) -> list[tuple[str, str]]:
    """Each COLUMN=VALUE, with the column in its own spelling. Either may hold an = itself."""
    by_key, found = {name_key(name): name for name in names}, []
    for word in words:
        cuts = [(word[: x.start()], word[x.end() :]) for x in re.finditer("=", word)]
        known = [
            (a if a in names else by_key[name_key(a)], b) for a, b in cuts if name_key(a) in by_key
        ]
        if not known:
            raise ValueError(
                f"{flag} has {word!r}: write COLUMN=VALUE, where the column is one of {list(names)}"
            )
        found.append(known[0])
    return found


def by_column(flag: str, words: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """One action, from a value for each column in order, or from COLUMN=VALUE for each."""
    keys = set(map(name_key, names))
    is_named = any("=" in word and name_key(word.partition("=")[0]) in keys for word in words)
    found = dict(pairs(flag, words, names) if is_named else zip(names, words, strict=False))
    if not len(found) == len(words) == len(names):
        raise ValueError(f"{flag} needs a value for each of {list(names)}")
    return found


def action(flag: str, words: Sequence[str] | None, encoder: Encoder) -> dict[str, Cell] | None:
    """The action after a flag, in the trial's own types."""
    if words is None:
        return None
    page = typed_page(flag, by_column(flag, words, encoder.names))
    values = columns.encoded(page, encoder, "the value of")[0]
    page.faults.refuse()
    return {name: cells[0] for name, cells in values.items()}


def exclusion(words: Sequence[str] | None, encoder: Encoder) -> Excluded | None:
    """What `--exclude` leaves out."""
    found: Excluded = {}
    for name, text in pairs("--exclude", words or (), encoder.names):
        try:
            values = read_values(text, encoder.columns[encoder.names.index(name)])
        except BadCellError as cure:
            raise ValueError(f"--exclude has {text!r} for {name!r}: {cure}") from None
        if not values:
            raise ValueError(f"--exclude has no value for {name!r}: give one after the =")
        found.setdefault(name, []).extend(values)
    return found or None


def promises(arguments: Namespace) -> list[Namespace]:
    """The flags of each outcome. With one they may come in any order, and with several each
    belongs to the `--outcome` before it."""
    given = [(name, value) for name, value in arguments.given if name in FLAGS]
    groups: list[list[tuple[str, Any]]] = [given]
    if len({value for name, value in given if name == "outcome"}) > 1:
        if given[0][0] != "outcome":
            raise ValueError(
                f"--{given[0][0]} comes before the first of several outcomes: write the flags of "
                "each promise after its own --outcome"
            )
        starts = [i for i, (name, _) in enumerate(given) if name == "outcome"]
        groups = [given[a:b] for a, b in zip(starts, [*starts[1:], None], strict=True)]
    usual = dict.fromkeys(FLAGS) | {"outcome": "outcome", "minimize": False, "average": False}
    found = [Namespace(**usual | dict(group)) for group in groups]
    for group, one in zip(groups, found, strict=True):
        warn_of_repeats(group)
        if (one.omega is None) == (one.threshold is None):
            raise ValueError(f"the outcome {one.outcome!r} needs either --omega or --threshold")
    return found


def constraints(each: list[Namespace], action: list[str]) -> list[Constraint]:
    """A single outcome's tolerance is left to the settings."""
    return [
        Constraint(
            minimize=one.minimize,
            threshold=one.threshold,
            omega=one.omega if len(each) > 1 else None,
            limits=one.limits,
            average=one.average or bool(one.randomised),
            randomised=bool(one.randomised),
            lipschitz=one.lipschitz and _lipschitz(one.lipschitz, action),
        )
        for one in each
    ]


def _lipschitz(words: list[str], action: list[str]) -> Any:
    is_named = any("=" in word for word in words)
    given = pairs("--lipschitz", words, action) if is_named else enumerate(words)
    try:
        constants = {key: float(text) for key, text in given}
    except ValueError:
        raise ValueError(f"--lipschitz has {words}: give numbers, as in mg=0.1") from None
    return constants if is_named else list(constants.values())
