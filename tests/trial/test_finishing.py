"""A trial ends with an answer: estimates, a confirmation, a verdict, and a policy to apply."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest

import cpcjax
from cpcjax import Constraint, History, Reason, Settings, Trial

USUAL, BEST = {"drug": "usual"}, {"drug": "=best"}
GAINS = {"usual": 0.0, "=best": 3.0, "worse": -2.0, "same": 0.0}
SETTINGS = Settings(steps=200, omega=2.5, batch=10)
PAIN = Constraint(minimize=True, average=True, limits=(-10.0, 20.0))


def patients(rows, seed):
    rng = np.random.default_rng(seed)
    table = {"age": rng.uniform(40, 80, rows), "site": rng.choice(["east", "west"], rows)}
    return pd.DataFrame(table), rng.normal(size=rows)


def pain(units, noise, drugs):
    return units["age"] / 10 + noise - np.array([GAINS[drug] for drug in drugs])


def start(settings=SETTINGS, **options):
    units, noise = patients(400, 0)
    past = pain(units, noise, ["usual"] * 400).rename("pain")
    history = History(context=units, action=USUAL, outcome=past, objective=-past)
    return Trial({"drug": list(GAINS)}, history, settings, constraints=PAIN, **options)


def play(trial, rounds):
    for _ in range(rounds):
        first = int(trial.state.step)
        units, noise = patients(10, first + 1)
        sheet = trial.ask_batch(units.assign(id=first + np.arange(10)), baseline_action=USUAL)
        felt = pain(units, noise, sheet["drug"])
        trial.tell_batch(sheet.assign(pain=felt, objective=-felt)[::-1])
    return trial


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    return play(start(path=tmp_path_factory.mktemp("finishing") / "t"), 6)


@pytest.mark.slow
def test_the_model_says_what_each_action_gains(searched):
    effects = searched.effects().set_index("drug")
    assert effects.index[0] == "=best" and effects["tried"].sum() == 60 and len(effects) == 4
    assert (effects.loc["usual", ["gain", "gain_model_low", "pain_gain"]].abs() < 1e-4).all()
    best = effects.loc["=best"]
    assert (
        2 < best["gain_model_low"] < 3.5 and 2.5 < best["gain_model_high"] < 4 and best["is_safe"]
    )
    assert best["pain_gain"] == pytest.approx(best["gain"])  # less pain is a gain
    assert "'=best" in effects.to_csv()
    overall = searched.recommend(baseline_action=USUAL)
    assert overall.named == BEST and overall.gain.estimate == pytest.approx(best["gain"])
    one = searched.recommend(context={"age": 50, "site": "east"}, baseline_action=USUAL)
    assert one.named == BEST and one.gain.low < one.gain.estimate < one.gain.high
    assert "no verdict yet" in str(searched.verdict()) and not searched.verdict().is_started


@pytest.mark.slow
def test_a_confirmation_across_restarts_and_corrections(searched, tmp_path):
    searched.backup(path := tmp_path / "t")
    Trial.load(path).confirm()
    trial = play(Trial.load(path), 1)
    assert trial.verdict().decision == "undecided" and trial.verdict().steps == 10
    new = patients(70, 99)[0].assign(id=range(70))
    new.loc[3, "site"] = "north"
    policy = trial.recommend_batch(new, baseline_action=USUAL)
    assert policy["reason"][3] == "NO_OVERLAP" and (policy["drug"] == "=best").sum() > 60
    with pytest.warns(UserWarning, match="frozen already"):
        trial.confirm()
    with pytest.raises(ValueError, match="suggestion cannot be taken"):
        trial.ask_batch(new[:2].assign(id=["a", "b"]), baseline_action=USUAL, suggestion=BEST)
    found = play(trial, 13).verdict()
    assert found.decision == "adopt" and found.objective.low < 3 < found.objective.high
    assert found.outcome.low < 3 < found.outcome.high and found.loss_bound < 0
    log = trial.log()
    assert log["arm"][:60].isna().all() and (log["arm"].notna().sum() == found.evidence)
    assert ((log["arm"] == "control") <= (log["reason"] == "CONTROL")).all()
    # Results that the search had learnt from turn out wrong. The policy stays what was tested.
    for id in log["id"][:60][log["action"] == "=best"][:5]:
        trial.correct(id=id, objective=-500.0)
    trial = Trial.load(path)
    assert trial.recommend_batch(new, baseline_action=USUAL)["drug"].equals(policy["drug"])
    assert trial.effects()["drug"][0] != "=best"  # but the model follows the correction
    found = trial.verdict()
    assert found.decision == "adopt" and found.objective.low < 3 < found.objective.high
    trial.correct(id=log["id"][log["arm"] == "policy"].iloc[0], objective=None, outcome=None)
    assert trial.verdict().missing == 1 and trial.verdict().loss_bound > found.loss_bound
    before = path.read_bytes()
    with pytest.raises(ValueError, match="none is left for a confirmation"):
        trial.confirm(action=BEST)
    assert path.read_bytes() == before and len(trial.plot().axes) > 1


@pytest.mark.slow
def test_what_cannot_be_confirmed_is_refused_and_a_worse_action_is_rejected(searched):
    trial = copy.copy(searched)
    for action, message in (
        (USUAL, "baseline's own action"),
        ({"drug": "other"}, "'drug' is 'other'"),
        ({"dose": 1, "drug": "same"}, "also has"),
    ):
        with pytest.raises(ValueError, match=message):
            trial.confirm(action=action)
    assert not trial.verdict().is_started
    trial.confirm(action={"drug": "same"})
    play(trial, 1)
    with pytest.warns(UserWarning, match="starts afresh.*\n.*Undecided"):
        trial.confirm(action={"drug": "worse"})
    assert trial.recommend(baseline_action=USUAL).named == {"drug": "worse"}
    found = play(trial, 12).verdict()
    assert found.decision == "reject" and found.confidence == 0.975 and "is worse" in str(found)


FIXED = cpcjax.Search(init=lambda _: (), suggest=lambda *_: 0.0, learn=lambda *_: ())


def doses(**options):
    history = History(action=1.0, outcome=np.random.default_rng(0).normal(size=400))
    return Trial([0.0, 0.5], history, Settings(omega=6.0, search=FIXED), **options)


@pytest.mark.slow
def test_with_your_own_search_a_spent_budget_and_a_pending_proposal():
    trial = doses()
    with pytest.raises(ValueError, match="no model"):
        trial.effects()
    with pytest.raises(ValueError, match="not one of this trial's candidates"):
        trial.confirm(action=0.25)
    assert trial.recommend(baseline_action=1.0).gain is None
    trial.ask(baseline_action=1.0)
    with pytest.raises(ValueError, match="pending"):
        trial.confirm(action=0.5)
    trial.tell(objective=0, outcome=-99.0)
    while trial.state.flags < trial.state.budget and trial.state.step < 99:
        trial.ask(baseline_action=1.0)
        trial.tell(objective=0, outcome=-99.0)
    with pytest.raises(ValueError, match=r"no evidence \(BUDGET\)"):
        trial.confirm(action=0.5)


@pytest.mark.slow
def test_a_round_that_mostly_falls_back_says_why_and_what_would_free_it():
    trial = doses()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        trial.ask_batch({"id": range(4)}, baseline_action=1.0)
    with pytest.warns(
        UserWarning, match=r"only \d of these 30 .* AWAITING.* flags .*Smaller rounds"
    ):
        sheet = trial.ask_batch({"id": range(4, 34)}, baseline_action=1.0)
    assert (sheet["reason"] == Reason.AWAITING.name).sum() == 34 - trial.state.budget


@pytest.mark.release
def test_confirm_at_in_a_box_with_a_predictor_and_three_kinds_of_constraint(tmp_path):
    """A lower dose is better and as good. Its rounds cross the step at which the policy freezes."""
    rng = np.random.default_rng(0)

    def outcomes(age):
        return np.clip(age[:, None] + 0.1 * rng.normal(size=(len(age), 3)), -1, 2)

    ages, three = (
        rng.uniform(size=400),
        [
            Constraint(),
            Constraint(average=True, limits=(-1, 2), omega=0.5),
            Constraint(threshold=3.0, minimize=True),
        ],
    )
    history = History(context=ages, action=0.9, outcome=outcomes(ages))
    own = {"predictor": lambda age, dose: [age] * 3}
    settings = Settings(steps=240, omega=1.0, confirm_at=30, control=0.1, batch=4)
    Trial(cpcjax.Box(0.0, 1.0), history, settings, constraints=three, path=tmp_path / "t", **own)
    trial = Trial.load(tmp_path / "t", **own)
    for ids in np.arange(240).reshape(-1, 4):
        units = {"id": ids, "context": rng.uniform(size=4)}
        sheet = trial.ask_batch(units, baseline_action=0.9)
        sheet[["outcome_0", "outcome_1", "outcome_2"]] = outcomes(units["context"])
        trial.tell_batch(sheet.assign(objective=-sheet["action"]))
    found, best = trial.verdict(), trial.recommend(baseline_action=0.9)
    assert found.decision == "adopt" and found.steps == 210 and found.violation_bound < 0.1
    assert np.isnan(found.loss_bound).tolist() == [True, False, True] and "outcome 2" in str(found)
    assert best.action < 0.7 and len(trial.effects()) <= 12 and trial.effects()["gain"][0] > 0.2
    log = trial.log()
    tested = log[log["arm"] == "policy"]
    assert found.objective.low < (0.9 - tested["action"]).mean() < found.objective.high
    trial.correct(step=3, objective=-99.0)
    again = trial.recommend_batch(
        {"id": tested["id"], "context": tested["context_0"]}, baseline_action=0.9
    )
    np.testing.assert_allclose(again["action"], tested["action"])
