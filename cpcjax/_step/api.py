"""The public pure functions. Each checks its arguments, and calls its namesake under `jit`.

Where the values are known, a problem raises or warns here on the host. Under the caller's own `jit`
it cannot, and becomes a `Reason` that makes steps fall back.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Concatenate, Literal, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from cpcjax._guard import charge, renewal
from cpcjax._guard.confirm import excludes_the_same, is_frozen, with_policy
from cpcjax._guard.confirmation.verdict import Verdict, headline
from cpcjax._guard.state import Guard
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.exclusion import Exclusion, read_exclusion
from cpcjax._inputs.history import History, read_history
from cpcjax._inputs.rows import Runs, read_fresh
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.task import check_precision, read_task
from cpcjax._inputs.tracing import freeze
from cpcjax._inputs.values import (
    Data,
    Numbers,
    as_key,
    finite,
    is_concrete,
    numbers,
    read_row,
    require_choice,
)
from cpcjax._inputs.weights import Weights
from cpcjax._math import arrays
from cpcjax._math.arrays import usual_promotion
from cpcjax._messages import phrase, warn
from cpcjax._reasons import Reason
from cpcjax._records import Feedback, Proposal
from cpcjax._search.interface import has_a_model
from cpcjax._search.posterior import Beliefs
from cpcjax._step import estimates, step
from cpcjax._step.advice import explain_alarm, refuse_halted
from cpcjax._step.estimates import Units
from cpcjax._step.step import State

_init, _ask, _tell = jax.jit(step.init), jax.jit(step.ask), jax.jit(step.tell)
_recommend, _reweight = jax.jit(estimates.recommend_for), jax.jit(renewal.reweight)
_recalibrate = jax.jit(renewal.recalibrate, static_argnames="train_rows")
_recommend_for_history = jax.jit(estimates.recommend_for_history)
_confirm, _verdict = jax.jit(step.confirm), jax.jit(step.verdict)
_freeze = jax.jit(step.freeze, static_argnames="reads_context")
_beliefs = jax.jit(step.beliefs)
_hold, _as_taken = jax.jit(step.hold), jax.jit(charge.as_taken)
_P = ParamSpec("_P")
_R = TypeVar("_R")
Missing = Literal["worst", "random"]


@usual_promotion()
def init(
    candidates: Data,
    history: History | None,
    settings: Settings,
    *,
    seed: Data = 0,
    constraints: Constraint | Sequence[Constraint] | None = None,
    predictor: Callable[..., Data] | None = None,
    scale: Callable[..., Data] | None = None,
    weights: Weights | None = None,
    safe_actions: Data = None,
    earlier: History | None = None,
) -> State:
    """Calibrate the bound on the history, and start the search.

    Args:
        candidates: (N,) or (N, d) actions, or a `Box`. Their precision is the run's.
        history: Past observations. May be None if every constraint is randomised or a threshold.
        settings: The targets and the rules.
        seed: An integer or a JAX key.
        constraints: One for each outcome column. By default one, against the baseline.
        predictor: Your own Ŷ: (context, action) → outcome, for one row, in JAX. It must not have
            been fitted on the calibration rows.
        scale: (context, action) → how noisy the outcome is there, as a number above 0, in JAX.
            Scores are divided by it, which makes the bound tight for quiet units and wide for noisy
            ones. Like `predictor`, it must not have been fitted on the calibration rows.
        weights: For a history from another policy or population.
        safe_actions: Actions that you know to be safe. They are always allowed and never flagged.
        earlier: Up to 20,000 earlier runs of any actions, which give the search a start. The guard
            never sees them, so misleading ones can cost gain, and cannot cost the promise.

    Raises:
        ValueError: For bad input. Under `jit` or `vmap` bad values cannot raise: they set
            `state.status` to a `Reason`, and every step falls back.
    """
    task = freeze(
        read_task(
            candidates, history, constraints, predictor, weights, safe_actions, earlier, scale
        )
    )
    blurred = check_precision(task.candidates, task.history, task.dtype)
    state = _init(task, settings, as_key(seed))
    if blurred is not False:
        state = replace(state, guard=state.guard.halted(Reason.INVALID_HISTORY, when=blurred))
    return checked(state)


def _in_its_precision(
    function: Callable[Concatenate[State, _P], _R],
) -> Callable[Concatenate[State, _P], _R]:
    """A float64 state, such as a trial's, would be cut to float32 where x64 is off."""

    @functools.wraps(function)
    @usual_promotion()
    def wrapped(state: State, *arguments: _P.args, **options: _P.kwargs) -> _R:
        if state.guard.dtype == jax.dtypes.canonicalize_dtype(state.guard.dtype):
            return function(state, *arguments, **options)
        warn(
            "this state is in float64, as a Trial's always is, but jax_enable_x64 is off. This "
            "call keeps float64, and your own JAX code will not: enable x64, or use Trial's methods"
        )
        with jax.enable_x64(True):
            return function(state, *arguments, **options)

    return cast(Callable[Concatenate[State, _P], _R], wrapped)


