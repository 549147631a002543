"""Files as people save them, and as we write them. Nothing here compiles."""

import datetime
import io
import re
import warnings
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpcjax._app.starting import Roles, read_candidates, read_runs
from cpcjax._tables import grids, write
from cpcjax._tables.columns import could_become
from cpcjax._tables.pages import open_page
from cpcjax._tables.spelling import evenly_spaced

LONG = "1234567890123456789"
HEADER = ["site", "lot", "base", "mg", "y"]
ROWS = [["Zürich", "001", "None", 40, 1219.5], ["Na", LONG, "-", 50, -17.25]]
CLEAN = dict(zip(HEADER, map(list, zip(*ROWS, strict=True)), strict=True))
LAYOUT = Roles(["site", "lot"], ["base", "mg"], {"y": None})


def text(rows, separator=",", end="\n"):
    return "".join(separator.join(map(str, row)) + end for row in rows)


def workbook(*sheets, formats=(), merged=(), hidden=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    for place, shape in dict(formats).items():
        book.active[place].number_format = shape
    for area in merged:
        book.active.merge_cells(area)
    for row in hidden:
        book.active.row_dimensions[row].hidden = True
    book.save(content := io.BytesIO())
    return content.getvalue()


def edited(content, old, new):
    """The workbook with a pattern in its XML replaced, as another program would have saved it."""
    with zipfile.ZipFile(io.BytesIO(content)) as source:
        parts = {name: re.sub(old, new, source.read(name)) for name in source.namelist()}
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as target:
        for name, part in parts.items():
            target.writestr(name, part)
    return packed.getvalue()


@pytest.fixture
def save(tmp_path):
    def call(content):
        path = tmp_path / ("t.xlsx" if content[:2] == b"PK" else "t.csv")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return call


TABLE = [HEADER, *ROWS]
PLAIN = text(TABLE)
WAYS = {
    "plain": PLAIN,
    "a byte-order mark and CRLF": text(TABLE, end="\r\n").encode("utf-8-sig"),
    "old Mac lines": text(TABLE, end="\r"),
    "Windows' code page": PLAIN.encode("cp1252"),
    "UTF-16 with tabs": text(TABLE, "\t").encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-le"),
    "accents apart": PLAIN.replace("ü", "u\u0308"),
    "semicolons and decimal commas": text(TABLE, ";").replace(".", ","),
    "thousands": text(TABLE, ";").replace(".", ",").replace("1219", "1.219"),
    "thousands by a space": PLAIN.replace("1219", "1\xa0219").replace("-17", "\u221217"),
    "sep=": "sep=|\n" + text(TABLE, "|"),
    "a title": "Week 3, final\nsite: all\n\n" + PLAIN,
    "capitals and spaces": text([[f" {x.upper()} " for x in HEADER], *ROWS], " , "),
    "quotes": text([[f'"{x}"' for x in row] for row in TABLE]),
    "kept as text": PLAIN.replace("001", '"=""001"""').replace(LONG, f"'{LONG}"),
    "empty rows and columns": text([["", *row, ""] for row in [HEADER, ROWS[0], [], ROWS[1]]]),
    "the header again": text([HEADER, ROWS[0], HEADER, ROWS[1]]),
    "other columns": text([["remark", *row[::-1]] for row in TABLE]),
    "a row of units": text([HEADER, ["", "", "", "(mg)", "%"], *ROWS]),
    "pasted Markdown": "```\n" + text([HEADER, ["---"] * 5, *ROWS], " | ") + "```\n",
    "whole numbers with a point": PLAIN.replace("40", "40.0").replace(",50,", ",5E+01,"),
    "a workbook": workbook(TABLE),
    "a later worksheet": workbook([["Notes on the site"]], [[], *([None, *x] for x in TABLE)]),
    "numbers as text": workbook([[str(x) for x in row] for row in TABLE]),
    "a code by its format": workbook(
        [HEADER, ["Zürich", 1, *ROWS[0][2:]], ROWS[1]], formats={"B2": "000"}
    ),
    "a wrong size": edited(workbook(TABLE), rb'ref="A1:E3"', b'ref="A1:A1"'),
    "a saved formula": edited(workbook(TABLE), rb"<v>40</v>", b"<f>4*10</f><v>40</v>"),
}


@pytest.mark.filterwarnings("ignore:.*a row of units")
@pytest.mark.parametrize("content", WAYS.values(), ids=WAYS)
def test_every_way_of_saving_gives_the_same_table(content, save):
    assert repr(read_runs(save(content), LAYOUT, {})) == repr(CLEAN)
    assert read_candidates(save(content), LAYOUT, {}, None) == {
        "base": ["None", "-"],
        "mg": [40, 50],
    }


SMALL = Roles([], ["a"], {"y": (0, 5000)})
DAY = datetime.date(2024, 3, 1)
REFUSED = {
    "a comma": ("a;y\n1;1,500\n", r"row 2: 'y' is '1,500': the comma could mark thousands"),
    "a comma beside 100": ("a;y\n1;100\n1;99,125\n", "row 3: .* thousands or decimals"),
    "a point among semicolons": ("a;y\n1;1.500\n", "row 2: .* write 1500 or 1.5000"),
    "two marks": ("a;y\n1;2,5\n1;1.5\n", "row 2: 'y' is '2,5': .*use one mark"),
    "an unquoted comma": ("a,y\n1,5,2\n", "row 2: there are more cells"),
    "the same, in a padded row": ("a,y,\n1,5,2\n", "row 2: there are more cells"),
    "a gap": ("a,y\n,2\n", "row 2: 'a' is missing"),
    "a power": ("a,y\n1,2\n1,10²\n", "row 3: 'y' is '10²'"),
    "a share": ("a,y\n1,61%\n", "no % sign"),
    "a share by its format": (workbook([["a", "y"], [1, 0.61]], formats={"B2": "0%"}), "'61%'"),
    "past the limits": ("a,y\n1,-1\n", "row 2: outcome -1 of 'y' is outside its limits"),
    "a date": ("a,y\n2024-03-01,1\n", "row 2: .*give dates as numbers"),
    "a workbook's date": (workbook([["a", "y"], [DAY, 1]]), "row 2: .*give dates as numbers"),
    "an error": ("a,y\nx,1\n#REF!,1\n", "row 3: 'a' is the spreadsheet error"),
    "a word among numbers": ("a,y\n1,1\n2,1\nx,1\n", "row 4: .*--text a"),
    "a rounded code": (workbook([["a", "y"], [int(LONG), 1]]), "keeps only 15 digits"),
    "a formula": (workbook([["a", "y"], [1, "=2*3"]]), "row 2: 'y' is a formula with no saved"),
    "a formula's stand-in": (
        edited(workbook([["a", "y"], [1, 0]]), rb"<v>0</v>", b"<f>2*3</f><v>0</v>"),
        "formula with no saved value",
    ),
    "a line break in a cell": ('a,y\n"x\ny",1\nz,w\n', "row 3: 'y' is 'w'"),
    "an open quote": ('a,y\n1,2\n"1,3\n1,4\n', "row 3: a quotation mark is never closed"),
    "a total": (text([["a", "y"], *[[3, i] for i in range(13)], [39, 78]]), "row 15: .*a total"),
    "a mean": ("n,a,y\nx,1,2\nMean,1,2\n", "row 3: 'n' is 'Mean', which marks a total or summary"),
    "a name twice": ("a,y,Y \n1,2,3\n", "two columns called 'y'"),
    "another name": ("a,yield\n1,2\n", r"lacks \['y'\].* has 'a', 'yield'"),
    "no header": ("p,q\n1,2\n", "no header .* 'p', 'q'"),
    "no rows": ("a,y\n,\n", "no rows below its header"),
    "nothing": ("", "is empty"),
    "two worksheets": (workbook(*[[["a", "y"], [1, 2]]] * 2), "name one, as in .*xlsx#Sheet"),
    "an old workbook": (b"\xd0\xcf\x11\xe0" + bytes(99), r"old \.xls .* saved as \.xlsx"),
    "thousands among tabs": (
        "a\ty\n1\t990\n1\t1.020\n1\t985\n".encode("utf-16"),
        "row 3: .* write 1020 or 1.0200",
    ),
    "a truth among amounts": ("a,y\n1,55\n1,TRUE\n", "row 3: 'y' is 'TRUE'"),
    "the same in a workbook": (workbook([["a", "y"], [1, 55], [1, True]]), "row 3: 'y' is True"),
    "formulas that all give 0": (
        edited(
            edited(workbook([["a", "y"], *[[1, 0]] * 4]), rb"<v>0</v>", b"<f>2*3</f><v>0</v>"),
            rb'fullCalcOnLoad="1"',
            b"",
        ),
        "rows 2-5: 'y' is a formula, and all of those give 0: recalculate",
    ),
    "an East Asian date": (
        edited(
            workbook([["a", "y"], [1, 4572]], formats={"B2": "0.00"}),
            rb'numFmtId="2"',
            b'numFmtId="56"',
        ),
        "row 2: .*give dates as numbers",
    ),
    "a German error": ("a,y\nx,1\n#WERT!,1\n", "row 3: 'a' is the spreadsheet error"),
    "a German gap": ("a,y\n1,1\n1,#NV\n", "row 3: 'y' is missing"),
    "ditto marks": ('a,y,note\n1,2,hot\n1,3,"\n1,4,"\n1,5,\n', "row 3: a lone .* ditto"),
    "a merged result": (
        workbook([["a", "y"], [1, 2], [1, None]], merged=["B2:B3"]),
        "row 3: 'y' is merged",
    ),
    "strict Open XML": (
        edited(
            workbook(TABLE),
            rb"schemas.openxmlformats.org/spreadsheetml/2006/main",
            b"purl.oclc.org/ooxml/spreadsheetml/main",
        ),
        "Strict Open XML",
    ),
    "half a workbook": (workbook(TABLE)[:2000], "is damaged"),
    "entities": (
        edited(workbook(TABLE), rb"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet'),
        "XML entities",
    ),
}


READ = {
    "whole numbers among tabs": ("a\ty\n1\t2\n3\t4\n", [1, 3], [2, 4]),
    "a merged cell": (
        workbook([["a", "y"], ["x", 1], [None, 2], ["z", 3]], merged=["A2:A3"]),
        ["x", "x", "z"],
        [1, 2, 3],
    ),
    "a label with a comma": (
        "a\ty\n2,4\t1.125\northo\t3\nmeta\t2\n",
        ["2,4", "ortho", "meta"],
        [1.125, 3, 2],
    ),
    "a small fraction": ("a,y\n1,990.5\n1,1.020\n", [1, 1], [990.5, 1.02]),
    "yes or no": ("a,y\n1,TRUE\n1,0\n", [1, 1], [1, 0]),
    "an escaped line break": ("a,y\nnickel_x000D_,1\nnickel,2\n", ["nickel"] * 2, [1, 2]),
    "room for a % sign": (workbook([["a", "y"], [1, 6.5]], formats={"B2": "0.0_%"}), [1], [6.5]),
    "Western accents": ("a,y\ncréée,1\nação,2\n".encode("cp1252"), ["créée", "ação"], [1, 2]),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("content", "a", "y"), READ.values(), ids=READ)
def test_what_is_plain_in_its_meaning_is_read_rightly_and_in_silence(content, a, y, save):
    assert read_runs(save(content), SMALL, {}) == {"a": a, "y": y}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (workbook([["c", "a", "y"], *[[1, 1, 2]] * 3], hidden=[3]), "row 3: a row that is hidden"),
        ("c,a,y\nМосква,1,2\n".encode("cp1251"), "another alphabet.* CSV UTF-8"),
        ("c,a,y\nニッケル,1,2\n".encode("shift-jis"), "another alphabet"),
        (workbook([["c", "a", "y"], [0.45, 1, 2]], formats={"A2": "0%"}), "percentages in 'c'"),
    ],
    ids=["hidden", "Cyrillic", "Japanese", "percentages"],
)
def test_what_may_not_be_meant_is_pointed_out(content, message, save):
    with pytest.warns(UserWarning, match=message):
        read_runs(save(content), SMALL._replace(context=["c"]), {})


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_what_could_be_misread_is_refused_with_its_cause(content, message, save):
    with pytest.raises(ValueError, match=message):
        read_runs(save(content), SMALL, {})


