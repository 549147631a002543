"""The command line's grammar."""

import argparse
from typing import Any, NoReturn

from cpcjax._app.studies import STUDIES
from cpcjax._host.files import as_path
from cpcjax._inputs.rules import PRESETS
from cpcjax._sim.run import METHODS
from cpcjax._version import __version__


class Parser(argparse.ArgumentParser):
    """Errors are one line, and flags must be spelled out, so that new ones break no script."""

    def __init__(self, **options: Any) -> None:
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cpcjax: error: {message} (see {self.prog} --help)\n")


def _examples(*lines: str) -> str:
    return "examples:\n" + "\n".join(f"  cpcjax {line}" for line in lines)


def _axis(text: str) -> tuple[str, list[float]]:
    name, _, values = text.partition("=")
    try:
        return name, [float(value) for value in values.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER,NUMBER,..., got {text!r}") from None


def _changepoint(text: str) -> int | str:
    if text != "detect" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a step number or 'detect', got {text!r}")
    return text if text == "detect" else int(text)


def _add_targets(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the guarantee").add_argument
    add("--steps", type=int, default=100, metavar="T", help="steps in a run (100)")
    add(
        "--alpha",
        type=float,
        default=0.1,
        metavar="A",
        help="the limit on the violation rate (0.1)",
    )
    add("--epsilon", type=float, metavar="E", help="each bound's miscoverage (chosen for you)")
    add("--eta", type=float, metavar="H", help="the schedule's rate (0.2 where that works)")
    add(
        "--confidence",
        type=float,
        metavar="C",
        help="also hold each single run within alpha, this surely",
    )
    add("--preset", choices=list(PRESETS), default="default", help="the rules of the search")
    add("--batch", type=int, default=1, metavar="N", help="steps asked before any is told (1)")
    add("--delay", type=int, default=0, metavar="N", help="further steps asked meanwhile (0)")


def _add_output(parser: argparse.ArgumentParser, seeds: int | None, seeds_help: str) -> None:
    add = parser.add_argument
    add("--seeds", type=int, default=seeds, metavar="N", help=seeds_help)
    add(
        "--data",
        type=as_path,
        metavar="PATH",
        help="MovieLens 100K: its folder, zip or ratings file (downloaded)",
    )
    add(
        "--out",
        type=as_path,
        metavar="DIR",
        help="a new or empty folder (a new one under results/)",
    )
    add("--resume", action="store_true", help="go on with interrupted work in --out")


def _add_sweep(commands: Any) -> None:
    parser = commands.add_parser(
        "sweep",
        help="simulate many seeds across a range of omega",
        description="Simulate many seeds across a range of omega; write a table and a figure.",
        epilog=_examples(
            "sweep reactor --seeds 256",
            "sweep movielens --data ml-100k.zip --logged --preset paper",
            "sweep synthetic --changepoint detect --response recalibrate --over problem.shift=4",
            "sweep my_module:make_problem --omega 0.5 1 2 --method cpc --out results/mine",
        ),
    )
    add = parser.add_argument
    add(
        "problem",
        metavar="{reactor,synthetic,movielens,MODULE:FUNCTION}",
        help="FUNCTION returns a cpcjax.Problem, and takes a key or nothing",
    )
    add(
        "--omega",
        type=float,
        nargs="+",
        metavar="W",
        help="tolerances (a grid for each built-in problem)",
    )
    add(
        "--method",
        nargs="+",
        choices=METHODS,
        default=list(METHODS),
        help="methods to compare (all)",
    )
    add(
        "--over",
        type=_axis,
        action="append",
        default=[],
        metavar="NAME=V,V",
        help="a further axis, such as alpha=0.1,0.2 or problem.noise=0.5",
    )
    _add_output(parser, 100, "seeds, from 0 (100)")
    add("--float32", action="store_true", help="compute in single precision")
    add("--no-traces", action="store_true", help="keep only each run's totals")
    _add_targets(parser)
    add = parser.add_argument_group("variants").add_argument
    add(
        "--baselines",
        type=int,
        choices=(1, 2),
        help="reactor and movielens: how many baselines (1)",
    )
    add(
        "--logged",
        action="store_true",
        default=None,
        help="reactor and movielens: another policy logged the history",
    )
    add(
        "--drift",
        type=float,
        metavar="GAMMA",
        help="decay the weights, and schedule baseline steps",
    )
    add(
        "--changepoint",
        type=_changepoint,
        metavar="{STEP,detect}",
        help="stop for a change in the contexts",
    )
    add(
        "--response",
        choices=("reweight", "recalibrate"),
        default="reweight",
        help="what to do then (reweight)",
    )
    add = parser.add_argument_group("several machines: run the same command on each").add_argument
    add(
        "--coordinator",
        metavar="HOST:PORT",
        help="the address of process 0, or 'auto' under Slurm or MPI",
    )
    add("--processes", type=int, metavar="N", help="how many there are")
    add(
        "--process-id",
        type=int,
        metavar="I",
        help="this one's number; process 0 writes the results",
    )


def _add_reproduce(commands: Any) -> None:
    parser = commands.add_parser(
        "reproduce",
        help="run the paper's studies",
        description="Run the paper's studies with its rules; write a CSV and a figure for each.",
        epilog=f"studies:\n  {', '.join(STUDIES)}\n\n"
        + _examples("reproduce", "reproduce drift changepoint --seeds 20"),
    )
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="which ones (all)")
    _add_output(parser, None, "seeds, from 0 (100; MovieLens 30)")


def _add_plan(commands: Any) -> None:
    parser = commands.add_parser(
        "plan",
        help="check what a history allows, before a trial starts",
        description="Report the flag budget, the bound's margin, and each promise's least omega.",
        epilog=_examples(
            "plan history.csv --context age weight --action dose --outcome drop --omega 2"
        ),
    )
    add = parser.add_argument
    add("history", type=as_path, help="a CSV file of the baseline's past steps, with a header")
    add("--context", nargs="+", default=[], metavar="COLUMN", help="the context's columns (none)")
    add(
        "--action",
        nargs="+",
        default=["action"],
        metavar="COLUMN",
        help="the action's columns (action)",
    )
    add("--outcome", default="outcome", metavar="COLUMN", help="the outcome's column (outcome)")
    add("--minimize", action="store_true", help="lower outcomes are better")
    add("--baseline", nargs="+", metavar="VALUE", help="its action, if the file has several")
    add("--limits", nargs=2, type=float, metavar=("LOW", "HIGH"), help="the outcome's range")
    add("--average", action="store_true", help="plan for the promise on average; needs --limits")
    add("--lipschitz", nargs="+", type=float, metavar="L", help="a slope that you vouch for")
    add(
        "--omega",
        type=float,
        required=True,
        metavar="W",
        help="the tolerance, in the outcome's units",
    )
    _add_targets(parser)


def make_parser() -> Parser:
    parser = Parser(
        prog="cpcjax",
        description="Safe Bayesian optimization against a baseline whose outcome is never seen.",
        epilog=_examples(
            "sweep reactor --seeds 256", "reproduce synthetic", "plan history.csv --omega 2"
        ),
    )
    parser.add_argument("--version", action="version", version=f"cpcjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for add_command in (_add_sweep, _add_reproduce, _add_plan):
        add_command(commands)
    return parser
