"""The one form in which every model reports its posterior, and the records that are made of it."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from cpcjax._math.arrays import Scalar


class Normal(NamedTuple):
    """A posterior's mean and standard deviation. The latter leaves out one unit's noise."""

    mean: Array
    std: Array


class Marginals(NamedTuple):
    """A model's posterior at n actions in one context. Under `jit`, only what is read is computed.

    Attributes:
        gain: Each target's gain over the baseline's action, in the user's units.
        q: Each constraint's outcome − bound + ω, in the user's units.
        noise: The standard deviation of each outcome around its mean.
        objective: The objective's gain on the model's own scale, for its own acquisition function.
        merit: What a recommendation maximises. It is −∞ where the baseline's action is better.
        least_gain: A lower bound on each outcome's gain, for a recommendation under an average.
        hope: An optimistic margin, by which a step judges whether it can afford an average's cost.
        is_trusted: Whether the model knows enough to vouch for the action at all.
        failure: The chances that a run gives no objective, and that it gives no outcome.
    """

    gain: Normal  # (targets, n)
    q: Normal  # (k, n)
    noise: Float[Array, "k 1"]
    objective: Normal  # (n,)
    merit: Float[Array, " n"]
    least_gain: Float[Array, "k n"]
    hope: Float[Array, "k n"]
    is_trusted: Bool[Array, "*n"] | bool = True
    failure: tuple[Scalar, Scalar] = (0.0, 0.0)


Predictor = Callable[[Float[Array, "n d"]], Marginals]


class Beliefs(NamedTuple):
    """What the search's model believes of n actions, for one unit. No promise rests on it.

    Attributes:
        actions: The actions. An acquisition function gets each as a vector, so their shape is
            (n, d). From `beliefs`, each is shaped like a candidate.
        gain: The objective's gain over the baseline's action, in your own units, with `mean` and
            `std` of shape (n,). The standard deviation leaves out one unit's noise.
        q: Each constraint's margin, with `mean` and `std` of shape (n, k). An action is acceptable
            where that is at least 0. It is the outcome less the bound plus ω, or under the average
            the gain in the outcome plus ω. The default model compresses margins far below 0.
        chance: The chance that the step is not flagged. It is 1 where nothing can be.
        is_safe: Whether the action is in this step's safe set, which lies within the trust region.
    """

    actions: Float[Array, "n *action"]
    gain: Normal
    q: Normal
    chance: Float[Array, " n"]
    is_safe: Bool[Array, " n"]


class Estimate(NamedTuple):
    """What the model expects of some actions, as a recommendation judges them.

    Attributes:
        gain, std: Of each target's gain, as in `Marginals`.
        chance: The probability that the step is not flagged.
        is_safe: Whether a recommendation may take the action.
    """

    gain: Float[Array, "targets n"]
    std: Float[Array, "targets n"]
    chance: Float[Array, " n"]
    is_safe: Bool[Array, " n"]
