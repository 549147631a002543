"""Candidates that were added during a trial, and the first tries that they are owed.

A model that has found a good action has little optimism left for one that it knows nothing about,
and might never try it. But whoever adds a candidate has a reason that the model cannot see. So a
few steps go to the newcomers that it holds to be safe. After those they compete like any other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cpcjax._math.arrays import same_action
from cpcjax._records import Suggestion
from cpcjax._search.posterior import Beliefs

TRIES, MOST_STEPS = 2, 12  # for each newcomer, and for all those of one addition
MOST_KEPT = 256
HOPE = 3.0  # standard deviations: one that loses even then, as by its cost, is not tried


class Newcomers(NamedTuple):
    actions: Float[Array, "n d"]
    owed: Int[Array, " n"]  # 0 until its addition has been replayed
    steps: Int[Array, ""]  # that are left for them
    last_step: Int[Array, ""]  # a step is counted when it is held, or else when it is told

    @classmethod
    def of(cls, actions: Float[Array, "n d"]) -> "Newcomers":
        actions = actions[-MOST_KEPT:]
        return cls(actions, jnp.zeros(len(actions), jnp.int32), jnp.int32(0), jnp.int32(-1))

    def welcome(self, added: Float[Array, "added d"]) -> "Newcomers":
        is_new = same_action(self.actions[:, None], added[-MOST_KEPT:]).any(axis=1)
        steps = self.steps + min(TRIES * len(added), MOST_STEPS)
        return self._replace(owed=jnp.where(is_new, TRIES, self.owed), steps=steps)

    def after(self, step: Array, action: Float[Array, " d"]) -> "Newcomers":
        is_tried = same_action(self.actions, action) & (self.owed > 0) & (step > self.last_step)
        steps, last = jnp.maximum(self.steps - is_tried.any(), 0), jnp.maximum(step, self.last_step)
        return Newcomers(self.actions, self.owed - is_tried, steps, last.astype(jnp.int32))

    def choose(self, seen: Beliefs, otherwise: Suggestion) -> Suggestion:
        """The most hopeful of those that have been tried least, from what is `seen` of them."""
        hope = seen.gain.mean + HOPE * seen.gain.std
        owed = jnp.where(seen.is_safe & (hope > 0), self.owed, 0)
        index, is_due = jnp.argmax(jnp.where(owed == owed.max(), hope, -jnp.inf)), owed.max() > 0
        action = jnp.where(is_due, self.actions[index], otherwise.action)
        return Suggestion(action, otherwise.is_probe & ~is_due, otherwise.any_safe | is_due)
