"""A sweep's means over its seeds, with intervals, as a table for a paper."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas
    import xarray

METHOD_AXIS = "methods"  # not "method": xarray's `sel` has an option of that name
USUAL = "violations", "flagged", "fallbacks", "mean_objective", "best_safe_objective", "regret"


def interval(
    values: "np.ndarray | xarray.DataArray", axis: int = -1
) -> tuple[np.ndarray, np.ndarray]:
    """The mean over seeds, and the half-width of its 95% t-interval: NaN for one seed."""
    from scipy.special import stdtrit

    values = np.asarray(values, float)
    count = values.shape[axis]
    with np.errstate(invalid="ignore"):  # the end of an undecided verdict's interval may be ∞
        mean, std = values.mean(axis), values.std(axis, ddof=min(count - 1, 1))
    if count < 2:
        return mean, np.full_like(mean, np.nan)
    return mean, stdtrit(count - 1, 0.975) * std / count**0.5


def for_each_run(runs: "xarray.Dataset", name: str, keep: Hashable = None) -> "xarray.DataArray":
    """A variable with one value for each run. A trace is averaged over its steps and columns."""
    if "seed" not in getattr(runs, "dims", ()):
        raise ValueError(
            "these are not runs along an axis of seeds: pass what cpcjax.sweep returns"
        )
    if name not in runs.data_vars or "seed" not in runs[name].dims:
        raise ValueError(f"the runs have no {name!r}: choose from {', '.join(map(str, runs))}")
    dims = runs[name].dims
    inner = [x for x in dims[dims.index("step") :] if x != keep] if "step" in dims else []
    with np.errstate(invalid="ignore"):
        return runs[name].astype(float).mean(inner).transpose(..., "seed")


def summarise(
    runs: "xarray.Dataset", *, against: str | None = None, metrics: Sequence[str] | None = None
) -> "pandas.DataFrame":
    """The mean of each metric over the seeds, with its 95% t-interval, for each method and point.

    Args:
        runs: What `sweep` or `load_sweep` returned, or a selection from it.
        against: A method's label. Each method is then compared with it seed by seed. They met the
            same draws, so such a difference is far more precise than two separate means.
        metrics: Names of totals, traces, recorded values, or variables that you have assigned. A
            trace is averaged over the steps. By default they are the counts of violations, flags
            and fallbacks, the mean and the best safe objective, and the regret if it is known.

    Returns:
        A frame with a column for each axis and for `seeds`. For each metric, `NAME` is the mean and
        `NAME_ci` is half the width of its interval. With `against`, `NAME_diff` and `NAME_diff_ci`
        are the same for this method less that one. The frame's `to_markdown()` and `to_latex()`
        write each mean and its interval as one cell, such as 0.31 ± 0.02.
    """
    import xarray

    from cpcjax._tables.frames import Estimates

    metrics = [metrics] if isinstance(metrics, str) else metrics
    found = {x: for_each_run(runs, x) for x in metrics or [x for x in USUAL if x in runs] or USUAL}
    labels = runs[METHOD_AXIS].values.tolist() if METHOD_AXIS in runs.dims else []
    if against is not None and against not in labels:
        raise ValueError(f"against is {against!r}: name one of the runs' methods, {labels}")
    columns = {}
    for name, values in found.items():
        each = {name: values}
        if against is not None:
            each[f"{name}_diff"] = values - values.sel({METHOD_AXIS: against}, drop=True)
        for column, x in each.items():
            like = x.isel(seed=0, drop=True).reset_coords(drop=True)
            columns[column], columns[f"{column}_ci"] = (like.copy(data=y) for y in interval(x))
    means = xarray.Dataset(columns)
    axes = list(dict.fromkeys(x for column in columns.values() for x in column.dims))
    table = (
        means.to_dataframe(axes).reset_index() if axes else means.expand_dims("_").to_dataframe()
    )
    table.insert(len(axes), "seeds", runs.sizes["seed"])
    return Estimates(table.reset_index(drop=True).rename(columns={METHOD_AXIS: "method"}))
