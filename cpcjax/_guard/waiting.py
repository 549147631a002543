"""Steps whose outcomes are awaited, and results that arrive out of order.

An awaited step counts as the worst that it could be until it is told. So the promises hold for any
order and any delay of the outcomes.

How soon a result comes may depend on the result: failures are often known first. Whatever treats
results as a random sample must therefore read them in the order of asking, and stop at the first
step that is still awaited. The `Backlog` keeps them until their turn.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cpcjax._guard.confirmation.middle import Moments
from cpcjax._guard.promises.ledger import Exposure
from cpcjax._math.arrays import Tree, blank_like, put_if, take_row


class Waiting(NamedTuple):
    """The awaited steps. They are listed by step, so that none can be released twice."""

    is_awaited: Bool[Array, " T"]
    exposures: Exposure  # of each step, as it was when the step was held
    size: Int[Array, ""]
    total: Exposure

    @classmethod
    def empty(cls, steps: int, none: Exposure) -> "Waiting":
        size = jnp.zeros((), jnp.int32)
        return cls(jnp.zeros(steps, bool), blank_like(none, steps), size, none)

    def holds(self, step: Array) -> Bool[Array, ""]:
        entry = self.is_awaited.at[step]
        return entry.get(mode="fill", fill_value=False, wrap_negative_indices=False)

    def add(self, step: Array, exposure: Exposure, use: Array) -> "Waiting":
        listed = put_if(use, (self.is_awaited, self.exposures), step, (jnp.array(True), exposure))
        return Waiting(*listed, self.size + use, self.total.plus(exposure, use.astype(jnp.int32)))

    def release(self, step: Array) -> "Waiting":
        """Take a step off the list, if it is on it. The last one takes all rounding with it."""
        is_held = self.holds(step)
        total = self.total.plus(take_row(self.exposures, step), -is_held.astype(jnp.int32))
        size = self.size - is_held
        return self._replace(
            is_awaited=put_if(is_held, self.is_awaited, step, jnp.array(False)),
            size=size,
            total=total._replace(cost=jnp.where(size > 0, total.cost, 0)),
        )


class Evidence(NamedTuple):
    """What a confirmation needs to know of one told step. One that is all zeros is passed over."""

    arm: Int[Array, ""]  # the `Arm` that the coin gave it, whatever action was taken
    values: Float[Array, " targets"]  # the objective, then each oriented outcome; NaN if missing
    covariates: Float[Array, " p"]
    took_another: Bool[Array, ""]  # action than the one that it was offered
    is_event: Bool[Array, ""]  # a flag under the policy, or a control whose bound may have missed
    fails_threshold: Bool[Array, ""]  # under the policy, by a known outcome
    cost: Float[Array, ""] | None  # of the action taken, beyond the baseline's, if actions have one

    @classmethod
    def none(cls, told: Moments, has_costs: bool) -> "Evidence":
        values, known, no = told.size, told.mean[0, 2:], jnp.array(False)
        cost = jnp.zeros_like(values[0]) if has_costs else None
        return cls(jnp.int32(0), jnp.zeros_like(values), jnp.zeros_like(known), no, no, no, cost)


def net(values: Float[Array, " targets"], cost: Array | None) -> Float[Array, " targets"]:
    """The values, with the cost taken off the objective."""
    return values if cost is None else values.at[0].add(-cost)


class Finished(NamedTuple):
    """A told step, for those who read results in the order of asking. They all ignore zeros."""

    is_fresh: Bool[Array, ""]  # it was closed, and took the baseline's action
    score: Float[Array, " k"]  # its conformal score
    evidence: Evidence | None  # None until a confirmation is asked for
    headroom: Float[Array, " k"] | None  # None unless a promise is randomised


class Backlog(NamedTuple):
    """Results that came in while an earlier step was still awaited."""

    results: Finished  # by step
    cursor: Int[Array, ""]  # the first step that the outcome monitor has not read

    @classmethod
    def empty(cls, steps: int, like: Float[Array, " k"], cursor: Array, tosses: bool) -> "Backlog":
        blank = Finished(jnp.array(False), like, None, like if tosses else None)
        return cls(blank_like(blank, steps), cursor)

    def keeping(self, like: Evidence | None) -> "Backlog":
        """With room for each step's evidence too."""
        rows = self.results.evidence or blank_like(like, len(self.results.is_fresh))
        return self._replace(results=self.results._replace(evidence=rows))

    def add(self, step: Array, result: Finished, use: Array) -> "Backlog":
        return self._replace(results=put_if(use, self.results, step, result))

    def drain(
        self,
        waiting: Waiting,
        issued: Array,
        read: Callable[[Tree, Array, Finished], Tree],
        reader: Tree,
        cursor: Array,
    ) -> tuple[Int[Array, ""], Tree]:
        """Hand `read` each result from `cursor` on, up to the first awaited step, and return that
        step and the reader."""
        end = jnp.minimum(issued, len(waiting.is_awaited))
        return jax.lax.while_loop(
            lambda now: (now[0] < end) & ~waiting.holds(now[0]),
            lambda now: (now[0] + 1, read(now[1], now[0], take_row(self.results, now[0]))),
            (cursor, reader),
        )
