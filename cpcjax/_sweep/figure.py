"""A sweep as a figure for a paper. Bars and bands are 95% t-intervals over the seeds."""

import io
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cpcjax._host.files import PathLike, as_path, write_atomically
from cpcjax._messages import for_a_figure
from cpcjax._sweep.grid import in_words, points
from cpcjax._sweep.summary import METHOD_AXIS, for_each_run, interval

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart. The marks serve in grey too.
COLOURS = "#0072b2", "#009e73", "#d55e00", "#cc79a7", "#e69f00", "#56b4e9", "#000000"
MARKS, DASHES = "oxs^vDP*", ("-", ":", "--", "-.")
USUAL = "violations", "fallbacks", "best_safe_objective", "regret"
SHARES = {  # counts of steps, which are drawn as shares of them
    "violations": "share of violations",
    "flagged": "share of flags",
    "fallbacks": "share of fallbacks",
    "miscovered": "share of bounds that missed",
}
PANEL = 2.4, 2.0  # inches
MOST_ROWS = 200


def plot_sweep(
    runs: "xarray.Dataset",
    *,
    x: str | None = None,
    metrics: Sequence[str] | None = None,
    path: PathLike | None = None,
) -> "Figure":
    """Draw each metric against one axis, with a line for each method.

    Every combination of the other axes gets a row of panels, so no value is left out or averaged
    away. To draw fewer, select them first with `runs.sel`.

    Args:
        runs: What `sweep` or `load_sweep` returned, or a selection from it.
        x: The axis to draw along. By default it is the one with most values. With "step", traces
            are drawn over the course of a run.
        metrics: As for `summarise`. By default they are the violations, the fallbacks, the best
            safe objective, and the regret or else the mean objective.
        path: A file to save it to, whose name ends in .pdf, .svg or .png. Text stays text there.

    Returns:
        A matplotlib figure, which needs no display and changes no global style.
    """
    from matplotlib.figure import Figure

    usual = [x if x in runs or x != "regret" else "mean_objective" for x in USUAL]
    names = [metrics] if isinstance(metrics, str) else metrics or usual
    found = {name: _metric(runs, name, x) for name in names}
    dims = dict.fromkeys(str(x) for values in found.values() for x in values.dims[:-1])
    axes = {name: runs[name].values for name in dims if name != METHOD_AXIS}
    if x is not None and x not in dims:
        raise ValueError(f"x is {x!r}, which is no axis of these metrics: choose from {list(dims)}")
    x = x or max(
        (k for k in axes if len(axes[k]) > 1), key=lambda k: len(axes[k]), default=METHOD_AXIS
    )
    rows = points({name: values for name, values in axes.items() if name != x})
    if len(rows) > MOST_ROWS:
        raise ValueError(f"the figure would have {len(rows):,} rows: select fewer with runs.sel")
    size = PANEL[0] * max(len(found), 1.5), PANEL[1] * len(rows) + 0.4
    figure = Figure(figsize=size, layout="constrained")
    panels = figure.subplots(len(rows), len(found), squeeze=False, sharey="col")
    for (row, point), (column, name) in itertools.product(enumerate(rows), enumerate(found)):
        here = found[name].sel({k: point[k] for k in point if k in found[name].dims})
        panel = panels[row, column]
        _draw(panel, here, x, runs)
        _add_reference(panel, name, runs.sel(point))
        panel.set_title(for_a_figure(in_words(point)), fontsize=8)
        panel.set_ylabel(for_a_figure(SHARES.get(name, name.replace("_", " "))), fontsize=8)
    handles = {
        line.get_gid(): line for panel in panels.flat for line in panel.lines if line.get_gid()
    }
    figure.legend(
        list(handles.values()),
        list(map(for_a_figure, handles)),
        loc="outside lower center",
        ncols=int(size[0] // 1.1),
        frameon=False,
        fontsize=8,
    )
    if path is not None:
        save_figure(figure, as_path(path))
    return figure


def _metric(runs: "xarray.Dataset", name: str, x: str | None) -> "xarray.DataArray":
    values = for_each_run(runs, name, keep=x)
    if name in SHARES:
        return values / (runs["steps"] if "steps" in runs.coords else runs.attrs["steps"])
    if name in ("best_safe_objective", "mean_objective") and "baseline_objective" in runs:
        luck = runs["baseline_objective"] - runs["baseline_objective"].mean("seed")
        return values - luck  # the same mean, with the interval of the gain over the baseline
    return values


def _draw(panel: "Axes", values: "xarray.DataArray", x: str, runs: "xarray.Dataset") -> None:
    """Lines with bands along an axis of numbers, and points with bars along one of choices."""
    lacking = {k: np.atleast_1d(runs[k].values) for k in (x, METHOD_AXIS) if k not in values.dims}
    values = values.reset_coords(drop=True).expand_dims(lacking)
    places, labels = values[x].values, values[METHOD_AXIS].values.tolist()
    is_number = places.dtype.kind in "fiu"
    limits = -np.inf, np.inf  # no band shows a count under 0, or a share over 1
    if values.min() >= 0:
        limits = 0, 1 if values.max() <= 1 else np.inf
    for i, label in enumerate(labels):
        own = values.isel({METHOD_AXIS: [i] if x == METHOD_AXIS else i})
        own = own.sortby(x) if is_number else own
        mean, half = interval(own.transpose(x, "seed"))
        low, high = np.clip([mean - half, mean + half], *limits)
        look: dict[str, Any] = {"color": COLOURS[i % len(COLOURS)], "linewidth": 1.1}
        mark = MARKS[i % len(MARKS)] if len(places) <= 25 else ""
        if is_number:
            at, dashes = own[x].values, DASHES[i % len(DASHES)]
            panel.fill_between(at, low, high, color=look["color"], alpha=0.2, linewidth=0)
        else:
            beside = 0.5 * (i - (len(labels) - 1) / 2) / len(labels)
            at, dashes = np.array([i]) if x == METHOD_AXIS else np.arange(len(places)) + beside, ""
            panel.vlines(at, low, high, **look)
        panel.plot(at, mean, linestyle=dashes, gid=str(label), marker=mark, markersize=3.5, **look)
    if not is_number:
        panel.set_xticks(
            range(len(places)), map(for_a_figure, places), rotation=30 * (len(places) > 3)
        )
        panel.set_xlim(-0.5, len(places) - 0.5)
    elif len(places) <= 4:
        panel.set_xticks(places, [f"{x:g}" for x in places])
    panel.set_xlabel(for_a_figure({"omega": "tolerance ω", METHOD_AXIS: ""}.get(x, x)), fontsize=8)
    panel.tick_params(labelsize=7, labelleft=True)
    panel.spines[["top", "right"]].set_visible(False)


def _add_reference(panel: "Axes", name: str, runs: "xarray.Dataset") -> None:
    """What the metric is promised to stay under, or is compared with, if that is one number."""
    label, levels = "", np.zeros(0)
    if name == "violations" and "alpha" in (*runs.coords, *runs.attrs):
        label, levels = "α", np.ravel(runs.coords.get("alpha", runs.attrs.get("alpha")))
    elif name == "miscovered" and "total_epsilon" in runs:
        label, levels = "ε", np.ravel(runs["total_epsilon"].max())
    elif name.endswith("_objective") and "baseline_objective" in runs:
        label, levels = "the baseline", np.ravel(runs["baseline_objective"].mean("seed"))
    if len(levels) and np.allclose(levels, levels[0]):
        panel.axhline(levels[0], color="0.4", linewidth=0.7, zorder=0)
        at_the_edge = panel.get_yaxis_transform()
        panel.text(1, levels[0], label, transform=at_the_edge, ha="right", va="bottom", fontsize=7)


def save_figure(figure: "Figure", path: Path) -> None:
    """Whole or not at all, with fonts that journals accept and that an editor can change."""
    import matplotlib

    with matplotlib.rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}):
        figure.savefig(content := io.BytesIO(), format=path.suffix[1:] or "pdf", dpi=130)
    write_atomically(path, content.getbuffer())