def checked(state: State) -> State:
    """The state, unless its status is known to be an error, which is then raised."""
    refuse_halted(state.guard)
    return state


@_in_its_precision
def ask(
    state: State,
    *,
    context: Data = None,
    baseline_action: Data,
    suggestion: Data = None,
    exclude: Data = None,
) -> Proposal:
    """Propose an action for the next unit. This changes nothing until you `tell` or `hold` it.

    Args:
        state: The present state.
        context: What is known of the unit, like one row of the history's contexts.
        baseline_action: What the baseline would do with it, which is the fallback. With several
            baselines, give a row for each.
        suggestion: An action of your own policy, to use in place of the search. It need not be a
            candidate. It is taken if the guard allows it, and otherwise the step falls back.
        exclude: Actions that this step must not take: rows like the candidates, or a dict from a
            column's name to its values, of which a `Range` is an interval. The guard refuses them
            whoever suggests them. The fallback is never excluded.
    """
    layout = state.guard.layout
    if suggestion is not None:
        refuse_suggestion_once_frozen(state)
        suggestion = layout.read_action(suggestion, "suggestion")
    context, baselines = layout.read_context(context), layout.read_baselines(baseline_action)
    return _ask(state, context, baselines, suggestion, _excluded(state, exclude))


def _excluded(state: State, exclude: Data) -> Exclusion | None:
    return None if exclude is None else read_exclusion(exclude, state.guard.layout.plain_encoder)


@_in_its_precision
def hold(state: State, proposal: Proposal) -> State:
    """Count a proposal as taken, so that you can `ask` again before its outcome is in.

    `tell` it later, in any order. Until then it counts as the worst that it could be.

    Args:
        state: The state that the proposal was asked of.
        proposal: What `ask` returned.

    Raises:
        ValueError: If the proposal was not asked of this state. Under `jit` that sets
            `state.status`, and every step falls back.
    """
    known = is_concrete((proposal.step, state.step)) and is_concrete(state.guard.issued)
    if known and proposal.step is not None and proposal.step != state.guard.issued:
        raise ValueError(str(Reason.STALE_PROPOSAL))
    return _hold(state, _as_arrays(proposal))


def _as_arrays(proposal: Proposal) -> Proposal:
    """A trial's proposal also holds names, which cannot enter compiled code."""
    return proposal._replace(named=None, gain=None)


@_in_its_precision
def tell(
    state: State, proposal: Proposal, *, objective: Data, outcome: Data, action: Data = None
) -> tuple[State, Feedback]:
    """Record what happened. NaN stands for a missing value.

    It warns of a shift, of an outcome outside its limits, and of a proposal that was made for
    another step. Under `jit` the last two are `feedback.reason`, and a shift is the next steps'.

    Args:
        state: The present state.
        proposal: What `ask` returned for this unit.
        objective: The value of the quantity to maximise.
        outcome: The value that the promise is about, or one for each constraint. A missing one
            counts as the worst that it could be, unless the step was a fallback.
        action: The action that was taken, if it was not the proposed one. Its flag counts too, but
            the budget could not prevent it.

    Returns:
        The next state, and how the step turned out.
    """
    guard, proposal = state.guard, _as_arrays(proposal)
    objective = read_row(objective, (), "objective")[0]
    outcome = guard.layout.read_outcome(outcome, len(guard.constraints))
    if action is not None:
        action = guard.layout.in_order(action, "action", "action")
        action = jnp.asarray(read_row(action, guard.layout.action, "action"), guard.dtype)
        proposal = _as_taken(guard, proposal, action)
    after, feedback = _tell(state, proposal, objective, outcome)
    if is_concrete(feedback):
        if reason := int(feedback.reason):
            warn(str(Reason(reason)))
        if after.guard.alarms() > guard.alarms():
            warn(str(explain_alarm(after.guard)))
    return after, feedback


