"""A trial's state before any step, made by one program for the guard and one for the search.

Compiling those is most of the wait for a new trial. So they compile side by side, and only the
guard is waited for at first: it is all that the checks of the settings, the file and the plan need.
"""

from dataclasses import replace
from functools import cached_property

import jax
import numpy as np
from jax import Array

from cpcjax._guard.promises.budget import Fixed, take_fixed
from cpcjax._guard.state import Guard
from cpcjax._host import programs
from cpcjax._inputs.settings import Settings
from cpcjax._inputs.task import Task
from cpcjax._search.interface import SearchState
from cpcjax._step import step
from cpcjax._step.state import State
from cpcjax._step.status import refuse_halted
from cpcjax._trial.design import Design


def _guard(
    task: Task, settings: Settings, seed: Array, fixed: Fixed, salt: Array | None
) -> tuple[Guard, Array]:
    guard, usual = step.init_guard(task, settings, jax.random.key(seed), fixed)
    return guard if salt is None else guard.salted(salt), usual


def _search(task: Task, settings: Settings, seed: Array, guard: Guard, usual: Array) -> SearchState:
    return step.init_search(task, settings, jax.random.key(seed), guard, usual)


class Start:
    """The first state of a trial with this design. Whatever is wrong with that is raised here.

    With `keep`, the programs are stored for the next process.
    """

    def __init__(self, design: Design, keep: bool) -> None:
        settings, stated = take_fixed(design.settings)
        given, fixed = (design.task(), settings, design.seed), design.fixed or stated
        salt = None if design.salt is None else np.uint32(design.salt)
        if shapes := programs.expect(_guard, *given, fixed, salt, keep=keep, once=True):
            programs.expect(_search, *given, *shapes, keep=keep, once=True)
        guard, usual = programs.call(_guard, *given, fixed, salt, keep=keep, once=True)
        refuse_halted(replace(guard, settings=design.settings))
        self.guard: Guard = guard.as_stored(design.account)
        self._search = programs.Deferred(_search, *given, guard, usual, keep=keep, once=True)

    @cached_property
    def state(self) -> State:
        return State(self.guard, self._search.result().without_unused())

    def shapes(self) -> State:
        """The state, or while the search still compiles, one that is good enough to trace with."""
        search = self._search.shapes
        return self.state if search is None or search.has_a_choice else State(self.guard, search)
