"""SafeOpt's search: GPs with fixed kernels, a safe set at the guard's β, and one rule of choice.

With the paper's `Rules` this is the paper's algorithm. Each other rule changes one line of it.
"""

from dataclasses import replace
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from cpcjax import safe_set
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.rows import Rows
from cpcjax._inputs.rules import Rules
from cpcjax._inputs.search import Search
from cpcjax._math.arrays import Scalar, take
from cpcjax._math.ties import tolerance
from cpcjax._records import Brief, Observation, Terms, Wish
from cpcjax._search import box
from cpcjax._search.beliefs import Beliefs
from cpcjax._search.crowding import unexplored
from cpcjax._search.surrogates import Surrogates, make_surrogates
from cpcjax.gp import Posterior

UNCONSTRAINED_BETA = 2.0
PROBE_BETA = -1.5
AVERAGE_BETA = -0.5
CROWD = 0.05  # of the diagonal: how far a pending step's answer will carry


class Memory(eqx.Module):
    surrogates: Surrogates
    domain: Float[Array, "N d"] | box.Sampler
    safe_actions: Float[Array, "s d"]
    first: Rows  # x₀, or no row
    rules: Rules
    key: Array
    steps: int = eqx.field(static=True)
    averaged: tuple[bool, ...] = eqx.field(static=True)  # for each constraint

    @property
    def is_informed(self) -> Bool[Array, ""]:
        """Whether every constraint's GP has an observation. With no history, a fallback is x₀."""
        return reduce(jnp.logical_and, [s.process.used > 0 for s in self.surrogates.constraints])


def init(brief: Brief) -> Memory:
    domain = brief.candidates
    return Memory(
        surrogates=make_surrogates(brief),
        domain=box.make_sampler(domain) if isinstance(domain, Box) else domain,
        safe_actions=brief.safe_actions,
        first=brief.first,
        rules=brief.settings.preset,
        key=brief.key,
        steps=brief.steps,
        averaged=tuple(c.average for c in brief.constraints),
    )


def start(memory: Memory, omega: Float[Array, " k"]) -> Memory:
    """Show x₀ to each GP of q. It was the baseline's action, so its q is ω."""
    first = memory.first
    constraints = tuple(
        s.observe(first.action[0], first.context[0], first.action[0], q) if s.models_q else s
        for s, q in zip(memory.surrogates.constraints, omega, strict=True)
    )
    return replace(memory, surrogates=memory.surrogates._replace(constraints=constraints))


def believe(memory: Memory, terms: Terms, means_only: bool = False) -> Beliefs:
    """The posteriors of f and of each q, and the safe set at the terms' β."""
    candidates, baseline = memory.domain, terms.baseline_action
    if isinstance(candidates, box.Sampler):
        candidates = box.sample(candidates, jax.random.fold_in(memory.key, terms.step), baseline)
    points = jnp.vstack([memory.safe_actions, candidates, baseline])
    f, qs = memory.surrogates.objective.posterior(points, terms.context, baseline), []
    for k, surrogate in enumerate(memory.surrogates.constraints):
        q = surrogate.posterior(points, terms.context, baseline)
        qs.append(
            q if surrogate.models_q else q._replace(mean=q.mean - terms.bound[k] + terms.omega[k])
        )
    if means_only:  # what is never read is never computed
        f, *qs = (p._replace(std=jnp.zeros_like(p.mean)) for p in (f, *qs))
    index = jnp.arange(len(points))
    is_fallback = index == len(points) - 1
    certified = _certified(memory, terms, points, qs)
    safe = (index < len(memory.safe_actions)) | is_fallback | certified
    return Beliefs(points, f, qs, safe, is_fallback)


def _certified(memory: Memory, terms: Terms, points: Array, qs: list[Posterior]) -> Array:
    """The points that meet every constraint, each by its own kind of promise.

    An average asks only that the expected cost be affordable, and gives the benefit of the doubt.
    """
    each = []
    for k, (q, is_average) in enumerate(zip(qs, memory.averaged, strict=True)):
        holds = memory.is_informed & (
            safe_set.certified([q], AVERAGE_BETA)
            if is_average
            else safe_set.certified([q], terms.beta, noisy=memory.rules.allow_for_noise)
            & _is_likely(memory, qs)
        )
        if terms.is_certain is not None and not is_average:
            holds = (holds & (terms.halt == 0)) | terms.is_certain(points)[:, k]
        each.append(holds)
    return reduce(jnp.logical_and, each)


def _is_likely(memory: Memory, qs: list[Posterior]) -> Bool[Array, " points"] | bool:
    """Whether the modelled chance of no flag reaches the user's floor, if there is one."""
    rules, qs = memory.rules, [q for q, skip in zip(qs, memory.averaged, strict=True) if not skip]
    if rules.min_safe_chance is None or not qs:
        return True
    chances = [ndtr(q.mean / jnp.sqrt(q.std**2 + rules.allow_for_noise * q.noise)) for q in qs]
    return reduce(jnp.multiply, chances) >= rules.min_safe_chance


