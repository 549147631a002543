"""Priors, and the structure in a tinygp kernel that a posterior can exploit."""

from dataclasses import KW_ONLY, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tinygp import kernels, transforms
from tinygp.kernels import Kernel

from cpcjax._math.arrays import Scalar, dot

# The functions below go by a kernel's exact class, because a subclass may compute something else.
# A type checker cannot follow that to the class's fields.
SomeKernel = Any


class Columns(Kernel):
    """tinygp's `Subspace` on several axes, which as an array cannot be part of a jit's key."""

    axes: tuple[int, ...] = eqx.field(static=True)
    kernel: Kernel

    def evaluate(self, X1: Array, X2: Array) -> Array:
        return self.kernel.evaluate(X1[np.array(self.axes)], X2[np.array(self.axes)])


class OfOneNumber(Kernel):
    """A quasiseparable kernel, which takes numbers where the others take vectors."""

    kernel: Kernel

    def evaluate(self, X1: Array, X2: Array) -> Array:
        if jnp.size(X1) != 1:
            raise ValueError(
                f"a quasiseparable kernel takes one number, and this one would see {jnp.size(X1)}: "
                "choose a column with tinygp.transforms.Subspace, or give a context_kernel"
            )
        return self.kernel.evaluate(jnp.reshape(X1, ()), jnp.reshape(X2, ()))


def _adapt(kernel: SomeKernel) -> SomeKernel:
    """The same kernel, in a form that works on vectors and under `jit`."""
    kind = type(kernel)
    if isinstance(kernel, kernels.quasisep.Quasisep):
        return OfOneNumber(kernel)
    if kind is transforms.Subspace and np.ndim(kernel.axis):
        return Columns(tuple(int(axis) for axis in kernel.axis), _adapt(kernel.kernel))
    if kind in (kernels.Sum, kernels.Product):
        return kind(_adapt(kernel.kernel1), _adapt(kernel.kernel2))
    if kind in (transforms.Subspace, transforms.Linear, transforms.Cholesky):
        return replace(kernel, kernel=_adapt(kernel.kernel))
    return kernel


def holds_own_code(tree: object) -> bool:
    """Whether some kernel in these priors runs a function or a class of the user's."""

    def is_own(node: object) -> bool:
        is_foreign = not type(node).__module__.startswith(("tinygp.", "cpcjax."))
        holds_function = isinstance(node, kernels.Custom | transforms.Transform)
        return holds_function or (isinstance(node, Kernel) and is_foreign)

    return any(map(is_own, jax.tree.leaves(tree, is_leaf=is_own)))


class Prior(eqx.Module):
    """A Gaussian-process prior of your own, in the units of your data.

    Args:
        kernel: Any tinygp kernel. It sees one vector, the action followed by the context; with
            `context_kernel`, the action alone.
        context_kernel: A kernel on the context that multiplies `kernel`.
            `tinygp.kernels.Constant(1.0)` ignores the context.
        noise: The standard deviation of an observation's noise.
        mean: The constant prior mean. By default it is estimated as the data arrive.
    """

    kernel: Kernel = eqx.field(converter=_adapt)
    _: KW_ONLY
    context_kernel: Kernel | None = eqx.field(default=None, converter=_adapt)
    noise: Scalar = 0.0
    mean: Scalar | None = None


def factorise(prior: Prior, action_size: int, context_size: int) -> Prior:
    """Rewrite the prior as an action kernel times a context kernel, if it is one."""
    if context_size == 0 and prior.context_kernel is None:
        return replace(prior, context_kernel=kernels.Constant(1.0))
    if prior.context_kernel is None and (parts := _split(prior.kernel, action_size)):
        return replace(prior, kernel=parts[0], context_kernel=parts[1])
    return prior


def _split(kernel: SomeKernel, cut: int) -> tuple[Kernel, Kernel] | None:
    """Kernels of x[:cut] and x[cut:] whose product is `kernel`. Subclasses may differ: no match."""
    kind = type(kernel)
    if kind is kernels.Constant:
        return kernel, kernels.Constant(1.0)
    if kind is kernels.ExpSquared and type(kernel.distance) is kernels.L2Distance:
        return kernel, kernel
    if kind is transforms.Subspace and isinstance(kernel.axis, int) and kernel.axis >= 0:
        if kernel.axis < cut:
            return kernel, kernels.Constant(1.0)
        return kernels.Constant(1.0), transforms.Subspace(kernel.axis - cut, kernel.kernel)
    if kind is kernels.Product:
        left, right = _split(kernel.kernel1, cut), _split(kernel.kernel2, cut)
        return (left[0] * right[0], left[1] * right[1]) if left and right else None
    if kind is transforms.Linear and jnp.ndim(kernel.scale) < 2:
        scale, inner = kernel.scale, _split(kernel.kernel, cut)
        scales = (scale[:cut], scale[cut:]) if jnp.size(scale) > 1 else (scale, scale)
        if inner:
            return transforms.Linear(scales[0], inner[0]), transforms.Linear(scales[1], inner[1])
    return None


def is_constant(kernel: SomeKernel) -> bool:
    """Whether the kernel ignores its input."""
    if type(kernel) in (kernels.Product, kernels.Sum):
        return is_constant(kernel.kernel1) and is_constant(kernel.kernel2)
    if type(kernel) is transforms.Linear:
        return is_constant(kernel.kernel)
    return type(kernel) is kernels.Constant


def _features(kernel: SomeKernel, x: Array) -> Array | None:
    """φ(x) with k(x, x′) = φ(x)·φ(x′), or None if the kernel has no finite rank that we know."""
    kind = type(kernel)
    if kind is kernels.Constant:
        return jnp.sqrt(jnp.asarray(kernel.value, x.dtype))[None]
    if kind is kernels.DotProduct:
        return jnp.atleast_1d(x)
    if kind is transforms.Linear:
        scaled = dot(kernel.scale, x) if jnp.ndim(kernel.scale) == 2 else kernel.scale * x
        return _features(kernel.kernel, scaled)
    if kind in (kernels.Sum, kernels.Product):
        left, right = _features(kernel.kernel1, x), _features(kernel.kernel2, x)
        if left is not None and right is not None:
            return jnp.append(left, right) if kind is kernels.Sum else jnp.kron(left, right)
    return None


def features(prior: Prior, action: Array, context: Array) -> tuple[Array, Array] | None:
    """Two vectors whose Kronecker product is the prior's feature vector, if it has one."""
    if prior.context_kernel is None:
        left = _features(prior.kernel, jnp.append(action, context))
        right: Array | None = jnp.ones(1, action.dtype)
    else:
        left, right = _features(prior.kernel, action), _features(prior.context_kernel, context)
    return None if left is None or right is None else (left, right)


def evaluate(prior: Prior, a1: Array, c1: Array, a2: Array, c2: Array) -> Array:
    """The prior covariance of two (action, context) pairs."""
    if prior.context_kernel is None:
        value = prior.kernel.evaluate(jnp.append(a1, c1), jnp.append(a2, c2))
    else:
        value = prior.kernel.evaluate(a1, a2) * prior.context_kernel.evaluate(c1, c2)
    return value.astype(a1.dtype)  # some tinygp kernels hold float64 constants


def against(kernel: SomeKernel, rows: Array, point: Array) -> Array:
    """One factor of the prior, between each row and one point."""
    return kernel(rows, point[None])[:, 0].astype(rows.dtype)
