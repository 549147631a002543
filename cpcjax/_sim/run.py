"""One run: a scan of ask → observe → tell."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cpcjax._core import adapt, optimizer
from cpcjax._core.counterfactual import Bound
from cpcjax._core.functions import function_of
from cpcjax._core.reasons import Reason
from cpcjax._core.rows import signs
from cpcjax._core.settings import Settings
from cpcjax._core.setup import arm, as_key, prepare, raise_for_status
from cpcjax._core.state import State
from cpcjax._core.task import Task
from cpcjax._core.values import is_concrete
from cpcjax._sim.problem import (
    Problem,
    ProblemLike,
    Scene,
    as_history,
    draw_problem,
    draw_scenes,
    draw_task,
    observe,
)

METHODS = ("cpc", "oracle", "bo")
SIMULATOR = 3  # the stream of the seed that the problem draws from; the optimiser has 0 to 2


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
    status: Int[Array, ""]  # 0, or the `Reason` why every step fell back
    trace: Trace


class Setup(NamedTuple):
    """All that one seed's runs share, whatever their method, α, ε, η and ω."""

    problem: Problem
    task: Task
    state: State
    scenes: Scene
    key: Array


def run(problem: ProblemLike, settings: Settings, seed: Any = 0, *, method: str = "cpc") -> Result:
    """Simulate one run. Pure: it works under `jit`, and under `vmap` over seeds and settings.

    Args:
        problem: A `Problem`, or a function from a key to one.
        settings: The targets and the rules.
        seed: An integer or a JAX key. All methods of one seed see the same contexts and noise.
        method: "cpc"; "oracle", which knows the true counterfactual; or "bo", GP-UCB with no
            constraint.
    """
    result = _run(as_pytree(problem), settings, as_key(seed), method_index(method))
    if is_concrete(result):
        check(result, settings)
    return result


def as_pytree(problem: ProblemLike) -> Any:
    return problem if isinstance(problem, Problem) else function_of("problem", "key")(problem)


def method_index(method: str) -> int:
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
    return METHODS.index(method)


def check(result: Result, settings: Settings) -> None:
    """On the host: raise if the run could not start."""
    raise_for_status(result.status, settings, result.alpha_prime, result.total_epsilon)


@jax.jit
def _run(problem: ProblemLike, settings: Settings, key: Array, method: Array) -> Result:
    return simulate(set_up(problem, settings, key), settings, method)


def simulator_keys(key: Array) -> Array:
    """For the problem, its scenes, and the windows after changepoints."""
    return jax.random.split(jax.random.fold_in(key, SIMULATOR), 3)


def set_up(problem: ProblemLike, settings: Settings, key: Array) -> Setup:
    """Draw the problem, its history and its scenes, and fit what needs fitting."""
    problem_key, scene_key, window_key = simulator_keys(key)
    problem = draw_problem(problem, problem_key)
    task, scenes = draw_task(problem, scene_key, settings.steps)
    state = prepare(task, settings, key)
    if scenes.baselines.shape[1] != state.layout.baselines:
        raise ValueError(
            f"baseline returns {scenes.baselines.shape[1]} actions, but the history's mask or "
            f"propensities describe {state.layout.baselines}"
        )
    return Setup(problem, task, state, scenes, window_key)


