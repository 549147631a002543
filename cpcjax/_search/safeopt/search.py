"""SafeOpt's safe set and its rule of choice. Each of the `Rules` changes one line of them."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax import safe_set
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.rows import Rows
from cpcjax._inputs.task import WHOLE_TABLE
from cpcjax._math.arrays import best, resize, same_action, take, tolerance, when
from cpcjax._records import Brief, Observation, Suggestion, Terms
from cpcjax._search.domain import Acquisition
from cpcjax._search.model import Model
from cpcjax._search.pending import Awaited, std_after_pending
from cpcjax._search.posterior import (
    Caution,
    Gains,
    Goals,
    Marginals,
    Normal,
    Predictor,
    avoids_flags,
    is_affordable,
    read_goals,
)
from cpcjax._search.safeopt.surrogates import (
    Surrogates,
    at_any_points,
    gain_in_context,
    make_surrogates,
    std_of_mean_gain,
)
from cpcjax.gp import Posterior

SHORTLIST = 32  # actions, of a box or a long table
ANCHORS = 4


class BoxSampler(eqx.Module):
    box: Box
    anchors: Float[Array, "anchors d"]  # the best unflagged actions
    values: Float[Array, " anchors"]  # their objectives; −∞ where there is none yet


class SafeOptMemory(eqx.Module):
    goals: Goals
    surrogates: Surrogates
    domain: Float[Array, "N d"] | BoxSampler
    first: Rows  # x₀, or no row
    key: Array
    awaited_fallback: Int[Array, ""]  # the step of the latest fallback, or −1 once that is told

    @property
    def is_informed(self) -> Bool[Array, ""]:
        """Whether every constraint's GP has an observation. With no history, a fallback is x₀."""
        return reduce(jnp.logical_and, [s.process.used > 0 for s in self.surrogates.constraints])


class Sets(NamedTuple):
    """The whole posteriors at one step's points, of which the last is the fallback."""

    points: Float[Array, "points d"]
    f: Posterior
    qs: list[Posterior]
    safe: Bool[Array, " points"]
    plausible: Bool[Array, " points"]


