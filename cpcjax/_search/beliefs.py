"""What a built-in search believes at one step, for its own choice and for a trial's plot."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from cpcjax.gp import Posterior


class Beliefs(NamedTuple):
    """The posteriors at one step's points: declared-safe actions, candidates, then the fallback."""

    points: Float[Array, "points d"]
    f: Posterior
    qs: list[Posterior]
    safe: Bool[Array, " points"]
    is_fallback: Bool[Array, " points"]  # true at the last point alone
