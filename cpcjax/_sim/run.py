"""One run: a scan of ask → observe → tell."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cpcjax._guard import permit, renewal
from cpcjax._guard.monitors.monitor import FALSE_ALARM
from cpcjax._guard.permit import Situation
from cpcjax._guard.state import Guard
from cpcjax._inputs.randomness import Stream
from cpcjax._inputs.rows import Rows, read_fresh
from cpcjax._inputs.settings import Drift, Settings
from cpcjax._inputs.task import Task
from cpcjax._inputs.tracing import called_once, shapes_and_fingerprint
from cpcjax._inputs.values import Data, Function, as_key, function_of, is_concrete
from cpcjax._math.arrays import blank_like, put_if, same_action, take_row, usual_promotion, when
from cpcjax._messages import warn
from cpcjax._reasons import Reason
from cpcjax._records import Proposal
from cpcjax._sim.problem import (
    Problem,
    ProblemLike,
    Scene,
    as_history,
    draw_problem,
    draw_scenes,
    draw_task,
    mean,
    observe,
)
from cpcjax._sim.result import Result, Taken, Truth, decision_code, judge, regret, with_verdict
from cpcjax._step import step
from cpcjax._step.advice import raise_for_status
from cpcjax._step.step import State
from cpcjax.gp._kernels import holds_own_code

METHODS = ("cpc", "oracle", "bo")
AT_ONCE = (
    1000  # steps that are situated together: each is compared with hundreds of the history's rows
)


class Sent(NamedTuple):
    """A proposal, and what will come of it."""

    proposal: Proposal
    objective: Float[Array, ""]
    outcome: Float[Array, " k"]
    recorded: dict[str, Array]


Ask = Callable[[State, Scene, Situation | None], tuple[State, Situation, Sent]]


def _tell(state: State, situation: Situation, sent: Sent) -> tuple[State, Taken]:
    state, feedback = step.tell(state, *sent[:3], situation=situation)
    return state, Taken(
        action=sent.proposal.action,
        objective=sent.objective,
        outcome=sent.outcome,
        bound=sent.proposal.bound,
        beta=sent.proposal.beta,
        reason=sent.proposal.reason,
        is_flagged=feedback.is_flagged,
        gain_bound=feedback.gain_bound,
        gain_bound_steps=feedback.gain_bound_steps,
        arm=sent.proposal.arm,
        prediction=sent.proposal.prediction,
        q=feedback.q,
        recorded=sent.recorded,
        running_decision=None
        if state.guard.comparison is None
        else decision_code(step.verdict(state)),
    )


def play(
    ask: Ask, state: State, scenes: Scene, situations: Situation | None
) -> tuple[State, Taken]:
    """Every step, asked and told as the settings' `batch` and `delay` say."""
    settings = state.guard.settings
    if settings.batch == 1 and settings.delay == 0:
        state = replace(
            state, guard=state.guard.without_waiting(), search=state.search.without_waiting()
        )
        return jax.lax.scan(
            lambda now, given: _tell(*ask(now, *given)), state, (scenes, situations)
        )

    def told_before(t: Array) -> Array:
        """How many outcomes are in before step t is asked. At the end, all are."""
        due = jnp.maximum(t - settings.delay, 0) // settings.batch * settings.batch
        return jnp.where(t == settings.steps, t, due)

    def one_step(t: Array, carry: tuple[State, tuple[Situation, Sent], Taken]) -> object:
        now, asked, taken = carry
        now, situation, sent = ask(now, *take_row((scenes, situations), t))
        now = step.hold(now, sent.proposal, situation=situation)
        asked = put_if(True, asked, t, (situation, sent))

        def tell(i: Array, carry: tuple[State, Taken]) -> object:
            now, row = _tell(carry[0], *take_row(asked, i))
            return now, put_if(True, carry[1], i, row)

        now, taken = jax.lax.fori_loop(told_before(t), told_before(t + 1), tell, (now, taken))
        return now, asked, taken

    def shapes(state: State) -> object:
        state, situation, sent = ask(state, *jax.tree.map(lambda x: x[0], (scenes, situations)))
        return (situation, sent), _tell(state, situation, sent)[1]

    empty = blank_like(jax.eval_shape(shapes, state), settings.steps)
    state, _, taken = jax.lax.fori_loop(0, settings.steps, one_step, (state, *empty))
    return state, taken


class Setup(NamedTuple):
    """All that one seed's runs share, whatever their method, α, ε, η and ω."""

    problem: Problem
    task: Task
    state: State
    first: Rows  # x₀, or no row
    scenes: Scene
    key: Array  # the seed's


@usual_promotion()
def run(problem: ProblemLike, settings: Settings, seed: Data = 0, *, method: str = "cpc") -> Result:
    """Simulate one run. Pure: it works under `jit`, and under `vmap` over seeds and settings.

    Args:
        problem: A `Problem`, or a function from a key to one.
        settings: The targets and the rules.
        seed: An integer or a JAX key. All methods of one seed see the same contexts and noise.
        method: "cpc"; "oracle", which knows the true counterfactual; or "bo", GP-UCB with no
            constraint.
    """
    code = fingerprint_of(problem, settings)
    result = _run(as_pytree(problem), settings, as_key(seed), method_index(method), code)
    if is_concrete(result):
        check(result, settings)
    return result


