"""Whole trials whose verdict could go wrong, and the rule that a trial freezes."""

import copy
import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cpcjax
from cpcjax import Constraint, History, Rules, Trial
from cpcjax._trial import confirming
from cpcjax._trial import design as designs
from tests.support import LEVEL, ROOT, summary_of
from tests.trial.clinics import AVERAGE, SAMPLED, TRIED, Clinic

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:only .* units leave")]

SAMPLES = ROOT / "tests" / "samples"
USELESS, BETTER = Clinic(), Clinic(lambda age, mg: 10 + 0 * mg)


def confirmed(clinic, **options):
    trial = clinic.trial(**{"constraints": AVERAGE} | options)
    trial.confirm(action=TRIED)
    return trial


def refusing(clinic, below):
    def spoil(results):
        refuses = (results["mg"] == 30) & (results["outcome"] < below)
        return clinic.results(results.assign(mg=results["mg"].mask(refuses, 50.0)))

    return spoil


def losing(which):
    def spoil(results):
        results.loc[which(results), ["outcome", "objective"]] = np.nan
        return results

    return spoil


def test_those_who_refuse_count_in_the_arm_that_the_coin_gave_them():
    trial = USELESS.play(confirmed(USELESS), 20, refusing(USELESS, 35))
    found, log = trial.verdict(), trial.log()
    refused = ((log["arm"] == "policy") & log["is_fallback"]).sum()
    assert found.decision == "undecided" and found.objective.low < 0 < found.objective.high
    assert found.missing == 0 and found.departures_by_arm.tolist() == [refused, 0] and refused > 30
    assert f"{refused} units under the policy and 0 controls" in str(found)
    assert BETTER.play(confirmed(BETTER), 20, refusing(BETTER, 45)).verdict().decision == "adopt"


def test_a_decision_survives_the_missing_results_or_is_not_made():
    frail = losing(lambda x: (x["mg"] == 30) & (x["outcome"] < 33))
    trial = USELESS.play(confirmed(USELESS), 20, frail)
    found, lost = trial.verdict(), trial.log().query("arm == 'policy'")["outcome"].isna().sum()
    assert found.decision == "undecided" and found.missing_by_arm.tolist() == [lost, 0]
    assert f"missing for {lost} units under the policy and 0 controls" in str(found)
    random = trial.verdict(missing="random")
    assert random.objective.low > found.objective.low and random.decision == "undecided"
    assert "one arm loses more" in str(random) and "your assumption" in str(random)
    with pytest.raises(ValueError, match="missing must be"):
        trial.verdict(missing="best")

    few = BETTER.play(confirmed(BETTER), 20, losing(lambda x: x["id"] % 100 == 7)).verdict()
    assert few.decision == "adopt" and few.missing == 4
    many = BETTER.play(confirmed(BETTER), 20, losing(lambda x: x["id"] % 7 == 0))
    assert many.verdict().decision == "undecided" and 'missing="random"' in str(many.verdict())
    assert many.verdict(missing="random").decision == "adopt"


@pytest.mark.filterwarnings("ignore:'objective' is empty", "ignore:the baseline's outcome is now")
def test_with_no_objective_for_the_controls_nothing_is_compared():
    def spoil(results):
        results[["outcome", "objective"]] += 4
        return results.assign(objective=results["objective"].mask(results["mg"] == 50))

    trial = USELESS.play(confirmed(USELESS), 8, spoil)
    for missing in "worst", "random":
        found = trial.verdict(missing=missing)
        assert found.decision == "undecided" and "missing for 0 units under the policy" in str(
            found
        )
    assert found.objective.estimate > 0  # against its own prediction, which would have decided


@pytest.mark.filterwarnings("ignore:the guarantee does not cover")
def test_a_dose_as_it_was_measured_is_the_one_that_was_offered():
    def measured(results):
        return results.assign(mg=results["mg"] * (1 + 0.005 * np.sin(results["id"] + 1)))

    trial = BETTER.play(confirmed(BETTER), 20, measured)
    found, log = trial.verdict(), trial.log()
    assert found.decision == "adopt" and found.missing == 0 and not found.departures_by_arm.any()
    for arm, mg in ("policy", 35.1), ("control", 5000.0):
        trial.correct(id=log["id"][log["arm"] == arm].iloc[0], action={"mg": mg})
    assert trial.verdict().departures_by_arm.tolist() == [1, 1]


def test_a_unit_from_before_the_confirmation_does_not_hold_it_up():
    trial = BETTER.trial(constraints=AVERAGE)
    first = BETTER.ask(trial, 2)
    trial.confirm(action=TRIED)
    found = BETTER.play(trial, 10).verdict()
    assert found.decision == "adopt" and found.steps == 200 and found.steps_left == 198
    BETTER.tell(trial, first)
    assert trial.verdict().objective == found.objective


