"""One step's values on their way into a trial's record, and out to people."""

from numbers import Integral, Real
from typing import NamedTuple

import jax
import numpy as np

from cpcjax._guard import charge
from cpcjax._guard.state import Guard
from cpcjax._host import programs
from cpcjax._inputs.constraints import refuse_outside_limits
from cpcjax._inputs.layout import Layout
from cpcjax._inputs.tables import Cell, as_python, is_gap, read_table
from cpcjax._inputs.values import Data, read_row
from cpcjax._reasons import Reason
from cpcjax._records import Feedback, Proposal
from cpcjax._trial.events import Ask, Id, Tell
from cpcjax._trial.vocabulary import Vocabulary


class Request(NamedTuple):
    """One unit to propose for."""

    context: np.ndarray
    baselines: np.ndarray  # a row for each baseline's action
    suggestion: np.ndarray | None
    id: Id | None
    given: tuple[Cell, ...] | None  # see `Ask`


def read_id(value: Data) -> Id:
    """Text or a whole number. 17, 17.0 and "17" are one id, as in a spreadsheet."""
    if isinstance(value, str) and value.strip():
        return str(value)
    if isinstance(value, Integral) or (
        isinstance(value, Real) and not is_gap(value) and float(value).is_integer()
    ):
        return int(value)  # type: ignore[call-overload]
    raise ValueError(f"an id must be text or a whole number, not {value!r}")


def read_request(
    layout: Layout,
    words: Vocabulary,
    context: Data,
    baseline_action: Data,
    suggestion: Data = None,
    id: Data = None,
) -> Request:
    numbers = layout.read_context(words.encode(context, "context", "context"))
    baselines = layout.read_baselines(words.encode(baseline_action, "action", "baseline_action"))
    for name, value in (("context", numbers), ("baseline_action", baselines)):
        if not np.isfinite(value).all():
            raise ValueError(f"{name} has a missing or infinite value, {value}: fill it in")
    given = None
    if coded := words.coded("context"):
        table = read_table(context, "context") or read_table({"": context}, "context") or {}
        columns = table.values() if len(table) == 1 else [table[name] for name in coded.names]
        given = tuple(as_python(cells)[0] for cells in columns)
    return Request(
        context=np.asarray(numbers, float),
        baselines=np.asarray(baselines, float),
        suggestion=_read_action(layout, words, suggestion, "suggestion"),
        id=None if id is None else read_id(id),
        given=given,
    )


def _read_action(layout: Layout, words: Vocabulary, action: Data, name: str) -> np.ndarray | None:
    if action is None:
        return None
    return np.asarray(layout.read_action(words.encode(action, "action", name), name), float)


def read_result(
    guard: Guard, words: Vocabulary, asked: Ask, objective: Data, outcome: Data, action: Data
) -> Tell:
    """A result of this proposal. A rounded action is recorded as the one that it stands for."""
    outcome = np.asarray(guard.layout.read_outcome(outcome, len(guard.constraints)), float)
    refuse_outside_limits(outcome[None], guard.constraints, "outcome")
    if (action := _read_action(guard.layout, words, action, "action")) is not None:
        action = np.ravel(programs.call(charge.as_taken, guard, asked.proposal, action).action)
    objective = float(read_row(objective, (), "objective")[0])
    return Tell(id=asked.id, objective=objective, outcome=outcome, action=action)


def _plain(value: Data) -> Data:
    return np.array(value) if np.ndim(value) else np.asarray(value).item()


def named_context(asked: Ask, words: Vocabulary) -> dict[str, Cell]:
    if asked.given is not None and words.context is not None:
        return dict(zip(words.context.names, asked.given, strict=True))
    return words.rows(np.reshape(asked.proposal.context, (1, -1)), "context")[0]


def plain_proposal(asked: Ask, words: Vocabulary) -> Proposal:
    """Python numbers and copies, with one constraint's bound as a number. What had to be encoded
    comes back as a dict."""
    proposal = asked.proposal
    tidy = {name: np.squeeze(getattr(proposal, name)) for name in ("bound", "prediction")}
    plain = jax.tree.map(_plain, proposal._replace(**tidy))
    named, *baselines = words.rows(np.vstack([np.ravel(plain.action), plain.baselines]), "action")
    plain = plain._replace(reason=Reason(plain.reason), named=named)
    if words.coded("action"):
        plain = plain._replace(
            action=dict(named), baseline_action=baselines[0], baselines=baselines
        )
    return plain._replace(context=named_context(asked, words)) if words.coded("context") else plain


def plain_feedback(feedback: Feedback) -> Feedback:
    return jax.tree.map(lambda value: _plain(np.squeeze(value)), feedback)
