"""On the host: why steps fall back or a run cannot start, in words, with what to do about it."""

import math
from collections import Counter
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from cpcjax._guard.confirm import is_frozen
from cpcjax._guard.monitors import overlap
from cpcjax._guard.monitors.shift import CELLS, ShiftMonitor
from cpcjax._guard.state import Guard
from cpcjax._inputs.rows import Layout
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.values import is_concrete
from cpcjax._messages import phrase
from cpcjax._reasons import Reason
from cpcjax._records import Proposal

LEAST_ROUND = 4  # a smaller one that falls back is not worth a warning
RENEW = "recalibrate on fresh baseline outcomes from the present population"


def name_the_baseline() -> str:
    return (
        "a history of several treatments is not the baseline's unless it mixes them alike, so keep "
        "the rows of its own action or name it "
    ) + phrase("in Weights(baseline_action=...)", "with --baseline")


def column_labels(layout: Layout) -> list[str]:
    """What to call each column of a point: the action's, then the context's."""

    def labels(
        what: str, shape: tuple[int, ...] | None, names: tuple[str, ...] | None
    ) -> list[str]:
        size = 0 if shape is None else int(np.prod(shape))
        if names and len(names) == size:
            return [f"{what} {name!r}" for name in names]
        return [what] if size == 1 else [f"{what} column {i}" for i in range(size)]

    action = labels("baseline_action", layout.action, layout.names.action)
    action = [x for i, x in enumerate(action) if i not in layout.added_columns]
    return action + labels("context", layout.context, layout.names.context)


def explain_alarm(guard: Guard) -> str | None:
    """The warning that the monitors call for, if any."""
    if guard.monitors.outcome is not None and guard.monitors.outcome.has_risen:
        return f"{Reason.OUTCOME_SHIFT}. Until then, every step falls back."
    if (monitor := guard.monitors.shift) is None:
        return None
    shifted, strayed = jax.device_get((monitor.has_shifted, monitor.has_strayed))
    if not (shifted.any() or strayed.any()):
        return None
    baseline = int(np.argmax(shifted if shifted.any() else strayed))
    monitor = jax.tree.map(lambda x: x[baseline], jax.device_get(monitor))
    labels = column_labels(guard.layout)
    cause, cure = _shift(monitor, labels) if shifted.any() else (None, RENEW)
    cause = cause or describe_point(monitor.support, monitor.odd_one, labels)
    whose = "the history" if len(shifted) == 1 else f"the history of baseline {baseline}"
    which = "every step" if shifted.any() else "each step that is far from it"
    effect = f"{which} falls back, unless the outcome has limits to stand in for the bound"
    if guard.settings.confidence is not None:
        cure = "a trial with confidence cannot be renewed, so start a new one"
    if guard.ledgers.average is not None:
        effect, cure = f"{which} falls back", "the average cannot be renewed, so start a new trial"
    elif guard.lipschitz is not None:
        effect += ", or the Lipschitz constant shows the action to be safe"
    if not guard.settings._switches.enforces_overlap:
        effect = "these rules go on all the same, and the guarantee no longer holds"
    return f"the steps are unlike {whose} ({cause}), so it cannot bound them: {effect}; {cure}"


