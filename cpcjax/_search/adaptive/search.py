"""The adaptive search: its posterior at some actions, and its acquisition function.

The GPs model warped values. To give a gain in the user's units, its mean goes through the inverse
warp, and its standard deviation is multiplied by that inverse's slope (the delta method).

Repeating an action whose chance of a flag is p would use up the flags after (flags left / p) steps.
Call the *pace* the chance of a flag that every remaining step could afford, about flags left over
steps left. The action can then be repeated on a share ρ = min(1, pace / p) of the remaining steps,
and its score is

    ρ · (μ + ρβσ),

where μ and σ describe its gain over the baseline's action. The optimism is also multiplied by ρ,
because what a try teaches is worth only as much as it can be used. After steps that taught nothing,
an action that is still unknown gets more of both the optimism and the pace (see `savings`). If no
safe action has a positive score, the step may *probe* one that is only plausibly safe. Failing
that, it takes the baseline's.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from cpcjax._math.arrays import apart, cast, dot, root, same_action, when
from cpcjax._math.linalg import squared_distances
from cpcjax._records import Brief, Observation, Terms
from cpcjax._search import domain
from cpcjax._search.adaptive import memory as learning
from cpcjax._search.adaptive import process
from cpcjax._search.adaptive.memory import AdaptiveMemory
from cpcjax._search.adaptive.process import DifferenceGP, on_filled_rows
from cpcjax._search.domain import Domain, Neighbourhood
from cpcjax._search.model import LAST_RESORT, LEAST_GAIN, Score
from cpcjax._search.pending import std_after_pending
from cpcjax._search.posterior import Caution, Gains, Marginals, Normal, Predictor, Safety
from cpcjax._search.prior_mean import LATE, DifferenceSearch, Groundwork, curiosity, savings
from cpcjax._search.tuning import Tuning

SAME_PLACE = 0.01  # of the diagonal: runs this close say as much about failing as a repeat does
# So few actions are quick to predict from all the rows, the empty ones too. That spares compiling
# the shortcut of `on_filled_rows`.
FEW_POINTS = 16
CENTRES = 3  # so many of the best good moves, and of the latest, start the sampling of a box
NOISELESS = 0.01  # a variance of the noise, in the model's unit
LOOKS = 0, 24, 48  # see `_needs_the_baseline`


def predictor(memory: AdaptiveMemory, terms: Terms, tuning: Tuning) -> Predictor:
    rows, gps, goals = memory.rows, memory.gps, memory.goals
    baseline, unit = memory.domain.to_unit(terms.baseline_action), gps.warp.unit[:, None]
    radius = memory.trust_radius(terms.baseline_action)
    queries = jax.vmap(process.query, (0, None, None, None, 0))(
        gps, rows, baseline, memory.standardise(terms.context), memory.is_objective
    )
    single_gps, single_queries, single_rows = cast((gps, queries, rows), jnp.float32)
    needed = least_unflagged(memory, terms)[:, None]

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
        q = Normal(jnp.where(is_floor, jnp.inf, margin), unit[1:] * root(variance[1:]))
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
    expected = memory.expected(terms.baseline_action, terms.context)
    least = terms.bound - terms.omega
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


def caution(memory: AdaptiveMemory, terms: Terms, tuning: Tuning) -> Caution:
    """The guard's β up to a cap, as the price on risk does the rest of its work; and the pace."""
    is_stuck = _saved(memory, terms, tuning) > tuning.patience
    return Caution(
        jnp.minimum(terms.beta, tuning.largest_beta), _pace(memory, terms, tuning), is_stuck
    )


def _pace(memory: AdaptiveMemory, terms: Terms, tuning: Tuning) -> Array:
    """A share of flags left / steps left. The share is under 1 while the flags are so few that bad
    luck could use them up, and it falls as the run nears its end."""
    steps_left = jnp.maximum(memory.goals.steps - terms.step, 1).astype(terms.beta.dtype)
    ahead = steps_left / memory.goals.steps
    wary = tuning.last_pace + (tuning.first_pace - tuning.last_pace) * ahead
    flags_left = terms.flags_left.astype(steps_left.dtype)
    plenty = 1 - tuning.few_flags / jnp.maximum(flags_left, tuning.few_flags)
    return jnp.clip((wary + (1 - wary) * plenty) * flags_left / steps_left, 1e-5, 0.5)


def _saved(memory: AdaptiveMemory, terms: Terms, tuning: Tuning) -> Array:
    """The `savings`, less the share of the pace that noise alone would use up. Where even an action
    as good as the baseline's is often flagged, no flag is spare."""
    saved = savings(memory.idle, memory.domain.spacing(terms.baseline_action), tuning)
    by_chance = ndtr(least_unflagged(memory, terms) * jax.lax.rsqrt(memory.gps.kernel.noise[1:]))
    by_chance = by_chance.sum(where=~memory.goals.is_averaged[:, 0])
    return saved * jnp.maximum(1 - by_chance / _pace(memory, terms, tuning), 0)


