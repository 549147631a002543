"""A real table as a simulator: every action's outcome is known for every unit."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from cpcjax._inputs.constraints import Constraint, is_outside, read_constraints, read_lipschitz
from cpcjax._inputs.task import refuse_over_limit
from cpcjax._inputs.values import Data, finite, numbers, require_count
from cpcjax._math.arrays import same_action, usual_promotion
from cpcjax._sim.problem import Problem
from cpcjax._tables import read
from cpcjax._tables.encoder import Encoder, fit_actions, fit_contexts, level_of
from cpcjax._tables.read import count_unread_rows, numbered, read_any, read_by_position
from cpcjax._tables.spelling import is_number

MOST_UNITS = 2**24  # single precision counts no further


class Table(eqx.Module):
    """Replay a table that holds the outcome of every action for every unit.

    Each step draws a unit at random and shows only its context. The history is drawn in the same
    way, under the baseline's action. The objective is the outcome, negated if that is minimised.
    Each seed shuffles the candidates, so that no method gains from their order.

    Args:
        actions: A frame or an array with a row for each action. Columns of text are categories.
        outcomes: An array or a frame with a row for each unit and a column for each action, in the
            order of `actions`. A gap stands for a run that fails to give a result.
        baseline: The baseline's row of `actions`: its position, counting from 0, or its values,
            such as `{"drug": "usual", "mg": 35}`.
        contexts: A frame or an array with a row for each unit. It may hold text and gaps.
        constraints: One `Constraint`, for the outcome.
        history: The number of rows in each seed's history.
        held_out: If true, the history's units are all different, and none of them comes again
            during the run. Use it where a unit is a person, whom a model could learn by heart.

    >>> table = Table(
    ...     contexts={"site": ["north", "south", "south"]},
    ...     actions={"drug": ["usual", "new"]},
    ...     outcomes=[[5.0, 7.0], [6.0, 6.5], [4.0, 3.0]],
    ...     baseline={"drug": "usual"},
    ... )
    """

    _contexts: Float[ArrayLike, "units c"]
    _actions: Float[ArrayLike, "actions d"]
    _outcomes: Float[ArrayLike, "units actions"]
    _constraint: Constraint
    _baseline: int = eqx.field(static=True)
    _history: int = eqx.field(static=True)
    _held_out: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        actions: Data,
        outcomes: Data,
        baseline: Data,
        contexts: Data = None,
        constraints: Constraint | None = None,
        history: int = 400,
        held_out: bool = False,
    ) -> None:
        require_count("history", history, 0)
        units, count = count_unread_rows(outcomes), count_unread_rows(actions)
        require_count("the number of rows of outcomes", units, 1, MOST_UNITS)
        refuse_over_limit(24 * units * count, "the table", "use fewer units or actions")
        if held_out and units <= history:
            raise ValueError(
                f"a history of {history} different units leaves none of the table's {units} for "
                "the run: shorten the history, or drop held_out"
            )
        constraint, *others = read_constraints(constraints)
        if others:
            raise ValueError("a Table has one outcome: give it one constraint")
        encoder, self._actions = _read_actions(actions)
        self._baseline = _find_baseline(baseline, encoder, self._actions)
        order = _columns_by_label(outcomes, encoder, self._actions)
        self._outcomes = _read_outcomes(outcomes, order, self._baseline, constraint)
        self._contexts = _read_contexts(contexts, len(self._outcomes))
        self._constraint = _for_encoded_columns(constraint, encoder)
        self._history, self._held_out = int(history), bool(held_out)

    def rows(self, actions: ArrayLike) -> np.ndarray:
        """Each action's position in the table, or −1 if it is not there.

        In a run an action is a vector, with a column of 0s and 1s for each level of its text. Pass
        a sweep's `action` here to learn which of your rows each step took.
        """
        table, given = np.asarray(self._actions), np.asarray(actions)
        distinct, inverse = np.unique(
            given.reshape(-1, table.shape[1]), axis=0, return_inverse=True
        )
        matches = [np.isclose(table, row, rtol=1e-6, atol=0).all(axis=1) for row in distinct]
        found = np.array([match.argmax() if match.any() else -1 for match in matches])
        return found[inverse].reshape(given.shape[:-1])

    @usual_promotion()
    def __call__(self, key: Array) -> Problem:
        actions, outcomes = jnp.asarray(self._actions), jnp.asarray(self._outcomes)
        (units, count), keys = outcomes.shape, jax.random.split(key)
        order = jax.random.permutation(keys[0], count)
        shuffled = jax.random.permutation(keys[1], units) if self._held_out else None
        sign = -1 if self._constraint.minimize else 1

        @usual_promotion()
        def unit(key: Array, step: Array) -> Array:
            if shuffled is None:
                return jax.random.randint(key, (), 0, units)
            later = jax.random.randint(key, (), self._history, units)
            return shuffled[jnp.where(step < 0, step + self._history, later)]

        @usual_promotion()
        def mean(unit: Array, action: Array) -> tuple[Array, Array]:
            """A user's search may suggest an action that the table lacks. It gets no result."""
            matches = same_action(action, actions)
            found = jnp.where(matches.any(), outcomes[unit.astype(int), matches.argmax()], jnp.nan)
            return sign * found, found

        return _Replay(
            candidates=actions[order],
            observe=lambda noise, unit, action: mean(unit, action),
            mean=mean,
            baseline=lambda key, unit: actions[self._baseline],
            context=unit,
            history=self._history,
            constraints=self._constraint,
            contexts=jnp.asarray(self._contexts),
            outcomes=outcomes,
            order=order,
        )


