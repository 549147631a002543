"""The prior mean: what the history says that the baseline would have had, and how noisy that is.

A search models only the difference from this mean. Whatever the context does to every action alike
is therefore learnt beforehand from hundreds of rows, and not from the run's few steps.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cpcjax._inputs.rows import MOST_TRAINING_ROWS, Rows
from cpcjax._math.arrays import Scalar, moments, resize, ulp
from cpcjax._math.regression import Regression, fit_best
from cpcjax._records import Brief, Suggestion, Terms
from cpcjax._search import domain
from cpcjax._search.domain import Acquisition, Domain, Neighbourhood
from cpcjax._search.model import M, Model
from cpcjax._search.tuning import Tuning

SKEWED = 4.2  # standard deviations, which normal noise seldom reaches in a thousand rows
SLIPS = 2  # a history may have so many typing slips; more such values belong to its distribution
MOST_LEVEL_ROWS = 32_768  # from which the level alone is measured
MOST_EARLIER_ROWS = 96  # that a GP starts from
LATE = 0.25  # the power of the taper on savings: a late find still improves the recommendation


class PriorMean(NamedTuple):
    """One target's prior mean. Those of all the targets are stacked along a first axis."""

    model: Regression  # of the values less their median
    median: Float[Array, ""]
    varies: Bool[Array, " d+c"]  # the columns that the history can say something about
    is_known: Bool[Array, ""]  # false if the history has too few values; all is then 0
    noise: Float[Array, ""]  # the standard deviation of the leave-one-out residuals
    std: Float[Array, ""]  # the standard deviation of the mean itself, over the history
    reach: Float[Array, ""]  # the largest residual

    @property
    def is_skewed(self) -> Bool[Array, ""]:
        """Whether much of the noise is in rare values, so that a few like ones prove nothing."""
        return self.reach > SKEWED * self.noise


@jax.jit  # so that a program traces it only once
def evaluate(means: PriorMean, action: Array, context: Array) -> Float[Array, " targets"]:
    """Every target's prior mean for this action of the baseline's, in this context."""

    def one(mean: PriorMean) -> Array:
        inputs = jnp.where(mean.varies, jnp.append(action, context), 0)
        return jnp.where(mean.is_known, mean.median + mean.model(inputs[None])[0, 0], 0)

    return jax.vmap(one)(means)


def is_wild(
    size: Array, largest: Array, count: Array, means: PriorMean, width: Array, tuning: Tuning
) -> Array:
    """Whether a difference of this size is more likely a typing slip than a result.

    It is if it dwarfs both the `largest` of `count` others and all that the history shows. So the
    rare large values of a skewed target, which make up its mean, are believed. So is any value of a
    target that has limits, whose `width` is finite.
    """
    largest = jnp.maximum(largest, means.reach)
    is_known = (largest > 0) & ((count >= 2) | (means.reach > 0))
    return is_known & (size > tuning.wild_factor * largest) & jnp.isinf(width)


def is_bent(means: PriorMean) -> Bool[Array, ""]:
    """Whether the first outcome's prior mean has a kink or a peak along some mix of columns."""
    return jnp.array(False) if means.model.is_pursued is None else means.model.is_pursued[1, 0]


@jax.jit
def summary(means: PriorMean, action: Array, context: Array) -> Float[Array, ""]:
    """One number for a context, on which the best action is likely to depend.

    A run's few steps could never find such a mix among many columns, but the history can. If the
    first outcome's prior mean bends, this is the context's place along the bend. Otherwise it is
    that mean itself, the *prognosis*: units that do alike under the baseline tend to respond alike.
    Either is in standard deviations over the history.
    """
    mean = jax.tree.map(lambda x: x[1], means)
    model, inputs = mean.model, jnp.where(mean.varies, jnp.append(action, context), 0)[None]
    found = jnp.where(mean.std > 0, model(inputs)[0, 0] / mean.std, 0)
    if model.pursuits is not None:
        along = jax.tree.map(lambda x: x[0], model.pursuits).project(model.standardise(inputs))
        found = jnp.where(is_bent(means), along[0, 0], found)
    return jnp.where(mean.is_known, found, 0)


