"""JAX's own cache, which only the owner of a process may turn on."""

import os

import jax

from cpcjax._host import cache


def cache_compiled_code() -> None:
    """Turn on JAX's own cache. It traces a program to find it, so it can hold a user's code."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        if (folder := cache.folder_for_jax()) is None:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
