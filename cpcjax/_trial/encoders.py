"""A trial's two encoders, for its contexts and its actions, and how they are fitted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cpcjax._inputs import space
from cpcjax._inputs.candidates import Box, action_names
from cpcjax._inputs.columns import Labels, Names
from cpcjax._inputs.history import History, Part, require_history, table_of, with_numbers
from cpcjax._inputs.values import Data
from cpcjax._inputs.weights import WEIGHT_FUNCTIONS, Weights, contexts_of
from cpcjax._tables.cells import Cells, Kind, Table, as_matrix, with_long_codes
from cpcjax._tables.encoder import Encoder
from cpcjax._tables.fitting import fit_actions, fit_contexts
from cpcjax._tables.read import (
    as_mapping,
    column_names,
    is_table,
    read_any,
    read_by_position,
    read_table,
)

PARTS: tuple[Part, ...] = ("context", "action")


@dataclass(frozen=True)
class Encoders:
    """An encoder for each part that has names or text. An array of numbers needs none."""

    context: Encoder | None = None
    action: Encoder | None = None

    @classmethod
    def of_names(cls, names: Names) -> "Encoders":
        """For a trial of format 1, which stored names and no types."""
        return cls(*(x and Encoder.of_reals(x) for x in (names.context, names.action)))  # type: ignore[arg-type]

    def coded(self, part: Part) -> Encoder | None:
        """The part's encoder, unless it leaves the user's numbers as they are."""
        found: Encoder | None = getattr(self, part)
        return None if found is None or found.is_plain else found

    def encode(self, value: Data, part: Part, what: str) -> Data:
        """One row, or several, as floats. Where nothing needs encoding, the value is returned."""
        if (coded := self.coded(part)) is None or value is None:
            return value
        return coded.encode(coded.read(value, what), what)

    def encode_history(self, history: History) -> History:
        """The history with its context and its action as this trial's floats."""
        require_history(history)
        for part in PARTS:
            what, table = f"history {part}", columns_given(history, part)
            numbers, encoder = getattr(history, part), getattr(self, part)
            names: Labels = getattr(history._names, part)
            is_numeric = table is None or names == tuple(table)
            if encoder is None and not is_numeric:
                raise ValueError(f"{what} has text or gaps, and the trial's has numbers alone")
            if encoder is not None and not (encoder.is_plain and is_numeric):
                table = table or encoder.read(numbers, what)
                numbers, names = encoder.encode(table, what), encoder.labels
            history = with_numbers(history, part, numbers, names)
        return history

    def encode_weights(self, given: Weights | None) -> Weights | None:
        """The weights with their contexts and their named baseline as this trial's floats."""
        if not isinstance(given, Weights):
            return given
        contexts = self._rows(contexts_of(given), "context", "trial_contexts")
        usual = self._rows(given.baseline_action, "action", "baseline_action")
        functions = {name: getattr(given, name) for name in WEIGHT_FUNCTIONS}
        return Weights(**functions, trial_contexts=contexts, baseline_action=usual)

    def _rows(self, value: Data, part: Part, what: str) -> Data:
        """`encode`, which also puts the named columns of plain numbers in order."""
        if not is_table(value):
            return self.encode(value, part, what)
        encoder: Encoder | None = getattr(self, part)
        if encoder is not None:
            return encoder.encode(encoder.read(value, what), what)
        table = read_table(value, what) or {}
        if len(table) > 1 and part == "action" and isinstance(value, Mapping):
            raise ValueError(
                f"{what} has names, but the history has none: give its values in order"
            )
        return as_matrix(table, what)


def columns_given(history: History | None, part: Part) -> Table | None:
    """The history's columns, if they have names or text."""
    if history is None:
        return None
    numbers, names = getattr(history, part), getattr(history._names, part)
    return table_of(history, part) or (names and read_by_position(numbers, names, part))


def fit_encoders(
    candidates: Data, history: History | None, safe_actions: Data, seed: int
) -> tuple[Encoders, Data]:
    """The trial's encoders, and its candidates as floats in the order of the action's encoder.

    The history decides how contexts are encoded. The candidates decide the action's columns and
    types, and an action may also take any level that the history or `safe_actions` has.
    """
    contexts, past = None, columns_given(history, "action")
    if history is not None and (columns := columns_given(history, "context")):
        contexts = fit_contexts(columns, "history context")
        contexts = _with_shape(contexts, is_scalar=getattr(history.context, "ndim", 0) == 1)
    past_numbers = history.action if history and len(history.action) else None
    logs: list[str] = []
    others: list[Table] = []
    if isinstance(candidates, space.Space):
        names, logs = tuple(map(str, candidates.parameters)), space.log_scaled(candidates)
        usual = {} if past_numbers is None else past or _by_position(past_numbers, names)
        table = space.draw(candidates, _renamed(usual, names), seed)
        others.append(space.listed(candidates))
    elif isinstance(candidates, Box) or not (
        table := read_any(candidates, "action", "candidates") or {}
    ):
        return Encoders(contexts, _for_numbers(candidates, past)), candidates
    elif (
        past and len(past) == len(table) and not (is_table(candidates) or column_names(candidates))
    ):
        table = dict(zip(past, table.values(), strict=True))  # A list takes the history's names.
    table, names = with_long_codes(table), tuple(table)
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
