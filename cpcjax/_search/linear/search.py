"""The linear search's choices: the next action, and the recommendation."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from cpcjax._inputs.rows import Rows
from cpcjax._math.arrays import Scalar, resize
from cpcjax._records import Brief, Observation, Suggestion, Terms
from cpcjax._search.beliefs import Beliefs, Estimate, marginals
from cpcjax._search.linear import model as regression
from cpcjax._search.linear.model import ActionPosterior, LinearModel
from cpcjax._search.shared import domain, prior_mean
from cpcjax._search.shared.difference import DifferenceSearch, Groundwork
from cpcjax._search.shared.earlier import earlier_runs
from cpcjax._search.shared.goals import Goals, exact_at_baseline, over_contexts, read_goals
from cpcjax._search.shared.pending import Awaited

LEAST_GAIN = 1e-4  # in standard deviations of the noise: less is rounding
LEADERS = 3
LEAST_EARLIER_ROWS = 256


class AwaitedDesign(NamedTuple):
    """What the awaited steps will teach about the actions' average gains."""

    information: Float[Array, "x x"]  # Σxxᵀ over those steps
    size: Int[Array, ""]
    last_step: Int[Array, ""]  # the latest one that was held; any later step was told at once


class LinearMemory(eqx.Module):
    goals: Goals
    model: LinearModel
    awaited: AwaitedDesign
    leaders: Float[Array, "leaders d"]  # the latest move, and the best of the earlier ones
    expects_noise: tuple[bool, ...] = eqx.field(static=True)  # averages, and Lipschitz constraints


class FlagMargins(NamedTuple):
    """How some actions stand against the constraints that count flags, in one context."""

    q: Float[Array, "k n"]  # the expected outcome − bound + ω
    chance: Float[Array, " n"]  # of no flag
    passes: Bool[Array, " n"]