class SafeOptSearch(Model[SafeOptMemory]):
    """GPs with fixed kernels, and a safe set at the guard's β."""

    def init(self, brief: Brief) -> SafeOptMemory:
        domain, goals = brief.candidates, read_goals(brief)
        return SafeOptMemory(
            goals=goals,
            surrogates=make_surrogates(brief, goals.first_scales, self.tuning),
            domain=make_sampler(domain) if isinstance(domain, Box) else domain,
            first=brief.first,
            key=brief.key,
            awaited_fallback=jnp.int32(-1),
        )

    def start(self, memory: SafeOptMemory, omega: Float[Array, " k"]) -> SafeOptMemory:
        """Show x₀ to each GP of q. It was the baseline's action, so its q is ω."""
        first = memory.first
        action, context = resize(first.action, 1)[0], resize(first.context, 1)[0]
        constraints = tuple(
            s.observe(action, context, action, q) if s.models_q and len(first) else s
            for s, q in zip(memory.surrogates.constraints, omega, strict=True)
        )
        surrogates = memory.surrogates._replace(constraints=constraints)
        return replace(memory, goals=replace(memory.goals, omega=omega), surrogates=surrogates)

    def hold(self, memory: SafeOptMemory, awaited: Awaited) -> SafeOptMemory:
        """The pending steps leave out fallbacks, but this search learns the baseline from them."""
        step = jnp.where(awaited.is_fallback, awaited.step, memory.awaited_fallback)
        return replace(memory, awaited_fallback=step.astype(jnp.int32))

    def learn(self, memory: SafeOptMemory, seen: Observation) -> SafeOptMemory:
        """Condition every GP on the step, and in a box remember a good action to search around."""
        where, before = (seen.action, seen.context, seen.baseline_action), memory.surrogates
        constraints = tuple(
            s.observe(*where, (seen.q if s.models_q else seen.outcome)[k])
            for k, s in enumerate(before.constraints)
        )
        domain = memory.domain
        if isinstance(domain, BoxSampler):
            domain = remember(domain, seen.action, seen.objective, ~seen.is_flagged)
        after = Surrogates(before.objective.observe(*where, seen.objective), constraints)
        awaited = jnp.where(seen.step == memory.awaited_fallback, -1, memory.awaited_fallback)
        return replace(memory, surrogates=after, domain=domain, awaited_fallback=awaited)

    def posterior(self, memory: SafeOptMemory, terms: Terms) -> Predictor:
        objective, *constraints = map(at_any_points, memory.surrogates.each)
        memory = replace(memory, surrogates=Surrogates(objective, tuple(constraints)))

        def predict(actions: Array) -> Marginals:
            points = jnp.vstack([actions, terms.baseline_action])
            return self._marginals(memory, terms, _posteriors(memory, terms, points), slice(-1))

        return predict

    def _marginals(
        self, memory: SafeOptMemory, terms: Terms, each: list[Posterior], kept: slice
    ) -> Marginals:
        """From posteriors whose last point is the baseline's action. A recommendation takes the
        highest lower bound on f, unless the baseline's action has a higher one."""
        goals, f, qs = memory.goals, each[0], _margins(memory, terms, each[1:])
        q = Normal(jnp.stack([q.mean[kept] for q in qs]), jnp.stack([q.std[kept] for q in qs]))
        above, beta = (f.mean - f.mean[-1])[kept], goals.gain_beta(terms)

        def gains() -> Gains:
            gain, std = (x[:, kept] for x in _gains(memory, terms, each))
            merit, usual = (above - beta * f.std[kept]) / f.scale, -beta * f.std[-1] / f.scale
            merit = jnp.where(merit >= usual - tolerance(merit), merit, -jnp.inf)
            return Gains(Normal(gain, std), merit, (gain - goals.loss_beta * std)[1:])

        return Marginals(
            gains=gains,
            q=q,
            noise=jnp.sqrt(jnp.stack([q.noise[-1:] for q in qs])),
            objective=Normal(above / f.scale, f.std[kept] / f.scale),
            hope=q.mean - self.tuning.average_beta * q.std,
            is_trusted=memory.is_informed,
        )

    def std_of_mean(self, memory: SafeOptMemory, terms: Terms, actions: Array) -> Array:
        where = actions, terms.baseline_action, terms.context
        return jnp.stack([std_of_mean_gain(s, *where) for s in memory.surrogates.each])

    def maximise(self, memory: SafeOptMemory, terms: Terms, score: Acquisition) -> Suggestion:
        points = _points(memory, terms)
        scores, is_safe = score(points)
        is_offered = _is_offered(terms, points)
        return _suggestion(
            points, is_safe & is_offered, best(scores, jnp.asarray(is_offered)), terms
        )

    def shortlist(self, memory: SafeOptMemory, terms: Terms) -> Float[Array, "n d"]:
        """A short table whole, or else the points of highest merit, safe ones first."""
        domain, fixed = memory.domain, memory.goals.safe_actions
        if not isinstance(domain, BoxSampler) and len(domain) <= WHOLE_TABLE:
            return jnp.vstack([domain, fixed])
        points = _points(memory, terms)
        merit = self.posterior(memory, terms)(points).gains().merit
        is_safe = self.estimate(memory, terms, points).is_safe & _is_offered(terms, points)
        return jnp.vstack([points[jnp.lexsort((-merit, ~is_safe))[:SHORTLIST]], fixed])

    def suggest(self, memory: SafeOptMemory, terms: Terms) -> Suggestion:
        """SafeOpt's own rules need the covariances between the points, so they are applied here.

        Under the paper's rules β is often 0. If one safe action then has the highest mean, it is
        the only maximiser and nothing is an expander, so no variance has to be computed.
        """
        rules, no = memory.goals.rules, jnp.array(False)
        if callable(rules.acquisition):
            return super().suggest(memory, terms)
        needs_std = rules.probe or rules.min_safe_chance is not None or any(memory.goals.averaged)
        if needs_std or rules.objective_beta is not None:
            return self._from_posteriors(memory, terms)

        def from_means(_: object) -> tuple[Suggestion, Array]:
            points, f, _, is_safe, _ = self.sets(memory, terms, means_only=True)
            winners = safe_set.maximisers(f, is_safe, 0)
            index = jnp.max(jnp.where(winners, jnp.arange(len(winners), dtype=jnp.int32), 0))
            return _suggestion(points, is_safe, index, terms), winners.sum(dtype=jnp.int32) == 1

        nothing = Suggestion(terms.baseline_action, no, no), no
        found, is_settled = when(terms.is_guarded & (terms.beta == 0), from_means, nothing)
        return when(~is_settled, lambda _: self._from_posteriors(memory, terms), found)

    def sets(self, memory: SafeOptMemory, terms: Terms, means_only: bool = False) -> Sets:
        """The posteriors of f and of each q, and the safe set at the guard's β."""
        goals, points = memory.goals, _points(memory, terms)
        each = _posteriors(memory, terms, points)
        if means_only:  # XLA never computes what is never read
            each = [p._replace(std=jnp.zeros_like(p.mean)) for p in each]
        found, index = self._marginals(memory, terms, each, slice(None)), jnp.arange(len(points))
        is_safe, is_plausible = (
            avoids_flags(goals, terms, points, found, Caution(beta)) & is_affordable(goals, found)
            for beta in (terms.beta, self.tuning.probe_beta)
        )
        is_safe |= (index < len(goals.safe_actions)) | (index == len(points) - 1)
        is_offered, qs = _is_offered(terms, points), _margins(memory, terms, each[1:])
        return Sets(points, each[0], qs, is_safe & is_offered, is_plausible & is_offered)

    def _from_posteriors(self, memory: SafeOptMemory, terms: Terms) -> Suggestion:
        """The choice from means and variances. Without the guard, it is GP-UCB over all points."""
        sets, beta = self.sets(memory, terms), self.tuning.unguarded_beta
        is_candidate = jnp.arange(len(sets.points)) < len(sets.points) - 1
        index = safe_set.highest_bound(sets.f, is_candidate, beta)
        index = when(terms.is_guarded, lambda _: self._acquire(memory, terms, sets), index)
        return _suggestion(sets.points, sets.safe, index, terms)

    def _acquire(self, memory: SafeOptMemory, terms: Terms, sets: Sets) -> Int[Array, ""]:
        """The index of the point to try: a safe one, or a probe if those promise nothing."""
        (points, f, qs, allowed, is_plausible), goals = sets, memory.goals
        beta_f, noisy = goals.objective_beta(terms), goals.rules.allow_for_noise
        if goals.rules.probe and not all(goals.averaged):
            upper = f.mean + beta_f * f.std
            is_stuck = ~jnp.any(allowed & (upper > upper[-1] + tolerance(upper) * f.scale))
            allowed |= terms.can_spare_flag & is_stuck & is_plausible

        def after_pending(p: Posterior) -> Posterior:
            width, radius = jnp.ptp(points, axis=0), self.tuning.pending_radius / 2
            std = std_after_pending(terms.pending, points, p.std, noisy * p.noise, width, radius)
            return p._replace(std=std)

        f, *qs = map(after_pending, (f, *qs))
        if terms.pending is not None and goals.rules._switches.awaits_baseline:
            # Otherwise the baseline's action could take a whole round, for being the least known.
            stays = (memory.awaited_fallback >= 0) & same_action(points, terms.baseline_action)
            f = f._replace(std=jnp.where(stays, 0, f.std))
        if goals.rules.acquisition == "ucb":
            return safe_set.highest_bound(f, allowed, beta_f)
        return safe_set.most_uncertain(
            f, qs, allowed, terms.beta, objective_beta=beta_f, noisy=noisy
        )