def evenly_spaced(history: Rows, size: int = MOST_TRAINING_ROWS) -> Rows:
    """At most `size` of the used rows, taken from all over the history, which may be sorted."""
    if len(history) <= size:
        return history
    seen = jnp.cumsum(history.used)
    stride = jnp.maximum(seen[-1] / size, 1)
    index = jnp.searchsorted(seen, 1 + jnp.floor(stride * jnp.arange(size)).astype(seen.dtype))
    return jax.tree.map(lambda x: x.at[index].get(mode="fill", fill_value=False), history)


def targets(objective: Array, outcome: Array) -> Array:
    """The objective and the outcomes along one last axis. NaN where too large to square."""
    values = jnp.concatenate([objective[..., None], outcome], axis=-1)
    return jnp.where(jnp.abs(values) < jnp.finfo(values.dtype).max ** 0.4, values, jnp.nan)


def column_stds(rows: Array, used: Array) -> Array:
    """Standard deviations over the used rows; exactly 0 for a column that varies by rounding."""
    rows = jnp.where(used[:, None], rows, 0)
    high = rows.max(0, where=used[:, None], initial=-jnp.inf)
    low = rows.min(0, where=used[:, None], initial=jnp.inf)
    varies = high - low > 8 * ulp(rows) * jnp.abs(high)
    shifted = jnp.where(varies, rows - low, 0)
    return jnp.where(varies, moments(shifted, used.astype(rows.dtype))[1], 0)


def fit_prior_means(rows: Rows, tuning: Tuning) -> PriorMean:
    """A regression of each target on the history's actions and contexts."""
    varies = column_stds(rows.inputs, rows.used) > 0
    inputs = jnp.where(varies & rows.used[:, None], rows.inputs, 0)

    def fit(values: Array) -> PriorMean:
        use = rows.used & jnp.isfinite(values)
        is_known = use.sum() >= tuning.prior_mean_rows
        median, values = _winsorise(values, use, tuning.prior_mean_fence)
        model, residuals = fit_best(inputs, values[:, None], use.astype(values.dtype))
        model = jax.tree.map(jnp.nan_to_num, model)
        noise = jnp.sqrt(jnp.mean(residuals[:, 0] ** 2, where=use))
        noise, std = jnp.where(is_known, jnp.stack([noise, model(inputs)[:, 0].std(where=use)]), 0)
        reach = jnp.abs(residuals[:, 0]).max(where=use & is_known, initial=0)
        return PriorMean(model, median, varies, is_known, noise, std, reach)

    return jax.lax.map(fit, targets(rows.objective, rows.outcome).T)


def levelled(means: PriorMean, rows: Rows, tuning: Tuning) -> PriorMean:
    """The means, moved by their mean error on more rows than a fit can afford.

    A gain that is small beside the noise, as in rare purchases, is lost in the error of a level
    that rests on a thousand rows.
    """

    def error(residuals: Array) -> Array:
        use = rows.used & jnp.isfinite(residuals)
        median, rest = _winsorise(residuals, use, tuning.prior_mean_fence)
        return median + rest.sum() / jnp.maximum(use.sum(), 1)

    expected = jax.vmap(evaluate, (None, 0, 0))(means, rows.action, rows.context)
    errors = jax.lax.map(error, (targets(rows.objective, rows.outcome) - expected).T)
    return means._replace(median=means.median + jnp.where(means.is_known, errors, 0))


