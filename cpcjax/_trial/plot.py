"""A trial's progress, as a figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cpcjax._guard import ledger
from cpcjax._guard.calibration import Bound
from cpcjax._inputs.columns import Names
from cpcjax._records import Proposal
from cpcjax._search.choose import believe
from cpcjax._step.state import State
from cpcjax._trial.events import Event
from cpcjax._trial.replay import Step, walk

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _View(NamedTuple):
    """A search's beliefs about the candidates, without the fallback."""

    points: Float[Array, "N d"]
    safe: Bool[Array, " N"]
    f: Float[Array, "1 2 N"]  # the mean and the deviation
    qs: Float[Array, "k 2 N"]


@jax.jit
def _view(state: State, proposal: Proposal) -> _View | None:
    """As they were, or would now be, under this proposal's bound and β."""
    guard = state.guard
    bound = Bound(guard.signs * proposal.bound, guard.signs * proposal.prediction, jnp.int32(0))
    baselines = proposal.baseline_action.reshape(1, -1)
    terms = ledger.assess(guard, ledger.Outlook(proposal.context.ravel(), baselines, bound, None))
    if (
        beliefs := believe(state.memory, terms._replace(beta=proposal.beta, bound=bound.value))
    ) is None:
        return None
    f, qs = (jnp.array([(p.mean, p.std) for p in ps])[..., :-1] for ps in ([beliefs.f], beliefs.qs))
    return _View(beliefs.points[:-1], beliefs.safe[:-1], f, qs)


def plot(initial: State, record: Sequence[Event], names: Names) -> "Figure":
    from matplotlib.figure import Figure

    safe_sets = []
    for now in walk(initial, record):
        if now.pending and (view := jax.device_get(_view(now.state, now.pending.proposal))):
            safe_sets.append(np.unique(view.points[view.safe, 0]))
    state, steps = now.state, now.steps
    label = (names.action or ["action"])[0].replace("$", r"\$")
    label += "" if len(steps[0].action) == 1 else " (the first column)"
    view = jax.device_get(_view(state, steps[-1].proposal))
    figure = Figure(figsize=(10, 7 if view else 3.5), layout="constrained")
    panels = figure.subplots(
        2 if view else 1, 2 + (len({*state.guard.averaged}) - 1), squeeze=False
    )
    if view:
        _draw_posteriors(panels[0, 0], view.points, view.f, "Objective f", label)
        _draw_posteriors(panels[0, 1], view.points, view.qs, "Constraint q", label)
        panels[0, 1].axhline(0, color="black", linewidth=0.8)
    _draw_actions(panels[-1, 0], steps, safe_sets, label)
    if not state.guard.averaged.all():
        _draw_flags(panels[-1, 1], steps, state)
    if state.guard.averaged.any():
        _draw_gain(panels[-1, -1 if state.guard.averaged.all() else 2], steps, state)
    for unused in panels[:-1, 2:].ravel():
        unused.remove()
    return figure


def _draw_posteriors(axes: "Axes", points: Array, curves: Array, title: str, label: str) -> None:
    order, style = np.argsort(points[:, 0]), "-" if points.shape[1] == 1 else "."
    for mean, std in curves:
        axes.errorbar(points[order, 0], mean[order], 2 * std[order], fmt=style, elinewidth=0.4)
    axes.set(title=f"{title} in the last context, ±2σ", xlabel=label)


def _draw_actions(
    axes: "Axes", steps: Sequence[Step], safe_sets: list[np.ndarray], label: str
) -> None:
    if safe_sets:
        times = np.repeat(np.arange(1, len(safe_sets) + 1), [len(s) for s in safe_sets])
        axes.plot(times, np.concatenate(safe_sets), "s", color="#cfe8cf", ms=3, label="safe set")
    numbers, taken = np.arange(1, len(steps) + 1), np.array([step.action[0] for step in steps])
    flagged = np.array([step.feedback.is_flagged for step in steps])
    fallback = np.array([step.feedback.is_fallback for step in steps])
    kinds = (
        (~flagged & ~fallback, "C0.", "taken"),
        (fallback, "k+", "fallback"),
        (flagged, "C3x", "flagged"),
    )
    for among, style, name in kinds:
        axes.plot(numbers[among], taken[among], style, label=name)
    axes.set(title="Safe set and actions" if safe_sets else "Actions", xlabel="step", ylabel=label)
    axes.legend(fontsize="small", ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.15))


def _draw_flags(axes: "Axes", steps: Sequence[Step], state: State) -> None:
    flags = np.cumsum([step.feedback.is_flagged for step in steps])
    axes.step(np.arange(1, len(steps) + 1), flags, "C3", where="post", label="flags")
    axes.axhline(int(state.budget), color="black", linestyle="--", label="budget")
    axes.set(title="Flags against the budget", xlabel="step", xlim=(0, state.guard.settings.steps))
    axes.legend(fontsize="small")


def _draw_gain(axes: "Axes", steps: Sequence[Step], state: State) -> None:
    """The bound starts far below zero, so the axis shows its later course."""
    guard = state.guard
    bounds = np.array([step.feedback.gain_bound for step in steps])[:, guard.averaged]
    axes.plot(np.arange(1, len(steps) + 1), bounds)
    axes.axhline(0, color="black", linewidth=0.8)
    floor = np.nanmin(bounds[len(steps) // 8 :], initial=-1.5 * float(guard.omega.max()))
    axes.set(title="Lower confidence bound on the mean gain so far", xlabel="step")
    axes.set(xlim=(0, guard.settings.steps), ylim=(floor, None))
