"""A trial's log, as a table."""

from typing import TYPE_CHECKING

import numpy as np

from cpcjax._inputs.columns import Labels, Names
from cpcjax._inputs.values import Data
from cpcjax._reasons import Reason
from cpcjax._trial.events import Tell
from cpcjax._trial.replay import Step

if TYPE_CHECKING:
    import pandas


def _columns(field: str, values: Data, names: Labels) -> dict[str, float]:
    """`field`, or `field_NAME` for each of several. With the prefix, no name reads as a formula."""
    values = np.ravel(values)
    if len(values) == 1 and field != "context":
        return {field: values[0]}
    labels = names if names and len(names) == len(values) else range(len(values))
    return {f"{field}_{label}": value for label, value in zip(labels, values, strict=True)}


def log(steps: tuple[Step, ...], names: Names) -> "pandas.DataFrame":
    import pandas

    rows = []
    for number, step in enumerate(steps, start=1):
        proposal, result, suggestion = step.proposal, step.result, step.ask.suggestion
        gain = step.feedback.gain_bound
        rows.append(
            {
                "step": number,
                "at": pandas.Timestamp(result.at),
                **_columns("context", proposal.context, names.context),
                **_columns("baseline_action", proposal.baseline_action, names.action),
                **({} if suggestion is None else _columns("suggestion", suggestion, names.action)),
                **_columns("proposed_action", proposal.action, names.action),
                **_columns("action", step.action, names.action),
                "objective": result.objective,
                **_columns("outcome", result.outcome, names.outcome),
                **_columns("bound", proposal.bound, names.outcome),
                **_columns("q", step.feedback.q, names.outcome),
                **({} if gain is None else _columns("gain_bound", gain, names.outcome)),
                "beta": float(proposal.beta),
                "flags_left": int(proposal.flags_left),
                "reason": Reason(int(proposal.reason)).name,
                "is_fallback": bool(step.feedback.is_fallback),
                "is_flagged": bool(step.feedback.is_flagged),
                "is_overridden": step.overridden,
                "corrected_from": "; ".join(map(_as_told, step.versions[:-1])),
            }
        )
    return pandas.DataFrame(rows, columns=None if rows else ["step"])


def _as_told(event: Tell) -> str:
    told = {name: getattr(event, name) for name in ("objective", "outcome", "action")}
    parts = (f"{name}={np.squeeze(value)}" for name, value in told.items() if value is not None)
    return f"{', '.join(parts)} at {event.at}"
