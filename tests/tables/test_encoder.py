"""Whatever a table holds comes back from its encoder, and constants land on the right columns."""

import io

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpcjax import Constraint, History, Range, Space
from cpcjax._host import codec
from cpcjax._inputs.constraints import read_lipschitz
from cpcjax._inputs.history import read_history
from cpcjax._inputs.values import Names
from cpcjax._tables.encoder import Encoder, fit_contexts
from cpcjax._tables.frames import Sheet, as_frame
from cpcjax._tables.read import as_rows, read_table
from cpcjax._trial.encoders import fit_encoders

ROWS = 6
CELLS = [
    st.floats(-1e6, 1e6),
    st.integers(-(10**6), 10**6),
    st.booleans(),
    st.text(max_size=4),
    st.sampled_from(["001", "01", "1", "1.0", "1e3", "nan"]),
    st.sampled_from(["<50", "50-69", "70+"]),
]
COLUMNS = st.one_of(st.lists(st.none() | x, min_size=ROWS, max_size=ROWS) for x in CELLS)
LIBRARIES = [
    dict,
    pl.DataFrame,
    pa.table,
    lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    lambda columns: pd.DataFrame(columns, dtype=object),
]


@given(st.lists(COLUMNS, min_size=1, max_size=4), st.sampled_from(LIBRARIES))
def test_every_cell_comes_back_with_its_type(columns, library):
    columns = {f"x{i}": cells for i, cells in enumerate(columns)}
    history = History(context=library(columns), action=1, outcome=np.zeros(ROWS))
    table = history._context.table("context")
    encoder = codec.decode(codec.encode(fit_contexts(table, "context")))
    expected = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    assert repr(as_rows(table)) == repr(encoder.rows(encoder.encode(table, ""))) == repr(expected)


def actions(candidates, usual):
    encoders, numbers = fit_encoders(candidates, History(action=usual, outcome=[0, 1]), None, 0)
    return encoders.action, numbers


@pytest.mark.parametrize(
    "choices",
    [
        ["sqrt", 0.25, 0.5],
        [1, 0.5, 2],
        ["auto", True, 3],
        [10**18 + 1, 10**18 + 2],
        ["1", "01"],
        [False, 5, 10],
        [0.5, True, 2],
    ],
)
def test_choices_keep_their_values_and_types(choices):
    for candidates in ({"x": choices}, Space({"x": choices})):
        encoder, numbers = actions(candidates, {"x": choices[0]})
        found = [row["x"] for row in codec.decode(codec.encode(encoder)).rows(numbers)]
        assert sorted(map(repr, found)) == sorted(map(repr, choices))


@pytest.mark.parametrize("doses", [[20, np.inf, 50], [20.0, np.inf, 50.0]], ids=["whole", "real"])
def test_an_infinite_candidate_is_refused_and_is_no_code(doses):
    with pytest.raises(ValueError, match="'mg' is inf in row 1: it must be finite"):
        actions({"mg": doses}, {"mg": 50})


def test_a_number_from_a_spreadsheet_finds_the_one_level_that_spells_it():
    encoder, _ = actions({"x": ["001", "02", "002"]}, {"x": 1})
    assert encoder.rows(encoder.encode(read_table({"x": 1.0}, ""), "")) == [{"x": "001"}]
    for unclear in (2, "1"):
        with pytest.raises(ValueError, match="use one of"):
            encoder.encode(read_table({"x": unclear}, ""), "")


def test_categories_of_numbers_are_labels_unless_they_are_ordered():
    frame = pd.DataFrame(
        {"site": pd.Categorical([7, 9]), "stage": pd.Categorical([2, 1], ordered=True)}
    )
    encoder = fit_contexts(table := read_table(frame, ""), "")
    assert encoder.labels[:3] == ("site = 7", "site = 9", "stage")
    assert encoder.one_hot_groups == ((0, 1),)
    pd.testing.assert_frame_equal(as_frame(encoder.decode(encoder.encode(table, ""))), frame)


