"""The commands that simulate, `sweep` and `reproduce`, and what they print."""

import importlib
import inspect
import itertools
import os
import shutil
import sys
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from cpcjax._app.flags import targets
from cpcjax._app.studies import OMEGAS, STUDIES, Study, built_in
from cpcjax._host import cache
from cpcjax._host.files import as_path
from cpcjax._host.progress import progress_bar
from cpcjax._inputs.settings import Changepoint, Drift, Settings
from cpcjax._messages import warn
from cpcjax._sim.problem import Problem, ProblemLike, draw_problem
from cpcjax._sim.run import METHODS
from cpcjax._sweep import results
from cpcjax._sweep.figure import plot_sweep, save_figure
from cpcjax._sweep.grid import Method, read_axes, read_methods
from cpcjax._sweep.summary import METHOD_AXIS, summarise
from cpcjax._sweep.sweep import Sweep, plan_sweep, run_sweep

if TYPE_CHECKING:
    import pandas
    import xarray

_HEADINGS = {
    "flagged": "flagged",
    "violations": "violations",
    "fallbacks": "fallbacks",
    "best_safe_objective": "best safe f",
    "mean_objective": "mean f",
    "regret": "regret",
}


def _output_folder(arguments: Namespace, name: str) -> Path:
    """Choose where to write. A folder that holds anything is used only to resume in."""
    if arguments.out is None:
        if arguments.resume:
            raise ValueError("--resume needs --out, the folder of the interrupted work")
        names = itertools.chain([name], (f"{name}-{n}" for n in itertools.count(2)))
        return next(path for n in names if not (path := Path("results", n)).exists())
    out = arguments.out
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file: choose another --out")
    if out.exists() and any(out.iterdir()):
        if not arguments.resume:
            raise ValueError(
                f"{out} is not empty: choose another --out, or add --resume if it was interrupted"
            )
        if not (out / "checkpoint").is_dir():
            raise ValueError(f"{out} holds no interrupted work to resume: choose another --out")
    return out


def _command(arguments: Namespace) -> dict[str, object]:
    """The parsed command, in a form that can be stored as JSON."""
    flags = {key: x for key, x in vars(arguments).items() if key != "given"}
    return {key: str(x) if isinstance(x, Path) else x for key, x in flags.items()}


def _import(source: str) -> Any:
    """What MODULE:NAME or FILE.py:NAME stands for."""
    module, _, attribute = source.rpartition(":")
    is_file = module.endswith(".py")
    sys.path.insert(0, str(as_path(module).absolute().parent if is_file else Path.cwd()))
    return getattr(importlib.import_module(Path(module).stem if is_file else module), attribute)


def _methods(arguments: Namespace, settings: Settings) -> list[Method]:
    """Each --method is [LABEL=]NAME or [LABEL=]MODULE:NAME, and NAME is its default label."""
    labelled = {}
    for text in arguments.method:
        label, _, source = text.rpartition("=")
        if (label := label or source.rpartition(":")[2]) in labelled:
            raise ValueError(
                f"two methods are called {label!r}: give different methods, or write LABEL={source}"
            )
        labelled[label] = source if source in METHODS else _import(source)
    return read_methods(labelled, settings, arguments.unguarded)


