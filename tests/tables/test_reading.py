"""Each column is read by its type, in every library. Nothing here compiles."""

import datetime
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from cpcjax import Box, Constraint, History, Range, Settings, Space, Trial, init, sweep
from cpcjax._inputs.history import read_history
from cpcjax._inputs.values import Names
from tests.support import DOSING, QUICK

OUTCOME = np.array([1.0, 2.0, 4.0])
DAYS = np.array(["2024-01-01", "2024-01-02", "2024-01-05"], "datetime64[D]")
DATES = {
    **{f"dates in {unit}": DAYS.astype(f"datetime64[{unit}]") for unit in ("ns", "us", "s", "D")},
    **{f"durations in {x}": (DAYS - DAYS[0]).astype(f"timedelta64[{x}]") for x in ("ns", "s")},
    "a list": list(DAYS.astype("datetime64[ns]")),
    "among numbers": [1.0, 2.0, np.timedelta64(5, "ns")],
    "Python's": [datetime.date(2024, 1, day) for day in (1, 2, 5)],
    "pandas": pd.Series(DAYS),
    "with a time zone": pd.Series(DAYS).dt.tz_localize("UTC"),
    "periods": pd.Series(DAYS).dt.to_period("D"),
    "polars": pl.Series(DAYS),
    "Arrow": pa.array(DAYS.astype("datetime64[ns]")),
}


@pytest.mark.parametrize("dates", DATES.values(), ids=DATES)
def test_dates_are_refused_in_every_unit_and_library(dates):
    with pytest.raises(
        ValueError, match=r"context 'seen' is .* in row \d: .*give dates as numbers"
    ):
        History(context={"seen": dates, "age": OUTCOME}, action=1, outcome=OUTCOME)
    for given in ({"context": dates}, {"outcome": dates}, {"action": dates}):
        with pytest.raises(ValueError, match="give dates as numbers"):
            History(**{"action": 1, "outcome": OUTCOME} | given)


def test_dates_beside_numbers_in_a_frame():
    for library in (pd.DataFrame, pl.DataFrame, pa.table):
        frame = library({"seen": DAYS, "age": OUTCOME})
        for given in ({"context": frame}, {"outcome": frame}):
            with pytest.raises(ValueError, match=r"'seen' is .* in row 0: .*give dates as numbers"):
                History(**{"action": 1, "outcome": OUTCOME} | given)


@pytest.mark.parametrize("library", [pa.table, pa.record_batch, pl.DataFrame])
def test_tables_of_numbers(library):
    numbers = library({"age": [50, 60, 70], "kg": [61.5, 70.0, 82.0]})
    history = History(context=numbers, action=library({"mg": [20]}), outcome=numbers)
    assert history.context.tolist() == history.outcome.tolist() == [[50, 61.5], [60, 70], [70, 82]]
    assert read_history(history, Names())[1] == (("age", "kg"), ("mg",), ("age", "kg"))


@pytest.mark.parametrize(
    ("column", "numbers"),
    [
        (pa.array([Decimal("1.50"), Decimal("2.25"), Decimal("3.00")]), [[1.5], [2.25], [3]]),
        (pa.array(["b", "a", "b"]).dictionary_encode(), [[0, 1, 0], [1, 0, 0], [0, 1, 0]]),
        (pa.array(["b", "a", None], pa.large_string()), [[0, 1, 0], [1, 0, 0], [0, 0, 0]]),
        (pa.array([1, None, 3]), [[1, 0, 0], [2, 1, 0], [3, 0, 0]]),
    ],
    ids=["decimal", "dictionary", "large text", "gaps"],
)
def test_arrows_own_types(column, numbers):
    table = pa.table({"x": column})
    for frame in (table, table.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(table)):
        assert History(context=frame, action=1, outcome=OUTCOME).context.tolist() == numbers


def test_a_missing_outcome_is_named_by_row_and_column():
    frame = pd.DataFrame({"relief": OUTCOME, "pain": [1, None, 2]})
    with pytest.raises(ValueError, match=r"'pain' has a missing .* in row 1: fill it in"):
        History(action=1, outcome=frame)


def test_a_series_whose_index_holds_ids_is_a_column():
    past = pd.DataFrame({"site": list("bab"), "mg": [5, 9, 5], "y": OUTCOME}, index=list("pqr"))
    history = History(context=past["site"], action=past["mg"], outcome=past["y"])
    assert history.context[:, 0].tolist() == [0, 1, 0] and history.action.tolist() == [5, 9, 5]


def test_a_lazy_frame_is_refused():
    with pytest.raises(ValueError, match="collect"):
        History(context=pl.LazyFrame({"age": OUTCOME}), action=1, outcome=OUTCOME)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Settings(omega="5%"), "omega must be a number in the outcome's own units"),
        (lambda: Settings(omega="5"), "omega must be a number in the outcome's own units"),
        (lambda: Settings(alpha="5%"), "such as 0.05 for 5%"),
        (lambda: Constraint(threshold="90%"), "threshold must be a number in the outcome's"),
        (lambda: Constraint(limits=("0%", "100%")), "limits must be a number in the outcome's"),
        (lambda: Constraint(lipschitz={"mg": "1%"}), "lipschitz must be a number"),
        (lambda: sweep(DOSING, QUICK, omega=["5%"]), "omega must be a number in the outcome's"),
        (lambda: Range("1", "5"), "Range must be a number, not the text '1': drop the quotes"),
        (lambda: Space({"a": [0, 1]}, at_most=[({"a": 1}, "50%")]), "at_most must be a number"),
        (lambda: History(action=1, outcome=OUTCOME, train_rows="50%"), "give a number of rows"),
        (lambda: Trial([0.0], seed="1"), "seed must be a number, .* drop the quotes"),
        (lambda: init([0.0], None, Settings(), seed="1"), "seed must be a number"),
        (lambda: init(Box(["0%"], ["5%"]), None, Settings()), "plain number"),
    ],
)
def test_a_setting_given_as_text(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (Constraint, "minimize"),
        (partial(Constraint, limits=(0, 1)), "average"),
        (partial(Range, 1, 5), "log"),
        (partial(Range, 1, 5), "integer"),
    ],
)
def test_a_switch_given_as_text(make, name):
    with pytest.warns(UserWarning, match=f"{name} is the text 'False', which counts as True"):
        make(**{name: "False"})
