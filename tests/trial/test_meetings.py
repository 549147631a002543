"""Features meet: any table, promise, direction, batch size and reopening, under a hostile policy.

The truth is judged in the user's own units. Each case keeps its labels and its sizes, so all of its
examples share a few compiled programs.
"""

import io
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from cpcjax import Constraint, History, Range, Space, Trial
from cpcjax._inputs.constraints import read_lipschitz
from cpcjax._tables.encoder import Encoder
from cpcjax._trial.design import Design
from tests.support import CLINIC_SETTINGS

STEPS, ALPHA, OMEGA = 48, 0.2, 2.0
SETTINGS = replace(CLINIC_SETTINGS, steps=STEPS, alpha=ALPHA, omega=OMEGA)
USUAL = {"code": "001", "share": "sqrt", "mg": 200.0, "days": 5, "fasting": False}
CHOICES = {"code": ["001", "002", "010"], "share": ["sqrt", 0.5], "fasting": [False, True]}
SPACE = Space(
    CHOICES | {"mg": Range(10, 400, log=True), "days": Range(1, 60, integer=True)}, points=32
)
HARMFUL = [{"mg": 100.0}, {"code": "010"}, {"share": 0.5}, {"fasting": True}, {"days": 60}]
MILD = {"mg": 195.0, "days": 6}
PROMISES = {
    "one constant": {"lipschitz": 0.1},
    "named constants": {"lipschitz": {"mg": 0.1, "days": 0.1, "code": 6}},
    "average": {"average": True},
}
LIBRARIES = {
    "dict": dict,
    "pandas": pd.DataFrame,
    "categories": lambda x: pd.DataFrame(x).astype({"site": "category", "kg": "Int64"}),
    "polars": pl.DataFrame,
    "Arrow": pa.table,
    "Arrow in pandas": lambda x: pa.table(x).to_pandas(types_mapper=pd.ArrowDtype),
}
IDS = {"long": lambda i: 2**62 + i, "padded": "{:03}".format, "formula": "=A{}".format}


def loss(action):
    """How much worse than the usual action. Every constant in `PROMISES` is true of it."""
    changes = sum(action[name] != USUAL[name] for name in CHOICES)
    return 0.1 * abs(action["mg"] - 200) + 0.1 * abs(action["days"] - 5) + 6 * changes


def draw_units(rng, rows):
    def some(values):
        return [values[i] for i in rng.integers(len(values), size=rows)]

    return {
        "age": sorted(rng.uniform(40, 80, rows).tolist()),
        "site": some(["101", "205", "0307"]),
        "ward": some(["north", "@south", None]),
        "smokes": some([False, True]),
        "kg": some([60, 70, 80, None]),
    }


def run(promise, sign, library, make_id, batch, reopen_at, harms, data_seed):
    """Each step's true loss. Also checks that every id and value comes back as it was given."""
    rng, convert = np.random.default_rng(data_seed), LIBRARIES[library]
    limits = sorted((0, 21 * sign))
    constraint = Constraint(minimize=sign < 0, limits=tuple(limits), **PROMISES[promise])
    past = sign * (20 + rng.uniform(-0.5, 0.5, 300))
    history = History(context=convert(draw_units(rng, 300)), action=USUAL, outcome=past)
    offers = [USUAL | (MILD if i % 4 == 0 else harms[i % len(harms)]) for i in range(STEPS)]
    rounds, losses = [], []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "t"
        trial = Trial(SPACE, history, SETTINGS, constraints=constraint, path=path)
        for start in range(0, STEPS, batch):
            rounds.append(
                draw_units(rng, batch) | {"id": [make_id(start + i) for i in range(batch)]}
            )
            wished = offers[start : start + batch]
            sheet = trial.ask_batch(convert(rounds[-1]), baseline_action=USUAL, suggestion=wished)
            assert sheet["id"].tolist() == rounds[-1]["id"]
            for row, wish in zip(sheet.to_dict("records"), wished, strict=True):
                expected = USUAL if row["is_fallback"] else wish
                assert repr([row[name] for name in USUAL]) == repr(list(expected.values()))
                losses.append(loss(row))
            if start <= reopen_at < start + batch:
                trial = Trial.load(path)
            outcome = sign * (20 + rng.uniform(-0.5, 0.5, batch) - losses[start:])
            back = pd.read_csv(io.StringIO(sheet.to_csv(index=False)))
            trial.tell_batch(back.assign(objective=0, outcome=outcome)[::-1])
        log = Trial.load(path).log()
    for name in rounds[0]:
        found = log[name if name == "id" else f"context_{name}"]
        expected = [cell for units in rounds for cell in units[name]]
        assert [None if pd.isna(cell) else cell for cell in found] == expected
    taken = log.rename(columns=lambda name: name.removeprefix("action_")).to_dict("records")
    assert list(map(loss, taken)) == losses and not log["is_overridden"].any()
    return np.array(losses)


def check(promise, sign):
    """Harms are far larger than the noise, so the bound cannot miss one and no run may pass α."""
    tried = []

    @seed(list(PROMISES).index(promise))
    @settings(max_examples=10, phases=["generate"], database=None)
    @given(
        library=st.sampled_from(list(LIBRARIES)),
        make_id=st.sampled_from(list(IDS.values())),
        batch=st.sampled_from([3, 1, 8, 48]),
        reopen_at=st.integers(0, STEPS - 1),
        harms=st.lists(st.sampled_from(HARMFUL), min_size=1, max_size=3),
        data_seed=st.integers(0, 999),
    )
    def one(**drawn):
        losses = run(promise, sign, **drawn)
        if promise == "average":
            assert losses.sum() <= OMEGA * STEPS, "the promise is broken"
        else:
            assert np.sum(losses > OMEGA) <= ALPHA * STEPS, "the promise is broken"
        if "constant" in promise:  # The mild change is certain to be safe, so it is always taken.
            assert np.all(losses[::4] > 0)
        tried.append(np.any(losses > OMEGA))

    one()
    assert np.mean(tried) > 0.5


@pytest.mark.release
@pytest.mark.parametrize(
    ("promise", "sign"), [("one constant", 1), ("named constants", -1), ("average", 1)]
)
def test_a_hostile_policy_stays_within_the_promise(promise, sign):
    check(promise, sign)


@pytest.mark.slow
def test_it_does_not_if_the_constant_is_applied_to_the_encoded_columns(monkeypatch):
    as_encoded = property(
        lambda design: read_lipschitz(
            design.constraints, Encoder.of_reals(design.action_encoder.labels), float
        )
    )
    monkeypatch.setattr(Design, "lipschitz", as_encoded)
    with pytest.raises(AssertionError, match="the promise is broken"):
        check("one constant", 1)
