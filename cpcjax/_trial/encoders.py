"""A trial's two encoders, for its contexts and its actions, and how they are fitted."""

from dataclasses import dataclass, replace

import numpy as np

from cpcjax._inputs.candidates import (
    MOST_PRICED,
    Box,
    Space,
    action_names,
    draw,
    listed,
    log_scaled,
)
from cpcjax._inputs.history import Given, History, Part, require_history
from cpcjax._inputs.rows import Runs
from cpcjax._inputs.values import Data, Labels, Names, finite, in_order
from cpcjax._messages import InputError
from cpcjax._tables.encoder import Encoder, fit_actions, fit_contexts
from cpcjax._tables.read import (
    Cells,
    Kind,
    Table,
    as_mapping,
    as_matrix,
    column_names,
    is_table,
    read_any,
    read_by_position,
    read_table,
    with_long_codes,
)


@dataclass(frozen=True)
class Encoders:
    """An encoder for each part that has names or text. An array of numbers needs none."""

    context: Encoder | None = None
    action: Encoder | None = None

    @property
    def names(self) -> Names:
        """The labels of the encoded columns."""
        return Names(*(x.labels if x else None for x in (self.context, self.action)))

    def coded(self, part: Part) -> Encoder | None:
        """The part's encoder, unless it leaves the user's numbers as they are."""
        found: Encoder | None = getattr(self, part)
        return None if found is None or found.is_plain else found

    def encode(self, value: Data, part: Part, what: str) -> Data:
        """One row, or several, as floats. Where nothing needs encoding, the value is returned."""
        if (coded := self.coded(part)) is None or value is None:
            return value
        return coded.encode(coded.read(value, what), what)

    def encode_history(self, history: History, outcomes: Labels) -> Runs:
        """The history as this trial's floats, with its outcomes in the order of these names."""
        context = self.encode_rows(require_history(history)._context, "context", "history context")
        action = self.encode_rows(history._action, "action", "history action")
        return history._runs(
            context, action, history._outcome.in_order(outcomes, "history outcome", True)
        )

    def encode_rows(self, given: Given | None, part: Part, what: str) -> Data:
        """Plain numbers keep their shape, and are only put in order."""
        encoder: Encoder | None = getattr(self, part)
        if given is None:
            return None
        if (encoder is None or encoder.is_plain) and given.spelled() is not None:
            return given.in_order(encoder.names if encoder else None, what, strict=True).spelled()
        if encoder is None:
            raise ValueError(f"{what} has text or gaps, and the trial's has numbers alone")
        return encoder.encode(_named(given, part) or encoder.read(given.cells, what), what)

    def encode_actions(self, value: Data, what: str) -> np.ndarray | None:
        """Whole actions that the user names, such as the baseline's, as rows of floats."""
        if value is None:
            return None
        if self.action is not None and is_table(value := as_mapping(value)):
            value = self.action.encode(self.action.read(value, what), what)
        else:
            value = in_order(self.encode(value, "action", what), self.names.action, what)
        return np.asarray(finite(value, what), float)


def _named(given: Given | None, part: Part) -> Table | None:
    """The history's columns, if they have names or text."""
    return given.table(part) if given and given.types else None


def take_costs(table: Table | None, name: str, others: int = 0) -> tuple[Table, np.ndarray]:
    """The candidates without their column of costs, and that column. A trial may have `others`."""
    if not table or name not in table or len(table) < 2:
        found = f"they have {list(table)}" if table else "not a list, a Box or a Space"
        raise ValueError(
            f"the cost is the column {name!r}, so the candidates must be a table that has it "
            f"beside the action's columns, and {found}"
        )
    costs = table[name].numbers(f"candidates {name!r}")
    if len(bad := np.flatnonzero(~np.isfinite(costs))):
        found = f"candidates {name!r} is missing or infinite"
        raise InputError(found, "give every action its cost, which may be 0", int(bad[0]))
    if len(costs) + others > MOST_PRICED:
        raise ValueError(f"at most {MOST_PRICED:,} candidates can have a cost: list fewer")
    return {key: cells for key, cells in table.items() if key != name}, costs


