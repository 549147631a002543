"""A trial's design: all that is fixed at its start, as plain values."""

import copy
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial

import jax
import numpy as np

from cpcjax._guard.promises.budget import Fixed
from cpcjax._host import codec, programs
from cpcjax._inputs import limits, space
from cpcjax._inputs.arrange import shuffled, split_history
from cpcjax._inputs.candidates import Box, is_astray
from cpcjax._inputs.columns import Names, in_order
from cpcjax._inputs.constraints import Constraint, read_constraints, relative
from cpcjax._inputs.functions import Tabulated
from cpcjax._inputs.history import (
    History,
    columns_of,
    match_names,
    refuse_history_outside_limits,
    require_history,
)
from cpcjax._inputs.lipschitz import Lipschitz, read_lipschitz
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.shuffle import table_hash
from cpcjax._inputs.task import Task, read_task
from cpcjax._inputs.values import Data, Numbers, refuse_text
from cpcjax._inputs.weights import WEIGHT_FUNCTIONS, Weights
from cpcjax._tables.encoder import Encoder
from cpcjax._tables.read import numbered
from cpcjax._trial import padding
from cpcjax._trial.encoders import Encoders, fit_encoders
from cpcjax._trial.functions import Functions, Values
from cpcjax._trial.repeats import warn_of_repeated_units


