import os
import pathlib
from unittest import mock

import jax
import pytest
from hypothesis import settings

# Four devices exercise sharding, and strict promotion catches silent changes of dtype or rank.
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# The suite's time goes into compiling small programs, not into running them.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    # The older code generator takes half the time. Subprocesses keep the default one.
    with mock.patch.dict(os.environ, XLA_FLAGS="--xla_cpu_use_fusion_emitters=false"):
        jax.jit(abs)(1.0)

# These need compilers of their own: see `make test-accelerators`.
collect_ignore = ["accelerators"]
# The command would otherwise write to the user's cache folder.
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
jax.config.update("jax_enable_compilation_cache", False)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def key():
    return jax.random.key(0)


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
def data():
    if "JAXCEM_DATA" not in os.environ:
        pytest.skip("set JAXCEM_DATA to the folder of public instances")
    return pathlib.Path(os.environ["JAXCEM_DATA"])


@pytest.fixture(autouse=True, scope="module")
def bounded_memory():
    yield
    jax.clear_caches()
