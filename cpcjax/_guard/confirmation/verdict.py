"""The answer at the end of a trial, as a record and in sentences."""

import html
import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cpcjax._inputs.values import is_concrete
from cpcjax._messages import counted, phrase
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
    may_extend: Flag = False  # it is a trial's, which more steps could bring to an answer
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
            return before_confirming(self)
        return "\n".join((headline(self), *findings(self)))

    def _repr_html_(self) -> str | None:
        """For a notebook: the same sentences, with the decision in bold."""
        if not is_concrete(self) or np.ndim(self.steps):
            return None
        first, *rest = map(html.escape, str(self).splitlines())
        first = f"<strong>{first}</strong>" if rest else first
        return f'<div style="max-width:46em">{"".join(f"<p>{x}</p>" for x in (first, *rest))}</div>'


def before_confirming(verdict: "Verdict") -> str:
    """That there is no verdict, and how many steps to keep for one."""
    needed, left = float(verdict.steps_needed), int(verdict.steps_left)
    text = "There is no verdict yet, as no policy has been frozen."
    if np.isinf(needed):
        return f"{text} With these settings, no number of steps is likely to give one."
    return (
        f"{text} To get one, {phrase('call confirm', 'run cpcjax confirm')} while about "
        f"{needed:,.0f} steps are left; this trial has {left:,} left. That many would adopt a "
        "policy that is better by one standard deviation of the noise, and a smaller gain needs "
        "more."
    )


def dead_end(verdict: "Verdict") -> str | None:
    """Why more steps would not end an undecided confirmation, if that is known."""
    if verdict.decision != "undecided":
        return None
    if verdict._caveats.never_moves:
        return "it gives every unit the baseline's action, so there is nothing to compare"
    if verdict._caveats.is_lopsided:
        return "one arm loses more results than the other, so they are not missing at random"
    if verdict.has_too_many_flags:
        return "it cannot be shown safe at this omega"
    if verdict._caveats.is_blocked and verdict.steps_left and not verdict._caveats.may_extend:
        return "the guard can allow no more moves, so this trial can gather no more evidence"
    return None


def headline(verdict: "Verdict") -> str:
    if verdict.is_adopted:
        return (
            "Adopt the policy: offering it is better than the baseline on average, and it meets "
            "every constraint."
        )
    if verdict.is_rejected:
        why = "it fails a constraint" if verdict.is_unsafe else "it is worse than the baseline"
        return f"Reject the policy: {why}."
    if obstacle := dead_end(verdict):
        return f"Undecided on the policy: {obstacle}."
    lacking = ["better than the baseline"] * int(not verdict.objective.low > 0)
    lacking += ["safe"] * int(not verdict.is_safe)
    return f"Undecided: the policy has not yet been shown to be {', or to be '.join(lacking)}."


def findings(
    verdict: "Verdict", outcomes: Sequence[str] = (), objective: str = "the objective"
) -> tuple[str, ...]:
    """The evidence behind a decision in sentences, with these names for what was measured."""
    parts = (
        _benefit(verdict, objective),
        *_mean_losses(verdict, outcomes),
        _violations(verdict),
        _coverage(verdict),
        _departures(verdict),
        _gaps(verdict),
        _outlook(verdict),
    )
    return tuple(filter(None, parts))


def _benefit(verdict: "Verdict", objective: str) -> str:
    estimate, low, high = map(float, verdict.objective)
    if not np.isfinite(low):
        return f"There are too few results so far to bound its gain in {objective}."
    return (
        f"Its mean gain in {objective} is estimated at {estimate:.3g} for each unit, and with "
        f"{100 * float(verdict.confidence):.4g}% confidence lies between {low:.3g} and {high:.3g}. "
        "That range cannot allow for a loss that is too rare to have happened yet."
    )


def _mean_losses(verdict: "Verdict", names: Sequence[str]) -> Iterator[str]:
    losses = np.atleast_1d(verdict.loss_bound)
    for k, (loss, omega) in enumerate(zip(losses, np.atleast_1d(verdict.omega), strict=True)):
        name = names[k] if names else "the outcome" if len(losses) == 1 else f"outcome {k + 1}"
        found = (
            f"worsens by at most {loss:.3g}" if loss > 0 else f"improves by at least {-loss:.3g}"
        )
        if np.isfinite(loss):
            yield (
                f"A separate test of safety finds that on average {name} {found}, "
                f"where a loss of {omega:.3g} is allowed."
            )
        elif np.isinf(loss):
            yield f"There is no bound on the mean loss in {name}."


