"""The manual's code runs, and its reference is complete. `make docs` checks the site's links."""

import dataclasses
import re

import pytest

import cpcjax
from cpcjax._app.arguments import make_parser
from cpcjax._sim.result import Trace
from tests.support import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
IN_CI = {"README.md": [], "growing.md": pytest.mark.slow}
# A page with this link goes on from the first block of code there.
FIRST_TRIAL, CONTINUES = DOCS / "start/first-trial.md", "first-trial.md#2-load-the-history"


def read(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", read(page), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore:a fixed beta")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.name, marks=IN_CI.get(p.name, pytest.mark.release))
        for p in PAGES
        if blocks(p, "python")
    ],
)
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    """A page's blocks share one namespace. A comment after `print(...)` is what it must print."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    continued = blocks(FIRST_TRIAL, "python")[:1] if CONTINUES in read(page) else []
    for block in continued + blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
        printed = capsys.readouterr().out.splitlines()
        for promised in re.findall(r"^print\(.*\)  # (.*)", block, re.MULTILINE):
            assert promised in printed
    assert "cpcjax" in namespace


def test_every_command_in_the_manual_parses():
    text = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    commands = re.findall(r"^cpcjax (\w[^#&\n]*)", text, re.MULTILINE)
    assert len(commands) > 10
    for command in commands:
        make_parser().parse_args(command.split())


def test_the_readmes_links_lead_somewhere():
    """The README is not part of the site, so MkDocs does not check it."""
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]+)#?([^)]*)\)", read(PAGES[0])):
        assert (ROOT / path).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(ROOT / path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_reason_is_explained():
    page = read(DOCS / "reference/reasons.md")
    assert [r.name for r in cpcjax.Reason if f"| {r.value} | `{r.name}` |" not in page] == []


@pytest.mark.parametrize("record", [cpcjax.Result, Trace, cpcjax.Plan])
def test_every_field_is_explained(record):
    """The reference is made from the docstrings."""
    fields = getattr(record, "_fields", None) or [f.name for f in dataclasses.fields(record)]
    assert [name for name in fields if not re.search(rf"\b{name}\b[`:,]", record.__doc__)] == []


def test_every_file_of_the_source_that_is_named_exists():
    text = "".join(map(read, PAGES))
    paths = set(re.findall(r"`(?:cpcjax/)?(_[a-z]+/[\w/.]*)`", text))
    assert len(paths) > 10
    assert [path for path in paths if not (ROOT / "cpcjax" / path).exists()] == []


def test_every_flag_of_the_command_is_explained():
    """The reference is made from the parser's help."""
    parsers = make_parser()._subparsers._group_actions[0].choices.values()
    assert [a.dest for parser in parsers for a in parser._actions if not a.help] == []
