"""What the grammars of all the commands share."""

import argparse
import re
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NoReturn

from cpcjax._host.files import as_path
from cpcjax._inputs.settings import PRESETS
from cpcjax._messages import sentence, warn


class _Store(argparse.Action):
    """Keep a flag's value. Also note it in `given`, which lists all such flags in their order."""

    def __call__(self, parser: Any, found: Any, value: Any, flag: str | None = None) -> None:
        setattr(found, self.dest, True if self.nargs == 0 else value)
        if flag is not None:
            found.given = [*getattr(found, "given", ()), (self.dest, getattr(found, self.dest))]


class Parser(argparse.ArgumentParser):
    """Errors are one line, and flags must be spelled out, so that new ones break no script."""

    def __init__(self, **options: Any) -> None:
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options
        )
        self.register("action", None, _Store)
        self.register("action", "store_true", partial(_Store, nargs=0, default=False))
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")  # -1e3 is no flag

    def command(self, name: str, summary: str, more: str, *examples: str) -> "Parser":
        """Add a command. Its own help page has `more` after the summary, and ends with examples."""
        return self.commands.add_parser(
            name,
            help=summary,
            description=f"{sentence(summary)}\n{more}",
            epilog=listing(*(f"{name} {line}".strip() for line in examples)),
        )

    @cached_property
    def commands(self) -> "argparse._SubParsersAction[Parser]":
        return self.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A command's files may come after its flags, even those that it can do without."""
        found, rest = super().parse_known_args(args, namespace)
        for action in self._get_positional_actions():
            has_room = action.nargs in ("?", "*") and not getattr(found, action.dest)
            if has_room and rest and not any(word.startswith("-") for word in rest):
                words = [self._get_value(action, word) for word in rest]
                setattr(found, action.dest, words if action.nargs == "*" else words[0])
                rest = [] if action.nargs == "*" else rest[1:]
        return found, rest

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cpcjax: error: {message} (see {self.prog} --help)\n")


def warn_of_repeats(given: list[tuple[str, Any]]) -> None:
    """Of a flag that is given twice, only the last value counts."""
    last = dict(given)
    for name in dict.fromkeys(name for name, value in given if value != last[name]):
        warn(
            f"--{name.replace('_', '-')} is given more than once, and only the last counts. If it "
            "takes several values, write them all after one flag"
        )


def listing(*examples: str) -> str:
    return "examples:\n" + "\n".join(f"  cpcjax {line}" for line in examples)


def adder(group: "argparse._ActionsContainer") -> Callable[..., None]:
    """A function that adds an argument to the group, from its usage and its help.

    "--json" is a switch. "--limits LOW HIGH" takes two values, and "--text COLUMN..." one or more.
    A value that is called FILE, DIR or PATH is a path, and so by default is a positional argument.
    """

    def add(usage: str, help: str, **options: Any) -> None:
        name, *values = usage.removesuffix("...").split()
        if not name.startswith("-") or {"FILE", "DIR", "PATH"}.intersection(values):
            options.setdefault("type", as_path)
        if values:
            options["metavar"] = tuple(values) if values[1:] else values[0]
            options["nargs"] = "+" if usage.endswith("...") else len(values) if values[1:] else None
        elif name.startswith("-") and "choices" not in options:
            options["action"] = "store_true"
        group.add_argument(name, help=help, **options)

    return add


def add_targets(parser: Parser) -> None:
    add = adder(parser.add_argument_group("the guarantee"))
    add("--steps T", "the number of steps in a run (default: 100)", type=int, default=100)
    add(
        "--alpha A",
        "the share of steps that may be over omega worse than the baseline; under the promise on "
        "average, the chance that the promise fails (default: 0.1)",
        type=float,
        default=0.1,
    )
    for usage, help in {
        "--epsilon E": "the chance that a bound on the baseline's outcome is wrong (default: "
        "chosen for you)",
        "--eta H": "how fast flags make the search cautious: about 1/H of them may come at once "
        "(default: 0.2, or more in a short run)",
        "--confidence C": "keep the promise in each single run with this probability, such as 0.95",
        "--control P": "the chance that a step is a randomised control, which takes the baseline's "
        "action (default: 0.3 under a randomised promise, and otherwise no controls)",
    }.items():
        add(usage, help, type=float)
    rules = "use cpcjax's own rules (the default), or the paper's"
    add("--preset", rules, choices=list(PRESETS), default="default")
    batch = "how many steps are asked before their outcomes come in (default: 1)"
    add("--batch N", batch, type=int, default=1)
    delay = "how many further steps are asked while those outcomes are awaited (default: 0)"
    add("--delay N", delay, type=int, default=0)


def targets(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags of `add_targets`, which are fields of `Settings`."""
    names = "steps", "alpha", "epsilon", "eta", "confidence", "control", "preset", "batch", "delay"
    return {name: getattr(arguments, name) for name in names}
