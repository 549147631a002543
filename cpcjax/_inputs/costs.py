"""What each action is known to cost. It is subtracted from the objective, and is never learnt."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cpcjax._math.linalg import squared_distances

MOST_PRICED = 10_000  # candidates, as every action that is scored is looked up among them


class Costs(NamedTuple):
    """The candidates, and the cost of each in the objective's units."""

    candidates: Float[Array, "N d"]
    amounts: Float[Array, " N"]

    def of(self, actions: Float[Array, "n d"]) -> Float[Array, " n"]:
        """An action that is not listed, such as a measured dose, costs what the nearest does."""
        low, width = self.candidates.min(axis=0), jnp.ptp(self.candidates, axis=0)
        points = ((x - low) / jnp.where(width > 0, width, 1) for x in (actions, self.candidates))
        return self.amounts[squared_distances(*points).argmin(axis=1)]

    def extra(self, actions: Float[Array, "n d"], baseline: Array) -> Float[Array, " n"]:
        """How much more each action costs than the baseline's."""
        each = self.of(jnp.vstack([actions, baseline]))
        return each[:-1] - each[-1]