def _shift(monitor: ShiftMonitor, labels: list[str]) -> tuple[str | None, str]:
    """The region whose bets have won most, as a cause, if it lies in one column; and the cure."""
    region, support = int(np.argmax(monitor.wealth[:, :-1].sum(axis=0))), monitor.support
    column, cell = divmod(region, CELLS)
    if region == len(labels) * (CELLS + 1):
        return None, RENEW
    if column >= len(labels):
        column = region - len(labels) * CELLS
        where = (
            f"where its values, {support.low[column]:.4g} to {support.high[column]:.4g}, are not"
        )
    else:
        cuts = monitor.regions.cuts[column]
        low, high = cuts[max((cell - 1) // 2, 0)], cuts[min(cell // 2, len(cuts) - 1)]
        where = f"at {low:.4g}" if low == high else f"between {low:.4g} and {high:.4g}"
        where = {0: f"below {high:.4g}", CELLS - 1: f"above {low:.4g}"}.get(cell, where)
    cure = (
        f"{name_the_baseline()}, or {RENEW}"
        if column < support.action_size
        else f"{RENEW}, or reweight"
    )
    return f"{labels[column]} is far more often {where}", cure


def describe_point(support: overlap.Support, point: jax.Array, labels: list[str]) -> str:
    """The columns that make a point far: on their own, or else together."""
    gaps = np.asarray(overlap.novelty(support, point).gaps)
    limits = np.where(np.arange(len(gaps)) < support.action_size, *support.limits[:2])
    if alone := [j for j in np.argsort(-gaps)[:3] if gaps[j] > min(limits[j], 0.25)]:
        low, high = support.low, support.high
        return ", ".join(
            f"{labels[j]} is {point[j]:.4g}, and the history has "
            + (f"only {low[j]:.4g}" if low[j] == high[j] else f"{low[j]:.4g} to {high[j]:.4g}")
            + (" but nothing near that" if low[j] < point[j] < high[j] else "")
            for j in alone
        )
    offsets = np.asarray(support.whiten(point) - support.whitened)[np.asarray(support.used)]
    if not len(offsets):
        return "it has no rows"
    # The columns whose change would bring the point nearer fastest.
    pull = np.abs(support.whitener @ offsets[np.argmin(np.sum(offsets**2, axis=1))])
    together = [labels[j] for j in sorted(np.argsort(-pull)[:4]) if pull[j] >= 0.3 * pull.max()]
    return f"the history has no such combination of {' and '.join(together)}"


def explain_round(guard: Guard, proposals: Sequence[Proposal]) -> str | None:
    """If most of a round fell back: why, and what would free it.

    Controls and scheduled steps are meant to fall back, and are not counted.
    """
    intended = Reason.CONTROL, Reason.SCHEDULED
    reasons = [Reason(int(proposal.reason)) for proposal in proposals]
    tried = [reason for reason in reasons if reason not in intended]
    refused = Counter(reason for reason in tried if reason > Reason.PROBE)
    if len(proposals) < LEAST_ROUND or 2 * refused.total() <= len(tried):
        return None
    ((reason, count),) = refused.most_common(1)
    why, moved = str(reason), len(tried) - refused.total()
    if reason is Reason.BASELINE_CHOSEN and guard.comparison and is_frozen(guard):
        why = (
            "the frozen policy itself gives them the baseline's action, so they show nothing of "
            "any other. To test another action on such units, confirm that action"
        )
    elif reason is Reason.BASELINE_CHOSEN:
        why += ". Nothing is wrong with the trial: only better candidates would change that"
    elif reason is Reason.AWAITING:
        limit, cures = "the flags that are left", "a larger alpha, a Lipschitz constant"
        if guard.averaged.any() and guard.most_flags < max(int(guard.schedule.budget), 1):
            limit, cures = "the allowance that is left", "a larger omega, narrower limits"
        why = (
            "an awaited step counts as the worst that it could be, and the steps now awaited "
            f"would use up {limit}. Good results free it again as you tell them. Smaller rounds, "
            f"{cures} or a longer trial would let more of each round move"
        )
    return (
        f"only {moved} of these {len(proposals)} units leave the baseline. For {count} "
        f"the reason is {reason.name}: {why}"
    )


def explain_settings(settings: Settings, alpha_prime: float, total_epsilon: float) -> str:
    """Why these settings have no schedule, and which η, T or α would have one."""
    steps, alpha = settings.steps, float(settings.alpha)
    if total_epsilon >= alpha * (1 - 1e-6):
        return (
            f"the bounds' epsilons sum to {total_epsilon:.4g}, which leaves nothing of "
            f"alpha = {alpha:.4g}: lower epsilon or raise alpha"
        )
    needed = 1.001 if settings.eta is None else 1 + 1 / float(settings.eta)
    least_alpha = alpha + needed / steps - alpha_prime
    cures = [f"alpha >= {_round_up(least_alpha)}"] if least_alpha <= 1 else []
    if settings.confidence is not None:
        cures += ["a lower confidence", "a lower epsilon with more history", "more steps"]
    else:
        cures.insert(0, f"steps >= {math.ceil(needed / alpha_prime - 1e-4)}")
    if steps * alpha_prime > 1.001:
        cures.insert(0, f"eta >= {_round_up(1 / (steps * alpha_prime - 1))}")
    least = "over 1" if settings.eta is None else f"at least 1 + 1/eta = {needed:.4g}"
    return (
        f"no guarantee is possible: steps * alpha' = {steps * alpha_prime:.4g} must be {least}; "
        f"use {', or '.join(cures)}. Here alpha' is the part of alpha that is left for flags"
    )


def _round_up(value: float) -> str:
    return f"{math.ceil(value * 1000 - 1e-3) / 1000:g}"


def refuse_halted(guard: Guard) -> None:
    """Raise the guard's status, if that is known to be an error."""
    if is_concrete(guard) and int(guard.status):
        raise_for_status(
            guard.status, guard.settings, guard.schedule.alpha_prime, guard.total_epsilon
        )


def raise_for_status(status: Array, settings: Settings, alpha_prime: Array, epsilon: Array) -> None:
    """On the host: turn a status code into an error that names the cause and the cure."""
    if status == Reason.INVALID_SETTINGS:
        raise ValueError(explain_settings(settings, float(alpha_prime), float(epsilon)))
    if status:
        raise ValueError(str(Reason(int(status))))
