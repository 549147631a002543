"""SafeOpt's safe set and its rule of choice. Each of the `Rules` changes one line of them."""

from dataclasses import replace
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from cpcjax import safe_set
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.limits import WHOLE_TABLE
from cpcjax._inputs.rows import Rows
from cpcjax._math.arrays import take
from cpcjax._math.ties import tolerance
from cpcjax._records import Brief, Observation, Suggestion, Terms
from cpcjax._search.algorithm import Algorithm
from cpcjax._search.beliefs import Beliefs, Estimate
from cpcjax._search.safeopt import box, gains
from cpcjax._search.safeopt.surrogates import Surrogates, make_surrogates
from cpcjax._search.shared.goals import Goals, exact_at_baseline, over_contexts, read_goals
from cpcjax._search.shared.pending import std_after_pending
from cpcjax._search.tuning import Tuning
from cpcjax.gp import Posterior

SHORTLIST = 32  # actions, of a box or a long table


class SafeOptMemory(eqx.Module):
    goals: Goals
    surrogates: Surrogates
    domain: Float[Array, "N d"] | box.BoxSampler
    first: Rows  # x₀, or no row
    key: Array

    @property
    def is_informed(self) -> Bool[Array, ""]:
        """Whether every constraint's GP has an observation. With no history, a fallback is x₀."""
        return reduce(jnp.logical_and, [s.process.used > 0 for s in self.surrogates.constraints])


