"""SafeOpt-CPC: the only copy of the algorithm. One step is `ask`, then `tell`.

context and baseline action → conformal bound → posteriors → safe set → action
outcome → q and flag → GPs and β
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from cpcjax._core import counterfactual
from cpcjax._core.counterfactual import Bound
from cpcjax._core.inputs import Constraint, History, Weights
from cpcjax._core.reasons import Reason
from cpcjax._core.records import Beliefs, Choice, Feedback, Proposal
from cpcjax._core.rows import Rows, signs
from cpcjax._core.settings import Settings
from cpcjax._core.setup import arm, as_key, prepare, raise_for_status
from cpcjax._core.state import CANDIDATES, DETECTOR, State
from cpcjax._core.task import Task, make_task
from cpcjax._core.values import is_concrete, read_row
from cpcjax._math import domain, safe_set, schedule, shift
from cpcjax._math.arrays import cast, same_action, take

UNCONSTRAINED_BETA = 2.0
PROBE_BETA = -1.5


def init(
    candidates: Any,
    history: History | None,
    settings: Settings,
    *,
    seed: Any = 0,
    constraints: Constraint | Sequence[Constraint] | None = None,
    predictor: Callable[..., Any] | None = None,
    weights: Weights | None = None,
    safe_actions: Any = None,
) -> State:
    """Calibrate the bound on the history, and start the GPs.

    Args:
        candidates: (N,) or (N, d) actions, or a `Box`. Their precision is the run's.
        history: Past observations. May be None if every constraint has a threshold.
        settings: The targets and the rules.
        seed: An integer or a JAX key.
        constraints: One for each outcome column. By default one, against the baseline.
        predictor: Your own Ŷ: (context, action) → outcome, for one row, in JAX. It must not have
            been fitted on the calibration rows.
        weights: For a history from another policy or population.
        safe_actions: Actions that you vouch for. They are always allowed and never flagged.

    Raises:
        ValueError: For bad input. Under `jit` or `vmap` bad values cannot raise: they set
            `state.status` to a `Reason`, and every step falls back.
    """
    task = make_task(candidates, history, constraints, predictor, weights, safe_actions)
    state = _init(task, settings, as_key(seed))
    if is_concrete(state):
        raise_for_status(state.status, settings, state.schedule.alpha_prime, state.total_epsilon)
    return state


def start(task: Task, settings: Settings, key: Array) -> State:
    return arm(prepare(task, settings, key), settings)


def ask(state: State, *, context: Any = None, baseline_action: Any) -> Proposal:
    """The next action, given the context and what the baseline, or each baseline, would do."""
    layout = state.layout
    return _ask(state, layout.read_context(context), layout.read_baselines(baseline_action))


def decide(state: State, context: Array, baselines: Array) -> Proposal:
    context, baselines = cast((context, baselines), state.dtype)
    return propose(state, context, baselines[0], conformal_bound(state, context, baselines))


def conformal_bound(state: State, context: Array, baselines: Array) -> Bound:
    """What each oriented outcome is compared with: a bound within its limits, or a threshold."""
    unknown = jnp.full(len(state.constraints), jnp.nan, state.dtype)
    bound = Bound(unknown, unknown, jnp.int32(Reason.CANDIDATE))
    if state.calibration is not None:
        bound = counterfactual.bound(state.calibration, state.epsilon, context, baselines)
    values = []
    for value, c in zip(bound.value, state.constraints, strict=True):
        sign = -1 if c.minimize else 1
        if c.threshold is not None:
            value = sign * c.threshold
        elif c.limits is not None:
            value = jnp.clip(value, *jnp.sort(sign * jnp.asarray(c.limits)))
        values.append(value)
    value = jnp.stack(values).astype(state.dtype)
    cured = jnp.isfinite(value).all() & (bound.reason <= Reason.NO_OVERLAP)
    reason = jnp.where(cured, Reason.CANDIDATE, bound.reason)
    given = jnp.isfinite(context).all() & jnp.isfinite(baselines).all()
    return Bound(value, bound.prediction, jnp.where(given, reason, Reason.INVALID_INPUT))


def current_beta(state: State) -> Array:
    """β for the next step."""
    fixed = state.settings.beta
    return schedule.beta(state.schedule, state.flags, state.step) if fixed is None else fixed


def at_changepoint(state: State) -> Array:
    """Whether the contexts have changed since the last `reweight` or `recalibrate`."""
    changepoint = state.settings.changepoint
    if changepoint is None:
        return jnp.array(False)
    if state.detector is None:
        return (state.step >= changepoint.at) & ~state.adapted
    return shift.alarm(state.detector, changepoint.false_alarm)


def is_scheduled(state: State) -> Array:
    """Whether the next step is a baseline step that was fixed in advance."""
    drift = state.settings.drift
    return jnp.array(False) if drift is None else (state.step + 1) % drift.every == 0


def believe(state: State, context: Array, baseline: Array, bound: Array, beta: Array) -> Beliefs:
    """The posteriors of f and of each q, and the safe set."""
    candidates = state.domain
    if isinstance(candidates, domain.Sampler):
        candidates = domain.sample(candidates, state.step_key(CANDIDATES), baseline)
    points = jnp.vstack([state.safe_actions, candidates, baseline])
    f, *qs = (surrogate.posterior(points, context) for surrogate in state.surrogates)
    for k, surrogate in enumerate(state.surrogates[1:]):
        if not surrogate.models_q:
            qs[k] = qs[k]._replace(mean=qs[k].mean - bound[k] + state.omega[k])
    index = jnp.arange(len(points))
    trusted = (index < len(state.safe_actions)) | (index == len(points) - 1)
    certified = safe_set.certified(qs, beta, state.settings.preset.allow_for_noise)
    return Beliefs(points, f, qs, trusted | (_is_informed(state) & certified))


def _is_informed(state: State) -> Array:
    """Whether every constraint's GP has an observation. Without a history, a fallback is x₀."""
    return reduce(jnp.logical_and, [s.process.used > 0 for s in state.surrogates[1:]])


