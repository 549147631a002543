"""A sweep's results: with named axes, summarised, and on disk."""

import io
from collections.abc import Hashable, Sequence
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
from cpcjax._sweep.summary import METHOD_AXIS, summarise

if TYPE_CHECKING:
    import pandas
    import xarray

FORMAT_VERSION = 1
TOTALS = [name for name in Result._fields if name not in ("status", "trace")] + ["is_guarded"]
RESERVED = METHOD_AXIS, "seed", "step", "steps", "constraint", "is_guarded"
_COLUMNS = {
    "action": "action_column",
    "baseline_action": "action_column",
    "context": "context_column",
}


def to_dataset(
    chunks: list[dict[str, np.ndarray]], grid: Points, seeds: np.ndarray, settings: Settings
) -> "xarray.Dataset":
    """Join chunks, which come in the order (outer axes, seed, method, inner axes)."""
    import xarray

    axes = {**grid.outer, "seed": seeds, METHOD_AXIS: np.array(grid.methods), **grid.inner}
    order = [METHOD_AXIS, *grid.inner, *grid.outer, "seed"]
    variables = {}
    # A swept β is the same at every step, so its axis takes the place of its trace.
    names = dict.fromkeys([*TOTALS, *Trace._fields, *chunks[0]])
    for name in (x for x in names if x in chunks[0] and x not in (*axes, "status")):
        array = np.concatenate([chunk[name] for chunk in chunks])
        own = [f"{name}_{i}" for i in range(array.ndim)]
        last = [_COLUMNS.get(name, "constraint")] if name in Trace._fields else own
        inside = ["step", *last][: array.ndim - 2]
        shape = (*(len(axis) for axis in axes.values()), *array.shape[2:])
        variables[name] = xarray.Variable([*axes, *inside], array.reshape(shape)).transpose(
            *order, ...
        )
    has_steps = any("step" in variable.dims for variable in variables.values())
    steps = {"step": np.arange(1, settings.steps + 1)} if has_steps else {}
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


def side_by_side(parts: Sequence["xarray.Dataset"], axis: str = METHOD_AXIS) -> "xarray.Dataset":
    """Join results along an axis. What one part lacks, such as the later steps, is NaN there."""
    import xarray

    def is_whole(name: Hashable) -> bool:
        return all(name in x for x in parts) and len({x[name].shape for x in parts}) == 1

    parts = [
        x.assign({k: x[k] * 1.0 for k in x if x[k].dtype.kind != "f" and not is_whole(k)})
        for x in parts
    ]
    return xarray.concat(parts, axis, data_vars="all", coords="minimal", join="outer")


def over_sizes(parts: Sequence["xarray.Dataset"], sizes: dict[str, np.ndarray]) -> "xarray.Dataset":
    """Join the results of every point of these axes, which come in the order of `points`."""
    for name, values in reversed(sizes.items()):
        each = [part.expand_dims({name: values[[i % len(values)]]}) for i, part in enumerate(parts)]
        parts = [
            side_by_side(each[i : i + len(values)], name) for i in range(0, len(each), len(values))
        ]
    return parts[0]


def totals(dataset: "xarray.Dataset") -> list[str]:
    """The totals in this dataset. Which there are depends on its promises and its release."""
    return [name for name in TOTALS if name in dataset]


def runs_table(dataset: "xarray.Dataset") -> "pandas.DataFrame":
    """A table with one row for each run: its place on the axes, and its totals."""
    table = dataset[totals(dataset)].to_dataframe(list(dataset["flagged"].dims)).reset_index()
    table.insert(1, "seed", table.pop("seed"))
    if "steps" not in table:
        table.insert(len(dataset["flagged"].dims), "steps", dataset.attrs["steps"])
    return table.rename(columns={METHOD_AXIS: "method"})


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
    write_table(summarise(dataset, metrics=totals(dataset)), folder / "summary.csv")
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