@pytest.mark.filterwarnings("ignore:.*a row of units")
@pytest.mark.parametrize(
    "content",
    [
        'a,y\nA,950\nB,"1,877"\n',
        "a;y\n-;---\nA;950\nB;1 877\n",
        "a;y\nA;950\nB;1,877\n",
        "a;y\n;(mg)\nA;950,0\nB;1.877\n",
        "a,y\n-,mg\nA,9.5E+02\nB,'1877\n",
    ],
)
def test_thousands_beside_a_number_of_that_size(content, save):
    assert read_runs(save(content), SMALL, {}) == {"a": ["A", "B"], "y": [950, 1877]}


def test_one_message_lists_every_bad_cell(save):
    rows = [["a", "y"], [1, "high"], *[[i, ""] for i in range(5)], ["", 9999]]
    with pytest.raises(ValueError, match="8 cells need mending") as caught:
        read_runs(save("A title\n" + text(rows)), SMALL, {})
    lines = [x.split("t.csv, ")[1].split(": ")[:2] for x in str(caught.value).splitlines()[1:]]
    assert lines == [
        ["row 3", "'y' is 'high'"],
        ["rows 4-8", "'y' is missing"],
        ["row 9", "'a' is missing"],
        ["row 9", "outcome 9999 of 'y' is outside its limits, 0 to 5000"],
    ]


