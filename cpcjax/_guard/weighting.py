"""The weight of a row: the baseline's propensity over the logger's, times the contexts' ratio."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.candidates import Box
from cpcjax._inputs.rows import Layout, Rows, read_contexts
from cpcjax._inputs.task import Inputs
from cpcjax._inputs.values import RowFunction
from cpcjax._math.arrays import dot, moments, same_action
from cpcjax._math.linalg import minimise

OTHER_TREATMENTS = 32  # that are no candidates; any more count for their nearest class
SUPPORT_MARGIN = 0.1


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


class Weigher(eqx.Module):
    """Switches, not structure, say which parts apply, so a changepoint can happen inside a scan."""

    layout: Layout
    baseline_propensity: RowFunction | None
    logging_propensity: RowFunction | Propensity | None  # the user's, or fitted
    context_ratio: RowFunction | None
    learned_ratio: Ratio | None
    logged: Bool[Array, ""]  # whether the propensities apply
    known: Bool[Array, ""]  # whether `context_ratio` applies
    support: Float[Array, "2 c"]  # beyond these contexts a learned ratio is not believed

    @property
    def is_weighted(self) -> bool:
        parts = self.baseline_propensity, self.context_ratio, self.learned_ratio
        return any(part is not None for part in parts)

    def policy_weights(self, contexts: Array, actions: Array) -> Array:
        """π_baseline / π_logging: (rows, baselines). Exactly 0 where a baseline never goes."""
        if self.baseline_propensity is None or self.logging_propensity is None:
            return jnp.ones((len(actions), self.layout.baselines), actions.dtype)
        target = self.layout.apply(self.baseline_propensity, contexts, actions)
        if isinstance(self.logging_propensity, Propensity):
            logging = self.logging_propensity(contexts, actions)[:, None]
        else:
            logging = self.layout.apply(self.logging_propensity, contexts, actions)
        return jnp.where(self.logged, jnp.where(target == 0, 0, target / logging), 1)

    def context_weights(self, contexts: Array) -> Array:
        """p_trial / p_history: (rows,)."""
        ratio = jnp.ones(len(contexts), contexts.dtype)
        if self.context_ratio is not None:
            ratio = jnp.where(self.known, self.layout.apply(self.context_ratio, contexts)[:, 0], 1)
        return ratio if self.learned_ratio is None else ratio * self.learned_ratio(contexts)

    def test_weights(self, context: Array, baselines: Array) -> Array:
        """Each baseline's weight at its own action, the point being predicted: (baselines,).

        Weight 0 would say that this step cannot happen, so the weights are wrong here: it counts
        as no overlap.
        """
        contexts = jnp.broadcast_to(context, (len(baselines), len(context)))
        weights = jnp.diagonal(self.policy_weights(contexts, baselines))
        weights *= self.context_weights(contexts)
        if self.learned_ratio is not None:
            inside = jnp.all((context >= self.support[0]) & (context <= self.support[1]))
            weights = jnp.where(inside, weights, jnp.inf)
        return jnp.where(weights == 0, jnp.inf, weights)

    def learn_ratio(self, ratio: Ratio, source: Rows, seen: Rows) -> "Weigher":
        """Adopt a ratio, within the range of the training rows `source` and the others `seen`."""
        contexts = jnp.vstack([source.context, seen.context])
        used = jnp.append(source.used, seen.used)[:, None]
        low = contexts.min(0, where=used, initial=jnp.inf)
        high = contexts.max(0, where=used, initial=-jnp.inf)
        margin = SUPPORT_MARGIN * (high - low)
        support = jnp.stack([low - margin, high + margin])
        return replace(self, learned_ratio=ratio, known=jnp.array(False), support=support)

    def reset(self, logged: Array) -> "Weigher":
        """For rows from the trial's population: no ratio, and propensities only if `logged`."""
        unit, everywhere = self.learned_ratio and unit_ratio(self.support[0]), _all(self.support[0])
        off = jnp.array(False)
        return replace(self, learned_ratio=unit, logged=logged, known=off, support=everywhere)


def learn_from(source: Rows, target: Array, among: Array | bool = True) -> Ratio:
    """p_target / p_source, from the used rows of `source` that are `among` those to learn from."""
    if not source.context.shape[1]:
        raise ValueError("learning a context ratio needs contexts: give History(context=...)")
    return fit_ratio(source.context, (source.used & among).astype(target.dtype), target)


def _all(context: Array) -> Array:
    return jnp.stack([jnp.full_like(context, -jnp.inf), jnp.full_like(context, jnp.inf)])


def _is_wanted(baseline_propensity: RowFunction, inputs: Inputs) -> Bool[Array, " rows"]:
    """Whether some baseline could have taken each row's action."""
    rows = inputs.rows
    return jnp.any(inputs.layout.apply(baseline_propensity, rows.context, rows.action) > 0, axis=1)


def make_weigher(inputs: Inputs, training: Rows, may_reweight: bool) -> Weigher:
    """Fit what is not known, on the training rows alone."""
    weights, candidates, layout = inputs.weights, inputs.candidates, inputs.layout
    if weights.baseline_action is not None:  # only its own propensity matters
        candidates = jnp.asarray(weights.baseline_action)
    elif layout.added_candidates:
        candidates = candidates[: -layout.added_candidates]  # type: ignore[index]
    calibration = inputs.rows[inputs.train_rows :]
    logging: RowFunction | Propensity | None = weights.logging_propensity
    if weights.baseline_propensity is not None and logging is None:
        if isinstance(candidates, Box):
            raise ValueError(
                "estimating the logging policy needs finite candidates: "
                "give Weights(logging_propensity=...)"
            )
        use = training.used.astype(candidates.dtype)
        wanted = _is_wanted(weights.baseline_propensity, inputs)[: len(training)]
        logging = fit_propensity(candidates, training.context, training.action, use, wanted)
    context, on = calibration.context[0], jnp.array(True)
    ratio = unit_ratio(context) if may_reweight else None
    weigher = Weigher(
        layout,
        weights.baseline_propensity,
        logging,
        weights.context_ratio,
        ratio,
        on,
        on,
        _all(context),
    )
    if weights.trial_contexts is None:
        return weigher
    ratio = learn_from(training, read_contexts(weights.trial_contexts, context))
    return weigher.learn_ratio(ratio, training, calibration)
