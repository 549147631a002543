"""The promise on average, and the running bound on the gain: against hostile policies."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cpcjax
from cpcjax import Constraint, History, Reason, Search, Settings, Trial
from cpcjax._guard.promises import average
from tests.support import GIVEN_PRIORS, LEVEL, clearly_above

RUNS, OMEGA = 2000, 0.1
UNIT = Constraint(average=True, limits=(0.0, 1.0))
LAWS = ("normal", "binary", "skewed", "rare spike")


def draw(law, u):
    normal = jnp.clip(0.5 + 0.125 * jax.scipy.special.ndtri(u), 0, 1)
    return jnp.array([normal, u < 0.5, 0.2 + 0.8 * u**4, 0.2 + 0.8 * (u < 0.03)])[law]


def world(law, key):
    """Action 1 is the baseline. Any other is its own outcome, whatever the baseline's would be."""
    return cpcjax.Problem(
        candidates=np.array([0.0]),
        observe=lambda u, c, action: (-action, jnp.where(action == 1, draw(law, u), action)),
        baseline=lambda key, context: 1.0,
        noise=jax.random.uniform,
        constraints=UNIT,
    )


# It takes the worst outcome whenever it is allowed to, and so uses up all the room.
HOSTILE = Search(init=lambda brief: (), suggest=lambda *_: 0.0, learn=lambda *_: ())


def failures(law, seeds=RUNS, **options):
    problem = jax.tree_util.Partial(world, np.int32(law))
    settings = Settings(omega=OMEGA, search=replace(HOSTILE, **options))
    runs = cpcjax.sweep(problem, settings, seeds=seeds).isel(methods=0, omega=0, constraint=0)
    gain = -runs.shortfall.cumsum("step") / runs.step
    assert (runs.flagged == 0).all() and np.allclose(runs.average_shortfall, -gain[:, -1])
    return (
        int((runs.average_shortfall > OMEGA).sum()),
        int((runs.gain_bound > gain).any("step").sum()),
        runs,
    )


@pytest.mark.parametrize("law", range(len(LAWS)), ids=LAWS)
def test_hostile_policies_keep_the_promise_and_the_running_bound(law):
    passed, misled, runs = failures(law)
    print(LAWS[law], passed, misled)
    assert passed <= misled <= stats.binom.isf(LEVEL, RUNS, 0.1)
    assert clearly_above(100 - runs.fallbacks, 0) and (runs.reason == Reason.AVERAGE).any()


@pytest.mark.slow
def test_without_the_margins_they_do_not(monkeypatch):
    monkeypatch.setattr(
        average, "boundary", lambda seen, *_: average.Boundary(*[0 * seen.most] * 4)
    )
    for law, name in enumerate(LAWS):
        passed, misled, _ = failures(law, learn=unlike_the_cached)
        print(name, passed, misled)
        assert min(passed, misled) > stats.binom.isf(LEVEL, RUNS, 0.1)


def unlike_the_cached(memory, observation):
    return memory


def ratings(sign=1):
    return History(action=1.0, outcome=sign * np.random.default_rng(0).beta(4, 4, 400))


def start(constraints=UNIT, history=None, **options):
    settings = Settings(omega=OMEGA, **GIVEN_PRIORS)
    return Trial([0.0, 1.0], history or ratings(), settings, constraints=constraints, **options)


def follow(trial, outcomes, usual=0.5):
    for outcome in outcomes:
        proposal = trial.ask(baseline_action=1.0, suggestion=0.0)
        trial.tell(objective=0, outcome=usual if proposal.is_fallback else outcome)
    return trial.log()


@pytest.mark.slow
def test_it_counts_how_bad_each_step_is_and_a_missing_one_as_the_worst(tmp_path):
    taken = [(~follow(start(), [y] * 60)["is_fallback"]).sum() for y in (0.5, 0.3, 0.0, None)]
    assert taken[0] == 60 > taken[1] > taken[2] == taken[3] > 0
    trial = start(path=tmp_path / "t")
    log = follow(trial, [0.9] * 30)
    assert log["gain_bound"].iloc[0] < 0 < log["gain_bound"].iloc[-1] < 0.4
    assert Trial.load(tmp_path / "t").log().equals(log)
    assert "gain" in trial.plot().axes[-1].get_title()
    trial.ask(baseline_action=1.0)
    with pytest.raises(ValueError, match="outside its limits"):
        trial.tell(objective=0, outcome=-0.1)


@pytest.mark.slow
def test_minimising_mirrors_maximising():
    low = start(Constraint(average=True, limits=(-1.0, 0.0), minimize=True), ratings(-1))
    mirrored, plain = follow(low, [-0.2] * 50, -0.5), follow(start(), [0.2] * 50)
    np.testing.assert_allclose(mirrored["gain_bound"], plain["gain_bound"])
    assert mirrored["is_fallback"].equals(plain["is_fallback"]) and plain["is_fallback"].any()


@pytest.mark.slow
def test_beside_a_constraint_for_each_step():
    both = History(action=1.0, outcome=np.c_[ratings().outcome, np.zeros(400)])
    reasons = [
        set(follow(start([UNIT, Constraint()], both), [bad] * 30, [0.5, 0])["reason"])
        for bad in ([0.5, 0], [0.0, 0], [0.5, -1])
    ]
    assert reasons == [{"CANDIDATE"}, {"CANDIDATE", "AVERAGE"}, {"CANDIDATE", "BUDGET"}]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Constraint(average=True), "both limits"),
        (lambda: Constraint(average=True, limits=(0, None)), "both limits"),
        (lambda: Constraint(average=True, limits=(0, 1), threshold=0.5), "drop the threshold"),
        (lambda: Constraint(average=True, limits=(0, 1), lipschitz=1), "two promises"),
        (lambda: Constraint(lipschitz=[1, -1]), "lipschitz must be"),
        (lambda: start(Constraint(lipschitz=[1, 2])), "one for each action column"),
        (lambda: start(weights=cpcjax.Weights(context_ratio=lambda c: 1.0)), "cover weights"),
        (
            lambda: start(history=History(action=1, outcome=np.zeros(40), mask=np.ones((40, 2)))),
            "second baseline",
        ),
        (
            lambda: cpcjax.init(
                [0], ratings(), Settings(drift=cpcjax.Drift(gamma=1)), constraints=UNIT
            ),
            "cover drift",
        ),
        (lambda: start().recalibrate(ratings()), "drawn alike"),
    ],
)
def test_what_no_proof_covers_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.release
def test_the_plan_compares_the_promises():
    trial = start()
    each_step, on_average, _ = trial.plan().promises
    assert on_average.with_more_steps < on_average.omega < OMEGA < 0.4 < each_step.omega < 0.7
    assert on_average.with_more_rows < on_average.omega and "on average" in str(trial.plan())
    assert "too little room" in start(omega=0.02).plan().warnings[0]
