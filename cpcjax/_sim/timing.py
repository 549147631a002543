"""When outcomes come in: at once, or a batch at a time and after a delay."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._guard.permit import Situation
from cpcjax._math.arrays import Tree, put, take
from cpcjax._records import Proposal
from cpcjax._sim.problem import Scene
from cpcjax._sim.result import Taken, decision_code
from cpcjax._step import step
from cpcjax._step.state import State


class Sent(NamedTuple):
    """A proposal, and what will come of it."""

    proposal: Proposal
    objective: Float[Array, ""]
    outcome: Float[Array, " k"]


Ask = Callable[[State, Scene, Situation | None], tuple[State, Situation, Sent]]


def _tell(state: State, situation: Situation, sent: Sent) -> tuple[State, Taken]:
    state, feedback = step.tell(state, *sent, situation=situation)
    return state, Taken(
        action=sent.proposal.action,
        objective=sent.objective,
        outcome=sent.outcome,
        bound=sent.proposal.bound,
        beta=sent.proposal.beta,
        reason=sent.proposal.reason,
        is_flagged=feedback.is_flagged,
        gain_bound=feedback.gain_bound,
        gain_bound_steps=feedback.gain_bound_steps,
        arm=sent.proposal.arm,
        running_decision=None
        if state.guard.comparison is None
        else decision_code(step.verdict(state)),
    )


def play(
    ask: Ask, state: State, scenes: Scene, situations: Situation | None
) -> tuple[State, Taken]:
    """Every step, asked and told as the settings' `batch` and `delay` say."""
    settings = state.guard.settings
    if settings.batch == 1 and settings.delay == 0:
        state = replace(
            state, guard=state.guard.without_waiting(), search=state.search.without_waiting()
        )
        return jax.lax.scan(
            lambda now, given: _tell(*ask(now, *given)), state, (scenes, situations)
        )

    def told_before(t: Array) -> Array:
        """How many outcomes are in before step t is asked. At the end, all are."""
        due = jnp.maximum(t - settings.delay, 0) // settings.batch * settings.batch
        return jnp.where(t == settings.steps, t, due)

    def record(rows: Tree, t: Array, row: Tree) -> Tree:
        return jax.tree.map(lambda column, x: put(column, t, jnp.asarray(x)), rows, row)

    def one_step(t: Array, carry: tuple[State, tuple[Situation, Sent], Taken]) -> object:
        now, asked, taken = carry
        now, situation, sent = ask(now, *jax.tree.map(lambda x: take(x, t), (scenes, situations)))
        now, asked = (
            step.hold(now, sent.proposal, situation=situation),
            record(asked, t, (situation, sent)),
        )

        def tell(i: Array, carry: tuple[State, Taken]) -> object:
            now, row = _tell(carry[0], *jax.tree.map(lambda x: take(x, i), asked))
            return now, record(carry[1], i, row)

        now, taken = jax.lax.fori_loop(told_before(t), told_before(t + 1), tell, (now, taken))
        return now, asked, taken

    def shapes(state: State) -> object:
        state, situation, sent = ask(state, *jax.tree.map(lambda x: x[0], (scenes, situations)))
        return (situation, sent), _tell(state, situation, sent)[1]

    rows = jax.eval_shape(shapes, state)
    empty = jax.tree.map(lambda x: jnp.zeros((settings.steps, *x.shape), x.dtype), rows)
    state, _, taken = jax.lax.fori_loop(0, settings.steps, one_step, (state, *empty))
    return state, taken
