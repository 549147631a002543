"""The command line's grammar. `trial_arguments` has that of the commands for a live trial."""

import argparse
import re
from contextlib import suppress
from typing import TYPE_CHECKING

from cpcjax._app.flags import Parser, add_targets, examples
from cpcjax._app.studies import STUDIES
from cpcjax._app.trial_arguments import add_trial_commands
from cpcjax._host.files import as_path
from cpcjax._inputs.rules import PRESETS
from cpcjax._sim.run import METHODS
from cpcjax._tables.spelling import read_boolean
from cpcjax._version import __version__

if TYPE_CHECKING:
    from cpcjax._app.flags import Commands


def _axis(text: str) -> tuple[str, list[float] | list[str] | list[bool]]:
    name, _, given = text.partition("=")
    if not all(words := given.split(",")):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE,VALUE,..., got {text!r}")
    with suppress(ValueError):
        return name, [float(word) for word in words]
    truths = [read_boolean(word) for word in words]
    return name, words if None in truths else list(map(bool, truths))


def _changepoint(text: str) -> int | str:
    if text != "detect" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a step number or 'detect', got {text!r}")
    return text if text == "detect" else int(text)


def _method(text: str) -> str:
    """A label goes into a CSV file and a figure, so it is kept to plain words."""
    label, _, source = text.rpartition("=")
    if source not in METHODS and not source.rpartition(":")[0]:
        raise argparse.ArgumentTypeError(
            f"invalid choice: {text!r} (choose from {', '.join(METHODS)}, or MODULE:NAME)"
        )
    if label and not re.fullmatch(r"\w[\w .,+-]*", label):
        raise argparse.ArgumentTypeError(
            f"the label {label!r} must start with a letter or a digit, and hold only those, spaces "
            "and . , + - _"
        )
    return text


def _add_output(parser: argparse.ArgumentParser, seeds: int | None, seeds_help: str) -> None:
    add = parser.add_argument
    add("--seeds", type=int, default=seeds, metavar="N", help=seeds_help)
    add(
        "--data",
        type=as_path,
        metavar="PATH",
        help="the folder, zip or ratings file of MovieLens 100K (default: download it)",
    )
    add(
        "--out",
        type=as_path,
        metavar="DIR",
        help="a new or empty folder for the results (default: a new one under results/)",
    )
    add(
        "--resume",
        action="store_true",
        help="continue the work that was interrupted in the folder given by --out",
    )


def _add_sweep(commands: "Commands") -> None:
    parser = commands.add_parser(
        "sweep",
        help="simulate many seeds across a range of omega",
        description="Simulate a problem with many random seeds, for several values of omega: the\n"
        "tolerance for doing worse than the baseline. Print a table, and write it to a\n"
        "folder with a figure and the result of every run.",
        epilog=examples(
            "sweep reactor --seeds 256",
            "sweep movielens --data ml-100k.zip --logged --preset paper",
            "sweep synthetic --changepoint detect --response recalibrate --over problem.shift=4",
            "sweep my_module:make_problem --omega 0.5 1 2 --method cpc --out results/mine",
            "sweep reactor --method cpc my_module:search free=my_module:search --unguarded free",
        ),
    )
    add = parser.add_argument
    add(
        "problem",
        metavar="{reactor,synthetic,movielens,MODULE:FUNCTION}",
        help="a built-in problem, or your own function that returns a cpcjax.Problem. "
        "The function may take a JAX key, to draw a new problem for each seed",
    )
    add(
        "--omega",
        type=float,
        nargs="+",
        metavar="W",
        help="the tolerances to try, in the outcome's units (built-in problems have defaults)",
    )
    add(
        "--method",
        nargs="+",
        type=_method,
        metavar="METHOD",
        default=list(METHODS),
        help="the methods to compare: cpc is cpcjax, oracle is told the baseline's true outcome, "
        "bo ignores safety, and MODULE:NAME is a Search or Settings of your own. Write "
        "LABEL=METHOD to choose its name in the results (default: cpc oracle bo)",
    )
    add(
        "--unguarded",
        nargs="+",
        default=[],
        metavar="LABEL",
        help="run these methods without the guard, to see what it costs and what it prevents",
    )
    add(
        "--over",
        type=_axis,
        action="append",
        default=[],
        metavar="NAME=V,V",
        help="also vary this, as in alpha=0.1,0.2 or steps=100,400 or "
        "preset.scores=plain,normalised; may be repeated",
    )
    _add_output(parser, 100, "how many seeds to run, counting from 0 (default: 100)")
    add("--float32", action="store_true", help="compute in single precision")
    add("--no-traces", action="store_true", help="keep only each run's totals, to save memory")
    add_targets(parser)
    add = parser.add_argument_group("variants").add_argument
    add(
        "--confirm-at",
        type=int,
        metavar="N",
        help="after N steps, freeze the recommendation and compare it with the baseline",
    )
    add(
        "--baselines",
        type=int,
        choices=(1, 2),
        help="for reactor and movielens, the number of baselines (default: 1)",
    )
    add(
        "--logged",
        action="store_true",
        default=None,
        help="for reactor and movielens, use a history that another policy logged",
    )
    add(
        "--drift",
        type=float,
        metavar="GAMMA",
        help="follow gradual drift: a row's weight shrinks by this factor at each step, "
        "and every second step collects a new baseline outcome",
    )
    add(
        "--changepoint",
        type=_changepoint,
        metavar="{STEP,detect}",
        help="pause for a change in the contexts, after this step or when one is detected",
    )
    add(
        "--response",
        choices=("reweight", "recalibrate"),
        default="reweight",
        help="at that pause, reweight the history or collect a new one (default: reweight)",
    )
    add = parser.add_argument_group("several machines: run the same command on each").add_argument
    add(
        "--coordinator", metavar="HOST:PORT", help="the address of process 0, or 'auto' under Slurm"
    )
    add("--processes", type=int, metavar="N", help="how many processes share the sweep")
    add(
        "--process-id",
        type=int,
        metavar="I",
        help="this process's number, counting from 0; process 0 writes the results",
    )


def _add_reproduce(commands: "Commands") -> None:
    parser = commands.add_parser(
        "reproduce",
        help="run the paper's studies",
        description="Run the paper's studies, and write their tables and figures.",
        epilog=f"studies:\n  {', '.join(STUDIES)}\n\n"
        + examples("reproduce", "reproduce drift bias --seeds 20 --preset default"),
    )
    parser.add_argument(
        "studies", nargs="*", metavar="STUDY", help="the studies to run (default: all)"
    )
    parser.add_argument(
        "--preset",
        choices=list(PRESETS),
        default="paper",
        help="use the paper's rules (the default), or cpcjax's own default search",
    )
    _add_output(parser, None, "how many seeds to run (default: 100, or 30 for MovieLens)")


def make_parser() -> Parser:
    parser = Parser(
        prog="cpcjax",
        description="Safe Bayesian optimization against a baseline whose outcome is never seen.",
        epilog=examples(
            "init my.trial --history past.csv --candidates options.csv --omega 2",
            "ask my.trial units.csv --out round1.xlsx",
            "tell my.trial round1.xlsx",
            "report my.trial --out report.html",
            "sweep reactor --seeds 256",
        ),
    )
    parser.add_argument("--version", action="version", version=f"cpcjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add_command in (add_trial_commands, _add_sweep, _add_reproduce):
        add_command(commands)
    return parser
