"""Many awaited outcomes, in any order: the budget holds, and the file is the trial."""

import copy
import tempfile
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import cpcjax
from cpcjax import Constraint, Reason, Trial
from cpcjax._guard.promises.each_step import FlagLedger
from cpcjax._host import programs
from cpcjax._search.tuning import Tuning
from tests.support import DOSES, DOSING, QUICK, clearly_above, dose_history

PICK = st.integers(0, 99)


def quick(**options):
    return Trial(DOSES, dose_history(), **{"settings": QUICK} | options)


def ask(trial, id, suggestion=0.0):
    return trial.ask(context=0.5, baseline_action=0.8, suggestion=suggestion, id=id)


class Clinic(RuleBasedStateMachine):
    """Every outcome of a risky step is as bad as can be."""

    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name) / "t"
        self.trial, self.asked = quick(path=self.path), 0

    def some(self, pick):
        return list(self.trial.awaited)[pick % len(self.trial.awaited)]

    @precondition(lambda self: self.asked < 34)
    @rule(count=st.integers(1, 6))
    def ask(self, count):
        units = {"id": range(self.asked, self.asked + count), "context": [0.5] * count}
        self.trial.ask_batch(units, baseline_action=0.8, suggestion=0.0)
        self.asked += count

    @precondition(lambda self: self.trial.awaited)
    @rule(pick=PICK)
    def tell(self, pick):
        self.trial.tell(id=self.some(pick), objective=0, outcome=-9.0)

    @precondition(lambda self: self.trial.awaited)
    @rule(pick=PICK)
    def give_up(self, pick):
        self.trial.give_up(self.some(pick))

    @precondition(lambda self: self.trial.state.step > 0)
    @rule(pick=PICK, outcome=st.sampled_from([None, -5.0]))
    def correct(self, pick, outcome):
        flags, steps = self.trial.state.flags, self.trial.log()["step"]
        self.trial.correct(step=steps[pick % len(steps)], outcome=outcome)
        assert self.trial.state.flags == flags

    @rule()
    def reopen(self):
        live, self.trial = self.trial, Trial.load(self.path)
        assert live.log().equals(self.trial.log()) and str(live.awaited) == str(self.trial.awaited)
        assert str(ask(copy.copy(live), "x", None)) == str(ask(copy.copy(self.trial), "x", None))

    @invariant()
    def flags_are_within_the_budget(self):
        assert self.trial.state.flags <= self.trial.state.budget

    def teardown(self):
        for id in self.trial.awaited:
            self.trial.give_up(id)
        self.folder.cleanup()
        self.flags_are_within_the_budget()


RUNS = settings(max_examples=12, stateful_step_count=14, phases=["generate"], database=None)


