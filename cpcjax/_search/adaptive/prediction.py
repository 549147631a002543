"""The posterior predictive of each action at one step, and which actions it makes safe."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from cpcjax._math.arrays import apart, cast, dot, put, take
from cpcjax._records import Terms
from cpcjax._search.adaptive import process
from cpcjax._search.adaptive.memory import AdaptiveMemory
from cpcjax._search.adaptive.rows import on_filled_rows
from cpcjax._search.tuning import Tuning

SAME_PLACE = 0.01  # of the diagonal: runs this close say as much about failing as a repeat does
# So few actions are quick to predict from all the rows, the empty ones too. That spares compiling
# the shortcut of `on_filled_rows`.
FEW_POINTS = 16


class Predictive(NamedTuple):
    """What is expected of some actions. Each figure is in its own GP's unit."""

    gain: Float[Array, " n"]  # in the objective, over the baseline's action
    gain_variance: Float[Array, " n"]
    q: Float[Array, "k n"]  # outcome − bound + ω; ∞ if the outcome's limits rule out a flag
    q_variance: Float[Array, "k n"]
    z: Float[Array, "k n"]  # q in standard deviations of its next value; ∞ where nothing can flag
    chance: Float[Array, " n"]  # of no flag
    is_allowed: Bool[Array, " n"]  # by the guard, the trust region and `Rules.min_safe_chance`
    no_objective: Float[Array, " n"]  # the chance that the run fails to give one
    no_outcome: Float[Array, " n"]


def predictor(
    memory: AdaptiveMemory, terms: Terms, tuning: Tuning
) -> Callable[[Float[Array, "n d"]], Predictive]:
    """A function from actions to their predictive. What they all share is computed once."""
    rows, gps, rules = memory.rows, memory.gps, memory.goals.rules
    baseline = memory.domain.to_unit(terms.baseline_action)
    radius = memory.trust_radius(terms.baseline_action)
    queries = jax.vmap(process.query, (0, None, None, None, 0))(
        gps, rows, baseline, memory.standardise(terms.context), memory.is_objective
    )
    needed = _least_unflagged(memory, terms)[:, None]
    inflation = 1 + tuning.caution * jnp.minimum(terms.beta, 2) ** 2
    noise = rules.allow_for_noise * gps.kernel.noise[1:, None]
    wanted = 1 + terms.is_guarded * len(needed)  # with no guard, only the gain is read

    def predict(actions: Array) -> Predictive:
        points, size = memory.domain.to_unit(actions), len(rows.action)
        filled = memory.count if len(points) > FEW_POINTS else size

        def one_target(k: Array, moments: tuple[Array, Array]) -> tuple[Array, Array]:
            def from_first(count: int) -> tuple[Array, Array]:
                gp, at = jax.tree.map(lambda x: take(x, k), (gps, queries))
                # Most of a step's time goes here, and single precision is enough to rank actions.
                given = *process.first_rows(gp, at, rows, count), points
                return cast(process.predict(*apart(cast(given, jnp.float32))), points.dtype)

            mean, variance = on_filled_rows(from_first, filled, size)
            return put(moments[0], k, mean), put(moments[1], k, variance)

        blank = jnp.zeros((1 + len(needed), len(points)), points.dtype)
        mean, variance = jax.lax.fori_loop(0, wanted, one_target, (blank, blank))
        q, q_variance = mean[1:] - needed, variance[1:] * inflation
        to_rows = process.squared_distances(points, rows.action) / len(baseline)
        to_baseline = jnp.mean((points - baseline) ** 2, axis=1)
        no_objective, no_outcome = _chances_of_failing(memory, to_rows, to_baseline)

        cannot_flag = jnp.broadcast_to(memory.goals.is_averaged, q.shape)
        if terms.is_certain is not None:
            cannot_flag |= terms.is_certain(actions).T
        z = jnp.where(cannot_flag, jnp.inf, q / jnp.sqrt(q_variance + noise + 1e-12))
        is_certain = cannot_flag.all(axis=0)
        chance = jnp.where(is_certain, 1, jnp.prod(ndtr(z), axis=0) * (1 - no_outcome))

        to_centre = jnp.min(jnp.where(rows.is_centre, to_rows, to_baseline[:, None]), axis=1)
        is_allowed = memory.is_informed & (jnp.minimum(to_centre, to_baseline) <= radius**2)
        is_allowed &= is_certain | (terms.beta < jnp.inf) & (terms.halt == 0)
        if rules.min_safe_chance is not None:
            is_allowed &= chance >= rules.min_safe_chance
        chance = jnp.where(memory.goals.is_declared_safe(actions), 1, chance)
        return Predictive(
            mean[0], variance[0], q, q_variance, z, chance, is_allowed, no_objective, no_outcome
        )

    return predict


def _least_unflagged(memory: AdaptiveMemory, terms: Terms) -> Float[Array, " k"]:
    """The lowest outcome that is not flagged, bound − ω, as each GP would see it."""
    expected, least = (
        memory.expected(terms.baseline_action, terms.context),
        terms.bound - terms.omega,
    )
    difference = jnp.append(expected[:1], least) - expected
    warped = jax.vmap(process.Warp.__call__)(memory.gps.warp, difference, memory.knee(expected))
    return jnp.where(least <= memory.floors, -jnp.inf, warped[1:])


def _chances_of_failing(
    memory: AdaptiveMemory, to_rows: Float[Array, "n rows"], to_baseline: Float[Array, " n"]
) -> tuple[Array, Array]:
    """The chances that a run gives no objective, and no outcome, from squared distances.

    A failed run has no value to model. So the moves vote, with weights that fall as the fourth
    power of the distance. Repeats of one action share one vote, or a favourite would outvote a
    failure that is nearer. The baseline's action votes for success, and so does the prior.
    """
    missing, is_move = jnp.isnan(memory.rows.difference), memory.rows.is_move
    ballots = jnp.stack([missing[:, 0], missing[:, 1:].any(axis=1), is_move], 1) & is_move[:, None]

    def weight(squares: Array) -> Array:
        return 1 / (squares + SAME_PLACE**2) ** 2

    def count() -> tuple[Array, Array]:
        places = memory.rows.action
        closeness = weight(process.squared_distances(places, places) / places.shape[1])
        repeats = jnp.maximum(jnp.sum(closeness, axis=1, where=is_move) * SAME_PLACE**4, 1)
        no_objective, no_outcome, total = dot(weight(to_rows), ballots / repeats[:, None]).T
        total += weight(to_baseline) + 1
        return no_objective / total, no_outcome / total

    never = jnp.zeros_like(to_baseline)
    return jax.lax.cond(ballots[:, :2].any(), count, lambda: (never, never))