def priced_upper_bound(memory: AdaptiveMemory, terms: Terms, tuning: Tuning) -> Score:
    """The logarithm of that score. Without the guard, this is GP-UCB over all the candidates."""
    noise, pace = memory.gps.kernel.noise[0], _pace(memory, terms, tuning)
    breadth = jnp.clip(memory.domain.categories / tuning.few_categories, 1, tuning.few_categories)
    beta = tuning.optimism * breadth * memory.goals.objective_beta(terms)
    saved = _saved(memory, terms, tuning)
    # Without noise, an action's repeat in the same context teaches nothing, however close together
    # the candidates lie.
    rows, late = memory.rows, memory.goals.objective_beta(terms, LATE)
    steps = jnp.hstack([rows.action, rows.context])
    tries = jnp.sum(rows.is_move & jnp.all(steps == steps[memory.count - 1], axis=1))
    stalled = (noise < NOISELESS) * jnp.clip(tries.astype(noise.dtype) - 1, 0, tuning.patience)
    bolder = (
        jnp.maximum(saved * late, stalled * memory.goals.objective_beta(terms)) / tuning.patience
    )
    hurdle = tuning.hurdle * jnp.sqrt(noise)
    width = memory.domain.high - memory.domain.low
    radius = jnp.minimum(memory.trust_radius(terms.baseline_action) / 2, tuning.pending_radius)
    looks_first = _needs_the_baseline(memory, terms)
    boldness = jnp.where(jnp.all(memory.gps.kernel.nugget[1:] > 0), tuning.exact_pace, 1)

    def score(actions: Array, found: Marginals, judged: Safety) -> Array:
        gain, std = found.objective
        std = std_after_pending(terms.pending, actions, std, noise, width, radius)
        spare = saved * curiosity(found.q.std**2, found.noise**2).min(axis=0)
        spare = jnp.where(2 * std**2 < found.objective.std**2, 0, spare)  # it is awaited
        risk, allowed = 1 - judged.chance, (boldness + spare) * pace
        share = allowed / jnp.maximum(risk, allowed)
        optimism = beta * jnp.where(judged.is_safe, share, 1)  # a probe is made to learn
        optimism += share * bolder * curiosity(std**2, noise)
        upper = (gain + optimism * std - hurdle) * (1 - found.failure[0]) ** 2
        waits = LAST_RESORT * (~judged.is_safe & (risk > spare * pace * terms.can_spare_flag))
        priced = jnp.where(
            (upper > LEAST_GAIN) & ~looks_first, jnp.log(upper * share) - waits, -jnp.inf
        )
        return jnp.where(terms.is_guarded, priced, gain + tuning.unguarded_beta * std)

    return score


def _needs_the_baseline(memory: AdaptiveMemory, terms: Terms) -> Array:
    """Gains are measured from the baseline's objective. If the history lacks it, a run takes the
    baseline's action first, and twice more early on, unless it has fallen back to it anyway."""
    rows = memory.rows
    shows = jnp.sum(rows.is_used & ~rows.is_move & jnp.isfinite(rows.difference[:, 0]))
    is_due = jnp.any((memory.seen == np.array(LOOKS)) & (shows <= np.arange(len(LOOKS))))
    return is_due & (terms.step == memory.seen) & ~memory.prior_means.is_known[0]


def neighbourhood(memory: AdaptiveMemory, terms: Terms) -> domain.Neighbourhood:
    """Where to look first: around the baseline's action, and the best and the latest good moves."""
    rows, baseline = memory.rows, memory.domain.to_unit(terms.baseline_action)
    gains = (rows.difference[:, 0] - memory.gps.warp.centre[0]) / memory.gps.warp.unit[0]
    merits = jnp.stack([gains, jnp.arange(len(gains))])
    merits = merits.astype(jnp.float32)  # in which a CPU ranks far faster
    merits, top = jax.lax.top_k(jnp.where(rows.is_good, merits, -jnp.inf), min(CENTRES, len(gains)))
    good = jnp.where(merits.T.reshape(-1, 1) > -jnp.inf, rows.action[top.T.ravel()], baseline)
    centres = jnp.vstack([baseline, good])
    radius = jnp.where(terms.is_guarded, memory.trust_radius(terms.baseline_action), 1)
    return domain.Neighbourhood(centres, radius, terms.step)


class AdaptiveSearch(DifferenceSearch[AdaptiveMemory]):
    """GP-UCB in a trust region, with a price on the risk of a flag."""

    def build(self, brief: Brief, groundwork: Groundwork) -> AdaptiveMemory:
        return learning.init(brief, groundwork, self.tuning)

    def start(self, memory: AdaptiveMemory, omega: Float[Array, " k"]) -> AdaptiveMemory:
        return learning.start(memory, omega, self.tuning)

    def learn(self, memory: AdaptiveMemory, seen: Observation) -> AdaptiveMemory:
        return learning.learn(memory, seen, self.tuning)

    def posterior(self, memory: AdaptiveMemory, terms: Terms) -> Predictor:
        return predictor(memory, terms, self.tuning)

    def std_of_mean(self, memory: AdaptiveMemory, terms: Terms, actions: Array) -> Array:
        return std_of_mean(memory, terms, actions)

    def caution(self, memory: AdaptiveMemory, terms: Terms) -> Caution:
        return caution(memory, terms, self.tuning)

    def acquisition(self, memory: AdaptiveMemory, terms: Terms) -> Score:
        return priced_upper_bound(memory, terms, self.tuning)

    def neighbourhood(self, memory: AdaptiveMemory, terms: Terms) -> tuple[Domain, Neighbourhood]:
        return memory.domain, neighbourhood(memory, terms)
