"""What a trial is given besides its history: earlier runs, exclusions, a space's blocks, and the
defaults for the objective and the baseline's action."""

import copy
import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import cpcjax
from cpcjax import Constraint, History, Range, Reason, Search, Settings, Space, Trial, Weights

USUAL = {"supplier": "ash", "mg": 50}
OPTIONS = pd.DataFrame(
    [(supplier, mg) for supplier in ("ash", "birch", "=cedar") for mg in (30, 40, 50)],
    columns=["supplier", "mg"],
)
BIRCH = {"supplier": "birch", "mg": 30}
COST = Constraint(minimize=True)
# It keeps its brief where a test can see it, and wants the fourth candidate, whatever is excluded.
STUBBORN = Search(
    init=lambda brief: (brief.candidates, brief.earlier, brief.is_usual),
    suggest=lambda memory, terms: memory[0][3],
    learn=lambda memory, seen: memory,
    recommend=lambda memory, terms: memory[0][3],
)
SETTINGS = Settings(steps=60, alpha=0.3, omega=3.0, search=STUBBORN)


def units(rows, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"site": rng.choice(["east", "west"], rows), "age": rng.uniform(size=rows)})


def past(**parts):
    cost = pd.Series(np.random.default_rng(1).normal(10, 0.3, 400), name="cost")
    return History(**{"context": units(400), "action": USUAL, "outcome": cost} | parts)


def start(candidates=OPTIONS, history=None, **options):
    options = {"constraints": COST, "objective": "outcome"} | options
    return Trial(candidates, history or past(), SETTINGS, **options)


UNIT = {"site": "east", "age": 0.5}


@pytest.fixture(scope="module")
def fresh():
    return start()


@pytest.fixture
def trial(fresh):
    return copy.copy(fresh)


@pytest.mark.parametrize(
    ("exclude", "is_excluded"),
    [
        (None, False),
        ({}, False),
        ({"supplier": []}, False),
        ({"supplier": None}, False),
        ({"supplier": "birch"}, True),
        ({"supplier": {"=cedar", "ash"}}, False),
        ({"supplier": ["=cedar"], "mg": [30]}, True),
        ({"mg": np.array([40, 50])}, False),
        ({"mg": pd.Series([30.0])}, True),
        ({"mg": "30"}, True),
        ({"mg": Range(0, 30)}, True),
        ({"mg": [Range(30.5, 99)]}, False),
        ([BIRCH], True),
        ([{"supplier": "birch", "mg": 40}, {"supplier": "ash", "mg": 30}], False),
        ([{"supplier": ["birch", "ash"], "mg": Range(20, 35)}], True),
        ([{"supplier": "birch"}], True),
        ([("birch", 30)], True),
        (OPTIONS, True),
        (OPTIONS.drop(3), False),
        (OPTIONS.iloc[:0], False),
    ],
)
def test_the_guard_refuses_what_is_excluded_and_nothing_else(trial, exclude, is_excluded):
    expected = (USUAL, Reason.EXCLUDED) if is_excluded else (BIRCH, Reason.CANDIDATE)
    proposal = trial.ask(context=UNIT, exclude=exclude)
    assert (proposal.named, proposal.reason) == expected


@pytest.mark.parametrize(
    ("exclude", "words"),
    [
        ({"suplier": "birch"}, r"not a column of the actions: use one of \['supplier', 'mg'\]"),
        ({"supplier": "Birch"}, "not one of its levels: use one of .*'birch'"),
        ({"supplier": Range(0, 1)}, "not one of its levels"),
        ({"mg": "high"}, "give a number, or a Range"),
        ({"mg": 41}, "no candidate has that value. The nearest is 40"),
        ({"mg": pd.Timestamp(0)}, "give dates as numbers"),
        ("birch", "give whole actions, or a dict"),
        ({"mg": np.zeros(10**7)}, "over the limit of 1,024"),
    ],
)
def test_a_bad_exclusion_names_its_cure_and_stores_nothing(trial, exclude, words):
    with pytest.raises(ValueError, match=words):
        trial.ask(context=UNIT, exclude=exclude)
    assert trial.pending is None


def test_a_new_exclusion_compiles_nothing(trial, compilations):
    trial.ask(context=UNIT, id=0)
    compilations.clear()
    for id, exclude in enumerate([{"mg": [40, 50]}, OPTIONS, {"supplier": "ash"}], start=1):
        trial.ask(context=UNIT, id=id, exclude=exclude)
    assert not compilations


def test_a_pending_proposal_is_not_handed_out_once_it_is_excluded(trial):
    trial.ask(context=UNIT)
    assert trial.ask(context=UNIT, exclude={"mg": 40}).named == BIRCH
    with pytest.raises(ValueError, match="give that unit the baseline's action"):
        trial.ask(context=UNIT, exclude={"mg": 30})


