"""More steps, more candidates, known costs, and exports that list only some of the units."""

import copy
import os
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import cpcjax
from cpcjax import Constraint, History, Settings, Trial
from tests.support import GIVEN_PRIORS, ROOT, summary_of
from tests.trial.test_report import shown, written

pytestmark = pytest.mark.filterwarnings("ignore:only .* units leave the baseline")
slow = pytest.mark.slow
GAINS = {"usual": 0, "cheap": 8, "dear": 14, "poor": -8, "late": 30}
PRICES = {"usual": 2, "cheap": 3, "dear": 22, "poor": 0, "late": 4}
AVERAGE = Constraint(average=True, limits=(0, 100))


def options(*ligands, priced=False):
    table = pd.DataFrame({"ligand": np.repeat(ligands, 2), "hours": [1, 2] * len(ligands)})
    return table.assign(price=table["ligand"].map(PRICES)) if priced else table


def units(ids):
    draws = np.array([np.random.default_rng(id).uniform(size=2) for id in ids])
    return pd.DataFrame({"id": ids, "purity": draws[:, 0]}), 25 + 10 * draws[:, 0] + 16 * draws[
        :, 1
    ]


def start(priced=False, constraints=AVERAGE, settings=None, **more):
    past, yields = units(10**6 + np.arange(400))
    usual = {"ligand": "usual", "hours": 1}
    return Trial(
        options("usual", "cheap", "dear", "poor", priced=priced),
        History(context=past[["purity"]], action=usual, outcome=pd.Series(yields, name="yield")),
        settings or Settings(steps=60, omega=12.0, batch=10),
        constraints=constraints,
        objective="outcome",
        cost="price" if priced else None,
        **more,
    )


def ask(trial):
    return trial.ask_batch(units(int(trial.state.step) + len(trial.awaited) + np.arange(10))[0])


def tell(trial, sheet):
    yields = units(sheet["id"])[1] + sheet["ligand"].map(GAINS)
    return trial.tell_batch(sheet.assign(**{"yield": yields}))


def play(trial, rounds):
    return pd.concat([tell(trial, ask(trial)) for _ in range(rounds)])


def assert_same(log, other):
    pd.testing.assert_frame_equal(log.drop(columns="at"), other.drop(columns="at"), rtol=1e-9)


@pytest.fixture(scope="module")
def searched():
    trial = start(priced=True)
    play(trial, 4)
    return trial


@pytest.fixture(scope="module")
def grown(tmp_path_factory):
    """It grows while a sheet is out, and is extended again during its confirmation."""
    path = tmp_path_factory.mktemp("grown") / "t"
    trial, seen = start(priced=True, path=path), {"path": path}
    play(trial, 4)
    out, seen["before"] = ask(trial), trial.log()
    seen["account"] = summary_of(trial).promises[0]
    trial.extend(steps=40)
    trial.add_candidates(options("cheap", "late", priced=True))
    seen["after"], seen["new account"] = trial.log(), summary_of(trial).promises[0]
    tell(trial, out)
    seen["next"] = play(trial, 3)
    trial.confirm()
    play(trial, 2)
    seen["undecided"] = trial.verdict()
    trial.extend(steps=60)
    seen["extended"] = trial.verdict()
    play(trial, 6)
    return trial, seen


@slow
def test_growing_changes_nothing_that_has_happened(grown):
    trial, seen = grown
    assert_same(seen["before"], seen["after"])
    old, new = seen["account"], seen["new account"]
    assert (new.spent, new.held) == pytest.approx((old.spent, old.held)) and old.held > 0
    assert (old.allowed, new.allowed) == (12 * 60, 12 * 100)
    assert list(trial.log()["id"]) == list(range(160))


@slow
def test_the_search_soon_tries_a_new_level_and_keeps_what_it_knew(grown):
    trial, seen = grown
    ligands = seen["next"]["action_ligand"]
    assert "late" in set(ligands[:10]) and set(ligands[20:]) == {"late"}
    assert {case.action["ligand"] for case in trial.rule().cases} == {"late"}
    assert len(trial.effects()) == 10  # the candidates that it had are not listed twice


