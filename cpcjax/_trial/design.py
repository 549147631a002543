"""A trial's design: all that is fixed at its start, as plain values."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np

from cpcjax._guard.promises.budget import Fixed
from cpcjax._host import codec, programs
from cpcjax._inputs.candidates import Box, Space, blocks, is_astray, read_candidates
from cpcjax._inputs.constraints import (
    Constraint,
    Lipschitz,
    historical,
    read_constraints,
    read_lipschitz,
    refuse_outside_limits,
)
from cpcjax._inputs.history import History, require_history, warn_of_repeated_units
from cpcjax._inputs.randomness import table_hash
from cpcjax._inputs.rows import Runs
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.task import Task, refuse_over_limit, shuffled, split_history
from cpcjax._inputs.values import Data, Names, Numbers, Tabulated, refuse_text
from cpcjax._inputs.weights import WEIGHT_FUNCTIONS, Weighting, Weights, require_weights
from cpcjax._tables.encoder import Encoder
from cpcjax._tables.read import numbered, read_table
from cpcjax._trial.encoders import Encoders, fit_encoders, take_costs, without_repeats
from cpcjax._trial.functions import NO_FUNCTIONS, Functions, Values

SHORT = 2048  # up to so many rows, twice as many cost next to nothing


class Objective(NamedTuple):
    """What the user calls the objective, if that is known. Stored values are theirs times
    `sign`."""

    name: str | None
    sign: int


class Growth(NamedTuple):
    """What a trial has been given since its start. It is worked out from the events."""

    first_steps: int | None = None  # T at the start, if it has been extended
    search_steps: int | None = None  # and T when its search last learnt
    columns: tuple[int, ...] = ()  # of the action, for new levels
    candidates: int = 0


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
        is_padded: Whether the programs get a padded history (see `_padded`). False for those too.
        earlier: Earlier runs of any actions, for the search alone.
        blocks: For a `Space`, which of the action's columns must change together (see `Brief`).
        objective_is_outcome: Whether the objective is the one outcome, negated if minimised.
        sheet: How the command names the columns of this trial's sheets (see `sheets`).
        salt: A hash of the tables, for the keys of the coins and the shuffles. It is None before
            format 4 and under the paper's rules, which keep the ones that they had.
        cost, costs: The name of the candidates' column of costs, and its values.
        growth: How this design differs from the first one, which is the one that is stored.
    """

    seed: int
    settings: Settings
    constraints: tuple[Constraint, ...]
    candidates: np.ndarray | Box
    safe_actions: np.ndarray | None
    trial_contexts: Numbers | None
    names: Names
    history: Runs | None
    values: Values
    encoders: Encoders
    baseline_action: Numbers | None
    fixed: Fixed | None = None
    account: dict[str, np.ndarray] | None = None
    lipschitz_in_own_units: bool = True
    may_pursue: bool = True
    is_padded: bool = False
    earlier: Runs | None = None
    blocks: tuple[int, ...] | None = None
    objective_is_outcome: bool = False
    sheet: dict[str, codec.Json] | None = None
    salt: int | None = None
    cost: str | None = None
    costs: np.ndarray | None = None
    growth: Growth = field(default_factory=Growth)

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

    @property
    def outcome_names(self) -> tuple[str, ...]:
        """What a sheet calls the outcome's columns."""
        return self.names.outcome or numbered("outcome", len(self.constraints))

    @cached_property
    def lipschitz(self) -> Lipschitz | None:
        """The user's Lipschitz constants, placed on the encoded columns."""
        return read_lipschitz(self.constraints, self.action_encoder, float)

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

    @property
    def objective(self) -> Objective:
        """It may be the outcome, or a column that the command was told to raise or to lower."""
        if self.objective_is_outcome:
            return Objective(self.outcome_names[0], -1 if self.constraints[0].minimize else 1)
        named = self.sheet or {}
        return Objective(named.get("objective"), named.get("sign", 1))

    def objective_of(self, outcomes: Numbers) -> np.ndarray:
        """Where the objective is the outcome: its value for each row of outcomes."""
        return np.asarray(outcomes, float).ravel() * self.objective.sign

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

    def with_objective(self, runs: Runs, what: str = "the history") -> Runs:
        """The runs, with their objective filled in if that is the outcome."""
        if not self.objective_is_outcome or runs.outcome.size != runs.size:
            return runs
        given = np.full(runs.size, np.nan) if runs.objective is None else runs.objective
        return replace(runs, objective=self.settled_objective(given, runs.outcome, what))

    def usual_action(self, history: Runs | None) -> np.ndarray | None:
        """The baselines' actions if `Weights` named them, or else the history's if it has one."""
        width = len(self.action_encoder.labels)
        if self.baseline_action is not None:
            return np.reshape(self.baseline_action, (-1, width)).astype(float)
        if history is None or not history.size:
            return None
        actions, usual = np.reshape(history.action, (-1, width)).astype(float), []
        mask = np.ones(len(actions)) if history.mask is None else np.asarray(history.mask)
        for counts in mask.reshape(len(actions), -1).T:
            if not len(own := actions[counts != 0]) or np.any(own != own[0]):
                return None
            usual.append(own[0])
        return np.array(usual)

    def task(self, functions: Mapping[str, Data] | None = None) -> Task:
        """The tables and promises, as the compiled code takes them. It gets the values of the
        user's functions, unless the `functions` themselves are given."""
        history, values = self.history, self.values
        if history is not None and self.is_padded:
            history, values = _padded(history, values)
        given = functions or {name: Tabulated(rows) for name, rows in values.items()}
        weights = Weighting(
            **{x: given.get(x) for x in WEIGHT_FUNCTIONS}, trial_contexts=self.trial_contexts
        )
        return Task(
            candidates=self.candidates,
            history=history,
            constraints=self.constraints,
            predictor=given.get("predictor"),
            scale=given.get("scale"),
            weights=weights.naming(self.baseline_action, self.widths[1]),
            safe_actions=self.safe_actions,
            names=self.names,
            needs_names=True,
            lipschitz=self.lipschitz,
            earlier=self.earlier,
            blocks=self.blocks,
            ridge_only=not self.may_pursue,
            costs=self.costs,
            added_columns=self.growth.columns,
            added_candidates=self.growth.candidates,
        )


