"""The protocol of a search."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from cpcjax._inputs.functions import function_of

if TYPE_CHECKING:  # the records hold a `Settings`, which holds a `Search`
    from cpcjax._records import Brief, Observation, Terms


class BuiltInSearch(eqx.Module):
    """The base of the library's own searches, by which `Settings` knows one when it is given."""


class Search(eqx.Module):
    """How actions are chosen, as pure JAX functions over a `memory`, which is any pytree.

    The guard takes a suggestion only while the promise allows it, so a search can waste steps and
    cannot break the guarantee. It sees every action and context as a vector, and outcomes negated
    where lower is better. Read the fields of its arguments by name, as they may gain more.

    Args:
        init: Takes a `Brief`, with the candidates, the history, the number of steps and a random
            key, and returns the first memory.
        suggest: Takes the memory and one step's `Terms`, and returns an action, which need not be
            a candidate. The terms hold the context, the baseline's action, what the outcome must
            reach, and the steps that are still awaited.
        learn: Takes the memory and the `Observation` of a finished step, fallbacks too, and
            returns the new memory. A missing value is NaN.
        start: Takes the memory and each constraint's ω, and returns the new memory. A sweep calls
            `init` once for each seed, and this once for each run.
        recommend: Takes the memory and `Terms`, and returns the action for `recommend`. Without
            it, the baseline's action is recommended.

    >>> import jax
    >>> random_search = Search(
    ...     init=lambda brief: (brief.key, brief.candidates),
    ...     suggest=lambda memory, terms: jax.random.choice(
    ...         jax.random.fold_in(memory[0], terms.step), memory[1]
    ...     ),
    ...     learn=lambda memory, observation: memory,
    ... )
    """

    _: KW_ONLY
    init: Callable[["Brief"], PyTree] = eqx.field(converter=function_of("init", "brief"))
    suggest: Callable[[PyTree, "Terms"], ArrayLike] = eqx.field(
        converter=function_of("suggest", "memory", "terms")
    )
    learn: Callable[[PyTree, "Observation"], PyTree] = eqx.field(
        converter=function_of("learn", "memory", "observation")
    )
    start: Callable[[PyTree, Array], PyTree] | None = eqx.field(
        default=None, converter=function_of("start", "memory", "omega")
    )
    recommend: Callable[[PyTree, "Terms"], ArrayLike] | None = eqx.field(
        default=None, converter=function_of("recommend", "memory", "terms")
    )
