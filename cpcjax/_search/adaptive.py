"""The default search: it learns its models during the run, and puts a price on risk.

A step takes the action that would gain most if it were repeated until the steps or the flags ran
out. With an optimistic gain U over the baseline and a chance p of a flag, that total is

    U · min(steps left, flags left / p).

So risk is free while flags are plentiful, and dear when they are few. Early on, risk that comes
from ignorance is cheaper than risk that comes from noise, as one try removes most of it. Only
actions within reach of one that went well are considered, and the reach starts small.

`memory` holds and learns, `outlook` predicts, `domain` finds the best point, and this file scores.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.search import Search
from cpcjax._records import Terms, Wish
from cpcjax._search import domain
from cpcjax._search.beliefs import Beliefs
from cpcjax._search.crowding import unexplored
from cpcjax._search.memory import Memory, init, learn, start
from cpcjax._search.outlook import Outlook, is_informed, survey
from cpcjax._search.safeopt import AVERAGE_BETA, PROBE_BETA, UNCONSTRAINED_BETA, objective_beta
from cpcjax.gp import Posterior

# A step may risk this many times its even share of the flags left: at the start, and at the end.
PACE = 0.7
LAST_PACE = 0.25
# Those keep a few flags from running out by bad luck. With more than so many, luck evens out.
FEW_FLAGS = 10.0
BOLDNESS = 2.0  # at the start, one try may risk so many more of those shares
SETTLING = 4.0  # times as many, where repeats are exact and so one try settles an action
LASTING_DOUBT = 0.3  # the share of the model's variance that would still be there on a repeat
MOST_BETA = 1.2  # while a step is allowed at all, the price on risk does the rest of β's work
OPTIMISM = 0.75  # times β_f
RESTLESS = 1.0  # times as much again, after `PATIENCE` repeats of one action
PATIENCE = 6
NOISELESS = 0.01  # a variance, in the model's unit
HURDLE = 0.02  # deviations of the objective's noise: a smaller hope is not worth a move
SPACING = 1.05  # times the distance to the nearest other candidate
LEAST_GAIN = 1e-4  # in the model's unit: less is rounding
LAST_RESORT = 50.0  # taken off a probe's log score, so that any safe action with a gain beats it
CROWD = 0.1  # of the diagonal, at most: how far a pending step's answer will carry
CENTRES = 3  # of each kind


class Verdict(NamedTuple):
    """Which actions may be taken."""

    chance: Float[Array, " points"]  # of no flag, by the model
    is_safe: Bool[Array, " points"]
    may_probe: Bool[Array, " points"]


def _share_left(memory: Memory, terms: Terms) -> Float[Array, ""]:
    return jnp.maximum(memory.steps - terms.step, 1).astype(terms.beta.dtype) / memory.steps


def _pace(memory: Memory, terms: Terms) -> Float[Array, ""]:
    """The chance of a flag that every step left could afford."""
    left = _share_left(memory, terms)
    even = terms.flags_left / (left * memory.steps)
    wary = LAST_PACE + (PACE - LAST_PACE) * left
    plenty = 1 - FEW_FLAGS / jnp.maximum(terms.flags_left, FEW_FLAGS).astype(left.dtype)
    return jnp.clip((wary + (1 - wary) * plenty) * even, 1e-5, 0.5)


def _reach(memory: Memory, terms: Terms) -> Float[Array, ""]:
    """However coarse a table is, the candidate nearest to the baseline's action is within reach."""
    return jnp.maximum(memory.reach, SPACING * domain.spacing(memory.domain, terms.baseline_action))


