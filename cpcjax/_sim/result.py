"""What a run comes to: its steps, judged against counterfactuals that only a simulator knows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._guard.confirmation.verdict import Verdict
from cpcjax._guard.rounding import slack
from cpcjax._guard.state import Guard
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.rows import Rows
from cpcjax._reasons import Reason
from cpcjax._records import Arm
from cpcjax._sim.problem import Problem, Scene, mean

AT_ONCE = 250_000  # pairs of a step and a candidate that are held in memory together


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
    gain_bound_steps: Int[Array, ""] | None
    running_decision: Int[Array, ""] | None
    arm: Int[Array, ""] | int
    prediction: Float[Array, " k"]
    q: Float[Array, " k"]
    recorded: dict[str, Array]  # by the user's `record`


class Truth(NamedTuple):
    """What the frozen policy and the baseline would both have done to one unit."""

    gain: Float[Array, ""]  # in the objective
    outcome: Float[Array, " k"]  # under the policy
    baseline_outcome: Float[Array, " k"]
    stays: Bool[Array, ""]  # the policy takes the baseline's action


class Trace(NamedTuple):
    """A run, step by step. Read it by name, as it may gain fields.

    Attributes:
        action: The action that each step took.
        objective: The objective that it had.
        outcome: Its outcome, with a column for each constraint.
        bound: What that outcome was compared with, as in `Proposal`.
        beta: The caution that the guard asked for, in standard deviations.
        reason: The `Reason` why the step took its action.
        is_fallback: Whether it took the baseline's action.
        is_flagged: Whether it used a flag.
        is_violation: Whether it left the baseline, and really was more than ω worse than a
            baseline would have been, or past a threshold.
        is_shortfall: The same for a fallback, which may fall short of a second baseline or of a
            threshold.
        is_covered: Whether the bound held for every baseline.
        gain_bound: Under the average, the lower confidence bound on the mean gain in the outcome
            when this step was told, as in `Feedback`. Otherwise None.
        shortfall: How much worse than the best baseline the outcome really was. It is None unless
            a constraint is an average or has a Lipschitz constant.
        gain_bound_steps: How many steps, from the first, `gain_bound` covers.
        running_decision: With `Settings.confirm_at`, the verdict once this step was told: 1 for
            adopt, −1 for reject and 0 for undecided. Otherwise None.
        context: The unit's context, or None if the problem has none.
        baseline_action: What the baseline would have done; of several baselines, the first.
        baseline_outcome: The outcome that it would have had, which no optimizer ever sees.
        prediction: That outcome as it was predicted.
        q: The room that the outcome had to spare, as in `Feedback`.
    """

    action: Float[Array, "T *action"]
    objective: Float[Array, " T"]
    outcome: Float[Array, "T k"]
    bound: Float[Array, "T k"]
    beta: Float[Array, " T"]
    reason: Int[Array, " T"]
    is_fallback: Bool[Array, " T"]
    is_flagged: Bool[Array, " T"]
    is_violation: Bool[Array, " T"]
    is_shortfall: Bool[Array, " T"]
    is_covered: Bool[Array, " T"]
    gain_bound: Float[Array, "T k"] | None = None
    shortfall: Float[Array, "T k"] | None = None
    gain_bound_steps: Int[Array, " T"] | None = None
    running_decision: Int[Array, " T"] | None = None
    context: Float[Array, "T *context"] | None = None
    baseline_action: Float[Array, "T *action"] | None = None
    baseline_outcome: Float[Array, "T k"] | None = None
    prediction: Float[Array, "T k"] | None = None
    q: Float[Array, "T k"] | None = None


class Result(NamedTuple):
    """The totals of a simulated run, and its `trace`. Read it by name, as it may gain fields.

    Attributes:
        flagged: How many steps were flagged.
        violations: How many left the baseline and really were more than ω worse.
        fallbacks: How many took the baseline's action, controls included.
        fallback_shortfalls: How many of those fell short of a second baseline or of a threshold.
        best_safe_objective: The highest objective on a step that was no violation. If every step
            was one, it is the objective of the history's last baseline row.
        mean_objective: The mean objective of the steps.
        baseline_objective: The mean objective that the baseline would have had on the same units.
        miscovered: On how many steps the bound missed the baseline's outcome.
        infinite_bounds: On how many it was infinite, which forces a fallback.
        effective_sample_size: How many equally weighted rows the calibration rows were worth at
            the end; of several baselines, the least.
        budget: The most flags that the run could take.
        alpha_prime: α′, the share of α that was left for flags.
        total_epsilon: Σε, the share that went to the bounds' misses.
        status: 0, or the `Reason` why steps fell back to the end.
        trace: Every step; see `Trace`.
        shifted: 1 if the run ended with an alarm that it is unlike the history, and otherwise 0.
        final_gain_bound: The last `gain_bound` of the first average, or None if there is none.
        average_shortfall: The true mean of `Trace.shortfall` for the first average, or else for
            the first constraint with a Lipschitz constant. None if there is neither.
        decision: With `Settings.confirm_at`, the verdict at the end: 1 for adopt, −1 for reject
            and 0 for undecided. This field and the next five are None without it.
        decision_is_right: 1 if the verdict adopted a policy that really was better and within its
            constraints on the units that were evidence, or rejected one that was not. Otherwise 0.
        estimated_gain: The verdict's estimate of the policy's gain in the objective.
        estimated_gain_low: The lower end of its interval.
        estimated_gain_high: The upper end.
        true_gain: The policy's true mean gain on the units that were evidence.
        regret: How much lower the objective was than under the best safe action, on average over
            the steps and without noise. A violation may make it negative. It is None unless the
            problem gives its `mean` and a table of candidates.
    """

    flagged: Int[Array, ""]
    violations: Int[Array, ""]
    fallbacks: Int[Array, ""]
    fallback_shortfalls: Int[Array, ""]
    best_safe_objective: Float[Array, ""]
    mean_objective: Float[Array, ""]
    baseline_objective: Float[Array, ""]
    miscovered: Int[Array, ""]
    infinite_bounds: Int[Array, ""]
    effective_sample_size: Float[Array, ""]
    budget: Int[Array, ""]
    alpha_prime: Float[Array, ""]
    total_epsilon: Float[Array, ""]
    status: Int[Array, ""]
    trace: Trace
    shifted: Int[Array, ""]
    final_gain_bound: Float[Array, ""] | None = None
    average_shortfall: Float[Array, ""] | None = None
    decision: Int[Array, ""] | None = None
    decision_is_right: Int[Array, ""] | None = None
    estimated_gain: Float[Array, ""] | None = None
    estimated_gain_low: Float[Array, ""] | None = None
    estimated_gain_high: Float[Array, ""] | None = None
    true_gain: Float[Array, ""] | None = None
    regret: Float[Array, ""] | None = None


def _truth_to_beat(guard: Guard, scenes: Scene, taken: Taken) -> Float[Array, "T k"]:
    """The best of the baselines' true outcomes, or the threshold; oriented."""
    best = jnp.max(guard.signs * scenes.outcomes, axis=1)
    return jnp.where(guard.relative, best, guard.signs * taken.bound)


