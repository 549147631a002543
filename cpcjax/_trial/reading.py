"""One step's values on their way into a trial's record, and out to people."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from cpcjax._guard import charge
from cpcjax._guard.state import Guard
from cpcjax._host import programs
from cpcjax._inputs.constraints import refuse_outside_limits
from cpcjax._inputs.values import Data, Labels, Numbers, read_row
from cpcjax._math.arrays import Tree
from cpcjax._messages import InputError, phrase
from cpcjax._reasons import Reason
from cpcjax._records import Proposal
from cpcjax._tables.encoder import Encoder
from cpcjax._tables.read import LARGEST_EXACT, Cell, as_rows, is_date, is_gap
from cpcjax._trial.design import Design
from cpcjax._trial.excluding import Excluded, read_excluded
from cpcjax._trial.store.events import Ask, Id, Tell

_Told = TypeVar("_Told", bound=Tell)


class Request(NamedTuple):
    """One unit to propose for, as encoded floats.

    Attributes:
        context: A vector, which is empty if the trial has no contexts.
        baselines: A row for each baseline's action.
        suggestion: The action that the user's own policy would take, if any.
        id: The unit's id, if it has one.
        given: The context as the user gave it, if the floats cannot tell (see `Ask`).
        excluded: The actions that this unit must not get, if any.
        sheet: Its row of a sheet (see `Ask`).
    """

    context: np.ndarray
    baselines: np.ndarray
    suggestion: np.ndarray | None = None
    id: Id | None = None
    given: tuple[Cell, ...] | None = None
    excluded: Excluded | None = None
    sheet: dict[str, Data] | None = None


def read_id(value: object) -> Id:
    """Text or a whole number. 17, 17.0 and "17" are one id, as in a spreadsheet."""
    if isinstance(value, str) and value.strip():
        return str(value)
    if isinstance(value, Integral) and not is_date(value):
        return int(value)
    if (
        isinstance(value, Real)
        and not (is_gap(value) or is_date(value))
        and float(value).is_integer()
    ):
        if abs(value) >= (2**24 if isinstance(value, np.float32) else LARGEST_EXACT):  # type: ignore[operator]
            raise InputError(
                f"the id {value!r} is a float that is too long to have kept its last digits",
                "read the ids as text or as whole numbers",
            )
        return int(float(value))
    raise InputError(f"an id must be text or a whole number, not {value!r}", "correct the id")


def floats_lose_something(encoder: Encoder, contexts: np.ndarray) -> bool:
    """Whether these encoded contexts may differ from what was given: a new level becomes the
    typical one, and a long whole number is rounded."""
    return not encoder.is_plain or bool(np.any(abs(contexts) >= LARGEST_EXACT))


@dataclass(frozen=True)
class Reader:
    """Reads a user's values for one trial, and writes the trial's in the user's names and types.

    The guard supplies only what never changes during a trial, such as shapes and limits. `usual`
    holds the baselines' actions for a unit that is given none, if the history shows them.
    """

    design: Design
    guard: Guard
    usual: np.ndarray | None = None

    def request(
        self,
        context: Data,
        baseline_action: Data,
        suggestion: Data = None,
        id: object = None,
        exclude: Data = None,
    ) -> Request:
        """The arguments of `ask` or `recommend`, checked and encoded."""
        encoded = self.design.encoders.encode(context, "context", "context")
        numbers = _filled_in(
            self.guard.layout.read_context(encoded), "context", self.design.names.context
        )
        given, encoder = None, self.design.context_encoder
        if floats_lose_something(encoder, numbers):
            given = tuple(as_rows(encoder.read(context, "context"))[0].values())
        return Request(
            context=numbers,
            baselines=self.baselines(baseline_action),
            suggestion=self.action(suggestion, "suggestion"),
            id=None if id is None else read_id(id),
            given=given,
            excluded=read_excluded(exclude, self.design),
        )

    def baselines(self, actions: Data) -> np.ndarray:
        """One unit's action under each baseline, as rows."""
        if actions is None:
            if self.usual is None or len(self.usual) != self.guard.layout.baselines:
                raise ValueError(
                    "the history has no single action to take for the baseline's: say what the "
                    "baseline would do, with "
                    + phrase(
                        "baseline_action=...", "--baseline or in the units' columns baseline_COLUMN"
                    )
                )
            return self.usual
        encoded = self.design.encoders.encode(actions, "action", "baseline_action")
        return _filled_in(
            self.guard.layout.read_baselines(encoded), "baseline_action", self.design.names.action
        )

    def action(self, action: Data, name: str) -> np.ndarray | None:
        """One action as a vector, or None if none is given."""
        if action is None:
            return None
        encoded = self.design.encoders.encode(action, "action", name)
        return np.asarray(self.guard.layout.read_action(encoded, name), float)

    def result(self, asked: Ask, objective: Data, outcome: Data, action: Data) -> Tell:
        """The arguments of `tell` for this proposal, checked and encoded."""
        constraints = self.guard.constraints
        outcome = np.asarray(self.guard.layout.read_outcome(outcome, len(constraints)), float)
        try:
            refuse_outside_limits(outcome[None], constraints, "outcome")
        except InputError as error:
            raise InputError(error.found, error.cure) from None
        return Tell(
            id=asked.id,
            objective=float(read_row(objective, (), "objective")[0]),
            outcome=outcome,
            action=self.as_taken(asked, self.action(action, "action")),
        )

    def with_objective(self, result: _Told) -> _Told:
        """The result, with its objective filled in if that is the outcome."""
        if not self.design.objective_is_outcome:
            return result
        what = "this result" if result.id is None else f"id {result.id!r}"
        (objective,) = self.design.settled_objective(
            np.array(result.objective), result.outcome, what
        )
        return replace(result, objective=float(objective))

    def as_taken(self, asked: Ask, action: np.ndarray | None) -> np.ndarray | None:
        """The action that the user reports. One that was rounded for show is made exact again."""
        if action is None or np.array_equal(action, np.ravel(asked.proposal.action)):
            return action
        return np.ravel(programs.call(charge.as_taken, self.guard, asked.proposal, action).action)

    def contexts(self, asks: Sequence[Ask]) -> list[dict[str, Cell]]:
        """The context of each proposal, by name and as it was given."""
        encoder = self.design.context_encoder
        if not encoder.columns:
            return [{} for _ in asks]
        decoded = encoder.rows(np.array([np.ravel(x.proposal.context) for x in asks]))
        return [
            row if x.given is None else dict(zip(encoder.names, x.given, strict=True))
            for x, row in zip(asks, decoded, strict=True)
        ]

    def proposal(self, asked: Ask) -> Proposal:
        """A proposal for people, with Python numbers and copies of the arrays.

        One constraint's bound is a number. A context or an action with text, gaps or a logarithmic
        scale is a dict by name, so the encoded floats never show.
        """
        proposal, encoders = asked.proposal, self.design.encoders
        tidy = {name: np.squeeze(getattr(proposal, name)) for name in ("bound", "prediction")}
        tidy |= {} if proposal.scale is None else {"scale": np.squeeze(proposal.scale)}
        plain = jax.tree.map(_plain, proposal._replace(**tidy))
        actions = np.vstack([np.ravel(plain.action), plain.baselines])
        named, *baselines = self.design.action_encoder.rows(actions)
        plain = plain._replace(reason=Reason(plain.reason), named=named)
        if coded := encoders.coded("action"):
            action, *usual = (_shown(row, coded) for row in (named, *baselines))
            each = np.reshape(usual, (len(usual), -1)) if coded.holds_numbers else usual
            plain = plain._replace(action=action, baseline_action=usual[0], baselines=each)
        if coded := encoders.coded("context"):
            plain = plain._replace(context=_shown(self.contexts([asked])[0], coded))
        return plain


def _filled_in(numbers: Numbers, what: str, names: Labels) -> np.ndarray:
    """The numbers in float64, unless one of them is missing."""
    if len(bad := np.argwhere(~np.isfinite(numbers))):
        column = repr(names[bad[0, -1]]) if names else f"column {bad[0, -1]}"
        raise ValueError(f"{what} has a missing or infinite value in {column}: fill it in")
    return np.asarray(numbers, float)


def _shown(row: dict[str, Cell], encoder: Encoder) -> Data:
    """A decoded row as numbers if the user's columns hold nothing else, and otherwise as a dict."""
    if not encoder.holds_numbers or any(isinstance(cell, str) for cell in row.values()):
        return dict(row)
    numbers = np.array(list(row.values()), float)
    return numbers.item() if encoder.is_scalar else numbers


def _plain(value: jax.typing.ArrayLike) -> np.ndarray | float:
    return np.array(value) if np.ndim(value) else np.asarray(value).item()


def plain_record(record: Tree) -> Tree:
    """Feedback or a verdict for people, with Python numbers where there is one constraint."""
    return jax.tree.map(lambda value: _plain(np.squeeze(value)), record)
