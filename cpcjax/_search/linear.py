"""The search for noisy outcomes: LinUCB on a Bayesian linear model.

Under an average or a Lipschitz constant, ω is often a fraction of the noise. One outcome then says
little, and a local GP of a hundred rows cannot find its way. This search instead pools every step,
however many there are, into one regression, and takes the affordable action with the
highest upper confidence bound on its gain.

In a round, it counts the information that the awaited steps will bring, which needs no outcome.
The bound of an action then falls with every unit that is given it, as fast as the noise allows, so
the round is shared among the actions that may be best (as in GP-BUCB).

For action a, the baseline's action b and context c, every target's difference from its prior mean
is linear in the features

    (x(a, b), 1) ⊗ (1, z(c)).

x is 0 where a = b. It holds the change in the action's columns, the change in radial bumps around a
few landmarks, and the squared distance from b. z holds the context's principal components, and its
*prognosis*, which says how well such a unit does under the baseline. So an action's gain is shared
between like actions and like contexts. The constant beside x takes up the prior mean's error. As z
is centred, the weights that multiply its leading 1 give the gain *on average* over the history's
contexts.

Under the prior each weight has variance 1, in units of each target's noise, and `Tuning` scales the
features. All targets then share one posterior covariance. A step is one Kalman update, whose cost
does not grow with the run.

One weight starts below 0, that of the squared distance. A baseline is in use because it is fairly
good, so a distant action is more often worse than better. Without this, the first round would go to
the most extreme actions, and their losses would use up the allowance. The distance is counted from
the nearest other candidate, so there is always an action that the prior does not hold back.
"""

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
from cpcjax._math.arrays import Scalar, dot, moments, resize, ulp
from cpcjax._math.linalg import eigh, whitener_of
from cpcjax._records import Brief, Observation, Terms
from cpcjax._search import prior_mean
from cpcjax._search.domain import Domain, Neighbourhood
from cpcjax._search.model import LEAST_GAIN
from cpcjax._search.pending import Awaited
from cpcjax._search.posterior import Caution, Gains, Goals, Marginals, Normal, Predictor, read_goals
from cpcjax._search.prior_mean import (
    LATE,
    DifferenceSearch,
    Groundwork,
    PriorMean,
    column_stds,
    curiosity,
    earlier_runs,
    evaluate,
    next_idle,
    savings,
    targets,
)
from cpcjax._search.tuning import Tuning

LEVEL_ROWS = 400  # with more rows of history, the prior mean's error falls as a mean's does
HISTORY_WEIGHT = 4  # in the estimate of the noise, the history counts as so many steps
LEADERS = 3
LEAST_EARLIER_ROWS = 256


class FeatureMap(NamedTuple):
    """x and z."""

    domain: Domain
    landmarks: Float[Array, "landmarks d"]  # in the unit cube
    mixer: Float[Array, "landmarks landmarks"]  # makes the bumps a Nyström basis of their kernel
    bump_width: Float[Array, ""]
    spacing: Float[Array, ""]  # from the baseline's usual action to the nearest other candidate
    distance_std: Float[Array, ""]  # the scale of the squared distance
    level_std: Float[Array, ""]  # the constant beside x
    centre: Float[Array, " c"]
    projection: Float[Array, "c z"]
    interaction_std: Float[Array, ""]  # the scale of z

    def of_actions(self, actions: Array, baseline: Array) -> Float[Array, "n x"]:
        """x(a, b), with the squared distance first."""
        points = self.domain.to_unit(jnp.vstack([actions, baseline])).astype(baseline.dtype)
        bumps = dot(_bumps(points, self.landmarks, self.bump_width), self.mixer)
        squares = jnp.mean((points - points[-1]) ** 2, axis=1, keepdims=True)
        beyond = self.distance_std * jnp.maximum(squares - self.spacing**2, 0)
        features = jnp.hstack([beyond, points / points.shape[1] ** 0.5, bumps])
        return features[:-1] - features[-1]

    def of_context(self, context: Array) -> Float[Array, " z+1"]:
        """(1, z(c)). A context far from the history's is drawn in, so that it cannot dominate."""
        z = jnp.clip(dot(context - self.centre, self.projection), -3, 3)
        return jnp.append(1, self.interaction_std * z)


