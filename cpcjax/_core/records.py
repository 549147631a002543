"""What passes between the parts of a step."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from cpcjax._math.gp import Posterior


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


class Feedback(NamedTuple):
    """How a step turned out."""

    is_flagged: Bool[Array, ""]
    q: Float[Array, " k"]  # outcome − bound + ω, mirrored when minimising; ω on a fallback
    is_fallback: Bool[Array, ""]  # of the action that was taken


class Beliefs(NamedTuple):
    """The posteriors at one step's points: declared-safe actions, candidates, then the fallback."""

    points: Float[Array, "points d"]
    f: Posterior
    qs: list[Posterior]
    safe: Bool[Array, " points"]


class Choice(NamedTuple):
    action: Float[Array, " d"]
    is_probe: Bool[Array, ""]
    any_safe: Bool[Array, ""]  # whether the safe set held more than the fallback
