"""What passes between the user, the guard and the search.

In shapes, d counts the action's columns, c the context's, k the constraints and m the baselines.
"""

from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from cpcjax._inputs.candidates import Box
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.rows import Rows
from cpcjax._inputs.settings import Settings


class Arm(IntEnum):
    """A step's part in a confirmation. It is negated once another action is said to be taken."""

    NONE = 0  # not evidence
    POLICY = 1
    CONTROL = 2
    SAME_POLICY = 3  # these two where the policy itself takes the baseline's action
    SAME_CONTROL = 4


class Interval(NamedTuple):
    """An estimate, and the range that the true value is expected to lie in.

    Attributes:
        estimate: The best guess. It is NaN if there is nothing to go on.
        low: The lower end of the range, which may be −∞.
        high: Its upper end, which may be ∞.
    """

    estimate: Float[Array, "*targets"]
    low: Float[Array, "*targets"]
    high: Float[Array, "*targets"]


class Proposal(NamedTuple):
    """The action to take for one unit, and why. Read it by name, as it may gain fields.

    The pure functions give JAX arrays, and need the proposal back in `tell`. A `Trial` gives Python
    numbers and NumPy arrays, with a single constraint's values as plain numbers.

    Attributes:
        action: The action to take, shaped like one candidate. From a trial whose actions hold text
            or a logarithmic range, it is a dict by column name, like `named`.
        is_fallback: Whether that is the baseline's action.
        reason: A `Reason`, which says why this action was chosen.
        bound: For each constraint, what the outcome is compared with, in its own units. That is an
            upper bound on the outcome that the baseline would have had (a lower one when
            minimising), or the threshold. Under the average it is the predicted outcome plus a
            small margin, and the step is charged this number less its outcome. Under a randomised
            promise it is the prediction as corrected by the baseline's outcomes so far.
        beta: How cautious the search had to be, in standard deviations. It is 0 while flags are
            rare, and infinite when no more may be risked.
        flags_left: How many more steps the whole run may have flagged.
        prediction: For each constraint, the outcome that the history predicts for the baseline. It
            is NaN where there is no history to predict from.
        context: The unit's context. It is empty if the problem has none.
        baseline_action: The action that the baseline takes; of several baselines, the first's.
        baselines: Every baseline's action, one row each.
        step: How many steps were asked before this one.
        named: From a trial: the action as a dict, in your own column names and types.
        is_open: False if the step was given the baseline's action before its context was looked
            at, as a control is. Such a closed step costs the promise on average nothing.
        arm: The step's part in a confirmation: 0 if it is not evidence, 1 under the policy and 2
            as a control; or 3 and 4 where the policy takes the baseline's action too.
        gain: From `recommend`: the model's estimate of the gain in the objective over the
            baseline's action, with the model's 95% interval. No guarantee stands behind it.
        scale: With `scale=`, its value for this unit under the baseline. Otherwise None.
        control_chance: Under a randomised promise, the chance with which a coin made this step a
            control. It is 0 if the step would have taken the baseline's action anyway, and None
            under the other promises.
    """

    action: Float[Array, "*action"]
    is_fallback: Bool[Array, ""]
    reason: Int[Array, ""]
    bound: Float[Array, " k"]
    beta: Float[Array, ""]
    flags_left: Int[Array, ""]
    prediction: Float[Array, " k"]
    context: Float[Array, "*context"]
    baseline_action: Float[Array, "*action"]
    baselines: Float[Array, "m d"] | None = None
    step: Int[Array, ""] | None = None
    named: Mapping[str, object] | None = None
    is_open: Bool[Array, ""] | bool = True
    arm: Int[Array, ""] | int = 0
    gain: Interval | None = None
    scale: Float[Array, " k"] | None = None
    control_chance: Float[Array, ""] | None = None


class Feedback(NamedTuple):
    """How a step turned out. Read it by name, as it may gain fields.

    Attributes:
        is_flagged: Whether the step may have been more than ω worse than the baseline, and so used
            one flag of the budget. A missing outcome is flagged, unless the step was a fallback.
        q: For each constraint, the room that the outcome had to spare, in its own units: the
            outcome less the bound plus ω, mirrored when minimising. The step is flagged if it is
            below 0. On a fallback it is ω. An average flags no step, whatever its q.
        is_fallback: Whether the action that was taken was the baseline's.
        reason: 0, or the `Reason` why the guarantee may not cover this step.
        gain_bound: For each average, a lower confidence bound on the mean gain in the outcome over
            the baseline so far. It holds at every step at once. It is NaN for other constraints
            and after a failed check, and None if no constraint is an average.
        gain_bound_steps: That bound covers the steps from the first to this one, which are all
            that have been asked. Those still awaited count at their worst.
    """

    is_flagged: Bool[Array, ""]
    q: Float[Array, " k"]
    is_fallback: Bool[Array, ""]
    reason: Int[Array, ""] | int = 0
    gain_bound: Float[Array, " k"] | None = None
    gain_bound_steps: Int[Array, ""] | None = None