@_in_its_precision
def recommend(
    state: State, *, context: Data = None, baseline_action: Data, exclude: Data = None
) -> Proposal:
    """The best action so far that the search holds to be safe, or else the baseline's action.

    This is not a step, and spends nothing. The guarantee covers the steps taken, and says nothing
    of a recommendation: `confirm` it for that. After `confirm`, this is the frozen policy, with a
    warning if the verdict has gone against it.

    Args:
        state: The present state.
        context: The unit to recommend for. Leave it out to get the best single action for units
            like the history's.
        baseline_action: What the baseline would do; with several baselines, a row for each.
        exclude: Actions not to recommend, as in `ask`. Where the frozen policy takes one, you get
            the baseline's action.

    Returns:
        A proposal, whose `gain` is the model's estimate of the gain in the objective.
    """
    layout = state.guard.layout
    baselines, excluded = layout.read_baselines(baseline_action), _excluded(state, exclude)
    if state.guard.comparison is not None and is_concrete(state):
        warn_if_turned_down(_verdict(state, True))
    if context is None and layout.context is not None and state.guard.calibration is not None:
        return _recommend_for_history(state, baselines, excluded)
    return _recommend(state, Units(layout.read_context(context), baselines, {}, excluded))


@_in_its_precision
def beliefs(
    state: State, *, context: Data = None, baseline_action: Data, actions: Data = None
) -> Beliefs:
    """What the search's model believes of some actions, for one unit. This changes nothing.

    It works under `jit`, `vmap` and `grad`. The figures are the model's own, and no promise rests
    on them.

    Args:
        state: The present state.
        context: The unit, as in `ask`.
        baseline_action: What the baseline would do with it, as in `ask`.
        actions: Rows like the candidates, which need not be among them. By default they are the
            candidates, or for a `Box` some points around the best actions so far.

    Raises:
        ValueError: With a `Search` of your own, which has no model to ask.
    """
    layout = state.guard.layout
    if not has_a_model(step.choice(state.guard)):
        raise ValueError(
            "a search of your own has no model whose beliefs could be shown. To keep the built-in "
            "model and choose actions yourself, use Rules(acquisition=...)"
        )
    if actions is not None:
        actions = jnp.asarray(numbers(layout.in_order(actions, "action", "actions"), "actions"))
        width = math.prod(layout.action)
        if not actions.size or (actions.shape[-1:] != (width,) and (width > 1 or actions.ndim > 1)):
            raise ValueError(f"actions must be rows of {width} numbers, not shape {actions.shape}")
        actions = actions.reshape(-1, width)
    seen = _beliefs(
        state, layout.read_context(context), layout.read_baselines(baseline_action), actions
    )
    return seen._replace(actions=seen.actions.reshape(-1, *layout.action))


def warn_if_turned_down(found: Verdict) -> None:
    """On the host, before the frozen policy is recommended."""
    if is_concrete(found) and (found.is_rejected or found.has_too_many_flags):
        warn(
            f"this is the frozen policy, and its confirmation has gone against it. "
            f"{headline(found)} Keep to the baseline, or confirm another policy."
        )


@_in_its_precision
def confirm(state: State, *, action: Data = None, exclude: Data = None) -> State:
    """Freeze a policy, and make the remaining steps a randomised comparison with the baseline.

    From here on the search learns no more. A fair coin makes each step a control, or offers it the
    policy's action under the guard, whose promise holds throughout. `verdict` reads the result.
    A recommendation is frozen with the calibration that it has now, so no renewal can move it.

    Confirming another policy later starts afresh, with half the chance of a wrong adoption that
    the one before had. Inside a scan, use `Settings.confirm_at`, as this changes the state's
    structure.

    Args:
        state: The present state. Tell the outcomes that are awaited first, if the policy should
            learn from them.
        action: The one action to give every unit. By default the policy is `recommend`'s answer
            for each context.
        exclude: Actions that this answer must never be, as in `ask`.

    Raises:
        ValueError: If no steps are left. Under `jit` the verdict then stays as it was.
    """
    refuse_action_with_exclusion(action, excluded := _excluded(state, exclude))
    if action is not None:
        action = state.guard.layout.read_action(action, "action")
    if is_concrete((state, action, excluded)):
        with jax.ensure_compile_time_eval():
            refuse_late_confirmation(state)
            if not is_new_confirmation(state, action, excluded):
                return state
        return _freeze(state, action, excluded, reads_context=True)
    return _confirm(state, action, excluded)


def refuse_action_with_exclusion(action: Data, excluded: Exclusion | None) -> None:
    if action is not None and excluded is not None:
        raise ValueError(
            "exclude narrows the recommendation, and a policy of one action has no use for it: "
            "give confirm one of the two"
        )


