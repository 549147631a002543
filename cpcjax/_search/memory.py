"""What the default search knows, how it starts, and how it learns from a step.

Each step adds a row to every model, which is cheap. At set steps the models are fitted again:
often at first, when every row changes the picture, and then once a `PERIOD`.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.limits import MOST_ROWS
from cpcjax._inputs.rules import Rules
from cpcjax._math.arrays import put, resize, ulp
from cpcjax._records import Brief, Observation
from cpcjax._search import fitting, model
from cpcjax._search.domain import Domain, make_domain
from cpcjax._search.evidence import Evidence, worthiest
from cpcjax._search.model import Model
from cpcjax._search.trend import Trend, deviations, fit_trends, spread_out, targets

PERIOD = 16
SETTLED = 64  # steps, after which the kernels are fitted at every eighth period only
FAIR_AFTER = 128  # steps, after which a row is no longer kept for having been flagged
LEAST_REPEATS = 3
EARLY_FITS = (1, 2, 3, 5, 8, 12, 23)  # after so many steps
TRUSTED_STEPS = 6  # no objective is doubted until the model has seen this many

# The reach is a share of the domain's diagonal.
FIRST_REACH = 0.08
LEAST_REACH = 0.05
GROWTH = 1.4  # after a move that beat the baseline
CREEP = 1.1  # after one that was merely harmless
WAITING = 1.3  # after a fallback, as nothing within reach was worth a try
RETREAT = 0.8  # after a flag or a failure
PROOF = 2.5  # deviations by which a gain must stand out, where it is `_is_murky`
NOISY = 3.0  # ω is small below this many deviations of the noise


class Memory(eqx.Module):
    """A *target* is the objective or one constraint's oriented outcome, the objective first."""

    domain: Domain
    safe_actions: Float[Array, "s d"]
    trends: Trend  # one for each target
    models: Model  # likewise
    rows: Evidence
    count: Int[Array, ""]  # where the next row goes
    seen: Int[Array, ""]  # steps learnt from
    reach: Float[Array, ""]  # how far a step may go from an action that went well
    origin: Float[Array, " c"]  # of the contexts
    spread: Float[Array, " c"]  # their deviation; 0 until a column has been seen to vary
    is_measured: Bool[Array, " c"]  # whether the history gave that deviation
    thresholds: Float[Array, " targets"]  # NaN where there is none
    floors: Float[Array, " k"]  # the worst that each outcome can be
    omega: Float[Array, " k"]
    rules: Rules
    steps: int = eqx.field(static=True)
    averaged: tuple[bool, ...] = eqx.field(static=True)  # the constraints that count no flags
    forgets: bool = eqx.field(static=True)  # whether the run has more rows than are remembered

    @property
    def is_objective(self) -> Bool[Array, " targets"]:
        return jnp.arange(len(self.thresholds)) == 0

    def expected(self, baseline: Array, context: Array) -> Float[Array, " targets"]:
        """What differences are measured from: the trend, or failing that a threshold."""
        trend = jax.vmap(lambda trend: trend(baseline, context))(self.trends)
        return jnp.where(self.trends.is_known, trend, jnp.nan_to_num(self.thresholds))

    def knee(self, expected: Array) -> Float[Array, " targets"]:
        """The difference at which each target turns bad: 0, −ω, or its threshold."""
        relative = -jnp.append(jnp.zeros(1, expected.dtype), self.omega)
        return jnp.where(jnp.isnan(self.thresholds), relative, self.thresholds - expected)

    def standardise(self, context: Array) -> Float[Array, " c"]:
        """A column that has not varied yet keeps its units, and the kernels ignore it."""
        return (context - self.origin) / jnp.where(self.spread > 0, self.spread, 1)


def capacity(warm_rows: int, steps: int, contexts: int) -> int:
    """How many rows are remembered. A short run with no context repeats itself, and needs half."""
    most = MOST_ROWS if contexts or steps > MOST_ROWS else MOST_ROWS // 2
    return min(warm_rows + steps, max(most, warm_rows + 2 * PERIOD))


