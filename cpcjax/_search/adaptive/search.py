"""The adaptive search, and its acquisition function.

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

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from cpcjax._records import Brief, Observation, Terms
from cpcjax._search import domain
from cpcjax._search.adaptive import memory as learning
from cpcjax._search.adaptive import posterior
from cpcjax._search.adaptive.memory import AdaptiveMemory
from cpcjax._search.adaptive.posterior import least_unflagged
from cpcjax._search.difference import LATE, DifferenceSearch, Groundwork, curiosity, savings
from cpcjax._search.domain import Domain, Neighbourhood
from cpcjax._search.model import LAST_RESORT, LEAST_GAIN, Score
from cpcjax._search.pending import std_after_pending
from cpcjax._search.posterior import Caution, Marginals, Predictor, Safety
from cpcjax._search.tuning import Tuning

CENTRES = 3  # so many of the best good moves, and of the latest, start the sampling of a box
NOISELESS = 0.01  # a variance of the noise, in the model's unit
LOOKS = 0, 24, 48  # see `_needs_the_baseline`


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
        return posterior.predictor(memory, terms, self.tuning)

    def std_of_mean(self, memory: AdaptiveMemory, terms: Terms, actions: Array) -> Array:
        return posterior.std_of_mean(memory, terms, actions)

    def caution(self, memory: AdaptiveMemory, terms: Terms) -> Caution:
        return caution(memory, terms, self.tuning)

    def acquisition(self, memory: AdaptiveMemory, terms: Terms) -> Score:
        return priced_upper_bound(memory, terms, self.tuning)

    def neighbourhood(self, memory: AdaptiveMemory, terms: Terms) -> tuple[Domain, Neighbourhood]:
        return memory.domain, neighbourhood(memory, terms)