def without_repeats(actions: np.ndarray, costs: np.ndarray | None, encoder: Encoder) -> np.ndarray:
    """The first row of each action, in order. One action cannot have two costs."""
    first, which = np.unique(actions, axis=0, return_index=True, return_inverse=True)[1:]
    if costs is not None and len(bad := np.flatnonzero(costs != costs[first][which.ravel()])):
        raise ValueError(
            f"the candidate {encoder.rows(actions[bad[0]])[0]} has the costs "
            f"{costs[first][which.ravel()][bad[0]]:g} and {costs[bad[0]]:g}: keep one. A cost "
            "cannot change once the trial has started"
        )
    return np.sort(first)


def fit_encoders(
    candidates: Data,
    history: History | None,
    safe_actions: Data,
    seed: int,
    cost: str | None = None,
) -> tuple[Encoders, Data]:
    """The trial's encoders, and its candidates as floats in the order of the action's encoder.

    The history decides how contexts are encoded. The candidates decide the action's columns and
    types, and an action may also take any level that the history or `safe_actions` has. The column
    `cost` is no part of the action.
    """
    contexts, past = None, _named(history._action if history else None, "action")
    if history and history._context and (columns := _named(history._context, "context")):
        contexts = fit_contexts(columns, "history context")
        contexts = _with_shape(contexts, is_scalar=history._context.cells.ndim == 1)
    past_numbers = history._action.cells if history and len(history.outcome) else None
    logs: list[str] = []
    others: list[Table] = []
    if isinstance(candidates, Space):
        names, logs = tuple(map(str, candidates.parameters)), log_scaled(candidates)
        usual = {} if past_numbers is None else past or _by_position(past_numbers, names)
        table = draw(candidates, _renamed(usual, names), seed)
        others.append(listed(candidates))
    elif isinstance(candidates, Box) or not (
        table := read_any(candidates, "action", "candidates") or {}
    ):
        return Encoders(contexts, _for_numbers(candidates, past)), candidates
    elif (
        past and len(past) == len(table) and not (is_table(candidates) or column_names(candidates))
    ):
        table = dict(zip(past, table.values(), strict=True))  # A list takes the history's names.
    table = with_long_codes({name: cells for name, cells in table.items() if name != cost})
    names = tuple(table)
    others.append(past or _by_position(past_numbers, names))
    safe = read_table(as_mapping(safe_actions), "safe_actions")
    others.append(safe or _by_position(safe_actions, names))
    actions = fit_actions(table, "candidates", [_renamed(x, names) for x in others], logs)
    is_series = not is_table(candidates) and column_names(candidates) is not None
    numbers = actions.encode(table, "candidates")
    encoders = Encoders(contexts, _with_shape(actions, is_scalar=is_series))
    return encoders, numbers[:, 0] if is_series and actions.is_plain else numbers


def _with_shape(encoder: Encoder, is_scalar: bool) -> Encoder:
    """Only an encoder that changes the user's numbers has to remember their shape."""
    return replace(encoder, is_scalar=is_scalar and encoder.holds_numbers and not encoder.is_plain)


def _by_position(rows: Data, names: tuple[str, ...]) -> Table:
    """Actions with no names as a table. Where they do not fit, a later check says so."""
    fits = rows is not None and (len(names) == 1 or np.shape(rows)[-1:] == (len(names),))
    return read_by_position(rows, names, "action") if fits else {}


def _renamed(table: Table, names: tuple[str, ...]) -> Table:
    """A single column is the same column whatever it is called."""
    return dict(zip(names, table.values(), strict=True)) if len(table) == len(names) == 1 else table


def _for_numbers(candidates: Data, past: Table | None) -> Encoder | None:
    """The encoder for a box or an array, which borrows the history's names if it has none."""
    if (names := action_names(candidates)) is not None:
        return Encoder.of_reals(names)
    if past is None:
        return None
    try:
        as_matrix(past, "history action")
    except ValueError as error:
        raise ValueError(
            f"{error}. For actions with text, give the candidates as a table"
        ) from None
    is_whole = not isinstance(candidates, Box) and np.asarray(candidates).dtype.kind in "iu"
    kind: Kind = "integer" if is_whole else "real"

    def retyped(name: str, cells: Cells) -> Cells:
        keeps_kind = cells.kind != "text" and (cells.dtype or isinstance(candidates, Box))
        return cells if keeps_kind else cells._replace(values=cells.numbers(name), kind=kind)

    return fit_actions({name: retyped(name, x) for name, x in past.items()}, "history action")
