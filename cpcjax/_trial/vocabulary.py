"""A trial's words: the user's tables and rows on one side, and plain numbers on the other."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from cpcjax._inputs import encoding, space
from cpcjax._inputs.candidates import Box, action_names
from cpcjax._inputs.columns import Names
from cpcjax._inputs.encoding import Column, Encoding
from cpcjax._inputs.history import Encodings, History, columns_of, require_history
from cpcjax._inputs.tables import Cell, Kind, Table, read_table
from cpcjax._inputs.values import Data, finite
from cpcjax._inputs.weights import WEIGHT_FUNCTIONS, Weights


@dataclass(frozen=True)
class Vocabulary:
    """A part with no names has no encoding. A plain one's numbers pass through untouched."""

    context: Encoding | None = None
    action: Encoding | None = None

    def coded(self, part: str) -> Encoding | None:
        found: Encoding | None = getattr(self, part)
        return None if found is None or found.is_plain else found

    def encode(self, value: Data, part: str, what: str) -> Data:
        """One row, or several, as numbers."""
        if (coded := self.coded(part)) is None or value is None:
            return value
        table = read_table(value, what)
        if table is None and len(coded.columns) == 1 and np.ndim(value) <= 1:
            table = read_table({coded.names[0]: value}, what)
        if table is None:
            raise ValueError(
                f"{what} must be a dict or a table with the columns {list(coded.names)}"
            )
        return coded.encode(table, what)

    def rows(self, numbers: Data, part: str) -> list[dict[str, Cell]]:
        """Each row of `numbers` by name. Columns with no names are numbered."""
        numbers, known = np.asarray(numbers, float), getattr(self, part)
        if known is None:
            size = numbers.shape[1]
            names = [part] if size == 1 else [f"{part}_{i}" for i in range(size)]
            known = _reals(names)
        return known.rows(numbers)

    def history(self, given: History) -> History:
        """The history in this trial's numbers, with no text left."""
        require_history(given)
        columns, names = columns_of(given), list(given._names)
        for i, (part, own) in enumerate(zip(Encodings._fields, given._encodings, strict=True)):
            coded, what = self.coded(part), f"history {part}"
            if own is not None and (coded is not None or not own.is_plain):
                if (target := getattr(self, part)) is None:
                    raise ValueError(f"{what} has text or gaps, and the trial's has numbers alone")
                columns[part] = target.encode(own.decode(np.asarray(columns[part])), what)
                names[i] = target.labels
            elif coded is not None:
                raise ValueError(f"{what} must have the named columns {list(coded.names)}")
        result = copy.copy(given)
        for name, value in (columns | {"_names": Names(*names), "_encodings": Encodings()}).items():
            object.__setattr__(result, name, value)
        return result

    def weights(self, given: Weights | None) -> Weights | None:
        if not isinstance(given, Weights) or not (self.coded("context") or self.coded("action")):
            return given
        contexts = given.trial_contexts
        if isinstance(contexts, np.ndarray) and given._names:
            contexts = dict(zip(given._names, contexts.reshape(len(contexts), -1).T, strict=True))
        return Weights(
            **{name: getattr(given, name) for name in WEIGHT_FUNCTIONS},
            trial_contexts=self.encode(contexts, "context", "trial_contexts"),
            baseline_action=self.encode(given.baseline_action, "action", "baseline_action"),
        )


def _reals(names: Data) -> Encoding:
    return Encoding(tuple(Column(name, "real") for name in names), is_open=False)


def from_names(names: Names) -> Vocabulary:
    """For a trial of format 1, which stored names and no types."""
    return Vocabulary(*(None if x is None else _reals(x) for x in (names.context, names.action)))


def learn(
    candidates: Data, history: History | None, safe_actions: Data, seed: int
) -> tuple[Vocabulary, Data]:
    """The encodings, and the candidates in numbers. An action may take any level seen in either."""
    contexts, past = Encodings() if history is None else history._encodings
    seen: list[Table] = []
    if history is not None and past is not None and len(history.action):
        seen = [past.decode(np.asarray(history.action))]
    table, logs = _candidate_table(candidates, seen, seed)
    if table is None or (not logs and _is_numeric(candidates)):
        names = action_names(candidates)
        own = past if names is None else _reals(names)
        if table is not None:
            own = encoding.describe(table)
        elif own is not None and own.is_plain and not isinstance(candidates, Box):
            own = _with_kind(own, np.asarray(candidates).dtype)
        if own is not None and not own.is_plain:
            raise ValueError("the history's actions hold text: give the candidates as a table too")
        return Vocabulary(contexts, own), candidates
    if len(table) == 1:  # a single column is the same column, whatever it is called
        seen = [dict(zip(table, x.values(), strict=True)) if len(x) == 1 else x for x in seen]
    vouched = read_table(safe_actions, "safe_actions")
    actions = encoding.fit([table, *seen, vouched or {}], "candidates", is_open=False, logs=logs)
    numbers = actions.encode(table, "candidates")
    return Vocabulary(contexts, actions), _Labelled(actions.labels, numbers)


def _candidate_table(
    candidates: Data, seen: list[Table], seed: int
) -> tuple[Table | None, list[str]]:
    if isinstance(candidates, space.Space):
        return space.draw(candidates, seen[0] if seen else {}, seed), space.log_scaled(candidates)
    only = list(seen[0].items()) if seen and len(seen[0]) == 1 else []
    is_list = isinstance(candidates, list | tuple | np.ndarray) and len(candidates)
    if is_list and isinstance(candidates[0], str) and only and only[0][1].kind == "text":
        candidates = {only[0][0]: candidates}  # a list of words takes the history's one name
    return (None if isinstance(candidates, Box) else read_table(candidates, "candidates")), []


def _with_kind(named: Encoding, dtype: np.dtype) -> Encoding:
    """The history's names with the candidates' type."""
    kind: Kind = "integer" if dtype.kind in "iu" else "real"
    return replace(
        named, columns=tuple(c if c.dtype else replace(c, kind=kind) for c in named.columns)
    )


def _is_numeric(candidates: Data) -> bool:
    """Whether the candidates are an array of numbers as they stand."""
    try:
        finite(candidates, "candidates")
    except (ValueError, TypeError):
        return False
    return True


class _Labelled:
    """Numbers with named columns, and no more of a data frame than that."""

    def __init__(self, columns: tuple[str, ...], values: np.ndarray) -> None:
        self.columns, self.values = columns, values

    def __array__(self, dtype: Data = None, copy: Data = None) -> np.ndarray:
        return self.values
