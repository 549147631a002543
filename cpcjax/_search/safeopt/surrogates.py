"""SafeOpt's GPs, of the objective and of each constraint, and the rows that they start from."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from cpcjax import gp
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.rows import MOST_TRAINING_ROWS, Rows
from cpcjax._records import Brief
from cpcjax._search.safeopt.priors import built_in_priors
from cpcjax._search.shared.earlier import earlier_runs, most_telling
from cpcjax._search.tuning import Tuning
from cpcjax.gp._kernels import Prior
from cpcjax.gp._process import Process


class Surrogate(eqx.Module):
    """One GP, and what it models."""

    process: Process
    models_q: bool = eqx.field(static=True)  # q itself, not the oriented outcome or the objective
    sees_baseline: bool = eqx.field(static=True)  # whether the baseline's action joins the context

    def side(self, context: Array, baseline: Array) -> Array:
        """What the context kernel sees."""
        return jnp.append(context, baseline) if self.sees_baseline else context

    def observe(self, action: Array, context: Array, baseline: Array, value: Array) -> "Surrogate":
        side = self.side(context, baseline)
        return replace(self, process=gp.observe(self.process, action, value, context=side))

    def posterior(self, points: Array, context: Array, baseline: Array) -> gp.Posterior:
        """At all of a step's points. The process already holds those that never change."""
        changing = points[len(self.process.candidates) :]
        return gp.posterior(self.process, changing, context=self.side(context, baseline))


class Surrogates(NamedTuple):
    objective: Surrogate
    constraints: tuple[Surrogate, ...]

    @property
    def each(self) -> tuple[Surrogate, ...]:
        """One for each target."""
        return self.objective, *self.constraints


def make_surrogates(brief: Brief, tuning: Tuning) -> Surrogates:
    """The GPs, started from x₀, the leading rows and the earlier runs.

    None of those has a q, so a GP of q starts empty.
    """
    rules, domain, rows = brief.settings.preset, brief.candidates, brief.history
    rows = rows[: min(brief.train_rows or len(rows), MOST_TRAINING_ROWS)]
    if isinstance(domain, Box):
        corners, fixed = jnp.stack([domain.lower, domain.upper]), None
    else:
        corners, fixed = domain, jnp.vstack([brief.safe_actions, domain])
    qs = [False] + [rules.model == "q" and c.threshold is None for c in brief.constraints]
    given = _given_priors(brief)
    built_in = built_in_priors(rules, corners, rows, qs, tuning) if not all(given) else given
    runs = earlier_runs(brief)
    runs = most_telling(runs, runs.objective, brief.key)
    seeds = jax.tree.map(lambda *x: jnp.concatenate(x), brief.first, rows[: rules.warm_start], runs)
    action, context = corners[0], jnp.zeros(rows.context.shape[1], corners.dtype)

    def make(index: int, constraint: Constraint | None) -> Surrogate:
        is_own, q, prior = given[index] is not None, qs[index], given[index] or built_in[index]
        assert prior is not None
        sees_baseline = q and not is_own
        process = gp.init(
            _centre(prior, is_own, q, constraint, len(rows) > 0),
            brief.steps + (1 if q else len(seeds)),
            action,
            context=jnp.append(context, action) if sees_baseline else context,
            candidates=fixed,
            rescale=not is_own and rules.kernels == "fitted",
        )
        return Surrogate(process, q, sees_baseline)

    constraints = tuple(make(k, c) for k, c in enumerate(brief.constraints, start=1))
    return _warm_start(Surrogates(make(0, None), constraints), seeds)


def _given_priors(brief: Brief) -> list[Prior | None]:
    """The user's prior for the objective, then for each constraint."""
    given, count = brief.settings.outcome_prior, len(brief.constraints)
    each = list(given) if isinstance(given, tuple | list) else [given] * count
    if len(each) != count:
        raise ValueError(f"outcome_prior needs {count} priors, one for each constraint")
    priors = [brief.settings.objective_prior, *each]
    if not all(prior is None or isinstance(prior, Prior) for prior in priors):
        raise ValueError(
            "a prior must be a cpcjax.Prior: wrap the kernel as Prior(kernel, noise=...)"
        )
    return priors


def _centre(prior: Prior, own: bool, q: bool, constraint: Constraint | None, data: bool) -> Prior:
    """Orient the prior's mean. Where there is nothing to estimate it from, it is the boundary."""
    if constraint is None:
        return prior
    if q:
        return replace(prior, mean=0.0 if prior.mean is None else prior.mean)
    sign = -1 if constraint.minimize else 1
    if own and prior.mean is not None:
        return replace(prior, mean=sign * prior.mean)
    if constraint.threshold is not None and (not data or prior.mean is not None):
        return replace(prior, mean=sign * constraint.threshold)
    return replace(prior, mean=None)


def _warm_start(surrogates: Surrogates, seeds: Rows) -> Surrogates:
    """Condition the GPs of the objective and of the outcomes on some rows of the history."""

    def step(before: Surrogates, row: Rows) -> tuple[Surrogates, None]:
        def observe(surrogate: Surrogate, value: Array) -> Surrogate:
            if surrogate.models_q:
                return surrogate
            value = jnp.where(row.mask.any(), value, jnp.nan)
            return surrogate.observe(row.action, row.context, row.action, value)

        constraints = tuple(map(observe, before.constraints, row.outcome))
        return Surrogates(observe(before.objective, row.objective), constraints), None

    return jax.lax.scan(step, surrogates, seeds)[0] if len(seeds) else surrogates