def test_a_rejected_policy_is_recommended_only_with_a_warning():
    worse = Clinic(lambda age, mg: -10 + 0 * mg)
    trial = worse.play(confirmed(worse), 8)
    assert trial.verdict().decision == "reject"
    with pytest.warns(UserWarning, match="Reject the policy: it is worse.*Keep to the baseline"):
        trial.recommend_batch({"id": [1], "age": [60]})
    with pytest.warns(UserWarning, match="Reject the policy"):
        trial.recommend(context={"age": 60})


def arms(trial, clinic=USELESS):
    return (clinic.ask(trial, 200)["reason"] == "CONTROL").to_numpy()


def test_two_trials_toss_other_coins_and_the_same_trial_the_same(monkeypatch):
    def agreement(action=TRIED, past=0):
        one, other = (
            Trial(
                {"mg": [20.0, 30.0, 40.0, 50.0]},
                USELESS.history(seed=seed),
                cpcjax.Settings(steps=400, omega=20.0, batch=20),
                constraints=AVERAGE,
            )
            for seed in (0, past)
        )
        one.confirm(action=TRIED), other.confirm(action=action)
        return int(np.sum(arms(one) == arms(other)))

    low, high = stats.binom.interval(1 - LEVEL, 200, 0.5)
    assert agreement() == 200
    assert low <= agreement({"mg": 40.0}) <= high and low <= agreement(past=1) <= high
    monkeypatch.setattr(designs, "_salt", lambda *_: 1)
    monkeypatch.setattr(confirming, "_salt", lambda *_: 1)
    assert agreement({"mg": 40.0}, past=1) == 200


@pytest.mark.release
def test_a_rule_that_never_moves_says_so():
    worse = Clinic(lambda age, mg: -8 + 0 * mg, noise=3.0)
    trial = worse.play(worse.trial(constraints=AVERAGE), 3)
    with pytest.warns(UserWarning, match="100% of the units.*baseline with itself"):
        trial.confirm()
    assert str(trial.rule()) == "Give every unit the baseline's action (100% of the units)."
    with pytest.warns(UserWarning, match="frozen policy itself gives them the baseline's action"):
        worse.play(trial, 1)
    found = trial.verdict()
    assert "nothing to compare" in str(found) and found.steps_needed == np.inf
    assert trial.recommend().is_fallback
    with pytest.warns(UserWarning, match="starts afresh"):
        trial.confirm(action=TRIED)


# From here on, the promise is for each step.
THRIFTY = Clinic(lambda age, mg: np.where(mg < 30, -30, 0), noise=1.0, lowers_the_dose=True)


@pytest.mark.parametrize("loss", [20, 0])
def test_an_action_that_is_declared_safe_is_tested_like_any_other(loss):
    clinic = THRIFTY._replace(effect=lambda age, mg: -loss + 0 * mg)
    trial = confirmed(clinic, constraints=None, omega=8.0, safe_actions={"mg": [30.0]})
    found = clinic.play(trial, 20).verdict()
    # The guard's own flags, by which such an action was once judged, show nothing in either case.
    assert trial.state.flags == 0 and found.objective.low > 0
    assert found.decision == ("undecided" if loss else "adopt")
    assert (found.violation_bound > 0.5) == found.has_too_many_flags == bool(loss)


def test_too_many_flags_do_not_show_that_a_policy_is_unsafe():
    trial = BETTER.play(confirmed(BETTER, constraints=None, omega=10.0), 10)
    found = trial.verdict()
    assert found.has_too_many_flags and not found.is_unsafe and found.decision == "undecided"
    for text in str(found), str(summary_of(trial)):
        text = " ".join(text.split())
        assert "cannot be shown safe at this omega" in text and "the promise on average" in text
        assert "not safe enough" not in text and "Reject" not in text


def test_a_threshold_that_fails_too_often_is_shown_to_fail():
    trial = confirmed(BETTER, constraints=Constraint(threshold=50.0))
    assert BETTER.play(trial, 10).verdict().is_unsafe


