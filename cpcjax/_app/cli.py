"""The `cpcjax` command. As the owner of its process, it alone sets JAX's global options."""

import gc
import importlib
import inspect
import itertools
import os
import shutil
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from cpcjax._app import display, plots
from cpcjax._app.arguments import make_parser
from cpcjax._app.history_file import read_columns
from cpcjax._app.studies import OMEGAS, STUDIES, Study, built_in
from cpcjax._host.files import as_path, cache_folder
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.change import Changepoint, Drift
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.history import History
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.weights import Weights
from cpcjax._sim.problem import Problem, ProblemLike, draw_problem
from cpcjax._sweep import results
from cpcjax._sweep.grid import read_axes
from cpcjax._sweep.job import Job, plan_job
from cpcjax._sweep.sweep import execute
from cpcjax._trial.trial import Trial

if TYPE_CHECKING:
    import xarray

PACKAGE = Path(__file__).parents[1]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A failure is one line; CPCJAX_DEBUG=1 shows its traceback."""
    arguments = make_parser().parse_args(argv)
    warnings.showwarning = lambda message, *_, **__: print(
        f"cpcjax: warning: {message}", file=sys.stderr
    )
    jax.config.update("jax_enable_x64", not getattr(arguments, "float32", False))
    gc.set_threshold(100_000)  # imports and tracing make many objects and little garbage
    try:
        {"sweep": _sweep, "reproduce": _reproduce, "plan": _plan}[arguments.command](arguments)
    except KeyboardInterrupt:
        print("cpcjax: interrupted; to go on, add --resume and the same --out", file=sys.stderr)
        return 130
    except Exception as error:
        if os.environ.get("CPCJAX_DEBUG"):
            raise
        print(f"cpcjax: error: {_one_line(error)}", file=sys.stderr)
        return 1
    gc.freeze()  # the process ends here, so a last collection would only cost time
    return 0


def _one_line(error: Exception) -> str:
    """The message; and for an error in the user's own code, its kind and place."""
    message = next(iter(str(error).strip().splitlines()), "")
    frames = traceback.extract_tb(error.__traceback__)
    if error.__cause__ is not None:
        frames += traceback.extract_tb(error.__cause__.__traceback__)
    own = [
        frame
        for frame in frames
        if Path(frame.filename).is_relative_to(Path.cwd())
        and not Path(frame.filename).is_relative_to(PACKAGE)
        and not Path(frame.filename).is_relative_to(sys.prefix)
    ]
    if own:
        return (
            f"{type(error).__name__} at {Path(own[-1].filename).name}:{own[-1].lineno}: {message}"
        )
    return (
        message if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: {message}"
    )


def _cache_compiled_code() -> None:
    """Turn on JAX's own cache. It needs a program traced again, and so suits a user's code."""
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if not os.access(folder, os.W_OK):
        return
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def _output_folder(arguments: Namespace, name: str) -> Path:
    """Never one that holds anything, unless the user asks to resume there."""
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


def _targets(arguments: Namespace) -> dict[str, Any]:
    names = "steps", "alpha", "epsilon", "eta", "confidence", "preset", "batch", "delay"
    return {name: getattr(arguments, name) for name in names}


def _command(arguments: Namespace) -> dict[str, Any]:
    return {key: str(x) if isinstance(x, Path) else x for key, x in vars(arguments).items()}


