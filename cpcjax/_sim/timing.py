"""When outcomes come in: at once, or a batch at a time and after a delay."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._guard.ledger import Outlook
from cpcjax._math.arrays import Tree, put, take
from cpcjax._records import Proposal
from cpcjax._sim.problem import Scene
from cpcjax._sim.result import Taken
from cpcjax._step import step
from cpcjax._step.state import State


class Sent(NamedTuple):
    """A proposal, and what will come of it."""

    proposal: Proposal
    objective: Float[Array, ""]
    outcome: Float[Array, " k"]


Ask = Callable[[State, Scene, Outlook | None], tuple[State, Outlook, Sent]]


def _tell(state: State, outlook: Outlook, sent: Sent) -> tuple[State, Taken]:
    state, feedback = step.tell(state, *sent, outlook=outlook)
    return state, Taken(
        action=sent.proposal.action,
        objective=sent.objective,
        outcome=sent.outcome,
        bound=sent.proposal.bound,
        beta=sent.proposal.beta,
        reason=sent.proposal.reason,
        is_flagged=feedback.is_flagged,
        gain_bound=feedback.gain_bound,
    )


def play(ask: Ask, state: State, scenes: Scene, outlooks: Outlook | None) -> tuple[State, Taken]:
    """Every step, asked and told as the settings' `batch` and `delay` say."""
    settings = state.guard.settings
    if settings.batch == 1 and settings.delay == 0:
        state = replace(state, guard=replace(state.guard, waiting=None), queue=None)
        return jax.lax.scan(lambda now, given: _tell(*ask(now, *given)), state, (scenes, outlooks))

    def told_before(t: Array) -> Array:
        """How many outcomes are in before step t is asked. At the end, all are."""
        due = jnp.maximum(t - settings.delay, 0) // settings.batch * settings.batch
        return jnp.where(t == settings.steps, t, due)

    def record(rows: Tree, t: Array, row: Tree) -> Tree:
        return jax.tree.map(lambda column, x: put(column, t, jnp.asarray(x)), rows, row)

    def one_step(t: Array, carry: tuple[State, tuple[Outlook, Sent], Taken]) -> object:
        now, asked, taken = carry
        now, outlook, sent = ask(now, *jax.tree.map(lambda x: take(x, t), (scenes, outlooks)))
        now, asked = (
            step.hold(now, sent.proposal, outlook=outlook),
            record(asked, t, (outlook, sent)),
        )

        def tell(i: Array, carry: tuple[State, Taken]) -> object:
            now, row = _tell(carry[0], *jax.tree.map(lambda x: take(x, i), asked))
            return now, record(carry[1], i, row)

        now, taken = jax.lax.fori_loop(told_before(t), told_before(t + 1), tell, (now, taken))
        return now, asked, taken

    def shapes(state: State) -> object:
        state, outlook, sent = ask(state, *jax.tree.map(lambda x: x[0], (scenes, outlooks)))
        return (outlook, sent), _tell(state, outlook, sent)[1]

    rows = jax.eval_shape(shapes, state)
    empty = jax.tree.map(lambda x: jnp.zeros((settings.steps, *x.shape), x.dtype), rows)
    state, _, taken = jax.lax.fori_loop(0, settings.steps, one_step, (state, *empty))
    return state, taken
