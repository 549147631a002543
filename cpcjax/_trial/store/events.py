"""The events of a trial's record. `formats` has their form in its file."""

import math
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from cpcjax._host import codec
from cpcjax._inputs.candidates import action_shape
from cpcjax._inputs.rows import Runs
from cpcjax._records import Proposal
from cpcjax._tables.encoder import Encoder
from cpcjax._tables.read import Cell
from cpcjax._trial.design import Design
from cpcjax._trial.functions import Functions, Values
from cpcjax._trial.rule import Leaf, Node

Id = str | int


def now() -> str:
    """The time in UTC, to the second."""
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass(frozen=True, kw_only=True)
class Event:
    """Something that happened `at` a time. Each kind is stored under its name in lower case."""

    at: str = field(default_factory=now)


@dataclass(frozen=True, kw_only=True)
class Ask(Event):
    """A proposal was handed out. The asks of a batch are stored in the order the guard took them.

    Attributes:
        proposal: With its action and its context encoded.
        id: The unit's id. With one, the step is held until it is told.
        given: The context as the user gave it, where its floats could not tell: a level that is
            new is encoded as the typical one.
        suggestion: The action that the user's own policy put forward.
        place: In a shuffled batch, how many steps come before this one in the user's order.
        monitored: In a batch that kept its order, the context and the baselines' actions of the
            unit that the shift monitor saw in place of this one.
        excluded: In words, the actions that the unit could not get. A replay has no need of them.
        sheet: The unit's row of a sheet, as plain JSON values (see `sheets`).
        settles_evidence_first: False before format 4, where a unit's own context could decide
            whether the allowance let it be evidence.
    """

    proposal: Proposal
    id: Id | None = None
    given: tuple[Cell, ...] | None = None
    suggestion: np.ndarray | None = None
    place: int | None = None
    monitored: tuple[np.ndarray, np.ndarray] | None = None
    excluded: str | None = None
    sheet: dict[str, codec.Json] | None = None
    settles_evidence_first: bool = True

    @property
    def number(self) -> int:
        """The step's number, from 1, in the order in which the user asked."""
        return int(np.asarray(self.proposal.step if self.place is None else self.place)) + 1

    @property
    def round(self) -> str | None:
        """What the codes of one sheet's rows have in common, or None for a unit with no sheet."""
        return self.sheet["code"].split("-")[0] if self.sheet else None

    def was_for(
        self, context: np.ndarray, baselines: np.ndarray, suggestion: np.ndarray | None
    ) -> bool:
        """Whether the proposal answered this very request."""
        asked = np.ravel(self.proposal.context), self.proposal.baselines, self.suggestion
        pairs = zip(asked, (context, baselines, suggestion), strict=True)
        return all(np.array_equal(np.asarray(then), np.asarray(now)) for then, now in pairs)


@dataclass(frozen=True, kw_only=True)
class Tell(Event):
    """A step's results came in. NaN is a missing value.

    Attributes:
        id: That of the `Ask`.
        objective, outcome: As the user gave them.
        action: The encoded action that was taken, if the user said which.
        forgive_rounding: False in format 1, where a shortfall by rounding alone was a flag.
        lipschitz_in_own_units: False in formats 1 and 2 (see `Design`). These two keep an old
            step's flag as it was counted then.
        is_absent: Whether the results were filled in, because an export did not list the unit.
    """

    id: Id | None = None
    objective: float
    outcome: np.ndarray
    action: np.ndarray | None
    forgive_rounding: bool = True
    lipschitz_in_own_units: bool = True
    is_absent: bool = False


@dataclass(frozen=True, kw_only=True)
class Correct(Tell):
    """It stands in place of a `Tell`, and withdraws a pending `Ask` that has no id."""

    index: int = -1  # of that `Tell`, among all of them


@dataclass(frozen=True, kw_only=True)
class Reweight(Event):
    """The calibration rows were weighted towards the population of these encoded contexts."""

    contexts: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Recalibrate(Event):
    """Fresh rows replaced the calibration rows. `values` are the user's functions on them."""

    history: Runs
    values: Values

    @classmethod
    def on(cls, history: Runs, functions: Functions, design: Design) -> "Recalibrate":
        """With the values that it needs. The rows are of the trial's population: no ratio."""
        needed = functions.only("predictor", "scale", "baseline_propensity", "logging_propensity")
        actions = history.action.reshape(-1, *action_shape(design.candidates))
        return cls(
            history=history, values=needed.evaluate(history.context, actions, design.encoders)
        )


@dataclass(frozen=True, kw_only=True)
class Confirm(Event):
    """A policy was frozen: an action, a rule, or with neither the search's recommendation.

    Attributes:
        action: The encoded action that the user named.
        excluded: The corners of the boxes that the rule or the recommendation leaves out.
        rule: The rule that was fitted.
        salt: Mixed into the key of the coins. It is None in format 3, whose confirmations keep
            their coins and their M.
        gain: What the model expected the policy to gain in the objective and in each outcome. The
            confirmation's length is forecast from it.
    """

    action: np.ndarray | None
    excluded: tuple[np.ndarray, np.ndarray] | None = None
    rule: Node | None = None
    salt: int | None = None
    gain: np.ndarray | float = math.nan

    @property
    def tree(self) -> Node | None:
        """The policy as a rule, if it is one."""
        return self.rule if self.action is None else Leaf(self.action, 1.0)


@dataclass(frozen=True, kw_only=True)
class Extend(Event):
    """The trial was granted more steps.

    Attributes:
        steps: The new total.
        is_searching: False once a policy is frozen. The search then stays just as it was.
    """

    steps: int
    is_searching: bool


@dataclass(frozen=True, kw_only=True)
class Add(Event):
    """Candidates were added. If they have new levels, all later events use this `encoder`."""

    candidates: np.ndarray
    costs: np.ndarray | None
    encoder: Encoder | None


def id_key(id: object) -> str:
    """Two ids with one key are the same: a file cannot tell 17 from "17", or "u1 " from "u1"."""
    return str(id).strip()
