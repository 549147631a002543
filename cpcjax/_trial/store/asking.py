"""Proposals for many units in one compiled loop, each of which allows for those before it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpcjax._host import codec, programs
from cpcjax._inputs.exclusion import Exclusion
from cpcjax._inputs.values import Numbers
from cpcjax._math.arrays import put, take
from cpcjax._records import Proposal
from cpcjax._step import step
from cpcjax._step.state import State
from cpcjax._trial import excluding
from cpcjax._trial.design import Design
from cpcjax._trial.functions import Values, with_values
from cpcjax._trial.reading import Request
from cpcjax._trial.store.moves import AT_ONCE, expect_holding, stack


class Question(NamedTuple):
    """One unit of a batch.

    Attributes:
        context, baselines: As for `ask`.
        suggestion: The action of the user's own policy, or NaN to leave the unit to the search.
        monitored: The context and the baselines' actions that the shift monitor sees.
        values: The user's functions at this unit.
        excluded: The actions that it must not get.
    """

    context: Numbers
    baselines: Numbers
    suggestion: Numbers
    monitored: tuple[Numbers, Numbers]
    values: Values
    excluded: Exclusion


class Turn(NamedTuple):
    """A unit, with what its `Ask` must record of the order of its batch."""

    request: Request
    place: int | None = None
    monitored: tuple[np.ndarray, np.ndarray] | None = None

    def question(self, values: Values, excluded: Exclusion) -> Question:
        context, baselines, suggestion, *_ = self.request
        suggestion = np.full_like(baselines[0], np.nan) if suggestion is None else suggestion
        monitored = self.monitored or (context, baselines)
        return Question(context, baselines, suggestion, monitored, values, excluded)


def _ask(state: State, question: Question) -> Proposal:
    state = replace(state, guard=state.guard.with_values(question.values))
    context, baselines, suggestion = map(jnp.asarray, question[:3])
    situation = step.situate(state, context, baselines, question.excluded)
    return jax.lax.cond(
        jnp.isnan(suggestion).any(),
        lambda: step.ask(state, context, baselines, situation=situation),
        lambda: step.ask(state, context, baselines, suggestion, situation=situation),
    )


def _ask_and_hold(state: State, questions: Question, count: Array) -> tuple[State, Proposal]:
    ask = jax.jit(_ask)  # so that it is traced once
    shapes = ask.eval_shape(state, jax.tree.map(lambda rows: rows[0], questions))

    def one(i: Array, carry: tuple[State, Proposal]) -> tuple[State, Proposal]:
        question = jax.tree.map(lambda rows: take(rows, i), questions)
        proposal = ask(carry[0], question)
        state = step.hold(carry[0], proposal, monitored=question.monitored)
        return state, jax.tree.map(lambda rows, row: put(rows, i, row), carry[1], proposal)

    blank = jax.tree.map(lambda x: jnp.zeros((AT_ONCE, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, one, (state, blank))


def expect_asking(design: Design, keep: bool, state: State) -> None:
    """Start to compile what the first `ask` of one unit needs, for a state of these shapes.

    A user's own function is traced only when it is called for.
    """
    if codec.holds_code(design.settings):
        return
    rows = state.guard.layout.baselines
    values = {name: np.zeros((rows, x.shape[1])) for name, x in design.values.items()}
    context = np.zeros(len(design.context_encoder.labels))
    baselines = np.zeros((rows, len(design.action_encoder.labels)))
    unit = context, baselines, None, *excluding.padded([None], design)
    if proposal := programs.expect(step.ask, with_values(state, values), *unit, keep=keep):
        expect_holding(state, proposal, keep)


def ask_many(state: State, questions: Sequence[Question], keep: bool) -> list[Proposal]:
    """The proposals alone. The record holds them again by the program that a replay uses, so that
    a reopened trial equals the live one to the last bit."""
    proposals = []
    for start in range(0, len(questions), AT_ONCE):
        some = questions[start : start + AT_ONCE]
        stacked = jax.tree.map(stack, *some)
        if not start and (shapes := programs.expect(_ask_and_hold, state, stacked, 1, keep=keep)):
            one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), shapes[1])
            expect_holding(state, one, keep)
        state, rows = programs.call(_ask_and_hold, state, stacked, len(some), keep=keep)
        columns = jax.device_get(rows)
        proposals += [
            Proposal._make(x if x is None else np.asarray(x[i]) for x in columns)
            for i in range(len(some))
        ]
    return proposals
