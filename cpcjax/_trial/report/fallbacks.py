"""Why steps took the baseline's action, for a reader who does not run the trial.

`str(reason)` tells whoever does run it what to change. These sentences say only what happened.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from cpcjax._reasons import Reason
from cpcjax._tables.read import read_column
from cpcjax._trial import words
from cpcjax._trial.store.events import Ask
from cpcjax._trial.store.record import Record

MOST_NAMED = 5
_PLAINLY = {
    Reason.NO_SAFE_CANDIDATE: "no other action looked safe enough for these units",
    Reason.FEW_SCORES: "the history is too short to show what the baseline would have given",
    Reason.NO_OVERLAP: "these units are unlike any in the history",
    Reason.CHANGEPOINT: "the kind of unit had changed, and the trial was waiting for fresh data",
    Reason.SHIFT: "the units, taken together, had become unlike those of the history",
    Reason.AVERAGE: "one more bad result could have used up the loss that is allowed",
    Reason.AWAITING: "results were awaited, and at their worst they would have used up what may be "
    "risked",
    Reason.OUTCOME_SHIFT: "the baseline had started to do better than in the history, which could "
    "have hidden a harm",
}


def plainly(record: Record, reason: Reason, asks: Sequence[Ask]) -> str:
    text = _PLAINLY.get(reason, str(reason))
    found = Counter(_unfamiliar(record, asks)) if reason is Reason.NO_OVERLAP else Counter()
    named = [f"{x} ({words.counted(n, 'unit')})" for x, n in found.most_common(MOST_NAMED)]
    return f"{text}: {'; '.join(named)}" if named else text


def _unfamiliar(record: Record, asks: Sequence[Ask]) -> Iterator[str]:
    """A clause for each unit: its level that the history lacks, or else its oddest number."""
    encoder, shift = record.design.context_encoder, record.guard.monitors.shift
    if shift is None or not encoder.columns:
        return
    support = jax.tree.map(lambda x: x[0], jax.device_get(shift.support))
    known = support.points[support.used, support.action_size :]
    rows, past = record.reader.contexts(asks), encoder.decode(known)
    clauses: list[str | None] = [None] * len(asks)
    widest = np.full(len(asks), support.limits[1])  # a narrower gap is usual
    for column in encoder.columns if len(known) else ():
        name, cells = words.text(column.name), read_column([x[column.name] for x in rows], "")
        for i in np.flatnonzero(column.encode(cells, name)[1]):
            level = words.text(rows[i][column.name])
            clauses[i], widest[i] = f"{name} is {level}, which the history lacks", np.inf
        if column.kind == "text" or not np.isfinite(seen := past[column.name].numbers(name)).any():
            continue
        values, low, high = cells.numbers(name), np.nanmin(seen), np.nanmax(seen)
        gaps = np.array([np.fmin.reduce(abs(seen - x)) for x in values]) / (high - low or 1e-300)
        for i in np.flatnonzero(gaps > widest):
            how = "higher than" if values[i] > high else "lower than" if values[i] < low else "rare"
            clauses[i], widest[i] = f"{name} is {how} in the history", gaps[i]
    yield from filter(None, clauses)
