"""Tables that people have edited are read as they were meant, or refused with the cause."""

import io
import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import cpcjax
from cpcjax import History, Trial
from cpcjax._inputs.history import warn_of_repeated_units
from cpcjax._tables.frames import Sheet
from cpcjax._trial.design import make_design
from cpcjax._trial.opening import create
from tests.support import CLINIC_SETTINGS, noise
from tests.tables.test_files import workbook

AGES, DRUGS = np.random.default_rng(0).uniform(40, 80, 400), {"drug": ["usual", "penicillin"]}
UNITS = {"id": list("abcd"), "age": [50.25, 61.5, 55.0, 70.0]}
pytestmark = pytest.mark.filterwarnings("ignore:only .* units leave")


def start(outcome="yield", **options):
    past = {outcome: 50 + noise()}
    history = History(context={"age": AGES}, action={"drug": "usual"}, outcome=past)
    return Trial(DRUGS, history, CLINIC_SETTINGS, objective="outcome", **options)


def test_an_exclusion_in_a_merged_cell_holds_for_all_its_rows(tmp_path):
    rows = [["id", "age", "exclude_drug"], *([i, 60, None] for i in range(4))]
    rows[1][2] = "penicillin"
    for merged, count in (["C2:C5"], 0), ([], 3):
        (path := tmp_path / "units.xlsx").write_bytes(workbook(rows, merged=merged))
        sheet = start().ask_batch(path, suggestion={"drug": "penicillin"})
        assert sum(sheet["drug"] == "penicillin") == count


@pytest.mark.parametrize("name", ["excluded_drug", "drug_exclude", "excludeDrug", "Exclusions"])
def test_a_column_that_looks_like_an_exclusion_stops_the_round(name):
    with pytest.raises(ValueError, match="call it one of \\['exclude_drug'\\]"):
        (trial := start()).ask_batch(UNITS | {name: [None, "penicillin", None, None]})
    assert len(trial.ask_batch(UNITS | {name: [None] * 4, "exclusive": True})) == 4


def test_a_returned_sheet_must_still_describe_its_units():
    sheet = (trial := start()).ask_batch(UNITS).assign(**{"yield": 50.0})
    with pytest.raises(ValueError, match=r"(?s)row 1 .* 'age' is 55.0, but .* with 61.5.*row 2"):
        trial.tell_batch(sheet.assign(age=sorted(sheet["age"])))
    with pytest.raises(ValueError, match="row 0 of the results: 'yield' is True"):
        trial.tell_batch(sheet.assign(**{"yield": [True, None, None, None]}))
    with pytest.raises(ValueError, match="history outcome is True in row 1"):
        History(action=0.0, outcome=pd.DataFrame({"yield": [55.5, True, 60]}))
    with pytest.raises(ValueError, match="was never asked"):
        trial.tell_batch({"id": np.arange(100_000), "yield": np.full(100_000, 50.0)})
    with pytest.raises(ValueError, match="id 'a ' is in use"):
        trial.ask_batch({"id": ["a "], "age": [60]})
    assert len(trial.tell_batch(sheet.assign(age=[50.3, None, "55,0", 70]))) == 4


@pytest.mark.slow
def test_earlier_runs_of_another_outcome_or_objective_are_refused():
    before = start("impurity")
    before.tell_batch(before.ask_batch(UNITS).assign(impurity=50.0))
    with pytest.raises(ValueError, match=r"outcome lacks \['yield'\], and has \['impurity'\]"):
        start(earlier=before)
    history = History(
        context={"age": AGES}, action={"drug": "usual"}, outcome={"impurity": noise()}
    )
    with pytest.raises(ValueError, match=r"the highest 'impurity', and this one .* lowest 'price'"):
        design = make_design(DRUGS, history, CLINIC_SETTINGS)
        create(replace(design, sheet={"objective": "price", "sign": -1}), runs=before._record)
    runs = History(action=np.ones(400), outcome={"yield": noise()})
    with pytest.raises(ValueError, match=r"earlier outcome has the columns \['yield'\], but"):
        cpcjax.init(
            [0.0, 1.0],
            History(action=0.0, outcome={"impurity": noise()}),
            CLINIC_SETTINGS,
            earlier=runs,
        )
    assert start("impurity", earlier=before)._record.design.earlier.size == 4


def test_units_that_were_measured_many_times_are_pointed_out_and_ordinary_ties_are_not():
    rng = np.random.default_rng(0)
    people = np.column_stack([rng.integers(40, 80, 20), rng.normal(75, 12, 20).round(1)])
    history = History(context=np.tile(people, (20, 1)), action=0.0, outcome=noise())
    with pytest.warns(UserWarning, match=r"only 20 different contexts, as in the rows \[\d+, "):
        Trial([0.0, 1.0], history, CLINIC_SETTINGS)
    age, sex = rng.integers(18, 90, 4000), rng.integers(2, size=4000)
    for ordinary in [age], [age, sex], [age, 2026 - age], [rng.poisson(4, 4000), sex]:
        for rows in 400, 4000:
            with warnings.catch_warnings(action="error"):
                warn_of_repeated_units(np.column_stack(ordinary)[:rows])


def test_bands_from_pandas_cut_are_levels():
    bands = pd.DataFrame({"band": pd.cut(AGES, [40, 60, 80])})
    trial = Trial(DRUGS, History(context=bands, action="usual", outcome=noise()), CLINIC_SETTINGS)
    assert "NO_OVERLAP" not in set(trial.ask_batch(bands[:4].assign(id=range(4)))["reason"])


def test_a_sheet_and_its_columns_are_written_as_text():
    when = pd.Timestamp("2026-03-01 09:00", tz="Europe/Berlin")
    sheet = Sheet({"id": ["=1+1", "bell\a"], "at": when})
    assert "'=1+1" in sheet["id"].to_csv() and "'=1+1" in sheet["id"].dropna().to_frame().to_csv()
    sheet.to_excel(content := io.BytesIO(), index=False)
    assert pd.read_excel(content).iloc[1].tolist() == ["bell ", str(when)]


def test_a_table_is_refused_by_what_it_would_take_once_encoded():
    wide = History(context=np.ones((10, 20_001)), action=0.0, outcome=np.zeros(10))
    for begin in Trial, cpcjax.init:
        with pytest.raises(ValueError, match=r"over the limit of 8 GB: use fewer .* columns"):
            begin([0.0, 1.0], wide, CLINIC_SETTINGS)
    levels = np.resize([f"level {i}" for i in range(490)], 90_000).tolist()
    with pytest.raises(ValueError, match="90,000 rows of 1,961 columns and levels"):
        units = dict.fromkeys("abcd", levels)
        Trial([0, 1], History(context=units, action=0.0, outcome=np.zeros(90_000)), omega=1)
    with pytest.raises(ValueError, match="100,000 points of 1,920 parameters and levels"):
        cpcjax.Space(dict.fromkeys("abcd", levels[:480]), points=100_000)


def test_the_host_programs_mesh_is_left_out_of_a_trial():
    with jax.set_mesh(mesh := jax.make_mesh((1,), ("x",))):
        trial = start()
        trial.ask(context={"age": 60})
        trial.tell(outcome=50)
        assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh
    assert len(trial.log()) == 1