def init(brief: Brief) -> Memory:
    """Fit the trends to the history, and remember x₀ and `warm_start` more of its rows."""
    history, rules = spread_out(brief.history), brief.settings.preset
    (d,), (c,), dtype = history.action.shape[1:], history.context.shape[1:], history.action.dtype
    warm = spread_out(history, rules.warm_start)
    warm = jax.tree.map(lambda *x: jnp.concatenate(x), brief.first, warm)
    size, count = capacity(len(warm), brief.steps, c), len(brief.constraints)
    thresholds, floors = jnp.array([_edges(each) for each in brief.constraints], dtype).T
    spread = deviations(history.context, history.used)
    memory = Memory(
        domain=make_domain(brief.candidates, brief.key),
        safe_actions=brief.safe_actions,
        trends=fit_trends(history),
        models=jax.tree.map(
            lambda x: jnp.stack([x] * (count + 1)), fitting.blank(size, d, c, dtype)
        ),
        rows=None,  # type: ignore[arg-type]
        count=jnp.int32(len(warm)),
        seen=jnp.int32(0),
        reach=jnp.asarray(FIRST_REACH, dtype),
        origin=resize(brief.first.context, 1)[0],
        spread=spread,
        is_measured=spread > 0,
        thresholds=jnp.append(jnp.full(1, jnp.nan, dtype), thresholds),
        floors=floors,
        omega=jnp.zeros(count, dtype),
        rules=rules,
        steps=brief.steps,
        averaged=tuple(each.average for each in brief.constraints),
        forgets=size < len(warm) + brief.steps,
    )
    # These rows are compared with x₀'s action, so they show what the baseline's own variety does.
    rows = jax.vmap(_as_row, (None, 0, None, 0, 0))(
        memory,
        warm.action,
        resize(brief.first.action, 1)[0],
        warm.context,
        targets(warm.objective, warm.outcome),
    )
    rows = rows._replace(is_used=rows.is_used & warm.used)
    return replace(memory, rows=jax.tree.map(lambda x: resize(x, size), rows))


def _edges(constraint: Constraint) -> tuple[Array | float, Array | float]:
    """Its threshold and its worst limit, both oriented."""
    sign = -1 if constraint.minimize else 1
    threshold = jnp.nan if constraint.threshold is None else sign * constraint.threshold
    if constraint.limits is None:
        return threshold, -jnp.inf
    return threshold, jnp.min(sign * jnp.asarray(constraint.limits))


def start(memory: Memory, omega: Float[Array, " k"]) -> Memory:
    """Take ω, and condition the priors on the history's rows."""
    memory = replace(memory, omega=omega)
    knee = jnp.where(jnp.isnan(memory.thresholds), memory.knee(memory.thresholds), memory.rows.knee)
    return _refit(replace(memory, rows=memory.rows._replace(knee=knee)), descend=False)


def _as_row(
    memory: Memory, action: Array, baseline: Array, context: Array, values: Array
) -> Evidence:
    """A row at a place that is not finite is left out. A difference that is mere rounding is 0."""
    expected = memory.expected(baseline, context)
    difference = values - expected
    difference *= ~(jnp.abs(difference) <= 16 * ulp(values) * jnp.abs(expected))
    action, baseline = memory.domain.to_unit(action), memory.domain.to_unit(baseline)
    context, no = memory.standardise(context), jnp.array(False)
    is_sound = jnp.all(jnp.abs(jnp.hstack([action, baseline, context])) < 1e15)
    return Evidence(
        action=jnp.where(is_sound, action, 0),
        baseline=jnp.where(is_sound, baseline, 0),
        context=jnp.where(is_sound, context, 0),
        value=values,
        difference=jnp.where(is_sound, difference, jnp.nan),
        knee=memory.knee(expected),
        is_used=is_sound,
        is_move=no,
        is_good=no,
        is_anchor=no,
    )


def learn(memory: Memory, seen: Observation) -> Memory:
    """Add the step to every model, widen or narrow the reach, and fit again if that is due."""
    values, index = targets(seen.objective, seen.outcome), memory.count
    row = _as_row(memory, seen.action, seen.baseline_action, seen.context, values)
    is_move = row.is_used & ~seen.is_fallback
    is_good = is_move & ~seen.is_flagged & jnp.isfinite(values[0])
    row = row._replace(is_move=is_move, is_good=is_good)
    rows = jax.tree.map(lambda column, new: put(column, index, new), memory.rows, row)

    def extend(before: Model, difference: Array, knee: Array, may_doubt: Array) -> Model:
        return model.extend(before, rows, index, row, before.warp(difference, knee), may_doubt)

    may_doubt = memory.is_objective & (memory.seen >= TRUSTED_STEPS)
    models = jax.vmap(extend)(memory.models, row.difference, row.knee, may_doubt)
    growth = jnp.where(is_good, jnp.where(row.difference[0] > 0, GROWTH, CREEP), WAITING)
    objective = jax.tree.map(lambda x: x[0], models)
    value = objective.warp(row.difference[0], row.knee[0])
    is_credible = ~_is_murky(memory) | (model.standing(objective, index, value) > PROOF)
    reach = memory.reach * jnp.where(is_move & ~is_good, RETREAT, jnp.where(is_credible, growth, 1))
    memory = replace(
        memory,
        rows=rows._replace(is_anchor=put(rows.is_anchor, index, is_good & is_credible)),
        models=models,
        count=index + 1,
        seen=memory.seen + 1,
        reach=jnp.clip(reach, LEAST_REACH, 1),
    )
    # This depends on the count alone, so a batch of runs under `vmap` skips the fit together.
    is_due = jnp.any(memory.seen == np.array(EARLY_FITS)) | (memory.seen % PERIOD == 0)
    return jax.lax.cond(is_due, _refit, lambda same: same, memory)


