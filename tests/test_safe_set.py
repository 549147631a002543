"""The expanders' closed form against refitting."""

import jax
import jax.numpy as jnp
import numpy as np

from cpcjax import Prior, gp, safe_set
from tests import reference
from tests.test_gp import RBF, condition


def test_expanders_and_the_choice_match_refitting(monkeypatch):
    monkeypatch.setattr(safe_set, "BATCH", 3)  # so that both loops take several turns
    points, none = np.linspace(0, 4, 40)[:, None], np.zeros((6, 0))

    @jax.jit
    def closed_form(actions, values, beta):
        process = condition(Prior(RBF, noise=0.1, mean=0.0), actions, none, values, points[:-1])
        qs = [gp.posterior(process, points[-1:])]
        safe = safe_set.certified(qs, beta)
        each = safe_set.expanders(qs, safe, beta)
        choice = safe_set.most_uncertain(qs[0], qs, safe, beta, objective_beta=0.0)
        either = each | safe_set.maximisers(qs[0], safe, 0.0)
        choices = choice, jnp.argmax(jnp.where(either, qs[0].std, -1))
        return safe, each, safe_set._may_expand(qs, safe, beta), jnp.array(choices)

    counts = np.zeros(2)
    for seed in range(25):
        rng = np.random.default_rng(seed)
        actions, values, beta = (
            rng.uniform(0, 3, (6, 1)),
            rng.normal(0.7, 0.4, 6),
            rng.uniform(0.1, 3),
        )
        safe, found, screened, choices = map(np.array, closed_form(actions, values, beta))
        plain = reference.GP(
            lambda x, z: np.exp(-0.5 * ((x - z.T) / 0.6) ** 2),
            0.1,
            False,
            list(actions),
            list(values),
        )
        np.testing.assert_array_equal(found, reference.expanders(plain, points, safe, beta))
        assert screened[found].all()
        assert choices[0] == choices[1] or not safe.any()
        counts += found.sum(), (safe & ~found).sum()
    assert counts.min() > 20
