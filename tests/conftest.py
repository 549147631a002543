import gc
import os
import tempfile
from importlib import metadata
from pathlib import Path

# Most of the tests' time is compilation, so ask for little optimisation. Subprocesses inherit this.
FLAGS = "--xla_backend_optimization_level=1 --xla_cpu_multi_thread_eigen=false"
FLAGS += " --xla_disable_hlo_passes=tree_reduction_rewriter"
if metadata.version("jaxlib").startswith("0.10."):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
FLAGS += " --xla_cpu_parallel_codegen_split_count=1"  # the other workers leave no core idle
os.environ["XLA_FLAGS"] = FLAGS
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # only a profiler would read them
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or every subprocess compiles the source again
if "CPCJAX_TEST_CACHE" not in os.environ:  # shared by this run's workers and subprocesses only
    SCRATCH = tempfile.TemporaryDirectory(prefix="cpcjax-tests-")
    os.environ["CPCJAX_TEST_CACHE"] = SCRATCH.name
os.environ["CPCJAX_CACHE"] = os.environ["CPCJAX_TEST_CACHE"]
os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["CPCJAX_TEST_CACHE"] + "/compiled"
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"

import hypothesis  # noqa: E402
import jax  # noqa: E402
import pytest  # noqa: E402

from cpcjax._host import programs, stages  # noqa: E402
from cpcjax._trial.store.record import Record  # noqa: E402

gc.set_threshold(200_000)  # Tracing makes many objects, and few of them are garbage.
jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """Most programs here run only a few times, so they are not optimised at all.

    Nor is an `ask` compiled before it is called for, as the other workers leave no core idle.
    Sweeps over few candidates, which run many seeds, compile as for users. So does everything under
    `make release-check`, which selects with `-m ""`.
    """
    if config.option.markexpr:
        os.environ["XLA_FLAGS"] = FLAGS.replace("optimization_level=1", "optimization_level=0")
        options, plain = programs.options, {"xla_backend_optimization_level": 0}
        programs.options = stages.options = lambda small: options(small) | ({} if small else plain)
        Record.expect_asking = lambda _: None


@pytest.fixture(autouse=True)
def room_to_compile():
    """Compiled programs hold memory mappings, and XLA crashes at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 50_000:
        jax.clear_caches()


@pytest.fixture(scope="session")
def data():
    if "CPCJAX_TEST_DATA" not in os.environ:
        pytest.skip("set CPCJAX_TEST_DATA to the reference data: docs/how-it-works/architecture.md")
    return Path(os.environ["CPCJAX_TEST_DATA"])


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows whenever JAX lowers a program, even one that a cache then serves."""
    monkeypatch.setattr(programs, "CROWDED", 10**9)  # or making room would add to it
    seen, active = [], [True]

    def listen(event, duration, **_):
        if active and event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    active.clear()
