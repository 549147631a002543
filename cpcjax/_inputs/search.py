"""The protocol of a search."""

from dataclasses import KW_ONLY

import equinox as eqx

from cpcjax._inputs.functions import UserFunction, function_of


class Search(eqx.Module):
    """How actions are chosen, as pure JAX functions over a `memory`, which is any pytree.

    The guard takes a suggestion only while the budget allows it, so a search can waste steps and
    cannot break the guarantee. It sees every action and context as a vector, and outcomes negated
    where lower is better. Read its arguments by name, as they may gain fields.

    Args:
        init: brief → memory. The brief has `candidates`, (N, d) or a `Box`; `history`, with
            `context`, `action`, `outcome`, `objective` and `used`; `steps`; and a random `key`.
        suggest: (memory, terms) → an action, which need not be a candidate. The terms have `step`,
            `context`, `baseline_action`, `bound`, `prediction`, `omega`, `beta` and `flags_left`.
            Their `pending` is None, or has the `action`, `context` and `is_used` of awaited steps.
        learn: (memory, observation) → memory, after every step. The observation has `step`,
            `context`, `action`, `baseline_action`, `objective`, `outcome`, `q`, `is_flagged` and
            `is_fallback`. A missing value is NaN.
        start: (memory, omega) → memory. A sweep calls `init` once a seed, and this once a run.
        recommend: (memory, terms) → the action for `recommend`. By default, the baseline's.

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
    init: UserFunction = eqx.field(converter=function_of("init", "brief"))
    suggest: UserFunction = eqx.field(converter=function_of("suggest", "memory", "terms"))
    learn: UserFunction = eqx.field(converter=function_of("learn", "memory", "observation"))
    start: UserFunction | None = eqx.field(
        default=None, converter=function_of("start", "memory", "omega")
    )
    recommend: UserFunction | None = eqx.field(
        default=None, converter=function_of("recommend", "memory", "terms")
    )
