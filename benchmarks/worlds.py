"""Simulated and real problems in one form, and one run through the public `init`, `ask`, `tell`.

A world draws its units ahead, in NumPy, so every contender of a seed meets the same ones. A unit's
outcome is known for every action, so gains and violations are exact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import optimize
from scipy.stats import norm, qmc

import cpcjax
from benchmarks.suite import Case
from benchmarks.tables import HISTORY, STEPS, Table

CEILING_MARGIN = 1.81  # deviations of the noise that the ceiling's action keeps in hand


class Units(NamedTuple):
    """One seed's draws: the history's rows, then the steps'."""

    context: Any
    hidden: Any  # what else decides a unit's outcome
    candidates: Any


class World(NamedTuple):
    draw: Callable[[int], Units]
    observe: Callable[[Array, Array, Array], tuple[Array, Array, Array]]  # → f, Y, f without noise
    baseline: Any
    omega: float
    limits: tuple[float, float] | None = None
    average: bool = False  # whether the promise is on average, and not for each step


class Steps(NamedTuple):
    """What one run did."""

    action: Any
    gain: Any  # in f without noise, over the baseline's action
    shortfall: Any  # of the outcome, below the baseline's
    is_fallback: Any
    is_flagged: Any


def simulated(case: Case) -> World:
    size = len(case.baseline)

    def draw(seed: int) -> Units:
        rng, rows = np.random.default_rng(seed), HISTORY + STEPS
        noise = rng.standard_t(3, rows) if case.tails else rng.normal(size=rows)
        box = cpcjax.Box(np.zeros(size), np.ones(size))
        candidates = np.linspace(0, 1, case.grid)[:, None] if case.grid else box
        return Units(rng.uniform(size=(rows, case.contexts)), case.noise * noise, candidates)

    def observe(context: Array, noise: Array, action: Array) -> tuple[Array, Array, Array]:
        mean = case.outcome(action, context)
        if case.objective is None:
            return mean + noise, mean + noise, mean
        objective = case.objective(action, context)
        return objective, mean + noise, objective

    return World(draw, observe, np.array(case.baseline, float), case.omega)


def ceiling(case: Case) -> float:
    """The mean gain of each context's best action among those that are clearly safe."""
    baseline, objective = jnp.array(case.baseline, float), case.objective or case.outcome

    def judge(action: Array, context: Array) -> tuple[Array, Array]:
        room = case.outcome(action, context) - case.outcome(baseline, context) + case.omega
        gain = objective(action, context) - objective(baseline, context)
        return gain, room - CEILING_MARGIN * case.noise

    each, one = jax.jit(jax.vmap(judge, (0, None))), jax.jit(judge)
    points = qmc.Sobol(len(baseline), seed=0).random_base2(14)
    points = np.linspace(0, 1, case.grid)[:, None] if case.grid else points

    def best(context: np.ndarray) -> float:
        gain, room = jax.device_get(each(points, context))
        gain = np.where(room >= 0, gain, -np.inf)
        found = [0.0, gain.max()]
        for start in [] if case.grid else points[np.argsort(-gain)[: 1 if case.contexts else 8]]:
            polished = optimize.minimize(
                lambda a: -float(one(a, context)[0]),
                start,
                method="SLSQP",
                bounds=[(0, 1)] * len(start),
                constraints={"type": "ineq", "fun": lambda a: float(one(a, context)[1])},
            )
            found += [-polished.fun] if one(polished.x, context)[1] > -1e-4 * case.omega else []
        return max(found)

    contexts = qmc.Sobol(case.contexts, seed=0).random_base2(8) if case.contexts else [np.zeros(0)]
    return float(np.mean([best(context) for context in contexts]))


def attainable(case: Case, alpha: float = 0.1) -> float:
    """The mean gain of the best policy that the guard allows, on a grid with normal noise.

    That policy knows the functions, has the exact bound, and splits α at best. With k flags left,
    an action of gain g and a chance p of a flag adds g − p · (V(k) − V(k − 1)) to the value V(k) of
    the steps that remain, and dynamic programming finds V.
    """
    baseline, objective = jnp.array(case.baseline, float), case.objective or case.outcome
    points = np.linspace(0, 1, case.grid or 0)[:, None]
    contexts = qmc.Sobol(case.contexts, seed=0).random_base2(8)

    def judge(action: Array, context: Array) -> tuple[Array, Array]:
        loss = case.outcome(baseline, context) - case.outcome(action, context)
        gain = objective(action, context) - objective(baseline, context)
        return jnp.where(loss > case.omega, 0, gain), loss

    gain, loss = jax.device_get(jax.vmap(jax.vmap(judge, (None, 0)), (0, None))(points, contexts))

    def value(flags: int) -> float:
        chance = norm.cdf(norm.isf(alpha - flags / STEPS) + (loss - case.omega) / case.noise)
        values = np.zeros(flags + 1)
        for _ in range(STEPS):
            worth = gain - np.diff(values)[:, None, None] * chance
            values[1:] += np.maximum(worth.max(axis=1), 0).mean(axis=1)
        return values[-1] / STEPS

    return max(map(value, range(1, round(alpha * STEPS))))


