"""The grammar of the commands that plan and run a live trial."""

from collections.abc import Callable

from cpcjax._app.flags import Parser, add_targets, adder

Add = Callable[..., None]  # see `flags.adder`

_TABLE = "a CSV or .xlsx file"
_UNITS = f"{_TABLE} with each unit's id and context"
_HISTORY = (
    f"{_TABLE} of the baseline's past units. With --randomised it needs no outcomes, and without "
    "--context it may be left out"
)
_READS = "Nothing is stored."


def _on_a_trial(top: Parser, name: str, summary: str, more: str, *lines: str) -> tuple[Parser, Add]:
    """A command whose first argument is a trial's file."""
    parser = top.command(name, summary, more, *(f"my.trial {line}" for line in lines))
    (add := adder(parser))("trial", "the trial's file")
    return parser, add


def _add_out(add: Add, what: str) -> None:
    help = f"a new file for {what}, whose name ends in .xlsx, .csv or .tsv"
    add("--out FILE", help, required=True)


def _add_id(add: Add) -> None:
    add("--id COLUMN", "the column that names each unit (default: as in the last round, or id)")


def _add_exclude(add: Add, what: str) -> None:
    add("--exclude COLUMN=VALUE...", f"{what}, as in supplier=birch or mg=40..60", action="extend")


def _add_for_units(add: Add, out: str, excluded: str) -> None:
    """The flags that `ask` and `recommend` share."""
    _add_out(add, out)
    _add_id(add)
    add(
        "--baseline VALUE...",
        "the baseline's action for these units, with a value for each action column "
        "(default: the units' columns baseline_COLUMN, or else the trial's baseline)",
    )
    _add_exclude(add, excluded)


def _add_missing(add: Add) -> None:
    add(
        "--missing",
        "whether the verdict allows for the worst that missing results could have been, or "
        "assumes that they were lost at random (default: worst)",
        choices=("worst", "random"),
        default="worst",
    )


def _add_design(parser: Parser) -> None:
    """The flags that `plan` and `init` share."""
    add = adder(parser.add_argument_group("the history's columns"))
    context = "the columns that are known about a unit before it is treated (default: none)"
    add("--context COLUMN...", context, default=[])
    action = "the columns that say what was done (default: action)"
    add("--action COLUMN...", action, default=["action"])
    add(
        "--outcome COLUMN",
        "the column with the outcome to protect (default: outcome). To protect several, "
        "repeat this flag, and follow each with the flags of its own promise",
        default="outcome",
    )
    add("--minimize", "lower outcomes are better")
    add("--text COLUMN...", "columns of labels that look like numbers, such as site 101")
    usual = (
        "the baseline's action, with a value for each action column, unless the history shows it"
    )
    add("--baseline VALUE...", usual)

    add = adder(parser.add_argument_group("the promise, which needs --omega or --threshold"))
    for usage, help in {
        "--omega W": "how much worse than the baseline is tolerable, in the outcome's units",
        "--threshold Y": "a fixed value that the outcome must reach, in place of the baseline's",
        "--limits LOW HIGH": "the lowest and highest values that the outcome can ever take",
    }.items():
        add(usage, help, type=float)
    add("--average", "limit the average loss, in place of the share of bad steps; needs --limits")
    add("--randomised", "limit it by controls, which need no history; this implies --average")
    add(
        "--lipschitz [COLUMN=]L...",
        "the most that the outcome can change for one unit of each action column, or for any "
        "change of a column of text, as in mg=0.1 drug=100",
    )
    add_targets(parser)


def _add_starting(top: Parser) -> None:
    parser = top.command(
        "plan",
        "check what a history allows, before a trial starts",
        "The plan says whether a trial would have room to try new actions, and how large\n"
        "omega must be under each promise.",
        "history.csv --context age weight --action dose --outcome drop --omega 2",
    )
    add = adder(parser)
    add("history", _HISTORY, nargs="?")
    add("--candidates FILE", f"{_TABLE} of the actions on offer")
    _add_design(parser)

    parser, add = _on_a_trial(
        top,
        "init",
        "start a trial, and print its plan",
        "The trial's file is created, and holds everything from then on.",
        "--history past.csv --candidates options.csv --context site age \\\n"
        "      --action drug mg --outcome yield --average --limits 0 100 --omega 15 --batch 24",
        "--candidates options.csv --action drug mg --baseline usual 60 \\\n"
        "      --outcome yield --randomised --limits 0 100 --omega 15 --steps 192 --batch 24",
    )
    add("--history FILE", _HISTORY)
    add("--candidates FILE", f"{_TABLE} of the actions", required=True)
    add(
        "--earlier FILE",
        "earlier runs of any actions, to give the search a start: a table with the "
        "history's columns, or another trial's file",
    )
    add(
        "--objective COLUMN",
        "what to make as high as possible: a further result, or a column of the action "
        "(default: the outcome)",
    )
    add("--minimize-objective", "lower values of --objective are better")
    add(
        "--cost COLUMN",
        "a column of the candidates with each action's cost, in the objective's units. It is "
        "subtracted from the objective, and the baseline's action needs a row too",
    )
    add("--seed N", "fixes every random choice (default: 0)", type=int, default=0)
    _add_design(parser)


