"""The outcomes that the command's flags protect, each with its own promise."""

from argparse import Namespace
from typing import Any

from cpcjax._app import values
from cpcjax._app.flags import warn_of_repeats
from cpcjax._inputs.constraints import Constraint

FLAGS = "outcome", "minimize", "omega", "threshold", "limits", "average", "lipschitz"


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
            average=one.average,
            lipschitz=one.lipschitz and _lipschitz(one.lipschitz, action),
        )
        for one in each
    ]


def _lipschitz(words: list[str], action: list[str]) -> Any:
    is_named = any("=" in word for word in words)
    given = values.pairs("--lipschitz", words, action) if is_named else enumerate(words)
    try:
        constants = {key: float(text) for key, text in given}
    except ValueError:
        raise ValueError(f"--lipschitz has {words}: give numbers, as in mg=0.1") from None
    return constants if is_named else list(constants.values())
