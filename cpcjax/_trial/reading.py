"""One step's values on their way into a trial's record, and out to people."""

import jax
import jax.numpy as jnp
import numpy as np

from cpcjax._guard import charge
from cpcjax._guard.state import Guard
from cpcjax._host.compiler import compiled
from cpcjax._inputs.constraints import refuse_outside_limits
from cpcjax._inputs.layout import Layout
from cpcjax._inputs.values import Data, read_row
from cpcjax._reasons import Reason
from cpcjax._records import Feedback, Proposal
from cpcjax._trial.events import Tell


def read_scene(
    layout: Layout, context: Data, baseline_action: Data
) -> tuple[np.ndarray, np.ndarray]:
    """The context, and a row for each baseline's action."""
    context, baselines = layout.read_context(context), layout.read_baselines(baseline_action)
    for name, value in (("context", context), ("baseline_action", baselines)):
        if not np.isfinite(value).all():
            raise ValueError(f"{name} has a missing or infinite value, {value}: fill it in")
    return np.asarray(context, float), np.asarray(baselines, float)


def read_action(layout: Layout, action: Data, name: str) -> np.ndarray | None:
    return None if action is None else np.asarray(layout.read_action(action, name), float)


def read_result(
    kind: type[Tell], guard: Guard, proposal: Proposal, objective: Data, outcome: Data, action: Data
) -> Tell:
    """A result of this proposal. A rounded action is recorded as the one that it stands for."""
    outcome = np.asarray(guard.layout.read_outcome(outcome, len(guard.constraints)), float)
    refuse_outside_limits(outcome[None], guard.constraints, "outcome")
    if (action := read_action(guard.layout, action, "action")) is not None:
        action = np.ravel(compiled(charge.as_taken)(guard, proposal, jnp.asarray(action)).action)
    objective = float(read_row(objective, (), "objective")[0])
    return kind(objective=objective, outcome=outcome, action=action)


def _plain(value: Data) -> Data:
    return np.array(value) if np.ndim(value) else np.asarray(value).item()


def plain_proposal(proposal: Proposal) -> Proposal:
    """Python numbers and copies, with one constraint's bound as a number."""
    tidy = {name: np.squeeze(getattr(proposal, name)) for name in ("bound", "prediction")}
    plain = Proposal(*map(_plain, proposal._replace(**tidy)))
    return plain._replace(reason=Reason(plain.reason))  # type: ignore[arg-type]


def plain_feedback(feedback: Feedback) -> Feedback:
    return jax.tree.map(lambda value: _plain(np.squeeze(value)), feedback)
