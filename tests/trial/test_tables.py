"""Tables as people hold them, one unit or a batch at a time."""

import csv
import io
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest

import cpcjax
from cpcjax import History, Range, Reason, Space, Trial, Weights
from cpcjax._inputs import candidates
from cpcjax._tables.encoder import fit_contexts
from cpcjax._tables.read import read_table
from tests.support import QUICK, clinic, noise

USUAL = {"drug": "usual", "mg": 20}
DRUGS = pd.DataFrame({"drug": ["usual", "=new", "=new"], "mg": [20, 10, 20]})
SETTINGS = replace(QUICK, omega=2.0)


def patients(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "site": rng.choice(["Leeds", "@York", None], rows),
            "stage": pd.Categorical(rng.choice([1, 2, 3], rows), categories=[3, 2, 1]),
            "smokes": rng.uniform(size=rows) < 0.3,
            "age": pd.array(rng.integers(40, 60, rows), dtype="Int64"),
        }
    )
    return table.assign(age=table["age"].mask(rng.uniform(size=rows) < 0.2))


PAST = patients()
RELIEF = pd.Series(5.0 * (PAST["site"] == "Leeds") + noise(), name="relief")
UNITS = patients(8, seed=1).assign(id=[f"-{i}+{i}" for i in range(8)])


def start(context=PAST, candidates=DRUGS, **options):
    history = History(context=context, action=USUAL, outcome=RELIEF)
    return Trial(candidates, history, SETTINGS, **options)


def as_polars(frame):
    return pl.DataFrame(
        {k: x.astype(object).where(x.notna(), None).tolist() for k, x in frame.items()}
    )


@pytest.mark.slow
def test_a_trial_speaks_in_the_users_names_and_types(tmp_path):
    trial = start(path=tmp_path / "t")
    row = {"age": None, "smokes": True, "stage": 2, "site": "Leeds"}
    proposal = trial.ask(context=row, baseline_action=USUAL, suggestion=DRUGS.iloc[1])
    assert str(proposal.named) == "{'drug': '=new', 'mg': 10}" and proposal.context == row
    assert proposal.prediction == pytest.approx(5, abs=0.3)
    trial.tell(objective=1, outcome=5.0, action=proposal.named)
    new = trial.ask(context=row | {"site": "Hull"}, baseline_action=USUAL)
    assert new.reason is Reason.NO_OVERLAP and new.named == USUAL
    trial.tell(objective=1, outcome=5.0)
    log = Trial.load(tmp_path / "t").log()
    assert log.equals(trial.log()) and log["context_site"].tolist() == ["Leeds", "Hull"]
    assert log["action_drug"].tolist() == ["=new", "usual"] and not log["is_overridden"].any()
    assert "=new" in [x.get_text() for x in trial.plot().axes[2].get_yticklabels()]
    assert set(trial.recommend(context=row, baseline_action=USUAL).named) == {"drug", "mg"}
    trial.recalibrate(
        History(context=PAST[:200].assign(site="Hull"), action=USUAL, outcome=noise(200))
    )
    assert np.isfinite(trial.ask(context=row | {"site": "Hull"}, baseline_action=USUAL).bound)


@pytest.mark.slow
def test_pandas_polars_and_arrow_give_the_same_decisions():
    found = []
    for library in (pd.DataFrame, as_polars, lambda frame: as_polars(frame).to_arrow()):

        def convert(frame, library=library):  # polars has no category of numbers
            return library(frame.astype({"stage": str} if "stage" in frame else {}))

        trial = start(convert(PAST), convert(DRUGS))
        batch = trial.ask_batch(convert(UNITS[UNITS.columns[::-1]]), baseline_action=USUAL)
        trial.tell_batch(convert(batch.assign(objective=-batch["mg"], relief=5.0)))
        trial.ask(context=convert(PAST[PAST.columns[::-1]][:1]), baseline_action=USUAL)
        trial.tell(objective=0, outcome=5.0)
        found.append(trial.log().drop(columns="at"))
    assert all(log.equals(found[0]) for log in found) and not found[0]["is_fallback"].all()


