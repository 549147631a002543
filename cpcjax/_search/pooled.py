"""The default search under an average or a vouched slope, which are promises for large noise.

Where ω really is small beside the noise, this is UCB on the pooled model. Otherwise the usual
search serves, as it finds finer detail.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.search import Search
from cpcjax._math.arrays import Scalar, dot
from cpcjax._records import Brief, Observation, Terms, Wish
from cpcjax._search import adaptive, domain, memory, pooled_model
from cpcjax._search.beliefs import Beliefs
from cpcjax._search.crowding import unexplored
from cpcjax._search.pooled_model import Local, Pool
from cpcjax._search.safeopt import UNCONSTRAINED_BETA, objective_beta
from cpcjax._search.trend import spread_out
from cpcjax.gp import Posterior

PARTICULAR = 0.2  # what uncertainty counts for, if resolving it would not carry over to others
REACH = 0.3


class Memory(eqx.Module):
    usual: memory.Memory
    pool: Pool
    is_noisy: Bool[Array, ""]
    promised: tuple[bool, ...] = eqx.field(static=True)  # the averages, and those with a slope


def init(brief: Brief) -> Memory:
    usual = memory.init(brief)
    pool = pooled_model.init(usual.domain, spread_out(brief.history), usual.trends)
    promised = tuple(c.average or c.lipschitz is not None for c in brief.constraints)
    return Memory(usual, pool, jnp.array(False), promised)


def start(known: Memory, omega: Float[Array, " k"]) -> Memory:
    is_noisy = jnp.any(
        np.array(known.promised) & (omega < memory.NOISY * known.pool.trends.noise[1:])
    )
    return replace(known, usual=memory.start(known.usual, omega), is_noisy=is_noisy)


def learn(known: Memory, seen: Observation) -> Memory:
    usual = jax.lax.cond(known.is_noisy, lambda old, _: old, memory.learn, known.usual, seen)
    pool = jax.lax.cond(known.is_noisy, pooled_model.learn, lambda old, _: old, known.pool, seen)
    return replace(known, usual=usual, pool=pool)


class Verdict(NamedTuple):
    effects: Float[Array, "targets n"]  # over the baseline's action
    spread: Float[Array, " n"]  # their deviation, in units of each target's noise
    doubt: Float[Array, " n"]  # the part of that which is worth exploring
    q: Float[Array, "k n"]
    is_safe: Bool[Array, " n"]


def _judge(known: Memory, terms: Terms, local: Local, actions: Array, beta: Scalar) -> Verdict:
    """An average asks that a step's expected cost be affordable, with β deviations of optimism.
    Any other constraint asks for certainty, or no more risk than the flags left can pay for."""
    pool, usual, rules = known.pool, known.usual, known.usual.rules
    rows, noise = pool.features.of_actions(actions, terms.baseline_action), pool.noise[1:, None]
    here, general = (
        jnp.maximum(jnp.sum(dot(rows, covariance) * rows, axis=1), 1e-12)
        for covariance in (local.covariance, local.general)
    )
    spread, effects = jnp.sqrt(here), dot(local.weights, rows.T)
    doubt = jnp.minimum(general, here) / spread + PARTICULAR * spread
    doubt *= unexplored(terms.pending, actions, usual.domain.high - usual.domain.low, REACH / 10)
    q = effects[1:] + (local.baseline[1:] - terms.bound + terms.omega)[:, None]
    # What the baseline's own action is expected to cost is paid either way.
    is_affordable = jnp.maximum(q, effects[1:]) + beta * noise * doubt >= 0

    pace = terms.flags_left.astype(q.dtype) / jnp.maximum(usual.steps - terms.step, 1)
    needed = jnp.maximum(terms.beta, -ndtri(jnp.clip(pace, 1e-4, 0.5)))
    z = q / (noise * jnp.sqrt(here + rules.allow_for_noise))
    is_likely = (z >= needed) & (
        ndtr(z) >= (0 if rules.min_safe_chance is None else rules.min_safe_chance)
    )
    passes = (terms.halt == 0) & (is_likely | (jnp.arange(len(actions)) < len(usual.safe_actions)))
    if terms.is_certain is not None:
        passes |= terms.is_certain(actions).T
    is_safe = jnp.where(np.array(usual.averaged)[:, None], is_affordable, passes).all(axis=0)
    return Verdict(effects, spread, doubt, q, is_safe)


def _around(known: Memory, terms: Terms) -> tuple[Array, Array, Array]:
    """Where to look in a box or a long table, how far, and with which draws."""
    centres = known.usual.domain.to_unit(jnp.stack([terms.baseline_action, known.pool.leader]))
    return centres, jnp.asarray(REACH, centres.dtype), terms.step


def _best(known: Memory, terms: Terms, beta: Scalar) -> Wish:
    """The safe action with the highest bound on its gain, if that is above 0."""
    local = pooled_model.localise(known.pool, terms.baseline_action, terms.context)

    def score(actions: Array) -> tuple[Array, Array]:
        found = _judge(known, terms, local, actions, beta)
        is_safe = found.is_safe | jnp.logical_not(terms.is_guarded)
        hope = found.effects[0] / known.pool.noise[0] + beta * found.doubt
        return jnp.where(is_safe, hope, -jnp.inf), is_safe

    found = domain.maximise(
        known.usual.domain, score, known.usual.safe_actions, *_around(known, terms)
    )
    action = jnp.where(found.score > 1e-4, found.action, terms.baseline_action)
    return Wish(action, is_probe=jnp.array(False), any_safe=found.any_safe)


def _optimism(known: Memory, terms: Terms) -> Scalar:
    return objective_beta(known.usual.rules, known.usual.steps, terms)


def suggest(known: Memory, terms: Terms) -> Wish:
    beta = jnp.where(terms.is_guarded, _optimism(known, terms), UNCONSTRAINED_BETA)
    return jax.lax.cond(
        known.is_noisy,
        lambda: _best(known, terms, beta),
        lambda: adaptive.suggest(known.usual, terms),
    )


def recommend(known: Memory, terms: Terms) -> Wish:
    """With pessimism in place of optimism, about the gain and about the cost."""
    beta = _optimism(known, terms) if known.usual.rules.recommend_beta is None else terms.beta
    return jax.lax.cond(
        known.is_noisy,
        lambda: _best(known, terms, -beta),
        lambda: adaptive.recommend(known.usual, terms),
    )


def believe(known: Memory, terms: Terms) -> Beliefs:
    """Those of the search that is in use, at the usual search's points."""
    usual, noise = adaptive.believe(known.usual, terms), known.pool.noise
    local = pooled_model.localise(known.pool, terms.baseline_action, terms.context)
    found = _judge(known, terms, local, usual.points, _optimism(known, terms))

    def either(other: Posterior, mean: Array, unit: Array) -> Posterior:
        mean = jnp.where(known.is_noisy, mean, other.mean)
        return other._replace(
            mean=mean, std=jnp.where(known.is_noisy, unit * found.spread, other.std)
        )

    return usual._replace(
        f=either(usual.f, local.baseline[0] + found.effects[0], noise[0]),
        qs=list(map(either, usual.qs, found.q, noise[1:])),
        safe=jnp.where(known.is_noisy, found.is_safe | usual.is_fallback, usual.safe),
    )


SEARCH = Search(init=init, start=start, suggest=suggest, learn=learn, recommend=recommend)
