"""A trial's log, as a table with a row for each step told. `Trial.log` describes its columns."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.typing import ArrayLike

from cpcjax._reasons import Reason
from cpcjax._tables.read import Cell
from cpcjax._trial.reading import Reader
from cpcjax._trial.store.events import Tell
from cpcjax._trial.store.replay import Step

if TYPE_CHECKING:
    import pandas

Columns = Mapping[str, Sequence[Cell]]


def _prefixed(field: str, columns: Columns) -> Columns:
    """`field`, or `field_NAME` for each of several. With the prefix, no name reads as a formula."""
    if len(columns) == 1 and field != "context":
        return {field: next(iter(columns.values()))}
    return {f"{field}_{name}": cells for name, cells in columns.items()}


def _actions(field: str, actions: Sequence[ArrayLike | None], reader: Reader) -> Columns:
    """Actions in the user's names and types, with gaps for the steps that have none."""
    known = [i for i, action in enumerate(actions) if action is not None]
    if not known:
        return {}
    table = reader.design.action_encoder.decode(np.array([np.ravel(actions[i]) for i in known]))  # type: ignore[arg-type]
    columns = {}
    for place, (name, cells) in enumerate(table.items()):
        found = dict(zip(known, cells.tolist(), strict=True))
        label = name if reader.design.encoders.action else str(place)
        columns[label] = [found.get(i) for i in range(len(actions))]
    return _prefixed(field, columns)


def _contexts(steps: Sequence[Step], reader: Reader) -> Columns:
    rows, has_names = reader.contexts([step.ask for step in steps]), reader.design.encoders.context
    names = enumerate(reader.design.context_encoder.names)
    columns = {name if has_names else str(i): [row[name] for row in rows] for i, name in names}
    return _prefixed("context", columns)


def _for_each_outcome(field: str, rows: Sequence[ArrayLike | None], reader: Reader) -> Columns:
    """Values of which there is one for each constraint, or nothing if this trial has none."""
    if rows[0] is None:
        return {}
    columns = np.array(rows, float).reshape(len(rows), -1).T.tolist()
    names = reader.design.names.outcome or map(str, range(len(columns)))
    return _prefixed(field, dict(zip(names, columns, strict=True)))


def _as_told(event: Tell, reader: Reader) -> str:
    """A result that a correction has replaced, in words."""
    told: dict[str, object] = {"objective": event.objective, "outcome": np.squeeze(event.outcome)}
    if event.action is not None and reader.design.encoders.coded("action"):
        told |= {name: x[0] for name, x in _actions("action", [event.action], reader).items()}
    elif event.action is not None:
        told["action"] = np.squeeze(event.action)
    return f"{', '.join(f'{name}={value}' for name, value in told.items())} at {event.at}"


def costs(steps: Sequence[Step], reader: Reader) -> np.ndarray:
    """What the action of each step cost, which is 0 in a trial with no costs."""
    if reader.guard.costs is None or not steps:
        return np.zeros(len(steps))
    actions, which = np.unique([step.action for step in steps], axis=0, return_inverse=True)
    with jax.enable_x64(True):
        return np.asarray(reader.guard.costs.of(jax.numpy.asarray(actions)))[which.ravel()]


def log(steps: Sequence[Step], reader: Reader) -> "pandas.DataFrame":
    """The steps in the order in which the user asked for them."""
    import pandas

    from cpcjax._tables.frames import Sheet, as_column

    if not steps:
        return pandas.DataFrame(columns=["step"])
    steps = sorted(steps, key=lambda step: step.number)
    proposals, results = [step.proposal for step in steps], [step.result for step in steps]
    feedback = [step.feedback for step in steps]
    ids, covered = [step.ask.id for step in steps], [x.gain_bound_steps for x in feedback]
    has_ids = any(id is not None for id in ids)
    was_shuffled = any(step.ask.place is not None for step in steps)
    excluded = [step.ask.excluded for step in steps]
    absent = [result.is_absent for result in results]
    arms = [("control", "policy")[int(x.arm) % 2] if x.arm else None for x in proposals]
    columns: Columns = {
        "step": [step.number for step in steps],
        **({"id": ids} if has_ids else {}),
        "at": [result.at for result in results],
        **_contexts(steps, reader),
        **_actions("baseline_action", [x.baseline_action for x in proposals], reader),
        **_actions("suggestion", [step.ask.suggestion for step in steps], reader),
        **({"excluded": excluded} if any(excluded) else {}),
        **_actions("proposed_action", [x.action for x in proposals], reader),
        **_actions("action", [step.action for step in steps], reader),
        "objective": [result.objective for result in results],
        **_for_each_outcome("outcome", [result.outcome for result in results], reader),
        **({} if reader.design.cost is None else {"cost": costs(steps, reader).tolist()}),
        **({"is_absent": absent} if any(absent) else {}),
        **_for_each_outcome("bound", [x.bound for x in proposals], reader),
        **_for_each_outcome("q", [x.q for x in feedback], reader),
        **_for_each_outcome("gain_bound", [x.gain_bound for x in feedback], reader),
        **({} if covered[0] is None else {"gain_bound_steps": np.array(covered).tolist()}),
        **({"turn": [step.turn for step in steps]} if was_shuffled else {}),
        "beta": [float(x.beta) for x in proposals],
        "flags_left": [int(x.flags_left) for x in proposals],
        **({"arm": arms} if any(arms) else {}),
        "reason": [Reason(int(x.reason)).name for x in proposals],
        "is_fallback": [bool(x.is_fallback) for x in feedback],
        "is_flagged": [bool(x.is_flagged) for x in feedback],
        "is_overridden": [step.overridden for step in steps],
        "corrected_from": [
            "; ".join(_as_told(event, reader) for event in step.versions[:-1]) for step in steps
        ],
    }
    encoders = reader.design.encoders
    has_text = has_ids or any(excluded) or encoders.coded("context") or encoders.coded("action")
    frame = {name: as_column(cells) for name, cells in columns.items()}
    frame["at"] = pandas.to_datetime(frame["at"])
    return (Sheet if has_text else pandas.DataFrame)(frame)
