import gc
import os
import pathlib
import time
import types
import zlib
from unittest import mock

import jax
import jax.extend
import pytest
from hypothesis import settings
from tracing_only import tracing_only

from jaxcem._core import backend
from jaxcem._sweep import program

# Parallel workers share one GPU, of which each would otherwise take three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Calls to the host need the CPU's backend, and so do the tests of several devices.
if "cpu" not in (platforms := os.environ.get("JAX_PLATFORMS") or "cpu").split(","):
    os.environ["JAX_PLATFORMS"] = f"{platforms},cpu"
    jax.config.update("jax_platforms", os.environ["JAX_PLATFORMS"])
# The command would otherwise write to the user's cache folder. JAX reads this only once.
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
jax.config.update("jax_enable_compilation_cache", False)
# Four devices exercise sharding, and strict promotion catches silent changes of dtype or rank.
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# The suite's time goes into compiling small programs, not into running them.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
flags = "--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11):
    # The older code generator takes half the time.
    flags += " --xla_cpu_use_fusion_emitters=false"
# Subprocesses keep the defaults, unless a test asks for `quick_compiler`.
with mock.patch.dict(os.environ, XLA_FLAGS=flags):
    jax.jit(abs)(1.0)

# These need compilers of their own: see `make test-accelerators`.
collect_ignore = ["accelerators"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--whole-grid", action="store_true", help="run every method on every case")
    parser.addoption("--share", type=int, default=0, help="which eighth of the grid to run, 0 to 7")
    parser.addoption("--seed", type=int, default=0, help="the seed of the `key` fixture")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--whole-grid"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("further")])
        items[:] = [item for item in items if not item.get_closest_marker("further")]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """An eighth of the grid runs. The rest is traced, which finds shape errors, and skipped."""
    option = item.config.getoption
    is_in_share = zlib.crc32(item.name.encode()) % 8 == option("--share")
    if option("--whole-grid") or is_in_share or not item.get_closest_marker("method_grid"):
        return (yield)
    with tracing_only():
        return (yield)


@pytest.fixture
def key(pytestconfig):
    return jax.random.key(pytestconfig.getoption("--seed"))


@pytest.fixture
def devices(monkeypatch):
    """Four CPU devices. Beside an accelerator, the whole test and its subprocesses move to them."""
    if jax.default_backend() == "cpu":
        yield jax.devices()
        return
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    with jax.default_device("cpu"), backend.path(backend.path.value or backend.CPU):
        yield jax.devices("cpu")


@pytest.fixture
def true_float32():
    """A GPU multiplies matrices in TF32, where two forms of a product agree to three digits."""
    with jax.default_matmul_precision("highest"):
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def lenient():
    """JAX's default promotion rules, for other people's code."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def quick_compiler(monkeypatch):
    """Subprocesses compile as this process does."""
    monkeypatch.setenv("XLA_FLAGS", flags)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "true")


@pytest.fixture
def optimising_compiler():
    """As users have it. Without, two copies of one formula may round differently."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def programs(monkeypatch):
    """Those that the test's own sweeps use."""
    used, usual = set(), program.SweepProgram.__call__
    monkeypatch.setattr(
        program.SweepProgram, "__call__", lambda *args: used.add(args[0]) or usual(*args)
    )
    return used


@pytest.fixture
def data():
    if "JAXCEM_DATA" not in os.environ:
        pytest.skip("set JAXCEM_DATA to the folder of public instances")
    return pathlib.Path(os.environ["JAXCEM_DATA"])


@pytest.fixture(scope="session")
def memory_times():
    """The seconds of CPU at which memory was last checked, and last freed."""
    return types.SimpleNamespace(checked=0.0, freed=0.0)


@pytest.fixture(autouse=True)
def bounded_memory(memory_times):
    """Tests share many small programs, so these are dropped only once there are many.

    A program takes dozens of memory maps, and LLVM crashes at Linux's limit of 65,530. JAX's caches
    of traces grow too, by about a gigabyte a minute.
    """
    yield
    # Counting the maps takes longer than many tests do.
    if (now := time.process_time()) < memory_times.checked + 2:
        return
    memory_times.checked = now
    maps = pathlib.Path("/proc/self/maps")
    has_many_maps = maps.exists() and maps.read_bytes().count(b"\n") > 40_000
    has_many_programs = len(jax.extend.backend.get_backend().live_executables()) > 3000
    if has_many_maps or has_many_programs or now > memory_times.freed + 180:
        memory_times.freed = now
        jax.clear_caches()
        gc.unfreeze()
