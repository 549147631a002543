"""A sheet goes to the lab and comes back, as a frame or as a file."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from cpcjax import History, Reason, Trial
from cpcjax._tables import write
from tests.support import CLINIC_SETTINGS, noise
from tests.trial.test_codes import CODES, LONG, SITES, start

DAYS = [datetime.date(2024, 3, day) for day in (1, 2, 13)]
UNITS = {"id": ["a", "007", "=c"], "seen": DAYS, "site": ["101", "205", "101"], "lot": CODES}
MADE = [0.25, -0.125, 0.5]


def filled(trial, units=UNITS):
    sheet = trial.ask_batch(units, suggestion=["002", "010", "001"])
    return sheet.assign(objective=[1, 2, 3], outcome=MADE)


@pytest.mark.slow
@pytest.mark.parametrize("library", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_the_sheet_carries_the_units_columns_and_can_be_made_again(library, tmp_path):
    trial = start(path=tmp_path / "t")
    sheet = trial.ask_batch(library(UNITS))
    own = ["action", "is_fallback", "reason", "objective", "outcome", "trial_code"]
    assert list(sheet) == [*UNITS, *own] and sheet[list(UNITS)].to_dict("list") == UNITS
    assert Trial.load(tmp_path / "t").sheet().equals(sheet)
    trial.give_up("007")
    trial.ask(context="307", id=9)
    again = trial.sheet()
    assert again["id"].tolist() == ["a", "=c", 9] and again["site"].tolist()[-1] == "307"
    assert len(trial.tell_batch(again.assign(objective=0, outcome=0))) == 3 and trial.sheet().empty


@pytest.mark.slow
def test_times_keep_their_type_and_a_units_old_result_is_not_taken_for_the_new():
    at = pd.date_range("2024-03-01 09:30", periods=3, tz="UTC")
    units = pd.DataFrame(UNITS).assign(seen=at, wait=at - at[0], Outcome=9.0, objective=np.nan)
    sheet = (trial := start()).ask_batch(units)
    assert (sheet["seen"] == at).all() and (sheet["wait"] == units["wait"]).all()
    assert sheet["unit_Outcome"].tolist() == [9] * 3 and trial.tell_batch(sheet).empty


@pytest.mark.slow
@pytest.mark.parametrize("suffix", write.SUFFIXES)
def test_units_and_results_by_their_paths(suffix, tmp_path):
    (units := tmp_path / f"units{suffix}").write_bytes(write.to_bytes(UNITS, suffix))
    trial, clean = start(), filled(start())
    sheet = filled(trial, units)
    assert sheet.drop(columns="seen").equals(clean.drop(columns="seen"))
    assert list(map(str, sheet["seen"])) == list(map(str, DAYS))
    if suffix == ".xlsx":
        sheet.to_excel(back := tmp_path / "back.xlsx")
    else:
        sheet.to_csv(back := tmp_path / "back.csv", sep="\t" if suffix == ".tsv" else ",")
    log = trial.tell_batch(str(back))
    assert log["id"].tolist() == UNITS["id"] and log["outcome"].tolist() == MADE
    assert trial.recommend_batch(units)["id"].tolist() == UNITS["id"]


def with_capitals(sheet):
    return sheet.rename(columns=lambda name: f"{name.title().replace('_', ' ')} ")


def padded(sheet):
    return sheet.assign(id=sheet["id"] + " ", action=sheet["action"] + "\xa0")


WAYS = {
    "German": lambda x: x.to_csv(index=False, sep=";", decimal=",").encode("cp1252"),
    "UTF-16": lambda x: x.to_csv(index=False, sep="\t").encode("utf-16"),
    "a title": lambda x: b"Plate 1\n\n" + x.to_csv(index=False).encode() + b"\nSigned,AB\n",
    "capitals": lambda x: with_capitals(x).to_csv(index=False).encode(),
    "spaces": lambda x: padded(x).to_csv(index=False).encode(),
    "remarks": lambda x: x.assign(remarks="cloudy, 2nd try")[::-1].to_csv().encode(),
    "zeros lost": lambda x: x.to_csv(index=False).replace("00", "").replace("010", "10").encode(),
    "results alone": lambda x: x[["id", "objective", "outcome"]].to_csv(index=False).encode(),
}


@pytest.mark.parametrize("saved", WAYS.values(), ids=WAYS)
def test_a_sheet_as_the_lab_saves_it(saved, tmp_path):
    trial, clean = start(), start()
    (tmp_path / "back.csv").write_bytes(saved(filled(trial)))
    log, expected = trial.tell_batch(tmp_path / "back.csv"), clean.tell_batch(filled(clean))
    assert log.drop(columns="at").equals(expected.drop(columns="at"))


def test_the_same_leniency_for_a_frame():
    trial = start()
    sheet = with_capitals(
        padded(filled(trial)).assign(outcome=["0,25", "-0,1250", " 0,5"], note=DAYS)
    )
    assert trial.tell_batch(sheet)["outcome"].tolist() == MADE


@pytest.mark.slow
def test_a_level_named_none(tmp_path):
    history = History(context={"site": SITES}, action="None", outcome=noise())
    trial = Trial({"action": ["None", "NA", "x"]}, history, CLINIC_SETTINGS, objective="outcome")
    sheet = trial.ask_batch(UNITS, suggestion=["None", "NA", "x"]).assign(outcome=0)
    assert "objective" not in sheet
    sheet.to_csv(tmp_path / "back.csv")
    trial.tell_batch(pd.read_csv(tmp_path / "back.csv")[:2])  # pandas reads both as gaps
    trial.tell_batch(tmp_path / "back.csv")
    assert trial.log()["action"].tolist() == ["None", "NA", "x"]


@pytest.mark.slow
def test_levels_that_differ_only_in_what_a_file_drops(tmp_path):
    """Read as the baseline's "a", a risky step would escape its flag."""
    levels = ["a", "a ", "\xe9", "e\u0301"]
    trial = Trial({"action": levels}, History(action="a", outcome=noise()), CLINIC_SETTINGS)
    sheet = trial.ask_batch({"id": range(4)}, suggestion=levels).assign(objective=0, outcome=-9)
    sheet.to_csv(tmp_path / "back.csv")
    log = trial.tell_batch(tmp_path / "back.csv")
    assert log["action"].tolist() == levels and not log["is_overridden"].any()
    assert log["is_flagged"].tolist() == [False, True, True, True]