def propose(
    state: State, context: Array, baseline: Array, bound: Bound, constrained: Array | bool = True
) -> Proposal:
    """Choose this step's action. Unless `constrained`, this is GP-UCB over all candidates."""
    beta = current_beta(state)
    halt = _first_reason(
        (state.status != 0, state.status),
        (state.step >= state.settings.steps, Reason.FINISHED),
        (is_scheduled(state), Reason.SCHEDULED),
        (at_changepoint(state), Reason.CHANGEPOINT),
        otherwise=bound.reason,
    )

    def search() -> Choice:
        beliefs = believe(state, context, baseline, bound.value, beta)
        points, f, _, safe = beliefs
        index = jax.lax.cond(
            constrained,
            lambda: _acquire(state, beliefs, beta),
            lambda: safe_set.highest_bound(
                f, jnp.arange(len(safe)) < len(safe) - 1, UNCONSTRAINED_BETA
            ),
        )
        return Choice(take(points, index), constrained & ~take(safe, index), safe[:-1].any())

    has_choice = (halt == Reason.CANDIDATE) & ((beta < jnp.inf) | (len(state.safe_actions) > 0))
    fall_back = Choice(baseline, jnp.array(False), jnp.array(False))
    choice = jax.lax.cond(has_choice | jnp.logical_not(constrained), search, lambda: fall_back)
    return _proposal(state, context, baseline, bound, beta, halt, choice)


def _acquire(state: State, beliefs: Beliefs, beta: Array) -> Array:
    """The index of the point to try: a safe one, or a probe if the safe ones promise nothing."""
    _, f, qs, allowed = beliefs
    rules, objective_beta = state.settings.preset, _objective_beta(state)
    if rules.probe and state.settings.beta is None:
        spare = schedule.has_spare_flag(state.schedule, state.flags, state.step)
        stuck = _is_informed(state) & ~safe_set.improves(f, allowed, objective_beta)
        allowed |= spare & stuck & safe_set.certified(qs, PROBE_BETA, rules.allow_for_noise)
    if rules.acquisition == "ucb":
        return safe_set.highest_bound(f, allowed, objective_beta)
    return safe_set.most_uncertain(f, qs, allowed, beta, objective_beta, rules.allow_for_noise)


def _objective_beta(state: State) -> Array:
    """β_f. Where it is the schedule's, it stays finite, as ∞ · 0 would be NaN."""
    rules, left = state.settings.preset, 1 - state.step.astype(state.dtype) / state.settings.steps
    beta = rules.objective_beta
    if beta is None:
        beta = jnp.minimum(current_beta(state), 1e6)
    return beta * left**2 if rules.taper else beta


def _proposal(
    state: State,
    context: Array,
    baseline: Array,
    bound: Bound,
    beta: Array,
    halt: Array,
    choice: Choice,
) -> Proposal:
    """Explain the choice, in the user's orientation and shapes."""
    action, is_probe, any_safe = choice
    is_fallback = same_action(action, baseline) | ~jnp.isfinite(action).all()
    reason = _first_reason(
        (~is_fallback, jnp.where(is_probe, Reason.PROBE, Reason.CANDIDATE)),
        (halt != Reason.CANDIDATE, halt),
        (any_safe, Reason.BASELINE_CHOSEN),
        (beta == jnp.inf, Reason.BUDGET),
        otherwise=Reason.NO_SAFE_CANDIDATE,
    )
    sign = signs(state.constraints, state.dtype)
    return Proposal(
        action=jnp.where(is_fallback, baseline, action).reshape(state.layout.action),
        is_fallback=is_fallback,
        reason=reason,
        bound=sign * bound.value,
        beta=beta,
        flags_left=jnp.maximum(state.budget - state.flags, 0),
        prediction=sign * bound.prediction,
        context=context.reshape(0 if state.layout.context is None else state.layout.context),
        baseline_action=baseline.reshape(state.layout.action),
    )


