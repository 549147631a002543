"""The linear model as a search: its posterior, and its acquisition function."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from cpcjax._inputs.constraints import randomised
from cpcjax._inputs.rows import Rows
from cpcjax._math.arrays import Scalar, resize
from cpcjax._records import Brief, Observation, Terms
from cpcjax._search.difference import LATE, DifferenceSearch, Groundwork, curiosity, savings
from cpcjax._search.domain import Domain, Neighbourhood
from cpcjax._search.goals import Goals, read_goals
from cpcjax._search.linear import model as regression
from cpcjax._search.linear.model import LinearModel
from cpcjax._search.model import LEAST_GAIN
from cpcjax._search.pending import Awaited
from cpcjax._search.posterior import Caution, Gains, Marginals, Normal, Predictor
from cpcjax._search.prior_mean import earlier_runs, evaluate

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
    is_randomised: tuple[bool, ...] = eqx.field(static=True)  # a step then costs just what it loses


class LinearSearch(DifferenceSearch[LinearMemory]):
    """LinUCB on a Bayesian linear model that pools every step."""

    def build(self, brief: Brief, groundwork: Groundwork) -> LinearMemory:
        model = regression.init(groundwork, any(randomised(brief.constraints)), self.tuning)
        nothing = jnp.zeros_like(regression.on_average(model).covariance)
        memory = LinearMemory(
            goals=read_goals(brief),
            model=model,
            awaited=AwaitedDesign(nothing, jnp.int32(0), jnp.int32(-1)),
            leaders=jnp.tile(groundwork.history.action[:1], (LEADERS, 1)),
            expects_noise=tuple(c.average or c.lipschitz is not None for c in brief.constraints),
            is_randomised=tuple(c.randomised for c in brief.constraints),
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
        model = regression.learn(memory.model, seen, memory.goals.widths, self.tuning)
        information, count, last_step = memory.awaited
        count -= (seen.step <= last_step) & (count > 0)
        information -= (count < memory.awaited.size) * _information(model, seen)
        # Another action than the one that was held may have been taken, so start afresh at the end.
        awaited = AwaitedDesign(jnp.where(count > 0, information, 0), count, last_step)
        return replace(memory, model=model, awaited=awaited, leaders=_leaders(memory, model, seen))

    def posterior(self, memory: LinearMemory, terms: Terms) -> Predictor:
        """The standard deviation of `objective` is a bonus for what a try would teach.

        Plain LinUCB would take the standard deviation σ of the gain in this context. With many
        context columns σ stays large for ever, while a try teaches little about other units. So the
        bonus is σ̄²/σ, with σ̄ that of the average gain, which is about how far one exact result
        would move that average. A small share of σ is added. Awaited steps shrink the bonus as they
        will shrink σ̄.
        """
        goals, model, tuning = memory.goals, memory.model, self.tuning
        here, overall = regression.in_context(model, terms.context), regression.on_average(model)
        later = None if terms.pending is None else overall.after(memory.awaited.information)
        usual = evaluate(model.prior_means, terms.baseline_action, terms.context)
        usual_q = (usual + here.level)[1:] - terms.bound + terms.omega
        usual_q = jnp.where(np.array(memory.is_randomised), terms.omega, usual_q)
        noise = model.noise[:, None]
        domain = model.features.domain  # With several parameters, actions teach about each other.
        saved = savings(model.idle, domain.spacing(terms.baseline_action), tuning)
        saved *= jnp.all(domain.parameter == 0)
        bolder = saved * goals.objective_beta(terms, LATE) / tuning.linear_patience
        bolder /= jnp.maximum(goals.objective_beta(terms), 1e-6)  # by which it will be multiplied

        def predict(actions: Array) -> Marginals:
            x = model.features.of_actions(actions, terms.baseline_action)
            gain, mean_gain = (goals.net(at.gain(x), actions, terms) for at in (here, overall))
            std, std_overall = here.std(x), overall.std(x)
            bonus = jnp.minimum(std_overall, std) ** 2 / std + tuning.local_exploration * std
            shrinkage = 1 if later is None else jnp.fmin(later.std(x) / std_overall, 1)
            unknown = (shrinkage * std_overall) ** 2
            is_new = 1 + unknown > tuning.informative  # so that a try would use up the savings
            bonus *= shrinkage * (1 + is_new * bolder * curiosity(unknown, 1.0))

            def lower(beta: Scalar) -> Array:
                """Every single context stays uncertain long after an action has been shown to be
                better on average, and μ − βσ would keep most units at the baseline. So a positive
                bound on the average gain serves, though never above what is expected here."""
                local = gain - beta * noise * std
                pooled = jnp.minimum(mean_gain - beta * noise * std_overall, gain)
                return jnp.where(pooled > 0, jnp.maximum(local, pooled), local)

            q, objective = gain[1:] + usual_q[:, None], gain[0] / noise[0]

            def gains() -> Gains:
                is_better = lower(goals.gain_beta(terms))[0] > LEAST_GAIN * noise[0]
                merit = jnp.where(is_better, objective, -jnp.inf)
                return Gains(Normal(gain, noise * std), merit, lower(goals.loss_beta)[1:])

            return Marginals(
                gains=gains,
                q=Normal(q, noise[1:] * std),
                noise=noise[1:],
                objective=Normal(objective, bonus),
                # A cost that is no more than the baseline's would be paid in any case.
                hope=jnp.maximum(q, gain[1:]) + noise[1:] * goals.objective_beta(terms) * bonus,
            )

        return predict

    def std_of_mean(self, memory: LinearMemory, terms: Terms, actions: Array) -> Array:
        return regression.std_of_mean(memory.model, actions, terms.baseline_action, terms.context)

    def caution(self, memory: LinearMemory, terms: Terms) -> Caution:
        """A flag may be as likely as flags left / steps left."""
        steps_left = jnp.maximum(memory.goals.steps - terms.step, 1).astype(terms.bound.dtype)
        pace = jnp.clip(terms.flags_left / steps_left, 1e-4, 0.5)
        return Caution(jnp.maximum(terms.beta, -ndtri(pace)))

    def neighbourhood(self, memory: LinearMemory, terms: Terms) -> tuple[Domain, Neighbourhood]:
        """This search has no trust region, so it samples as widely as any search does."""
        actions = jnp.vstack([terms.baseline_action, memory.leaders])
        domain, radius = memory.model.features.domain, self.tuning.sample_spread
        return domain, Neighbourhood(
            domain.to_unit(actions), jnp.asarray(radius, actions.dtype), terms.step
        )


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
