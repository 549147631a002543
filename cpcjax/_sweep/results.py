"""A sweep's results: with named axes, summarised, and on disk."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from cpcjax._host import codec
from cpcjax._host.cache import versions
from cpcjax._host.files import PathLike, as_path, refuse_newer, write_atomically
from cpcjax._inputs.settings import Settings
from cpcjax._sim.result import Result, Trace
from cpcjax._sweep.grid import UNGUARDED, Method, Points

if TYPE_CHECKING:
    import pandas
    import xarray

FORMAT_VERSION = 1
TOTALS = [name for name in Result._fields if name not in ("status", "trace")] + ["is_guarded"]
METHOD_AXIS = "methods"  # not "method": xarray's `sel` has an option of that name
_LAST_AXIS = {"action": "action_column"}


def to_dataset(
    chunks: list[dict[str, np.ndarray]], grid: Points, seeds: np.ndarray, settings: Settings
) -> "xarray.Dataset":
    """Join chunks, which come in the order (outer axes, seed, method, inner axes)."""
    import xarray

    axes = {**grid.outer, "seed": seeds, METHOD_AXIS: np.array(grid.methods), **grid.inner}
    order = [METHOD_AXIS, *grid.inner, *grid.outer, "seed"]
    variables = {}
    # A swept β is the same at every step, so its axis takes the place of its trace.
    for name in [name for name in (*TOTALS, *Trace._fields) if name in chunks[0].keys() - axes]:
        array = np.concatenate([chunk[name] for chunk in chunks])
        inside = ["step", _LAST_AXIS.get(name, "constraint")][: array.ndim - 2]
        shape = (*(len(axis) for axis in axes.values()), *array.shape[2:])
        variables[name] = xarray.Variable([*axes, *inside], array.reshape(shape)).transpose(
            *order, ...
        )
    steps = {"step": np.arange(1, settings.steps + 1)} if "action" in variables else {}
    attributes = {
        "format_version": FORMAT_VERSION,
        "steps": settings.steps,
        "alpha": float(settings.alpha),
        "settings": codec.dumps(settings),
        "versions": codec.dumps(versions()),
        "backend": jax.default_backend(),
    }
    return xarray.Dataset(variables, {name: axes[name] for name in order} | steps, attributes)


def labelled(dataset: "xarray.Dataset", method: Method) -> "xarray.Dataset":
    """This method's part of a job's results, under its own label."""
    place = dataset[METHOD_AXIS].values.tolist().index(method.kind)
    part = dataset.isel({METHOD_AXIS: slice(place, place + 1)})
    flagged = part["flagged"]
    is_guarded = flagged.dims, np.full(flagged.shape, method.kind != UNGUARDED)
    return part.assign(is_guarded=is_guarded).assign_coords({METHOD_AXIS: [method.label]})


def side_by_side(parts: Sequence["xarray.Dataset"]) -> "xarray.Dataset":
    import xarray

    return xarray.concat(parts, METHOD_AXIS, data_vars="all", coords="minimal", join="exact")


def _totals(dataset: "xarray.Dataset") -> list[str]:
    """The totals in this dataset. Which there are depends on its promises and its release."""
    return [name for name in TOTALS if name in dataset]


def runs_table(dataset: "xarray.Dataset") -> "pandas.DataFrame":
    """A table with one row for each run: its place on the axes, and its totals."""
    table = dataset[_totals(dataset)].to_dataframe(list(dataset["flagged"].dims)).reset_index()
    table.insert(1, "seed", table.pop("seed"))
    table.insert(len(dataset["flagged"].dims), "steps", dataset.attrs["steps"])
    return table.rename(columns={METHOD_AXIS: "method"})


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


def summary_table(dataset: "xarray.Dataset") -> "pandas.DataFrame":
    """One row a grid point: each total's mean, and its interval's half-width as `NAME_ci`."""
    axes = list(dataset["flagged"].dims[:-1])
    table = dataset["flagged"].isel(seed=0, drop=True).to_dataframe().reset_index()[axes]
    table = table.rename(columns={METHOD_AXIS: "method"})
    columns = {}
    for name in _totals(dataset):
        columns[name], columns[f"{name}_ci"] = (x.ravel() for x in interval(dataset[name]))
    return table.assign(seeds=dataset.sizes["seed"], **columns)


def write_table(table: "pandas.DataFrame", path: Path) -> None:
    """Write a CSV file, with the format's version as its last column."""
    content = table.assign(format_version=FORMAT_VERSION).to_csv(index=False)
    write_atomically(path, content.encode())


def write_request(folder: Path, command: dict[str, object], settings: object) -> None:
    """Write `settings.json`, which records the command, its settings and the versions."""
    record = {
        "format_version": FORMAT_VERSION,
        "command": command,
        "settings": settings,
        "versions": versions(),
    }
    write_atomically(folder / "settings.json", codec.dumps(record, indent=1).encode())


def save(dataset: "xarray.Dataset", folder: Path) -> None:
    """Write a sweep's results. `runs.csv` comes last, and marks the folder as finished."""
    write_atomically(folder / "sweep.nc", dataset.to_netcdf(engine="scipy"))
    write_table(summary_table(dataset), folder / "summary.csv")
    write_table(runs_table(dataset), folder / "runs.csv")


def load_sweep(path: PathLike) -> "xarray.Dataset":
    """Read the results of a sweep.

    Args:
        path: The folder that `cpcjax sweep` wrote, or a file that was written with
            `dataset.to_netcdf(path, engine="scipy")`.

    Returns:
        The dataset, as `sweep` returns it.
    """
    import xarray

    path = as_path(path)
    file = path / "sweep.nc" if path.is_dir() else path
    content = file.read_bytes()
    try:
        dataset = xarray.load_dataset(io.BytesIO(content), engine="scipy")
        version = int(dataset.attrs["format_version"])
    except (ValueError, TypeError, KeyError, IndexError):
        raise ValueError(
            f"{file} is damaged, or not a cpcjax sweep: restore it from a copy"
        ) from None
    refuse_newer(version, FORMAT_VERSION, file)
    return dataset
