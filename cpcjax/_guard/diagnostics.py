"""The conformal quantile on its own, and measures of how far weights can be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpcjax import conformal
from cpcjax._guard.weighting import fit_ratio
from cpcjax._inputs.rows import read_contexts
from cpcjax._inputs.values import Data, Numbers, align, by_name, finite, is_concrete, numbers
from cpcjax._math.arrays import effective_size, usual_promotion
from cpcjax._tables.read import column_names

DRIFT_BLOCKS = 5


def _weights(weights: Data, rows: int, name: str = "weights") -> Numbers:
    weights = np.ones(rows) if weights is None else numbers(weights, name)
    if weights.shape != (rows,):
        raise ValueError(f"{name} must have shape ({rows},), one for each row, not {weights.shape}")
    if (
        is_concrete(weights)
        and (bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))).size
    ):
        raise ValueError(f"{name}[{bad[0]}] is {weights[bad[0]]}: a weight must be finite and >= 0")
    return weights


@usual_promotion()
def conformal_quantile(
    scores: Data, epsilon: Data, weights: Data = None, test_weight: Data = 1.0
) -> Array:
    """The 1 − ε quantile of the weighted scores and a point mass at +∞ for the test point.

    Unweighted, it is the ⌈(n + 1)(1 − ε)⌉-th smallest score, or +∞ if that rank is over n. A NaN
    score counts as +∞. Under `jit` and `vmap` a bad weight or ε cannot raise, and gives +∞.

    >>> float(conformal_quantile([1.0, 2.0, 3.0, 4.0], 0.4))
    3.0
    >>> float(conformal_quantile([1.0, 2.0, 3.0, 4.0], 0.1))
    inf
    """
    scores, weights = align(scores=scores, weights=weights).values()
    scores = numbers(scores, "scores")
    if scores.ndim != 1 or jnp.ndim(epsilon) or jnp.ndim(test_weight):
        raise ValueError(
            "scores must be (n,), and epsilon and test_weight numbers: batch with vmap"
        )
    if is_concrete(epsilon) and not 0 <= epsilon < 1:
        raise ValueError(f"epsilon must be at least 0 and below 1, not {epsilon}")
    if is_concrete(test_weight) and not test_weight >= 0:
        raise ValueError(f"test_weight is {test_weight}: a weight must be >= 0")
    return _quantile(scores, epsilon, _weights(weights, len(scores)), test_weight)


@jax.jit
def _quantile(scores: Array, *rest: Array) -> Array:
    epsilon, weights, test_weight = (jnp.asarray(x, scores.dtype) for x in rest)
    if not len(scores):
        return jnp.array(jnp.inf, scores.dtype)
    return conformal.quantile(conformal.tabulate(scores, weights), epsilon, test_weight)


@usual_promotion()
def effective_sample_size(weights: Data) -> Array:
    """(Σw)² / Σw²: how many equally weighted rows these weights are worth."""
    return effective_size(jnp.asarray(_weights(weights, len(weights))))


@usual_promotion()
def coverage_gap(distances: Data, *, weights: Data = None, test_weight: Data = 1.0) -> Array:
    """The bound Σ w̃ᵢ dᵢ in coverage ≥ 1 − ε − gap (Barber et al. 2023).

    dᵢ is the total variation distance between the scores and the same scores with row i and the
    test point swapped. The bound holds for weights fixed in advance and at most `test_weight`.
    """
    distances, weights = align(distances=distances, weights=weights).values()
    distances = finite(distances, "distances")
    distances = jnp.asarray(distances)
    weights = jnp.asarray(_weights(weights, len(distances)), distances.dtype)
    return jnp.sum(weights * distances) / (weights.sum() + jnp.asarray(test_weight, weights.dtype))


@usual_promotion()
def estimate_coverage_gap(
    history_contexts: Data, trial_contexts: Data, *, weights: Data = None
) -> Array:
    """An estimate, not a bound, of the coverage lost to a covariate shift that `weights` miss.

    It is the total variation distance between the weighted history's contexts and the trial's, as
    a classifier finds it on held-out rows. It errs low, and assumes that Y given the context and
    action has not changed.
    """
    history_contexts, weights = align(history_contexts=history_contexts, weights=weights).values()
    trial_contexts = by_name(trial_contexts, column_names(history_contexts), "trial_contexts")
    source = jnp.asarray(finite(history_contexts, "history_contexts"))
    source = read_contexts(source, source[0])
    target = read_contexts(finite(trial_contexts, "trial_contexts"), source[0])
    return _distance(source, jnp.asarray(_weights(weights, len(source)), source.dtype), target)


@jax.jit
def _distance(source: Array, weights: Array, target: Array) -> Array:
    weights, halves = weights / weights.mean(), []
    for fit, test in ((0, 1), (1, 0)):
        ratio = fit_ratio(source[fit::2], weights[fit::2], target[fit::2])
        in_source = jnp.average(ratio(source[test::2]) > 1, weights=weights[test::2])
        halves.append(jnp.mean(ratio(target[test::2]) > 1) - in_source)
    return jnp.clip(sum(halves) / 2, 0, 1).astype(source.dtype)


@usual_promotion()
def estimate_gamma(times: Data, contexts: Data) -> Array:
    """A γ for `Drift`, from contexts and their times in steps.

    γ^Δt is fitted to the overlap, one minus the total variation distance, between the first fifth
    of the rows and the latest fifth that still overlaps it by 20%. No drift gives about 1.
    """
    times, contexts = align(times=times, contexts=contexts).values()
    times, contexts = finite(times, "times"), finite(contexts, "contexts")
    size = len(contexts) // DRIFT_BLOCKS
    if times.shape != (len(contexts),) or size < 10:
        raise ValueError(f"give one time for each of at least {10 * DRIFT_BLOCKS} contexts")
    order = jnp.argsort(times - times.min())[-size * DRIFT_BLOCKS :].reshape(DRIFT_BLOCKS, size)
    blocks = jnp.asarray(contexts).reshape(len(contexts), -1)[order]
    centres = jnp.asarray(times - times.min(), blocks.dtype)[order].mean(axis=1)
    ones = jnp.ones(size, blocks.dtype)
    overlap = 1 - jax.vmap(_distance, (None, None, 0))(blocks[0], ones, blocks[1:])
    latest = jnp.max(jnp.where(overlap >= 0.2, jnp.arange(len(overlap)), 0))
    return jnp.maximum(overlap[latest], 1 / size) ** (1 / (centres[latest + 1] - centres[0]))
