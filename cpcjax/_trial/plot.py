"""A trial's progress, as a figure."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cpcjax._inputs.values import Numbers
from cpcjax._messages import for_a_figure
from cpcjax._records import Proposal
from cpcjax._search.interface import has_a_model
from cpcjax._step.step import State, beliefs_at, choice
from cpcjax._tables.encoder import Encoder
from cpcjax._trial.store.events import Event
from cpcjax._trial.store.replay import Replay, Step, walk

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure


class _View(NamedTuple):
    """A search's beliefs about the candidates."""

    points: Float[Array, "N d"]
    safe: Bool[Array, " N"]
    f: Float[Array, "1 2 N"]  # the mean and the standard deviation
    qs: Float[Array, "k 2 N"]


@jax.jit
def _view(state: State, proposal: Proposal) -> _View | None:
    """As they were, or would now be, under this proposal's bound and β."""
    if not has_a_model(choice(state.guard)):
        return None
    seen = beliefs_at(state, proposal)
    return _View(
        seen.actions, seen.is_safe, jnp.stack(seen.gain)[None], jnp.stack(seen.q).transpose(2, 0, 1)
    )


class _Scale(NamedTuple):
    """One of the action's columns, along which a panel places actions."""

    encoder: Encoder
    place_in_row: int

    def place(self, actions: Numbers) -> np.ndarray:
        """The user's own numbers, or for text each level's place among the levels."""
        column = self.encoder.columns[self.place_in_row]
        span = self.encoder.spans[self.place_in_row]
        cells = column.decode(np.asarray(actions)[:, span.start : span.stop])
        return column.find_levels(cells) if column.levels else cells.values

    def mark(self, axis: "Axis") -> None:
        column = self.encoder.columns[self.place_in_row]
        axis.set_label_text(for_a_figure(column.name))
        if column.levels:
            axis.set_ticks(range(len(column.levels)), [for_a_figure(f"{x}") for x in column.levels])
        elif column.log:
            axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]


def plot(initial: Replay, record: Sequence[Event], encoder: Encoder) -> "Figure":
    """For each of the action's columns, the posteriors and the steps; then what has been spent."""
    from matplotlib.figure import Figure

    scales = [_Scale(encoder, i) for i in range(len(encoder.columns))]
    now, safe_sets = _safe_sets(initial, record, scales)
    state, steps = now.state, now.steps
    view = jax.device_get(_view(state, steps[-1].proposal))
    panels: list[Callable[[Axes], None]] = []
    for scale, safe in zip(scales, safe_sets, strict=True):
        if view:
            panels.append(
                partial(_draw_posteriors, view.points, view.f, "Gain in the objective", scale)
            )
            panels.append(partial(_draw_margins, view, scale))
        panels.append(partial(_draw_actions, steps, safe, scale))
    if not state.guard.averaged.all():
        panels.append(partial(_draw_flags, steps, state))
    if state.guard.averaged.any():
        panels.append(partial(_draw_gain, steps, state))
    across = 2 if len(panels) in (2, 4) else 3
    down = -(-len(panels) // across)
    figure = Figure(figsize=(5 * across, 3.5 * down), layout="constrained")
    for i, draw in enumerate(panels, start=1):
        draw(figure.add_subplot(down, across, i))
    return figure


def _safe_sets(
    initial: Replay, record: Sequence[Event], scales: Sequence[_Scale]
) -> tuple[Replay, list[dict[int, np.ndarray]]]:
    """The trial now, and for each column the values that the search held safe at each step."""
    found: list[dict[int, np.ndarray]] = [{} for _ in scales]
    before = initial
    for now in walk(initial, record):
        for asked in filter(None, (now.pending, *list(now.awaited.values())[-1:])):
            if (number := asked.number) in found[0]:
                continue
            if view := jax.device_get(_view(before.state, asked.proposal)):
                for scale, safe in zip(scales, found, strict=True):
                    safe[number] = np.unique(scale.place(view.points)[view.safe])
        before = now
    return before, found


def _draw_margins(view: _View, scale: _Scale, axes: "Axes") -> None:
    _draw_posteriors(view.points, view.qs, "Constraint q", scale, axes)
    axes.axhline(0, color="black", linewidth=0.8)


def _draw_posteriors(points: Array, curves: Array, title: str, scale: _Scale, axes: "Axes") -> None:
    """A curve for a single numeric column, and otherwise a dot for each candidate."""
    places = scale.place(points)
    order, style = np.argsort(places), "-" if points.shape[1] == 1 else "."
    for mean, std in curves:
        axes.errorbar(places[order], mean[order], 2 * std[order], fmt=style, elinewidth=0.4)
    axes.set(title=f"{title} in the last context, ±2σ")
    scale.mark(axes.xaxis)


def _draw_actions(
    steps: Sequence[Step], safe_sets: dict[int, np.ndarray], scale: _Scale, axes: "Axes"
) -> None:
    if safe_sets:
        times = np.repeat(list(safe_sets), [len(s) for s in safe_sets.values()])
        places = np.concatenate(list(safe_sets.values()))
        axes.plot(times, places, "s", color="#cfe8cf", ms=3, label="safe set")
    numbers = np.array([step.number for step in steps])
    taken = scale.place(np.array([step.action for step in steps]))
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
    scale.mark(axes.yaxis)
    axes.legend(fontsize="small", ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.15))


def _draw_flags(steps: Sequence[Step], state: State, axes: "Axes") -> None:
    flags = np.cumsum([step.feedback.is_flagged for step in steps])
    axes.step(np.arange(1, len(steps) + 1), flags, "C3", where="post", label="flags")
    axes.axhline(int(state.budget), color="black", linestyle="--", label="budget")
    axes.set(
        title="Flags against the budget", xlabel="steps told", xlim=(0, state.guard.settings.steps)
    )
    axes.legend(fontsize="small")


def _draw_gain(steps: Sequence[Step], state: State, axes: "Axes") -> None:
    """The bound starts far below zero, so the axis shows its later course."""
    guard = state.guard
    bounds = np.array([step.feedback.gain_bound for step in steps])[:, guard.averaged]
    axes.plot(np.arange(1, len(steps) + 1), bounds)
    axes.axhline(0, color="black", linewidth=0.8)
    floor = np.nanmin(bounds[len(steps) // 8 :], initial=-1.5 * float(guard.omega.max()))
    axes.set(title="Lower confidence bound on the mean gain so far", xlabel="steps told")
    axes.set(xlim=(0, guard.settings.steps), ylim=(floor, None))