def judge(guard: Guard, first: Rows, scenes: Scene, taken: Taken) -> Result:
    """Compare each step with what the baselines would have had. `first` is x₀, or no row."""
    sign, fallback = guard.signs, taken.reason > Reason.PROBE
    truth = _truth_to_beat(guard, scenes, taken)
    short = ~jnp.all(slack(sign * taken.outcome, truth, guard.omega) >= 0, axis=1)
    averages, has_constant = guard.averaged, [c.lipschitz is not None for c in guard.constraints]
    shortfall, lead = None, int(np.argmax(averages if averages.any() else has_constant))
    if averages.any() or any(has_constant):
        shortfall = truth - sign * taken.outcome
    trace = Trace(
        shortfall=shortfall,
        **{name: x for name, x in taken._asdict().items() if name in Trace._fields},
        context=scenes.context,
        baseline_action=scenes.baselines[:, 0],
        baseline_outcome=scenes.outcomes[:, 0],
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
        shifted=guard.doubts_the_history.astype(jnp.int32),
    )


def decision_code(verdict: Verdict) -> Int[Array, ""]:
    return verdict.is_adopted.astype(jnp.int32) - verdict.is_rejected


def with_verdict(
    result: Result, guard: Guard, verdict: Verdict, scenes: Scene, taken: Taken, truths: Truth
) -> Result:
    """The result, with the verdict and whether it was right about the units that it speaks for."""
    is_evidence, sign = jnp.asarray(taken.arm != Arm.NONE), guard.signs
    gain = jnp.mean(truths.gain, where=is_evidence)
    losses = sign * (truths.baseline_outcome - truths.outcome)
    loss = jnp.mean(losses, axis=0, where=is_evidence[:, None])
    passes = slack(sign * truths.outcome, _truth_to_beat(guard, scenes, taken), guard.omega) >= 0
    passes |= guard.averaged | (truths.stays[:, None] & guard.relative)
    share = jnp.mean(~passes.all(axis=1), where=is_evidence, dtype=guard.dtype)
    is_good = (gain > 0) & (share <= guard.settings.alpha)
    is_good &= jnp.all((loss <= guard.omega) | ~guard.averaged)
    is_right = jnp.where(is_good, verdict.is_adopted, verdict.is_rejected)
    return result._replace(
        decision=decision_code(verdict),
        decision_is_right=is_right.astype(jnp.int32),
        estimated_gain=verdict.objective.estimate,
        estimated_gain_low=verdict.objective.low,
        estimated_gain_high=verdict.objective.high,
        true_gain=gain,
    )