def _judge(memory: Memory, terms: Terms, view: Outlook, reach: Array, pace: Array) -> Verdict:
    """Safe is SafeOpt's μ − βσ ≥ 0, or a risk within the pace. Declared-safe actions come first.

    An average has no flags: it asks only that the expected cost be affordable.
    """
    rules, averaged = memory.rules, np.array(memory.averaged)[:, None]
    vouched = jnp.arange(len(view.gain)) < len(memory.safe_actions)
    exempt = view.is_certain | averaged
    z = view.q / jnp.sqrt(view.q_variance + rules.allow_for_noise * view.noise + 1e-12)
    z = jnp.where(exempt, jnp.inf, z)
    is_certain = exempt.all(axis=0)
    chance = jnp.where(is_certain, 1, jnp.prod(ndtr(z), axis=0) * (1 - view.no_outcome))
    is_affordable = view.q >= AVERAGE_BETA * jnp.sqrt(view.q_variance)
    is_open = is_certain | (terms.beta < jnp.inf) & (terms.halt == 0)
    is_open &= is_informed(memory) & (view.distance <= reach)
    is_open &= jnp.all(is_affordable | ~averaged, axis=0)
    if rules.min_safe_chance is not None:
        is_open &= chance >= rules.min_safe_chance
    beta = jnp.where(pace > 0, jnp.minimum(terms.beta, MOST_BETA), terms.beta)
    return Verdict(
        chance=jnp.where(vouched, 1, chance),
        is_safe=vouched | is_open & (jnp.all(z >= beta, axis=0) | (1 - chance < pace)),
        may_probe=rules.probe & terms.can_spare_flag & is_open & jnp.all(z >= PROBE_BETA, axis=0),
    )


def _affordable(chance: Array, pace: Array) -> Array:
    return pace / jnp.maximum(1 - chance, pace)


def _restlessness(memory: Memory) -> Float[Array, ""]:
    """Further optimism. Repeating an action whose objective has no noise teaches nothing, so a
    model that is wrongly sure of the others would never find out."""
    rows, noise = memory.rows, memory.models.kernel.noise[0]
    repeats = jnp.sum(rows.is_move & jnp.all(rows.action == rows.action[memory.count - 1], axis=1))
    share = jnp.clip((repeats - 1).astype(noise.dtype) / PATIENCE, 0, 1)
    return RESTLESS * share * (noise < NOISELESS)


def suggest(memory: Memory, terms: Terms) -> Wish:
    """The next action to try. Without the guard, this is GP-UCB over all candidates."""
    look, pace, reach = survey(memory, terms), _pace(memory, terms), _reach(memory, terms)
    beta = OPTIMISM * objective_beta(memory.rules, memory.steps, terms)
    width, restless = memory.domain.high - memory.domain.low, _restlessness(memory)
    hurdle = HURDLE * jnp.sqrt(memory.models.kernel.noise[0])
    is_exact = jnp.all(memory.models.kernel.quirk[1:] > 0)
    bold_pace = pace * (1 + BOLDNESS * _share_left(memory, terms) ** 2)
    bold_pace *= jnp.where(is_exact, SETTLING, 1)

    def score(actions: Array) -> tuple[Array, Array]:
        view = look(actions)
        now, later = (
            _judge(memory, terms, view._replace(q_variance=share * view.q_variance), reach, pace)
            for share in (1, LASTING_DOUBT * ~is_exact)
        )
        # The share of the steps left that the flags could pay for.
        repeats = jnp.minimum(_affordable(now.chance, bold_pace), _affordable(later.chance, pace))
        deviation = jnp.sqrt(view.gain_variance)
        deviation *= unexplored(terms.pending, actions, width, jnp.minimum(reach / 2, CROWD))
        # What a try teaches is worth as much as it can be used. A probe is made only to learn.
        optimism = repeats * (1 + restless * _affordable(now.chance, pace))
        hope = view.gain + beta * jnp.where(now.is_safe, optimism, 1) * deviation - hurdle
        hope *= (1 - view.no_objective) ** 2
        total = jnp.log(hope * repeats) - jnp.where(now.is_safe, 0, LAST_RESORT)
        total = jnp.where((hope > LEAST_GAIN) & (now.is_safe | now.may_probe), total, -jnp.inf)
        unguarded = jnp.logical_not(terms.is_guarded)
        free = view.gain + UNCONSTRAINED_BETA * deviation
        return jnp.where(unguarded, free, total), now.is_safe | unguarded

    return _best(memory, terms, score, jnp.where(terms.is_guarded, reach, 1))


