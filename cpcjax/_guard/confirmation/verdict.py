"""The answer at the end of a trial, and how it reads."""

import html
from collections.abc import Sequence
from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._inputs.values import is_concrete
from cpcjax._records import Interval


class Verdict(eqx.Module):
    """Whether to adopt the policy that `confirm` froze. Print it to read it in plain sentences.

    It may be read after every step, and the trial may be stopped as soon as it decides. A gain is
    the policy's result less the baseline's, and is positive where the policy is better, also for
    an outcome that is minimised. The verdict speaks for the units that are `evidence`.

    Attributes:
        is_started: Whether a policy has been frozen. Until then there is no evidence.
        is_adopted: The objective is shown to gain, and every constraint is shown to hold.
        is_rejected: The objective is shown to lose, or a constraint is shown to fail.
        objective: The mean gain in the objective for a unit, with `estimate`, `low` and `high`.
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
        confidence: The chance with which each interval and bound holds, at all steps at once.
        steps: How many steps of the confirmation have been read. They are read in the order of
            asking, up to the first one whose outcome is awaited.
        evidence: How many of those count. On the others the guard would not have allowed the
            policy's action, or an exclusion stood in its way.
        missing: How many of the evidence lack a result, or took another action than they were
            given. They count as the worst for safety, and are left out of the gains.
        steps_left: How many steps of the trial are still to be asked or read.
        steps_needed: About how many more steps an answer would take; 0 once there is one, and ∞ if
            the evidence points to none. While there is little evidence, it is the number that
            would adopt a policy that is better by one standard deviation of the noise.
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

    @property
    def decision(self) -> Literal["adopt", "reject", "undecided"]:
        """The decision as a word. Under `jit` or `vmap`, read `is_adopted` and `is_rejected`."""
        return "adopt" if self.is_adopted else "reject" if self.is_rejected else "undecided"

    def __str__(self) -> str:
        if not is_concrete(self) or np.ndim(self.steps):
            return repr(self)
        if not self.is_started:
            return f"There is no verdict yet, as no policy has been frozen. {_advice(self)}"
        return "\n".join((_headline(self), *findings(self)))

    def _repr_html_(self) -> str | None:
        """For a notebook: the same sentences, with the decision in bold."""
        if not is_concrete(self) or np.ndim(self.steps):
            return None
        first, *rest = map(html.escape, str(self).splitlines())
        first = f"<strong>{first}</strong>" if rest else first
        return f'<div style="max-width:46em">{"".join(f"<p>{x}</p>" for x in (first, *rest))}</div>'


def findings(
    verdict: Verdict, outcomes: Sequence[str] = (), objective: str = "the objective"
) -> tuple[str, ...]:
    """The evidence behind a decision in sentences, with these names for what was measured."""
    parts = _benefit(verdict, objective), *_safety(verdict, outcomes), _coverage(verdict)
    return tuple(filter(None, (*parts, _outlook(verdict))))


def _advice(verdict: Verdict) -> str:
    needed, left = float(verdict.steps_needed), int(verdict.steps_left)
    if np.isinf(needed):
        return "With these settings, no number of steps is likely to give one."
    return (
        f"To get one, call confirm while about {needed:,.0f} steps are left; this trial has "
        f"{left:,} left. That many would adopt a policy that is better by one standard deviation "
        "of the noise, and a smaller gain needs more."
    )


def _headline(verdict: Verdict) -> str:
    if verdict.is_adopted:
        return "Adopt the policy: it is better than the baseline, and it meets every constraint."
    if verdict.is_rejected:
        why = "it fails a constraint" if verdict.is_unsafe else "it is worse than the baseline"
        return f"Reject the policy: {why}."
    lacking = ["better than the baseline"] * int(not verdict.objective.low > 0)
    lacking += ["safe"] * int(not verdict.is_safe)
    return f"Undecided: the policy has not yet been shown to be {', or to be '.join(lacking)}."


def _benefit(verdict: Verdict, objective: str) -> str:
    estimate, low, high = map(float, verdict.objective)
    if not np.isfinite(low):
        return f"There are too few results so far to bound its gain in {objective}."
    return (
        f"Its gain in {objective} is {estimate:.3g} for each unit, and with "
        f"{100 * float(verdict.confidence):.4g}% confidence between {low:.3g} and {high:.3g}."
    )


def _safety(verdict: Verdict, names: Sequence[str]) -> list[str]:
    lines, losses = [], np.atleast_1d(verdict.loss_bound)
    for k, (loss, omega) in enumerate(zip(losses, np.atleast_1d(verdict.omega), strict=True)):
        name = names[k] if names else "the outcome" if len(losses) == 1 else f"outcome {k + 1}"
        found = (
            f"worsens by at most {loss:.3g}" if loss > 0 else f"improves by at least {-loss:.3g}"
        )
        if np.isfinite(loss):
            lines.append(
                f"A separate test of safety finds that on average {name} {found}, "
                f"where a loss of {omega:.3g} is allowed."
            )
        elif np.isinf(loss):
            lines.append(f"There is no bound on the mean loss in {name}.")
    if np.isinf(share := float(verdict.violation_bound)):
        lines.append("Its violations cannot be bounded, as a check of the assumptions has failed.")
    elif not np.isnan(share):
        allowed = 100 * float(verdict.alpha)
        lines.append(
            f"At most {share:.1%} of units do worse than is tolerable. The limit is {allowed:.3g}%."
        )
    return lines


def _coverage(verdict: Verdict) -> str:
    steps, evidence, missing = int(verdict.steps), int(verdict.evidence), int(verdict.missing)
    text = f"This rests on {evidence:,} of the {steps:,} steps of the confirmation that are in."
    if steps > evidence:
        text += (
            f" It does not speak for the other {steps - evidence:,} units, as the guard would not "
            "have allowed the policy's action there, or an exclusion stood in its way."
        )
    if missing:
        text += (
            f" For {missing:,} of them a result is missing or another action was taken, so they "
            "count as the worst for safety and are left out of the gain."
        )
    return text


def _outlook(verdict: Verdict) -> str:
    needed, left = float(verdict.steps_needed), int(verdict.steps_left)
    if verdict.decision != "undecided":
        return ""
    if np.isinf(needed):
        return "If later steps are like these, no practical number of them would give an answer."
    text = f"An answer would take about {needed:,.0f} more steps, and {left:,} are still to come."
    return text + " A new trial can confirm the same action for longer." * (needed > left)
