"""What passes between the user, the guard and the search."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from cpcjax._inputs.candidates import Box
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.rows import Rows
from cpcjax._inputs.settings import Settings


class Proposal(NamedTuple):
    """An action, and what `tell` needs to judge it. Read it by name: it may gain fields."""

    action: Float[Array, "*action"]  # shaped like one candidate
    is_fallback: Bool[Array, ""]
    reason: Int[Array, ""]  # a `Reason`
    bound: Float[Array, " k"]  # on the baseline's outcome, or the threshold
    beta: Float[Array, ""]
    flags_left: Int[Array, ""]
    prediction: Float[Array, " k"]  # Ŷ at the baseline's action
    context: Float[Array, "*context"]  # shaped like one row of the history; empty if there is none
    baseline_action: Float[Array, "*action"]  # the first baseline's, which is the fallback
    baselines: Float[Array, "m d"] | None = None  # every baseline's action
    step: Int[Array, ""] | None = None  # the steps that came before it
    named: Mapping[str, object] | None = None  # from a `Trial`: the action, by column name


class Feedback(NamedTuple):
    """How a step turned out. Read it by name: it may gain fields."""

    is_flagged: Bool[Array, ""]
    q: Float[Array, " k"]  # outcome − bound + ω, mirrored when minimising; ω on a fallback
    is_fallback: Bool[Array, ""]  # of the action that was taken
    reason: Int[Array, ""] | int = 0  # 0, or the `Reason` why the guarantee may not cover this step
    gain_bound: Float[Array, " k"] | None = None  # below the mean gain so far, for an average


class Brief(NamedTuple):
    """What a search knows at the start. `Search` says which fields are public."""

    candidates: Float[Array, "N d"] | Box
    history: Rows  # all of it: no use that a search makes of a row can touch the guarantee
    steps: int
    key: Array
    safe_actions: Float[Array, "s d"]
    train_rows: int
    first: Rows  # x₀, the last row that the first baseline could have produced; or no row
    constraints: tuple[Constraint, ...]
    settings: Settings  # in a sweep, α, ε, η and ω here are not yet the run's own


class Pending(NamedTuple):
    """The latest steps that left the baseline and whose outcomes are awaited, in no order."""

    action: Float[Array, "P d"]
    context: Float[Array, "P c"]
    is_used: Bool[Array, " P"]  # the other rows are padding


class Terms(NamedTuple):
    """The guard's terms for one step. It is flagged unless outcome ≥ bound − ω in every column.

    An average has no flags. There a step costs bound − outcome, and ω is what each of the steps
    that are left can afford to cost.
    """

    step: Int[Array, ""]  # steps before this one
    context: Float[Array, " c"]
    baseline_action: Float[Array, " d"]  # the fallback
    bound: Float[Array, " k"]  # oriented, like every outcome inside
    prediction: Float[Array, " k"]
    omega: Float[Array, " k"]
    beta: Float[Array, ""]  # at ∞, only the fallback and the declared-safe actions are allowed
    flags_left: Int[Array, ""]
    can_spare_flag: Bool[Array, ""]  # β would still be finite after one more flag
    halt: Int[Array, ""]  # the `Reason` why only the fallback is allowed, or 0
    is_guarded: Bool[Array, ""] | bool  # false for the comparator "bo", whose every wish is taken
    # With a vouched slope: actions (n, d) → whether each is certain to meet each constraint (n, k).
    # One that is certain for all is allowed even at β = ∞, or with an infinite bound.
    is_certain: Callable[[Array], Array] | None = None
    pending: Pending | None = None  # None in a simulation where no outcome is late


class Wish(NamedTuple):
    """What a search would like to do, and what helps to explain it."""

    action: Float[Array, " d"]
    is_probe: Bool[Array, ""]  # the search does not hold it to be safe
    any_safe: Bool[Array, ""]  # the search's safe set held more than the fallback


class Observation(NamedTuple):
    """One finished step, as a search learns of it."""

    step: Int[Array, ""]
    context: Float[Array, " c"]
    action: Float[Array, " d"]
    baseline_action: Float[Array, " d"]
    objective: Float[Array, ""]
    outcome: Float[Array, " k"]  # oriented
    q: Float[Array, " k"]
    is_flagged: Bool[Array, ""]
    is_fallback: Bool[Array, ""]
