"""The grammar of the commands that plan and run a live trial."""

import argparse
from typing import TYPE_CHECKING

from cpcjax._app.flags import Parser, add_targets, examples
from cpcjax._host.files import as_path

if TYPE_CHECKING:
    from cpcjax._app.flags import Commands

_TABLE = "a CSV or .xlsx file"
_HISTORY = (
    f"{_TABLE} of the baseline's past units. With --randomised it needs no outcomes, and without "
    "--context it may be left out"
)


def add_trial_commands(commands: "Commands") -> None:
    for add_command in (
        _add_plan,
        _add_init,
        _add_ask,
        _add_tell,
        _add_extend,
        _add_mending,
        _add_ending,
    ):
        add_command(commands)


def _on_a_trial(commands: "Commands", name: str, help: str, more: str, *lines: str) -> Parser:
    """A command whose first argument is a trial's file."""
    parser = commands.add_parser(
        name,
        help=help,
        description=f"{help[0].upper()}{help[1:]}.\n{more}",
        epilog=examples(*(f"{name} my.trial {line}".strip() for line in lines)),
    )
    parser.add_argument("trial", type=as_path, help="the trial's file")
    return parser


def _add_out(parser: Parser, what: str) -> None:
    parser.add_argument(
        "--out",
        type=as_path,
        required=True,
        metavar="FILE",
        help=f"a new file for {what}, whose name ends in .xlsx, .csv or .tsv",
    )


def _add_id(parser: Parser) -> None:
    parser.add_argument(
        "--id",
        metavar="COLUMN",
        help="the column that names each unit (default: as in the last round, or id)",
    )


def _add_exclude(parser: Parser, help: str) -> None:
    parser.add_argument(
        "--exclude",
        nargs="+",
        action="extend",
        metavar="COLUMN=VALUE",
        help=f"{help}, as in supplier=birch or mg=40..60",
    )


def _add_baseline(parser: Parser) -> None:
    parser.add_argument(
        "--baseline",
        nargs="+",
        metavar="VALUE",
        help="the baseline's action for these units, with a value for each action column "
        "(default: the units' columns baseline_COLUMN, or else the trial's baseline)",
    )


def _add_design(parser: Parser) -> None:
    """The flags that `plan` and `init` share."""
    add = parser.add_argument_group("the history's columns").add_argument
    add(
        "--context",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="the columns that are known about a unit before it is treated (default: none)",
    )
    add(
        "--action",
        nargs="+",
        default=["action"],
        metavar="COLUMN",
        help="the columns that say what was done (default: action)",
    )
    add(
        "--outcome",
        default="outcome",
        metavar="COLUMN",
        help="the column with the outcome to protect (default: outcome). To protect several, "
        "repeat this flag, and follow each with the flags of its own promise",
    )
    add("--minimize", action="store_true", help="lower outcomes are better")
    add(
        "--text",
        nargs="+",
        metavar="COLUMN",
        help="columns whose values are labels, though they look like numbers, such as site 101",
    )
    add(
        "--baseline",
        nargs="+",
        metavar="VALUE",
        help="the baseline's action, a value for each action column, unless the history shows it",
    )
    add = parser.add_argument_group("the promise, which needs --omega or --threshold").add_argument
    add(
        "--omega",
        type=float,
        metavar="W",
        help="how much worse than the baseline is tolerable, in the outcome's units",
    )
    add(
        "--threshold",
        type=float,
        metavar="Y",
        help="a fixed value that the outcome must reach, in place of the baseline's",
    )
    add(
        "--limits",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="the lowest and highest values that the outcome can ever take",
    )
    add(
        "--average",
        action="store_true",
        help="limit the average loss, in place of the share of bad steps; needs --limits",
    )
    add(
        "--randomised",
        action="store_true",
        help="limit the average loss by randomised controls, which need no history; needs --limits",
    )
    add(
        "--lipschitz",
        nargs="+",
        metavar="[COLUMN=]L",
        help="the most that the outcome can change for one unit of each action column, or for any "
        "change of a column of text, as in mg=0.1 drug=100",
    )
    add_targets(parser)