def test_the_code_finds_ids_that_excel_has_rounded(tmp_path):
    trial, ids = start(), [LONG + 2, LONG, LONG + 1]
    sheet = filled(trial, UNITS | {"id": ids}).assign(id="1.23457E+18")[::-1]
    sheet.drop(columns="trial_code").to_csv(tmp_path / "back.csv")
    with pytest.raises(ValueError, match="may have rounded it"):
        trial.tell_batch(tmp_path / "back.csv")
    sheet.to_csv(tmp_path / "back.csv")
    log = trial.tell_batch(tmp_path / "back.csv")
    assert log["id"].tolist() == ids and log["outcome"].tolist() == MADE


def test_the_whole_sheet_again():
    trial = start()
    sheet = filled(trial)
    trial.tell_batch(sheet[:1])
    assert trial.tell_batch(sheet[:2])["id"].tolist() == ["007"]
    for change in ({"outcome": [9, 0, 0]}, {"action": ["010", "010", "001"]}):
        with pytest.raises(ValueError, match=r"row 0 of the results: id 'a' .* use correct"):
            trial.tell_batch(sheet.assign(**change))
    assert list(trial.awaited) == ["=c"]
    trial.correct(id="a", outcome=0.3)  # The old sheet does not undo this.
    assert len(trial.tell_batch(sheet)) == 1 and trial.log()["outcome"][0] == 0.3


@pytest.mark.slow
def test_another_trials_sheet_is_refused(tmp_path):
    trial, twin = start(path=tmp_path / "a"), start(path=tmp_path / "b")
    mine, theirs = filled(trial), filled(twin)
    assert mine.drop(columns="trial_code").equals(theirs.drop(columns="trial_code"))
    for sheet, message in (
        (theirs, "comes from another trial"),
        (filled(start(seed=1)), "comes from another trial"),
        (pd.concat([mine[:2], theirs[2:]]), "row 2 .* not one of this trial's"),
        (mine.assign(id=UNITS["id"][::-1]), "sorted without the others"),
    ):
        with pytest.raises(ValueError, match=message):
            trial.tell_batch(sheet)
    assert len(Trial.load(tmp_path / "a").tell_batch(mine)) == 3


@pytest.mark.slow
def test_one_message_for_a_bad_sheet_and_nothing_is_stored(tmp_path):
    trial = start(path=tmp_path / "t")
    sheet = filled(trial).assign(id=["a", "b", "=c"], action=["003", "010", "001"])
    sheet.assign(objective=[1, 2, "1,500"], outcome=["<LOD", 0.5, 0.5]).to_csv(tmp_path / "s.csv")
    before = (tmp_path / "t").read_bytes()
    with pytest.raises(ValueError, match="4 cells need mending") as caught:
        trial.tell_batch(tmp_path / "s.csv")
    assert [
        line.split("s.csv, ")[1].rpartition(": ")[0] for line in str(caught.value).splitlines()[1:]
    ] == [
        "row 2: 'outcome' is '<LOD'",
        "row 2: action 'action' is '003'",
        "row 3: id 'b' was never asked",
        "row 4: 'objective' is '1,500'",
    ]
    assert (tmp_path / "t").read_bytes() == before


def test_bad_units_in_a_file(tmp_path):
    trial, path = start(), tmp_path / "units.csv"
    trial.ask(context="101", id=5)
    path.write_text("ID,Site\n5,101\n6,101\n,205\n6,101\n1.2E+18,101\nTotal,\n")
    with pytest.raises(ValueError, match=r"(?s)row 2: .*in use.*4: .*empty.*5: .*row 3.*6: .*7: "):
        trial.ask_batch(path)
    path.write_text("id,site\n" + "x,101\n" * 20_000)
    with pytest.raises(ValueError, match="more than 10,000 rows"):
        trial.ask_batch(path)
    path.write_text("id,site,baseline_action\n1,205 ,1\n2,206,001\n3,101,2\n")
    sheet = trial.ask_batch(path, suggestion="010")
    assert sheet["reason"].tolist() == ["CANDIDATE", *[Reason.NO_OVERLAP.name] * 2]
    assert sheet["action"].tolist() == ["010", "001", "002"]


def test_a_units_own_exclusions_hold_in_python_too():
    trial, units = start(), UNITS | {"exclude_action": ["002; 010", None, 2]}
    sheet = trial.ask_batch(units, suggestion="002", exclude_each={"=c": {"action": "010"}})
    assert sheet["action"].tolist() == ["001", "002", "001"]
    with pytest.raises(ValueError, match="row 0 of the units: 'exclude_action' is '003'"):
        trial.ask_batch({"id": [1], "site": "101", "Exclude action": "003"})


def test_a_file_that_is_cut_short_in_a_number(tmp_path):
    trial = start()
    whole = filled(trial).assign(outcome=[0, 0, 19.4]).to_csv(index=False)
    (tmp_path / "cut.csv").write_text(whole[: whole.rindex("9.4")])
    with pytest.raises(ValueError, match=r"row 4: .* cut short"):
        trial.tell_batch(tmp_path / "cut.csv")
