"""A trial's log as a table, and its progress as a figure."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from cpcjax._core import optimizer
from cpcjax._core.reasons import Reason
from cpcjax._core.records import Proposal
from cpcjax._core.rows import signs
from cpcjax._core.state import State
from cpcjax._trial import events
from cpcjax._trial.events import Event, Step

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


def _columns(field: str, values: Any, names: tuple[str, ...] | None) -> dict[str, float]:
    """`field`, or `field_NAME` for each of several. With the prefix, no name reads as a formula."""
    values = np.ravel(values)
    if len(values) == 1 and field != "context":
        return {field: values[0]}
    labels = names if names and len(names) == len(values) else range(len(values))
    return {f"{field}_{label}": value for label, value in zip(labels, values, strict=True)}


def log(steps: tuple[Step, ...], names: dict[str, Any]) -> "pandas.DataFrame":
    import pandas

    rows = []
    for number, step in enumerate(steps, start=1):
        proposal, result = step.proposal, step.result
        action = proposal.action if result["action"] is None else result["action"]
        rows.append(
            {
                "step": number,
                "at": pandas.Timestamp(result["at"]),
                **_columns("context", proposal.context, names["context"]),
                **_columns("baseline_action", proposal.baseline_action, names["action"]),
                **_columns("proposed_action", proposal.action, names["action"]),
                **_columns("action", action, names["action"]),
                "objective": result["objective"],
                **_columns("outcome", result["outcome"], names["outcome"]),
                **_columns("bound", proposal.bound, names["outcome"]),
                **_columns("q", step.feedback.q, names["outcome"]),
                "beta": float(proposal.beta),
                "flags_left": int(proposal.flags_left),
                "reason": Reason(int(proposal.reason)).name,
                "is_fallback": bool(step.feedback.is_fallback),
                "is_flagged": bool(step.feedback.is_flagged),
                "is_overridden": step.overridden,
                "corrected_from": "; ".join(map(_as_told, result.get("replaced", []))),
            }
        )
    return pandas.DataFrame(rows, columns=None if rows else ["step"])


def _as_told(event: Event) -> str:
    told = (name for name in ("objective", "outcome", "action") if event[name] is not None)
    return ", ".join(f"{name}={np.squeeze(event[name])}" for name in told) + f" at {event['at']}"


@jax.jit
def _beliefs(state: State, proposal: Proposal) -> tuple[Array, list[tuple[Array, Array]], Array]:
    bound = signs(state.constraints, state.dtype) * proposal.bound
    context, baseline = proposal.context.ravel(), proposal.baseline_action.ravel()
    points, f, qs, safe = optimizer.believe(state, context, baseline, bound, proposal.beta)
    return points[:-1], [(p.mean[:-1], p.std[:-1]) for p in (f, *qs)], safe[:-1]


def plot(initial: State, record: list[Event], names: dict[str, Any]) -> "Figure":
    from matplotlib.figure import Figure

    safe_sets = []
    for now in events.walk(initial, record):
        if now.pending is not None:
            points, _, safe = jax.device_get(_beliefs(now.state, now.pending))
            safe_sets.append(np.unique(points[safe, 0]))
    state, steps = now.state, now.steps
    points, posteriors, _ = jax.device_get(_beliefs(state, steps[-1].proposal))
    order, label = np.argsort(points[:, 0]), (names["action"] or ["action"])[0].replace("$", r"\$")
    label += "" if points.shape[1] == 1 else " (the first column)"
    figure = Figure(figsize=(10, 7), layout="constrained")
    (objective, constraint), (safe_set, budget) = figure.subplots(2, 2)

    for axes, curves in ((objective, posteriors[:1]), (constraint, posteriors[1:])):
        for mean, std in curves:
            style = "-" if points.shape[1] == 1 else "."
            axes.errorbar(points[order, 0], mean[order], 2 * std[order], fmt=style, elinewidth=0.4)
    constraint.axhline(0, color="black", linewidth=0.8)
    objective.set(title="Objective f in the last context, ±2σ", xlabel=label)
    constraint.set(title="Constraint q in the last context, ±2σ", xlabel=label)

    numbers = np.arange(1, len(steps) + 1)
    times = np.repeat(np.arange(1, len(safe_sets) + 1), [len(s) for s in safe_sets])
    safe_set.plot(
        times, np.concatenate(safe_sets), "s", color="#cfe8cf", markersize=3, label="safe set"
    )
    taken = np.array(
        [
            np.ravel(s.proposal.action if s.result["action"] is None else s.result["action"])[0]
            for s in steps
        ]
    )
    flagged = np.array([s.feedback.is_flagged for s in steps])
    fallback = np.array([s.feedback.is_fallback for s in steps])
    kinds = (
        (~flagged & ~fallback, "C0.", "taken"),
        (fallback, "k+", "fallback"),
        (flagged, "C3x", "flagged"),
    )
    for among, style, name in kinds:
        safe_set.plot(numbers[among], taken[among], style, label=name)
    safe_set.set(title="Safe set and actions", xlabel="step", ylabel=label)
    safe_set.legend(fontsize="small", ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.15))

    budget.step(numbers, np.cumsum(flagged), "C3", where="post", label="flags")
    budget.axhline(int(state.budget), color="black", linestyle="--", label="budget")
    budget.set(title="Flags against the budget", xlabel="step", xlim=(0, state.settings.steps))
    budget.legend(fontsize="small")
    return figure