def make_design(
    candidates: Data,
    history: History | None,
    settings: Settings,
    *,
    seed: int = 0,
    constraints: Constraint | Sequence[Constraint] | None = None,
    functions: Functions = NO_FUNCTIONS,
    weights: Weights | None = None,
    safe_actions: Data = None,
    objective: str | None = None,
    cost: str | None = None,
) -> Design:
    """Encode the tables, split the history, and call the user's functions on it."""
    refuse_text("seed", seed)
    if not -(2**63) <= seed < 2**63:
        raise ValueError(f"the seed {seed} is too long: choose one with at most 18 digits")
    history = None if history is None else require_history(history)
    if functions.given and (history is None or history.outcome.shape[1:] == (0,)):
        raise ValueError(
            "a predictor, a scale or weights need a history with outcomes to calibrate on: give one"
        )
    constraints, weights = read_constraints(constraints), require_weights(weights)
    _refuse_other_objective(objective, len(constraints))
    tied = blocks(candidates) if isinstance(candidates, Space) else None
    is_listed = not isinstance(candidates, Box | Space)
    priced = read_table(candidates, "candidates") if cost is not None and is_listed else None
    costs = None if cost is None else take_costs(priced, cost)[1]
    encoders, candidates = fit_encoders(candidates, history, safe_actions, seed, cost)
    actions = encoders.action
    names = encoders.names._replace(outcome=history._outcome.names if history else None)
    design = Design(
        seed=int(seed),
        settings=settings,
        constraints=constraints,
        candidates=jax.tree.map(lambda x: np.asarray(x, float), read_candidates(candidates)),
        history=encoders.encode_history(history, names.outcome) if history else None,
        safe_actions=encoders.encode_actions(safe_actions, "safe_actions"),
        trial_contexts=encoders.encode_rows(weights._contexts, "context", "trial_contexts"),
        baseline_action=encoders.encode_actions(weights.baseline_action, "baseline_action"),
        names=names,
        values={},
        encoders=encoders,
        blocks=tuple(tied[x.name] for x in actions.columns for _ in x.labels)
        if tied and actions
        else None,
        objective_is_outcome=objective is not None,
        cost=cost,
        costs=costs,
    )
    if costs is not None:
        _refuse_unpriced(design)
    if (past := design.history) is not None:
        refuse_outside_limits(
            past.outcome, constraints, "history outcome", past.used, names.outcome
        )
        refuse_over_limit((task := design.task(functions.given)).run_bytes(settings))
        if past.context is not None and past.mask is None and any(historical(constraints)):
            warn_of_repeated_units(np.asarray(past.context))
        past = design.with_objective(_split(past, task, settings, seed))
        design = replace(
            design, history=past, values=functions.evaluate(past.context, past.action, encoders)
        )
    salt = _salt(design) if settings._switches.salts_coins else None
    return replace(design, salt=salt, is_padded=can_be_padded(settings))