def test_a_sheet_goes_out_and_comes_back_as_text(tmp_path, compilations):
    trial = start(path=tmp_path / "t")
    sheet = pd.read_csv(
        io.StringIO(trial.ask_batch(UNITS, baseline_action=USUAL).to_csv(index=False))
    )
    sheet.loc[2:, ["objective", "relief"]] = 5.0
    assert len(trial.tell_batch(sheet[::-1])) == 6 and list(trial.awaited) == ["-0+0", "-1+1"]
    cells = [cell for row in csv.reader(io.StringIO(trial.log()[2:].to_csv())) for cell in row]
    assert "'-4+4" in cells and not any(x.startswith(("=", "@", "-4+")) for x in cells)
    compilations.clear()
    more = trial.ask_batch(patients(21).assign(id=range(21)), baseline_action=DRUGS[:1])
    trial.tell_batch(more.assign(objective=0, relief=5.0))
    assert not compilations


def test_bad_batches_name_the_row_and_column_and_store_nothing(tmp_path):
    trial = start(path=tmp_path / "t")
    out = trial.ask_batch(UNITS[:3], baseline_action=USUAL).assign(objective=0, relief=1.0)
    before, rest = (tmp_path / "t").read_bytes(), UNITS[3:].reset_index(drop=True)

    def ask(units, usual=USUAL):
        return lambda: trial.ask_batch(units, baseline_action=usual)

    def tell(**changes):
        return lambda: trial.tell_batch(out.assign(**changes))

    for call, message in (
        (ask(UNITS[2:]), "id '-2.2' in row 0 is in use"),
        (ask(rest.assign(id=[1, 2, 3, 4, 2])), "id 2 in row 4 is in use"),
        (ask(rest.drop(columns="age")), r"lacks \['age'\]"),
        (ask(rest.assign(age=[1, 2, "old", 4, 5])), "row 2 of the units: context 'age' is 'old'"),
        (ask(rest, {"drug": "usul", "mg": 20}), "baseline_action 'drug' is 'usul': use one of"),
        (ask(patients(50).assign(id=range(50))), "only 37 steps are left"),
        (tell(id=["-0+0", "who", "-2+2"]), "row 1 of the results: id 'who' was never asked"),
        (tell(id="-0+0"), "row 1 .* twice"),
        (tell(relief=[1, 2, "high"]), "row 2 of the results: 'relief' is 'high'"),
        (tell(drug=["usual", "old", "usual"]), "row 1 of the results: action 'drug' is 'old'"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert (tmp_path / "t").read_bytes() == before and len(trial.awaited) == 3


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([f"P{i}" for i in range(2000)], "'x' has 2,000 different values .* identifier"),
        ([f"L{i % 600}" for i in range(2000)], "600 levels, over the limit of 500"),
        ([*range(1999), "n.d."], "'x' is 'n.d.' in row 1999"),
        (pd.date_range("2020", periods=2000), "give dates as numbers"),
    ],
)
def test_columns_that_are_no_context(column, message):
    with pytest.raises(ValueError, match=message):
        units = pd.DataFrame({"x": column, "site": "Leeds"})
        Trial([0, 1], History(context=units, action=1, outcome=noise(2000)), omega=1)


@pytest.mark.parametrize(
    "row",
    [{"a": 1, "b": 2}, pd.Series({"a": 1, "b": 2}), pd.DataFrame({"a": [1], "b": [2]}), [[1, 2]]],
)
def test_one_action_holds_for_every_row(row):
    assert History(action=row, outcome=noise(9)).action.tolist() == [[1, 2]] * 9


@pytest.mark.slow
def test_your_functions_get_your_own_columns(tmp_path):
    class Model:
        feature_names_in_ = ("stage", "site", "age", "drug")

        def predict(self, frame):
            assert frame["stage"].dtype == PAST["stage"].dtype and frame["age"].dtype == "Int64"
            return 5.0 * (frame["site"] == "Leeds") * (frame["drug"] == "usual")

    def ratio(row):
        assert isinstance(row["age"], int | None) and isinstance(row["smokes"], bool)
        return 1.0

    given = {"predictor": Model(), "weights": Weights(context_ratio=ratio)}
    start(**given, path=tmp_path / "t")
    row = PAST.query("site == 'Leeds'").iloc[0]
    assert (
        Trial.load(tmp_path / "t", **given).ask(context=row, baseline_action=USUAL).prediction == 5
    )
    numeric = History(context=PAST[["stage", "smokes"]], action=3.0, outcome=noise())
    both_ways = clinic(numeric, predictor=lambda row, dose: row["stage"] + 10 * row[0])
    assert both_ways.ask(context=[2, 0], baseline_action=3).prediction == 22


