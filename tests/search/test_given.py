"""Each built-in search starts from earlier runs, and leaves out what is excluded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpcjax
from cpcjax import Constraint, History, Settings, Weights
from tests.support import clearly_above

DOSES, USUAL, STEPS, SEEDS = np.arange(21.0), 4.0, 40, 24
PROMISES = {
    "adaptive": (Settings(omega=3.0), Constraint()),
    "linear": (Settings(omega=0.8), Constraint(average=True, limits=(-8.0, 8.0))),
    "safeopt": (Settings(omega=3.0, beta=2.0), Constraint()),
}


def truth(dose):
    """A clear peak at 17, beyond a valley, and nothing to gain near the usual dose."""
    return 3.7 * jnp.exp(-(((dose - 17) / 2.5) ** 2)) - 4 * jnp.exp(-(((dose - 10) / 2) ** 2))


def runs_at(doses, key, sign=1):
    outcome = sign * truth(doses) + 0.3 * jax.random.normal(key, doses.shape)
    return History(action=doses, outcome=outcome, objective=outcome)


def doses_taken(search, source, exclude=None, sign=1):
    """The first steps of each seed's run."""
    (settings, constraint), tried = PROMISES[search], jnp.repeat(DOSES, 10)

    def one(seed):
        keys, past = jax.random.split(jax.random.key(seed), 3), jnp.full(400, USUAL)
        options = {"seed": seed, "constraints": constraint}
        if source == "history":
            past, options["weights"] = jnp.append(past, tried), Weights(baseline_action=USUAL)
        if source == "earlier":
            options["earlier"] = runs_at(tried, keys[1], sign)
        state = cpcjax.init(DOSES, runs_at(past, keys[0]), settings, **options)

        def step(state, noise):
            proposal = cpcjax.ask(state, baseline_action=USUAL, exclude=exclude)
            outcome = truth(proposal.action) + noise
            state, _ = cpcjax.tell(state, proposal, objective=outcome, outcome=outcome)
            return state, (proposal.action, proposal.reason)

        return jax.lax.scan(step, state, 0.3 * jax.random.normal(keys[2], (STEPS,)))[1]

    return jax.lax.map(one, jnp.arange(SEEDS))


@pytest.mark.release
@pytest.mark.parametrize(
    "search, source",
    [*((name, "earlier") for name in PROMISES), ("adaptive", "history"), ("safeopt", "history")],
)
def test_the_search_starts_at_a_peak_that_earlier_runs_show(search, source):
    gains = truth(doses_taken(search, source)[0]) / 3.7
    print(f"{search}, from {source}: {gains.mean():.2f} of the peak")
    assert clearly_above(gains.mean(axis=1), 0.7)
    assert np.mean(gains < -0.5) < 0.01  # it knows of the valley


@pytest.mark.release
def test_without_them_or_misled_by_them_it_gains_less():
    for source in (None, "earlier"):
        gains = truth(doses_taken("adaptive", source, sign=-1)[0]) / 3.7
        assert clearly_above(-gains.mean(axis=1), -0.7)
        assert not clearly_above(np.mean(3.7 * gains < -3, axis=1), 0.1 * 100 / STEPS)


@pytest.mark.release
@pytest.mark.parametrize("search", PROMISES)
def test_with_the_best_dose_excluded_the_search_takes_the_next_best(search):
    doses, reasons = doses_taken(search, "earlier", exclude=np.array([17.0]))
    assert not np.any(doses == 17) and not np.any(reasons == cpcjax.Reason.EXCLUDED)
    assert clearly_above(truth(doses).mean(axis=1), 0.7 * truth(16.0))