def _add_rounds(top: Parser) -> None:
    _, add = _on_a_trial(
        top,
        "ask",
        "propose an action for each unit, in a sheet for the lab",
        "Asking again with the same units writes the same proposals again.",
        "units.csv --out round1.xlsx",
        "units.csv --out round2.xlsx --exclude supplier=birch",
        "--count 24 --out round1.csv",
    )
    add("units", _UNITS, nargs="?")
    count = "in a trial with no context, ask for N numbered units (default: the trial's --batch)"
    add("--count N", count, type=int)
    _add_for_units(add, "the sheet", "actions that none of these units may get")

    again = "write the sheet of all awaited units again"
    same = "The proposals are the same as before, and nothing is stored."
    _add_out(_on_a_trial(top, "sheet", again, same, "--out again.xlsx")[1], "the sheet")

    _, add = _on_a_trial(
        top,
        "tell",
        "store the results in a sheet",
        "The sheet is stored whole or not at all. Rows with no results stay awaited, and\n"
        "rows that were told before are skipped, so you can tell one sheet many times.",
        "round1.xlsx",
    )
    add("sheet", "the sheet, with its results filled in")
    _add_id(add)
    add("--partial", "also store rows that have only some results, with the others missing")
    add(
        "--absent VALUE",
        "for a file that lists only the units where something happened: every result of the "
        "other awaited units of the same sheets, such as 0",
        type=float,
    )

    kept = "Its results, its evidence and all that its search knows are kept."
    examples = "--steps 96", "--steps 96 --candidates more.csv"
    _, add = _on_a_trial(top, "extend", "add steps or candidates to a trial", kept, *examples)
    add("--steps N", "how many more steps", type=int)
    add("--candidates FILE", f"{_TABLE} of further actions")


def _add_mending(top: Parser) -> None:
    how = "Give the mended sheet, or one unit and its right values. Both versions stay on record."
    examples = "round1.xlsx", "--unit A17 --set yield=61.5"
    _, add = _on_a_trial(top, "correct", "amend results that were told", how, *examples)
    add("sheet", "a sheet in which some told rows have changed", nargs="?")
    add("--unit ID", "the id of one unit to amend")
    add("--set COLUMN=VALUE...", "its right results, or the action that it got", action="extend")
    _add_id(add)

    stop = "stop waiting for results that will never come"
    worst = "A missing outcome counts as the worst that it could be."
    _, add = _on_a_trial(top, "give-up", stop, worst, "A17 A18", "--all")
    add("ids", "the units' ids", nargs="*", metavar="ID", type=None)
    add("--all", "give up on every awaited unit")

    _, add = _on_a_trial(
        top,
        "recalibrate",
        "bound the baseline by fresh outcomes, after the units have changed",
        "A warning tells you when this is needed. A trial with --average or --confidence cannot be "
        "recalibrated, and must be started anew.",
        "fresh.csv",
    )
    add("history", f"{_TABLE} of new units that got the baseline's action")


def _add_ending(top: Parser) -> None:
    _, add = _on_a_trial(top, "status", "show how far a trial is", _READS, "", "--json")
    add("--json", "print it as JSON, for other programs")
    _add_missing(add)

    parser, add = _on_a_trial(
        top,
        "confirm",
        "freeze a policy, and compare it with the baseline from now on",
        "Go on asking and telling as before, until there is a verdict. By default the\n"
        "policy is a short rule that gives each kind of unit the action that looks best for it.",
        "",
        "--best",
        "--action ligand=XPhos base=MTBD",
    )
    either = adder(parser.add_mutually_exclusive_group())
    either("--best", "freeze the best single action, for all units")
    either("--action VALUE...", "freeze this action: a value for each column")
    _add_exclude(add, "actions that the policy may never take")

    apply = "apply the frozen policy, or the best found so far, to new units"
    free = "These units are no steps of the trial, and nothing is stored."
    _, add = _on_a_trial(top, "recommend", apply, free, "new.csv --out advice.xlsx")
    add("units", _UNITS)
    _add_for_units(add, "the actions", "actions not to recommend")
    _add_missing(add)

    _, add = _on_a_trial(top, "log", "write a row for each told step", _READS, "--out log.xlsx")
    _add_out(add, "the log")

    page = "write a page that says what the trial found"
    one_file = "It is one HTML file, which needs no network."
    _, add = _on_a_trial(top, "report", page, one_file, "--out report.html")
    add("--out FILE", "a new file, or an earlier report (default: the trial's name, with .html)")
    _add_missing(add)

    safe = "This is safe at any moment, even while another command writes to it."
    _, add = _on_a_trial(top, "backup", "write a checked copy of a trial", safe, "--out copy.trial")
    add("--out FILE", "a new file", required=True)


TRIAL_COMMANDS = _add_starting, _add_rounds, _add_mending, _add_ending
