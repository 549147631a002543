"""The command line's grammar. `trial_arguments` has that of the commands for a live trial."""

import argparse
import re
from contextlib import suppress

from cpcjax._app.flags import Parser, add_targets, adder, listing
from cpcjax._app.studies import STUDIES
from cpcjax._app.trial_arguments import TRIAL_COMMANDS
from cpcjax._inputs.settings import PRESETS
from cpcjax._messages import fill
from cpcjax._sim.run import METHODS
from cpcjax._tables.spelling import read_boolean
from cpcjax._version import __version__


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


def _add_output(parser: Parser, seeds: int | None, seeds_help: str) -> None:
    add = adder(parser)
    add("--seeds N", seeds_help, type=int, default=seeds)
    add("--data PATH", "the folder, zip or ratings file of MovieLens 100K (default: download it)")
    add("--out DIR", "a new or empty folder for the results (default: a new one under results/)")
    add("--resume", "continue the work that was interrupted in the folder given by --out")


def _add_sweep(top: Parser) -> None:
    parser = top.command(
        "sweep",
        "simulate many seeds across a range of omega",
        "Omega is the tolerance for doing worse than the baseline. A table is printed, and\n"
        "written to a folder with a figure and the result of every run.",
        "reactor --seeds 256",
        "movielens --data ml-100k.zip --logged --preset paper",
        "synthetic --changepoint detect --response recalibrate --over problem.shift=4",
        "my_module:make_problem --omega 0.5 1 2 --method cpc --out results/mine",
        "reactor --method cpc my_module:search free=my_module:search --unguarded free",
    )
    add = adder(parser)
    add(
        "problem {reactor,synthetic,movielens,MODULE:FUNCTION}",
        "a built-in problem, or your own function that returns a cpcjax.Problem. "
        "The function may take a JAX key, to draw a new problem for each seed",
        type=None,
    )
    omega = "the tolerances to try, in the outcome's units (built-in problems have defaults)"
    add("--omega W...", omega, type=float)
    add(
        "--method METHOD...",
        "the methods to compare: cpc is cpcjax, oracle is told the baseline's true outcome, "
        "bo ignores safety, and MODULE:NAME is a Search or Settings of your own. Write "
        "LABEL=METHOD to choose its name in the results (default: cpc oracle bo)",
        type=_method,
        default=list(METHODS),
    )
    unguarded = "run these methods without the guard, to see what it costs and what it prevents"
    add("--unguarded LABEL...", unguarded, default=[])
    over = "also vary this, as in alpha=0.1,0.2 or preset.scores=plain,normalised; may be repeated"
    add("--over NAME=V,V", over, type=_axis, action="append", default=[])
    _add_output(parser, 100, "how many seeds to run, counting from 0 (default: 100)")
    add("--float32", "compute in single precision")
    add("--no-traces", "keep only each run's totals, to save memory")
    add_targets(parser)

    add = adder(parser.add_argument_group("variants"))
    confirm = "after N steps, freeze the recommendation and compare it with the baseline"
    add("--confirm-at N", confirm, type=int)
    some = "for reactor and movielens"
    add("--baselines", f"{some}, the number of baselines (default: 1)", type=int, choices=(1, 2))
    add("--logged", f"{some}, use a history that another policy logged", default=None)
    add(
        "--drift GAMMA",
        "follow gradual drift: a row's weight shrinks by this factor at each step, "
        "and every second step collects a new baseline outcome",
        type=float,
    )
    pause = "pause for a change in the contexts, after this step or when one is detected"
    add("--changepoint {STEP,detect}", pause, type=_changepoint)
    response = "at that pause, reweight the history or collect a new one (default: reweight)"
    add("--response", response, choices=("reweight", "recalibrate"), default="reweight")

    add = adder(parser.add_argument_group("several machines: run the same command on each"))
    add("--coordinator HOST:PORT", "the address of process 0, or 'auto' under Slurm")
    add("--processes N", "how many processes share the sweep", type=int)
    add("--process-id I", "this process's number, from 0; process 0 writes the results", type=int)


def _add_reproduce(top: Parser) -> None:
    parser = top.command(
        "reproduce",
        "run the paper's studies",
        fill(f"Their tables and figures go to a folder. The studies are {', '.join(STUDIES)}."),
        "",
        "drift bias --seeds 20 --preset default",
    )
    add, rules = adder(parser), "use the paper's rules (the default), or cpcjax's own search"
    add("studies", "the studies to run (default: all)", nargs="*", metavar="STUDY", type=None)
    add("--preset", rules, choices=list(PRESETS), default="paper")
    _add_output(parser, None, "how many seeds to run (default: 100, or 30 for MovieLens)")


def make_parser() -> Parser:
    parser = Parser(
        prog="cpcjax",
        description="Safe Bayesian optimization against a baseline whose outcome is never seen.",
        epilog=listing(
            "init my.trial --history past.csv --candidates options.csv --omega 2",
            "ask my.trial units.csv --out round1.xlsx",
            "tell my.trial round1.xlsx",
            "report my.trial --out report.html",
            "sweep reactor --seeds 256",
        ),
    )
    parser.add_argument("--version", action="version", version=f"cpcjax {__version__}")
    for add_commands in (*TRIAL_COMMANDS, _add_sweep, _add_reproduce):
        add_commands(parser)
    return parser