class Brief(NamedTuple):
    """What a search is told at the start. The fields that are listed here are public.

    Attributes:
        candidates: The actions to choose from, one row each, or a `Box`.
        history: The past rows, with `context`, `action`, `outcome`, `objective` and `used`. A
            search may use all of them, as nothing that it does can touch the guarantee.
        steps: T, the number of steps in the run.
        key: A random key that is the search's own.
        earlier: Earlier runs of any actions, with the same fields as the history. There may be no
            rows, and a missing outcome or objective is NaN. The guard never sees them.
        is_usual: Which rows of the history some baseline could have produced. The others that are
            `used` took another treatment.
        blocks: For candidates that were drawn from a `Space`, a number for each of the action's
            columns. An action that takes each block of columns from some candidate, not always
            the same one, is in the space too. Otherwise None.
        costs: In a trial with `cost=`, each candidate's cost, which a search should subtract from
            the objectives that it sees. Otherwise None.
    """

    candidates: Float[Array, "N d"] | Box
    history: Rows
    steps: int
    key: Array
    safe_actions: Float[Array, "s d"]
    train_rows: int
    first: Rows  # x₀, the last row that the first baseline could have produced; or no row
    constraints: tuple[Constraint, ...]
    settings: Settings  # in a sweep, α, ε, η and ω here are not yet the run's own
    earlier: Rows
    is_usual: Bool[Array, " n"]
    blocks: tuple[int, ...] | None = None
    has_other_treatments: bool = False  # whether `is_usual` can be false for a row that is used
    costs: Float[Array, " N"] | None = None


class Pending(NamedTuple):
    """The latest steps that left the baseline and whose outcomes are awaited, in no order.

    Attributes:
        action: Their actions, one row each.
        context: Their contexts.
        is_used: Which rows are real. The others are padding.
    """

    action: Float[Array, "P d"]
    context: Float[Array, "P c"]
    is_used: Bool[Array, " P"]


class Terms(NamedTuple):
    """The guard's terms for one step, as a search is handed them. Higher outcomes are better.

    The step is flagged unless outcome ≥ bound − omega for every constraint. An average has no
    flags: there a step costs bound − outcome.

    Attributes:
        step: How many steps were asked before this one.
        context: The unit's context, as a vector.
        baseline_action: The fallback, as a vector.
        bound: What each outcome is compared with.
        prediction: The outcome that the baseline is predicted to have had.
        omega: Each constraint's tolerance. Under the average it is what each of the steps that
            are left can afford to cost.
        beta: The caution that the guard asks for, in standard deviations. At ∞ it allows no action
            that could be flagged.
        flags_left: How many more steps may be flagged.
        pending: The awaited steps, or None in a simulation where no outcome is late.
        is_excluded: A function from actions, of shape (n, d), to whether the user has left each
            one out for this step; or None. The guard refuses those. The fallback is never one.
    """

    step: Int[Array, ""]
    context: Float[Array, " c"]
    baseline_action: Float[Array, " d"]
    bound: Float[Array, " k"]
    prediction: Float[Array, " k"]
    omega: Float[Array, " k"]
    beta: Float[Array, ""]
    flags_left: Int[Array, ""]
    can_spare_flag: Bool[Array, ""]  # β would still be finite after one more flag
    halt: Int[Array, ""]  # the `Reason` why only the fallback is allowed, or 0
    is_guarded: Bool[Array, ""] | bool  # false for the comparator "bo", which is never refused
    # With a Lipschitz constant: actions (n, d) → whether each is certain to meet each constraint,
    # (n, k). One that is certain for all is allowed even at β = ∞, or with an infinite bound.
    is_certain: Callable[[Array], Array] | None = None
    pending: Pending | None = None
    is_excluded: Callable[[Array], Array] | None = None


class Suggestion(NamedTuple):
    """What a search would like to do, and what helps to explain it."""

    action: Float[Array, " d"]
    is_probe: Bool[Array, ""]  # the search does not hold it to be safe
    any_safe: Bool[Array, ""]  # the search's safe set held more than the fallback


class Observation(NamedTuple):
    """One finished step, as a search learns of it. A missing value is NaN.

    Attributes:
        step: How many steps were asked before this one.
        context: The unit's context, as a vector.
        action: The action that was taken, as a vector.
        baseline_action: The action that the baseline would have taken.
        objective: The objective that was seen.
        outcome: Each constraint's outcome, negated where lower is better.
        q: The room that each outcome had to spare, as in `Feedback`.
        is_flagged: Whether the step used a flag.
        is_fallback: Whether it took the baseline's action.
    """

    step: Int[Array, ""]
    context: Float[Array, " c"]
    action: Float[Array, " d"]
    baseline_action: Float[Array, " d"]
    objective: Float[Array, ""]
    outcome: Float[Array, " k"]
    q: Float[Array, " k"]
    is_flagged: Bool[Array, ""]
    is_fallback: Bool[Array, ""]