def _points(memory: SafeOptMemory, terms: Terms) -> Float[Array, "points d"]:
    """One step's points: the declared-safe actions, the candidates, and the fallback."""
    candidates, baseline = memory.domain, terms.baseline_action
    if isinstance(candidates, BoxSampler):
        candidates = sample(candidates, jax.random.fold_in(memory.key, terms.step), baseline)
    return jnp.vstack([memory.goals.safe_actions, candidates, baseline])


def _is_offered(terms: Terms, points: Array) -> Bool[Array, " points"] | bool:
    """False where the user has excluded the action, which the fallback never is."""
    return terms.is_excluded is None or ~terms.is_excluded(points)


def _posteriors(memory: SafeOptMemory, terms: Terms, points: Array) -> list[Posterior]:
    """One for each target, of whatever its GP models. The objective's is net of the costs."""
    where = points, terms.context, terms.baseline_action
    f, *others = (s.posterior(*where) for s in memory.surrogates.each)
    return [f._replace(mean=memory.goals.net(f.mean[None], points, terms)[0]), *others]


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
    each = map(gain_in_context, memory.surrogates.each, posteriors, shifts)
    gain, std = map(jnp.stack, zip(*each, strict=True))
    return gain, std


def _suggestion(points: Array, is_safe: Array, index: Array, terms: Terms) -> Suggestion:
    is_probe = terms.is_guarded & ~take(is_safe, index) & (index < len(points) - 1)
    return Suggestion(take(points, index), is_probe, jnp.any(is_safe[:-1]))