@slow
def test_a_confirmation_keeps_its_evidence_and_goes_on_to_an_answer(grown):
    trial, seen = grown
    before, after, last = seen["undecided"], seen["extended"], trial.verdict()
    assert before.decision == "undecided" and "trial.extend" in str(before)
    assert after.objective == pytest.approx(before.objective, nan_ok=True)
    assert (after.evidence, after.steps_left, after.confidence) == (before.evidence, 60, 0.95)
    assert after.loss_bound == pytest.approx(before.loss_bound)
    assert last.decision == "adopt" and last.steps == 80
    assert (
        last.objective.low < GAINS["late"] - PRICES["late"] + PRICES["usual"] < last.objective.high
    )
    assert last.outcome.estimate - last.objective.estimate == pytest.approx(2, abs=0.7)


@slow
def test_it_replays_exactly_and_is_in_the_report(grown, tmp_path):
    trial, seen = grown
    corrected = copy.copy(trial)
    corrected.correct(step=3, outcome=trial.log()["outcome"][2])
    for other in Trial.load(seen["path"]), pickle.loads(pickle.dumps(trial)), corrected:
        assert_same(*(x.log().drop(columns="corrected_from") for x in (trial, other)))
        assert other.verdict().objective == trial.verdict().objective
    text = shown(written(trial, tmp_path))
    assert "extended to 100 steps" in text and "extended to 160 steps" in text
    assert "2 candidates added (ligand = late, hours = 1; ligand = late, hours = 2)" in text
    assert "more yield net of price for each unit" in text and "Mean price" in text