class LinearModel(eqx.Module):
    """The posterior of the weights, and the estimate of each target's noise."""

    features: FeatureMap
    prior_means: PriorMean  # one for each target
    covariance: Float[Array, "r r"]  # of the weights, in units of each target's noise
    weights: Float[Array, "targets r"]  # their means, in the user's units
    distance_weight: Float[Array, " targets"]  # the part of that prior which awaits a unit
    offset: Float[Array, " targets"]  # with no prior mean, a target's first value; NaN till then
    first_scales: Float[Array, " targets"]  # the noise, while nothing is known of it
    squares: Float[Array, " targets"]  # the sum of the squared standardised residuals
    largest: Float[Array, " targets"]  # the size of the largest difference so far
    count: Float[Array, ""]
    idle: Float[Array, ""]  # how many steps in a row have taught next to nothing

    @property
    def noise(self) -> Float[Array, " targets"]:
        """Each target's standard deviation of the noise.

        A skewed target can show next to none for many steps, so there the history's is the least.
        """
        means = self.prior_means
        total = HISTORY_WEIGHT * means.noise**2 + self.squares
        steps = self.count + jnp.where(means.is_known, HISTORY_WEIGHT, -1)
        noise = jnp.where(total > 0, jnp.sqrt(total / jnp.maximum(steps, 1)), self.first_scales)
        return jnp.maximum(noise, means.is_skewed * means.noise)

    @property
    def means(self) -> Float[Array, "targets r"]:
        """The weights' posterior means. Where the history did not show a target's noise, the prior
        on the distance is added in the present estimate of that. Its part is Σ times the prior."""
        return self.weights + jnp.outer(self.distance_weight * self.noise, self.covariance[0])


def _bumps(points: Array, landmarks: Array, width: Array | float) -> Array:
    return jnp.exp(-jnp.mean((points[:, None] - landmarks) ** 2, axis=-1) / (2 * width**2))


def _landmarks(points: Array, count: int) -> Array:
    """Farthest-point sampling. The first landmark is the point that is furthest from the middle."""

    def pick(distances: Array, _: None) -> tuple[Array, Array]:
        point = points[jnp.argmax(distances >= distances.max() - 1e-5)]
        return jnp.minimum(distances, jnp.sum((points - point) ** 2, axis=1)), point

    start = jnp.sum((points - 0.5) ** 2, axis=1) + points.shape[1]
    return jax.lax.scan(pick, start, length=count)[1]


def _principal_components(history: Rows, most: int) -> tuple[Array, Array]:
    """The contexts' mean, and a projection onto their main directions, of mean square 1 in all."""
    used = history.used.astype(history.context.dtype)
    centre, std = moments(history.context, used)[0], column_stds(history.context, history.used)
    offsets = (history.context - centre) * used[:, None]
    # A rare level has a small standard deviation, and dividing by it would exaggerate that level.
    scale = jnp.where(std > 0, 1 / jnp.maximum(std, jnp.abs(offsets).max(axis=0) / 3), 0)
    standard, axes = offsets * scale, jnp.eye(len(centre), dtype=centre.dtype)
    if len(centre) > most:
        axes = eigh(dot(standard.T, standard))[1][:, -most:]
    energy = jnp.sum(dot(standard, axes) ** 2) / jnp.maximum(used.sum(), 1)
    return centre, scale[:, None] * axes * jax.lax.rsqrt(jnp.maximum(energy, 1))


def _prognosis(history: Rows, means: PriorMean, centre: Array) -> Float[Array, " c"]:
    """A projection onto the mix of columns along which the first outcome rises in the history.

    Units that do badly under the baseline often have the most to gain. The mix is the first
    component of partial least squares. It is scaled by how much of the outcome the context
    explains, so that it vanishes where the context explains nothing.
    """
    used = history.used.astype(centre.dtype)
    std, offsets = column_stds(history.context, history.used), history.context - centre
    offsets, values = offsets * used[:, None], jnp.where(history.used, history.outcome[:, 0], 0)
    direction = jnp.where(std > 0, dot(values, offsets) / std**2, 0)
    size = moments(dot(offsets, direction), used)[1]
    explained = means.std[1] / jnp.hypot(means.std[1], means.noise[1])
    return jnp.nan_to_num(direction * explained / size, posinf=0, neginf=0)


