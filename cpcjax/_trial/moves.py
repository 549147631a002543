"""The calls that change a trial's state, `hold` and `tell`, made many to a compiled call.

A live step and a replayed one go through the same program, so a reopened trial equals the live one
to the last bit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpcjax._host import programs
from cpcjax._inputs.values import Data
from cpcjax._math.arrays import put, same_action, take
from cpcjax._records import Feedback, Proposal
from cpcjax._step import step
from cpcjax._step.state import State
from cpcjax._trial.events import Tell

AT_ONCE = 128


class Move(NamedTuple):
    proposal: Proposal
    is_told: Data  # else it is held
    objective: Data
    outcome: Data
    taken: Data  # the action, as a vector
    forgive_rounding: Data

    @classmethod
    def holding(cls, proposal: Proposal) -> "Move":
        return cls(
            proposal, False, 0.0, np.zeros_like(proposal.bound), proposal.action.ravel(), True
        )

    @classmethod
    def telling(cls, proposal: Proposal, result: Tell) -> "Move":
        taken = np.full(proposal.action.size, np.nan) if result.action is None else result.action
        return cls(
            proposal, True, float(result.objective), result.outcome, taken, result.forgive_rounding
        )


def _tell(state: State, move: Move) -> tuple[State, Feedback]:
    """A NaN for the action taken stands for the proposed one."""
    asked, is_known = move.proposal, ~jnp.isnan(move.taken).any()
    stays = same_action(move.taken, asked.baseline_action.ravel())
    proposal = asked._replace(
        action=jnp.where(is_known, move.taken.reshape(asked.action.shape), asked.action),
        is_fallback=jnp.where(is_known, stays, asked.is_fallback),
    )
    return step.tell(
        state, proposal, move.objective, move.outcome, forgive_rounding=move.forgive_rounding
    )


def _make(state: State, moves: Move, count: Array) -> tuple[State, Feedback]:
    tell = jax.jit(_tell)  # so that it is traced once
    shapes = tell.eval_shape(state, jax.tree.map(lambda rows: rows[0], moves))[1]
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def hold(state: State, move: Move) -> tuple[State, Feedback]:
        return step.hold(state, move.proposal), blank

    def one(i: Array, carry: tuple[State, Feedback]) -> tuple[State, Feedback]:
        move = jax.tree.map(lambda rows: take(rows, i), moves)
        state, feedback = jax.lax.cond(move.is_told, tell, hold, carry[0], move)
        return state, jax.tree.map(lambda rows, row: put(rows, i, row), carry[1], feedback)

    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (AT_ONCE, *x.shape)), blank)
    return jax.lax.fori_loop(0, count, one, (state, rows))


def _stack(*values: Data) -> np.ndarray:
    rows = np.array(values)
    return np.concatenate([rows, np.zeros((AT_ONCE - len(rows), *rows.shape[1:]), rows.dtype)])


def make_moves(state: State, moves: Sequence[Move], keep: bool) -> tuple[State, list[Feedback]]:
    """The state after all of them, and the feedback of those that tell."""
    feedback = []
    for start in range(0, len(moves), AT_ONCE):
        some = moves[start : start + AT_ONCE]
        state, rows = programs.call(_make, state, jax.tree.map(_stack, *some), len(some), keep=keep)
        columns = [None if column is None else np.asarray(column) for column in rows]
        feedback += [
            Feedback(*(None if column is None else column[i] for column in columns))  # type: ignore[arg-type]
            for i, move in enumerate(some)
            if move.is_told
        ]
    return state, feedback
