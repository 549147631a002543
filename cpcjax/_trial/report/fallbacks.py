"""Why steps took the baseline's action, for a reader who does not run the trial.

`str(reason)` tells whoever does run it what to change. These sentences say only what happened.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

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
    """A clause for each unit and column whose level the history lacks, or whose number is beyond
    its range."""
    encoder, history = record.design.context_encoder, record.design.history
    if history is None or history.context is None:
        return
    rows, past = record.reader.contexts(asks), encoder.decode(np.asarray(history.context))
    for column in encoder.columns:
        name, cells = words.text(column.name), read_column([x[column.name] for x in rows], "")
        for cell in cells.take(column.encode(cells, name)[1]).tolist():
            yield f"{name} is {words.text(cell)}, which the history lacks"
        if column.kind != "text":
            known, values = past[column.name].numbers(name), cells.numbers(name)
            low, high = np.fmin.reduce(known), np.fmax.reduce(known)
            span = f"{name} is outside the history's {words.text(low)} to {words.text(high)}"
            yield from [span] * int(np.sum((values < low) | (values > high)))