def as_pytree(problem: ProblemLike) -> Problem | Function:
    return problem if isinstance(problem, Problem) else function_of("problem", "key")(problem)


def method_index(method: str) -> int:
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
    return METHODS.index(method)


def check(result: Result, settings: Settings) -> None:
    """On the host: raise if the run could not start, and warn if its assumptions failed."""
    if result.status != Reason.OUTSIDE_LIMITS:
        raise_for_status(result.status, settings, result.alpha_prime, result.total_epsilon)
    warn_of_failed_runs(np.asarray(result.shifted), np.asarray(result.status))


def warn_of_failed_runs(shifted: np.ndarray, status: np.ndarray) -> None:
    """Both have the seeds on their last axis. False alarms alone do not warn."""
    shifted = np.atleast_1d(shifted)
    if (share := shifted.mean(axis=-1).max()) > 2 * FALSE_ALARM:
        runs = "this run" if shifted.size == 1 else f"up to {share:.0%} of the runs"
        warn(
            f"in {runs} the contexts, or the baseline's actions or outcomes, were unlike the "
            "history's, so steps had no bound: see `shifted` and `reason`, and use Weights, a "
            "Changepoint or Drift"
        )
    if np.any(status == Reason.OUTSIDE_LIMITS):
        warn(f"{Reason.OUTSIDE_LIMITS}. The steps after it fell back.")


def is_built_in(problem: ProblemLike) -> bool:
    """Whether it is one of `cpcjax.problems`, which read nothing but their own fields."""
    return type(problem).__module__.startswith("cpcjax.") and not isinstance(problem, Problem)


def _own_parts(problem: ProblemLike, drift: Drift | None) -> tuple[Task, object]:
    """A task, and a call of each function that the user may have written."""
    key = jax.random.key(0)
    task, scenes = draw_task(drawn := draw_problem(problem, key), key, 1)
    first = jax.tree.map(lambda x: x[0], scenes)
    means = drawn.mean and mean(drawn, first.unit, first.baselines[0])
    decay = drift and drift.weight(jnp.zeros(1, task.dtype))
    return task.shapes(), (scenes, means, decay, called_once(task))


def _reads_nothing(problem: ProblemLike, settings: Settings) -> bool:
    return is_built_in(problem) and not settings.drift


def _as_floats(settings: Settings) -> Settings:
    return jax.tree.map(lambda x: float(x) if type(x) is int else x, settings)  # 1 is 1.0


def survey(problem: ProblemLike, settings: Settings) -> tuple[Task, str]:
    """The shapes of a problem's task and the fingerprint of its functions, from one trace."""
    if _reads_nothing(problem, settings):
        return jax.eval_shape(_own_parts, as_pytree(problem), None)[0], ""
    shapes, code = shapes_and_fingerprint(
        _own_parts, as_pytree(problem), _as_floats(settings).drift
    )
    return shapes[0], code


def fingerprint_of(problem: ProblemLike, settings: Settings, surveyed: str | None = None) -> str:
    """What a compiled run depends on besides its arguments: all that the user's functions read."""
    priors = settings.objective_prior, settings.outcome_prior
    if settings._steers_the_search or holds_own_code(priors):
        return survey_whole(problem, settings, None)[1]
    if _reads_nothing(problem, settings):
        return ""
    return survey(problem, settings)[1] if surveyed is None else surveyed


def survey_whole(
    problem: ProblemLike, settings: Settings, record: Function | None
) -> tuple[dict[str, Data], str]:
    """The shapes of what a run records, and the fingerprint of the whole run."""

    def whole(problem: ProblemLike, settings: Settings, record: Function | None) -> Data:
        return simulate(
            set_up(problem, settings, jax.random.key(0)), settings, jnp.int32(0), record
        )

    shapes, code = shapes_and_fingerprint(whole, as_pytree(problem), _as_floats(settings), record)
    return shapes[1], code


@partial(jax.jit, static_argnames="code")
def _run(problem: ProblemLike, settings: Settings, key: Array, method: Array, code: str) -> Result:
    return simulate(set_up(problem, settings, key), settings, method)[0]


def simulator_keys(key: Array) -> Array:
    """For the problem, its scenes, and the windows after changepoints."""
    return jax.random.split(Stream.SIMULATOR.of(key), 3)


class Drawn(NamedTuple):
    """What the user's simulator gives for one seed, before any step is taken."""

    problem: Problem
    task: Task
    scenes: Scene


def draw(problem: ProblemLike, settings: Settings, key: Array) -> Drawn:
    problem_key, scene_key, _ = simulator_keys(key)
    problem = draw_problem(problem, problem_key)
    return Drawn(problem, *draw_task(problem, scene_key, settings.steps))