class SafeOptSearch(Algorithm[SafeOptMemory]):
    """GPs with fixed kernels, and a safe set at the guard's β."""

    tuning: Tuning = Tuning()

    def init(self, brief: Brief) -> SafeOptMemory:
        domain = brief.candidates
        return SafeOptMemory(
            goals=read_goals(brief),
            surrogates=make_surrogates(brief, self.tuning),
            domain=box.make_sampler(domain) if isinstance(domain, Box) else domain,
            first=brief.first,
            key=brief.key,
        )

    def start(self, memory: SafeOptMemory, omega: Float[Array, " k"]) -> SafeOptMemory:
        """Show x₀ to each GP of q. It was the baseline's action, so its q is ω."""
        first = memory.first
        constraints = tuple(
            s.observe(first.action[0], first.context[0], first.action[0], q) if s.models_q else s
            for s, q in zip(memory.surrogates.constraints, omega, strict=True)
        )
        surrogates = memory.surrogates._replace(constraints=constraints)
        return replace(memory, goals=replace(memory.goals, omega=omega), surrogates=surrogates)

    def learn(self, memory: SafeOptMemory, seen: Observation) -> SafeOptMemory:
        """Condition every GP on the step, and in a box remember a good action to search around."""
        where, before = (seen.action, seen.context, seen.baseline_action), memory.surrogates
        constraints = tuple(
            s.observe(*where, (seen.q if s.models_q else seen.outcome)[k])
            for k, s in enumerate(before.constraints)
        )
        domain = memory.domain
        if isinstance(domain, box.BoxSampler):
            domain = box.remember(domain, seen.action, seen.objective, ~seen.is_flagged)
        after = Surrogates(before.objective.observe(*where, seen.objective), constraints)
        return replace(memory, surrogates=after, domain=domain)

    def suggest(self, memory: SafeOptMemory, terms: Terms) -> Suggestion:
        """The next action to try.

        Under the paper's rules β is often 0. If one safe action then has the highest mean, it is
        the only maximiser and nothing is an expander, so no variance has to be computed.
        """
        rules, no = memory.goals.rules, jnp.array(False)
        needs_std = rules.probe or rules.min_safe_chance is not None or any(memory.goals.averaged)
        if needs_std or rules.objective_beta is not None:
            return self._from_posteriors(memory, terms)

        def from_means() -> tuple[Suggestion, Array]:
            beliefs = self._at_step(memory, terms, means_only=True)
            winners = safe_set.maximisers(beliefs.f, beliefs.safe, 0)
            index = jnp.max(jnp.where(winners, jnp.arange(len(winners), dtype=jnp.int32), 0))
            return _suggestion(beliefs, index, no), winners.sum(dtype=jnp.int32) == 1

        found, is_settled = jax.lax.cond(
            terms.is_guarded & (terms.beta == 0),
            from_means,
            lambda: (Suggestion(terms.baseline_action, no, no), no),
        )
        return jax.lax.cond(is_settled, lambda: found, lambda: self._from_posteriors(memory, terms))

    def recommend(self, memory: SafeOptMemory, terms: Terms) -> Suggestion:
        """The safe action with the highest lower bound on f."""
        beliefs = _for_recommending(memory, terms)
        index = safe_set.highest_bound(beliefs.f, beliefs.safe, -memory.goals.gain_beta(terms))
        return _suggestion(beliefs, index, jnp.array(False))

    def believe(self, memory: SafeOptMemory, terms: Terms) -> Beliefs:
        beliefs, goals = self._at_step(memory, terms), memory.goals
        if not any(goals.averaged):
            return beliefs
        gain, std = _gains(memory, terms, _posteriors(memory, terms, beliefs.points))
        qs = [
            q._replace(mean=gain[k + 1] + goals.omega[k], std=std[k + 1])
            if goals.averaged[k]
            else q
            for k, q in enumerate(beliefs.qs)
        ]
        return beliefs._replace(qs=qs)

    def estimate(self, memory: SafeOptMemory, terms: Terms, actions: Array) -> Estimate:
        objective, *constraints = map(gains.at_any_points, memory.surrogates.each)
        memory = replace(memory, surrogates=Surrogates(objective, tuple(constraints)))
        points = jnp.vstack([actions, terms.baseline_action])
        found = _estimate(memory, terms, points, _posteriors(memory, terms, points))
        return exact_at_baseline(jax.tree.map(lambda x: x[..., :-1], found), terms, actions)

    def estimate_mean(self, memory: SafeOptMemory, terms: Terms, actions: Array) -> Estimate:
        each = jax.lax.map(lambda one: self.estimate(memory, one, actions), terms)
        where = actions, terms.baseline_action, terms.context
        std = jnp.stack([gains.std_of_mean_gain(s, *where) for s in memory.surrogates.each])
        return over_contexts(memory.goals, terms, each, std)

    def shortlist(self, memory: SafeOptMemory, terms: Terms) -> Float[Array, "n d"]:
        """A short table whole, or else the points of highest lower bound on f, safe ones first."""
        domain, fixed = memory.domain, memory.goals.safe_actions
        if not isinstance(domain, box.BoxSampler) and len(domain) <= WHOLE_TABLE:
            return jnp.vstack([domain, fixed])
        points, f, _, is_safe, _ = _for_recommending(memory, terms)
        order = jnp.lexsort((memory.goals.gain_beta(terms) * f.std - f.mean, ~is_safe))
        return jnp.vstack([points[order[:SHORTLIST]], fixed])

    def _at_step(self, memory: SafeOptMemory, terms: Terms, means_only: bool = False) -> Beliefs:
        """The posteriors of f and of each q, and the safe set at the guard's β."""
        points = _points(memory, terms)
        f, *outcomes = _posteriors(memory, terms, points)
        qs = _margins(memory, terms, outcomes)
        if means_only:  # XLA never computes what is never read
            f, *qs = (p._replace(std=jnp.zeros_like(p.mean)) for p in (f, *qs))
        is_safe = _avoids_flags(memory, terms, points, qs)
        if averages := [q for q, is_one in zip(qs, memory.goals.averaged, strict=True) if is_one]:
            is_safe &= safe_set.certified(averages, self.tuning.average_beta) & memory.is_informed
        index = jnp.arange(len(points))
        is_fallback = index == len(points) - 1
        is_safe |= (index < len(memory.goals.safe_actions)) | is_fallback
        return Beliefs(points, f, qs, is_safe & _is_offered(terms, points), is_fallback)

    def _from_posteriors(self, memory: SafeOptMemory, terms: Terms) -> Suggestion:
        """The choice from means and variances. Without the guard, it is GP-UCB over all points."""
        beliefs, beta = self._at_step(memory, terms), self.tuning.unguarded_beta
        index = jax.lax.cond(
            terms.is_guarded,
            lambda: self._acquire(memory, terms, beliefs),
            lambda: safe_set.highest_bound(beliefs.f, ~beliefs.is_fallback, beta),
        )
        return _suggestion(beliefs, index, terms.is_guarded & ~take(beliefs.safe, index))

    def _acquire(self, memory: SafeOptMemory, terms: Terms, beliefs: Beliefs) -> Int[Array, ""]:
        """The index of the point to try: a safe one, or a probe if those promise nothing."""
        (points, f, qs, allowed, _), goals, tuning = beliefs, memory.goals, self.tuning
        beta_f, noisy = goals.objective_beta(terms), goals.rules.allow_for_noise
        if goals.rules.probe and not all(goals.averaged):
            upper = f.mean + beta_f * f.std
            beats_fallback = upper > upper[-1] + tolerance(upper) * f.scale
            is_stuck = memory.is_informed & ~jnp.any(allowed & beats_fallback)
            is_plausible = safe_set.certified(qs, tuning.probe_beta, noisy=noisy)
            may_probe = terms.can_spare_flag & (terms.halt == 0) & is_stuck
            allowed |= may_probe & is_plausible & _is_likely(goals, qs) & _is_offered(terms, points)

        def after_pending(p: Posterior) -> Posterior:
            width, radius = jnp.ptp(points, axis=0), tuning.safeopt_pending_radius
            std = std_after_pending(terms.pending, points, p.std, noisy * p.noise, width, radius)
            return p._replace(std=std)

        f, *qs = map(after_pending, (f, *qs))
        if goals.rules.acquisition == "ucb":
            return safe_set.highest_bound(f, allowed, beta_f)
        return safe_set.most_uncertain(
            f, qs, allowed, terms.beta, objective_beta=beta_f, noisy=noisy
        )


