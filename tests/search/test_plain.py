"""The plainest problems, on which the search once settled too early or misjudged a gain."""

from functools import cache, partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks import families, scores, tables, worlds
from cpcjax import Constraint, History, Settings, Trial
from cpcjax._trial import telling
from cpcjax._trial.report import charts
from cpcjax._trial.store.events import Correct
from tests.search.support import adaptive
from tests.support import LEVEL, clearly_above, optimised
from tests.trial.clinics import AVERAGE, TRIED, Clinic

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:only .* units leave")]

GAINS, RUNS = np.array([0, 1, 1.5, 2, 3]), 40


@cache
def program():
    return optimised(partial(families.play, Constraint()))


def played(drawn, seed, **changes):
    search = jax.tree.map(float, adaptive(**changes))
    return jax.device_get(program()(drawn, seed, search))


def suppliers(seed, is_outcome):
    noise = np.random.default_rng(seed).normal(size=(families.HISTORY + 60, 2)) * [0.1, 0.3]
    if is_outcome:
        return families.Drawn(np.eye(5), 0, 20 + GAINS, 20 + GAINS, noise[:, [1, 1]], True, 3.0)
    return families.Drawn(np.eye(5), 0, GAINS, np.full(5, 20.0), noise, False, 3.0)


@pytest.mark.parametrize("is_outcome", [False, True])
def test_each_of_five_suppliers_is_tried_and_the_best_is_kept_and_recommended(is_outcome):
    def successes(**changes):
        runs = [played(suppliers(seed, is_outcome), seed, **changes) for seed in range(RUNS)]
        return sum(
            {1, 2, 3, 4} <= set(taken[:30]) and np.mean(taken[30:] == 4) > 0.7 and chosen == 4
            for taken, chosen in runs
        )

    # In the control, a step that teaches nothing buys nothing.
    assert successes() >= stats.binom.ppf(LEVEL, RUNS, 0.95) > successes(informative=-1)


def test_after_harmful_first_tries_the_last_flag_is_not_kept_for_nothing():
    gains = np.array([0, -8, -8, 5, 5.0])

    def successes(**changes):
        drawn = [suppliers(seed, True) for seed in range(RUNS)]
        drawn = [x._replace(objective=gains, outcome=gains, omega=1.2) for x in drawn]
        return sum(np.mean(played(x, i, **changes)[0] >= 3) > 0.25 for i, x in enumerate(drawn))

    assert successes() >= stats.binom.ppf(LEVEL, RUNS, 0.95) > successes(patience=np.inf)


@pytest.mark.release
def test_one_wild_objective_early_on_does_not_hide_the_best_dose():
    def recommended(**changes):
        doses, noise = np.linspace(0, 1, 41), np.zeros((families.HISTORY + 100, 2))
        noise[:, 1] = np.random.default_rng(0).normal(0, 0.3, len(noise))
        noise[families.HISTORY + 2, 0] = 1000
        drawn = families.Drawn(
            doses[:, None], 8, -((doses - 0.6) ** 2), 0 * doses, noise, False, 3.0
        )
        return doses[played(drawn, 0, **changes)[1]]

    assert abs(recommended() - 0.6) <= 0.05 < abs(recommended(wild_factor=np.inf) - 0.6)


@pytest.mark.release
def test_on_the_arylation_it_goes_on_looking_while_a_repeat_teaches_nothing(data):
    world, search = worlds.replayed(tables.arylation(data)), jax.tree.map(float, adaptive())
    _, run = next(scores.runners({"arylation": world}, search=search))
    curious, settled = (
        run(48, search=jax.tree.map(float, x))[0].gain for x in (search, adaptive(informative=-1))
    )
    assert clearly_above(curious.max(axis=1) - settled.max(axis=1), 0)
    assert np.mean([len(set(x[50:])) for x in curious]) > 3


def mailing(seed, rate, rounds=4, size=1000):
    """Almost nobody buys, and the e-mail makes that twice as likely. Returns the trial."""
    rng = np.random.default_rng(seed)

    def spend(is_mailed):
        buys = rng.uniform(size=len(is_mailed)) < rate * (1 + is_mailed)
        return buys * np.minimum(rng.gamma(2, 50, len(is_mailed)), 500)

    past = pd.DataFrame({"recency": rng.uniform(1, 12, 4000)})
    trial = Trial(
        {"mail": ["none", "sent"]},
        History(context=past, action={"mail": "none"}, outcome=spend(np.zeros(4000))),
        Settings(steps=2 * rounds * size, omega=5.0, batch=size),
        constraints=Constraint(average=True, limits=(0, 500)),
        objective="outcome",
    )
    for ids in np.arange(rounds * size).reshape(rounds, -1):
        units = {"id": ids, "recency": rng.uniform(1, 12, size)}
        sheet = trial.ask_batch(units, suggestion={"mail": "sent"})
        trial.tell_batch(sheet.assign(outcome=spend(sheet["mail"].to_numpy() == "sent")))
    return trial