def _violations(verdict: "Verdict") -> str:
    share, caveats = float(verdict.violation_bound), verdict._caveats
    if np.isnan(share):
        return ""
    if np.isinf(share):
        return "Its violations cannot be bounded, as a check of the assumptions has failed."
    text = (
        f"At most {share:.1%} of units do worse than is tolerable. The limit is "
        f"{100 * float(verdict.alpha):.3g}%."
    )
    if caveats.has_lipschitz:
        text += " That assumes your Lipschitz constant, which nothing has tested."
    if caveats.unseen_epsilon > 0:
        text += " Controls show only the first baseline, so for the others it rests on the history."
    if verdict.has_too_many_flags and not verdict.is_unsafe:
        text += (
            " Too many steps were flagged, or controls beat their bounds, for this bound to come "
            "within the limit. That does not show that the policy does harm: the test fails "
            "whenever omega is small beside the noise. A larger omega, or the promise on average, "
            "could show it safe."
        )
    return text


def _coverage(verdict: "Verdict") -> str:
    steps, evidence, stays = int(verdict.steps), int(verdict.evidence), int(verdict._caveats.stays)
    text = f"This rests on {evidence:,} of the {steps:,} steps of the confirmation that are in."
    if stays:
        text += f" For {stays:,} of those, the policy itself takes the baseline's action."
    if steps > evidence:
        text += (
            f" It does not speak for the other {steps - evidence:,}. They were asked while the "
            "guard could not afford the policy for every unit, or an exclusion or a check of the "
            "assumptions stood in its way."
        )
    return text


def _by_arm(counts: Sequence[int] | np.ndarray) -> str:
    policy, control = map(int, counts)
    return f"{counted(policy, 'unit')} under the policy and {counted(control, 'control')}"


def _departures(verdict: "Verdict") -> str:
    if not np.any(counts := np.asarray(verdict.departures_by_arm)):
        return ""
    return (
        f"Another action than the one offered was taken for {_by_arm(counts)}. Their results count "
        "in the arm that the coin gave them, so these figures compare offering the policy with "
        "offering the baseline, and not taking either."
    )


def _gaps(verdict: "Verdict") -> str:
    if not verdict.missing:
        return ""
    text = f"A result is missing for {_by_arm(np.asarray(verdict.missing_by_arm))}."
    if not verdict._caveats.fills_gaps:
        return (
            f"{text} Those are left out, on your assumption that they are missing at random. If "
            "what was lost depends on how the unit did, these figures can be wrong."
        )
    text += (
        " The figures allow for each of those having been as low or as high as its limits, or "
        "where it has none, as any value seen."
    )
    if verdict.decision == "undecided":
        option = phrase('missing="random"', "--missing random")
        text += f" Add any that you can get. If they were lost by chance, use {option}."
    return text


def _outlook(verdict: "Verdict") -> str:
    needed, left = float(verdict.steps_needed), int(verdict.steps_left)
    if verdict.decision != "undecided":
        return ""
    if np.isinf(needed):
        return "If later steps are like these, no practical number of them would give an answer."
    caveats, batch = verdict._caveats, int(verdict._caveats.batch)
    if caveats.is_blocked and not caveats.may_extend:
        return f"An answer would have taken about {needed:,.0f} more steps."
    rounds = math.ceil(needed / batch)
    in_rounds = f" (about {counted(rounds, 'round')} of {batch:,})" * (batch > 1)
    text = f"An answer would take about {needed:,.0f} more steps{in_rounds}"
    text += f", and {left:,} are still to come."
    extend = phrase("trial.extend", "cpcjax extend")
    if caveats.is_blocked:
        return f"{text} The guard allows no more moves until {extend} adds to the allowance."
    if caveats.may_extend:
        return text + f" Add steps with {extend}, which keeps the evidence." * (needed > left)
    return text + " A new trial can confirm the same action for longer." * (needed > left)