@slow
def test_what_cannot_be_added_changes_nothing(grown, searched):
    late, trial = options("late", priced=True), copy.copy(searched)
    for call, message in [
        (lambda: trial.extend(steps=0), "whole number"),
        (lambda: trial.extend(steps=None), "whole number"),
        (lambda: trial.extend(steps=10**6), "over the limit"),
        (lambda: trial.add_candidates(options("late")), "must be a table that has it"),
        (
            lambda: trial.add_candidates(late.assign(price=[1, None])),
            "missing or infinite in row 1",
        ),
        (lambda: trial.add_candidates(late.assign(hours="long")), "real numbers"),
        (lambda: trial.add_candidates(late.drop(columns="hours")), r"lacks \['hours'\]"),
        (lambda: trial.add_candidates(late[:0]), "no rows"),
        (lambda: trial.add_candidates(options("dear", priced=True)), "every one of these"),
        (lambda: trial.add_candidates(late.assign(ligand="dear")), "costs 22 and 4"),
        (lambda: grown[0].add_candidates(late.assign(hours=3)), "a policy is frozen"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert trial._record.stored == searched._record.stored


@slow
def test_the_search_knows_a_cost_before_it_has_tried_the_action(searched):
    """Without the costs, which is the control, the dear ligand is the best."""
    free = start()
    assert play(free, 4)["action_ligand"][20:].mode()[0] == "dear"
    log, effects = searched.log(), searched.effects().groupby("ligand").mean()
    assert log["action_ligand"][20:].mode()[0] == searched.recommend().named["ligand"] == "cheap"
    assert "dear" not in set(log["action_ligand"][:10])
    assert log["cost"].equals(log["action_ligand"].map(PRICES).astype(float))
    extra = pd.Series(PRICES)[effects.index] - PRICES["usual"]
    np.testing.assert_allclose(effects["yield_gain"] - effects["gain"], extra, atol=1e-6)


@pytest.mark.release
def test_an_action_that_gains_less_than_it_costs_is_rejected():
    for priced, decision in (False, "adopt"), (True, "reject"):
        trial = start(priced, settings=Settings(steps=200, omega=12.0, batch=10))
        trial.confirm(action={"ligand": "dear", "hours": 1})
        play(trial, 20)
        assert trial.verdict().decision == decision


@pytest.mark.release
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_under_the_promise_for_each_step(preset):
    settings = Settings(steps=30, alpha=0.3, omega=25.0, preset=preset)
    trial = start(True, Constraint(), settings)
    play(trial, 2)
    pending = trial.ask(context={"purity": 0.5})
    log, epsilon, budget = trial.log(), np.asarray(trial.state.epsilon), int(trial.state.budget)
    with pytest.warns(UserWarning, match="did not depend on the results"):
        trial.extend(steps=60)
    trial.add_candidates(options("late", priced=True))
    assert_same(log, trial.log())
    assert trial.pending.named == pending.named and trial.state.epsilon == pytest.approx(epsilon)
    assert budget < int(trial.state.budget) == np.ceil(90 * (0.3 - epsilon[0]) - 1e-9) - 1
    assert trial.ask(context={"purity": 0.5}).bound == pytest.approx(pending.bound)
    trial.give_up()
    assert trial.ask(context={"purity": 0.5}).bound == pytest.approx(pending.bound, rel=1e-12)
    trial.tell(outcome=40.0)
    with warnings.catch_warnings(action="ignore"):
        tried = set(play(trial, 3)["action_ligand"])
    assert "late" in tried or settings.preset.kernels == "linear"  # those find no action safe here
    assert any("was extended" in warning for warning in summary_of(trial).warnings)


def plain(**options):
    history = History(action=1.0, outcome=np.random.default_rng(0).normal(size=400))
    return Trial(
        options.pop("candidates", [0.0, 1.0]),
        history,
        Settings(omega=9.0, **GIVEN_PRIORS),
        **options,
    )


SEARCHES = {
    "adaptive": "default",
    "linear": "default",  # under a randomised promise
    "safeopt": cpcjax.Rules(acquisition="uncertainty"),
    "a model of q": cpcjax.Rules(model="q"),
    "linear kernels": cpcjax.Rules(kernels="linear"),
}


def priced_trial(search, unit, cost="price"):
    """The history has no objective, so nothing says how large a gain might be."""
    priced = {"drug": ["usual", "a", "b", "c"], "price": unit * np.array([1.0, 6, 8, 10])}
    past = None if search == "linear" else unit * np.random.default_rng(0).normal(40, 8, 400)
    promise = Constraint(average=True, limits=(0, 100 * unit), randomised=True)
    return Trial(
        priced if cost else {"drug": priced["drug"]},
        History(action={"drug": "usual"}, outcome=past),
        Settings(steps=96, omega=60 * unit, alpha=0.2, preset=SEARCHES[search]),
        constraints=promise if search == "linear" else None,
        cost=cost,
    )


@pytest.mark.release
@pytest.mark.parametrize("search", SEARCHES)
def test_costs_with_no_past_objective_waste_no_round_in_any_unit(search):
    """A search that weighed a price of 5 against gains of about 1 would try nothing."""

    def first_round(unit):
        return list(priced_trial(search, unit).ask_batch({"id": range(24)})["drug"])

    drugs = first_round(1.0)
    assert {"a", "b"} <= set(drugs) and drugs == first_round(1 / 64) == first_round(64.0)


@pytest.mark.release
def test_safeopt_does_not_spend_a_round_on_the_baselines_unknown_objective():
    """The baseline's action is the first candidate, so it wins every tie."""
    sheet = priced_trial("safeopt", 1.0, cost=None).ask_batch({"id": range(24)})
    assert set(sheet["drug"]) == {"usual", "a", "b", "c"}


@pytest.mark.release
def test_nor_does_it_when_only_the_baselines_results_are_late():
    trial = priced_trial("safeopt", 1.0)
    sheet = trial.ask_batch({"id": range(24)})
    sheet["outcome"], sheet["objective"] = 40.0, 40.0 + 12 * (sheet["drug"] == "b")
    trial.tell_batch(sheet[sheet["drug"] != "usual"])
    assert (trial.ask_batch({"id": range(24, 48)})["drug"] == "b").sum() >= 12


@pytest.mark.release
@pytest.mark.parametrize("search", [name for name in SEARCHES if name != "linear kernels"])
def test_nor_do_costs_stall_a_search_whose_objective_has_no_noise(search):
    """The baseline's results are then all the same, and never show a scale. Linear kernels have no
    intercept, so they expect 0 of an untried action, and stay on a baseline that gives 40."""
    trial, rng = priced_trial(search, 1.0), np.random.default_rng(1)
    for _ in range(30):
        drug = trial.ask().named["drug"]
        trial.tell(objective=40 + 25 * (drug == "b"), outcome=rng.normal(40, 8))
    assert trial.recommend().named["drug"] == "b"


@pytest.mark.release
def test_plain_numbers_a_box_and_confidence():
    trial = plain()
    trial.add_candidates([0.5, 1.0, 0.5])
    assert sorted(trial.effects()["action"]) == [0, 0.5, 1]
    with pytest.raises(ValueError, match="Box"):
        plain(candidates=cpcjax.Box(0.0, 1.0)).add_candidates([2.0])
    trial = plain(confidence=0.9)
    with pytest.raises(ValueError, match="with confidence"):
        trial.extend(steps=10)
    assert "0 of 100 steps" in repr(trial)


@pytest.mark.parametrize(
    ("candidates", "message"),
    [
        ([0.0, 1.0], "must be a table that has it"),
        (cpcjax.Box(0.0, 1.0), "must be a table that has it.*not a list, a Box or a Space"),
        ({"mg": [0, 2], "price": [1, 2]}, "baseline's action .* has no cost"),
        ({"mg": [0, 1, 0], "price": [1, 2, 3]}, "costs 1 and 3"),
        ({"mg": [0, 1], "price": [1, np.inf]}, "missing or infinite"),
        ({"mg": range(10_001), "price": range(10_001)}, "at most 10,000"),
    ],
)
def test_a_cost_that_is_not_known_is_refused(candidates, message):
    with pytest.raises(ValueError, match=message):
        plain(candidates=candidates, cost="price")


@slow
def test_absent_units_are_filled_in_only_when_asked_and_only_in_the_listed_sheets(
    searched, tmp_path
):
    trial = copy.copy(searched)
    first, second = ask(trial), ask(trial)
    export = {"id": [41, 43, 45], "yield": [50.0, None, 60.0]}
    assert len(copy.copy(trial).tell_batch(export)) == 2
    for table, value, message in [
        (export, -1, "absent units.* outside its limits"),
        (export, np.nan, "finite"),
        ({"id": [], "yield": []}, 0, "which of the 2 awaited sheets"),
        ({"id": [41, 99], "yield": [50, None]}, 0, "never asked"),
    ]:
        with pytest.raises(ValueError, match=message):
            trial.tell_batch(table, absent=value)
    told = trial.tell_batch(export, absent=0).set_index("id")
    assert set(told.index) == set(first["id"]) - {43} and set(trial.awaited) == {43, *second["id"]}
    assert told["is_absent"].equals(told["outcome"] == 0) and told["is_absent"].sum() == 7
    trial.give_up(43)
    (tmp_path / "nobody.csv").write_text("id,yield\n")
    assert len(trial.tell_batch(tmp_path / "nobody.csv", absent=0)) == 10
    assert "17 units that an export did not list" in shown(written(trial, tmp_path))


@slow
def test_a_stored_trial_that_has_grown_opens_whole(tmp_path):
    """The sample is the trial of `grown`, as it was with 90 results."""
    (path := tmp_path / "t").write_bytes((ROOT / "tests/samples/trial-4-grown.sqlite").read_bytes())
    trial, then = Trial.load(path), pd.read_csv(ROOT / "tests/samples/trial-4-grown-log.csv")
    pd.testing.assert_frame_equal(
        pd.DataFrame(trial.log())[then.columns], then, check_dtype=False, rtol=1e-6
    )
    assert "of 160 steps" in repr(trial) and "flags" not in repr(trial)  # an average has none
    assert set(play(trial, 1)["action_ligand"]) == {"late", "usual"}


@pytest.mark.release
def test_a_long_history_shows_a_gain_that_is_small_beside_the_noise():
    """One customer in a hundred spends 100, and twice as many after a mail. The search seldom takes
    the baseline's action, so only the history can show its level. A short one is the control."""
    rng, widths = np.random.default_rng(0), []
    for rows in 20_000, 400:
        spend = 100.0 * (np.arange(rows) % 100 == 0)
        history = History(action={"mail": "no"}, outcome=rng.integers(0, 3, rows), objective=spend)
        trial = Trial(
            {"mail": ["no", "yes"]},
            history,
            steps=9000,
            omega=0.5,
            constraints=Constraint(average=True, limits=(0, 2)),
        )
        for first in range(0, 8000, 1000):
            sheet = trial.ask_batch({"id": first + np.arange(1000)}, suggestion={"mail": "yes"})
            spend = 100.0 * (rng.uniform(size=1000) < np.where(sheet["mail"] == "yes", 0.02, 0.01))
            visits = rng.integers(0, 3, 1000)
            trial.tell_batch(sheet.assign(objective=spend, outcome=visits))
        low, high = (
            trial.effects().set_index("mail").loc["yes", ["gain_model_low", "gain_model_high"]]
        )
        widths.append(high - low)
        assert low < 1 < high
    assert 3 * widths[0] < widths[1]


WORKER = """
import sys
from cpcjax._app.cli import main
main(["extend", sys.argv[1], "--steps", "40", "--candidates", sys.argv[2]])
"""


@pytest.mark.release
def test_killed_while_it_grows(tmp_path):
    """Each kill is aimed at the open transaction."""
    play(start(priced=True, path=tmp_path / "first"), 2)
    options("late", priced=True).to_csv(more := tmp_path / "more.csv", index=False)
    found = []
    for kill in range(int(os.environ.get("CPCJAX_TEST_KILLS", "4")) + 1):
        (path := tmp_path / f"t{kill}").write_bytes((tmp_path / "first").read_bytes())
        with subprocess.Popen([sys.executable, "-c", WORKER, path, more], cwd=ROOT) as worker:
            while (
                kill and not path.with_name(f"t{kill}-journal").exists() and worker.poll() is None
            ):
                pass
            worker.kill() if kill else worker.wait()
        trial = Trial.load(path)
        found.append((summary_of(trial).steps, len(trial.effects()), len(trial.log())))
    assert found[0] == (100, 10, 20) and set(found) == {(100, 10, 20), (60, 8, 20)}


@pytest.mark.release
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["trial-3-confirming", "trial-3-scheduled"])
def test_a_confirmation_of_an_older_release_can_be_extended(name, tmp_path):
    (path := tmp_path / "t").write_bytes((ROOT / f"tests/samples/{name}.sqlite").read_bytes())
    trial, ages = Trial.load(path), {"id": range(9), "age": np.linspace(42, 78, 9)}
    log, verdict, policy = trial.log(), trial.verdict(), trial.recommend_batch(ages)
    trial.extend(steps=300)
    for longer in trial, Trial.load(path):
        assert_same(log, longer.log())
        assert longer.verdict().objective == pytest.approx(verdict.objective)
        assert longer.verdict().steps_left == verdict.steps_left + 300
        pd.testing.assert_frame_equal(longer.recommend_batch(ages), policy)
        assert not longer._record.has_moved


@pytest.mark.release
@pytest.mark.filterwarnings("ignore")
def test_growing_beside_the_other_features(tmp_path):
    """A space with a log range, weights, a Lipschitz constant, a recalibration and a detector."""
    rng, usual = np.random.default_rng(0), {"drug": "a", "mg": 10.0}

    def history(drugs):
        action = pd.DataFrame({"drug": drugs, "mg": 10.0})
        return History(
            context={"age": rng.uniform(size=600)}, action=action, outcome=rng.normal(size=600)
        )

    trial = Trial(
        cpcjax.Space({"drug": ["a", "b"], "mg": cpcjax.Range(1, 100, log=True)}, points=32),
        history(rng.choice(["a", "b"], 600, p=[0.8, 0.2])),
        Settings(steps=30, alpha=0.3, omega=8.0, changepoint=cpcjax.Changepoint(), confirm_at=25),
        constraints=Constraint(lipschitz={"mg": 0.1}),
        weights=cpcjax.Weights(baseline_action=usual),
        safe_actions=[{"drug": "b", "mg": 10.0}],
        objective="outcome",
        path=tmp_path / "t",
    )

    def take(trial, steps):
        for _ in range(steps):
            drug = trial.ask(context={"age": rng.uniform()}).named["drug"]
            trial.tell(outcome=rng.normal() + 5 * (drug == "c"))

    take(trial, 5)
    trial.recalibrate(history(["a"] * 600))
    take(trial, 5)
    log, stale, unit = trial.log(), Trial.load(tmp_path / "t"), {"context": {"age": 0.5}}
    bound = copy.copy(trial).ask(**unit).bound
    trial.add_candidates({"drug": ["c"], "mg": [10.0]})
    trial.extend(steps=20)
    trial.add_candidates([{"drug": "d", "mg": 20.0}])
    assert_same(log, trial.log())
    assert copy.copy(trial).ask(**unit).bound == pytest.approx(bound, rel=1e-9)
    assert copy.copy(trial).ask(**unit, exclude={"drug": ["c", "d"]}).named["drug"] in "ab"
    take(trial, 20)
    assert_same(stale.log(), trial.log())
    with pytest.raises(cpcjax.TrialFileError):
        stale.extend(steps=1)
    assert "drug = c" in str(trial.rule()) and trial.verdict().steps == 5
    assert trial.plot().axes and "drug = d" in shown(written(trial, tmp_path))
