"""A contextual Gaussian process that grows by one observation at a time.

With kernel k, noise σ, prior mean m and observations (X, y), at x = (action, context):

    μ(x) = m + k(x, X) (K + σ²I)⁻¹ (y − m)        σ²(x) = k(x, x) − k(x, X) (K + σ²I)⁻¹ k(X, x)

A process is an immutable pytree of fixed size, so it can be the carry of a scan, under `jit` and
`vmap`. An action is a vector (d,), and a context a vector (c,) or None.

>>> import jax.numpy as jnp
>>> from tinygp import kernels
>>> from cpcjax import gp
>>> points = jnp.array([[0.0], [3.0]])
>>> process = gp.init(gp.Prior(kernels.ExpSquared(0.5), noise=0.1, mean=0.0), 10, points[0])
>>> process = gp.observe(process, points[0], 2.0)
>>> found = gp.posterior(process, points)
>>> [round(x, 2) for x in found.mean.tolist() + found.std.tolist()]
[1.98, 0.0, 0.1, 1.0]
"""

from cpcjax.gp._kernels import Prior
from cpcjax.gp._process import Posterior, init, observe, posterior

__all__ = ["Posterior", "Prior", "init", "observe", "posterior"]
