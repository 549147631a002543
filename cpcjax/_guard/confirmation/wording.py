"""A verdict in sentences. The command and the report use the same ones."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from cpcjax._messages import phrase

if TYPE_CHECKING:
    from cpcjax._guard.confirmation.verdict import Verdict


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


def why_rejected(verdict: "Verdict") -> str:
    return "it fails a constraint" if verdict.is_unsafe else "it is worse than the baseline"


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
    if verdict._caveats.is_blocked and verdict.steps_left:
        return "the guard can allow no more moves, so this trial can gather no more evidence"
    return None


def headline(verdict: "Verdict") -> str:
    if verdict.is_adopted:
        return (
            "Adopt the policy: offering it is better than the baseline on average, and it meets "
            "every constraint."
        )
    if verdict.is_rejected:
        return f"Reject the policy: {why_rejected(verdict)}."
    if why := dead_end(verdict):
        return f"Undecided on the policy: {why}."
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
    units, controls = "unit" + "s" * (policy != 1), "control" + "s" * (control != 1)
    return f"{policy:,} {units} under the policy and {control:,} {controls}"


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
    if verdict._caveats.is_blocked:
        return f"An answer would have taken about {needed:,.0f} more steps."
    batch = int(verdict._caveats.batch)
    rounds = math.ceil(needed / batch)
    in_rounds = f" (about {rounds:,} round{'s' * (rounds > 1)} of {batch:,})" * (batch > 1)
    text = f"An answer would take about {needed:,.0f} more steps{in_rounds}"
    text += f", and {left:,} are still to come."
    return text + " A new trial can confirm the same action for longer." * (needed > left)
