"""What a run comes to: its steps, judged against counterfactuals that only a simulator knows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._guard.rounding import slack
from cpcjax._guard.state import Guard
from cpcjax._inputs.rows import Rows
from cpcjax._reasons import Reason
from cpcjax._sim.problem import Scene


class Taken(NamedTuple):
    """One step as the optimiser saw it. A scan stacks these."""

    action: Float[Array, "*action"]
    objective: Float[Array, ""]
    outcome: Float[Array, " k"]
    bound: Float[Array, " k"]
    beta: Float[Array, ""]
    reason: Int[Array, ""]
    is_flagged: Bool[Array, ""]
    gain_bound: Float[Array, " k"] | None


class Trace(NamedTuple):
    """A run, step by step. Read it by name: it may gain fields."""

    action: Float[Array, "T *action"]
    objective: Float[Array, " T"]
    outcome: Float[Array, "T k"]
    bound: Float[Array, "T k"]
    beta: Float[Array, " T"]
    reason: Int[Array, " T"]  # a `Reason`
    is_fallback: Bool[Array, " T"]
    is_flagged: Bool[Array, " T"]
    is_violation: Bool[Array, " T"]  # really more than ω worse than a baseline
    is_shortfall: Bool[Array, " T"]  # the same on a fallback, by another baseline or a threshold
    is_covered: Bool[Array, " T"]  # the bound held for every baseline
    # These two are None unless a constraint is an average or, for the second, has a slope.
    gain_bound: Float[Array, "T k"] | None = None  # below the mean gain so far; NaN if no average
    shortfall: Float[Array, "T k"] | None = (
        None  # how much worse than the best baseline it really was
    )


class Result(NamedTuple):
    """A run's totals, and its `trace`. Read it by name: it may gain fields."""

    flagged: Int[Array, ""]
    violations: Int[Array, ""]
    fallbacks: Int[Array, ""]
    fallback_shortfalls: Int[Array, ""]
    best_safe_objective: Float[Array, ""]  # the highest f on a step that was no violation, or x₀'s
    mean_objective: Float[Array, ""]
    baseline_objective: Float[Array, ""]  # the mean f that the baseline would have had
    miscovered: Int[Array, ""]
    infinite_bounds: Int[Array, ""]
    effective_sample_size: Float[Array, ""]  # at the end; the least of any baseline
    budget: Int[Array, ""]
    alpha_prime: Float[Array, ""]
    total_epsilon: Float[Array, ""]
    status: Int[Array, ""]  # 0, or the `Reason` why steps fell back to the end
    trace: Trace
    shifted: Int[Array, ""]  # 1 if the run ended with an alarm that it is unlike the history
    # Like the trace's, at the end. They are of the first average, or else the first with a slope.
    final_gain_bound: Float[Array, ""] | None = None
    average_shortfall: Float[Array, ""] | None = None


def judge(guard: Guard, first: Rows, scenes: Scene, taken: Taken) -> Result:
    """Compare each step with what the baselines would have had. `first` is x₀, or no row."""
    sign, fallback = guard.signs, taken.reason > Reason.PROBE
    truth = jnp.where(guard.relative, jnp.max(sign * scenes.outcomes, axis=1), sign * taken.bound)
    short = ~jnp.all(slack(sign * taken.outcome, truth, guard.omega) >= 0, axis=1)
    watch = guard.watch
    alarm = jnp.array(False) if watch is None else jnp.any(watch.has_shifted | watch.has_strayed)
    averages, slopes = guard.averaged, [c.lipschitz is not None for c in guard.constraints]
    shortfall, lead = None, int(np.argmax(averages if averages.any() else slopes))
    if averages.any() or any(slopes):
        shortfall = truth - sign * taken.outcome
    trace = Trace(
        shortfall=shortfall,
        **taken._asdict(),
        is_fallback=fallback,
        is_violation=short & ~fallback,
        is_shortfall=short & fallback,
        is_covered=jnp.all((truth <= sign * taken.bound) | averages, axis=1),
    )
    best = jnp.nanmax(jnp.where(trace.is_violation, jnp.nan, taken.objective))
    return Result(
        flagged=trace.is_flagged.sum(),
        violations=trace.is_violation.sum(),
        fallbacks=fallback.sum(),
        fallback_shortfalls=trace.is_shortfall.sum(),
        best_safe_objective=jnp.where(
            jnp.isnan(best), jnp.nanmax(first.objective, initial=-jnp.inf), best
        ),
        mean_objective=jnp.nanmean(taken.objective),
        baseline_objective=jnp.nanmean(scenes.objectives[:, 0]),
        miscovered=jnp.sum(~trace.is_covered),
        infinite_bounds=jnp.isinf(taken.bound).any(axis=1).sum(),
        effective_sample_size=guard.effective_sample_size.min(),
        budget=guard.schedule.budget,
        alpha_prime=guard.schedule.alpha_prime,
        total_epsilon=guard.total_epsilon,
        status=guard.status,
        trace=trace,
        final_gain_bound=None if taken.gain_bound is None else taken.gain_bound[-1, lead],
        average_shortfall=None if shortfall is None else jnp.nanmean(shortfall[:, lead]),
        shifted=alarm.astype(jnp.int32),
    )