@pytest.mark.slow
def test_naming_the_baseline_in_a_history_of_several_treatments(tmp_path):
    rare = np.random.default_rng(3).uniform(size=4000) < 0.15
    actions = DRUGS.iloc[np.where(rare, 0, 1)].reset_index(drop=True)
    history = History(action=actions, outcome=noise(4000) * np.where(rare, 10, 1))
    options = {"epsilon": 0.05, "weights": Weights(baseline_action=USUAL)}
    Trial(DRUGS, history, SETTINGS, path=tmp_path / "t", **options)
    named, pooled = Trial.load(tmp_path / "t"), Trial(DRUGS, history, SETTINGS, epsilon=0.05)
    assert named.ask(baseline_action=USUAL).bound == pytest.approx(4.93, abs=1.2)
    assert pooled.ask(baseline_action=USUAL).bound < 2.5


RECIPE = Space(
    {
        "rate": Range(1e-5, 1, log=True),
        "layers": Range(1, 8, integer=True),
        "solvent": ["water", "ethanol"],
        "ph": Range(7.5, 7.5),
        "stirred": True,
        **{part: Range(0, 1) for part in "abcdefgh"},
    },
    at_most=[(dict.fromkeys("abcdefgh", 1), 1.0)],
)


def test_a_space_keeps_its_scales_types_and_constraints():
    table = pd.DataFrame({k: x.values for k, x in candidates.draw(RECIPE, {}, 0).items()})
    assert len(table) > 1900 and table[list("abcdefgh")].sum(axis=1).max() <= 1 + 1e-9
    assert 0.3 < (table["rate"] < 10**-2.5).mean() < 0.7 and table["rate"].between(1e-5, 1).all()
    assert set(table["layers"]) == set(range(1, 9)) and set(table["ph"]) == {7.5}
    assert table["a"].max() > 0.5 and table["a"].mean() == pytest.approx(
        table["h"].mean(), abs=0.05
    )
    with pytest.raises(ValueError, match="no point was found"):
        candidates.draw(Space({"a": Range(0, 1)}, at_most=[({"a": 1}, -1)]), {}, 0)
    with pytest.raises(ValueError, match="no numeric parameter"):
        Space({"a": ["x"]}, at_most=[({"a": 1}, 1)])


@pytest.mark.slow
def test_a_trial_in_a_space(tmp_path):
    usual = {"rate": 1e-3, "layers": 2, "solvent": "water", "ph": 7.5, "stirred": True}
    usual |= dict.fromkeys("abcdefgh", 0.1)
    Trial(RECIPE, History(action=usual, outcome=noise()), SETTINGS, path=tmp_path / "t")
    proposal = Trial.load(tmp_path / "t").ask(baseline_action=usual)
    assert proposal.baseline_action == usual != proposal.named
    assert list(map(type, proposal.named.values())) == list(map(type, usual.values()))
    with pytest.raises(ValueError, match="only a Trial"):
        cpcjax.init(RECIPE, None, SETTINGS)


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["90+", "<9", "9-19", "20 to 89"], [[3], [0], [1], [2]]),
        (["5-9", None, "10-14", "0-4"], [[1, 0], [1, 1], [2, 0], [0, 0]]),
        (["yes", None, "no"], [[0, 1], [0, 0], [1, 0]]),
        (["2-pyridyl", "10-19", "3-4"], [[0, 1, 0], [1, 0, 0], [0, 0, 1]]),
    ],
)
def test_bands_keep_their_order_and_every_level_comes_back(cells, numbers):
    table = read_table({"x": cells}, "context")
    coded = fit_contexts(table, "context")
    found = coded.encode(table, "context")
    assert found[:, :-1].tolist() == numbers and not found[:, -1].any()
    assert [row["x"] for row in coded.rows(found)] == cells
