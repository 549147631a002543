"""What the adaptive search knows, how it starts, and how it learns from a step.

Each step adds a row to every GP, which is cheap, and widens or narrows the trust region. At set
steps the GPs are fitted again: often at first, when every row changes the picture, and then once a
period. If the memory is full, a refit also drops the rows that are worth least.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.task import MOST_ROWS
from cpcjax._math.arrays import put, put_if, resize, ulp, when
from cpcjax._records import Brief, Observation
from cpcjax._search import prior_mean
from cpcjax._search.adaptive import fitting, process
from cpcjax._search.adaptive.process import (
    LANES,
    DifferenceGP,
    TrainingRows,
    most_valuable,
    repeats_exactly,
)
from cpcjax._search.domain import Domain
from cpcjax._search.posterior import Goals, read_goals
from cpcjax._search.prior_mean import (
    Groundwork,
    PriorMean,
    column_stds,
    earlier_runs,
    evenly_spaced,
    most_telling,
    next_idle,
    targets,
)
from cpcjax._search.tuning import Tuning


class AdaptiveMemory(eqx.Module):
    """The GPs, their rows, and the trust region."""

    goals: Goals
    domain: Domain
    prior_means: PriorMean  # one for each target
    gps: DifferenceGP  # likewise
    rows: TrainingRows
    count: Int[Array, ""]  # where the next row goes
    seen: Int[Array, ""]  # the steps learnt from
    idle: Float[Array, ""]  # how many steps in a row have taught next to nothing
    radius: Float[Array, ""]  # of the trust region
    usual_action: Float[Array, " d"]  # x₀'s
    context_origin: Float[Array, " c"]
    context_std: Float[Array, " c"]  # 0 until a column has been seen to vary
    is_measured: Bool[Array, " c"]  # whether the history gave that standard deviation
    thresholds: Float[Array, " targets"]  # NaN where there is none
    floors: Float[Array, " k"]  # the worst that each outcome can be
    first_count: int = eqx.field(static=True)  # the rows that it starts with
    has_earlier_runs: bool = eqx.field(static=True)
    forgets: bool = eqx.field(static=True)  # whether the run has more rows than are remembered

    @property
    def is_objective(self) -> Bool[Array, " targets"]:
        return jnp.arange(len(self.thresholds)) == 0

    @property
    def is_informed(self) -> Bool[Array, ""]:
        """Whether something is known of every outcome. With no history, a fallback comes first."""
        has_rows = (self.rows.is_used[:, None] & ~jnp.isnan(self.rows.difference)).any(axis=0)
        return (has_rows | self.prior_means.is_known)[1:].all()

    def trust_radius(self, baseline: Array) -> Float[Array, ""]:
        """However coarse a table is, the region holds the candidate nearest to the baseline's."""
        return jnp.maximum(self.radius, 1.05 * self.domain.spacing(baseline))

    def expected(self, baseline: Array, context: Array) -> Float[Array, " targets"]:
        """What differences are measured from: the prior mean, or failing that a threshold."""
        mean = prior_mean.evaluate(self.prior_means, baseline, context)
        return jnp.where(self.prior_means.is_known, mean, jnp.nan_to_num(self.thresholds))

    def knee(self, expected: Array) -> Float[Array, " targets"]:
        """The difference at which each target turns bad: 0, −ω, or its threshold."""
        relative = -jnp.append(jnp.zeros(1, expected.dtype), self.goals.omega)
        return jnp.where(jnp.isnan(self.thresholds), relative, self.thresholds - expected)

    def standardise(self, context: Array) -> Float[Array, " c"]:
        """The context and the prior mean's summary of it, as the kernels see them.

        A column that has not varied yet keeps its units, and the kernels ignore it.
        """
        if len(context):
            summary = prior_mean.summary(self.prior_means, self.usual_action, context)
            context = jnp.append(context, summary)
        std = self.context_std
        return (context - self.context_origin) / jnp.where(std > 0, std, 1)