def test_gaps_and_lookalikes_in_a_context(save):
    layout = Roles(["site", "age"], [], {"y": None})
    mixed = "site,age,y\nZürich,1,1\n".encode() + "Zürich,2,2\nA+,3,4\nA-,4,8\n".encode("cp1252")
    with warnings.catch_warnings(action="error"):
        assert read_runs(save(mixed), layout, {})["site"] == ["Zürich", "Zürich", "A+", "A-"]
    with pytest.warns(UserWarning, match=r"row 3: site has both 'York' and 'york\.'"):
        read_runs(save("site,age,y\nYork,1,1\nyork.,1,2\n"), layout, {})
    with pytest.warns(UserWarning, match=r"gaps in 2 rows: site in 1 \(row 3\); age in 1"):
        found = read_runs(save("site,age,y\nYork,n/a,1\nNA,5,2\n"), layout, {})
    assert found == {"site": ["York", None], "age": [None, 5], "y": [1, 2]}


def test_the_candidates_decide_an_actions_type(save):
    offered = read_candidates(save("a\n001\n002\n"), SMALL, {}, None)
    assert read_runs(save("a,y\n1,5\n01,6\n"), SMALL, offered)["a"] == ["001", "01"]
    assert read_candidates(
        save("dose\n0,5\n1\n1\n"), SMALL._replace(action=["dose"]), {}, None
    ) == {"dose": [0.5, 1]}
    both = Roles([], ["a", "b"], {}, text=["a", "b"])
    assert read_candidates(save("a,b\nnone,none\n1,2\n"), both, {}, None)["a"] == ["none", "1"]


