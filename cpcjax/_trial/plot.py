"""A trial's progress, as a figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cpcjax._guard import ledger
from cpcjax._guard.calibration import Bound
from cpcjax._inputs.values import Data
from cpcjax._records import Proposal
from cpcjax._search.choose import believe
from cpcjax._step.state import State
from cpcjax._trial.events import Event
from cpcjax._trial.replay import Replay, Step, walk
from cpcjax._trial.vocabulary import Vocabulary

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


class _Axis:
    """The action's first column, on which the panels place an action."""

    def __init__(self, words: Vocabulary, size: int) -> None:
        self.coded, name = words.coded("action"), "action"
        if words.action is not None:
            name, size = words.action.names[0], len(words.action.names)
        self.label = _plain_text(name) + " (the first column)" * (size > 1)

    def place(self, actions: Data) -> np.ndarray:
        if self.coded is None:
            return np.asarray(actions)[:, 0]
        first = self.coded.columns[0]
        values = self.coded.decode(actions)[first.name].values
        return np.array([first.levels.index(x) for x in values], int) if first.levels else values

    def mark(self, axis: Data) -> None:
        axis.set_label_text(self.label)
        if self.coded is not None and (levels := self.coded.columns[0].levels):
            axis.set_ticks(range(len(levels)), [_plain_text(str(level)) for level in levels])
        elif self.coded is not None and self.coded.columns[0].log:
            axis.axes.set(**{f"{axis.axis_name}scale": "log"})


def _plain_text(text: str) -> str:
    return text.replace("$", r"\$")


def plot(initial: Replay, record: Sequence[Event], words: Vocabulary) -> "Figure":
    from matplotlib.figure import Figure

    axis = _Axis(words, int(np.prod(initial.state.guard.layout.action)))
    safe_sets, before = {}, initial.state
    for now in walk(initial, record):
        for asked in filter(None, (now.pending, *list(now.awaited.values())[-1:])):
            number = (
                int(before.guard.issued if asked.id is None else np.asarray(asked.proposal.step))
                + 1
            )
            if number not in safe_sets and (view := jax.device_get(_view(before, asked.proposal))):
                safe_sets[number] = np.unique(axis.place(view.points)[view.safe])
        before = now.state
    state, steps = now.state, now.steps
    view = jax.device_get(_view(state, steps[-1].proposal))
    figure = Figure(figsize=(10, 7 if view else 3.5), layout="constrained")
    panels = figure.subplots(
        2 if view else 1, 2 + (len({*state.guard.averaged}) - 1), squeeze=False
    )
    if view:
        _draw_posteriors(panels[0, 0], view.points, view.f, "Objective f", axis)
        _draw_posteriors(panels[0, 1], view.points, view.qs, "Constraint q", axis)
        panels[0, 1].axhline(0, color="black", linewidth=0.8)
    _draw_actions(panels[-1, 0], steps, safe_sets, axis)
    if not state.guard.averaged.all():
        _draw_flags(panels[-1, 1], steps, state)
    if state.guard.averaged.any():
        _draw_gain(panels[-1, -1 if state.guard.averaged.all() else 2], steps, state)
    for unused in panels[:-1, 2:].ravel():
        unused.remove()
    return figure


def _draw_posteriors(axes: "Axes", points: Array, curves: Array, title: str, axis: _Axis) -> None:
    places = axis.place(points)
    order, style = np.argsort(places), "-" if points.shape[1] == 1 else "."
    for mean, std in curves:
        axes.errorbar(places[order], mean[order], 2 * std[order], fmt=style, elinewidth=0.4)
    axes.set(title=f"{title} in the last context, ±2σ")
    axis.mark(axes.xaxis)


def _draw_actions(
    axes: "Axes", steps: Sequence[Step], safe_sets: dict[int, np.ndarray], axis: _Axis
) -> None:
    if safe_sets:
        times = np.repeat(list(safe_sets), [len(s) for s in safe_sets.values()])
        places = np.concatenate(list(safe_sets.values()))
        axes.plot(times, places, "s", color="#cfe8cf", ms=3, label="safe set")
    numbers = np.array([step.number for step in steps])
    taken = axis.place(np.array([step.action for step in steps]))
    flagged = np.array([step.feedback.is_flagged for step in steps])
    fallback = np.array([step.feedback.is_fallback for step in steps])
    kinds = (
        (~flagged & ~fallback, "C0.", "taken"),
        (fallback, "k+", "fallback"),
        (flagged, "C3x", "flagged"),
    )
    for among, style, name in kinds:
        axes.plot(numbers[among], taken[among], style, label=name)
    axes.set(title="Safe set and actions" if safe_sets else "Actions", xlabel="step")
    axis.mark(axes.yaxis)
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
