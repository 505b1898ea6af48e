"""Kernels compiled for an H100 that is not there. `make test-accelerators` runs this.

Their PTX is run by `ptx.py`, so that Mosaic GPU's and LLVM's part is checked as well as ours.
"""

import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import programs
import ptx
import pytest
from jax.interpreters import mlir
from kernel_cases import CASES, assert_agree, inputs, random_function

import jaxcem
from jaxcem._core import backend
from jaxcem._kernels import choice, primitive
from jaxcem._kernels.compiler import USUAL
from jaxcem._kernels.threaded import threaded

ANY_SIZE = USUAL._replace(longest=20_000, good_repeats=1e9, most_repeats=1e9)
ROSENBROCK = programs.marked(jaxcem.problems.rosenbrock)
TIMES = np.linspace(0, 5, 20, dtype="f4")


@pytest.fixture(autouse=True)
def kernels_on():
    with choice.setting(True):
        yield


def order_of_parameters(log):
    """Which of the call's buffers each parameter is, from the host's code that launches it."""
    host, _, launch = log.rpartition("gpu.launch_func")
    host = host.rpartition("func.func @jaxcem_kernel")[2]
    offsets = dict(re.findall(r"(%\w+) = llvm.getelementptr %\w+\[(\d+)\]", host))
    loads = dict(re.findall(r"(%\w+) = llvm.load (%\w+)", host))
    names = re.findall(r"%\w+", re.search(r"args\(.*", launch)[0])
    return [int(offsets.get(loads[name], 0)) for name in names]


@pytest.fixture
def by_ptx(monkeypatch, tmp_path):
    """On the CPU, each kernel is compiled for the H100 and its PTX is run. Lists their threads."""
    from jaxcem._kernels import mosaic

    real, launches = mosaic.plgpu.kernel, []

    def kernel(body, *, out_type, grid, **options):
        def call(*arrays):
            (folder := tmp_path / str(len(launches))).mkdir()
            launches.append(threads := 128 * grid[0])
            monkeypatch.setenv("MOSAIC_GPU_DUMP_TO", str(folder))
            compiled = real(body, out_type=out_type, grid=grid, **options)
            programs.compiled_for(programs.h100(), compiled, *arrays)
            text, log = (next(folder.glob(name)).read_text() for name in ("*.ptx", "*passes.log"))
            code, order = ptx.Kernel(text), order_of_parameters(log)

            def run(*given):
                outputs = [np.full(x.shape, 77, x.dtype) for x in out_type]
                buffers = [*map(np.array, given), *outputs]
                code(threads, [buffers[number] for number in order])
                return outputs

            return jax.pure_callback(run, out_type, *arrays)

        return call

    monkeypatch.setattr(mosaic.plgpu, "kernel", kernel)
    lower_by = lambda way: functools.partial(primitive._lowered, way)
    mlir.register_lowering(primitive.kernel, lower_by(primitive._launched), platform="cpu")
    yield launches
    mlir.register_lowering(primitive.kernel, lower_by(primitive._emulated), platform="cpu")


def assert_same_as_jax(function, x, **options):
    found = jax.jit(jax.vmap(threaded(function, limits=ANY_SIZE)))(x)
    assert_agree(found, jax.jit(jax.vmap(function))(x), **options)


@pytest.mark.parametrize("name", CASES)
def test_the_code_of_each_kind_of_operation_gives_what_jax_gives(name, by_ptx):
    assert_same_as_jax(CASES[name], inputs(0))
    assert by_ptx == [128]


@pytest.mark.parametrize("seed", range(6))
def test_the_code_of_random_functions_gives_what_jax_gives(seed, by_ptx):
    assert_same_as_jax(random_function(seed), inputs(seed, rows=130))
    assert by_ptx == [256]


def test_the_code_for_float64_keeps_its_digits(by_ptx):
    def function(x):
        return CASES["while_loops"](x), jnp.exp(x[2]), jnp.log1p(abs(x[3])), x[0].astype(int) // 3

    with jax.enable_x64(True):
        assert_same_as_jax(function, inputs(0, dtype="f8"), tolerance=1e-13)


def swing(plan):
    def move(state, push):
        speed = state[1] + 0.05 * (15 * jnp.sin(state[0]) + 3 * push)
        return (state[0] + 0.05 * speed, speed), 1 - jnp.cos(state[0]) + 0.1 * speed**2

    return jax.lax.scan(move, (3.0, 0.0), plan)[1].sum()


def fits(key, count, restarts=0):
    def fit(rate):
        y = 2 * jnp.exp(-rate * TIMES) + 0.5 + 0.02 * np.sin(37 * TIMES)
        misfit = lambda p: p[0] * jnp.exp(-p[1] * TIMES) + p[2] - y
        method = jaxcem.Auto(gradients=True, restarts=restarts)
        return jaxcem.least_squares(misfit, jnp.ones(3), key=key, method=method)

    return jaxcem.batch(fit)(jnp.linspace(0.5, 1.5, count))


def search(fn, size, method, *bounds, **options):
    start = jaxcem.Normal(np.zeros(size, "f4"), 1.0, *bounds)
    return lambda key: jaxcem.minimize(
        fn, start, key=key, method=method, **{"max_steps": 3, **options}
    )


SEARCHES = {
    "CE": (search(ROSENBROCK, 5, jaxcem.CE(70), 1.5, 4.0, replications=3), 2),
    "MPPI": (search(swing, 12, jaxcem.MPPI(100), -2.0, 2.0), 2),
    "MRAS": (search(ROSENBROCK, 3, jaxcem.MRAS(50, mixing=0.4), replications=2), 2),
    "fits": (functools.partial(fits, count=3), 3),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_that_runs_its_kernels_code_ends_where_xlas_does(name, by_ptx):
    call, kernels = SEARCHES[name]
    with backend.path(backend.ACCELERATOR):
        found = jax.jit(call)(jax.random.key(0))
        with choice.setting(False):
            expected = jax.jit(call)(jax.random.key(0))
    assert len(by_ptx) == kernels
    fields = "x", "value", "status", "distribution", "parameter_errors"
    assert_agree(*([getattr(r, field) for field in fields] for r in (found, expected)), 2e-4)


def compiled(call):
    return programs.Program(programs.compiled_for(programs.h100(), call, jax.random.key(0)))


def kernels_among(instructions):
    return [each for each in instructions if "mosaic_gpu" in each.attributes]


@pytest.mark.parametrize("bounds", [(), (-3.0, 3.0)])
def test_a_batch_never_stores_its_population_and_never_waits(bounds):
    program = compiled(
        search(ROSENBROCK, 20, jaxcem.CE(256), *bounds, replications=4096, max_steps=48)
    )
    (burst,) = (each for each in program.within("entry") if each.trips == 8)
    step = program.launches(*burst.bodies)
    assert len(kernels_among(step)) == 2 and len(step) <= 16 + 6 * len(bounds)
    assert not any(each.waits for each in program.within(*burst.bodies))
    shapes = (
        sizes.split(",") for each in step for sizes in re.findall(r"\[([\d,]+)\]", each.shape)
    )
    assert max(math.prod(map(int, shape)) for shape in shapes) < 4096 * 256 * 20 / 4


def test_a_function_with_no_kernel_compiles_as_it_does_without_them():
    call = search(lambda x: abs(jnp.fft.fft(x)).sum(), 4, jaxcem.CE(64))
    with choice.setting(False):
        expected = compiled(call).launches("entry")
    assert [each.shape for each in compiled(call).launches("entry")] == [e.shape for e in expected]
