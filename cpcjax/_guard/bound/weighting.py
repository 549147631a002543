"""The weight of a row: the baseline's propensity over the logger's, times the contexts' ratio."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cpcjax._guard.bound.weight_models import (
    Propensity,
    Ratio,
    fit_propensity,
    fit_ratio,
    unit_ratio,
)
from cpcjax._inputs.arrange import Inputs
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.functions import RowFunction
from cpcjax._inputs.layout import Layout, read_contexts
from cpcjax._inputs.rows import Rows

SUPPORT_MARGIN = 0.1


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