def _first_reason(*cases: tuple[Array, Any], otherwise: Any) -> Array:
    for holds, reason in reversed(cases):
        otherwise = jnp.where(holds, reason, otherwise)
    return otherwise.astype(jnp.int32)


def tell(
    state: State, proposal: Proposal, *, objective: Any, outcome: Any, action: Any = None
) -> tuple[State, Feedback]:
    """Record what happened. NaN stands for a missing value.

    A missing outcome counts as flagged, unless the step was a fallback. Pass `action` if another
    action than the proposed one was taken: its flag counts too, but the budget cannot prevent it.
    """
    objective = read_row(objective, (), "objective")[0]
    outcome = read_row(outcome, (len(state.constraints),), "outcome")
    if action is not None:
        action = read_row(action, state.layout.action, "action").astype(state.dtype)
        is_fallback = same_action(jnp.asarray(action), jnp.ravel(proposal.baseline_action))
        proposal = proposal._replace(
            action=action.reshape(state.layout.action), is_fallback=is_fallback
        )
    return _tell(state, proposal, objective, outcome)


def record(
    state: State, proposal: Proposal, objective: Array, outcome: Array
) -> tuple[State, Feedback]:
    """Form q, count the flag, and update the GPs, the calibration rows and the detector."""
    sign, settings = signs(state.constraints, state.dtype), state.settings
    objective, outcome = objective.astype(state.dtype), sign * outcome.astype(state.dtype)
    action, context, baseline = map(
        jnp.ravel, (proposal.action, proposal.context, proposal.baseline_action)
    )
    trusted = proposal.is_fallback | same_action(action, state.safe_actions).any()
    q = outcome - sign * proposal.bound + state.omega
    q = jnp.where(trusted & state.relative, state.omega, q)
    flagged = ~trusted & ~jnp.all(jnp.isfinite(q) & (q >= 0))

    values = [(q if s.models_q else outcome)[k] for k, s in enumerate(state.surrogates[1:])]
    surrogates = tuple(
        surrogate.observe(action, context, baseline, value)
        for surrogate, value in zip(state.surrogates, [objective, *values], strict=True)
    )
    after = replace(state, step=state.step + 1, flags=state.flags + flagged, surrogates=surrogates)
    if isinstance(state.domain, domain.Sampler):
        after = replace(after, domain=domain.remember(state.domain, action, objective, ~flagged))
    if state.detector is not None:
        watched = shift.watch(state.detector, context, state.step_key(DETECTOR), settings.steps)
        wealth = jnp.where(at_changepoint(state), jnp.inf, watched.wealth)  # an alarm stays on
        after = replace(after, detector=replace(watched, wealth=wealth))
    if settings.drift is not None and state.calibration is not None:
        first = jnp.arange(state.layout.baselines) == 0
        row = Rows(context, action, outcome, objective, state.step.astype(state.dtype), first)[None]
        use = is_scheduled(state) & proposal.is_fallback
        grown = counterfactual.add_row(state.calibration, row, sign * proposal.prediction, use)
        grown = counterfactual.tabulate(grown, settings.drift, after.step)
        after = replace(after, calibration=grown)
    return after, Feedback(flagged, q, proposal.is_fallback)


def recommend(state: State, *, context: Any = None, baseline_action: Any) -> Proposal:
    """The safe action with the highest lower bound on f, or else the baseline's action.

    The guarantee covers the steps taken. It says nothing of this recommendation.
    """
    layout = state.layout
    return _recommend(state, layout.read_context(context), layout.read_baselines(baseline_action))


def conclude(state: State, context: Array, baselines: Array) -> Proposal:
    context, baselines = cast((context, baselines), state.dtype)
    bound, fixed = conformal_bound(state, context, baselines), state.settings.preset.recommend_beta
    beta = current_beta(state) if fixed is None else fixed
    objective_beta = _objective_beta(state) if fixed is None else fixed
    halt = _first_reason(
        (state.status != 0, state.status),
        (at_changepoint(state), Reason.CHANGEPOINT),
        otherwise=bound.reason,
    )
    points, f, _, safe = believe(state, context, baselines[0], bound.value, beta)
    index = safe_set.highest_bound(f, safe & (halt == Reason.CANDIDATE), -objective_beta)
    choice = Choice(points[index], jnp.array(False), safe[:-1].any())
    return _proposal(state, context, baselines[0], bound, beta, halt, choice)


# The public functions check and flatten their arguments, and then call these.
_init, _ask, _tell, _recommend = jax.jit(start), jax.jit(decide), jax.jit(record), jax.jit(conclude)