@pytest.mark.release
def test_nothing_later_moves_a_rule_but_a_second_confirm_heeds_a_correction(tmp_path):
    clinic = THRIFTY._replace(effect=lambda age, mg: np.where(mg < 30, -7, 0))
    trial = clinic.play(clinic.trial(omega=8.0, path=tmp_path / "t"), 6, size=10)
    foreseen = trial.rule()
    trial.confirm()
    assert trial.rule() == foreseen and [case.action for case in foreseen.cases] == [TRIED]
    clinic.play(trial, 2)
    lower = clinic.history(seed=3, shift=-6)
    trial.recalibrate(lower)
    with pytest.warns(UserWarning, match="frozen already"):
        trial.confirm()
    again = Trial.load(tmp_path / "t")
    assert again.rule() == foreseen
    assert again.recommend(context={"age": 60}).named == again.recommend().named == TRIED

    # The control: the search's own recommendation does move.
    unfrozen = clinic.play(clinic.trial(omega=8.0), 6, size=10)
    unfrozen.recalibrate(lower)
    assert unfrozen.recommend(context={"age": 60}).named == {"mg": 20.0}

    log = trial.log()[:60]
    for id in log["id"][log["action"] == 30]:
        with warnings.catch_warnings(action="ignore"):
            trial.correct(id=id, objective=-90.0)
    assert trial.rule() == foreseen and trial.effects()["mg"][0] != 30


@pytest.mark.release
def test_the_pure_functions_freeze_the_search_with_its_calibration():
    def history(shift, rows):
        outcome = shift + np.random.default_rng(0).normal(size=rows)
        return History(action=50.0, outcome=outcome)

    def cheapest(memory, terms):
        return 20 + 10.0 * (terms.bound[0] > 0)

    search = cpcjax.Search(
        init=lambda _: (), suggest=cheapest, learn=lambda *_: (), recommend=cheapest
    )
    settings = cpcjax.Settings(omega=8.0, search=search)
    state = cpcjax.init([20.0, 30.0], history(0, 400), settings)
    scheduled = cpcjax.init(
        [20.0, 30.0], history(0, 400), cpcjax.Settings(omega=8.0, search=search, confirm_at=0)
    )

    def after_renewal(state):
        state = cpcjax.recalibrate(state, history(-6, 500))
        return float(cpcjax.recommend(state, baseline_action=50.0).action)

    assert after_renewal(cpcjax.confirm(state)) == 30
    assert after_renewal(state) == after_renewal(scheduled) == 20  # neither is frozen yet


@pytest.mark.parametrize("average", [True, False])
def test_the_papers_rules_shuffle_a_sheet_under_the_average_and_in_a_confirmation(average):
    """Only some of a large round can leave the baseline, and they must not be its first rows."""
    options = {"constraints": AVERAGE, "omega": 5.0} if average else {"omega": 60.0}
    trial = USELESS.trial(preset=Rules(split="paper"), steps=200, **options)
    units = {"id": range(100), "age": np.linspace(41, 79, 100)}

    def last_to_move(trial, **options):
        moved = np.flatnonzero(~trial.ask_batch(units, **options)["is_fallback"])
        assert 8 <= len(moved) <= 30
        return moved.max()

    # Shuffled, eight or more all lie in the first 40 rows with a chance under 1 in 1,500.
    assert (last_to_move(copy.copy(trial), suggestion=TRIED) >= 40) == average
    trial.confirm(action=TRIED)
    assert last_to_move(trial) >= 50


@pytest.mark.release
def test_a_rule_in_the_users_own_words_is_the_one_that_the_trial_follows(tmp_path):
    """The new drug helps the old at two of the sites, and harms everyone else."""
    rng = np.random.default_rng(0)

    def patients(count):
        age = np.where(rng.uniform(size=count) < 0.1, np.nan, rng.uniform(40, 80, count).round())
        return pd.DataFrame({"age": age, "site": rng.choice(["east", "<b>", "west"], count)})

    def outcome(units, drugs):
        helps = 12.0 * (units["site"] != "west") - 6 + (units["age"].fillna(60) - 60) / 2
        return 50 + helps * (drugs == "new") + rng.normal(0, 2, len(units))

    past, settings = patients(400), cpcjax.Settings(steps=400, omega=5.0, batch=20, confirm_at=190)
    history = History(context=past, action={"drug": "usual"}, outcome=outcome(past, ""))
    options = {"constraints": AVERAGE, "objective": "outcome", "path": tmp_path / "t"}
    trial = Trial({"drug": ["usual", "new"]}, history, settings, **options)
    for first in range(0, 400, 20):
        sheet = trial.ask_batch(patients(20).assign(id=range(first, first + 20)))
        trial.tell_batch(sheet.assign(outcome=outcome(sheet, sheet["drug"])))
    rule, new = trial.rule(), patients(300).assign(id=range(300))
    print(rule, trial.verdict(), sep="\n")
    assert trial.verdict().decision == "adopt" and trial.verdict().steps == 210
    assert 2 < len(rule.cases) <= 8 and sum(x.share for x in rule.cases) == pytest.approx(1)
    assert "site is one of [<b>, east]" in str(rule) and "age is above" in str(rule)

    def meets(unit, condition):
        name, _, rest = condition.partition(" is ")
        if name == "site":
            return unit[name] in rest.removeprefix("one of [").removesuffix("]").split(", ")
        if np.isnan(unit[name]) or rest in ("missing", "known"):
            return np.isnan(unit[name]) == ("missing" in rest)
        ends = (x.rsplit(" ", 1) for x in rest.removesuffix(" (or missing)").split(" but "))
        return all((unit[name] > float(cut)) == (side == "above") for side, cut in ends)

    offered = Trial.load(tmp_path / "t").recommend_batch(new).query("reason != 'NO_OVERLAP'")
    for id, drug in zip(offered["id"], offered["drug"], strict=True):
        (case,) = [x for x in rule.cases if all(meets(new.iloc[id], c) for c in x.conditions)]
        assert (case.action or {"drug": "usual"}) == {"drug": drug}
    with pytest.warns(UserWarning, match="depends on the unit"):
        trial.recommend()
    trial.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "site is one of [&lt;b&gt;, east]" in page and "% of the units" in page


