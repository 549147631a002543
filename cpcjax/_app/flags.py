"""What the grammars of all the commands share."""

import argparse
import re
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

from cpcjax._inputs.rules import PRESETS
from cpcjax._messages import warn

if TYPE_CHECKING:
    Commands = argparse._SubParsersAction["Parser"]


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


def examples(*lines: str) -> str:
    return "examples:\n" + "\n".join(f"  cpcjax {line}" for line in lines)


def add_targets(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the guarantee").add_argument
    add(
        "--steps",
        type=int,
        default=100,
        metavar="T",
        help="the number of steps in a run (default: 100)",
    )
    add(
        "--alpha",
        type=float,
        default=0.1,
        metavar="A",
        help="the share of steps that may be over omega worse than the baseline; under the promise "
        "on average, the chance that the promise fails (default: 0.1)",
    )
    add(
        "--epsilon",
        type=float,
        metavar="E",
        help="the chance that a bound on the baseline's outcome is wrong (default: chosen for you)",
    )
    add(
        "--eta",
        type=float,
        metavar="H",
        help="how fast flags make the search cautious: about 1/H of them may come at once "
        "(default: 0.2, or more in a short run)",
    )
    add(
        "--confidence",
        type=float,
        metavar="C",
        help="keep the promise in each single run with this probability, such as 0.95",
    )
    add(
        "--control",
        type=float,
        metavar="P",
        help="the chance that a step is a randomised control, which takes the baseline's action "
        "to test that its outcome has not risen (default: 0.3 if randomised, or else none)",
    )
    add(
        "--preset",
        choices=list(PRESETS),
        default="default",
        help="use cpcjax's own rules (the default), or the paper's",
    )
    add(
        "--batch",
        type=int,
        default=1,
        metavar="N",
        help="how many steps are asked before their outcomes come in (default: 1)",
    )
    add(
        "--delay",
        type=int,
        default=0,
        metavar="N",
        help="how many further steps are asked while those outcomes are awaited (default: 0)",
    )


def targets(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags of `add_targets`, which are fields of `Settings`."""
    names = "steps", "alpha", "epsilon", "eta", "confidence", "control", "preset", "batch", "delay"
    return {name: getattr(arguments, name) for name in names}
