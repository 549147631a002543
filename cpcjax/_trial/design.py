"""A trial's design: all that is fixed at its start, as plain values, and the state that it gives.

A user's functions never enter the compiled code here. The host calls them, and hands on their
values, which is why they may be any Python code and why their values can be stored.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from cpcjax._core.functions import Tabulated
from cpcjax._core.inputs import History, Weights
from cpcjax._core.optimizer import start
from cpcjax._core.settings import Settings
from cpcjax._core.setup import raise_for_status, split_history
from cpcjax._core.state import State
from cpcjax._core.task import action_names, make_task
from cpcjax._host import codec
from cpcjax._host.compiler import compiled
from cpcjax._math import kernels
from cpcjax._math.domain import Box
from cpcjax._trial import frames

WEIGHT_FUNCTIONS = ("baseline_propensity", "logging_propensity", "context_ratio")
COLUMNS = ("context", "action", "outcome", "objective", "time", "mask")
SAMPLES = 8
Design = dict[str, Any]
Functions = dict[str, Any]


def collect_functions(predictor: Any, weights: Weights | None) -> Functions:
    """The user's functions that are given, by name."""
    if predictor is not None and not (callable(predictor) or hasattr(predictor, "predict")):
        raise ValueError("predictor must be a function of (context, action), or have .predict")
    functions = {name: getattr(weights, name, None) for name in WEIGHT_FUNCTIONS}
    return {name: f for name, f in (functions | {"predictor": predictor}).items() if f is not None}


def evaluate(
    functions: Functions, contexts: Any, actions: Any, names: dict[str, Any]
) -> dict[str, np.ndarray]:
    """Each function on these rows. A bad weight is refused by name."""
    values = {}
    for name, function in functions.items():
        values[name] = frames.evaluate(
            name, function, contexts, actions, (names["context"], names["action"])
        )
        bad = np.argwhere(~(np.isfinite(values[name]) & (values[name] >= 0)))
        if name != "predictor" and len(bad):
            row = bad[0, 0]
            where = "" if contexts is None else f" and context {contexts[row]}"
            raise ValueError(
                f"the weight {name} is {values[name][tuple(bad[0])]} at action {actions[row]}"
                f"{where}: it must be finite and >= 0"
            )
    return values


def history_columns(history: History, names: dict[str, Any]) -> dict[str, Any]:
    """The history in float64, with its columns in the trial's order."""
    if not isinstance(history, History):
        raise ValueError("history must be a cpcjax.History(context=..., action=..., outcome=...)")
    columns = {name: getattr(history, name) for name in COLUMNS}
    columns = {name: None if x is None else np.asarray(x, float) for name, x in columns.items()}
    for name, found in zip(COLUMNS, history._names, strict=False):
        columns[name] = frames.reorder(columns[name], found, names[name], f"history {name}")
    return columns | {"train_rows": history.train_rows}


def make_design(
    candidates: Any,
    history: History | None,
    settings: Settings,
    seed: int,
    constraints: Any,
    functions: Functions,
    weights: Weights | None,
    safe_actions: Any,
) -> Design:
    """The history is stored already shuffled, so that the split is part of the record."""
    task = make_task(candidates, None, constraints, None, weights, None)
    names = dict(zip(COLUMNS, getattr(history, "_names", (None,) * 3), strict=False))
    names["action"] = action_names(candidates) or names["action"]
    columns, values = None, {}
    if history is not None:
        columns = history_columns(history, names)
        own = replace(task, history=history, predictor=functions.get("predictor"))
        order, columns["train_rows"] = split_history(own, settings, jax.random.key(seed))
        if columns["time"] is None:
            columns["time"] = np.arange(-len(history.action), 0.0)
        if order is not None:
            columns |= {n: columns[n][np.asarray(order)] for n in COLUMNS if columns[n] is not None}
        if columns["action"][:1].size == np.prod(task.action_shape):
            columns["action"] = columns["action"].reshape(-1, *task.action_shape)
        values = evaluate(functions, columns["context"], columns["action"], names)
    elif functions:
        raise ValueError("a predictor or weights need a history to calibrate on: give one")
    trial_contexts = frames.reorder(
        task.weights.trial_contexts, task.weights._names, names["context"], "trial_contexts"
    )
    return {
        "seed": int(seed),
        "settings": settings,
        "constraints": task.constraints,
        "candidates": jax.tree.map(lambda x: np.asarray(x, float), task.candidates),
        "safe_actions": None
        if safe_actions is None
        else np.asarray(frames.in_order(safe_actions, names["action"], "safe_actions"), float),
        "trial_contexts": trial_contexts,
        "names": names,
        "history": columns,
        "values": values,
    }


