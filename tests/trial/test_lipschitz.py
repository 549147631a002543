"""A Lipschitz constant is in the user's names and units, whatever the encoding."""

import shutil
import warnings
from dataclasses import replace

import pandas as pd
import pytest

from cpcjax import Constraint, History, Range, Reason, Space, Trial
from tests.support import CLINIC_SETTINGS, ROOT, noise

USUAL = {"drug": "usual", "mg": 200}
SPACE = Space({"drug": ["usual", "new"], "mg": Range(10, 400, log=True)}, points=16)
SAMPLE = ROOT / "tests" / "samples" / "trial-2-lipschitz.sqlite"


def relief(action):
    return 0.1 * action["mg"] - 15 * (action["drug"] == "new")


def start(lipschitz, path, candidates=SPACE):
    history = History(action=USUAL, outcome=relief(USUAL) + noise())
    constraint = Constraint(lipschitz=lipschitz)
    return Trial(candidates, history, CLINIC_SETTINGS, constraints=constraint, path=path)


def push(trial, change, steps):
    """Suggest one action throughout. Returns how often it was taken."""
    taken = 0
    for error in noise(steps, seed=1):
        asked = trial.ask(baseline_action=USUAL, suggestion=USUAL | change)
        trial.tell(objective=0, outcome=relief(asked.named) + error)
        taken += not asked.is_fallback
    return taken


@pytest.mark.parametrize("harmful", [{"mg": 10}, {"drug": "new"}], ids=["log range", "text"])
@pytest.mark.parametrize(
    "lipschitz",
    [0.1, pytest.param({"drug": 100.0, "mg": 0.1}, marks=pytest.mark.slow)],
    ids=["number", "by name"],
)
def test_a_true_constant_keeps_the_promise(lipschitz, harmful, tmp_path):
    trial = start(lipschitz, tmp_path / "t")
    assert push(trial, harmful, 30) == trial.state.flags <= 10
    assert push(trial, {"mg": 180}, 5) == 5 and push(trial, {"mg": 179}, 5) == 0


def test_a_false_constant_does_not(tmp_path):
    assert push(start(0.001, tmp_path / "t"), {"mg": 10}, 30) == 30


@pytest.mark.slow
def test_a_named_category_costs_its_constant_once(tmp_path):
    trial = start({"drug": 1.5, "mg": 0.1}, tmp_path / "t")
    push(trial, {"mg": 10}, 15)
    assert push(trial, {"drug": "new", "mg": 205}, 1) == 1
    assert push(trial, {"drug": "new", "mg": 206}, 1) == 0


@pytest.mark.slow
def test_a_constant_that_applies_to_no_column_says_so():
    history = History(action={"stirred": False}, outcome=noise())
    settings, constraint = replace(CLINIC_SETTINGS, epsilon=0.001), Constraint(lipschitz=0.1)
    with pytest.warns(UserWarning, match="applies to none .* lipschitz={'stirred'"):
        trial = Trial({"stirred": [False, True]}, history, settings, constraints=constraint)
    assert trial.ask(baseline_action=False, suggestion=True).reason is Reason.FEW_SCORES


def test_a_stored_trial_whose_constant_was_misapplied(tmp_path):
    """Release 0.2.0 wrote it with `start(0.1)`: twelve harmful steps, none of them flagged."""
    path, stored = (
        shutil.copy(SAMPLE, tmp_path),
        pd.read_csv(SAMPLE.with_name("trial-2-lipschitz-log.csv")),
    )
    with pytest.warns(UserWarning, match=r"misapplied lipschitz to \['drug', 'mg'\].* still await"):
        trial = Trial.load(path)
    assert trial.state.flags == 0 and trial.log()["q"].tolist() == pytest.approx(stored["q"])
    assert not trial.correct(step=1, objective=5).is_flagged
    assert trial.tell(id="late", objective=0, outcome=1.0).is_flagged
    assert push(trial, {"mg": 10}, 20) == trial.state.flags - 1 < trial.state.budget
    with pytest.warns(UserWarning, match="misapplied"):
        assert Trial.load(path).log().equals(trial.log())


def test_a_new_trial_opens_in_silence(tmp_path):
    start(0.1, tmp_path / "t")
    with warnings.catch_warnings(action="error"):
        Trial.load(tmp_path / "t")


@pytest.mark.slow
def test_a_table_of_one_row_gives_constants_by_name():
    def constants(given):
        return start(given, None)._record.design.lipschitz.constants.tolist()

    by_name = {"mg": 0.1, "drug": 100}
    assert constants(pd.DataFrame([by_name])) == constants(by_name)
    with pytest.raises(ValueError, match="lipschitz 'mg' must be one number"):
        constants(pd.DataFrame([by_name] * 2))
