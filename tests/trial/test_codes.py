"""Ids, codes and choices go through a trial and its file, and come back as they were given."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from cpcjax import History, Reason, Space, Trial, Weights
from tests.support import CLINIC_SETTINGS, clinic, noise

SITES = np.resize(["101", "205", "307"], 400)
CODES = ["001", "002", "010"]
LONG = 1234567890123456789


def start(sites=SITES, candidates=None, **options):
    """All of these trials have the same labels, so they share their compiled programs."""
    history = History(context={"site": sites}, action="001", outcome=noise())
    return Trial(candidates or {"action": CODES}, history, CLINIC_SETTINGS, **options)


def ask(trial, ids, **options):
    return trial.ask_batch({"id": ids, "site": "205"}, baseline_action="001", **options)


@pytest.mark.parametrize(
    ("sites", "as_given"),
    [
        (SITES, str),
        (pd.Series(SITES, dtype="category"), str),
        (pd.Series(SITES.astype(int), dtype="category"), int),
        (pl.Series(SITES, dtype=pl.Categorical), str),
        (pl.Series(SITES, dtype=pl.Enum(["307", "205", "101"])), str),
        (pa.array(SITES).dictionary_encode(), str),
    ],
    ids=["text", "category", "category of numbers", "polars", "enum", "Arrow"],
)
def test_a_new_site_made_of_digits_has_no_overlap(sites, as_given):
    trial, reasons = start(sites), []
    for site in map(as_given, ("205", "206")):
        asked = trial.ask(context={"site": site}, baseline_action="001", suggestion="002")
        trial.tell(objective=0, outcome=0)
        reasons.append(asked.reason)
    assert reasons == [Reason.CANDIDATE, Reason.NO_OVERLAP]
    assert trial.log()["context_site"].tolist() == [as_given("205"), as_given("206")]


@pytest.mark.slow
def test_also_where_no_other_column_holds_text():
    """Were the sites read as numbers, "206" would lie among them and pass."""
    trial = clinic(History(context={"site": SITES}, action=3.0, outcome=noise()))
    sheet = trial.ask_batch({"id": [1, 2], "site": ["205", "206"]}, baseline_action=3, suggestion=0)
    assert sheet["reason"].tolist() == ["CANDIDATE", "NO_OVERLAP"]


@pytest.mark.parametrize(
    "candidates",
    [CODES, {"action": CODES}, Space({"action": CODES})],
    ids=["list", "dict", "space"],
)
def test_codes_are_three_levels(candidates):
    trial = start(candidates=candidates)
    sheet = ask(trial, range(3), suggestion=CODES)
    assert sheet["action"].tolist() == CODES and sheet["is_fallback"].tolist() == [
        True,
        False,
        False,
    ]
    back = pd.read_csv(io.StringIO(sheet.to_csv(index=False)))  # The codes are numbers now.
    log = trial.tell_batch(back.assign(objective=[0, 1, 2], outcome=0.0))
    assert log["action"].tolist() == CODES and not log["is_overridden"].any()
    assert trial.ask(context="101", baseline_action="001").named["action"] in CODES[1:]


@pytest.mark.parametrize(
    "convert",
    [
        np.array,
        list,
        lambda x: np.array(x, np.uint64),
        lambda x: pd.array(x, "Int64"),
        pl.Series,
        pa.array,
    ],
)
def test_ids_of_19_digits_are_exact(convert):
    trial, ids = start(), [LONG + 2, LONG, LONG + 1]
    sheet = ask(trial, convert(ids))
    assert sheet["id"].tolist() == list(trial.awaited) == ids
    back = pd.read_csv(io.StringIO(sheet.to_csv(index=False))).assign(objective=0, outcome=0)
    with pytest.raises(ValueError, match=r"row 0 of the results: the id .* is a float"):
        trial.tell_batch(back.astype({"id": float}))
    trial.tell_batch(back)
    trial.ask(context="101", baseline_action="001")
    trial.tell(objective=0, outcome=0)  # A step with no id leaves a gap among them.
    assert trial.log()["id"].tolist()[:3] == ids


def test_actions_for_each_unit_are_paired_by_the_index():
    units = pd.DataFrame({"id": [1, 2, 3], "site": "101"}, index=list("pqr"))
    wished = pd.Series(CODES, index=list("rqp"))
    with pytest.warns(UserWarning, match="same index in another order"):
        sheet = start().ask_batch(units, baseline_action="001", suggestion=wished)
    assert sheet["action"].tolist() == CODES[::-1]


def test_a_number_that_two_ids_spell_is_refused():
    trial = start()
    ask(trial, ["1", "001", "002"])
    trial.tell_batch({"id": [2], "objective": 0, "outcome": 0})
    with pytest.raises(ValueError, match="id 1 could be any of"):
        trial.tell_batch({"id": [1], "objective": 0, "outcome": 0})
    assert list(trial.awaited) == ["1", "001"]


@pytest.mark.parametrize(
    "dtype",
    [
        pd.ArrowDtype(pa.string()),
        pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string())),
        "string[pyarrow]",
    ],
)
def test_arrow_backed_text_is_never_a_formula(dtype):
    sheet = ask(start(), ["=1+1", "@b"]).astype({"id": dtype})
    for frame in (sheet, sheet.set_index("id").rename_axis("=id")):
        cells = [cell for row in csv.reader(io.StringIO(frame.to_csv())) for cell in row]
        assert "'=1+1" in cells and not any(cell.startswith(("=", "@")) for cell in cells)


@pytest.mark.parametrize(
    ("objective", "outcome", "message"),
    [
        ([None, 1, None], [0, 0, None], "'objective' is empty in 1 .*'a'.* learns nothing"),
        ([1, 1, None], [None, None, None], "'outcome' is empty in 2 .* counts as the worst"),
        ([" ", "1", ""], ["0", "0", ""], "'objective' is empty in 1 .*trial.correct"),
    ],
)
def test_a_half_filled_row_is_stored_with_a_warning(objective, outcome, message):
    trial = start()
    sheet = ask(trial, ["a", "b", "c"])
    with pytest.warns(UserWarning, match=message):
        trial.tell_batch(sheet.assign(objective=objective, outcome=outcome))
    assert list(trial.awaited) == ["c"]
    with warnings.catch_warnings(action="error"):
        trial.tell_batch(sheet[2:].assign(objective=1, outcome=0))


class Unreadable:
    """A column that knows its length, and fails the test if it is read."""

    def __len__(self):
        return 900_000

    def __getitem__(self, row):
        pytest.fail("a row was read")


def test_too_many_units_are_refused_before_any_is_read():
    trial = start()
    with pytest.raises(ValueError, match="at most 10,000 steps can be awaited"):
        ask(trial, Unreadable())
    with pytest.raises(ValueError, match="suggestion has 900,000 rows for 2 units"):
        ask(trial, [1, 2], suggestion={"action": Unreadable()})
    for library in (pa.table, pl.DataFrame, lambda x: pd.DataFrame(x).to_dict("records")):
        with pytest.raises(ValueError, match="only 100 steps are left"):  # and not the bad ids
            trial.ask_batch(library({"id": [0.5] * 101}), baseline_action="001")


def test_rows_that_are_passed_over_do_not_shift_the_row_of_an_error():
    trial = start()
    sheet = ask(trial, ["a", "b", "c"]).assign(objective=[None, 1, 1], outcome=[None, 0, "x"])
    with pytest.raises(ValueError, match=r"row 2 of the results: 'outcome' is 'x'.* Nothing was"):
        trial.tell_batch(sheet)
    assert len(trial.awaited) == 3 and ask(trial, []).empty


@pytest.mark.slow
def test_mixed_choices_come_back_in_their_own_types(tmp_path):
    history = History(action={"share": "sqrt"}, outcome=noise())
    Trial(Space({"share": ["sqrt", 0.25, 0.5]}), history, CLINIC_SETTINGS, path=tmp_path / "t")
    trial = Trial.load(tmp_path / "t")
    asked = trial.ask(baseline_action="sqrt", suggestion=0.5)
    trial.tell(objective=0, outcome=0, action="0.5")
    assert repr(asked.named) == "{'share': 0.5}" and trial.log()["action"].tolist() == [0.5]


@pytest.mark.slow
def test_false_among_numbers_stays_false(tmp_path):
    history = History(action={"patience": 5}, outcome=noise())
    Trial(Space({"patience": [False, 5, 10]}), history, CLINIC_SETTINGS, path=tmp_path / "t")
    asked = Trial.load(tmp_path / "t").ask(baseline_action=5, suggestion=False)
    assert repr(asked.named) == "{'patience': False}"


@pytest.mark.slow
def test_arrow_tables_of_numbers_throughout():
    ages, doses = pa.table({"age": np.linspace(40, 80, 400)}), pa.table({"mg": [20, 50]})
    history = History(context=ages, action=doses.slice(1), outcome=pa.table({"relief": noise()}))
    weights = Weights(trial_contexts=ages)
    trial = Trial(doses, history, CLINIC_SETTINGS, weights=weights, safe_actions=doses.slice(0, 1))
    units = pa.table({"id": [7], "age": [60]})
    sheet = trial.ask_batch(units, baseline_action=doses.slice(1), suggestion=doses.slice(0, 1))
    assert sheet["mg"].tolist() == [20] and "relief" in sheet
    log = trial.tell_batch(pa.table({"id": [7], "objective": [1], "relief": [-9]}))
    assert log["outcome"].tolist() == [-9] and not log["is_flagged"].any()
    assert trial.recommend(context=ages.slice(9, 1), baseline_action=50).context[0] > 40


@pytest.mark.slow
def test_categories_of_numbers_are_still_shown_as_numbers():
    doses, sites = pd.Series([20, 50], dtype="category", name="mg"), SITES.astype(int)
    history = History(
        context=pd.Series(sites, dtype="category"), action=50, outcome=sites + noise()
    )
    trial = Trial(doses, history, CLINIC_SETTINGS, predictor=lambda site, mg: site + mg - 50)
    asked = trial.ask(context=205, baseline_action=50, suggestion=20)
    assert (asked.action, asked.context, asked.prediction) == (20, 205, 205)
    assert isinstance(asked.action, float)