def test_a_worksheet_can_be_named(save):
    path = save(workbook([["a"], [1]], [["a"], [2]]))
    assert read_candidates(path.with_name("t.xlsx#sheet1"), SMALL, {}, None) == {"a": [2]}


def test_files_past_a_limit_are_refused_unread(save, monkeypatch):
    monkeypatch.setattr(openpyxl, "load_workbook", lambda *_, **__: pytest.fail("it was opened"))
    for content, most in ((b"a\n", grids.MOST_BYTES), (b"PK\x03\x04", grids.MOST_PACKED_BYTES)):
        with (path := save(content)).open("r+b") as file:
            file.truncate(most + 1)
        with pytest.raises(ValueError, match=f"over the limit of {most >> 20} MB"):
            open_page(path, ["a"])
    monkeypatch.setattr(grids, "MOST_BYTES", 2**20)
    with pytest.raises(ValueError, match="once it is unpacked"):
        open_page(
            save(edited(workbook(TABLE), b"<sheetData>", b"<sheetData>" + b" " * 2**20)), ["y"]
        )
    with pytest.raises(ValueError, match="more than 10 rows"):  # and not the open quote
        open_page(save("a\n" + "x\n" * 99 + '"'), ["a"], most_rows=10)


@pytest.mark.parametrize("suffix", write.SUFFIXES)
@given(st.lists(st.text("=+-@'\", ;\t\n01aé", min_size=1, max_size=5), max_size=6))
def test_text_is_never_a_formula_and_comes_back(suffix, tmp_path_factory, cells):
    cells = ["=1+1", "@SUM(A1)", "#N/A", "001", LONG, "None", *(f"{x}z" for x in cells)]
    content = write.to_bytes({"=name": cells, "n": range(len(cells))}, suffix)
    (path := tmp_path_factory.getbasetemp() / f"written{suffix}").write_bytes(content)
    if suffix == ".xlsx":
        column = openpyxl.load_workbook(path).active["A"]
        assert {(x.data_type, x.number_format) for x in column} == {("s", "@")}
    else:
        grid = grids.read_grids(path)[0 if suffix == ".csv" else 2]
        assert not any(row[0].lstrip().startswith(tuple("=+-@")) for row in grid.rows())
    back = open_page(path, ["=name", "n"]).cells["=name"]
    assert list(map(evenly_spaced, back)) == list(map(evenly_spaced, cells))


def test_a_workbook_keeps_long_ids_and_dates(save):
    at = datetime.datetime(2024, 3, 1, 9, 30)
    table = {"id": [int(LONG), 7], "day": [DAY, at], "beta": [float("inf"), float("nan")]}
    assert open_page(save(write.to_bytes(table, ".xlsx")), ["id"]).cells == {
        "id": [LONG, 7],
        "day": [DAY, at],
        "beta": ["inf", None],
    }


@pytest.mark.parametrize(
    ("was", "forms", "others"),
    [
        ("007", ["7", 7, "7.0"], ["8", "x"]),
        (LONG, ["1.23457E+18", "1,23457E+18", "1234567890123450000"], [LONG[:-1] + "8", "2E+18"]),
        ("3-4", ["04-Mar", "3/4/2024", datetime.date(2024, 4, 3)], ["4-3", "05-Mar"]),
    ],
)
def test_what_a_spreadsheet_makes_of_a_code(was, forms, others):
    assert all(could_become(was, x) for x in forms)
    assert not any(could_become(was, x) for x in others)
