"""The adaptive search's acquisition function.

Repeating an action whose chance of a flag is p would use up the flags after (flags left / p) steps.
Call the *pace* the chance of a flag that every remaining step could afford, about flags left over
steps left. The action can then be repeated on a share ρ = min(1, pace / p) of the remaining steps,
and its score is

    ρ · (μ + ρβσ),

where μ and σ describe its gain over the baseline's action. The optimism is also multiplied by ρ,
because what a try teaches is worth only as much as it can be used. If no safe action has a positive
score, the step may *probe* one that is only plausibly safe. Failing that, it takes the baseline's.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._records import Suggestion, Terms
from cpcjax._search.adaptive.memory import AdaptiveMemory
from cpcjax._search.adaptive.prediction import Predictive, predictor
from cpcjax._search.shared import domain
from cpcjax._search.shared.pending import std_after_pending
from cpcjax._search.tuning import Tuning

LEAST_GAIN = 1e-4  # in the GP's unit: less is rounding
NOISELESS = 0.01  # a noise variance in the GP's unit, under which a repeat teaches nothing
LAST_RESORT = 50.0  # taken off a probe's log score, so that any safe action with a gain beats it
CENTRES = 3  # so many of the best good moves, and of the latest, start the sampling of a box


def flag_pace(memory: AdaptiveMemory, terms: Terms, tuning: Tuning) -> Float[Array, ""]:
    """The chance of a flag that this step may risk for free.

    It is a share of flags left / steps left. The share is under 1 while the flags are so few that
    bad luck could use them up, and it falls as the run nears its end.
    """
    steps_left = jnp.maximum(memory.goals.steps - terms.step, 1).astype(terms.beta.dtype)
    ahead = steps_left / memory.goals.steps
    wary = tuning.last_pace + (tuning.first_pace - tuning.last_pace) * ahead
    flags_left = terms.flags_left.astype(steps_left.dtype)
    plenty = 1 - tuning.few_flags / jnp.maximum(flags_left, tuning.few_flags)
    return jnp.clip((wary + (1 - wary) * plenty) * flags_left / steps_left, 1e-5, 0.5)


def safe_and_plausible(
    memory: AdaptiveMemory, terms: Terms, actions: Array, found: Predictive, tuning: Tuning
) -> tuple[Bool[Array, " n"], Bool[Array, " n"]]:
    """The safe set of a step, and the actions that it may probe.

    An action is safe if it passes SafeOpt's test μ − βσ ≥ 0, or if its risk is within the pace. An
    average has no flags, and asks only that the expected cost be affordable.
    """
    goals, pace = memory.goals, flag_pace(memory, terms, tuning)
    is_affordable = found.q >= tuning.average_beta * jnp.sqrt(found.q_variance)
    is_allowed = found.is_allowed & jnp.all(is_affordable, axis=0, where=goals.is_averaged)
    z = found.z.min(axis=0)
    is_likely = (z >= jnp.minimum(terms.beta, tuning.largest_beta)) | (1 - found.chance < pace)
    may_probe = goals.rules.probe & terms.can_spare_flag & is_allowed & (z >= tuning.probe_beta)
    return goals.is_declared_safe(actions) | is_allowed & is_likely, may_probe


def _stall_optimism(memory: AdaptiveMemory, tuning: Tuning) -> Float[Array, ""]:
    """Further optimism, which grows as the latest action is repeated, even the baseline's.

    Repeating an action whose objective has no noise teaches nothing, so a GP that is wrongly sure
    of the other actions would never find out. A run that only falls back has no gain to lose, so
    there the optimism grows further.
    """
    rows, noise = memory.rows, memory.gps.kernel.noise[0]
    is_step = jnp.arange(len(rows.action)) >= memory.count - memory.seen
    is_same = jnp.all(rows.action == rows.action[memory.count - 1], axis=1)
    tries = jnp.sum(rows.is_used & is_step & is_same)
    most = jnp.where(rows.is_move[memory.count - 1], 1, tuning.fallback_optimism)
    share = jnp.clip((tries - 1).astype(noise.dtype) / tuning.stall_repeats, 0, most)
    return tuning.stall_optimism * share * (noise < NOISELESS)


def suggest(memory: AdaptiveMemory, terms: Terms, tuning: Tuning) -> Suggestion:
    """The action of highest score. Without the guard, this is GP-UCB over all the candidates."""
    predict, near = predictor(memory, terms, tuning), neighbourhood(memory, terms)
    kernels, unguarded = memory.gps.kernel, jnp.logical_not(terms.is_guarded)
    breadth = jnp.clip(memory.domain.categories / tuning.few_categories, 1, tuning.most_breadth)
    beta = tuning.optimism * breadth * memory.goals.objective_beta(terms)
    pace, stall = flag_pace(memory, terms, tuning), _stall_optimism(memory, tuning)
    # Where outcomes repeat exactly, only the first try of an action is a risk.
    boldness = jnp.where(jnp.all(kernels.nugget[1:] > 0), tuning.exact_pace, 1)
    hurdle = tuning.hurdle * jnp.sqrt(kernels.noise[0])
    width = memory.domain.high - memory.domain.low
    radius = jnp.minimum(near.radius / 2, tuning.pending_radius)

    def score(actions: Array) -> tuple[Array, Array]:
        found = predict(actions)
        is_safe, may_probe = safe_and_plausible(memory, terms, actions, found, tuning)
        share, plain = (x / jnp.maximum(1 - found.chance, x) for x in (boldness * pace, pace))
        std = jnp.sqrt(found.gain_variance)
        std = std_after_pending(terms.pending, actions, std, kernels.noise[0], width, radius)
        optimism = jnp.where(is_safe, share * (1 + stall * plain), 1)  # a probe is made to learn
        upper = (found.gain + beta * optimism * std - hurdle) * (1 - found.no_objective) ** 2
        total = jnp.log(upper * share) - jnp.where(is_safe, 0, LAST_RESORT)
        total = jnp.where((upper > LEAST_GAIN) & (is_safe | may_probe), total, -jnp.inf)
        free = found.gain + tuning.unguarded_beta * std
        return jnp.where(unguarded, free, total), is_safe | unguarded

    near = near._replace(radius=jnp.where(unguarded, 1, near.radius))
    return domain.maximise(memory.domain, score, memory.goals.safe_actions, near, terms, tuning)


def neighbourhood(memory: AdaptiveMemory, terms: Terms) -> domain.Neighbourhood:
    """Where to look first: around the baseline's action, and the best and the latest good moves."""
    rows, baseline = memory.rows, memory.domain.to_unit(terms.baseline_action)
    gains = (rows.difference[:, 0] - memory.gps.warp.centre[0]) / memory.gps.warp.unit[0]
    merits = jnp.stack([gains, jnp.arange(len(gains))])
    merits = merits.astype(jnp.float32)  # in which a CPU ranks far faster
    merits, top = jax.lax.top_k(jnp.where(rows.is_good, merits, -jnp.inf), min(CENTRES, len(gains)))
    good = jnp.where(merits.T.reshape(-1, 1) > -jnp.inf, rows.action[top.T.ravel()], baseline)
    centres = jnp.vstack([baseline, good])
    return domain.Neighbourhood(centres, memory.trust_radius(terms.baseline_action), terms.step)