def prepare(drawn: Drawn, settings: Settings, key: Array) -> Setup:
    """Fit what needs fitting."""
    problem, task, scenes = drawn
    state, first = step.prepare(task, settings, key)
    if scenes.baselines.shape[1] != state.guard.layout.baselines:
        raise ValueError(
            f"baseline returns {scenes.baselines.shape[1]} actions, but the history's mask or "
            f"propensities describe {state.guard.layout.baselines}"
        )
    return Setup(problem, task, state, first, scenes, key)


def set_up(problem: ProblemLike, settings: Settings, key: Array) -> Setup:
    return prepare(draw(problem, settings, key), settings, key)


def simulate(
    setup: Setup, settings: Settings, method: Array, record: Function | None = None
) -> tuple[Result, dict[str, Array]]:
    """One run, and what `record` made of each step. The method is a traced value, so that one
    compilation serves all three."""
    is_oracle, is_guarded = method == METHODS.index("oracle"), method != METHODS.index("bo")
    state = step.start(setup.state, settings, exact=is_oracle)
    if state.guard.comparison is None:
        state = replace(state, guard=replace(state.guard, told=None))

    def situate(guard: Guard, scene: Scene) -> Situation:
        situation = permit.situate(guard, *_as_vectors(guard, scene))
        return permit.with_truth(guard, situation, scene.outcomes, use=is_oracle)

    def ask(state: State, scene: Scene, known: Situation | None) -> tuple[State, Situation, Sent]:
        guard = state.guard
        if settings.changepoint is not None:
            guard = when(permit.at_changepoint(guard), partial(_renew, setup), guard)
            state = replace(state, guard=guard)
        now = known or situate(guard, scene)
        proposal = step.ask(state, now.context, now.baselines, situation=now, is_guarded=is_guarded)
        objective, outcome = when(
            ~proposal.is_fallback,
            lambda _: observe(setup.problem, scene.noise, scene.unit, proposal.action),
            (scene.objectives[0], scene.outcomes[0]),
        )
        return state, now, Sent(proposal, objective, outcome, _recorded(record, state, proposal))

    # Unless the calibration changes on the way, no step's situation depends on a decision.
    fixed = settings.drift is None and settings.changepoint is None
    situations, ahead = None, partial(situate, state.guard)
    if fixed and settings.steps <= AT_ONCE:
        situations = jax.vmap(ahead)(setup.scenes)
    elif fixed:
        situations = jax.lax.map(ahead, setup.scenes, batch_size=AT_ONCE)
    state, taken = play(ask, state, setup.scenes, situations)
    result = judge(state.guard, setup.first, setup.scenes, taken)
    result = result._replace(regret=regret(setup.problem, state.guard, setup.scenes, taken))
    if state.guard.comparison is None:
        return result, taken.recorded

    def truth(scene: Scene) -> Truth:
        """Both arms get the same draw of noise, which leaves their difference with little."""
        action = step.policy(state, situate(state.guard, scene)).action
        actions = action.reshape(scene.baselines[0].shape), scene.baselines[0]
        own, usual = (observe(setup.problem, scene.noise, scene.unit, x) for x in actions)
        return Truth(own[0] - usual[0], own[1], usual[1], same_action(action, actions[1].ravel()))

    truths = jax.lax.map(truth, setup.scenes)
    result = with_verdict(result, state.guard, step.verdict(state), setup.scenes, taken, truths)
    return result, taken.recorded


def _recorded(record: Function | None, state: State, proposal: Proposal) -> dict[str, Array]:
    found = {} if record is None else record(state, proposal)
    if not isinstance(found, Mapping) or not all(isinstance(name, str) for name in found):
        raise ValueError(
            'record must return a dict of arrays by name, such as {"b": proposal.beta}'
        )
    return {name: jnp.asarray(value) for name, value in found.items()}


def _as_vectors(guard: Guard, scene: Scene) -> tuple[Array, Array]:
    """The context, and a row for each baseline's action."""
    context = jnp.asarray(guard.layout.read_context(scene.context), guard.dtype)
    return context, scene.baselines.reshape(guard.layout.baselines, -1)


def _renew(setup: Setup, guard: Guard) -> Guard:
    """Answer a changepoint with T₀ rows of the present population, outside the T steps."""
    changepoint, rows = guard.settings.changepoint, len(renewal.renewable(guard).rows)
    assert changepoint is not None
    key = jax.random.fold_in(simulator_keys(setup.key)[2], guard.issued)
    steps = jnp.full(changepoint.window, guard.issued)
    window = draw_scenes(setup.problem, setup.task, key, steps)
    if changepoint.response == "reweight":
        assert window.context is not None
        return renewal.reweight(guard, window.context)
    if window.objectives.size > rows:
        raise ValueError(
            f"the changepoint's window has more rows than the {rows} "
            "calibration rows that it replaces: shorten it, or lengthen the history"
        )
    fresh = read_fresh(as_history(window), guard.layout, guard.constraints, guard.dtype)
    return renewal.recalibrate(guard, fresh, 0)
