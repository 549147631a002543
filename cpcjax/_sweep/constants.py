"""Keeping the numbers that are written in a simulator out of a sweep's longest stage.

The steps call the user's `observe`, so an edit of one number in it would compile them all again.
Here the first stage, which is short, computes those numbers and hands them on as data.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core

from cpcjax._inputs.functions import UserFunction, function_of
from cpcjax._inputs.values import Data
from cpcjax._math.arrays import apart
from cpcjax._sim.run import Drawn

MOST_NUMBERS = 100  # each costs a little at every step


def _is_number(given: Data) -> bool:
    kind = given.aval
    is_written = isinstance(given, core.Literal) and kind.shape == ()
    return is_written and jnp.issubdtype(kind.dtype, jnp.floating)


def _numbers(program: core.Jaxpr) -> list[Data]:
    """Those in the function's own loops and branches are not reached."""
    return [x for equation in program.eqns for x in equation.invars if _is_number(x)]


def _lifted(function: UserFunction, *example: Data) -> UserFunction:
    """The function, reading each of its numbers from a value that is computed now."""
    program, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*example)
    numbers = _numbers(program.jaxpr)
    if not 0 < len(numbers) <= MOST_NUMBERS:
        return function
    values = apart([jnp.asarray(x.val, x.aval.dtype) for x in numbers])
    variables = [core.Var(x.aval) for x in numbers]
    unused = iter(variables)
    equations = [
        equation.replace(invars=[next(unused) if _is_number(x) else x for x in equation.invars])
        for equation in program.jaxpr.eqns
    ]
    changed = program.jaxpr.replace(invars=[*program.jaxpr.invars, *variables], eqns=equations)

    def call(*arguments: Data) -> Data:
        if _kinds(arguments) != _kinds(example):
            return function(*arguments)
        found = jax.core.eval_jaxpr(changed, program.consts, *jax.tree.leaves(arguments), *values)
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return function_of("the simulator")(call)


def _kinds(arguments: tuple[Data, ...]) -> Data:
    return jax.tree.map(lambda x: (x.shape, x.dtype), arguments)


def with_numbers_as_data(drawn: Drawn) -> Drawn:
    """For the two functions that the last stage calls, `observe` and `mean`."""
    problem, scene = drawn.problem, jax.tree.map(lambda x: x[0], drawn.scenes)
    example = scene.unit, scene.baselines[0]
    observe = _lifted(problem.observe, scene.noise, *example)
    problem = eqx.tree_at(lambda x: x.observe, problem, observe)
    if problem.mean is not None:
        problem = eqx.tree_at(lambda x: x.mean, problem, _lifted(problem.mean, *example))
    return drawn._replace(problem=problem)