class _Replay(Problem):
    """A problem whose functions get the number of a unit, while a search gets its context."""

    contexts: Float[Array, "units c"]
    outcomes: Float[Array, "units actions"]
    order: Int[Array, " actions"]  # each candidate's column of `outcomes`

    def _context_of(self, unit: Array | None) -> Array | None:
        assert unit is not None
        return self.contexts[unit.astype(int)] if self.contexts.shape[1] else None

    def _means_of_candidates(self, unit: Array | None, candidates: Array) -> tuple[Array, Array]:
        """One row of the table, which spares looking each candidate up among all the others."""
        assert unit is not None and isinstance(self.constraints, Constraint)
        row = self.outcomes[unit.astype(int)][self.order]
        return -row if self.constraints.minimize else row, row[:, None]


def _as_table(value: Data, part: str, what: str) -> read.Table:
    if (table := read_any(value, part, what)) is not None:
        return table
    array = numbers(value, what)
    array = array.reshape(len(array), -1)
    return read_by_position(array, numbered(part, array.shape[1]), what)


def _read_actions(actions: Data) -> tuple[Encoder, np.ndarray]:
    if not (table := _as_table(actions, "action", "actions")) or not read.count_rows(table):
        raise ValueError("actions is empty: give a row for each column of outcomes")
    encoder = fit_actions(table, "actions")
    encoded = np.asarray(finite(encoder.encode(table, "actions"), "actions"))
    # A run in single precision must tell them apart too, or it would replay the wrong column.
    seen: dict[bytes, int] = {}
    for number, row in enumerate(encoded.astype(np.float32) + 0):
        if (first := seen.setdefault(row.tobytes(), number)) != number:
            raise ValueError(
                f"rows {first} and {number} of actions are the same to seven digits: drop one with "
                "its column of outcomes, or give codes as text"
            )
    return encoder, encoded


def _find_baseline(baseline: Data, encoder: Encoder, actions: np.ndarray) -> int:
    if isinstance(baseline, Integral):
        if not 0 <= int(baseline) < len(actions):
            raise ValueError(
                f"baseline is {baseline}, but a whole number is a position among the "
                f"{len(actions)} actions: give one from 0 to {len(actions) - 1}, or the action's "
                f"values in a dict with the keys {list(encoder.names)}"
            )
        return int(baseline)
    row = encoder.encode(encoder.read(baseline, "baseline"), "baseline")
    found = np.flatnonzero(np.isclose(actions, row[0], rtol=1e-7, atol=0).all(axis=1))
    if len(row) != 1 or len(found) != 1:
        raise ValueError("baseline must be one of the rows of actions: add it, with its outcomes")
    return int(found[0])


def _columns_by_label(outcomes: Data, encoder: Encoder, actions: np.ndarray) -> list[int]:
    """Each action's column of `outcomes`: the one with its label, or else the one in its place."""
    places = list(range(len(actions)))
    given = outcomes if isinstance(outcomes, Mapping) else getattr(outcomes, "columns", ())
    labels = list(getattr(outcomes, "column_names", given))
    if labels == places or len(labels) != len(places):
        return places
    labels = [tuple(map(level_of, x if isinstance(x, tuple) else [x])) for x in labels]
    own = [tuple(map(level_of, row.values())) for row in encoder.rows(actions)]
    if set(labels) == set(own):
        return list(map(labels.index, own))
    for label, action in zip(labels, own, strict=True):
        if label in own and label != action and not is_number(str(label[0])):
            raise ValueError(
                f"outcomes has a column for {label[0]!r} in the place of {action[0]!r}: name every "
                "column as its action is named, or put them in the actions' order"
            )
    return places


def _read_outcomes(
    given: Data, order: list[int], baseline: int, constraint: Constraint
) -> np.ndarray:
    is_dict, actions = isinstance(given, Mapping), len(order)
    outcomes = np.asarray(
        numbers(np.transpose([*given.values()]) if is_dict else given, "outcomes")
    )
    if outcomes.ndim != 2 or outcomes.shape[1] != actions:
        raise ValueError(
            f"outcomes must have a row for each unit and a column for each of the {actions} "
            f"actions, not the shape {outcomes.shape}"
        )
    is_usual = np.arange(actions) == order[baseline]
    is_bad = np.isinf(outcomes) | np.isnan(outcomes) & is_usual
    if constraint.limits is not None:
        is_bad |= is_outside(outcomes, constraint.limits)
    for row, column in np.argwhere(is_bad)[:1]:
        raise ValueError(
            f"outcomes has {outcomes[row, column]:g} in row {row}, column {column}. An outcome "
            "must be finite and within its limits, and the baseline's must be known: correct it, "
            "or drop the row"
        )
    return outcomes[:, order].astype(float)


def _read_contexts(contexts: Data, units: int) -> np.ndarray:
    if contexts is None or not (table := _as_table(contexts, "context", "contexts")):
        return np.zeros((units, 0))
    if (rows := read.count_rows(table)) != units:
        raise ValueError(
            f"contexts has {rows} rows and outcomes {units}: give each unit one in both"
        )
    encoder = fit_contexts(table, "contexts")
    encoded = encoder.encode(table, "contexts")
    return encoded[:, :-1] if encoder.marks_unseen else encoded  # every level has been seen


def _for_encoded_columns(constraint: Constraint, encoder: Encoder) -> Constraint:
    """Move Lipschitz constants from the user's columns to the encoded ones, as a trial does."""
    if (lipschitz := read_lipschitz((constraint,), encoder, float)) is None:
        return constraint
    constants = np.asarray(lipschitz.constants[0])
    pairs = zip(numbered("action", len(constants)), constants.tolist(), strict=True)
    return replace(constraint, lipschitz={name: x for name, x in pairs if np.isfinite(x)})