def _points(memory: SafeOptMemory, terms: Terms) -> Float[Array, "points d"]:
    """One step's points: the declared-safe actions, the candidates, and the fallback."""
    candidates, baseline = memory.domain, terms.baseline_action
    if isinstance(candidates, box.BoxSampler):
        candidates = box.sample(candidates, jax.random.fold_in(memory.key, terms.step), baseline)
    return jnp.vstack([memory.goals.safe_actions, candidates, baseline])


def _is_offered(terms: Terms, points: Array) -> Bool[Array, " points"] | bool:
    """False where the user has excluded the action, which the fallback never is."""
    return terms.is_excluded is None or ~terms.is_excluded(points)


def _posteriors(memory: SafeOptMemory, terms: Terms, points: Array) -> list[Posterior]:
    """One for each target, of whatever its GP models."""
    return [
        s.posterior(points, terms.context, terms.baseline_action) for s in memory.surrogates.each
    ]


def _margins(memory: SafeOptMemory, terms: Terms, posteriors: list[Posterior]) -> list[Posterior]:
    """The posteriors of q = outcome − bound + ω, from those of the constraints' GPs."""
    return [
        p if s.models_q else p._replace(mean=p.mean - terms.bound[k] + terms.omega[k])
        for k, (s, p) in enumerate(zip(memory.surrogates.constraints, posteriors, strict=True))
    ]


def _gains(memory: SafeOptMemory, terms: Terms, posteriors: list[Posterior]) -> tuple[Array, Array]:
    """Every target's gain over the last point, and its standard deviation."""
    margin = terms.bound - terms.prediction
    shift = jnp.where(jnp.isfinite(margin), margin, 0) - memory.goals.omega
    shifts = jnp.append(jnp.zeros(1, shift.dtype), shift)
    each = map(gains.gain_in_context, memory.surrogates.each, posteriors, shifts)
    gain, std = map(jnp.stack, zip(*each, strict=True))
    return gain, std


def _chance(goals: Goals, qs: list[Posterior]) -> Float[Array, "k points"]:
    """The modelled chance that each constraint is not flagged. An average never is."""
    z = [q.mean / jnp.sqrt(q.std**2 + goals.rules.allow_for_noise * q.noise) for q in qs]
    return jnp.where(goals.is_averaged, 1, ndtr(jnp.stack(z)))


def _is_likely(goals: Goals, qs: list[Posterior]) -> Bool[Array, " points"] | bool:
    """Whether the chance of no flag reaches the user's floor, if there is one."""
    floor = goals.rules.min_safe_chance
    return floor is None or _chance(goals, qs).prod(axis=0) >= floor


def _avoids_flags(memory: SafeOptMemory, terms: Terms, points: Array, qs: list[Posterior]) -> Array:
    """The points at which each constraint that counts flags has μ − βσ ≥ 0, or is certain."""
    goals, passes = memory.goals, jnp.ones(len(points), bool)
    for k in (k for k, is_average in enumerate(goals.averaged) if not is_average):
        holds = safe_set.certified([qs[k]], terms.beta, noisy=goals.rules.allow_for_noise)
        holds &= memory.is_informed & _is_likely(goals, qs)
        if terms.is_certain is not None:
            holds = (holds & (terms.halt == 0)) | terms.is_certain(points)[:, k]
        passes &= holds
    return passes


def _estimate(
    memory: SafeOptMemory, terms: Terms, points: Array, posteriors: list[Posterior]
) -> Estimate:
    """At points of which the last is the baseline's action."""
    goals, (gain, std) = memory.goals, _gains(memory, terms, posteriors)
    qs, is_declared = _margins(memory, terms, posteriors[1:]), goals.is_declared_safe(points)
    terms = terms._replace(beta=jnp.asarray(goals.flag_beta(terms), gain.dtype))
    is_safe = _avoids_flags(memory, terms, points, qs) | is_declared
    if any(goals.averaged):
        is_safe &= memory.is_informed & goals.meets_averages((gain - goals.loss_beta * std)[1:])
    is_certain = (
        is_declared if terms.is_certain is None else terms.is_certain(points).T | is_declared
    )
    chance = jnp.where(is_certain, 1, jnp.nan_to_num(_chance(goals, qs))).prod(axis=0)
    return Estimate(gain, std, chance, is_safe)


def _for_recommending(memory: SafeOptMemory, terms: Terms) -> Beliefs:
    """The posterior of f, and the points that a recommendation may take."""
    points = _points(memory, terms)
    posteriors, is_fallback = (
        _posteriors(memory, terms, points),
        jnp.arange(len(points)) == len(points) - 1,
    )
    found = _estimate(memory, terms, points, posteriors)
    is_safe = found.is_safe & _is_offered(terms, points) | is_fallback
    return Beliefs(points, posteriors[0], [], is_safe, is_fallback)


def _suggestion(beliefs: Beliefs, index: Array, is_probe: Array) -> Suggestion:
    any_safe = jnp.any(beliefs.safe & ~beliefs.is_fallback)
    return Suggestion(take(beliefs.points, index), is_probe, any_safe)