def _is_murky(memory: Memory) -> Bool[Array, ""]:
    """Whether one result says little, and the flags will run out before many can be averaged.

    A lucky result must then not lead the search further out.
    """
    noise = memory.trends.noise
    is_faint = noise[0] > 0.3 * memory.models.warp.unit[0]
    return is_faint & jnp.any(jnp.isnan(memory.thresholds[1:]) & (memory.omega < NOISY * noise[1:]))


def _refit(memory: Memory, descend: bool = True) -> Memory:
    """Make room for a period's rows, and fit every model to those that remain."""
    worth, size = _worth(memory), len(memory.rows.is_used)
    if memory.forgets and descend:
        kept = worthiest(worth, size - PERIOD)
        rows, worth, doubt = jax.tree.map(
            lambda x: resize(x[kept], size), (memory.rows, worth, memory.models.doubt.T)
        )
        models, count = memory.models._replace(doubt=doubt.T), jnp.minimum(memory.count, len(kept))
        memory = replace(memory, rows=rows, models=models, count=count)
    memory = _measure_contexts(memory)
    rows, is_due = memory.rows, (memory.seen <= SETTLED) | (memory.seen % (8 * PERIOD) == 0)

    def one(given: tuple[Model, fitting.Target]) -> Model:
        return fitting.refit(*given, rows, memory.spread > 0, worth, is_due if descend else None)

    each = fitting.Target(
        rows.difference.T, rows.knee.T, memory.trends, memory.is_objective, _is_exact(rows)
    )
    return replace(memory, models=jax.lax.map(one, (memory.models, each)))


def _is_exact(rows: Evidence) -> Bool[Array, " targets"]:
    """Whether steps have been repeated, and always with the same value.

    What the trend leaves over is then no chance, but a quirk of that unit and action, as with a
    user's rating of an item. A repeat of a step that went well risks nothing.
    """
    places = jnp.hstack([rows.action, rows.context])
    marks = jnp.sum(places * np.sqrt(np.arange(2, 2 + places.shape[1]), dtype=places.dtype), axis=1)
    same = jnp.tril(marks[:, None] == marks, -1) & rows.is_used[:, None] & rows.is_used
    first = same.argmax(axis=1)
    is_repeat = same.any(axis=1)[:, None] & ~jnp.isnan(rows.value - rows.value[first])
    return (is_repeat.sum(0) >= LEAST_REPEATS) & jnp.all(
        rows.value == rows.value[first], 0, where=is_repeat
    )


def _worth(memory: Memory) -> Float[Array, " n"]:
    """Rows are worth more if they taught much, are moves, failed, or are recent. Unused: −1."""
    rows = memory.rows
    taught = jnp.nan_to_num(jnp.log1p(jax.vmap(model.novelty)(memory.models)).max(0))
    lateness = jnp.arange(len(taught), dtype=taught.dtype) / jnp.maximum(memory.count, 1)
    # Flags that noise caused are the low draws, so keeping them for long would bias the models.
    is_ordinary = jnp.isfinite(rows.difference[:, 0]) & (rows.difference >= rows.knee)[:, 1:].all(1)
    failed = rows.is_move & ~rows.is_good & ~(is_ordinary & (memory.seen > FAIR_AFTER))
    worth = taught + lateness + 2 * rows.is_move + failed
    return jnp.where(rows.is_used, worth, -1)


def _measure_contexts(memory: Memory) -> Memory:
    """Standardise, by the run's own rows, the columns that did not vary in the history."""
    rows = memory.rows
    found = jnp.where(memory.is_measured, 0, deviations(rows.context, rows.is_used))
    spread = jnp.where(
        found > 0, found * jnp.where(memory.spread > 0, memory.spread, 1), memory.spread
    )
    context = rows.context / jnp.where(found > 0, found, 1)
    return replace(memory, spread=spread, rows=rows._replace(context=context))
