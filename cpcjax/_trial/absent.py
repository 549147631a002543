"""The units that an export leaves out, because it lists only those where something happened."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpcjax._inputs.values import require
from cpcjax._messages import InputError, phrase
from cpcjax._trial import sheets
from cpcjax._trial.store.events import Ask, Tell
from cpcjax._trial.store.record import Record


def absent_results(record: Record, listed: Sequence[Ask], value: float) -> list[Tell]:
    """This value as every result of the awaited units that are not `listed`.

    Only the sheets that the export speaks of are filled in. A later one may have been sent out
    already, and its units have not had their chance yet.
    """
    require("absent", value, np.isfinite, "one finite number")
    reader, awaited = record.reader, sheets.awaited(record)
    rounds, numbers = {x.round for x in listed or awaited}, {x.number for x in listed}
    if not listed and len(rounds) > 1:
        raise ValueError(
            f"the results list no unit, so they do not show which of the {len(rounds)} awaited "
            "sheets they are for: add one unit of that sheet, with its results"
        )
    name, sign = sheets.objective_column(reader)
    if name in reader.design.action_encoder.names:
        raise ValueError(
            f"this trial's objective is the action's own {name!r}, which an export cannot stand "
            f"for: tell the whole sheet, without {phrase('absent', '--absent')}"
        )
    left_out = [x for x in awaited if x.round in rounds and x.number not in numbers]
    if not left_out:
        return []
    objective, outcomes = name and sign * value, [value] * len(reader.design.constraints)
    try:
        result = reader.result(left_out[0], objective, np.squeeze(outcomes), None)
    except InputError as error:
        raise ValueError(f"for the absent units, {error}. Nothing was stored.") from None
    return [replace(result, id=x.id, is_absent=True) for x in left_out]