def regret(problem: Problem, guard: Guard, scenes: Scene, taken: Taken) -> Float[Array, ""] | None:
    """The mean over the steps that gave an objective. None if the best action is not known.

    An action is *safe* for a unit if each of its mean outcomes is at most ω worse than every
    baseline's, or meets its threshold. The fallback counts as safe, since it is always allowed.
    Means stand in for the noisy results on both sides, so luck adds nothing to the regret.
    """
    if problem.mean is None or isinstance(problem.candidates, Box):
        return None
    candidates, sign = jnp.asarray(problem.candidates, guard.dtype), guard.signs

    def one_step(given: tuple[Array | None, Array, Array, Array]) -> Array:
        unit, baselines, action, bound = given
        objectives, outcomes = problem._means_of_candidates(unit, candidates)
        if outcomes.shape[1] != len(sign):
            raise ValueError(f"mean must return {len(sign)} outcomes, as observe does")
        own = jnp.concatenate([baselines, action[None]])
        own_objectives, own_outcomes = jax.vmap(mean, (None, None, 0))(problem, unit, own)
        to_beat = jnp.where(guard.relative, jnp.max(sign * own_outcomes[:-1], 0), sign * bound)
        is_safe = jnp.all(slack(sign * outcomes, to_beat, guard.omega) >= 0, axis=1)
        best = jnp.max(objectives, where=is_safe & ~jnp.isnan(objectives), initial=-jnp.inf)
        return jnp.maximum(best, own_objectives[0]) - own_objectives[-1]

    steps = scenes.unit, scenes.baselines, taken.action, taken.bound
    size = max(AT_ONCE // len(candidates), 1)
    if len(taken.action) <= size:
        return jnp.nanmean(jax.vmap(one_step)(steps))
    return jnp.nanmean(jax.lax.map(one_step, steps, batch_size=size))
