"""The adaptive model's posterior at some actions.

The GPs model warped values. To give a gain in the user's units, its mean goes through the inverse
warp, and its standard deviation is multiplied by that inverse's slope (the delta method).
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._math.arrays import apart, cast, dot, root, same_action
from cpcjax._math.batching import when
from cpcjax._math.linalg import squared_distances
from cpcjax._records import Terms
from cpcjax._search.adaptive import process
from cpcjax._search.adaptive.memory import AdaptiveMemory
from cpcjax._search.adaptive.process import DifferenceGP, on_filled_rows
from cpcjax._search.model import LEAST_GAIN
from cpcjax._search.posterior import Gains, Marginals, Normal, Predictor
from cpcjax._search.tuning import Tuning

SAME_PLACE = 0.01  # of the diagonal: runs this close say as much about failing as a repeat does
# So few actions are quick to predict from all the rows, the empty ones too. That spares compiling
# the shortcut of `on_filled_rows`.
FEW_POINTS = 16


def predictor(memory: AdaptiveMemory, terms: Terms, tuning: Tuning) -> Predictor:
    rows, gps, goals = memory.rows, memory.gps, memory.goals
    baseline, unit = memory.domain.to_unit(terms.baseline_action), gps.warp.unit[:, None]
    radius = memory.trust_radius(terms.baseline_action)
    queries = jax.vmap(process.query, (0, None, None, None, 0))(
        gps, rows, baseline, memory.standardise(terms.context), memory.is_objective
    )
    single_gps, single_queries, single_rows = cast((gps, queries, rows), jnp.float32)
    needed = least_unflagged(memory, terms)[:, None]
    inflation = 1 + tuning.caution * jnp.minimum(terms.beta, 2) ** 2

    def predict(actions: Array) -> Marginals:
        points, size = memory.domain.to_unit(actions), len(rows.action)

        # Most of a step's time goes here, and single precision is enough to rank actions.
        places = cast(points, jnp.float32)

        def from_first(count: int) -> tuple[Array, Array]:
            def one_target(gp: DifferenceGP, at: process.Query) -> tuple[Array, Array]:
                given = *process.first_rows(gp, at, single_rows, count), places
                return process.predict(*apart(given))

            return jax.vmap(one_target)(single_gps, single_queries)

        filled = memory.count if len(points) > FEW_POINTS else size
        mean, variance = cast(on_filled_rows(from_first, filled, size), points.dtype)
        is_floor = needed == -jnp.inf  # the outcome's limits rule out a flag
        margin = unit[1:] * (mean[1:] - jnp.where(is_floor, 0, needed))
        q = Normal(jnp.where(is_floor, jnp.inf, margin), unit[1:] * root(variance[1:] * inflation))
        to_rows = squared_distances(points, rows.action) / len(baseline)
        to_baseline = jnp.mean((points - baseline) ** 2, axis=1)
        to_centre = jnp.min(jnp.where(rows.is_centre, to_rows, to_baseline[:, None]), axis=1)

        @functools.cache
        def gains() -> Gains:
            gain = _gains(memory, terms, actions)[0]
            gain = gain._replace(mean=goals.net(gain.mean, actions, terms))
            lower = (gain.mean[0] - goals.gain_beta(terms) * gain.std[0]) / unit[0]
            merit = jnp.where(lower > LEAST_GAIN, lower, -jnp.inf)
            return Gains(gain, merit, (gain.mean - goals.loss_beta * gain.std)[1:])

        return Marginals(
            gains=gains,
            q=q,
            noise=unit[1:] * jnp.sqrt(gps.kernel.noise[1:, None]),
            objective=Normal(goals.net(mean, actions, terms, unit[0])[0], root(variance[0])),
            hope=q.mean - tuning.average_beta * q.std,
            is_trusted=memory.is_informed & (jnp.minimum(to_centre, to_baseline) <= radius**2),
            failure=_chances_of_failing(memory, to_rows, to_baseline),
        )

    return predict


def _gains(memory: AdaptiveMemory, terms: Terms, actions: Array) -> tuple[Normal, Array]:
    """Each target's gain over the baseline's action, and the slope of the inverse warp there."""
    rows, points = memory.rows, memory.domain.to_unit(actions)
    baseline = memory.domain.to_unit(terms.baseline_action)
    context = memory.standardise(terms.context)

    def one_target(given: tuple[DifferenceGP, Array]) -> tuple[Normal, Array]:
        gp, knee = given
        of_gain, of_value = (process.query(gp, rows, baseline, context, x) for x in (True, False))
        mean, variance = process.predict(gp, of_gain, rows, points)
        usual = process.predict(gp, of_value, rows, baseline[None])[0]
        value, slope = gp.warp.invert(usual + mean, knee)
        return Normal(value - gp.warp.invert(usual, knee)[0], slope * root(variance)), slope

    knees = memory.knee(memory.expected(terms.baseline_action, terms.context))
    return jax.lax.map(one_target, (memory.gps, knees))


def std_of_mean(memory: AdaptiveMemory, terms: Terms, actions: Array) -> Float[Array, "targets n"]:
    def slopes(one: Terms) -> Array:
        return _gains(memory, one, actions)[1] * ~same_action(actions, one.baseline_action)

    points, baselines = map(memory.domain.to_unit, (actions, terms.baseline_action))
    contexts = jax.vmap(memory.standardise)(terms.context)

    def one_target(given: tuple[DifferenceGP, Array]) -> Array:
        gp, weights = given
        return jax.lax.map(
            lambda x: process.variance_of_sum(gp, memory.rows, x[0], baselines, contexts, x[1]),
            (points, weights),
        )

    weights = jnp.moveaxis(jax.lax.map(slopes, terms), 0, -1) / len(contexts)
    return jnp.sqrt(jax.lax.map(one_target, (memory.gps, weights)))


def least_unflagged(memory: AdaptiveMemory, terms: Terms) -> Float[Array, " k"]:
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

    def count(_: object) -> tuple[Array, Array]:
        places = memory.rows.action
        closeness = weight(squared_distances(places, places) / places.shape[1])
        repeats = jnp.maximum(jnp.sum(closeness, axis=1, where=is_move) * SAME_PLACE**4, 1)
        no_objective, no_outcome, total = dot(weight(to_rows), ballots / repeats[:, None]).T
        total += weight(to_baseline) + 1
        return no_objective / total, no_outcome / total

    never = jnp.zeros_like(to_baseline)
    return when(ballots[:, :2].any(), count, (never, never))