def _winsorise(values: Array, use: Array, fence: Scalar) -> tuple[Array, Array]:
    """The median, and the values less the median. The few that lie furthest out are clipped, to
    `fence` times the next one's distance."""
    median = jnp.where(use.any(), jnp.sort(jnp.where(use, values, jnp.inf))[use.sum() // 2], 0)
    values = jnp.where(use, values - median, 0)
    limit = fence * jax.lax.top_k(jnp.abs(values), min(SLIPS + 1, len(values)))[0][-1]
    limit = jnp.where(limit > 0, limit, jnp.inf)
    return median, jnp.clip(values, -limit, limit)


def earlier_runs(brief: Brief, most: int = MOST_TRAINING_ROWS) -> Rows:
    """At most so many rows. Those that are not `used` are padding.

    They only lead the search. If they mislead it, the run may gain less, and the guard keeps its
    promise all the same.
    """
    parts = [brief.earlier]
    if brief.has_other_treatments and brief.settings.preset.warm_start:
        history = brief.history
        parts.append(replace(history, mask=history.mask & ~brief.is_usual[:, None]))
    return evenly_spaced(jax.tree.map(lambda *x: jnp.concatenate(x), *parts), most)


def most_telling(rows: Rows, merit: Array, key: Array) -> Rows:
    """The rows that a GP starts from: a quarter are those of highest merit, and the rest are drawn
    at random. The best show where to go, and the others what to avoid and how much was luck."""
    if len(rows) <= MOST_EARLIER_ROWS:
        return rows
    merit = jnp.where(rows.used & jnp.isfinite(merit), merit, -jnp.inf)
    is_best = (merit > jnp.sort(merit)[-1 - MOST_EARLIER_ROWS // 4]).astype(jnp.float32)
    priority = is_best + jax.random.uniform(key, merit.shape, jnp.float32)
    return rows[jax.lax.top_k(jnp.where(rows.used, priority, -1), MOST_EARLIER_ROWS)[1]]


class Groundwork(NamedTuple):
    """What such a model takes from the candidates and the history. Two can share it."""

    domain: Domain
    history: Rows  # as many rows as a fit can afford
    prior_means: PriorMean  # one for each target
    level_rows: Int[Array, ""]  # how many rows their levels rest on


def lay_groundwork(brief: Brief, tuning: Tuning) -> Groundwork:
    history, longer = (
        evenly_spaced(brief.history, x) for x in (MOST_TRAINING_ROWS, MOST_LEVEL_ROWS)
    )
    history = jax.tree.map(lambda x: resize(x, max(len(x), 2)), history)  # it may have no rows
    means = fit_prior_means(history, tuning)
    means = levelled(means, longer, tuning) if len(longer) > len(history) else means
    return Groundwork(domain.make_domain(brief, tuning), history, means, longer.used.sum())


def curiosity(variance: Array, noise: Array | float) -> Array:
    """The share of a search's savings that may go into a try of an action.

    Only an action whose `variance` is large beside the `noise` gets any, as one try settles it.
    """
    return (variance / (variance + noise)) ** 2


def savings(idle: Array, spacing: Array, tuning: Tuning) -> Array:
    """How many steps' worth of optimism and of risk the next real try may spend.

    A step that repeats what is known teaches nothing, and leaves its share of the flags unspent.
    Such `idle` steps are saved up for options that lie far apart, which nothing but a try of their
    own can reveal. Where the candidates are close together, short moves find the way for less.
    """
    return idle * jnp.minimum(spacing / tuning.sample_spread, 1) ** 2


def next_idle(idle: Array, information: Array, tuning: Tuning) -> Array:
    """`information` is a step's predictive variance, as a multiple of the noise's."""
    return jnp.where(information > tuning.informative, 0, idle + 1)


class DifferenceSearch(Model[M]):
    """A model that subtracts a prior mean, fitted to the history, from everything that it sees."""

    def init(self, brief: Brief) -> M:
        return self.build(brief, lay_groundwork(brief, self.tuning))

    @abstractmethod
    def build(self, brief: Brief, groundwork: Groundwork) -> M:
        """The first memory."""

    @abstractmethod
    def neighbourhood(self, memory: M, terms: Terms) -> tuple[Domain, Neighbourhood]:
        """The candidates, and where among them to look first."""

    def maximise(self, memory: M, terms: Terms, score: Acquisition) -> Suggestion:
        (candidates, near), fixed = self.neighbourhood(memory, terms), memory.goals.safe_actions
        return domain.maximise(candidates, score, fixed, near, terms, self.tuning)

    def shortlist(self, memory: M, terms: Terms) -> Float[Array, "n d"]:
        (candidates, near), fixed = self.neighbourhood(memory, terms), memory.goals.safe_actions
        best = self.recommend(memory, terms).action
        return domain.shortlist(candidates, fixed, near, best, self.tuning)