def init(brief: Brief, groundwork: Groundwork, tuning: Tuning) -> AdaptiveMemory:
    """Remember x₀, `Rules.warm_start` more of the baseline's rows, and the earlier runs.

    All are compared with x₀'s action, so the history's show what the baseline's own variety does.
    `start` fits the GPs.
    """
    history, goals, usual = groundwork.history, read_goals(brief), resize(brief.first.action, 1)[0]
    (d,), (c,), dtype = history.action.shape[1:], history.context.shape[1:], history.action.dtype
    own = replace(brief.history, mask=brief.history.mask & brief.is_usual[:, None])
    warm, runs = evenly_spaced(own, goals.rules.warm_start), earlier_runs(brief)
    expected = jax.vmap(prior_mean.evaluate, (None, None, 0))
    gains = runs.objective - expected(groundwork.prior_means, usual, runs.context)[:, 0]
    runs = most_telling(runs, gains, brief.key)
    warm = jax.tree.map(lambda *x: jnp.concatenate(x), brief.first, warm, runs)
    most = MOST_ROWS + min(len(brief.earlier), len(runs))
    needed = -(-(len(warm) + brief.steps) // LANES) * LANES
    size = min(needed, max(most, len(warm) + 2 * tuning.fit_period))
    thresholds, floors = jnp.array([_edges(each) for each in brief.constraints], dtype).T
    summary = jnp.ones(min(c, 1), dtype)
    context_std = jnp.append(column_stds(history.context, history.used), summary)
    blank = fitting.blank(size, d, len(context_std), dtype)
    memory = AdaptiveMemory(
        goals=goals,
        domain=groundwork.domain,
        prior_means=groundwork.prior_means,
        gps=jax.tree.map(lambda x: jnp.stack([x] * (len(floors) + 1)), blank),
        rows=None,  # type: ignore[arg-type]
        count=jnp.int32(len(warm)),
        seen=jnp.int32(0),
        idle=jnp.zeros((), dtype),
        radius=jnp.asarray(tuning.first_radius, dtype),
        usual_action=usual,
        context_origin=jnp.append(resize(brief.first.context, 1), 0 * summary),
        context_std=context_std,
        is_measured=context_std > 0,
        thresholds=jnp.append(jnp.full(1, jnp.nan, dtype), thresholds),
        floors=floors,
        first_count=len(warm),
        has_earlier_runs=bool(len(runs)),
        forgets=size < len(warm) + brief.steps,
    )
    values = targets(warm.objective, warm.outcome)
    each_row = jax.vmap(_as_row, (None, 0, None, 0, 0))
    rows = each_row(memory, warm.action, usual, warm.context, values)
    is_used, is_earlier = rows.is_used & warm.used, jnp.arange(len(warm)) >= len(warm) - len(runs)
    is_good = is_used & is_earlier & jnp.isfinite(warm.objective)  # until `start` has seen ω
    rows = rows._replace(is_used=is_used, is_good=is_good)
    return replace(memory, rows=jax.tree.map(lambda x: resize(x, size), rows))


def _edges(constraint: Constraint) -> tuple[Array | float, Array | float]:
    """Its threshold and its worst limit, both oriented."""
    sign = -1 if constraint.minimize else 1
    threshold = jnp.nan if constraint.threshold is None else sign * constraint.threshold
    if constraint.limits is None:
        return threshold, -jnp.inf
    return threshold, jnp.min(sign * jnp.asarray(constraint.limits))


def start(memory: AdaptiveMemory, omega: Float[Array, " k"], tuning: Tuning) -> AdaptiveMemory:
    """Take ω, which places the knees, and condition the GPs on the first rows.

    The trust region starts out around the earlier runs that were within the tolerance.
    """
    memory = replace(memory, goals=replace(memory.goals, omega=omega))
    knee = jnp.where(jnp.isnan(memory.thresholds), memory.knee(memory.thresholds), memory.rows.knee)
    is_good = memory.rows.is_good & jnp.all((memory.rows.difference >= knee)[:, 1:], axis=1)
    rows = memory.rows._replace(knee=knee, is_good=is_good, is_centre=is_good)
    return _refit(replace(memory, rows=rows), tuning, is_first=True)


def _as_row(
    memory: AdaptiveMemory, action: Array, baseline: Array, context: Array, values: Array
) -> TrainingRows:
    """A row at a place that is not finite is left out. A difference that is mere rounding is 0."""
    expected = memory.expected(baseline, context)
    difference = values - expected
    difference *= ~(jnp.abs(difference) <= 16 * ulp(values) * jnp.abs(expected))
    action, baseline = memory.domain.to_unit(action), memory.domain.to_unit(baseline)
    context, no = memory.standardise(context), jnp.array(False)
    is_sound = jnp.all(jnp.abs(jnp.hstack([action, baseline, context])) < 1e15)
    return TrainingRows(
        action=jnp.where(is_sound, action, 0),
        baseline=jnp.where(is_sound, baseline, 0),
        context=jnp.where(is_sound, context, 0),
        value=values,
        difference=jnp.where(is_sound, difference, jnp.nan),
        knee=memory.knee(expected),
        is_used=is_sound,
        is_move=no,
        is_good=no,
        is_centre=no,
    )


def learn(memory: AdaptiveMemory, seen: Observation, tuning: Tuning) -> AdaptiveMemory:
    """Add the step to every GP, resize the trust region, and fit again if that is due."""
    values, index = targets(seen.objective, seen.outcome), memory.count
    action = memory.domain.unless_astray(seen.action, seen.baseline_action)
    row = _as_row(memory, action, seen.baseline_action, seen.context, values)
    is_move = row.is_used & ~seen.is_fallback
    row = row._replace(
        is_move=is_move, is_good=is_move & ~seen.is_flagged & jnp.isfinite(values[0])
    )
    rows = put_if(True, memory.rows, index, row)

    credible = _credible(memory, rows, tuning)[index]
    warped = jax.vmap(process.Warp.__call__)(memory.gps.warp, credible, row.knee)
    gps = jax.vmap(process.condition, (0, None, None, None, 0))(
        memory.gps, rows, index, row, warped
    )
    objective = jax.tree.map(lambda x: x[0], gps)
    z = process.newest_z_score(objective, index, warped[0])
    is_credible = ~_may_be_luck(memory, tuning) | (z > tuning.clear_gain)
    memory = replace(
        memory,
        rows=rows._replace(is_centre=put(rows.is_centre, index, row.is_good & is_credible)),
        gps=gps,
        count=index + 1,
        seen=memory.seen + 1,
        idle=next_idle(memory.idle, jax.vmap(process.information)(gps)[:, index].max(), tuning),
        radius=_next_radius(memory.trust_radius(seen.baseline_action), row, is_credible, tuning),
    )
    is_early = jnp.any(memory.seen == np.array(tuning.early_fits))
    is_due = is_early | (memory.seen % tuning.fit_period == 0)
    return when(is_due, lambda old: _refit(old, tuning), memory)


def _credible(memory: AdaptiveMemory, rows: TrainingRows, tuning: Tuning) -> Float[Array, "n t"]:
    """The differences, with NaN for an objective that is wild, until another step bears it out.

    No outcome is ever wild. To disbelieve a bad one would invite more of them.
    """
    values = jnp.where(rows.is_used, rows.difference[:, 0], jnp.nan)
    is_known, means = jnp.isfinite(values), jax.tree.map(lambda x: x[0], memory.prior_means)
    # With no prior mean there is no zero. Of the first three values, the middle one is not wild.
    rank = jnp.where(is_known, jnp.cumsum(is_known), 0)
    a, b, c = jnp.sum(jnp.where(rank == np.arange(1, 4)[:, None], values, 0), axis=1)
    first = jnp.where(is_known.sum() < 3, a, jnp.clip(c, jnp.minimum(a, b), jnp.maximum(a, b)))
    sizes = jnp.nan_to_num(jnp.abs(values - jnp.where(means.is_known, 0, first)))
    others = jnp.where(jnp.arange(len(sizes)) == sizes.argmax(), 0, sizes).max()
    is_wild = prior_mean.is_wild(
        sizes, others, is_known.sum() - 1, means, memory.goals.widths[0], tuning
    )
    return rows.difference.at[:, 0].set(jnp.where(is_wild, jnp.nan, rows.difference[:, 0]))


def _next_radius(radius: Array, row: TrainingRows, is_credible: Array, tuning: Tuning) -> Array:
    """Shrink after a move that was flagged or failed, and otherwise grow on credible evidence."""
    growth = jnp.where(row.difference[0] > 0, tuning.growth_after_gain, tuning.growth_after_move)
    growth = jnp.where(is_credible, jnp.where(row.is_good, growth, tuning.growth_after_fallback), 1)
    factor = jnp.where(row.is_move & ~row.is_good, tuning.shrinkage, growth)
    return jnp.clip(radius * factor, tuning.least_radius, 1)


def _may_be_luck(memory: AdaptiveMemory, tuning: Tuning) -> Bool[Array, ""]:
    """Whether one objective says little, and the flags will run out before many can be averaged.

    A lucky result must then not lead the search further out. The objective says little where its
    noise is a good part of all its variation.
    """
    noise = memory.prior_means.noise
    is_tight = memory.goals.omega < tuning.noisy_tolerance * noise[1:]
    is_faint = noise[0] > tuning.faint_signal * memory.gps.warp.unit[0]
    return is_faint & jnp.any(jnp.isnan(memory.thresholds[1:]) & is_tight)


def _refit(memory: AdaptiveMemory, tuning: Tuning, is_first: bool = False) -> AdaptiveMemory:
    """Make room for a period's rows, and fit every GP to those that remain.

    Before the first step, only earlier runs give the hyperparameters something to be fitted to.
    """
    descend = memory.has_earlier_runs or not is_first
    worth, size = _worth(memory, tuning), len(memory.rows.is_used)
    if memory.forgets and descend:
        kept = most_valuable(worth, size - tuning.fit_period)
        rows, worth = jax.tree.map(lambda x: resize(x[kept], size), (memory.rows, worth))
        memory = replace(memory, rows=rows, count=jnp.minimum(memory.count, len(kept)))
    memory = _measure_contexts(memory)
    rows, domain = memory.rows, memory.domain
    is_bent = prior_mean.is_bent(memory.prior_means)
    columns = fitting.ColumnFacts(
        domain.parameter, domain.is_level, memory.context_std > 0, is_bent
    )
    is_due = (memory.seen <= tuning.settled_after) | (memory.seen % (8 * tuning.fit_period) == 0)

    def one(given: tuple[DifferenceGP, fitting.FitTarget]) -> DifferenceGP:
        descends = is_due if descend else None
        filled = memory.first_count if is_first else memory.count
        return fitting.refit(*given, rows, filled, columns, worth, descends, tuning)

    is_exact = repeats_exactly(rows, tuning.exact_repeats) & ~memory.prior_means.is_skewed
    credible = _credible(memory, rows, tuning).T
    known = memory.prior_means, memory.is_objective, is_exact, memory.goals.first_scales
    each = fitting.FitTarget(credible, rows.knee.T, *known)
    return replace(memory, gps=jax.lax.map(one, (memory.gps, each)))


def _worth(memory: AdaptiveMemory, tuning: Tuning) -> Float[Array, " n"]:
    """A row is worth more if it taught much, is recent, is a move, or failed. Unused, it is −1."""
    rows = memory.rows
    taught = jnp.nan_to_num(jnp.log1p(jax.vmap(process.information)(memory.gps)).max(0))
    recency = jnp.arange(len(taught), dtype=taught.dtype) / jnp.maximum(memory.count, 1)
    # Flags that noise caused are the low draws, so keeping them for long would bias the GPs.
    is_ordinary = jnp.isfinite(rows.difference[:, 0]) & (rows.difference >= rows.knee)[:, 1:].all(1)
    failed = rows.is_move & ~rows.is_good & ~(is_ordinary & (memory.seen > tuning.fair_after))
    return jnp.where(rows.is_used, taught + recency + 2 * rows.is_move + failed, -1)


def _measure_contexts(memory: AdaptiveMemory) -> AdaptiveMemory:
    """Standardise, by the run's own rows, the columns that did not vary in the history."""
    rows, before = memory.rows, memory.context_std
    found = jnp.where(memory.is_measured, 0, column_stds(rows.context, rows.is_used))
    std = jnp.where(found > 0, found * jnp.where(before > 0, before, 1), before)
    context = rows.context / jnp.where(found > 0, found, 1)
    return replace(memory, context_std=std, rows=rows._replace(context=context))