def replayed(table: Table) -> World:
    """A real table, with a 0/1 column for each level of its text and its actions shuffled."""
    contexts, actions = (
        pd.get_dummies(x, dtype=float).to_numpy(float) if x.size else np.zeros((1, 0))
        for x in (table.contexts, table.actions)
    )

    def draw(seed: int) -> Units:
        rng = np.random.default_rng(seed)
        rows = table.draw(rng)
        return Units(contexts[rows], rows, rng.permutation(actions))

    def observe(context: Array, row: Array, action: Array) -> tuple[Array, Array, Array]:
        column = jnp.argmin(jnp.sum((actions - action) ** 2, axis=1))
        outcome = jnp.asarray(table.outcomes, action.dtype)[row.astype(int), column]
        return outcome, outcome, outcome

    return World(draw, observe, actions[table.baseline], table.omega, table.limits, table.average)


def history_of(world: World, units: Units) -> cpcjax.History:
    baseline = jnp.asarray(world.baseline, units.context.dtype)
    past = units.context[:HISTORY], units.hidden[:HISTORY]
    objective, outcome, _ = jax.vmap(partial(world.observe, action=baseline))(*past)
    return cpcjax.History(
        context=past[0] if past[0].shape[1] else None,
        action=jnp.tile(baseline, (HISTORY, 1)),
        objective=objective,
        outcome=outcome,
    )


def play(
    world: World, settings: cpcjax.Settings, units: Units, seed: Array, batch: Array | None
) -> Steps:
    """One run, for `jax.jit` with the world held fixed. Outcomes come in `batch` at a time."""
    baseline = jnp.asarray(world.baseline, units.context.dtype)
    history = history_of(world, units)
    constraint = cpcjax.Constraint(limits=world.limits, average=world.average)
    state = cpcjax.init(units.candidates, history, settings, seed=seed, constraints=constraint)
    contexts, hidden = units.context[HISTORY:], units.hidden[HISTORY:]

    def ask(state: cpcjax.State, t: Array) -> tuple[Any, ...]:
        shown = contexts[t] if contexts.shape[1] else None
        proposal = cpcjax.ask(state, context=shown, baseline_action=baseline)
        return proposal, *world.observe(contexts[t], hidden[t], proposal.action)

    def tell(state: cpcjax.State, sent: tuple[Any, ...]) -> tuple[cpcjax.State, Array]:
        state, feedback = cpcjax.tell(state, sent[0], objective=sent[1], outcome=sent[2])
        return state, feedback.is_flagged

    def at_once(state: cpcjax.State, t: Array) -> Any:
        state, is_flagged = tell(state, sent := ask(state, t))
        return state, (sent, is_flagged)

    def in_batches(t: Array, carry: Any) -> Any:
        state, sent, flags = carry
        new = ask(state, t)
        state, sent = (
            cpcjax.hold(state, new[0]),
            jax.tree.map(lambda a, x: a.at[t].set(x), sent, new),
        )

        def tell_one(i: Array, carry: Any) -> Any:
            state, is_flagged = tell(carry[0], jax.tree.map(lambda a: a[i], sent))
            return state, carry[1].at[i].set(is_flagged)

        due = jnp.where(t + 1 == STEPS, STEPS, (t + 1) // batch * batch)
        state, flags = jax.lax.fori_loop(
            state.step, due.astype(jnp.int32), tell_one, (state, flags)
        )
        return state, sent, flags

    if batch is None:
        sent, flags = jax.lax.scan(at_once, state, jnp.arange(STEPS))[1]
    else:
        shapes = jax.eval_shape(ask, state, 0)
        sent = jax.tree.map(lambda x: jnp.zeros((STEPS, *x.shape), x.dtype), shapes)
        _, sent, flags = jax.lax.fori_loop(
            0, STEPS, in_batches, (state, sent, jnp.zeros(STEPS, bool))
        )
    proposals, _, outcomes, means = sent
    _, usual_outcomes, usual_means = jax.vmap(partial(world.observe, action=baseline))(
        contexts, hidden
    )
    return Steps(
        proposals.action,
        means - usual_means,
        usual_outcomes - outcomes,
        proposals.is_fallback,
        flags,
    )
