"""Learned weights: covariate-shift ratios and the propensities of a logging policy."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._math.arrays import dot, moments, same_action
from cpcjax._math.descent import minimise

OTHER_TREATMENTS = 32  # that are no candidates; any more count for their nearest class


class Ratio(eqx.Module):
    """p_target(context) / p_source(context): a logistic model of the columns and their squares."""

    shift: Float[Array, " c"]
    scale: Float[Array, " c"]
    coefficients: Float[Array, " 2*c+1"]

    def __call__(self, contexts: Array) -> Array:
        return jnp.exp(dot(_quadratic((contexts - self.shift) / self.scale), self.coefficients))


def _quadratic(standard: Array) -> Array:
    """The squares are scaled down, so that the penalty admits them only on good evidence."""
    return jnp.hstack(
        [standard, (standard**2 - 1) / 4, jnp.ones((len(standard), 1), standard.dtype)]
    )


def unit_ratio(context: Array) -> Ratio:
    """The ratio that is 1 everywhere."""
    zeros = jnp.zeros_like(context)
    return Ratio(zeros, zeros + 1, jnp.zeros(2 * context.size + 1, context.dtype))


def fit_ratio(source: Array, source_weights: Array, target: Array) -> Ratio:
    """Tell the target's contexts from the source's, with the two classes weighted equally."""
    contexts = jnp.vstack([source, target])
    share = jnp.append(
        source_weights / source_weights.sum(), jnp.ones_like(target[:, 0]) / len(target)
    )
    shift, scale = moments(contexts, share)
    features = _quadratic((contexts - shift) / scale)
    sign = jnp.where(jnp.arange(len(contexts)) < len(source), 1, -1)
    penalty = 0.05 * contexts.shape[1] / jnp.minimum(source_weights.sum(), len(target))

    def loss(coefficients: Array) -> Array:
        errors = jax.nn.softplus(sign * dot(features, coefficients))
        return dot(share, errors) + penalty * jnp.sum(coefficients[:-1] ** 2)

    return Ratio(shift, scale, minimise(loss, jnp.zeros_like(features[0]), steps=200, rate=0.3))


class Propensity(eqx.Module):
    """π(action | context) over finite candidates: a multinomial logistic model."""

    candidates: Float[Array, "N d"]
    shift: Float[Array, " c"]
    scale: Float[Array, " c"]
    slopes: Float[Array, "c N+1"]
    base: Float[Array, " N+1"]

    def __call__(self, contexts: Array, actions: Array) -> Array:
        def one(row: tuple[Array, Array]) -> Array:
            logits = self.base + dot((row[0] - self.shift) / self.scale, self.slopes)
            return jax.nn.softmax(logits)[_nearest(self.candidates, row[1])]

        return jax.lax.map(one, (contexts, actions), batch_size=min(len(actions), 1024))


def _nearest(candidates: Array, action: Array) -> Array:
    width = jnp.ptp(candidates, axis=0)
    return jnp.argmin(jnp.sum(((candidates - action) / jnp.where(width > 0, width, 1)) ** 2, 1))


def _other_treatments(candidates: Array, actions: Array, among: Array) -> Float[Array, "others d"]:
    """The actions that recur `among` these rows. Places left over repeat the first candidate."""

    def pick(left: Array, _: None) -> tuple[Array, Array]:
        action = actions[jnp.argmax(left)]
        same = left & same_action(actions, action)
        return left & ~same, jnp.where(same.sum() > 1, action, candidates[0])

    return jax.lax.scan(pick, among, length=OTHER_TREATMENTS)[1]


def fit_propensity(
    candidates: Array, contexts: Array, actions: Array, use: Array, wanted: Array
) -> Propensity:
    """Start from the smoothed frequencies, and let the context move them under a penalty.

    Only the `wanted` rows, which a baseline could have produced, ever need a propensity. If such an
    action is no candidate, it gets a class of its own, as its neighbour's propensity is not its
    own. The other actions that are no candidates share one last class.
    """
    size, listed = len(candidates), jax.vmap(_nearest, (None, 0))(candidates, actions)
    scale = jnp.abs(candidates).max(axis=0)
    is_off = jnp.any(jnp.abs(candidates[listed] - actions) > 1e-6 * scale, axis=1) & (use > 0)
    candidates = jnp.vstack([candidates, _other_treatments(candidates, actions, is_off & wanted)])
    taken = jax.vmap(_nearest, (None, 0))(candidates, actions)
    taken = jnp.where(is_off & ~wanted, len(candidates), taken)
    counts = jnp.zeros(len(candidates) + 1, use.dtype).at[taken].add(use)
    base = jnp.where((jnp.arange(len(counts)) < size) | (counts > 0), jnp.log(counts + 0.5), -1e3)
    shift, scale = moments(contexts, use)
    standard = (contexts - shift) / scale

    def loss(parameters: tuple[Array, Array]) -> Array:
        slopes, change = parameters
        logs = jax.nn.log_softmax(base + change + dot(standard, slopes))
        fit = dot(use, jnp.take_along_axis(logs, taken[:, None], axis=1)[:, 0])
        return contexts.shape[1] * jnp.sum(slopes**2) + jnp.sum(change**2) - fit

    slopes = jnp.zeros((contexts.shape[1], len(base)), use.dtype)
    change = jnp.zeros_like(base)
    if contexts.shape[1]:
        slopes, change = minimise(loss, (slopes, change), steps=60, rate=0.15)
    return Propensity(candidates, shift, scale, slopes, base + change)
