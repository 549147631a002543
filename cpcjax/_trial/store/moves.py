"""The calls that change a trial's state, `hold` and `tell`, made many to a compiled call.

A live step and a replayed one go through the same code, one at a time, so a reopened trial equals
the live one to the last bit.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cpcjax._host import programs
from cpcjax._inputs.lipschitz import Lipschitz
from cpcjax._inputs.values import Numbers
from cpcjax._math.arrays import put, take
from cpcjax._records import Feedback, Proposal
from cpcjax._step import step
from cpcjax._step.state import State
from cpcjax._trial.store.events import Ask, Tell

AT_ONCE = 256  # Moves are padded to this many, so that one program serves every batch size.


class Move(NamedTuple):
    """One call of `hold` or `tell`. Both kinds have every field, so that moves can be stacked.

    Attributes:
        proposal: The step.
        is_told: Whether this is a `tell`. Otherwise the step is held.
        monitored: For `hold`, the context and the baselines' actions that the monitor sees.
        objective, outcome, forgive_rounding, lipschitz_in_own_units: For `tell`, as in `Tell`.
        taken: For `tell`, the action as a vector, or NaN for the proposed one.
    """

    proposal: Proposal
    is_told: ArrayLike
    monitored: tuple[Numbers, Numbers]
    objective: ArrayLike
    outcome: Numbers
    taken: Numbers
    forgive_rounding: ArrayLike
    lipschitz_in_own_units: ArrayLike

    @classmethod
    def holding(cls, asked: Ask) -> "Move":
        proposal, blank = asked.proposal, np.zeros_like(asked.proposal.bound)
        monitored = asked.monitored or _own_unit(proposal)
        return cls(proposal, False, monitored, 0.0, blank, proposal.action.ravel(), True, True)

    @classmethod
    def telling(cls, proposal: Proposal, result: Tell) -> "Move":
        taken = np.full(proposal.action.size, np.nan) if result.action is None else result.action
        rules = result.forgive_rounding, result.lipschitz_in_own_units
        values = float(result.objective), result.outcome, taken
        return cls(proposal, True, _own_unit(proposal), *values, *rules)


def _own_unit(proposal: Proposal) -> tuple[Numbers, Numbers]:
    assert proposal.baselines is not None
    return proposal.context.ravel(), proposal.baselines


def _tell(state: State, move: Move, former: Lipschitz | None) -> tuple[State, Feedback]:
    """`tell`, for the action that was taken and by the rules of the step's own format."""
    asked, is_known = move.proposal, ~jnp.isnan(move.taken).any()
    other = step.with_action(state.guard, asked, jnp.asarray(move.taken))
    proposal = jax.tree.map(partial(jnp.where, is_known), other, asked)
    choose = partial(jnp.where, move.lipschitz_in_own_units)
    return step.tell(
        state,
        proposal,
        jnp.asarray(move.objective),
        jnp.asarray(move.outcome),
        forgive_rounding=jnp.asarray(move.forgive_rounding),
        lipschitz=former and jax.tree.map(choose, state.guard.lipschitz, former),
    )


def _hold(state: State, move: Move) -> State:
    context, baselines = map(jnp.asarray, move.monitored)
    return step.hold(state, move.proposal, monitored=(context, baselines))


def _hold_all(state: State, moves: Move, count: Array) -> State:
    """`_make` without `tell`, which takes most of its compilation. So a proposal comes sooner."""
    return jax.lax.fori_loop(
        0, count, lambda i, now: _hold(now, jax.tree.map(lambda rows: take(rows, i), moves)), state
    )


def _make(
    state: State, moves: Move, count: Array, former: Lipschitz | None
) -> tuple[State, Feedback]:
    """The first `count` of the stacked moves, with a row of feedback for each."""
    tell = jax.jit(partial(_tell, former=former))  # so that it is traced once
    shapes = tell.eval_shape(state, jax.tree.map(lambda rows: rows[0], moves))[1]
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def hold(state: State, move: Move) -> tuple[State, Feedback]:
        return _hold(state, move), blank

    def one(i: Array, carry: tuple[State, Feedback]) -> tuple[State, Feedback]:
        move = jax.tree.map(lambda rows: take(rows, i), moves)
        state, feedback = jax.lax.cond(move.is_told, tell, hold, carry[0], move)
        return state, jax.tree.map(lambda rows, row: put(rows, i, row), carry[1], feedback)

    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (AT_ONCE, *x.shape)), blank)
    return jax.lax.fori_loop(0, count, one, (state, rows))


def stack(*values: ArrayLike) -> np.ndarray:
    """As rows, padded with zeros to `AT_ONCE` of them."""
    rows = np.array(values)
    return np.concatenate([rows, np.zeros((AT_ONCE - len(rows), *rows.shape[1:]), rows.dtype)])


def expect_holding(state: State, proposal: Proposal, keep: bool) -> None:
    """Start to compile `hold`, for a state and a proposal of these shapes."""
    blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), proposal)
    stacked = jax.tree.map(stack, Move.holding(Ask(proposal=blank)))
    programs.expect(_hold_all, state, stacked, 1, keep=keep)


def make_moves(
    state: State, moves: Sequence[Move], former: Lipschitz | None, keep: bool
) -> tuple[State, list[Feedback]]:
    """The state after all the moves, and the feedback of those that tell.

    Args:
        former: The Lipschitz constants that judge the steps of an older format, if they differ.
        keep: Whether the compiled program is stored for the next process.
    """
    feedback, only_holds = [], not any(move.is_told for move in moves)
    for start in range(0, len(moves), AT_ONCE):
        some = moves[start : start + AT_ONCE]
        stacked = jax.tree.map(stack, *some)
        if only_holds:
            state = programs.call(_hold_all, state, stacked, len(some), keep=keep)
            continue
        state, rows = programs.call(_make, state, stacked, len(some), former, keep=keep)
        columns = [None if column is None else np.asarray(column) for column in rows]
        feedback += [
            Feedback(*(None if column is None else column[i] for column in columns))  # type: ignore[arg-type]
            for i, move in enumerate(some)
            if move.is_told
        ]
    return state, feedback
