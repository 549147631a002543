"""What the adaptive search says of its model: a recommendation, estimates, and posteriors to plot.

Gains are reported in the user's units. The GPs model warped values, so a mean goes through the
inverse warp, and a standard deviation is multiplied by that inverse's slope (the delta method).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._math.arrays import same_action
from cpcjax._records import Suggestion, Terms
from cpcjax._search.adaptive import acquisition, process
from cpcjax._search.adaptive.memory import AdaptiveMemory
from cpcjax._search.adaptive.prediction import predictor
from cpcjax._search.adaptive.process import DifferenceGP
from cpcjax._search.beliefs import Beliefs, Estimate, marginals
from cpcjax._search.shared import domain
from cpcjax._search.shared.goals import exact_at_baseline, over_contexts
from cpcjax._search.tuning import Tuning

MOST_FAILURES = 0.25  # an action whose runs fail more often than this is not recommended


class Appraisal(NamedTuple):
    """An estimate in one context, with what else is needed to average it over many."""

    estimate: Estimate
    slope: Float[Array, "targets n"]  # of the inverse warp; 0 at the baseline's action
    failure: Float[Array, " n"]  # the chance that a run gives no result


def _gains(memory: AdaptiveMemory, terms: Terms, actions: Array) -> tuple[Array, Array, Array]:
    """Each target's gain over the baseline's action, its standard deviation, and the slope."""
    rows, points = memory.rows, memory.domain.to_unit(actions)
    baseline, context = (
        memory.domain.to_unit(terms.baseline_action),
        memory.standardise(terms.context),
    )

    def one_target(given: tuple[DifferenceGP, Array]) -> tuple[Array, Array, Array]:
        gp, knee = given
        of_gain, of_value = (process.query(gp, rows, baseline, context, x) for x in (True, False))
        mean, variance = process.predict(gp, of_gain, rows, points)
        usual = process.predict(gp, of_value, rows, baseline[None])[0]
        value, slope = gp.warp.invert(usual + mean, knee)
        return value - gp.warp.invert(usual, knee)[0], slope * jnp.sqrt(variance), slope

    knees = memory.knee(memory.expected(terms.baseline_action, terms.context))
    return jax.lax.map(one_target, (memory.gps, knees))


def _appraise(memory: AdaptiveMemory, terms: Terms, actions: Array, tuning: Tuning) -> Appraisal:
    """To be recommended, an action must be safe by a fixed β, with no allowance for the pace."""
    goals, (gain, std, slope) = memory.goals, _gains(memory, terms, actions)
    beta = jnp.asarray(goals.flag_beta(terms), gain.dtype)
    found = predictor(memory, terms._replace(beta=beta, is_guarded=True), tuning)(actions)
    failure = found.no_objective + found.no_outcome
    is_safe: Bool[Array, " n"] = found.is_allowed & (found.z.min(axis=0) >= beta)
    is_safe = (is_safe | goals.is_declared_safe(actions)) & (failure < MOST_FAILURES)
    is_safe &= goals.meets_averages((gain - goals.loss_beta * std)[1:])
    estimate = Estimate(gain, std, found.chance, is_safe)
    stays = same_action(actions, terms.baseline_action)
    return Appraisal(estimate, jnp.where(stays, 0, slope), jnp.where(stays, 0, failure))


def estimate(memory: AdaptiveMemory, terms: Terms, actions: Array, tuning: Tuning) -> Estimate:
    return exact_at_baseline(_appraise(memory, terms, actions, tuning).estimate, terms, actions)


def estimate_mean(memory: AdaptiveMemory, terms: Terms, actions: Array, tuning: Tuning) -> Estimate:
    """Over the contexts along the terms' first axis, taken one at a time to bound the memory."""
    each = jax.lax.map(lambda one: _appraise(memory, one, actions, tuning), terms)
    points, baselines = map(memory.domain.to_unit, (actions, terms.baseline_action))
    contexts = jax.vmap(memory.standardise)(terms.context)

    def one_target(given: tuple[DifferenceGP, Array]) -> Array:
        gp, weights = given
        return jax.lax.map(
            lambda x: process.variance_of_sum(gp, memory.rows, x[0], baselines, contexts, x[1]),
            (points, weights),
        )

    weights = jnp.moveaxis(each.slope, 0, -1) / len(contexts)
    std = jnp.sqrt(jax.lax.map(one_target, (memory.gps, weights)))
    estimates = jax.vmap(exact_at_baseline, (0, 0, None))(each.estimate, terms, actions)
    found = over_contexts(memory.goals, terms, estimates, std)
    return found._replace(is_safe=found.is_safe & (each.failure.mean(axis=0) < MOST_FAILURES))


def recommend(memory: AdaptiveMemory, terms: Terms, tuning: Tuning) -> Suggestion:
    """The safe action with the highest lower bound on its gain, if that is above 0."""
    beta, unit = memory.goals.gain_beta(terms), memory.gps.warp.unit[0]

    def score(actions: Array) -> tuple[Array, Array]:
        found = _appraise(memory, terms, actions, tuning).estimate
        lower = (found.gain[0] - beta * found.std[0]) / unit
        is_better = found.is_safe & (lower > acquisition.LEAST_GAIN)
        return jnp.where(is_better, lower, -jnp.inf), found.is_safe

    near = acquisition.neighbourhood(memory, terms)
    return domain.maximise(memory.domain, score, memory.goals.safe_actions, near, terms, tuning)


def believe(memory: AdaptiveMemory, terms: Terms, tuning: Tuning) -> Beliefs:
    """The posteriors in the user's units. They stay warped, so very bad values show milder."""
    goals, baseline, (centre, _, unit) = memory.goals, terms.baseline_action, memory.gps.warp
    shown = domain.overview(memory.domain, acquisition.neighbourhood(memory, terms))
    points = jnp.vstack([goals.safe_actions, shown, baseline])
    found = predictor(memory, terms, tuning)(points)
    q, q_std = unit[1:, None] * found.q, unit[1:, None] * jnp.sqrt(found.q_variance)
    if any(goals.averaged):
        gain, std, _ = _gains(memory, terms, points)
        q = jnp.where(goals.is_averaged, gain[1:] + goals.omega[:, None], q)
        q_std = jnp.where(goals.is_averaged, std[1:], q_std)
    noise = unit * jnp.sqrt(memory.gps.kernel.noise)
    f = memory.expected(baseline, terms.context)[0] + centre[0] + unit[0] * found.gain
    is_fallback = jnp.arange(len(points)) == len(points) - 1
    is_safe = acquisition.safe_and_plausible(memory, terms, points, found, tuning)[0]
    return Beliefs(
        points=points,
        f=marginals(f, unit[0] * jnp.sqrt(found.gain_variance), noise[0]),
        qs=list(map(marginals, q, q_std, noise[1:])),
        safe=is_safe | is_fallback,
        is_fallback=is_fallback,
    )
