"""The commands that simulate: `sweep` and `reproduce`."""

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

from cpcjax._app import display, plots
from cpcjax._app.flags import targets
from cpcjax._app.studies import OMEGAS, STUDIES, Study, built_in
from cpcjax._host import cache
from cpcjax._host.files import as_path
from cpcjax._host.progress import progress_bar
from cpcjax._inputs.change import Changepoint, Drift
from cpcjax._inputs.settings import Settings
from cpcjax._sim.problem import Problem, ProblemLike, draw_problem
from cpcjax._sim.run import METHODS
from cpcjax._sweep import results
from cpcjax._sweep.grid import read_axes
from cpcjax._sweep.methods import Method, read_methods
from cpcjax._sweep.sweep import Sweep, plan_sweep, run_sweep

if TYPE_CHECKING:
    import pandas
    import xarray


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


def _methods(arguments: Namespace) -> list[Method]:
    """Each --method is [LABEL=]NAME or [LABEL=]MODULE:NAME, and NAME is its default label."""
    labelled = {}
    for text in arguments.method:
        label, _, source = text.rpartition("=")
        if (label := label or source.rpartition(":")[2]) in labelled:
            raise ValueError(
                f"two methods are called {label!r}: give different methods, or write LABEL={source}"
            )
        labelled[label] = source if source in METHODS else _import(source)
    return read_methods(labelled, arguments.unguarded)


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
    methods, traces = _methods(arguments), not arguments.no_traces
    planned = plan_sweep(problem, settings, arguments.seeds, methods, axes, traces)
    dataset = _execute(planned, name, out / "checkpoint")
    if jax.process_index() == 0:
        plots.plot_sweep(dataset, f"{name}, {arguments.preset} rules", out / "figure.png")
        results.write_request(out, _command(arguments), settings)
        results.save(dataset, out)
        shutil.rmtree(out / "checkpoint")
        display.print_summary(results.summary_table(dataset), settings.steps)
        if "decision" in dataset:
            display.print_verdicts(dataset)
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
        methods = read_methods(study.methods)
        planned = plan_sweep(problem, arm.settings, seeds, methods, axes, traces=False)
        dataset = _execute(planned, name, out / "checkpoint" / f"{name}-{number}")
        arms[label] = dataset.rename({axis: study.axis}) if arm.tied else dataset

    def joined(tabulate: Callable[["xarray.Dataset"], "pandas.DataFrame"]) -> "pandas.DataFrame":
        tables = {label: tabulate(dataset) for label, dataset in arms.items()}
        table = pandas.concat(tables, names=["arm"])
        return table.reset_index(0, drop=len(arms) == 1).reset_index(drop=True)

    summary = joined(results.summary_table)
    results.write_table(joined(results.runs_table), out / f"{name}.csv")
    results.write_table(summary, out / f"{name}-summary.csv")
    if study.axis is None:
        plots.plot_sweep(arms["cpc"], study.title, out / f"{name}.png")
    else:
        plots.plot_arms(arms, study.values, study.label, study.title, out / f"{name}.png")
    display.print_summary(summary, arm.settings.steps)