def test_a_proposal_that_a_correction_withdraws_is_counted():
    trial = confirmed(BETTER)
    trial.ask(context={"age": 50})
    trial.tell(objective=40, outcome=40)
    trial.ask(context={"age": 60})
    assert "withdrawn" not in str(summary_of(trial))
    trial.correct(objective=41)
    assert "withdrawn 1 proposal" in str(summary_of(trial))


def sample(name, tmp_path):
    notes = json.loads((SAMPLES / f"{name}.json").read_text())
    trial = Trial.load(shutil.copy(SAMPLES / f"{name}.sqlite", tmp_path))
    log, found = trial.log(), trial.verdict()
    assert len(log) == notes["told"] and list(trial.awaited) == notes["awaited"]
    assert "".join(log["arm"].fillna("-").str[0]) == notes["arms"]
    assert found.evidence == notes["evidence"]
    assert found.objective == pytest.approx(notes["objective"])
    assert notes["loss_bound"] is None or found.loss_bound == pytest.approx(notes["loss_bound"])
    SAMPLED.tell(trial, trial.sheet())
    return trial, notes


@pytest.mark.parametrize("name", ["trial-3-confirming", "trial-3-scheduled", "trial-4"])
@pytest.mark.filterwarnings("error")
def test_a_stored_confirmation_goes_on_as_the_release_that_began_it_did(name, tmp_path):
    trial, notes = sample(name, tmp_path)
    SAMPLED.tell(trial, sheet := SAMPLED.ask(trial, 20))
    assert sheet["mg"].tolist() == notes["next_mg"]
    again = Trial.load(tmp_path / f"{name}.sqlite")
    assert again.verdict().objective == pytest.approx(notes["next_objective"])
    if "rule" in notes:
        assert str(again.rule()) == notes["rule"]
    else:
        with pytest.raises(ValueError, match="no rule to show"):
            again.rule()


@pytest.mark.release
def test_a_recommendation_that_has_moved_since_its_freeze_gains_no_more_evidence(tmp_path):
    """Release 0.3.0 let a recalibration move this one."""
    with pytest.warns(UserWarning, match="now gives other actions"):
        trial, _ = sample("trial-3-recalibrated", tmp_path)
    before = trial.verdict()
    after = SAMPLED.play(trial, 1).verdict()
    assert after.objective == before.objective and after.steps == before.steps + 20
    assert "now gives other actions" in " ".join(str(summary_of(trial)).split())
    with pytest.warns(UserWarning, match="starts afresh"):
        trial.confirm(action=TRIED)
    assert SAMPLED.play(trial, 1).verdict().evidence > 0


@pytest.mark.slow
@pytest.mark.release
def test_a_rule_takes_an_action_that_is_only_probably_better():
    """As the gain grows, a confirmation is worth having before `recommend` is sure of it."""
    noise, stages = np.random.default_rng(0).normal(size=400), []
    history = cpcjax.History(action=0.0, outcome=noise - noise.mean())
    for gain in np.linspace(-0.2, 1.4, 9):
        trial = cpcjax.Trial([0.0, 1.0], history, omega=10.0, objective="outcome")
        for error in -1, 1, -1, 1, -1, 1, -1, 1:
            assert not trial.ask(suggestion=1.0).is_fallback
            trial.tell(outcome=gain + error)
        moves = trial.rule().cases[0].action is not None
        stages.append((moves, not trial.recommend().is_fallback))
    assert stages == sorted(stages) and set(stages) == {(False, False), (True, False), (True, True)}
