"""A trial's compiled programs: its start, and the loops that ask, hold, tell and recommend.

Every call is a loop over some units, even if there is only one. A live step and a replayed one go
through the same code, one at a time, so a reopened trial equals the live one.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PyTree

from cpcjax._guard import charge
from cpcjax._guard.promises.budget import Fixed, take_fixed
from cpcjax._guard.state import Guard
from cpcjax._host import codec, programs
from cpcjax._host.process import without_debugging
from cpcjax._inputs.exclusion import Exclusion
from cpcjax._inputs.settings import Settings, unchecked
from cpcjax._inputs.task import Task
from cpcjax._inputs.values import Numbers
from cpcjax._math.arrays import blank_like, put_if, select, take_row
from cpcjax._records import Feedback, Proposal
from cpcjax._search.interface import SearchState
from cpcjax._step import estimates, step
from cpcjax._step.advice import refuse_halted
from cpcjax._step.estimates import Units
from cpcjax._step.step import State
from cpcjax._trial.design import Design
from cpcjax._trial.store.events import Tell

AT_ONCE = 128  # Items are padded to this many, so that one program serves every batch size.

Loop = Callable[..., tuple[State, PyTree]]


def _in_turn(function: Loop) -> Loop:
    """Make a function of a state and one item into a scan over the first `count` of many items."""

    @functools.wraps(function)
    def loop(state: State, items: PyTree, count: Array, *shared: PyTree) -> tuple[State, PyTree]:
        once = jax.jit(partial(function))  # so that it is traced only once
        shapes = once.eval_shape(state, jax.tree.map(lambda rows: rows[0], items), *shared)[1]

        def one(i: Array, carry: tuple[State, PyTree]) -> tuple[State, PyTree]:
            state, row = once(carry[0], take_row(items, i), *shared)
            return state, put_if(True, carry[1], i, row)

        return jax.lax.fori_loop(0, count, one, (state, blank_like(shapes, AT_ONCE)))

    return loop


def _reading(function: Callable[..., PyTree]) -> Loop:
    """`_in_turn`, for a function that leaves the state as it is."""
    return _in_turn(functools.wraps(function)(lambda state, *rest: (state, function(state, *rest))))


def _stacked(items: Sequence[PyTree]) -> PyTree:
    def stack(*values: ArrayLike) -> np.ndarray:
        rows = np.array(values)
        padded = np.zeros((AT_ONCE, *rows.shape[1:]), rows.dtype)
        padded[: len(rows)] = rows
        return padded

    return jax.tree.map(stack, *items)


def run(
    loop: Loop, state: State, items: Sequence[PyTree], *shared: PyTree, once: bool = False
) -> tuple[State, PyTree]:
    """The state after one or more items, and NumPy's arrays with a row for each one's result."""
    blocks = []
    for start in range(0, len(items), AT_ONCE):
        some = items[start : start + AT_ONCE]
        state, rows = programs.call(loop, state, _stacked(some), len(some), *shared, once=once)
        blocks.append(rows)
    return state, jax.tree.map(lambda *parts: np.concatenate(parts)[: len(items)], *blocks)


def rows_of(columns: PyTree) -> list[PyTree]:
    leaves, structure = jax.tree.flatten(columns)
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


recommending = _reading(estimates.recommend_for)
applying_the_policy = _reading(estimates.policy_for)
foreseeing = _reading(estimates.prospects_for)


class Question(NamedTuple):
    """One unit to propose for.

    Attributes:
        unit: Its context and baselines, the user's functions there, and what it must not get.
        suggestion: The action of the user's own policy, or NaN to leave the unit to the search.
        monitored: The context and the baselines' actions that the shift monitor sees.
    """

    unit: Units
    suggestion: Numbers
    monitored: tuple[Numbers, Numbers]


@_in_turn
def asking(state: State, question: Question) -> tuple[State, Proposal]:
    """Each proposal allows for those before it. So the state that is returned holds them all."""
    own, known = estimates.situated(state, question.unit)
    given, searches = jnp.asarray(question.suggestion), jnp.isnan(question.suggestion).any()
    proposal = step.ask(
        own, known.context, known.baselines, given, situation=known, searches=searches
    )
    return _hold(state, proposal, question.monitored), proposal


def _hold(state: State, proposal: Proposal, monitored: tuple[Numbers, Numbers]) -> State:
    return step.hold(
        state, proposal, monitored=(jnp.asarray(monitored[0]), jnp.asarray(monitored[1]))
    )


class Move(NamedTuple):
    """One call of `hold` or `tell`. Both kinds have every field, so that moves can be stacked.

    Attributes:
        proposal: The step.
        is_told: Whether this is a `tell`. Otherwise the step is held.
        monitored: For `hold`, the context and the baselines' actions that the monitor sees.
        objective, outcome: For `tell`, as in `Tell`.
        taken: For `tell`, the action as a vector, or NaN for the proposed one.
    """

    proposal: Proposal
    is_told: ArrayLike
    monitored: tuple[Numbers, Numbers]
    objective: ArrayLike
    outcome: Numbers
    taken: Numbers

    @classmethod
    def of(
        cls,
        proposal: Proposal,
        monitored: tuple[Numbers, Numbers] | None = None,
        result: Tell | None = None,
    ) -> "Move":
        assert proposal.baselines is not None
        seen = monitored or (proposal.context.ravel(), proposal.baselines)
        taken = np.full(proposal.action.size, np.nan)
        if result is None:
            return cls(proposal, False, seen, 0.0, np.zeros_like(proposal.bound), taken)
        taken = taken if result.action is None else result.action
        return cls(proposal, True, seen, float(result.objective), result.outcome, taken)


@_in_turn
def moving(state: State, move: Move) -> tuple[State, Feedback]:
    """`tell`, for the action that was taken; or `hold`, whose feedback is blank."""

    @jax.jit
    def tell() -> tuple[State, Feedback]:
        other = charge.with_action(state.guard, move.proposal, jnp.asarray(move.taken))
        proposal = select(jnp.isnan(move.taken).any(), move.proposal, other)
        return step.tell(state, proposal, jnp.asarray(move.objective), jnp.asarray(move.outcome))

    blank = blank_like(tell.eval_shape()[1])
    return jax.lax.cond(
        move.is_told, tell, lambda: (_hold(state, move.proposal, move.monitored), blank)
    )


def make_moves(state: State, moves: Sequence[Move]) -> tuple[State, list[Feedback]]:
    """The state after all the moves, and the feedback of those that tell."""
    told = [i for i, move in enumerate(moves) if move.is_told]
    state, feedback = run(moving, state, moves)
    return state, rows_of(jax.tree.map(lambda column: column[told], feedback))


def _guard(
    task: Task,
    settings: Settings,
    seed: Array,
    fixed: Fixed,
    salt: Array | None,
    granted: Array | None,
) -> tuple[Guard, Array]:
    guard, usual = step.init_guard(task, settings, jax.random.key(seed), fixed, granted)
    return guard if salt is None else guard.salted(salt), usual


def _search(task: Task, settings: Settings, seed: Array, guard: Guard, usual: Array) -> SearchState:
    return step.init_search(task, settings, jax.random.key(seed), guard, usual)


class Start:
    """The first state of a trial with this design. Whatever is wrong with that is raised here.

    Compiling the guard's program and the search's is most of the wait for a new trial. So they
    compile side by side, and only the guard is waited for at first: it is all that the checks of
    the settings, the file and the plan need.
    """

    def __init__(self, design: Design) -> None:
        settings, stated = take_fixed(design.settings)
        # NumPy's arrays are copied, as their owner may change them before the search starts.
        task, settings, seed = jax.tree.map(copy.copy, (design.task(), settings, design.seed))
        first, searched = design.growth.first_steps, design.growth.search_steps
        self._given = task, unchecked(settings, steps=searched or settings.steps), seed
        salt = None if design.salt is None else np.uint32(design.salt)
        given = task, settings, seed, design.fixed or stated, salt, first and np.int64(first)
        if shapes := programs.expect(_guard, *given, once=True):
            programs.expect(_search, *self._given, *shapes, once=True)
        self._known = programs.call(_guard, *given, once=True)
        refuse_halted(replace(self._known[0], settings=design.settings))
        self.guard: Guard = self._known[0].as_stored(design.account)
        self._design = design

    @cached_property
    def state(self) -> State:
        with jax.enable_x64(True), without_debugging():
            search = programs.call(_search, *self._given, *self._known, once=True)
        return State(self.guard, search.without_unused())

    def expect_asking(self) -> None:
        """Let the program of a first `ask` compile beside the search's. A user's own function is
        traced only when it is called for."""
        design, rows = self._design, self.guard.layout.baselines
        if codec.holds_code(design.settings):
            return
        search = programs.expect(_search, *self._given, *self._known, once=True)
        state = self.state if search is None or search.has_a_choice else State(self.guard, search)
        values = {name: np.zeros((rows, x.shape[1])) for name, x in design.values.items()}
        seen = np.zeros(design.widths[0]), np.zeros((rows, design.widths[1]))
        unit = Units(*seen, values, Exclusion.none(design.widths[1]).padded())
        programs.expect(asking, state, _stacked([Question(unit, seen[1][0], seen)]), 1)