def _problem(arguments: Namespace) -> ProblemLike:
    """A built-in problem, or the user's own from MODULE:FUNCTION or FILE.py:FUNCTION."""
    name = arguments.problem
    options = {key: value for key in ("baselines", "logged") if (value := getattr(arguments, key))}
    if options and name not in ("reactor", "movielens"):
        raise ValueError("--baselines and --logged are for reactor and movielens: drop them")
    if arguments.data and name != "movielens":
        raise ValueError("--data is for movielens: drop it")
    if name in OMEGAS:
        return built_in(name, arguments.data, **options)
    if not name.rpartition(":")[0]:
        raise ValueError(f"unknown problem {name!r}: choose {', '.join(OMEGAS)} or MODULE:FUNCTION")
    if arguments.omega is None:
        raise ValueError("your own problem needs --omega: tolerances in its outcome's units")
    if isinstance(found := _import(name), Problem):
        return found
    parameters = inspect.signature(found).parameters.values()
    takes_key = any(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    return found if takes_key else draw_problem(lambda key: found(), jax.random.key(0))


def _load_reporting_libraries() -> None:
    """Import what the report needs. That takes as long as a small sweep, so the two overlap."""
    plotting = "matplotlib.figure", "matplotlib.backends.backend_agg"
    for name in ("scipy.linalg", "scipy.special", "xarray", *plotting):
        importlib.import_module(name)


def _cache_compiled_code() -> None:
    """Turn on JAX's own cache. It traces a program to find it, so it can hold a user's code."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        if (folder := cache.folder_for_jax()) is None:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def _execute(planned: Sweep, name: str, checkpoint: Path) -> "xarray.Dataset":
    """Run a sweep with a progress bar, keeping its programs in whichever cache can hold them."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        _cache_compiled_code()
    with ThreadPoolExecutor(1) as background, progress_bar(name) as progress:
        background.submit(_load_reporting_libraries)
        return run_sweep(planned, checkpoint, progress)


def sweep(arguments: Namespace) -> None:
    """`cpcjax sweep`. With several processes, only the first writes the results."""
    module, _, name = arguments.problem.rpartition(":")
    name = f"{Path(module).name.removesuffix('.py')}-{name}" if module else name
    out = _output_folder(arguments, name)
    if arguments.coordinator:
        address = None if arguments.coordinator == "auto" else arguments.coordinator
        jax.distributed.initialize(address, arguments.processes, arguments.process_id)
    elif arguments.processes or arguments.process_id:
        raise ValueError("--processes and --process-id need --coordinator")
    changepoint = None
    if arguments.changepoint is not None:
        at = None if arguments.changepoint == "detect" else arguments.changepoint
        changepoint = Changepoint(at=at, response=arguments.response)
    drift = None if arguments.drift is None else Drift(gamma=arguments.drift)
    settings = Settings(
        **targets(arguments), drift=drift, changepoint=changepoint, confirm_at=arguments.confirm_at
    )
    problem = _problem(arguments)
    axes = read_axes(settings, arguments.omega or OMEGAS[arguments.problem], dict(arguments.over))
    methods, traces = _methods(arguments, settings), not arguments.no_traces
    planned = plan_sweep(problem, settings, arguments.seeds, methods, axes, traces)
    dataset = _execute(planned, name, out / "checkpoint")
    if jax.process_index() == 0:
        results.write_request(out, _command(arguments), settings)
        results.save(dataset, out)
        shutil.rmtree(out / "checkpoint")
        _draw(dataset, f"{name}, {arguments.preset} rules", out / "figure.png")
        print_summary(_summary(dataset), settings.steps)
        if "decision" in dataset:
            print_verdicts(dataset)
        print(f"Wrote runs.csv, summary.csv, sweep.nc, settings.json and figure.png to {out}")


def reproduce(arguments: Namespace) -> None:
    """`cpcjax reproduce`."""
    if unknown := [name for name in arguments.studies if name not in STUDIES]:
        raise ValueError(f"unknown study {unknown[0]!r}: choose from {', '.join(STUDIES)}")
    out = _output_folder(arguments, "paper")
    studies = {name: STUDIES[name].under(arguments.preset) for name in arguments.studies or STUDIES}
    # Every problem is loaded first, so that missing data stops the command before any work.
    problems = {
        name: built_in(s.problem, arguments.data, **s.options) for name, s in studies.items()
    }
    for name, study in studies.items():
        print(f"\n{name}: {study.title}")
        seeds = study.seeds if arguments.seeds is None else arguments.seeds
        _run_study(name, study, problems[name], seeds, out)
    settings = {
        name: {label: arm.settings for label, arm in s.arms.items()} for name, s in studies.items()
    }
    results.write_request(out, _command(arguments), settings)
    shutil.rmtree(out / "checkpoint")
    print(f"\nWrote each study's runs, summary and figure to {out}")


def _run_study(name: str, study: Study, problem: ProblemLike, seeds: int, out: Path) -> None:
    """Sweep each arm of a study, and write its tables and its figure."""
    import pandas

    arms = {}
    for number, (label, arm) in enumerate(study.arms.items()):
        axis = "+".join(filter(None, (study.axis, arm.tied)))
        axes = read_axes(arm.settings, study.omega, {axis: study.values} if axis else {})
        methods = read_methods(study.methods, arm.settings)
        planned = plan_sweep(problem, arm.settings, seeds, methods, axes, traces=False)
        dataset = _execute(planned, name, out / "checkpoint" / f"{name}-{number}")
        arms[label] = dataset.rename({axis: study.axis}) if arm.tied else dataset

    def joined(tabulate: Callable[["xarray.Dataset"], "pandas.DataFrame"]) -> "pandas.DataFrame":
        tables = {label: tabulate(dataset) for label, dataset in arms.items()}
        table = pandas.concat(tables, names=["arm"])
        return table.reset_index(0, drop=len(arms) == 1).reset_index(drop=True)

    summary = joined(_summary)
    results.write_table(joined(results.runs_table), out / f"{name}.csv")
    results.write_table(summary, out / f"{name}-summary.csv")
    if study.axis is None:
        _draw(arms["cpc"], study.title, out / f"{name}.png")
    else:
        each = [dataset.assign_coords({METHOD_AXIS: [label]}) for label, dataset in arms.items()]
        runs = results.side_by_side(each).rename({study.axis: study.label})
        _draw(
            runs,
            study.title,
            out / f"{name}.png",
            ["violations", "flagged", "miscovered", "fallbacks"],
        )
    print_summary(summary, arm.settings.steps)


def _summary(dataset: "xarray.Dataset") -> "pandas.DataFrame":
    return summarise(dataset, metrics=results.totals(dataset))


def _draw(
    dataset: "xarray.Dataset", title: str, path: Path, metrics: list[str] | None = None
) -> None:
    """The runs are stored by now, so a grid that is too large to draw is no reason to fail."""
    try:
        figure = plot_sweep(dataset, metrics=metrics)
    except ValueError as error:
        return warn(f"{path.name} was not drawn, as {error}")
    figure.suptitle(f"{title} ({dataset.sizes['seed']} seeds)", fontsize=10, parse_math=False)
    save_figure(figure, path)


def print_summary(summary: "pandas.DataFrame", steps: int) -> None:
    """Print a table of means with their 95% intervals, and notes on anything unusual in it."""
    from cpcjax._tables.frames import Estimates

    axes = list(summary.columns[: summary.columns.get_loc("seeds")])
    cells = Estimates(summary).cells()[[*axes, *(name for name in _HEADINGS if name in summary)]]
    print(cells.rename(columns=_HEADINGS).to_string(index=False))
    steps = summary.get("steps", steps)
    baseline = summary["baseline_objective"].mean()
    counted = "each run's" if np.ndim(steps) else steps
    print(
        f"Means of {summary['seeds'][0]} seeds, with 95% intervals; counts are of {counted} steps."
    )
    print(f"f is the objective. Under the baseline, its mean is {baseline:.4g}.")
    if "regret" in summary:
        print("Regret is how far f fell short of the best safe action's, for an average step.")
    if len(unguarded := summary["method"][summary["is_guarded"] == 0].unique()):
        print(f"Run without the guard, and so with no promise: {'; '.join(unguarded)}.")
    if "average_shortfall" in summary:
        print(
            f"In the worst row, a step's outcome was {summary['average_shortfall'].max():.4g} "
            "worse than the baseline's, on average."
        )
    if shortfalls := summary["fallback_shortfalls"].max():
        print(
            f"In the worst row, {shortfalls:.3g} fallbacks in each run fell short of another "
            "baseline or a threshold. The guarantee does not cover those."
        )
    if (infinite := (summary["infinite_bounds"] / steps).max()) >= 0.02:  # fewer are odd contexts
        size = summary["effective_sample_size"].min()
        print(
            f"Up to {infinite:.0%} of the bounds were infinite, which forces a fallback "
            f"(effective sample size {size:.0f}): add history, or raise --epsilon."
        )


def print_verdicts(dataset: "xarray.Dataset") -> None:
    """Print a line for each method on how its confirmations ended, over all the table's rows."""
    for method in dataset["methods"].values:
        runs = dataset.sel(methods=method)
        decision, is_right = runs["decision"].values, runs["decision_is_right"].values
        line = (
            f"{method} adopted its recommendation in {np.mean(decision == 1):.0%} of the runs, "
            f"and rejected it in {np.mean(decision == -1):.0%}."
        )
        if decision.any():
            line += f" Of those verdicts, {is_right[decision != 0].mean():.0%} were right."
        print(line)
