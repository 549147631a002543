"""What a confirmation needs to know of one told step."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cpcjax._guard.confirmation.middle import Moments


class Evidence(NamedTuple):
    """One that is all zeros is passed over."""

    arm: Int[Array, ""]  # the `Arm` that the coin gave it, whatever action was taken
    values: Float[Array, " targets"]  # the objective, then each oriented outcome; NaN if missing
    covariates: Float[Array, " p"]
    took_another: Bool[Array, ""]  # action than the one that it was offered
    is_event: Bool[Array, ""]  # a flag under the policy, or a control whose bound may have missed
    fails_threshold: Bool[Array, ""]  # under the policy, by a known outcome

    @classmethod
    def none(cls, told: Moments) -> "Evidence":
        values, known, no = told.size, told.mean[0, 2:], jnp.array(False)
        return cls(jnp.int32(0), jnp.zeros_like(values), jnp.zeros_like(known), no, no, no)