class LinearSearch(DifferenceSearch[LinearMemory]):
    """LinUCB on a Bayesian linear model that pools every step."""

    def build(self, brief: Brief, groundwork: Groundwork) -> LinearMemory:
        model = regression.init(groundwork, self.tuning)
        nothing = jnp.zeros_like(regression.on_average(model).covariance)
        memory = LinearMemory(
            goals=read_goals(brief),
            model=model,
            awaited=AwaitedDesign(nothing, jnp.int32(0), jnp.int32(-1)),
            leaders=jnp.tile(groundwork.history.action[:1], (LEADERS, 1)),
            expects_noise=tuple(c.average or c.lipschitz is not None for c in brief.constraints),
        )
        # With no more earlier runs than steps, a long trial can overrule those that mislead.
        runs = earlier_runs(brief, max(brief.steps, LEAST_EARLIER_ROWS))
        if not len(runs):
            return memory
        seen = jax.vmap(_as_step, (0, None))(runs, resize(brief.first.action, 1)[0])
        return jax.lax.scan(lambda known, one: (self.learn(known, one), None), memory, seen)[0]

    def start(self, memory: LinearMemory, omega: Float[Array, " k"]) -> LinearMemory:
        return replace(memory, goals=replace(memory.goals, omega=omega))

    def suits(self, memory: LinearMemory) -> Bool[Array, ""]:
        """Whether some tolerance really is small beside the noise. If not, a GP sees more."""
        noise = memory.model.prior_means.noise[1:]
        is_small = memory.goals.omega < self.tuning.noisy_tolerance * noise
        return jnp.any(np.array(memory.expects_noise) & is_small)

    def hold(self, memory: LinearMemory, awaited: Awaited) -> LinearMemory:
        information, count, _ = memory.awaited
        information += _information(memory.model, awaited)
        after = AwaitedDesign(information, count + 1, jnp.asarray(awaited.step, jnp.int32))
        return replace(memory, awaited=after)

    def learn(self, memory: LinearMemory, seen: Observation) -> LinearMemory:
        model = regression.learn(memory.model, seen, self.tuning)
        information, count, last_step = memory.awaited
        count -= (seen.step <= last_step) & (count > 0)
        information -= (count < memory.awaited.size) * _information(model, seen)
        # Another action than the one that was held may have been taken, so start afresh at the end.
        awaited = AwaitedDesign(jnp.where(count > 0, information, 0), count, last_step)
        return replace(memory, model=model, awaited=awaited, leaders=_leaders(memory, model, seen))

    def suggest(self, memory: LinearMemory, terms: Terms) -> Suggestion:
        """The affordable action with the highest upper bound μ + β · bonus, if that is above 0.

        Plain LinUCB would take the standard deviation σ of the gain in this context as its bonus.
        With many context columns σ stays large for ever, while a try teaches little about other
        units. So the bonus is σ̄²/σ, with σ̄ that of the average gain, which is about how far one
        exact result would move that average. A small share of σ is added. Awaited steps shrink the
        bonus as they will shrink σ̄.
        """
        goals, model, tuning = memory.goals, memory.model, self.tuning
        here, overall = regression.in_context(model, terms.context), regression.on_average(model)
        later = None if terms.pending is None else overall.after(memory.awaited.information)
        beta = jnp.where(terms.is_guarded, goals.objective_beta(terms), tuning.unguarded_beta)

        def score(actions: Array) -> tuple[Array, Array]:
            x = model.features.of_actions(actions, terms.baseline_action)
            std, std_overall = here.std(x), overall.std(x)
            bonus = jnp.minimum(std_overall, std) ** 2 / std + tuning.local_exploration * std
            if later is not None:
                bonus *= jnp.fmin(later.std(x) / std_overall, 1)
            is_safe = _may_try(memory, terms, here, actions, beta * bonus)
            is_safe |= jnp.logical_not(terms.is_guarded)
            upper = here.gain(x)[0] / model.noise[0] + beta * bonus
            return jnp.where(is_safe & (upper > LEAST_GAIN), upper, -jnp.inf), is_safe

        return self._best(memory, terms, score)

    def recommend(self, memory: LinearMemory, terms: Terms) -> Suggestion:
        """The highest expected gain among the safe actions whose gain is clearly above 0."""
        model, beta = memory.model, memory.goals.gain_beta(terms)
        here = regression.in_context(model, terms.context)

        def score(actions: Array) -> tuple[Array, Array]:
            found = _estimate(memory, terms, here, actions)
            x = model.features.of_actions(actions, terms.baseline_action)
            is_better = _lower_bounds(model, here, x, beta)[0] > LEAST_GAIN * model.noise[0]
            merit = found.gain[0] / model.noise[0]
            return jnp.where(found.is_safe & is_better, merit, -jnp.inf), found.is_safe

        return self._best(memory, terms, score)

    def estimate(self, memory: LinearMemory, terms: Terms, actions: Array) -> Estimate:
        here = regression.in_context(memory.model, terms.context)
        return exact_at_baseline(_estimate(memory, terms, here, actions), terms, actions)

    def estimate_mean(self, memory: LinearMemory, terms: Terms, actions: Array) -> Estimate:
        each = jax.lax.map(lambda one: self.estimate(memory, one, actions), terms)
        std = regression.std_of_mean(memory.model, actions, terms.baseline_action, terms.context)
        return over_contexts(memory.goals, terms, each, std)

    def believe(self, memory: LinearMemory, terms: Terms) -> Beliefs:
        goals, model, baseline = memory.goals, memory.model, terms.baseline_action
        shown = domain.overview(model.features.domain, self._neighbourhood(memory, terms))
        points = jnp.vstack([goals.safe_actions, shown, baseline])
        here, x = (
            regression.in_context(model, terms.context),
            model.features.of_actions(points, baseline),
        )
        gain, std = here.gain(x), model.noise[:, None] * here.std(x)
        q = _margins(memory, terms, here, points, terms.beta).q
        q = jnp.where(goals.is_averaged, gain[1:] + goals.omega[:, None], q)
        is_safe = _may_try(memory, terms, here, points, goals.objective_beta(terms) * here.std(x))
        is_fallback = jnp.arange(len(points)) == len(points) - 1
        return Beliefs(
            points=points,
            f=marginals(_usual(model, terms, here)[0] + gain[0], std[0], model.noise[0]),
            qs=list(map(marginals, q, std[1:], model.noise[1:])),
            safe=is_safe | is_fallback,
            is_fallback=is_fallback,
        )

    def shortlist(self, memory: LinearMemory, terms: Terms) -> Float[Array, "n d"]:
        near, best = self._neighbourhood(memory, terms), self.recommend(memory, terms).action
        candidates, fixed = memory.model.features.domain, memory.goals.safe_actions
        return domain.shortlist(candidates, fixed, near, best, self.tuning)

    def _neighbourhood(self, memory: LinearMemory, terms: Terms) -> domain.Neighbourhood:
        """This search has no trust region, so it samples as widely as any search does."""
        actions = jnp.vstack([terms.baseline_action, memory.leaders])
        radius = jnp.asarray(self.tuning.sample_spread, actions.dtype)
        return domain.Neighbourhood(
            memory.model.features.domain.to_unit(actions), radius, terms.step
        )

    def _best(self, memory: LinearMemory, terms: Terms, score: domain.Acquisition) -> Suggestion:
        candidates, near = memory.model.features.domain, self._neighbourhood(memory, terms)
        fixed = memory.goals.safe_actions
        return domain.maximise(candidates, score, fixed, near, terms, self.tuning)


def _as_step(run: Rows, baseline: Array) -> Observation:
    """An earlier run as a step. The targets share one covariance, so it must have all of them."""
    values = jnp.append(run.objective, run.outcome)
    use = run.mask.any() & jnp.isfinite(values).all()
    action, values = jnp.where(use, run.action, jnp.nan), jnp.where(use, values, jnp.nan)
    where, no = (jnp.int32(0), run.context, action, baseline), jnp.array(False)
    return Observation(*where, values[0], values[1:], q=values[1:], is_flagged=no, is_fallback=no)


