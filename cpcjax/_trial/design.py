"""A trial's design: all that is fixed at its start, as plain values."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import equinox as eqx
import jax
import numpy as np
from jax import Array

from cpcjax._guard.average import Account
from cpcjax._host import codec, programs
from cpcjax._inputs.arrange import split_history
from cpcjax._inputs.candidates import Box, action_names
from cpcjax._inputs.columns import Names, in_order, reorder
from cpcjax._inputs.constraints import Constraint
from cpcjax._inputs.functions import Tabulated
from cpcjax._inputs.history import History, columns_of, match_names, require_history
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.task import Task, read_task
from cpcjax._inputs.values import Data, Numbers
from cpcjax._inputs.weights import WEIGHT_FUNCTIONS, Weights
from cpcjax._step import step
from cpcjax._step.api import checked
from cpcjax._step.state import State
from cpcjax._trial import vocabulary
from cpcjax._trial.functions import Functions, Values
from cpcjax._trial.vocabulary import Vocabulary


def _init(task: Task, settings: Settings, seed: Array) -> State:
    """A trial warns under every preset, so it always watches."""
    return step.init(task, settings, jax.random.key(seed), always_watch=True)


@dataclass(frozen=True, kw_only=True)
class Design:
    """In float64, with every table's columns in the order of `names`."""

    seed: int
    settings: Settings
    constraints: tuple[Constraint, ...]
    candidates: np.ndarray | Box
    safe_actions: np.ndarray | None
    trial_contexts: Numbers | None
    names: Names
    history: History | None  # already shuffled, so that the split is part of the record
    values: Values  # of the user's functions, on the history
    vocabulary: Vocabulary
    baseline_action: Numbers | None  # if it was named
    account: Account | None = None  # an average's margins, once they are stored

    def initial_state(self, keep: bool) -> State:
        tables = {name: Tabulated(values) for name, values in self.values.items()}
        weights = Weights(
            **{name: tables.get(name) for name in WEIGHT_FUNCTIONS},
            trial_contexts=self.trial_contexts,
            baseline_action=self.baseline_action,
        )
        task = read_task(
            self.candidates,
            self.history,
            self.constraints,
            tables.get("predictor"),
            weights,
            self.safe_actions,
        )
        task = replace(task, names=self.names, needs_names=True)
        state = checked(programs.call(_init, task, self.settings, self.seed, keep=keep))
        # ε and η are in the guard by now. Without them here, a new trial and a reopened one have
        # one structure, and so share their programs.
        settings = copy.copy(state.guard.settings)
        vars(settings).update(epsilon=None, eta=None)
        account = state.guard.account if self.account is None else jax.device_put(self.account)
        return replace(state, guard=replace(state.guard, settings=settings, account=account))

    def to_entry(self) -> codec.Json:
        entry = {field.name: getattr(self, field.name) for field in fields(self)}
        entry["vocabulary"] = vars(self.vocabulary)
        return codec.encode(
            entry
            | {"names": self.names._asdict(), "account": self.account and self.account._asdict()}
        )

    @classmethod
    def from_entry(cls, entry: codec.Json, settings: Settings | None) -> "Design":
        """The stored design. The ε, η and margins that it had stay, whatever a release prefers."""
        if settings is not None and codec.encode(settings) != entry["settings"]:
            raise ValueError(
                "these are not the trial's settings, which cannot change: pass the same"
            )
        try:
            settings = settings or codec.decode(entry["settings"])
        except codec.NeedsCodeError:
            raise ValueError(
                "this trial's settings hold a function, and functions are never stored: "
                "pass the same settings to Trial.load"
            ) from None
        stored = codec.decode(entry | {"settings": None})
        if settings.beta is None:
            epsilon = stored["epsilon"] if stored["epsilon"].all() else None
            settings = replace(settings, epsilon=epsilon, eta=stored["eta"])
        names, words = Names(**stored["names"]), stored.get("vocabulary")
        stored |= {
            "vocabulary": vocabulary.from_names(names) if words is None else Vocabulary(**words),
            "baseline_action": stored.get("baseline_action"),
            "settings": settings,
            "account": stored.get("account") and Account(**stored["account"]),
            "names": names,
            "history": stored["history"] and History(**stored["history"]),
        }
        return cls(**{field.name: stored[field.name] for field in fields(cls)})


def make_design(
    candidates: Data,
    history: History | None,
    settings: Settings,
    seed: int,
    constraints: Constraint | Sequence[Constraint] | None,
    functions: Functions,
    weights: Weights | None,
    safe_actions: Data,
) -> Design:
    """Match the columns by name, split the history, and call the user's functions on it."""
    if history is not None:
        require_history(history)
    words, candidates = vocabulary.learn(candidates, history, safe_actions, seed)
    history, weights = history and words.history(history), words.weights(weights)
    safe_actions = words.encode(safe_actions, "action", "safe_actions")
    if isinstance(weights, Weights) and isinstance(weights.baseline_action, Mapping):
        named = in_order(
            weights.baseline_action,
            None if words.action is None else words.action.names,
            "baseline_action",
        )
        weights = eqx.tree_at(lambda w: w.baseline_action, weights, named)
    task, names = read_task(candidates, None, constraints, None, weights, None), Names()
    if history is not None:
        names = history._names
    names = names._replace(action=action_names(candidates) or names.action)
    values: Values = {}
    if history is not None:
        predictor = functions.given.get("predictor")
        task = replace(task, history=match_names(history, names), predictor=predictor)
        history = _split(task, settings, seed)
        values = functions.evaluate(history.context, history.action, words)
    elif functions.given:
        raise ValueError("a predictor or weights need a history to calibrate on: give one")
    if safe_actions is not None:
        safe_actions = np.asarray(in_order(safe_actions, names.action, "safe_actions"), float)
    given = task.weights
    return Design(
        seed=int(seed),
        settings=settings,
        constraints=task.constraints,
        candidates=jax.tree.map(lambda x: np.asarray(x, float), task.candidates),
        safe_actions=safe_actions,
        trial_contexts=reorder(given.trial_contexts, given._names, names.context, "trial_contexts"),
        names=names,
        history=history,
        values=values,
        vocabulary=words,
        baseline_action=given.baseline_action,
    )


def _split(task: Task, settings: Settings, seed: int) -> History:
    """The task's history with its training rows first, and each row's time spelled out."""
    assert task.history is not None
    order, train_rows = split_history(task, settings, jax.random.key(seed))
    history, index = task.history, slice(None) if order is None else np.asarray(order)
    columns = columns_of(history)
    if history.time is None:
        columns["time"] = np.arange(-len(history.action), 0.0)
    if history.action[:1].size == np.prod(task.action_shape):
        columns["action"] = history.action.reshape(-1, *task.action_shape)
    kept = {name: np.asarray(x, float)[index] for name, x in columns.items() if x is not None}
    return History(**kept, train_rows=train_rows)