def _add_plan(commands: "Commands") -> None:
    parser = commands.add_parser(
        "plan",
        help="check what a history allows, before a trial starts",
        description="Read a table of past outcomes, and report whether a trial would have room to\n"
        "try new actions, and how large omega must be under each promise.",
        epilog=examples(
            "plan history.csv --context age weight --action dose --outcome drop --omega 2"
        ),
    )
    parser.add_argument("history", type=as_path, nargs="?", help=_HISTORY)
    parser.add_argument(
        "--candidates", type=as_path, metavar="FILE", help=f"{_TABLE} of the actions on offer"
    )
    _add_design(parser)


def _add_init(commands: "Commands") -> None:
    parser = _on_a_trial(
        commands,
        "init",
        "start a trial, and print its plan",
        "The trial's file is created, and holds everything from then on.",
        "--history past.csv --candidates options.csv --context site age \\\n"
        "      --action drug mg --outcome yield --average --limits 0 100 --omega 15 --batch 24",
        "--candidates options.csv --action drug mg --baseline usual 60 \\\n"
        "      --outcome yield --randomised --limits 0 100 --omega 10 --steps 192 --batch 24",
    )
    add = parser.add_argument
    add("--history", type=as_path, metavar="FILE", help=_HISTORY)
    add(
        "--candidates", type=as_path, required=True, metavar="FILE", help=f"{_TABLE} of the actions"
    )
    add(
        "--earlier",
        type=as_path,
        metavar="FILE",
        help="earlier runs of any actions, to give the search a start: a table with the "
        "history's columns, or another trial's file",
    )
    add(
        "--objective",
        metavar="COLUMN",
        help="what to make as high as possible: a further result, or a column of the action "
        "(default: the outcome)",
    )
    add("--minimize-objective", action="store_true", help="lower values of --objective are better")
    add(
        "--cost",
        metavar="COLUMN",
        help="a column of the candidates with each action's cost, in the objective's units. It is "
        "subtracted from the objective, and the baseline's action needs a row too",
    )
    add("--seed", type=int, default=0, metavar="N", help="fixes every random choice (default: 0)")
    _add_design(parser)


def _add_ask(commands: "Commands") -> None:
    parser = _on_a_trial(
        commands,
        "ask",
        "propose an action for each unit, in a sheet for the lab",
        "Asking again with the same units writes the same proposals again.",
        "units.csv --out round1.xlsx",
        "units.csv --out round2.xlsx --exclude supplier=birch",
        "--count 24 --out round1.csv",
    )
    add = parser.add_argument
    add("units", type=as_path, nargs="?", help=f"{_TABLE} with each unit's id and context")
    add(
        "--count",
        type=int,
        metavar="N",
        help="in a trial with no context, ask for N numbered units (default: the trial's --batch)",
    )
    _add_out(parser, "the sheet")
    _add_id(parser)
    _add_baseline(parser)
    _add_exclude(parser, "actions that none of these units may get")
    parser = _on_a_trial(
        commands,
        "sheet",
        "write the sheet of all awaited units again",
        "The proposals are the same as before, and nothing is stored.",
        "--out again.xlsx",
    )
    _add_out(parser, "the sheet")


def _add_tell(commands: "Commands") -> None:
    parser = _on_a_trial(
        commands,
        "tell",
        "store the results in a sheet",
        "The sheet is stored whole or not at all. Rows with no results stay awaited, and\n"
        "rows that were told before are skipped, so you can tell one sheet many times.",
        "round1.xlsx",
    )
    parser.add_argument("sheet", type=as_path, help="the sheet, with its results filled in")
    _add_id(parser)
    parser.add_argument(
        "--partial",
        action="store_true",
        help="also store rows that have only some of their results, with the others missing",
    )
    parser.add_argument(
        "--absent",
        type=float,
        metavar="VALUE",
        help="for a file that lists only the units where something happened: every result of the "
        "other awaited units of the same sheets, such as 0",
    )