@dataclass(frozen=True, kw_only=True)
class Design:
    """The first entry of a trial's record. Every table in it is encoded, in float64.

    Attributes:
        seed, settings, constraints: As the user gave them.
        candidates, safe_actions, trial_contexts, baseline_action: The arguments of those names.
        names: The labels of the encoded columns, in the order that all the tables have.
        history: Already shuffled, with its training rows first, so the split is on record.
        values: What the user's functions returned on the history.
        encoders: How the user's columns become those of the tables.
        fixed: The ε and η in force, once they are stored. `settings` may leave them open.
        account: An average's margins, once they are stored.
        lipschitz_in_own_units: False for a trial of format 1 or 2, which applied its Lipschitz
            constants to the encoded columns.
        may_pursue: False for those trials too, so that they keep the Ŷ that they started with.
        is_padded: Whether the programs get a padded history (see `padding`). False for those too.
        earlier: The context, action, outcome and objective of earlier runs, for the search alone.
        blocks: For a `Space`, which of the action's columns must change together (see `Brief`).
        objective_is_outcome: Whether the objective is the one outcome, negated if minimised.
        sheet: How the command names the columns of this trial's sheets (see `batches`).
        salt: A hash of the tables, for the keys of the coins and the shuffles. It is None before
            format 4 and under the paper's rules, which keep the ones that they had.
    """

    seed: int
    settings: Settings
    constraints: tuple[Constraint, ...]
    candidates: np.ndarray | Box
    safe_actions: np.ndarray | None
    trial_contexts: Numbers | None
    names: Names
    history: History | None
    values: Values
    encoders: Encoders
    baseline_action: Numbers | None
    fixed: Fixed | None = None
    account: dict[str, np.ndarray] | None = None
    lipschitz_in_own_units: bool = True
    may_pursue: bool = True
    is_padded: bool = False
    earlier: dict[str, np.ndarray] | None = None
    blocks: tuple[int, ...] | None = None
    objective_is_outcome: bool = False
    sheet: dict[str, codec.Json] | None = None
    salt: int | None = None

    @cached_property
    def context_encoder(self) -> Encoder:
        """The contexts' encoder. Columns with no names are numbered, and there may be none."""
        given = None if self.history is None else self.history.context
        width = 0 if given is None else int(np.prod(given.shape[1:]))
        return self.encoders.context or Encoder.of_reals(numbered("context", width))

    @cached_property
    def action_encoder(self) -> Encoder:
        """The actions' encoder. Columns with no names are numbered."""
        given = self.candidates
        width = np.size(given.lower if isinstance(given, Box) else given[0])
        return self.encoders.action or Encoder.of_reals(numbered("action", width))

    @property
    def widths(self) -> tuple[int, int]:
        """How many encoded columns a context and an action have."""
        return len(self.context_encoder.labels), len(self.action_encoder.labels)

    @cached_property
    def lipschitz(self) -> Lipschitz | None:
        """The user's Lipschitz constants, placed on the encoded columns."""
        return read_lipschitz(self.constraints, self.action_encoder, float)

    @cached_property
    def misapplied_lipschitz(self) -> Lipschitz | None:
        """The constants by which an older release judged this trial's steps, if they were wrong."""
        if self.lipschitz is None or self.lipschitz_in_own_units:
            return None
        encoder = self.action_encoder
        former = read_lipschitz(self.constraints, Encoder.of_reals(encoder.labels), float)
        assert former is not None
        # A category with a single level cannot change, so its constant never mattered.
        fixed = [group[0] for group in encoder.one_hot_groups if len(group) == 1]
        then, now = (np.delete(x.constants, fixed, axis=1) for x in (former, self.lipschitz))
        is_same = np.array_equal(then, now, equal_nan=True) and not self.lipschitz.is_log.any()
        return None if is_same else former

    def offers(self, action: np.ndarray) -> bool:
        """Whether the action is a candidate, lies in the box, or is a member of the space."""
        given = self.candidates
        if isinstance(given, Box):
            return bool(np.all((action >= given.lower) & (action <= given.upper)))
        agrees = np.isclose(given.reshape(len(given), -1), action, rtol=1e-9, atol=1e-12)
        blocks = np.array(self.blocks or [0] * len(action))
        return all(agrees[:, blocks == block].all(axis=1).any() for block in set(blocks))

    def is_astray(self, actions: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        """Whether each action is too far beyond the candidates to be anything but a slip."""
        corners = np.vstack(
            [np.reshape(x, (-1, len(baseline))) for x in jax.tree.leaves(self.candidates)]
        )
        return np.asarray(is_astray(actions, baseline, corners.min(axis=0), corners.max(axis=0)))

    def objective_of(self, outcomes: Numbers) -> np.ndarray:
        """Where the objective is the outcome: its value for each row of outcomes."""
        return np.asarray(outcomes, float).ravel() * (-1 if self.constraints[0].minimize else 1)

    def settled_objective(self, given: Numbers, outcomes: Numbers, what: str) -> np.ndarray:
        """`objective_of` the outcomes, unless an objective was given too, and is another."""
        found, given = self.objective_of(outcomes), np.asarray(given, float).ravel()
        if len(bad := np.flatnonzero(~np.isnan(given) & ~np.isclose(given, found, 1e-6, 0))):
            negated = ", negated as that is minimised" * self.constraints[0].minimize
            raise ValueError(
                f"this trial's objective is its outcome{negated}, but {what} has the objective "
                f"{given[bad[0]]:g} beside the outcome {np.ravel(outcomes)[bad[0]]:g}: give the "
                "outcome alone"
            )
        return found

    def with_objective(self, history: History, what: str = "the history") -> History:
        """The history, with its objective filled in if that is the outcome."""
        if not self.objective_is_outcome or history.outcome.size != len(history.outcome):
            return history
        given = (
            np.full(len(history.outcome), np.nan)
            if history.objective is None
            else history.objective
        )
        filled = copy.copy(history)
        vars(filled).update(objective=self.settled_objective(given, history.outcome, what))
        return filled

    def usual_action(self, history: History | None) -> np.ndarray | None:
        """The baselines' actions if `Weights` named them, or else the history's if it has one."""
        width = len(self.action_encoder.labels)
        if self.baseline_action is not None:
            return np.reshape(self.baseline_action, (-1, width)).astype(float)
        if history is None or not len(history.action):
            return None
        actions, usual = np.reshape(history.action, (-1, width)).astype(float), []
        mask = np.ones(len(actions)) if history.mask is None else np.asarray(history.mask)
        for counts in mask.reshape(len(actions), -1).T:
            if not len(own := actions[counts != 0]) or np.any(own != own[0]):
                return None
            usual.append(own[0])
        return np.array(usual)

    def task(self) -> Task:
        """The tables and promises, as the compiled code takes them."""
        history, values = self.history, self.values
        if history is not None and self.is_padded:
            history, values = padding.padded(history, values)
        tables = {name: Tabulated(rows) for name, rows in values.items()}
        weights = Weights(
            **{name: tables.get(name) for name in WEIGHT_FUNCTIONS},
            trial_contexts=self.trial_contexts,
            baseline_action=self.baseline_action,
        )
        task = read_task(
            self.candidates,
            history,
            self.constraints,
            tables.get("predictor"),
            weights,
            self.safe_actions,
            scale=tables.get("scale"),
        )
        task = replace(task, names=self.names, needs_names=True, lipschitz=self.lipschitz)
        task = replace(task, earlier=self.earlier, blocks=self.blocks)  # type: ignore[arg-type]
        return replace(task, ridge_only=not self.may_pursue)

    def to_entry(self) -> codec.Json:
        """The design as JSON. In the file the encoders are called the "vocabulary"."""
        entry = {field.name: getattr(self, field.name) for field in fields(self)}
        del entry["fixed"]  # a trial adds its own, as "epsilon" and "eta"
        entry["vocabulary"] = vars(entry.pop("encoders"))
        return codec.encode(entry | {"names": self.names._asdict()})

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
        if settings._fixed_beta is None:
            epsilon = np.where(stored["epsilon"].all(), stored["epsilon"], np.nan)
            stored["fixed"] = Fixed(epsilon, np.asarray(stored["eta"], float))
        names, encoders = Names(**stored["names"]), stored.get("vocabulary")
        stored |= {
            "encoders": Encoders.of_names(names) if encoders is None else Encoders(**encoders),
            "lipschitz_in_own_units": stored.get("lipschitz_in_own_units", False),
            "may_pursue": stored.get("may_pursue", False),
            "baseline_action": stored.get("baseline_action"),
            "settings": settings,
            "account": stored.get("account"),
            "names": names,
            "history": stored["history"] and History(**stored["history"]),
        }
        return cls(
            **{field.name: stored[field.name] for field in fields(cls) if field.name in stored}
        )


def make_design(
    candidates: Data,
    history: History | None,
    settings: Settings,
    seed: int,
    constraints: Constraint | Sequence[Constraint] | None,
    functions: Functions,
    weights: Weights | None,
    safe_actions: Data,
    objective: str | None = None,
) -> Design:
    """Encode the tables, split the history, and call the user's functions on it."""
    refuse_text("seed", seed)
    if not -(2**63) <= seed < 2**63:
        raise ValueError(f"the seed {seed} is too long: choose one with at most 18 digits")
    if history is not None:
        require_history(history)
    _refuse_other_objective(objective, len(read_constraints(constraints)))
    tied = space.blocks(candidates) if isinstance(candidates, space.Space) else None
    encoders, candidates = fit_encoders(candidates, history, safe_actions, seed)
    history = history and encoders.encode_history(history)
    safe_actions = encoders.encode(safe_actions, "action", "safe_actions")
    task = read_task(candidates, None, constraints, None, encoders.encode_weights(weights), None)
    names = Names() if history is None else history._names
    names = names._replace(action=encoders.action.labels if encoders.action else None)
    values: Values = {}
    if history is not None:
        predictor = functions.given.get("predictor")
        task = replace(task, history=match_names(history, names), predictor=predictor)
        refuse_history_outside_limits(history, task.constraints)
        limits.refuse_over_limit(task.run_bytes(settings))
        if history.context is not None and history.mask is None and any(relative(task.constraints)):
            warn_of_repeated_units(np.asarray(history.context))
        history = _split(task, settings, seed)
        values = functions.evaluate(history.context, history.action, encoders)
    elif functions.given:
        raise ValueError("a predictor, a scale or weights need a history to calibrate on: give one")
    if safe_actions is not None:
        safe_actions = np.asarray(in_order(safe_actions, names.action, "safe_actions"), float)
    given, blocks = task.weights, None
    if tied is not None and encoders.action is not None:
        blocks = tuple(tied[x.name] for x in encoders.action.columns for _ in x.labels)
    design = Design(
        seed=int(seed),
        settings=settings,
        constraints=task.constraints,
        candidates=jax.tree.map(lambda x: np.asarray(x, float), task.candidates),
        safe_actions=safe_actions,
        trial_contexts=given.trial_contexts,
        names=names,
        history=history,
        values=values,
        encoders=encoders,
        baseline_action=given.baseline_action,
        blocks=blocks,
        is_padded=padding.can_be_padded(settings),
        objective_is_outcome=objective is not None,
    )
    salt = _salt(design) if settings._switches.salts_coins else None
    return replace(design, history=history and design.with_objective(history), salt=salt)


def _salt(design: Design) -> int:
    """As in every shuffle, the hash has no units, so rescaling a column changes no decision."""
    history, candidates = design.history, design.candidates
    tables: list[Numbers] = [] if isinstance(candidates, Box) else [candidates]
    tables += [history.outcome] if history is not None and len(history.outcome) else []
    return zlib.crc32(repr([int(table_hash(table)) for table in tables]).encode())


def _refuse_other_objective(objective: object, outcomes: int) -> None:
    if objective is None:
        return
    if not isinstance(objective, str) or objective != "outcome":
        raise ValueError(
            'objective must be "outcome", or be left out. The values of an objective of its own go '
            "in History(objective=...) and in tell"
        )
    if outcomes > 1:
        raise ValueError(
            f'objective="outcome" needs a single outcome, and this trial has {outcomes}: leave it '
            "out, and tell the objective with each result"
        )


def _split(task: Task, settings: Settings, seed: int) -> History:
    """The task's history with its training rows first, and each row's time spelled out."""
    assert task.history is not None
    shuffle = partial(programs.call, shuffled, once=True)
    order, train_rows = split_history(task, settings, jax.random.key(seed), shuffle)
    history, index = task.history, slice(None) if order is None else np.asarray(order)
    columns = columns_of(history)
    if history.time is None:
        columns["time"] = np.arange(-len(history.action), 0.0)
    if history.action[:1].size == np.prod(task.action_shape):
        columns["action"] = history.action.reshape(-1, *task.action_shape)
    kept = {name: np.asarray(x, float)[index] for name, x in columns.items() if x is not None}
    return History(**kept, train_rows=train_rows)
