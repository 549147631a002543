"""A Bayesian linear model of every target's difference from its prior mean.

For action a, the baseline's action b and context c, the difference is linear in the features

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
from jaxtyping import Array, Float

from cpcjax._inputs.rows import Rows
from cpcjax._math.arrays import dot, moments, ulp
from cpcjax._math.linalg import eigh, whitener_of
from cpcjax._records import Observation
from cpcjax._search import prior_mean
from cpcjax._search.difference import Groundwork, next_idle
from cpcjax._search.domain import Domain
from cpcjax._search.prior_mean import PriorMean, column_stds, targets
from cpcjax._search.tuning import Tuning

LEVEL_ROWS = 400  # with more rows of history, the prior mean's error falls as a mean's does
HISTORY_WEIGHT = 4  # in the estimate of the noise, the history counts as so many steps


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
    squares: Float[Array, " targets"]  # the sum of the squared standardised residuals
    largest: Float[Array, " targets"]  # the size of the largest difference so far
    count: Float[Array, ""]
    idle: Float[Array, ""]  # how many steps in a row have taught next to nothing

    @property
    def noise(self) -> Float[Array, " targets"]:
        """Each target's standard deviation of the noise, or 1 while nothing is known of it.

        A skewed target can show next to none for many steps, so there the history's is the least.
        """
        means = self.prior_means
        total = HISTORY_WEIGHT * means.noise**2 + self.squares
        steps = self.count + jnp.where(means.is_known, HISTORY_WEIGHT, -1)
        noise = jnp.where(total > 0, jnp.sqrt(total / jnp.maximum(steps, 1)), 1)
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


def init(groundwork: Groundwork, is_randomised: bool, tuning: Tuning) -> LinearModel:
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