def suggest(memory: Memory, terms: Terms) -> Wish:
    """The next action to try. At β = 0 the means may settle it, which spares the variances."""
    rules = memory.rules
    needs_spread = rules.probe or rules.min_safe_chance is not None or any(memory.averaged)
    if needs_spread or rules.objective_beta is not None:
        return _weigh(memory, terms)

    def by_means() -> tuple[Wish, Array]:
        beliefs = believe(memory, terms, means_only=True)
        winners = safe_set.maximisers(beliefs.f, beliefs.safe, 0)
        index = jnp.max(jnp.where(winners, jnp.arange(len(winners), dtype=jnp.int32), 0))
        return _wish(beliefs, index, no), winners.sum(dtype=jnp.int32) == 1

    no = jnp.array(False)
    wish, is_settled = jax.lax.cond(
        terms.is_guarded & (terms.beta == 0),
        by_means,
        lambda: (Wish(terms.baseline_action, no, no), no),
    )
    return jax.lax.cond(is_settled, lambda: wish, lambda: _weigh(memory, terms))


def _weigh(memory: Memory, terms: Terms) -> Wish:
    """The choice from whole posteriors. Without the guard, this is GP-UCB over all candidates."""
    beliefs = believe(memory, terms)
    index = jax.lax.cond(
        terms.is_guarded,
        lambda: _acquire(memory, terms, beliefs),
        lambda: safe_set.highest_bound(beliefs.f, ~beliefs.is_fallback, UNCONSTRAINED_BETA),
    )
    return _wish(beliefs, index, terms.is_guarded & ~take(beliefs.safe, index))


def _wish(beliefs: Beliefs, index: Array, is_probe: Array) -> Wish:
    return Wish(take(beliefs.points, index), is_probe, jnp.any(beliefs.safe & ~beliefs.is_fallback))


def _acquire(memory: Memory, terms: Terms, beliefs: Beliefs) -> Int[Array, ""]:
    """The index of the point to try: a safe one, or a probe if the safe ones promise nothing."""
    f, qs, allowed, rules = beliefs.f, beliefs.qs, beliefs.safe, memory.rules
    beta_f, noisy = objective_beta(rules, memory.steps, terms), rules.allow_for_noise
    if rules.probe and not all(memory.averaged):
        upper = f.mean + beta_f * f.std
        promising = upper > upper[-1] + tolerance(upper) * f.scale  # beats the fallback's
        stuck = memory.is_informed & ~jnp.any(allowed & promising)
        allowed |= (
            terms.can_spare_flag
            & (terms.halt == 0)
            & stuck
            & safe_set.certified(qs, PROBE_BETA, noisy=noisy)
            & _is_likely(memory, qs)
        )
    if terms.pending is not None:
        left = unexplored(terms.pending, beliefs.points, jnp.ptp(beliefs.points, axis=0), CROWD)
        f, *qs = (p._replace(std=p.std * left) for p in (f, *qs))
    if rules.acquisition == "ucb":
        return safe_set.highest_bound(f, allowed, beta_f)
    return safe_set.most_uncertain(f, qs, allowed, terms.beta, objective_beta=beta_f, noisy=noisy)


def objective_beta(rules: Rules, steps: int, terms: Terms) -> Scalar:
    """β_f. Where it is the schedule's, it stays finite, as ∞ · 0 would be NaN."""
    beta, left = rules.objective_beta, 1 - terms.step.astype(terms.beta.dtype) / steps
    if beta is None:
        beta = jnp.minimum(terms.beta, 1e6)
    return beta * left**2 if rules.taper else beta


def learn(memory: Memory, seen: Observation) -> Memory:
    """Condition every GP on the step, and in a box remember a good action to search around."""
    where, before = (seen.action, seen.context, seen.baseline_action), memory.surrogates
    constraints = tuple(
        s.observe(*where, (seen.q if s.models_q else seen.outcome)[k])
        for k, s in enumerate(before.constraints)
    )
    domain = memory.domain
    if isinstance(domain, box.Sampler):
        domain = box.remember(domain, seen.action, seen.objective, ~seen.is_flagged)
    after = Surrogates(before.objective.observe(*where, seen.objective), constraints)
    return replace(memory, surrogates=after, domain=domain)


def recommend(memory: Memory, terms: Terms) -> Wish:
    """The safe action with the highest lower bound on f."""
    rules = memory.rules
    beta = (
        objective_beta(rules, memory.steps, terms) if rules.recommend_beta is None else terms.beta
    )
    beliefs = believe(memory, terms)
    return _wish(beliefs, safe_set.highest_bound(beliefs.f, beliefs.safe, -beta), jnp.array(False))


SEARCH = Search(init=init, start=start, suggest=suggest, learn=learn, recommend=recommend)
