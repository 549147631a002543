"""A table of units by actions is replayed exactly."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import cpcjax
from cpcjax import Constraint, Settings
from cpcjax._sim.run import set_up
from cpcjax.problems import Table
from tests.support import clearly_above, fixed_action

RNG = np.random.default_rng(0)
UNITS = pd.DataFrame({"site": RNG.choice(["001", "1", "=x"], 600), "age": RNG.integers(0, 3, 600)})
ACTIONS = pd.DataFrame({"drug": ["old", "old", "new", "bad"], "mg": [1, 2, 1, 1]})
OUTCOMES = RNG.normal(0, 0.3, (600, 4)) + np.array([5, 5.5, 7, 1])
GIVEN = {"contexts": UNITS, "actions": ACTIONS, "outcomes": OUTCOMES, "baseline": 0}
BAD = [1.0, 0, 0, 1]  # the levels are sorted: bad, new, old
SETTINGS = Settings(steps=40, alpha=0.2, omega=1.5, search=fixed_action(BAD))


def table(**changes):
    return Table(**GIVEN | changes)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, pytest.param(-1, marks=pytest.mark.release)])
def test_each_step_is_one_unit_under_both_actions(sign):
    """Many units share a context, so the unit cannot be found from that."""
    problem = table(outcomes=sign * OUTCOMES, constraints=Constraint(minimize=sign < 0))
    methods = {"guarded": "cpc", "free": "bo"}
    runs = cpcjax.sweep(problem, SETTINGS, seeds=2, methods=methods).isel(omega=0)
    free, guarded = runs.sel(methods="free"), runs.sel(methods="guarded")
    units = np.abs(free.objective.values[..., None] - OUTCOMES[:, 3]).argmin(axis=-1)
    taken = OUTCOMES[units, problem.rows(guarded.action)]
    assert set(problem.rows(guarded.action).ravel()) == {0, 3}
    np.testing.assert_array_equal(guarded.objective, taken)
    np.testing.assert_array_equal(guarded.outcome[..., 0], sign * taken)
    np.testing.assert_allclose(guarded.baseline_objective, OUTCOMES[units, 0].mean(axis=1))
    np.testing.assert_allclose(guarded.regret, (OUTCOMES[units].max(axis=2) - taken).mean(axis=1))
    assert (free.violations == 40).all() and (guarded.violations <= 8).all()


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.release
def test_the_default_search_finds_the_better_drug(x64):
    with jax.enable_x64(x64):
        runs = cpcjax.sweep(table(), Settings(omega=1.5), seeds=16)
    assert clearly_above(runs.mean_objective - runs.baseline_objective, 1)
    assert not clearly_above(runs.violations, 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constant", "is_free"), [(0.5, False), ({"mg": 0.5}, False), ({"drug": 1, "mg": 0.5}, True)]
)
def test_a_lipschitz_constant_covers_text_only_where_it_is_named(constant, is_free):
    problem = table(constraints=Constraint(lipschitz=constant), contexts=None)
    result = cpcjax.run(problem, SETTINGS)
    assert result.violations == 40 if is_free else 0 < result.violations <= 8


@pytest.mark.release
def test_an_action_outside_the_table_or_a_gap_has_no_result():
    gaps = np.where(np.arange(4) == 3, np.nan, OUTCOMES)
    for problem, action in ((table(), [0, 1.0, 0, 2]), (table(outcomes=gaps), BAD)):
        result = cpcjax.run(problem, replace(SETTINGS, search=fixed_action(action)))
        moves = ~result.trace.is_fallback
        assert np.isnan(result.trace.outcome[moves]).all() and result.flagged == moves.sum() > 0
    assert table().rows([[0, 1, 0, 2], BAD]).tolist() == [-1, 3]


def test_held_out_units_are_not_in_the_history():
    @jax.jit
    def drawn(problem):
        setup = set_up(problem, SETTINGS, jax.random.key(0))
        return setup.task.history.outcome[:, 0], setup.scenes.outcomes[:, 0, 0]

    past, later = map(np.asarray, drawn(table(held_out=True, contexts=None)))
    assert len(set(past)) == 400 and not set(past) & set(later)
    past, later = map(np.asarray, drawn(table(contexts=None)))
    assert len(set(past)) < 400 and set(past) & set(later)


@pytest.mark.parametrize(
    "changes",
    [
        {"baseline": {"mg": 1, "drug": "old"}},
        {"baseline": ACTIONS.iloc[0]},
        {"baseline": ACTIONS[:1]},
        {"baseline": np.int64(0), "outcomes": pd.DataFrame(OUTCOMES)},
        {"outcomes": dict(zip("abcd", OUTCOMES.T, strict=True))},
        {"contexts": pl.from_pandas(UNITS), "actions": pl.from_pandas(ACTIONS)},
    ],
)
def test_every_spelling_gives_the_same_table(changes):
    jax.tree.map(np.testing.assert_array_equal, table(**changes), table())


def test_plain_lists_and_arrays_will_do():
    drugs = table(actions=["a", "b", "c", "d"], baseline="c", contexts=np.arange(600.0))
    doses = table(actions=[0.1, 0.2, 0.3, 0.4], baseline=0.3, contexts=UNITS["site"])
    assert drugs._baseline == doses._baseline == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"baseline": 35}, "position among the 4 actions"),
        ({"baseline": {"drug": "new", "mg": 2}}, "one of the rows of actions"),
        ({"actions": ACTIONS.iloc[[0, 1, 2, 1]]}, "rows 1 and 3 of actions"),
        ({"actions": ACTIONS.assign(mg=[1, 2, np.nan, 1])}, "mg"),
        ({"outcomes": OUTCOMES.T}, "a column for each of the 4 actions"),
        ({"outcomes": np.where(OUTCOMES[7, 0] == OUTCOMES, np.nan, OUTCOMES)}, "row 7, column 0"),
        ({"constraints": Constraint(limits=(2, 10))}, "row 0, column 3"),
        ({"constraints": [Constraint()] * 2}, "one outcome"),
        ({"contexts": UNITS[:5]}, "contexts has 5 rows"),
        ({"history": 600, "held_out": True}, "leaves none"),
        ({"outcomes": np.broadcast_to(1.0, (10**7, 99)), "actions": np.arange(99)}, "GB"),
    ],
)
def test_bad_tables_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        table(**changes)


@pytest.mark.release
def test_a_table_meets_rounds_a_changepoint_a_verdict_and_a_checkpoint(tmp_path):
    better = np.array([0, 1.0, 0, 1])
    search = replace(fixed_action(better), recommend=lambda memory, terms: better)
    pause = cpcjax.Changepoint(at=10, response="recalibrate")
    settings = Settings(
        steps=200, omega=1.5, search=search, batch=4, changepoint=pause, confirm_at=20
    )
    for _ in range(2):
        runs = cpcjax.sweep(table(held_out=True), settings, seeds=4, checkpoint=tmp_path)
    assert (runs.decision == 1).all() and (abs(runs.true_gain - 2) < 0.2).all()


def test_a_frames_columns_are_matched_to_the_actions_by_their_labels():
    def replayed(actions, outcomes):
        problem = Table(actions=actions, outcomes=outcomes, baseline=0, history=1)
        return problem._outcomes[0].tolist()

    pivot = pd.DataFrame({"manure": [7.0], "none": [5.0]})
    assert replayed({"plot": ["none", "manure"]}, pivot) == [5, 7]
    assert replayed({"plot": ["first", "second"]}, pivot) == [7, 5]
    with pytest.raises(ValueError, match="a column for 'none' in the place of 'dung'"):
        replayed({"plot": ["none", "dung"]}, pivot)
    labels = pd.MultiIndex.from_frame(ACTIONS)
    assert replayed(ACTIONS, pd.DataFrame(OUTCOMES, columns=labels).iloc[:, ::-1]) == [*OUTCOMES[0]]
