"""Compiler options for long loops of small operations on a CPU. They apply to one program only."""

import functools
from typing import Any

import jax
import numpy as np

Options = dict[str, Any]  # XLA gives each option a type of its own

_CPU_OPTIONS: Options = {
    "xla_cpu_multi_thread_eigen": False,  # the cores are busy with other runs
    # The first makes two kernels of a reduction. The second would undo `arrays.apart`. The third
    # makes a kernel of every constant that it lifts out of a loop.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cse_barrier_expander,"
    "while-loop-invariant-code-motion",
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 2,  # compiles sooner than 3, and runs as fast
    "xla_cpu_use_fusion_emitters": False,  # halves the compile time where it exists (jax 0.10)
}
# Eigen starts a matrix product sooner than YNNPACK, and runs it more slowly.
_FOR_SMALL_PRODUCTS: Options = {"xla_cpu_experimental_ynn_fusion_type": ""}


def _accepts(options: Options) -> bool:
    """Whether XLA compiles a trivial program with these options. Each version knows others."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(options)
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True


@functools.cache
def options(small: bool = False) -> Options:
    """The options that this version of XLA knows. With `small`, those for small products too."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = _CPU_OPTIONS | (_FOR_SMALL_PRODUCTS if small else {})
    if _accepts(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _accepts({name: value})}


def unoptimised() -> Options:
    """The options that skip LLVM's optimisation, wherever `options` could set its level."""
    level = "xla_backend_optimization_level"
    return {level: 0} if level in options() else {}