def make_sampler(box: Box) -> BoxSampler:
    anchors = jnp.zeros((ANCHORS, len(box.lower)), box.lower.dtype)
    return BoxSampler(box, anchors, jnp.full(ANCHORS, -jnp.inf, anchors.dtype))


def _sobol(count: int, dimensions: int) -> np.ndarray:
    from scipy.stats import qmc  # a second to import, so only for those who use a box

    return qmc.Sobol(dimensions, scramble=False).random_base2(count.bit_length())[:count]


def sample(sampler: BoxSampler, key: Array, baseline: Array) -> Array:
    """One step's candidates. The anchors themselves are among them.

    A quarter are Sobol points under a random shift, which cover the box. The rest are normal moves
    of 1% to 30% of its width from the baseline's action and from the *anchors*, the best unflagged
    ones.
    """
    box, dtype = sampler.box, baseline.dtype
    width, spread = box.upper - box.lower, box.points // 4
    local = box.points - spread
    shift_key, move_key = jax.random.split(key)
    shift = jax.random.uniform(shift_key, width.shape, dtype)
    far = box.lower + width * ((jnp.asarray(_sobol(spread, len(width)), dtype) + shift) % 1)
    anchors = jnp.where(sampler.values[:, None] > -jnp.inf, sampler.anchors, baseline)
    centres = jnp.vstack([anchors, baseline])[np.arange(local) % (ANCHORS + 1)]
    radii = np.where(np.arange(local) < ANCHORS, 0, np.geomspace(0.01, 0.3, local))
    moves = jax.random.normal(move_key, centres.shape, dtype) * jnp.asarray(radii[:, None], dtype)
    return jnp.clip(jnp.vstack([centres + moves * width, far]), box.lower, box.upper)


def remember(sampler: BoxSampler, action: Array, objective: Array, safe: Array) -> BoxSampler:
    """Let a new safe action replace the worst anchor, if it is better."""
    known = jnp.any(jnp.all(sampler.anchors == action, axis=1) & (sampler.values > -jnp.inf))
    slot = jnp.arange(ANCHORS) == jnp.argmin(sampler.values)
    slot &= safe & ~known & jnp.isfinite(objective) & (objective > sampler.values)
    anchors = jnp.where(slot[:, None], action, sampler.anchors)
    return replace(sampler, anchors=anchors, values=jnp.where(slot, objective, sampler.values))