@pytest.mark.slow
def test_any_order_of_calls_keeps_the_budget():
    run_state_machine_as_test(Clinic, settings=RUNS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:with this correction")
def test_counting_awaited_steps_as_safe_does_not(monkeypatch):
    def known_beta(ledger, step, awaited, more_flags=0):
        return ledger.known_beta(step, more_flags)

    monkeypatch.setattr(FlagLedger, "beta", known_beta)
    unsafe = {}

    def call(function, *arguments, **options):  # traced anew, and never stored
        return unsafe.setdefault(function, jax.jit(lambda *x: function(*x)))(*arguments)

    monkeypatch.setattr(programs, "call", call)
    monkeypatch.setattr(programs, "expect", lambda *arguments, **options: None)
    with pytest.raises(AssertionError, match=r"assert .* <= "):
        run_state_machine_as_test(Clinic, settings=RUNS)


@pytest.mark.slow
def test_a_step_falls_back_for_those_awaited_until_they_turn_out_well():
    trial = quick()
    reasons = [ask(trial, f"unit {i}").reason for i in range(9)]
    assert reasons == [Reason.CANDIDATE] * 7 + [Reason.AWAITING] * 2
    trial.tell(id="unit 8", objective=0, outcome=0.0)  # a fallback held no flag
    assert trial.give_up("unit 0").is_flagged and ask(trial, 9).reason is Reason.AWAITING
    trial.tell(id="unit 3", objective=0, outcome=2.0)
    assert ask(trial, 10).reason is Reason.CANDIDATE
    assert trial.log()["id"].tolist() == ["unit 0", "unit 3", "unit 8"]
    assert not trial.correct(id="unit 0", outcome=2.0).is_flagged and len(trial.awaited) == 8
    for call, message in (
        (lambda: ask(trial, "10"), "in use"),
        (lambda: ask(trial, "unit 3"), "in use"),
        (lambda: trial.give_up("unit 3"), "use correct"),
        (lambda: trial.give_up("nobody"), "never asked"),
        (trial.give_up, "pass its id"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert "no more risky steps" in quick(settings=replace(QUICK, batch=12)).plan().warnings[-1]


@pytest.mark.slow
def test_an_awaited_step_counts_as_the_worst_under_an_average():
    trial = quick(constraints=Constraint(average=True, limits=(0.0, 2.5)))
    reasons = [ask(trial, i).reason for i in range(15)]
    taken = reasons.count(Reason.CANDIDATE)
    assert set(reasons[taken:]) == {Reason.AWAITING} and 0 < taken * 1.3 <= 0.3 * 40
    for id in trial.awaited:
        trial.tell(id=id, objective=0, outcome=1.3)
    assert ask(trial, "next").reason is Reason.CANDIDATE


def test_the_pure_functions_release_a_step_once():
    state, proposals = quick().state, []
    for _ in range(3):
        proposals.append(cpcjax.ask(state, context=0.5, baseline_action=0.8, suggestion=0.0))
        state = cpcjax.hold(state, proposals[-1])
    with pytest.raises(ValueError, match="made for another step"):
        cpcjax.hold(state, proposals[0])
    state, feedback = cpcjax.tell(state, proposals[1], objective=0, outcome=2.0)
    assert feedback.reason == 0 and state.guard.most_flags == 2
    with pytest.warns(UserWarning, match="made for another step"):
        assert cpcjax.tell(state, proposals[1], objective=0, outcome=2.0)[0].guard.most_flags == 2


@pytest.mark.slow
@pytest.mark.parametrize("priors", [{"objective_prior": None, "outcome_prior": None}, {}])
def test_a_batch_does_not_repeat_one_experiment(priors):
    seen = np.linspace(0, 0.1, 200)
    history = cpcjax.History(action=np.full((200, 2), 0.5), outcome=seen, objective=seen)
    trial = Trial(cpcjax.Box([0, 0], [1, 1]), history, replace(QUICK, omega=5.0, **priors))
    batch = trial.ask_batch({"id": range(6)}, baseline_action=[0.5, 0.5])
    actions = batch[["action_0", "action_1"]].to_numpy()
    radius = 2**0.5 * Tuning().first_radius / 2  # within which an awaited step tells of an action
    assert np.sort(np.linalg.norm(actions - actions[:, None], axis=2))[:, 1].min() > radius / 2


@pytest.mark.release
@pytest.mark.parametrize(
    "options",
    [
        {"delay": 9},
        {
            "batch": 12,
            "drift": cpcjax.Drift(gamma=0.999, every=4),
            "changepoint": cpcjax.Changepoint(),
        },
    ],
)
def test_sweeps_with_late_outcomes(options):
    runs = cpcjax.sweep(DOSING, replace(QUICK, **options), seeds=16, methods=["cpc", "bo"])
    safe = runs.sel(methods="cpc")
    assert (safe.flagged <= safe.budget).all() and (safe.reason == Reason.AWAITING).any()
    assert clearly_above(safe.mean_objective - safe.baseline_objective, 0)
    assert clearly_above(runs.sel(methods="bo").flagged, safe.budget.max())
    np.testing.assert_array_equal(safe.objective, -safe.action)
