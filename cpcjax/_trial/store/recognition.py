"""Functions are never stored, so a trial knows them again by the values that they give."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from cpcjax._host import codec
from cpcjax._inputs.candidates import Box
from cpcjax._inputs.values import Numbers
from cpcjax._messages import phrase
from cpcjax._records import Pending, Terms
from cpcjax._search.posterior import Beliefs, Normal
from cpcjax._trial.design import Design
from cpcjax._trial.functions import Functions
from cpcjax.gp import _kernels as kernels

SAMPLES = 8  # points at which a function is tried, where trying it on every row would be slow


def sample_settings(design: Design) -> np.ndarray:
    """A few values of each function inside the settings, by which `load` knows it again."""
    settings = design.settings
    values: list[Numbers] = [np.zeros(0)]
    if settings.drift is not None and settings.drift.decay is not None:
        values.append(settings.drift.weight(jnp.asarray(np.geomspace(1, 4096, SAMPLES))))
    priors = settings.objective_prior, settings.outcome_prior
    for prior in jax.tree.leaves(priors, is_leaf=lambda x: isinstance(x, kernels.Prior)):
        if codec.holds_code(prior):
            actions, contexts = map(jnp.asarray, _sample_points(design))
            pairs = actions[1:], contexts[1:], actions[:-1], contexts[:-1]
            values.append(jax.vmap(partial(kernels.evaluate, prior))(*pairs))
    if callable(settings.beta) or callable(settings.preset.acquisition):
        values += _sample_steering(design)
    return np.concatenate(values)


def _sample_steering(design: Design) -> list[Numbers]:
    """What the user's β and acquisition function make of some made-up steps."""
    settings, count = design.settings, len(design.constraints)
    actions, contexts = map(jnp.asarray, _sample_points(design))
    rising, values = jnp.linspace(0.1, 1, SAMPLES), []
    margins = Normal(*jnp.broadcast_to(rising[:, None], (2, SAMPLES, count)))
    seen = Beliefs(actions, Normal(rising - 0.5, rising[::-1]), margins, rising, rising > 0.2)
    for i, step in enumerate(np.linspace(0, settings.steps - 1, 3).astype(np.int32)):
        each, yes = jnp.full(count, rising[i]), jnp.array(True)
        terms = Terms(
            jnp.asarray(step), contexts[i], actions[i], 2 * each, each, each, rising[i],
            flags_left=jnp.int32(3), can_spare_flag=yes, halt=jnp.int32(0), is_guarded=yes,
            pending=Pending(actions, contexts, rising < 0),
        )  # fmt: skip
        if callable(settings.beta):
            values.append(settings.beta(terms))
        if callable(settings.preset.acquisition):
            values.append(settings.preset.acquisition(seen, terms))
    return [np.nan_to_num(np.ravel(x).astype(float), posinf=1, neginf=-1) for x in values]


def _sample_points(design: Design) -> tuple[Numbers, ...]:
    """Actions from across the candidates, and contexts from across the history."""
    actions = design.candidates
    contexts = None if design.history is None else design.history.context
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


def check_functions(design: Design, functions: Functions, samples: np.ndarray) -> None:
    """Refuse functions other than those that the trial was calibrated with."""
    if differing := set(functions.given) ^ set(design.values):
        cure = phrase(
            f"pass the same to Trial.load (check {sorted(differing)})",
            "it can be run only from Python",
        )
        raise ValueError(
            f"this trial was made with {sorted(design.values) or 'no functions'}, and "
            f"functions are never stored: {cure}"
        )
    history = design.history
    found = functions.evaluate(history.context, history.action, design.encoders) if history else {}
    for name, values in found.items():
        if not _agree(values, design.values[name]):
            raise ValueError(
                f"this {name} does not give the stored scores, so the bound would not hold: "
                "pass the one that the trial was made with"
            )
    if not _agree(sample_settings(design), samples):
        raise ValueError(
            "a function in these settings, such as a decay, a kernel, an acquisition function or a "
            "beta, does not give the stored values: "
            "pass the one that the trial was made with"
        )


def _differing(design: Design, functions: Functions) -> list[str]:
    """The functions that do not give their stored values on a few rows of the history."""
    if (history := design.history) is None or not functions.given or not history.size:
        return []
    rows = np.linspace(0, len(history.action) - 1, SAMPLES).astype(int)
    contexts = None if history.context is None else history.context[rows]
    found = functions.evaluate(contexts, history.action[rows], design.encoders)
    return [name for name, values in found.items() if not _agree(values, design.values[name][rows])]


def steady(design: Design, functions: Functions) -> Functions:
    """Those that can be known again. One that draws random numbers cannot."""
    return functions.only(*set(functions.given).difference(_differing(design, functions)))


def has_changed(design: Design, steady: Functions) -> bool:
    """Whether a function now gives other values, as one does that calls a model since refitted."""
    return bool(_differing(design, steady))


def _agree(values: np.ndarray, stored: np.ndarray) -> bool:
    """Equal but for rounding, which may differ between machines and between batch sizes."""
    slack = 1e-4 * stored.std() if stored.size else 0
    return values.shape == stored.shape and np.allclose(values, stored, 1e-6, slack)