def recommend(memory: Memory, terms: Terms) -> Wish:
    """The safe action with the highest lower bound on its gain, if that is above 0."""
    look, reach, beta = survey(memory, terms), _reach(memory, terms), terms.beta
    if memory.rules.recommend_beta is None:
        beta = jnp.asarray(objective_beta(memory.rules, memory.steps, terms))

    def score(actions: Array) -> tuple[Array, Array]:
        view = look(actions)
        is_safe = _judge(memory, terms, view, reach, jnp.zeros_like(reach)).is_safe
        lower = view.gain - beta * jnp.sqrt(view.gain_variance)
        is_better = is_safe & (lower > LEAST_GAIN) & (view.no_objective + view.no_outcome < 0.25)
        return jnp.where(is_better, lower, -jnp.inf), is_safe

    return _best(memory, terms, score, reach)


def _best(memory: Memory, terms: Terms, score: domain.Score, reach: Array) -> Wish:
    """The action of highest score, or the baseline's if every score is −∞."""
    centres = _centres(memory, terms)
    found = domain.maximise(memory.domain, score, memory.safe_actions, centres, reach, terms.step)
    stays = ~(found.score > -jnp.inf)
    action = jnp.where(stays, terms.baseline_action, found.action)
    return Wish(action, is_probe=~stays & ~found.is_safe, any_safe=found.any_safe)


def _centres(memory: Memory, terms: Terms) -> Float[Array, "centres d"]:
    """Where to look first: the best and the latest actions that went well, and the baseline's."""
    rows, baseline = memory.rows, memory.domain.to_unit(terms.baseline_action)
    gains = (rows.difference[:, 0] - memory.models.warp.centre[0]) / memory.models.warp.unit[0]
    merits = jnp.stack([gains, jnp.arange(len(gains))])
    merits = merits.astype(jnp.float32)  # in which a CPU ranks far faster
    merits, top = jax.lax.top_k(jnp.where(rows.is_good, merits, -jnp.inf), min(CENTRES, len(gains)))
    good = jnp.where(merits.T.reshape(-1, 1) > -jnp.inf, rows.action[top.T.ravel()], baseline)
    return jnp.vstack([baseline, good])


def believe(memory: Memory, terms: Terms) -> Beliefs:
    """The posteriors of f and of each q in the user's units, for a plot. Bad values show milder."""
    reach, baseline = _reach(memory, terms), terms.baseline_action
    shown = domain.overview(memory.domain, _centres(memory, terms), reach, terms.step)
    points = jnp.vstack([memory.safe_actions, shown, baseline])
    view, warp = survey(memory, terms)(points), memory.models.warp
    is_fallback = jnp.arange(len(points)) == len(points) - 1
    is_safe = _judge(memory, terms, view, reach, _pace(memory, terms)).is_safe

    def posterior(target: int, mean: Array, variance: Array) -> Posterior:
        unit, noise = warp.unit[target], memory.models.kernel.noise[target]
        return Posterior(
            mean=unit * mean,
            std=unit * jnp.sqrt(variance),
            noise=jnp.full(len(points), unit**2 * noise),
            scale=unit,
            covariance=lambda rows, columns: unit**2 * jnp.diag(variance)[rows][:, columns],
        )

    f = posterior(0, view.gain, view.gain_variance)
    f = f._replace(mean=f.mean + memory.expected(baseline, terms.context)[0] + warp.centre[0])
    qs = [posterior(k + 1, *q) for k, q in enumerate(zip(view.q, view.q_variance, strict=True))]
    return Beliefs(points, f, qs, is_safe | is_fallback, is_fallback)


SEARCH = Search(init=init, start=start, suggest=suggest, learn=learn, recommend=recommend)