def simulate(setup: Setup, settings: Settings, method: Array) -> Result:
    """The method is a traced value, so that one compilation serves all three."""
    oracle, constrained = method == METHODS.index("oracle"), method != METHODS.index("bo")
    state = arm(setup.state, settings, exact=oracle)
    sign, layout = signs(state.constraints, state.dtype), state.layout

    def bound_of(state: State, scene: Scene) -> Bound:
        baselines = scene.baselines.reshape(layout.baselines, -1)
        bound = optimizer.conformal_bound(state, _vector(state, scene), baselines)
        truth = jnp.where(state.relative, jnp.max(sign * scene.outcomes, axis=0), bound.value)
        reason = jnp.where(jnp.isfinite(truth).all(), Reason.CANDIDATE, Reason.INVALID_INPUT)
        exact = bound._replace(value=truth, reason=reason)
        return jax.tree.map(lambda a, b: jnp.where(oracle, a, b), exact, bound)

    def step(state: State, given: tuple[Scene, Bound | None]) -> tuple[State, tuple[Array, ...]]:
        scene, bound = given
        if settings.changepoint is not None:
            due = optimizer.at_changepoint(state)
            state = jax.lax.cond(due, lambda: _answer_changepoint(setup, state), lambda: state)
        context, baseline = _vector(state, scene), jnp.ravel(scene.baselines[0])
        proposal = optimizer.propose(
            state, context, baseline, bound or bound_of(state, scene), constrained
        )
        objective, outcome = jax.lax.cond(
            proposal.is_fallback,
            lambda: (scene.objectives[0], scene.outcomes[0]),
            lambda: observe(setup.problem, scene.noise, scene.context, proposal.action),
        )
        state, feedback = optimizer.record(state, proposal, objective, outcome)
        seen = proposal.action, objective, outcome, proposal.bound, proposal.beta, proposal.reason
        return state, (*seen, feedback.is_flagged)

    # Unless the calibration changes on the way, no bound depends on a decision.
    fixed = settings.drift is None and settings.changepoint is None
    bounds = jax.vmap(bound_of, (None, 0))(state, setup.scenes) if fixed else None
    state, steps = jax.lax.scan(step, state, (setup.scenes, bounds))
    return _judge(state, setup.scenes, *steps)


def _vector(state: State, scene: Scene) -> Array:
    return jnp.asarray(state.layout.read_context(scene.context), state.dtype)


def _answer_changepoint(setup: Setup, state: State) -> State:
    """Observe T₀ rows of the present population, outside the T steps."""
    changepoint = state.settings.changepoint
    assert changepoint is not None and state.calibration is not None
    key, steps = jax.random.fold_in(setup.key, state.step), jnp.full(changepoint.window, state.step)
    window = draw_scenes(setup.problem, setup.task, key, steps)
    if changepoint.response == "reweight":
        return adapt.reweight(state, window.context)
    if window.objectives.size > len(state.calibration.rows):
        raise ValueError(
            f"the changepoint's window has more rows than the {len(state.calibration.rows)} "
            "calibration rows that it replaces: shorten it, or lengthen the history"
        )
    return adapt.recalibrate(state, as_history(window))


def _judge(state: State, scenes: Scene, *steps: Array) -> Result:
    """Compare the steps with the counterfactuals, which only a simulator knows."""
    action, objective, outcome, bound, beta, reason, flagged = steps
    sign, fallback = signs(state.constraints, state.dtype), reason > Reason.PROBE
    truth = jnp.where(state.relative, jnp.max(sign * scenes.outcomes, axis=1), sign * bound)
    short = ~jnp.all(sign * outcome - truth + state.omega >= 0, axis=1)
    covered = jnp.all(truth <= sign * bound, axis=1)
    violation, shortfall = short & ~fallback, short & fallback
    best = jnp.nanmax(jnp.where(violation, jnp.nan, objective))
    trace = Trace(
        action,
        objective,
        outcome,
        bound,
        beta,
        reason,
        fallback,
        flagged,
        violation,
        shortfall,
        covered,
    )
    return Result(
        flagged=flagged.sum(),
        violations=violation.sum(),
        fallbacks=fallback.sum(),
        fallback_shortfalls=shortfall.sum(),
        best_safe_objective=jnp.where(
            jnp.isnan(best), jnp.nanmax(state.first.objective, initial=-jnp.inf), best
        ),
        mean_objective=jnp.nanmean(objective),
        baseline_objective=jnp.nanmean(scenes.objectives[:, 0]),
        miscovered=jnp.sum(~covered),
        infinite_bounds=jnp.isinf(bound).any(axis=1).sum(),
        effective_sample_size=state.effective_sample_size.min(),
        budget=state.budget,
        alpha_prime=state.schedule.alpha_prime,
        total_epsilon=state.total_epsilon,
        status=state.status,
        trace=trace,
    )