@pytest.mark.slow
def test_a_batch_excludes_for_all_and_for_each_and_is_replayed(tmp_path):
    trial = start(path=tmp_path / "t", safe_actions=[BIRCH])
    table = units(6, 2).assign(id=list("abcdef"))
    each = {"b": {"supplier": "birch"}, "e": pd.concat([OPTIONS] * 3), "f": {"supplier": "ash"}}
    with pytest.raises(ValueError, match="'g', which is not the id of one of these units"):
        trial.ask_batch(table, exclude_each={"g": {"mg": 30}})
    with pytest.raises(ValueError, match="for id 'b', exclude has 'oak'"):
        trial.ask_batch(table, exclude_each={"b": {"supplier": "oak"}})
    sheet = trial.ask_batch(table, exclude={"mg": 40}, exclude_each=each)
    assert list(sheet["reason"] == "EXCLUDED") == [False, True, False, False, True, False]
    for id in "abcdef":
        trial.tell(id=id, outcome=10.0)
    best = trial.recommend_batch(table, exclude_each=[each.get(id) for id in table["id"]])
    assert list(best["supplier"]) == list(sheet["supplier"])
    assert trial.recommend(context=UNIT, exclude={"mg": 30}).reason is Reason.EXCLUDED
    suggested = trial.ask(
        context=UNIT, suggestion=BIRCH | {"mg": 33}, exclude={"mg": Range(31, 35)}
    )
    assert suggested.reason is Reason.EXCLUDED
    log = Trial.load(tmp_path / "t", settings=SETTINGS).log()
    pd.testing.assert_frame_equal(log, trial.log())
    assert list(log["excluded"][:2]) == ["mg = 40", "mg = 40; supplier = birch"]


@pytest.mark.slow
def test_an_excluded_step_is_no_evidence_whichever_way_the_coin_fell(trial):
    trial.confirm(action=BIRCH)
    for step in range(40):
        trial.ask(context=units(1, step), exclude={"supplier": "birch"} if step % 2 else None)
        trial.tell(outcome=10.0)
    log = trial.log()
    left_out, others = log[1::2], log[::2]
    assert set(left_out["reason"]) == {"CONTROL", "EXCLUDED"} and left_out["arm"].isna().all()
    assert set(others["arm"]) == {"policy", "control"} and trial.verdict().evidence == 20


def test_the_objective_is_the_outcome_and_is_typed_once(trial):
    history = trial._record.design.history
    np.testing.assert_array_equal(history.objective, -history.outcome.ravel())
    trial.ask(context=UNIT)
    with pytest.raises(ValueError, match=r"negated as that is minimised.*give the outcome alone"):
        trial.tell(objective=9.0, outcome=9.0)
    trial.tell(outcome=9.0)
    trial.correct(outcome=9.5)
    with pytest.raises(ValueError, match="give the outcome alone"):
        trial.correct(objective=1.0)
    trial.ask(context=UNIT)
    trial.give_up()
    np.testing.assert_array_equal(trial.log()["objective"], [-9.5, np.nan])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"objective": "cost"}, 'objective must be "outcome"'),
        ({"objective": np.zeros(400)}, 'objective must be "outcome"'),
        ({"constraints": [COST, COST]}, "needs a single outcome"),
        ({"history": past(objective=np.ones(400))}, "the history has the objective 1"),
        ({"earlier": OPTIONS}, "earlier must be a cpcjax.History"),
        ({"earlier": History(action=BIRCH, outcome=[1.0])}, r"context lacks \['site', 'age'\]"),
        ({"earlier": History(action=BIRCH, outcome=np.ones(20_001))}, "over the limit of 20,000"),
        (
            {"earlier": History(context=units(2), action=BIRCH | {"pH": [6, 7]}, outcome=[1, 2])},
            r"also differ in \['pH'\]",
        ),
    ],
)
def test_what_cannot_be_used_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        start(**options)


@pytest.mark.slow
def test_the_default_baseline_is_the_one_that_the_rows_show():
    mixed = past(action=OPTIONS.iloc[np.arange(400) % 2 + 1].reset_index(drop=True))
    trial = start(history=mixed, objective=None)
    with pytest.raises(ValueError, match=r"no single action.*baseline_action="):
        trial.ask(context=UNIT)
    trial.recalibrate(past(action=USUAL | {"mg": 40}))
    assert trial.ask(context=UNIT).baseline_action == USUAL | {"mg": 40}
    with pytest.raises(TypeError, match="tell needs objective"):
        trial.tell(outcome=1.0)
    named = start(history=mixed, weights=Weights(baseline_action=USUAL))
    assert named.ask(context=UNIT).baseline_action == USUAL
    design = named._record.design
    is_usual = [x == USUAL for x in design.action_encoder.rows(design.history.action)]
    assert list(named.state.search.memory[2]) == is_usual and sum(is_usual) == 200