def init(groundwork: Groundwork, goals: Goals, is_randomised: bool, tuning: Tuning) -> LinearModel:
    """Choose the features, and start from the prior.

    Under a randomised promise the history may be of any age, so the baseline's level is left for
    the controls to show.
    """
    domain, history, means, level_rows = groundwork
    points = domain.places if domain.table is None else domain.to_unit(domain.table)
    assert points is not None
    (size, d), dtype = points.shape, history.action.dtype
    landmarks = _landmarks(points.astype(dtype), min(size, 3 + 3 * d, tuning.most_landmarks))
    identity, width = jnp.eye(len(landmarks), dtype=dtype), d + len(landmarks) + 2
    mixer = whitener_of(_bumps(landmarks, landmarks, tuning.bump_width) + 1e-3 * identity)
    centre, projection = _principal_components(history, max(tuning.most_weights // width - 2, 1))
    if len(centre):
        prognosis = tuning.prognosis_std * _prognosis(history, means, centre)
        projection = jnp.column_stack([projection, prognosis])
    level_std = tuning.level_std * jnp.sqrt(LEVEL_ROWS / jnp.maximum(level_rows, LEVEL_ROWS))
    features = FeatureMap(
        domain=domain,
        landmarks=landmarks,
        mixer=mixer,
        bump_width=jnp.asarray(tuning.bump_width, dtype),
        spacing=domain.spacing(history.action[history.used.argmax()]),
        distance_std=jnp.asarray(tuning.distance_std, dtype),
        level_std=jnp.where(means.is_known.all() & (not is_randomised), level_std, 1).astype(dtype),
        centre=centre,
        projection=projection,
        interaction_std=jnp.asarray(tuning.interaction_std, dtype),
    )
    rank, count = width * (projection.shape[1] + 1), len(means.noise)
    loss = tuning.randomised_distance_loss if is_randomised else tuning.distance_loss
    distance_weight = jnp.asarray(-loss / tuning.distance_std, dtype)
    return LinearModel(
        features=features,
        prior_means=means,
        covariance=jnp.eye(rank, dtype=dtype),
        weights=jnp.zeros((count, rank), dtype).at[:, 0].set(distance_weight * means.noise),
        distance_weight=jnp.where(means.is_known, 0, distance_weight),
        offset=jnp.where(means.is_known, 0, jnp.nan).astype(dtype),
        first_scales=goals.first_scales,
        squares=jnp.zeros(count, dtype),
        largest=jnp.zeros(count, dtype),
        count=jnp.zeros((), dtype),
        idle=jnp.zeros((), dtype),
    )


def learn(model: LinearModel, seen: Observation, widths: Array, tuning: Tuning) -> LinearModel:
    """One Kalman update: with features x and s = Σx, the weights move by s · residual / (1 + x·s).

    A move's missing value counts as one standard deviation worse than expected, so that actions
    that fail are tried less. A wild value counts as the expected one.
    """
    features = model.features
    values = targets(seen.objective, seen.outcome)
    values -= prior_mean.evaluate(model.prior_means, seen.baseline_action, seen.context)
    action = features.domain.unless_astray(seen.action, seen.baseline_action)
    action = jnp.append(features.of_actions(action, seen.baseline_action), features.level_std)
    row = jnp.outer(action, features.of_context(seen.context)).ravel()
    use = jnp.all(jnp.abs(row) < 1e6)
    row, offset = jnp.where(use, row, 0), jnp.where(jnp.isnan(model.offset), values, model.offset)
    shared = dot(model.covariance, row)
    variance = 1 + jnp.maximum(dot(row, shared), 0)
    residual, std = values - offset - dot(model.weights, row), model.noise * jnp.sqrt(variance)
    size = jnp.abs(values - offset)
    is_wild = prior_mean.is_wild(
        size, model.largest, model.count, model.prior_means, widths, tuning
    )
    missing = jnp.where(seen.is_fallback | (model.squares == 0), 0, -std)
    residual = use * jnp.where(jnp.isfinite(residual), ~is_wild * residual, missing)
    return replace(
        model,
        covariance=model.covariance - jnp.outer(shared, shared / variance),
        weights=model.weights + jnp.outer(residual / variance, shared),
        offset=offset,
        squares=model.squares + residual**2 / variance,
        largest=jnp.fmax(model.largest, use * size),
        count=model.count + use,
        idle=next_idle(model.idle, variance, tuning),
    )


class ContextWeights(NamedTuple):
    """The posterior at one value of (1, z), where the gain is linear in x."""

    weights: Float[Array, "targets x"]
    covariance: Float[Array, "x x"]
    level: Float[Array, " targets"]  # the baseline's expected difference from the prior mean

    def gain(self, x: Float[Array, "n x"]) -> Float[Array, "targets n"]:
        return dot(self.weights, x.T)

    def std(self, x: Float[Array, "n x"]) -> Float[Array, " n"]:
        """The gain's standard deviation, in units of each target's noise."""
        return jnp.sqrt(jnp.maximum(jnp.sum(dot(x, self.covariance) * x, axis=1), 1e-12))

    def after(self, information: Float[Array, "x x"]) -> "ContextWeights":
        """Once steps with this Σxxᵀ have been told: the covariance is (Σ⁻¹ + information)⁻¹."""
        identity = jnp.eye(len(information), dtype=information.dtype)
        root = whitener_of(self.covariance + 64 * ulp(identity) * identity)
        root = whitener_of(dot(root, root.T) + information)
        return self._replace(covariance=dot(root, root.T))


def in_context(model: LinearModel, context: Array) -> ContextWeights:
    """Contract the weights and their covariance with this context's features."""
    z = model.features.of_context(context)
    size = len(model.covariance) // len(z)
    half = dot(model.covariance.reshape(-1, len(z)), z).reshape(size, len(z), size)
    return _without_level(model, dot(model.means.reshape(-1, size, len(z)), z), dot(z, half))


def on_average(model: LinearModel) -> ContextWeights:
    """The posterior of the gain on average over the history's contexts, where z is 0."""
    stride = model.features.projection.shape[1] + 1
    return _without_level(model, model.means[:, ::stride], model.covariance[::stride, ::stride])


def _without_level(model: LinearModel, weights: Array, covariance: Array) -> ContextWeights:
    level = jnp.nan_to_num(model.offset) + model.features.level_std * weights[:, -1]
    return ContextWeights(weights[:, :-1], covariance[:-1, :-1], level)


def std_of_mean(
    model: LinearModel, actions: Array, baselines: Float[Array, "m d"], contexts: Array
) -> Float[Array, "targets n"]:
    """The standard deviation of each action's mean gain over m contexts.

    That mean is itself linear in the weights, with the mean of x ⊗ (1, z) as its features.
    """
    x = jax.vmap(model.features.of_actions, (None, 0), 2)(actions, baselines)
    z = jax.vmap(model.features.of_context)(contexts)
    rows = dot(x, z).reshape(len(actions), -1) / len(z)
    covariance = model.covariance[: rows.shape[1], : rows.shape[1]]  # without the constant's
    variance = jnp.sum(dot(rows, covariance) * rows, axis=1)
    return model.noise[:, None] * jnp.sqrt(jnp.maximum(variance, 0))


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
        goals = read_goals(brief)
        model = init(groundwork, goals, any(randomised(brief.constraints)), self.tuning)
        nothing = jnp.zeros_like(on_average(model).covariance)
        memory = LinearMemory(
            goals=goals,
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
        model = learn(memory.model, seen, memory.goals.widths, self.tuning)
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
        here, overall = in_context(model, terms.context), on_average(model)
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
        return std_of_mean(memory.model, actions, terms.baseline_action, terms.context)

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
    merit = on_average(model).gain(x)[0]
    worst = jnp.argmin(jnp.where(jnp.all(memory.leaders == seen.action, axis=1), -jnp.inf, merit))
    is_move = ~seen.is_fallback & jnp.isfinite(seen.action).all()
    is_replaced = is_move & (jnp.arange(LEADERS) == worst)
    return jnp.where(is_replaced[:, None], seen.action, memory.leaders)
