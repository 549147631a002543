"""On the host: an alarm of the watch, in words. What is unlike the history, and what to do."""

import jax
import numpy as np

from cpcjax._guard import overlap
from cpcjax._guard.regions import CELLS
from cpcjax._guard.state import Guard
from cpcjax._guard.watch import Watch
from cpcjax._inputs.layout import Layout

RENEW = "recalibrate on fresh baseline outcomes from the present population"
NAME_THE_BASELINE = (
    "a history of several treatments is not the baseline's unless it mixes them alike, so keep the "
    "rows of its own action or name it in Weights(baseline_action=...)"
)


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
    return action + labels("context", layout.context, layout.names.context)


def explain_alarm(guard: Guard) -> str | None:
    """The warning that the watch calls for, if any."""
    if guard.watch is None:
        return None
    shifted, strayed = jax.device_get((guard.watch.has_shifted, guard.watch.has_strayed))
    if not (shifted.any() or strayed.any()):
        return None
    baseline = int(np.argmax(shifted if shifted.any() else strayed))
    watch = jax.tree.map(lambda x: x[baseline], jax.device_get(guard.watch))
    labels = column_labels(guard.layout)
    cause, cure = _shift(watch, labels) if shifted.any() else (None, RENEW)
    cause = cause or describe_point(watch.support, watch.odd_one, labels)
    whose = "the history" if len(shifted) == 1 else f"the history of baseline {baseline}"
    which = "every step" if shifted.any() else "each step that is far from it"
    effect = f"{which} falls back, unless the outcome has limits to stand in for the bound"
    if guard.averaged.any():
        effect, cure = f"{which} falls back", "the average cannot be renewed, so start a new trial"
    elif guard.slopes is not None:
        effect += ", or the action is within the vouched slope's reach"
    if not guard.settings.preset._enforces_overlap:
        effect = "these rules go on all the same, and the guarantee no longer holds"
    return f"the steps are unlike {whose} ({cause}), so it cannot bound them: {effect}; {cure}"


def _shift(watch: Watch, labels: list[str]) -> tuple[str | None, str]:
    """The richest gambler's region as a cause, if it lies in one column; and the cure."""
    region, support = int(np.argmax(watch.wealth[:, :-1].sum(axis=0))), watch.support
    column, cell = divmod(region, CELLS)
    if region == len(labels) * (CELLS + 1):
        return None, RENEW
    if column >= len(labels):
        column = region - len(labels) * CELLS
        where = (
            f"where its values, {support.low[column]:.4g} to {support.high[column]:.4g}, are not"
        )
    else:
        cuts = watch.regions.cuts[column]
        low, high = cuts[max((cell - 1) // 2, 0)], cuts[min(cell // 2, len(cuts) - 1)]
        where = f"at {low:.4g}" if low == high else f"between {low:.4g} and {high:.4g}"
        where = {0: f"below {high:.4g}", CELLS - 1: f"above {low:.4g}"}.get(cell, where)
    cure = (
        f"{NAME_THE_BASELINE}, or {RENEW}"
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