def _information(model: LinearModel, step: Awaited | Observation) -> Float[Array, "x x"]:
    """xxᵀ for one step, which is 0 for a fallback."""
    (x,) = model.features.of_actions(step.action, step.baseline_action)
    return jnp.where(jnp.isfinite(x).all(), jnp.outer(x, x), 0)


def _leaders(memory: LinearMemory, model: LinearModel, seen: Observation) -> Array:
    """After a move: its action, and the other leaders with the highest average gain."""
    x = model.features.of_actions(memory.leaders, seen.baseline_action)
    merit = regression.on_average(model).gain(x)[0]
    worst = jnp.argmin(jnp.where(jnp.all(memory.leaders == seen.action, axis=1), -jnp.inf, merit))
    is_move = ~seen.is_fallback & jnp.isfinite(seen.action).all()
    is_replaced = is_move & (jnp.arange(LEADERS) == worst)
    return jnp.where(is_replaced[:, None], seen.action, memory.leaders)


def _usual(model: LinearModel, terms: Terms, here: ActionPosterior) -> Float[Array, " targets"]:
    """What the baseline's action is expected to give."""
    return prior_mean.evaluate(model.prior_means, terms.baseline_action, terms.context) + here.level


def _margins(
    memory: LinearMemory, terms: Terms, here: ActionPosterior, actions: Array, beta: Scalar
) -> FlagMargins:
    """An action passes if it is certain or declared safe, or if q is β standard deviations above 0.

    The standard deviation is that of the next outcome. An average passes here, as it has no flags.
    """
    goals, model, rules = memory.goals, memory.model, memory.goals.rules
    x = model.features.of_actions(actions, terms.baseline_action)
    q = here.gain(x)[1:] + (_usual(model, terms, here)[1:] - terms.bound + terms.omega)[:, None]
    z = q / (model.noise[1:, None] * jnp.sqrt(here.std(x) ** 2 + rules.allow_for_noise))
    is_declared = goals.is_declared_safe(actions)
    is_certain = jnp.broadcast_to(goals.is_averaged, q.shape)
    if terms.is_certain is not None:
        is_certain |= terms.is_certain(actions).T
    chance = jnp.prod(jnp.where(is_certain | is_declared, 1, ndtr(z)), axis=0)
    passes = jnp.all(is_certain | (terms.halt == 0) & (is_declared | (z >= beta)), axis=0)
    if rules.min_safe_chance is not None:
        passes &= chance >= rules.min_safe_chance
    return FlagMargins(q, chance, passes)


def _may_try(
    memory: LinearMemory, terms: Terms, here: ActionPosterior, actions: Array, optimism: Array
) -> Bool[Array, " n"]:
    """The safe set of a step. `optimism` is in standard deviations of the noise.

    A flag may be as likely as flags left / steps left. An average asks that the step's expected
    cost be affordable, or at least no more than the baseline's, which would be paid in any case.
    """
    goals, model = memory.goals, memory.model
    pace = terms.flags_left.astype(optimism.dtype) / jnp.maximum(goals.steps - terms.step, 1)
    beta = jnp.maximum(terms.beta, -ndtri(jnp.clip(pace, 1e-4, 0.5)))
    found = _margins(memory, terms, here, actions, beta)
    gain = here.gain(model.features.of_actions(actions, terms.baseline_action))[1:]
    is_affordable = jnp.maximum(found.q, gain) + model.noise[1:, None] * optimism >= 0
    return found.passes & jnp.all(is_affordable, axis=0, where=goals.is_averaged)


def _lower_bounds(
    model: LinearModel, here: ActionPosterior, x: Array, beta: Scalar
) -> Float[Array, "targets n"]:
    """A lower bound on each gain, for a recommendation that is to serve as a policy.

    Every single context stays uncertain long after an action has been shown to be better on
    average, and μ − βσ would keep most units at the baseline. So where the average gain has a
    positive lower bound, that bound serves, though never above what is expected here.
    """
    noise, overall = model.noise[:, None], regression.on_average(model)
    local, pooled = (p.gain(x) - beta * noise * p.std(x) for p in (here, overall))
    pooled = jnp.minimum(pooled, here.gain(x))
    return jnp.where(pooled > 0, jnp.maximum(local, pooled), local)


def _estimate(
    memory: LinearMemory, terms: Terms, here: ActionPosterior, actions: Array
) -> Estimate:
    goals, model = memory.goals, memory.model
    x = model.features.of_actions(actions, terms.baseline_action)
    _, chance, passes = _margins(memory, terms, here, actions, goals.flag_beta(terms))
    is_safe = passes & goals.meets_averages(_lower_bounds(model, here, x, goals.loss_beta)[1:])
    return Estimate(here.gain(x), model.noise[:, None] * here.std(x), chance, is_safe)