def _add_extend(commands: "Commands") -> None:
    parser = _on_a_trial(
        commands,
        "extend",
        "add steps or candidates to a trial",
        "Its results, its evidence and all that its search knows are kept.",
        "--steps 96",
        "--steps 96 --candidates more.csv",
    )
    add = parser.add_argument
    add("--steps", type=int, metavar="N", help="how many more steps")
    add("--candidates", type=as_path, metavar="FILE", help=f"{_TABLE} of further actions")


def _add_mending(commands: "Commands") -> None:
    parser = _on_a_trial(
        commands,
        "correct",
        "amend results that were told",
        "Give the mended sheet, or one unit and its right values. Both versions stay on record.",
        "round1.xlsx",
        "--unit A17 --set yield=61.5",
    )
    add = parser.add_argument
    add("sheet", type=as_path, nargs="?", help="a sheet in which some told rows have changed")
    add("--unit", metavar="ID", help="the id of one unit to amend")
    add(
        "--set",
        nargs="+",
        action="extend",
        metavar="COLUMN=VALUE",
        help="that unit's right results, or the action that it really got",
    )
    _add_id(parser)
    parser = _on_a_trial(
        commands,
        "give-up",
        "stop waiting for results that will never come",
        "A missing outcome counts as the worst that it could be.",
        "A17 A18",
        "--all",
    )
    parser.add_argument("ids", nargs="*", metavar="ID", help="the units' ids")
    parser.add_argument("--all", action="store_true", help="give up on every awaited unit")
    parser = _on_a_trial(
        commands,
        "recalibrate",
        "bound the baseline by fresh outcomes, after the units have changed",
        "A warning tells you when this is needed. A trial with --average or --confidence cannot be "
        "recalibrated, and must be started anew.",
        "fresh.csv",
    )
    parser.add_argument(
        "history", type=as_path, help=f"{_TABLE} of new units that got the baseline's action"
    )


def _add_missing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--missing",
        choices=("worst", "random"),
        default="worst",
        help="whether the verdict allows for the worst that missing results could have been, or "
        "assumes that they were lost at random (default: worst)",
    )


def _add_ending(commands: "Commands") -> None:
    parser: argparse.ArgumentParser = _on_a_trial(
        commands, "status", "show how far a trial is", "Nothing is stored.", "", "--json"
    )
    parser.add_argument("--json", action="store_true", help="print it as JSON, for other programs")
    _add_missing(parser)
    parser = _on_a_trial(
        commands,
        "confirm",
        "freeze a policy, and compare it with the baseline from now on",
        "Go on asking and telling as before, until there is a verdict. By default the\n"
        "policy is a short rule that gives each kind of unit the action that looks best for it.",
        "",
        "--best",
        "--action ligand=XPhos base=MTBD",
    )
    add = parser.add_mutually_exclusive_group().add_argument
    add("--best", action="store_true", help="freeze the best single action, for all units")
    add("--action", nargs="+", metavar="VALUE", help="freeze this action: a value for each column")
    _add_exclude(parser, "actions that the policy may never take")
    parser = _on_a_trial(
        commands,
        "recommend",
        "apply the frozen policy, or the best found so far, to new units",
        "These units are no steps of the trial, and nothing is stored.",
        "new.csv --out advice.xlsx",
    )
    parser.add_argument("units", type=as_path, help=f"{_TABLE} with each unit's id and context")
    _add_out(parser, "the actions")
    _add_id(parser)
    _add_baseline(parser)
    _add_exclude(parser, "actions not to recommend")
    _add_missing(parser)
    parser = _on_a_trial(
        commands, "log", "write a row for each told step", "Nothing is stored.", "--out log.xlsx"
    )
    _add_out(parser, "the log")
    parser = _on_a_trial(
        commands,
        "report",
        "write a page that says what the trial found",
        "It is one HTML file, which needs no network.",
        "--out report.html",
    )
    parser.add_argument(
        "--out",
        type=as_path,
        metavar="FILE",
        help="a new file, or an earlier report (default: the trial's name, with .html)",
    )
    _add_missing(parser)
    parser = _on_a_trial(
        commands,
        "backup",
        "write a checked copy of a trial",
        "This is safe at any moment, even while another command writes to it.",
        "--out copy.trial",
    )
    parser.add_argument("--out", type=as_path, required=True, metavar="FILE", help="a new file")
