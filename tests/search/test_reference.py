"""Whole runs match the plain NumPy reading, decision for decision."""

from dataclasses import replace
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from tinygp import kernels, transforms

import cpcjax
from tests import reference

STEPS = 50


class World:
    """Noise is a rough function of the context and action, so both sides see the same."""

    candidates = np.linspace(0.05, 1, 25)

    def __init__(self, past, contexts, xp=np):
        self.past, self.contexts, self.xp = past, contexts, xp

    def baseline(self, c):
        return 0.41 + 0.1 * c

    def observe(self, c, a):
        noise = 0.08 * self.xp.sin(1e3 * c + 37 * a)
        return self.xp.sin(3 * a) + a, self.xp.cos(7 * (a - 0.4)) + 0.5 * c + noise

    def predict(self, c, a):
        return 0.95 + 0.4 * c


def as_problem(past, contexts):
    plain = World(past, contexts)
    actions = plain.baseline(past)
    f, y = plain.observe(past, actions)
    return cpcjax.Problem(
        candidates=World.candidates,
        observe=_observe,
        baseline=_baseline,
        context=Partial(_context, jnp.asarray(contexts)),
        history=cpcjax.History(context=past, action=actions, outcome=y, objective=f),
        predictor=_predict,
    )


_SHARED = World(None, None, jnp)


def _observe(key, c, a):
    return _SHARED.observe(c, a)


def _baseline(key, c):
    return _SHARED.baseline(c)


def _predict(c, a):
    return _SHARED.predict(c, a)


def _context(table, key, step):
    return table[step]


def rbf(lengths):
    def kernel(x, z):
        return np.exp(-0.5 * np.sum(((x[:, None] - z) / lengths) ** 2, axis=-1))

    return kernel


def smooth_case(past):
    priors = {
        "objective_prior": cpcjax.Prior(
            kernels.ExpSquared(0.3), context_kernel=kernels.Constant(1.0), noise=0.05
        ),
        "outcome_prior": cpcjax.Prior(
            transforms.Linear(np.array([5.0, 1.0]), kernels.ExpSquared(1.0)), noise=0.1
        ),
    }
    return priors, rbf([0.3, np.inf, np.inf]), rbf([0.2, 1, np.inf]), (0.05, 0.1)


def linear_case(past):
    """The paper preset's own kernels, with inputs and outputs scaled as the docs say."""
    world = World(past, None)
    f, y = world.observe(past, world.baseline(past))
    size, spread, sides = np.sqrt(np.mean(f**2)), y.std(), np.array([past.max(), 1])

    def f_kernel(x, z):
        return size**2 * np.outer(x[:, 0], z[:, 0])

    def q_kernel(x, z):
        return (
            spread**2 * np.outer(x[:, 0], z[:, 0]) * ((x[:, 1:] / sides) @ (z[:, 1:] / sides).T) / 2
        )

    return {}, f_kernel, q_kernel, (0.1 * size, 0.1 * spread)


@pytest.mark.parametrize(
    ("preset", "case"), [("paper", smooth_case), ("paper", linear_case), ("default", smooth_case)]
)
def test_runs_match_the_reference(preset, case):
    distinct, flags = set(), 0
    for seed, omega in enumerate([0.01, 0.1, 0.3, 0.6, 1.0, 1.5]):
        past, contexts = np.split(np.random.default_rng(seed).uniform(size=120 + STEPS), [120])
        priors, *model = case(past)
        if preset == "paper" and priors:
            priors["objective_prior"] = replace(priors["objective_prior"], mean=0.0)
        targets = {"alpha": Fraction(1, 4), "epsilon": Fraction(1, 50), "eta": Fraction(1, 5)}
        actions, flagged = reference.run(
            World(past, contexts),
            *model,
            steps=STEPS,
            omega=omega,
            paper=preset == "paper",
            **targets,
        )
        floats = {name: float(value) for name, value in targets.items()}
        settings = cpcjax.Settings(steps=STEPS, omega=omega, preset=preset, **floats, **priors)
        trace = cpcjax.run(as_problem(past, contexts), settings).trace
        np.testing.assert_allclose(trace.action, actions, rtol=1e-12)
        np.testing.assert_array_equal(trace.is_flagged, flagged)
        distinct |= set(actions) & set(World.candidates)
        flags += flagged.sum()
    assert flags > 6  # β moved
    assert len(distinct) >= (1 if case is linear_case else 5)  # a line is best at its end
