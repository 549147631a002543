"""A MkDocs hook that makes the tables of commands and flags from the command's own parser."""

import argparse
import html

from cpcjax._app.arguments import make_parser

PLACE = "<!-- The site has the parser's own help here. -->"


def _row(action: argparse.Action) -> str:
    value = action.metavar or (action.choices and "{" + ",".join(map(str, action.choices)) + "}")
    words = [*action.option_strings, *([value] if isinstance(value, str) else value or ())]
    meaning = html.escape((action.help or "").replace("%%", "%"))
    return f"| `{' '.join(words) or action.dest}` | {meaning} |"


def tables() -> str:
    lines = []
    for name, parser in make_parser()._subparsers._group_actions[0].choices.items():
        lines += [f"### `cpcjax {name}`", "", parser.description or "", ""]
        lines += ["| Argument | Meaning |", "|---|---|", *map(_row, parser._actions[1:]), ""]
    return "\n".join(lines)


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace(PLACE, tables()) if PLACE in markdown else markdown
