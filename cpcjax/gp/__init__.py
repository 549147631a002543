"""A contextual Gaussian process that grows by one observation at a time.

With kernel k, noise σ, prior mean m and observations (X, y), at x = (action, context):

    μ(x) = m + k(x, X) (K + σ²I)⁻¹ (y − m)        σ²(x) = k(x, x) − k(x, X) (K + σ²I)⁻¹ k(X, x)

A process is an immutable pytree of fixed size, so it can be the carry of a scan, under `jit` and
`vmap`. An action is a vector (d,), and a context a vector (c,) or None.

The cheapest exact way to compute the posterior is chosen from the kernel's structure. With N
candidates and T steps, of which t have been taken, these are the costs. No N × N array is held.

| Kernel | How it is recognised | Time for a step | Memory |
|---|---|---|---|
| Any kernel, or any `Box` | | O(t²N), and tN kernel values | O(T² + TN) |
| An action's times a context's | `context_kernel`, or a scaled `ExpSquared` | O(t²N) | O(T² + TN) |
| One that ignores the context | No context, or a `Constant` for it | O(t² + tN) | O(T² + TN) |
| One of rank r ≤ T | Sums and products of `DotProduct` and constants | O(r²N) | O(rN) |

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
