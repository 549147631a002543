"""Figures of sweeps and studies. Bars and bands are 95% t-intervals over seeds."""

import io
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cpcjax._host.files import write_atomically
from cpcjax._sweep.results import interval

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

COLOURS = {"cpc": "#0072b2", "oracle": "#009e73", "bo": "#d55e00"}
STYLES = {"cpc": "o-", "oracle": "x:", "bo": "s--"}  # so that lines that coincide all show
OTHER_COLOURS = ("#cc79a7", "#56b4e9", "#e69f00", "#000000")  # for methods with other labels
ARM_COLOURS = ("#0072b2", "#009e73", "#cc79a7")


def _panels(title: str) -> Sequence["Axes"]:
    """Three panels in a row. The figure bypasses pyplot, so it needs no display."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.8))
    figure.suptitle(title, parse_math=False)
    return figure.subplots(
        1,
        3,
        gridspec_kw={"left": 0.06, "right": 0.985, "bottom": 0.14, "top": 0.83, "wspace": 0.27},
    )


def _save(axes: "Axes", path: Path) -> None:
    content = io.BytesIO()
    figure = axes.get_figure(root=True)
    assert figure is not None
    figure.savefig(content, format="png", dpi=100)
    write_atomically(path, content.getbuffer())


def _curve(
    axes: "Axes", x: ArrayLike, values: ArrayLike, colour: str, label: str, style: str = "o-"
) -> None:
    """Draw the mean over seeds against x, with its interval as a band."""
    order = np.argsort(np.asarray(x))
    x, (mean, half) = np.asarray(x)[order], interval(np.asarray(values)[order])
    axes.plot(x, mean, style, color=colour, label=label, markersize=4)
    axes.fill_between(x, mean - half, mean + half, color=colour, alpha=0.2, linewidth=0)


def _mark(axes: "Axes", level: float, name: str) -> None:
    axes.axhline(level, color="black", linestyle="--", linewidth=1, label=f"{name} = {level:.3g}")


def plot_sweep(dataset: "xarray.Dataset", title: str, path: Path) -> None:
    """Plot violations, fallbacks and the best objective. Further axes take their first value."""
    further = dataset["flagged"].dims[2:-1]
    dataset = dataset.isel(dict.fromkeys(further, 0))
    title += "".join(f", {name} = {float(dataset[name]):g}" for name in further)
    rates, fallbacks, best = _panels(f"{title} ({dataset.sizes['seed']} seeds)")
    methods, omega = list(dataset["methods"].values), dataset["omega"].values
    strictest = dataset.sel(omega=omega.min())
    for shift, name, colour in ((-0.2, "flagged", "#e69f00"), (0.2, "violations", "#555555")):
        mean, half = interval(strictest[name].values / dataset.attrs["steps"])
        rates.bar(np.arange(len(methods)) + shift, mean, 0.4, yerr=half, color=colour, label=name)
    _mark(rates, float(dataset.get("alpha", dataset.attrs["alpha"])), "α")
    rates.set_xticks(range(len(methods)), methods)
    rates.set(title=f"Flagged and true violations at ω = {omega.min():g}", ylabel="share of steps")
    other_colours = itertools.cycle(OTHER_COLOURS)
    for method in methods:
        runs = dataset.sel(methods=method)
        look = COLOURS.get(method) or next(other_colours), method, STYLES.get(method, "^-.")
        _curve(fallbacks, omega, runs["fallbacks"], *look)
        # Paired with each seed's own baseline, so that the band is that of the gain.
        level = runs["baseline_objective"] - runs["baseline_objective"].mean("seed")
        _curve(best, omega, runs["best_safe_objective"] - level, *look)
    best.axhline(
        float(dataset["baseline_objective"].mean()),
        color="grey",
        linestyle=":",
        label="baseline's mean",
    )
    fallbacks.set(
        title="Fallbacks", xlabel="tolerance ω", ylabel=f"steps of {dataset.attrs['steps']}"
    )
    best.set(title="Best safe objective", xlabel="tolerance ω", ylabel="f")
    for axes in (rates, fallbacks, best):
        axes.legend(fontsize="small")
    _save(rates, path)


def plot_arms(
    arms: dict[str, "xarray.Dataset"], x: ArrayLike, label: str, title: str, path: Path
) -> None:
    """Plot each arm's violations, missed bounds and fallbacks against the values in `x`."""
    first = next(iter(arms.values()))
    steps, omega = first.attrs["steps"], float(first["omega"][0])
    rates, missed, fallbacks = _panels(f"{title} (ω = {omega:g}, {first.sizes['seed']} seeds)")
    colours = iter(ARM_COLOURS)
    for name, dataset in arms.items():
        runs, colour = (
            dataset.isel(methods=0, omega=0),
            COLOURS["bo"] if name == "ignored" else next(colours),
        )
        _curve(rates, x, runs["violations"] / steps, colour, name)
        if len(arms) == 1:
            _curve(rates, x, runs["flagged"] / steps, "#e69f00", "flagged", "s:")
        _curve(missed, x, runs["miscovered"] / steps, colour, name)
        _curve(fallbacks, x, runs["fallbacks"], colour, name)
    _mark(rates, first.attrs["alpha"], "α")
    _mark(missed, float(first["total_epsilon"].max()), "ε")
    rates.set(title="True violations", ylabel="share of steps")
    missed.set(title="Steps on which the bound missed", ylabel="share of steps")
    fallbacks.set(title="Fallbacks", ylabel=f"steps of {steps}")
    for axes in (rates, missed, fallbacks):
        axes.set(xlabel=label, ylim=(0, 1.05 * axes.get_ylim()[1]))
        axes.legend(fontsize="small")
    _save(rates, path)