def _refuse_unpriced(design: Design) -> None:
    """Every gain is net of the difference from the baseline's cost, so that must be stated."""
    encoder, history = design.action_encoder, design.history
    without_repeats(np.asarray(design.candidates), design.costs, encoder)
    usual = design.baseline_action
    if usual is None:
        usual = np.zeros(0) if history is None else history.action
    for action in np.unique(np.reshape(usual, (-1, design.widths[1])), axis=0):
        if not design.offers(action):
            raise ValueError(
                f"the baseline's action {encoder.rows(action)[0]} has no cost: add a row for it to "
                f"the candidates, with its {design.cost!r}"
            )


def _salt(design: Design) -> int:
    """As in every shuffle, the hash has no units, so rescaling a column changes no decision."""
    history, candidates = design.history, design.candidates
    tables: list[Numbers] = [] if isinstance(candidates, Box) else [candidates]
    tables += [history.outcome] if history is not None and history.outcome.size else []
    if history is not None and not history.has_outcomes and history.context is not None:
        tables += [history.context] * bool(history.context.size)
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


def _split(history: Runs, task: Task, settings: Settings, seed: int) -> Runs:
    """The history in float64, with its training rows first and each row's time spelled out."""
    shuffle = partial(programs.call, shuffled, once=True)
    order, train_rows = split_history(task, settings, jax.random.key(seed), shuffle)
    if history.time is None:
        history = replace(history, time=np.arange(-history.size, 0.0))
    if history.action[:1].size == np.prod(task.action_shape):
        history = replace(history, action=history.action.reshape(-1, *task.action_shape))
    history = jax.tree.map(lambda column: np.asarray(column, float), history)
    return replace(
        history[slice(None) if order is None else np.asarray(order)], train_rows=train_rows
    )


def can_be_padded(settings: Settings) -> bool:
    """The paper's rules are kept to the last bit, and a user's search need not heed the mask. A
    drift or a changepoint puts new rows in the place of old ones, so there the length matters."""
    others = settings.search, settings.drift, settings.changepoint
    return settings._switches.pads_history and all(x is None for x in others)


def padded_length(rows: int) -> int:
    """The next power of two, or for a long history the next quarter of the way to it."""
    if rows < 2:
        return rows
    power = 1 << (rows - 1).bit_length()
    unit = power if rows <= SHORT else power // 8
    return -(-rows // unit) * unit


def _padded(history: Runs, values: Values) -> tuple[Runs, Values]:
    """The history, and the user's functions on it, with a round number of rows in each part.

    A program is compiled for fixed shapes, which takes seconds, and this lets histories of nearly
    the same length share theirs. The rows that are added repeat the last one with a mask of 0, so
    they have no weight in any fit, quantile or check.
    """
    training = history.train_rows or 0
    parts = [part for part in np.split(np.arange(history.size), [training]) if len(part)]
    if not parts:
        return history, values
    index = np.concatenate([np.pad(x, (0, padded_length(len(x)) - len(x)), "edge") for x in parts])
    mask = np.ones(len(index), bool) if history.mask is None else np.asarray(history.mask)[index]
    mask[1:][index[1:] == index[:-1]] = False
    longer = replace(history[index], mask=mask, train_rows=padded_length(training))
    return longer, {name: x[index] for name, x in values.items()}