def _problem(arguments: Namespace) -> ProblemLike:
    name = arguments.problem
    options = {key: value for key in ("baselines", "logged") if (value := getattr(arguments, key))}
    if options and name not in ("reactor", "movielens"):
        raise ValueError("--baselines and --logged are for reactor and movielens: drop them")
    if arguments.data and name != "movielens":
        raise ValueError("--data is for movielens: drop it")
    if name in OMEGAS:
        return built_in(name, arguments.data, **options)
    module, _, attribute = name.rpartition(":")
    if not module:
        raise ValueError(f"unknown problem {name!r}: choose {', '.join(OMEGAS)} or MODULE:FUNCTION")
    if arguments.omega is None:
        raise ValueError("your own problem needs --omega: tolerances in its outcome's units")
    is_file = module.endswith(".py")
    sys.path.insert(0, str(as_path(module).absolute().parent if is_file else Path.cwd()))
    found = getattr(importlib.import_module(Path(module).stem if is_file else module), attribute)
    if isinstance(found, Problem):
        return found
    parameters = inspect.signature(found).parameters.values()
    takes_key = any(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    return found if takes_key else draw_problem(lambda key: found(), jax.random.key(0))


def _load_reporting_libraries() -> None:
    """They take as long to import as a small sweep takes to run, so the two overlap."""
    plotting = "matplotlib.figure", "matplotlib.backends.backend_agg"
    for name in ("scipy.linalg", "scipy.special", "xarray", *plotting):
        importlib.import_module(name)


def _execute(job: Job, name: str, checkpoint: Path, is_built_in: bool = True) -> "xarray.Dataset":
    keep = is_built_in and jax.default_backend() == "cpu" and jax.device_count() == 1
    if not keep:
        _cache_compiled_code()
    with ThreadPoolExecutor(1) as background, display.progress_bar(name) as progress:
        background.submit(_load_reporting_libraries)
        return execute(job, checkpoint, progress, keep)


def _sweep(arguments: Namespace) -> None:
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
    settings = Settings(**_targets(arguments), drift=drift, changepoint=changepoint)
    problem = _problem(arguments)
    axes = read_axes(settings, arguments.omega or OMEGAS[arguments.problem], dict(arguments.over))
    job = plan_job(
        problem, settings, arguments.seeds, arguments.method, axes, not arguments.no_traces
    )
    dataset = _execute(job, name, out / "checkpoint", arguments.problem in OMEGAS)
    if jax.process_index() == 0:
        plots.plot_sweep(dataset, f"{name}, {arguments.preset} rules", out / "figure.png")
        results.write_request(out, _command(arguments), settings)
        results.save(dataset, out)
        shutil.rmtree(out / "checkpoint")
        display.print_summary(results.summary_table(dataset), settings.steps)
        print(f"Wrote runs.csv, summary.csv, sweep.nc, settings.json and figure.png to {out}")


def _reproduce(arguments: Namespace) -> None:
    if unknown := [name for name in arguments.studies if name not in STUDIES]:
        raise ValueError(f"unknown study {unknown[0]!r}: choose from {', '.join(STUDIES)}")
    out = _output_folder(arguments, "paper")
    studies = {name: STUDIES[name] for name in arguments.studies or STUDIES}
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
    import pandas

    arms = {}
    for number, (label, arm) in enumerate(study.arms.items()):
        axis = "+".join(filter(None, (study.axis, arm.tied)))
        axes = read_axes(arm.settings, study.omega, {axis: study.values} if axis else {})
        job = plan_job(problem, arm.settings, seeds, study.methods, axes, traces=False)
        dataset = _execute(job, name, out / "checkpoint" / f"{name}-{number}")
        arms[label] = dataset.rename({axis: study.axis}) if arm.tied else dataset

    def joined(tabulate: Any) -> "pandas.DataFrame":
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


def _plan(arguments: Namespace) -> None:
    settings = Settings(**_targets(arguments), omega=arguments.omega)
    names = [*arguments.context, *arguments.action, arguments.outcome]
    if len(set(names)) < len(names):
        raise ValueError("--context, --action and --outcome must name different columns")
    columns = read_columns(arguments.history, names, may_lack=arguments.context)
    context, action = (
        {name: columns[name] for name in part} for part in (arguments.context, arguments.action)
    )
    history = History(context=context or None, action=action, outcome=columns[arguments.outcome])
    _cache_compiled_code()
    constraint = Constraint(
        minimize=arguments.minimize,
        limits=arguments.limits,
        average=arguments.average,
        lipschitz=arguments.lipschitz,
    )
    weights = None
    if arguments.baseline is not None:
        if len(arguments.baseline) != len(action):
            raise ValueError(f"--baseline needs a value for each of {arguments.action}")
        cells = zip(action.items(), arguments.baseline, strict=True)
        usual = {name: x if column.dtype == object else float(x) for (name, column), x in cells}
        weights = Weights(baseline_action=usual)
    print(
        Trial(
            _any_candidates(action), history, settings, constraints=constraint, weights=weights
        ).plan()
    )


def _any_candidates(actions: dict[str, np.ndarray]) -> Box | list[dict[str, object]]:
    """A plan is not told the candidates, and hardly depends on them."""
    if any(column.dtype == object for column in actions.values()):
        return [{name: column[0] for name, column in actions.items()}]
    low, high = np.array([(column.min(), column.max()) for column in actions.values()]).T
    return Box(low, high + np.where(low < high, 0, np.maximum(np.abs(high), 1)), points=8)