def test_digits_that_are_read_as_numbers_say_so():
    weights = {"kg": [f"{50 + i / 10}" for i in range(100)]}
    with pytest.warns(UserWarning, match="too many to be levels"):
        assert fit_contexts(read_table(weights, ""), "context").is_plain
    history = History(context={"site": ["101", "205"]}, action=1, outcome=[0, 1])
    assert history.context.tolist() == [[101], [205]]
    with pytest.warns(UserWarning, match=r"\['site'\], and it is read as numbers here"):
        read_history(history, Names())


def test_a_history_with_text_is_still_a_pytree():
    history = History(context={"site": ["b", "a", "c"]}, action="usual", outcome=[0, 1, 2])
    rest = jax.jit(lambda whole: jax.tree.map(lambda column: column[1:], whole))(history)
    assert rest._context.table("context")["site"].tolist() == ["a", "c"]


SPACE = Space(
    {
        "drug": ["new", "usual"],
        "mg": Range(10, 400, log=True),
        "days": Range(1, 9, integer=True),
        "fasting": [False, True],
    },
    points=8,
)
INF = np.inf


@pytest.mark.parametrize(
    ("stated", "constants", "is_log"),
    [
        (0.1, [INF, INF, 0.1, 0.1, INF], True),
        ([8, 0.1, 2, 3], [4, 4, 0.1, 2, 3], True),
        ({"fasting": 3, "days": 2, "mg": 0.1, "drug": 8}, [4, 4, 0.1, 2, 3], True),
        ({"mg": 0.1}, [INF, INF, 0.1, INF, INF], True),
        ([1, 7, 0.1, 2, 3], [1, 7, 0.1, 2, 3], True),
        ({"drug = new": 1, "drug = usual": 7, "log mg": 9}, [1, 7, 9, INF, INF], False),
    ],
)
def test_lipschitz_constants_in_the_users_names_and_units(stated, constants, is_log):
    encoder, _ = actions(SPACE, {"drug": "usual", "mg": 200, "days": 3, "fasting": False})
    found = read_lipschitz((Constraint(lipschitz=stated), Constraint()), encoder, float)
    np.testing.assert_array_equal(found.constants, [constants, [np.nan] * 5])
    assert found.is_log.tolist() == [False, False, is_log, False, False]


@pytest.mark.parametrize(
    ("stated", "message"), [({"dose": 1}, r"names \['dose'\]"), ([1, 2], "or 4 with one for each")]
)
def test_lipschitz_constants_that_fit_no_column(stated, message):
    encoder, _ = actions(SPACE, {"drug": "usual", "mg": 200, "days": 3, "fasting": False})
    with pytest.raises(ValueError, match=message):
        read_lipschitz((Constraint(lipschitz=stated),), encoder, float)


def test_a_constant_under_another_name_fits_only_a_column_that_has_none():
    stated = (Constraint(lipschitz={"grams": 0.1}),)
    for candidates in ({"mg": [20, 50]}, [20, 50], Space({"mg": Range(20, 50, log=True)})):
        with pytest.raises(ValueError, match=r"names \['grams'\], but .* are \['mg'\]"):
            read_lipschitz(stated, actions(candidates, {"mg": 50})[0], float)
    assert read_lipschitz(stated, Encoder.of_reals(["action"]), float).constants.tolist() == [[0.1]]


def test_a_constant_for_a_column_called_type_is_stored():
    stated = {"type": 3.0, "mg": 0.1}
    assert codec.decode(codec.encode(Constraint(lipschitz=stated))).lipschitz == stated


def test_excel_keeps_long_ids_and_formulas_as_text():
    pytest.importorskip("openpyxl")
    Sheet({"id": [10**18 + 1], "drug": ["=new"]}).to_excel(file := io.BytesIO(), index=False)
    assert pd.read_excel(file, dtype=str).to_numpy().tolist() == [[str(10**18 + 1), "'=new"]]