def initial_state(design: Design) -> State:
    tables: dict[str, Any] = {name: Tabulated(values) for name, values in design["values"].items()}
    weights = Weights(
        **{name: tables.get(name) for name in WEIGHT_FUNCTIONS},
        trial_contexts=design["trial_contexts"],
    )
    history = design["history"] and History(**design["history"])
    task = make_task(
        design["candidates"],
        history,
        design["constraints"],
        tables.get("predictor"),
        weights,
        design["safe_actions"],
    )
    state = compiled(start)(task, design["settings"], jax.random.key(design["seed"]))
    raise_for_status(
        state.status, design["settings"], state.schedule.alpha_prime, state.total_epsilon
    )
    return state


def with_values(state: State, values: dict[str, np.ndarray]) -> State:
    """The state, with the user's functions tabulated for the rows that it is about to see."""
    if state.calibration is None or not values:
        return state

    def tables(state: Any) -> list[Any]:
        owners = {"predictor": state.calibration}
        return [
            getattr(owners.get(name, state.calibration.weigher), name).values for name in values
        ]

    return eqx.tree_at(tables, state, list(values.values()))


def sample_settings(design: Design) -> np.ndarray:
    """A few values of each function inside the settings, by which `load` knows it again."""
    settings = design["settings"]
    values: list[Any] = [np.zeros(0)]
    if settings.drift is not None and settings.drift.decay is not None:
        values.append(settings.drift.weight(np.geomspace(1, 4096, SAMPLES)))
    priors = settings.objective_prior, settings.outcome_prior
    for prior in jax.tree.leaves(priors, is_leaf=lambda x: isinstance(x, kernels.Prior)):
        if codec.holds_code(prior):
            actions, contexts = _sample_points(design)
            pairs = actions[1:], contexts[1:], actions[:-1], contexts[:-1]
            values.append(jax.vmap(partial(kernels.evaluate, prior))(*pairs))
    return np.concatenate(values)


def _sample_points(design: Design) -> tuple[Any, ...]:
    """Actions from across the candidates, and contexts from across the history."""
    actions, contexts = design["candidates"], design["history"] and design["history"]["context"]
    if isinstance(actions, Box):
        actions = np.linspace(actions.lower, actions.upper)
    if contexts is None:
        contexts = np.zeros((1, 0))
    elif not len(contexts):
        contexts = np.ones((1, *contexts.shape[1:]))
    return tuple(
        rows.reshape(len(rows), -1)[np.linspace(0, len(rows) - 1, SAMPLES).astype(int)]
        for rows in (actions, contexts)
    )


def check_functions(design: Design, functions: Functions) -> None:
    """Refuse functions other than those that the trial was calibrated with."""
    if differing := set(functions) ^ set(design["values"]):
        raise ValueError(
            f"this trial was made with {sorted(design['values']) or 'no functions'}, and "
            f"functions are never stored: pass the same to Trial.load (check {sorted(differing)})"
        )
    history, found = design["history"], {}
    if functions:
        found = evaluate(functions, history["context"], history["action"], design["names"])
    for name, values in found.items():
        if not _agree(values, design["values"][name]):
            raise ValueError(
                f"this {name} does not give the stored scores, so the bound would not hold: "
                "pass the one that the trial was made with"
            )
    if not _agree(sample_settings(design), design["samples"]):
        raise ValueError(
            "the decay or a kernel in these settings does not give the stored values: "
            "pass the one that the trial was made with"
        )


def _agree(values: np.ndarray, stored: np.ndarray) -> bool:
    slack = 1e-4 * stored.std() if stored.size else 0
    return values.shape == stored.shape and np.allclose(values, stored, 1e-6, slack)
