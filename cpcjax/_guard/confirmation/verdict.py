"""The answer at the end of a trial."""

import html
from typing import Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._guard.confirmation import wording
from cpcjax._inputs.values import is_concrete
from cpcjax._records import Interval

Flag = Bool[Array, ""] | bool


class Caveats(NamedTuple):
    """What else a verdict's sentences must mention."""

    stays: Int[Array, ""] | int = 0  # evidence at which the policy takes the baseline's action
    never_moves: Flag = False  # it is a rule that does so for every unit
    fills_gaps: Flag = True  # false if results are assumed to be missing at random
    is_lopsided: Flag = False  # they are assumed so, and yet one arm loses more of them
    is_blocked: Flag = False  # the guard can allow no later step to be evidence
    has_lipschitz: Flag = False
    batch: Int[Array, ""] | int = 1  # the steps in a round
    unseen_epsilon: Float[Array, ""] | float = 0.0  # what `violation_bound` takes from the history


class Verdict(eqx.Module):
    """Whether to adopt the policy that `confirm` froze. Print it to read it in plain sentences.

    It may be read after every step, and the trial may be stopped as soon as it decides. It is about
    *offering* the policy to units like those that are `evidence`: a result counts in the arm that
    the coin gave it, whatever action was then taken. A gain is the policy's result less the
    baseline's, and is positive where the policy is better, also for an outcome that is minimised.

    Attributes:
        is_started: Whether a policy has been frozen. Until then there is no evidence.
        is_adopted: The objective is shown to gain, and every constraint is shown to hold.
        is_rejected: The objective is shown to lose, or a constraint is shown to fail.
        objective: The mean gain in the objective for a unit, with `estimate`, `low` and `high`.
            The estimate is from the known results, and the two ends allow for the missing ones.
        outcome: The same for the outcome, with one entry for each constraint.
        is_safe: Every constraint is shown to hold.
        is_unsafe: Some constraint is shown to fail.
        loss_bound: For each average, an upper bound on the mean loss in its outcome's units. It
            must be at most `omega`. It is NaN for the other constraints.
        violation_bound: An upper bound on the share of units that are more than ω worse than
            under the baseline, or past a threshold. It must be at most `alpha`. It is NaN if every
            constraint is an average.
        omega: Each constraint's tolerance.
        alpha: The limit on the share of violations.
        confidence: The chance with which each interval and bound holds, at all steps at once. The
            two bounds on harm are exact. The intervals are exact if all units gain the same, and
            otherwise cannot see a loss that is too rare to have happened yet.
        steps: How many steps of the confirmation have been read. They are read in the order of
            asking, up to the first one whose outcome is awaited.
        evidence: How many of those count. The others were asked while the guard could not afford
            the policy for every unit, or are of units that `recommend` would not offer it to.
        missing: How many of the evidence lack a result. Steps at which the policy itself takes the
            baseline's action gain nothing whatever their result, and are not counted.
        steps_left: How many steps of the trial are still to be asked or read.
        steps_needed: About how many more steps an answer would take; 0 once there is one, and ∞ if
            the evidence points to none. While there is little evidence, it is the number that
            would adopt a policy with the gain that a trial's model expects, or otherwise one that
            is better by one standard deviation of the noise.
        missing_by_arm: `missing` as two counts: under the policy, and among the controls.
        departures_by_arm: In the same way, how many took another action than they were offered.
        has_too_many_flags: So many steps are flagged, or controls beat their bounds, that the
            policy cannot be shown to be safe at this ω. That does not show it to be unsafe.
    """

    is_started: Bool[Array, ""]
    is_adopted: Bool[Array, ""]
    is_rejected: Bool[Array, ""]
    objective: Interval
    outcome: Interval
    is_safe: Bool[Array, ""]
    is_unsafe: Bool[Array, ""]
    loss_bound: Float[Array, " k"]
    violation_bound: Float[Array, ""]
    omega: Float[Array, " k"]
    alpha: Float[Array, ""]
    confidence: Float[Array, ""]
    steps: Int[Array, ""]
    evidence: Int[Array, ""]
    missing: Int[Array, ""]
    steps_left: Int[Array, ""]
    steps_needed: Float[Array, ""]
    missing_by_arm: Int[Array, " 2"] | tuple[int, int] = (0, 0)
    departures_by_arm: Int[Array, " 2"] | tuple[int, int] = (0, 0)
    has_too_many_flags: Flag = False
    _caveats: Caveats = eqx.field(default=Caveats(), repr=False)

    @property
    def decision(self) -> Literal["adopt", "reject", "undecided"]:
        """The decision as a word. Under `jit` or `vmap`, read `is_adopted` and `is_rejected`."""
        return "adopt" if self.is_adopted else "reject" if self.is_rejected else "undecided"

    def __str__(self) -> str:
        if not is_concrete(self) or np.ndim(self.steps):
            return repr(self)
        if not self.is_started:
            return wording.before_confirming(self)
        return "\n".join((wording.headline(self), *wording.findings(self)))

    def _repr_html_(self) -> str | None:
        """For a notebook: the same sentences, with the decision in bold."""
        if not is_concrete(self) or np.ndim(self.steps):
            return None
        first, *rest = map(html.escape, str(self).splitlines())
        first = f"<strong>{first}</strong>" if rest else first
        return f'<div style="max-width:46em">{"".join(f"<p>{x}</p>" for x in (first, *rest))}</div>'
