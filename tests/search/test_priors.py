import jax
import numpy as np

from cpcjax._search.safeopt import surrogates
from cpcjax._search.tuning import Tuning


def test_the_fit_finds_which_input_matters():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(size=(48, 2))
    values = np.sin(9 * inputs[:, 0]) + 0.05 * rng.normal(size=48)
    lengths, noise = jax.jit(surrogates.fit_kernel, static_argnums=4)(
        inputs, values, np.ones(48, bool), np.full(2, 0.5), 1, Tuning()
    )
    assert lengths[0] < 0.35 and lengths[1] > 3 and noise < 0.1