def refuse_late_confirmation(state: State) -> None:
    if state.guard.issued >= (steps := state.guard.settings.steps):
        raise ValueError(
            f"all {steps} steps have been asked, so none is left for a confirmation: add some with "
            f"{phrase('Trial.extend', 'cpcjax extend')}, or start a new trial and confirm the "
            "action there from its first step"
        )


def is_new_confirmation(state: State, action: Numbers | None, excluded: Exclusion | None) -> bool:
    """On the host: whether `confirm` would change anything."""
    guard, wanted = state.guard, np.asarray(np.nan if action is None else action, state.guard.dtype)
    if guard.comparison is None or not is_frozen(guard):
        return True
    frozen = guard.comparison.policy
    is_same = np.allclose(frozen.action, wanted, rtol=0, atol=0, equal_nan=True)
    is_same = is_same and bool(
        excludes_the_same(frozen.excluded, arrays.cast(excluded, guard.dtype))
    )
    warn_of_second_confirmation(state, is_same)
    return not is_same


def warn_of_second_confirmation(state: State, is_same: bool) -> None:
    """Say what becomes of the evidence so far, if a policy is frozen."""
    guard = state.guard
    if is_same:
        warn("this policy is frozen already, so its confirmation goes on with the evidence it has")
    elif guard.comparison is not None and guard.issued > guard.comparison.start:
        warn(
            "another policy was being confirmed, so this confirmation starts afresh, and must meet "
            f"a stricter standard. The earlier verdict was:\n{verdict(state)}"
        )


def refuse_suggestion_once_frozen(state: State, steps: int = 1) -> None:
    """If any of the next `steps` belongs to a confirmation. Under `jit` it is ignored instead."""
    guard = state.guard
    if guard.comparison is None or not is_concrete(guard):
        return
    with jax.ensure_compile_time_eval():
        if guard.issued + steps > guard.comparison.start:
            raise ValueError(
                "a policy is frozen for confirmation, so a suggestion cannot be taken: leave it "
                "out, or confirm that action"
            )


@_in_its_precision
def verdict(state: State, *, missing: Missing = "worst") -> Verdict:
    """Whether to adopt the policy that `confirm` froze, from the results that are in.

    It may be read after every step. The chance that it ever adopts a policy which breaks a
    constraint is at most 0.05, or 1 − `confidence`. So is the chance that it adopts one which is no
    better than the baseline, with one exception: it cannot see a loss in the objective that is too
    rare to have happened yet. Before `confirm` it is undecided, and says how many steps to keep.

    Args:
        state: The present state.
        missing: With "worst", a decision must hold whatever the missing results were, within their
            limits or else within the values seen. "random" leaves them out, which is sound only if
            their loss had nothing to do with how the units did.
    """
    return _verdict(state, fills_gaps(missing))


def fills_gaps(missing: str) -> bool:
    """The argument `missing`, as the guard takes it."""
    require_choice("missing", missing, "worst", "random")
    return missing == "worst"


def _renewed(state: State, guard: Guard) -> State:
    """A scheduled confirmation that has not begun takes the new calibration, whatever its shape."""
    if guard.comparison is not None and is_concrete(guard):
        with jax.ensure_compile_time_eval():
            guard = guard if is_frozen(guard) else with_policy(guard)
    return replace(state, guard=guard)


@_in_its_precision
def reweight(state: State, contexts: Data) -> State:
    """Weight the calibration rows towards the population of these unlabelled contexts.

    This needs overlap with the history. Where there is none, the bound is infinite and steps fall
    back. Inside a scan, set `Settings.changepoint`, so that the state keeps its structure.
    """
    contexts = state.guard.layout.in_order(contexts, "context", "contexts")
    return _renewed(state, _reweight(state.guard, finite(contexts, "contexts")))


@_in_its_precision
def recalibrate(state: State, history: History) -> State:
    """Replace the calibration rows with fresh outcomes of the baseline. Ŷ and ε stay as they are.

    All rows calibrate, unless `history.train_rows` sets some aside for a later `reweight`. If the
    first history had propensities, these rows may be logged in the same way, and are then weighted
    too. Inside a scan, the fresh rows must not outnumber the old.
    """
    layout = state.guard.layout
    return recalibrate_on(state, read_history(history, layout.names, layout.needs_names)[0])


def recalibrate_on(state: State, history: Runs) -> State:
    """`recalibrate`, on rows that are encoded already."""
    guard = state.guard
    fresh = read_fresh(history, guard.layout, guard.constraints, guard.dtype)
    check_precision(None, history, guard.dtype)
    after = _renewed(state, _recalibrate(guard, fresh, history.train_rows or 0))
    return checked(after) if is_concrete(guard) and not guard.status else after
