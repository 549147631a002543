"""A trial's log, as a table."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from cpcjax._inputs.columns import Labels
from cpcjax._inputs.tables import Cell
from cpcjax._inputs.values import Data
from cpcjax._reasons import Reason
from cpcjax._trial.design import Design
from cpcjax._trial.events import Tell
from cpcjax._trial.reading import named_context
from cpcjax._trial.replay import Step

if TYPE_CHECKING:
    import pandas


def _prefixed(field: str, cells: Mapping[Data, Data]) -> dict[str, Cell]:
    """`field`, or `field_NAME` for each of several. With the prefix, no name reads as a formula."""
    if len(cells) == 1 and field != "context":
        return {field: next(iter(cells.values()))}
    return {f"{field}_{label}": value for label, value in cells.items()}


def _columns(field: str, values: Data, names: Labels) -> dict[str, Cell]:
    values = np.ravel(values)
    labels = names if names and len(names) == len(values) else range(len(values))
    return _prefixed(field, dict(zip(labels, values, strict=True)))


def log(steps: Sequence[Step], design: Design) -> "pandas.DataFrame":
    """In the order of asking."""
    import pandas

    from cpcjax._trial.frames import Sheet

    names, words = design.names, design.vocabulary

    def action(field: str, values: Data) -> dict[str, Cell]:
        if values is None:
            return {}
        if words.coded("action"):
            return _prefixed(field, words.rows(np.reshape(values, (1, -1)), "action")[0])
        return _columns(field, values, names.action)

    def context(step: Step) -> dict[str, Cell]:
        if words.coded("context"):
            return _prefixed("context", named_context(step.ask, words))
        return _columns("context", step.proposal.context, names.context)

    def as_told(event: Tell) -> str:
        told: dict[str, Data] = {"objective": event.objective, "outcome": np.squeeze(event.outcome)}
        if event.action is not None:
            told |= (
                action("action", event.action)
                if words.coded("action")
                else {"action": np.squeeze(event.action)}
            )
        return f"{', '.join(f'{name}={value}' for name, value in told.items())} at {event.at}"

    has_ids, rows = any(step.ask.id is not None for step in steps), []
    for step in sorted(steps, key=lambda step: step.number):
        proposal, result, gain = step.proposal, step.result, step.feedback.gain_bound
        rows.append(
            {
                "step": step.number,
                **({"id": step.ask.id} if has_ids else {}),
                "at": pandas.Timestamp(result.at),
                **context(step),
                **action("baseline_action", proposal.baseline_action),
                **action("suggestion", step.ask.suggestion),
                **action("proposed_action", proposal.action),
                **action("action", step.action),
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
                "corrected_from": "; ".join(map(as_told, step.versions[:-1])),
            }
        )
    has_text = has_ids or words.coded("context") or words.coded("action")
    return (Sheet if has_text else pandas.DataFrame)(rows, columns=None if rows else ["step"])