@pytest.mark.release
def test_a_mostly_zero_objective_is_estimated_by_its_mean_and_its_verdict_forecast_by_its_noise():
    trials = [mailing(seed, 0.01) for seed in range(10)]
    rows = pd.concat([trial.effects().query("mail == 'sent'") for trial in trials])
    holds = (rows["gain_model_low"] <= 1) & (rows["gain_model_high"] >= 1)
    assert holds.sum() >= stats.binom.ppf(LEVEL, 10, 0.95)
    assert stats.ttest_1samp(rows["gain"], 1).pvalue > LEVEL and rows["gain"].mean() > 0.3
    # The gain is about a fourteenth of the noise, which takes thousands of steps to show.
    trials[0].confirm(action={"mail": "sent"})
    found = trials[0].verdict()
    assert found.steps_needed > 1500 and (
        np.isinf(found.steps_needed) or "rounds of 1,000" in str(found)
    )


BETTER = Clinic(lambda age, mg: np.where(mg == 30, 15, 3), noise=4.0)


def test_after_results_are_corrected_only_the_policy_under_test_stays_as_it_was():
    trial = BETTER.play(BETTER.trial(constraints=AVERAGE), 4)
    trial.confirm()
    frozen, log = trial.rule(), trial.log()
    assert [case.action for case in frozen.cases] == [TRIED]
    corrections = [
        Correct(**vars(step.result) | {"objective": step.result.objective - 25}, index=i)
        for i, step in enumerate(trial._record.now.steps)
        if step.action[0] == 30
    ]
    telling.correct(trial._record, *corrections)  # as `cpcjax correct` does, in one replay
    assert len(corrections) == (log["action"] == 30).sum()
    assert trial.rule() == frozen and trial.effects()["mg"][0] != 30
    trial.confirm()
    assert TRIED not in [case.action for case in trial.rule().cases]


def test_a_dose_that_is_typed_as_5000_is_queried_and_moves_no_estimate():
    trial = BETTER.play(BETTER.trial(constraints=AVERAGE), 2)
    before = trial.effects()
    trial.ask(context={"age": 60})
    with pytest.warns(UserWarning) as caught:
        trial.tell(objective=40, outcome=40, action={"mg": 5000.0})
    assert "far beyond every candidate" in str(caught[0].message)
    pd.testing.assert_frame_equal(trial.effects(), before, atol=0.5)


def test_outcomes_far_from_0_get_the_verdict_that_they_get_near_it():
    def verdict(level):
        rng = np.random.default_rng(0)
        history = History(action=0.0, outcome=level + rng.normal(0, 4, 400))
        trial = Trial([1.0], history, omega=30.0, objective="outcome", epsilon=0.01)
        trial.confirm(action=1.0)
        for ids in np.arange(96).reshape(-1, 8):
            sheet = trial.ask_batch({"id": ids})
            trial.tell_batch(
                sheet.assign(outcome=level + 6 * sheet["action"] + rng.normal(0, 4, 8))
            )
        return trial.verdict().objective

    for low, _, high in (np.sort(verdict(level)) for level in (0, 1e7)):
        assert 1 < low < 6 < high < 11


def test_the_report_expects_a_flat_outcome_to_be_flat():
    def swings(seed):
        rng = np.random.default_rng(seed)
        units = pd.DataFrame(
            {x: pd.Categorical(rng.choice(list("abcd"), 64), list("abcd")) for x in "xy"}
        )
        history = History(context=units[:40], action=0.0, outcome=rng.normal(1.5, 0.3, 40))
        limited = Constraint(average=True, limits=(0, 3))
        trial = Trial([1.0], history, omega=1.0, constraints=limited, objective="outcome")
        predictions = np.array([x.prediction for x in _proposals(trial, units[40:])])
        with jax.enable_x64(True):
            return np.ptp(predictions), np.ptp(charts._calibrated(trial._record, 0, predictions))

    raw, shown = np.array([swings(seed) for seed in range(8)]).T
    assert raw.max() > 0.3 and np.sort(shown)[-2] < 0.1


def _proposals(trial, units):
    trial.ask_batch(units.assign(id=range(len(units))))
    return trial.awaited.values()