def earlier_of(trial):
    """What the search was given, in the user's names."""
    rows, design = trial.state.search.memory[1], trial._record.design
    tables = design.context_encoder.rows(rows.context), design.action_encoder.rows(rows.action)
    frame = pd.concat(map(pd.DataFrame, tables), axis=1)
    return frame.assign(outcome=np.ravel(rows.outcome), objective=np.asarray(rows.objective))


@pytest.mark.slow
def test_earlier_trials_chain_through_names_and_values(tmp_path):
    runs = History(
        context={"age": [0.1, 0.2, 0.3], "site": ["west", "north", "east"], "note": [1, 2, 3]},
        action={"mg": [35, 30, 30], "supplier": ["birch", "ash", "oak"]},
        outcome=[1.0, 2.0, 3.0],
    )
    with pytest.warns(
        UserWarning, match=r"2 of the 3 earlier.*'north'.*'supplier' is 'oak'"
    ) as caught:
        first = start(earlier=runs)
    assert caught[0].filename == __file__
    for action in BIRCH, {"supplier": "=cedar", "mg": 40}, USUAL:
        first.ask(context=UNIT)
        with warnings.catch_warnings(action="ignore"):
            first.tell(outcome=None if action is USUAL else 9.0, action=action)
    first.correct(step=1, outcome=8.0)
    space = Space({"mg": Range(10, 100, log=True), "supplier": ["oak", "birch", "ash"]}, points=16)
    history = past(context=units(400)[["age", "site"]])
    with pytest.warns(UserWarning, match=r"1 of the 4 earlier.*'supplier' is '=cedar'"):
        second = start(space, history, earlier=first, path=tmp_path / "t")
    expected = {
        "age": [0.1, 0.5, 0.5],
        "site": ["west", "east", "east"],
        "mg": [35.0, 30.0, 50.0],
        "supplier": ["birch", "birch", "ash"],
        "outcome": [-1, -8, np.nan],  # oriented
        "objective": [-1, -8, np.nan],
    }
    for each in second, Trial.load(tmp_path / "t", settings=SETTINGS):
        pd.testing.assert_frame_equal(earlier_of(each), pd.DataFrame(expected))


@pytest.mark.slow
def test_no_earlier_run_changes_the_guard(fresh):
    """With none at all the program is another, which may round differently."""

    def guard(trial):
        return replace(trial.state.guard, key=None, coins=None)

    def after(outcome):
        contexts = units(50, 3).assign(age=99.0)
        runs = History(context=contexts, action=BIRCH, outcome=np.full(50, outcome))
        return jax.tree.leaves(guard(start(earlier=runs)))

    for none, wild, tame in zip(jax.tree.leaves(guard(fresh)), after(-1e6), after(1), strict=True):
        np.testing.assert_array_equal(wild, tame)
        np.testing.assert_allclose(np.float64(wild), np.float64(none), rtol=1e-12, atol=1e-12)


def test_tied_parameters_share_a_block():
    parameters = {"a": Range(0, 1), "kind": ["x", "y"], "b": Range(0, 1), "c": [1, 2], "d": 3}
    ties = [({"c": 1, "b": 1}, 2.5), ({"a": 1, "b": 1}, 1)]
    found = cpcjax._inputs.candidates.blocks(Space(parameters, at_most=ties))
    assert found == {"a": 0, "kind": 1, "b": 0, "c": 0, "d": 2}


def _crossed(brief):
    """Each block from another row."""
    assert brief.blocks == (0, 1, 1, 1, 0, 2)
    return brief.candidates[np.array(brief.blocks), np.arange(6)]


@pytest.mark.slow
def test_an_action_that_is_assembled_from_blocks_serves_everywhere(tmp_path):
    search = Search(
        init=_crossed,
        suggest=lambda action, terms: action,
        learn=lambda action, seen: action,
        recommend=lambda action, terms: action,
    )
    space = Space(
        {"a": Range(0, 1), "kind": list("xyz"), "b": Range(0, 1), "rate": Range(1, 99, log=True)},
        at_most=[({"a": 1, "b": 1}, 1)],
        points=16,
    )
    settings = Settings(steps=60, alpha=0.3, omega=3.0, search=search)
    history = past(context=None, action={"a": 0.2, "kind": "x", "b": 0.2, "rate": 10})
    slope = Constraint(lipschitz={"a": 1, "b": 1, "rate": 0.001, "kind": 0.1})
    Trial(space, history, settings, objective="outcome", constraints=slope, path=tmp_path / "t")
    trial = Trial.load(tmp_path / "t", settings=settings)
    design, action = trial._record.design, trial.recommend().named
    assert action not in design.action_encoder.rows(design.candidates)
    with pytest.raises(ValueError, match="not one of this trial's candidates"):
        trial.confirm(action=action | {"a": 0.99, "b": 0.99})
    copy.copy(trial).confirm(action=action)
    assert trial.ask().named == action
    assert not trial.tell(outcome=-99.0, action=action).is_flagged  # certain, by its slope
    assert not trial.log()["is_overridden"].any() and trial.plot().axes
