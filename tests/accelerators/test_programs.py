"""Every method, compiled for a device that is not there. `make test-accelerators` runs this."""

import functools
import math
import os
import re

import jax
import jax.numpy as jnp
import programs
import pytest
from jax.experimental import topologies

import jaxcem

TARGET = os.environ["JAXCEM_TARGET"]
on_gpu = pytest.mark.skipif(TARGET != "gpu", reason="only a GPU waits for the host")
FN = programs.marked(jaxcem.problems.rosenbrock)
# Methods that gather a sample over several steps ask once a step whether there is one to join.
METHODS = {
    "CE": (jaxcem.CE(64), 0),
    "MPPI": (jaxcem.MPPI(64), 0),
    "SoftCE": (jaxcem.SoftCE(64), 0),
    "Auto": (jaxcem.Auto(), 0),
    "ArchiveCE": (jaxcem.ArchiveCE(64, capacity=128), 0),
    "XVCE": (jaxcem.XVCE(64, (0.05, 0.1), 2, capacity=128), 0),
    "MRAS": (jaxcem.MRAS(64), 1),
    "SMRAS": (jaxcem.SMRAS(64), 1),
    "FACE": (jaxcem.FACE(64), 1),
    "MonotoneCE": (jaxcem.MonotoneCE(64), 1),
    "Restarts": (jaxcem.Restarts(jaxcem.CE(64)), 1),
}


@functools.cache
def device():
    if TARGET == "gpu":
        return programs.h100()
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]


def compiled(search):
    return programs.compiled_for(device(), search, jax.random.key(0))


def step(fn, start, method, **options):
    options = {"method": method, "max_steps": 96, **options}
    text = compiled(lambda key: jaxcem.minimize(fn, start, key=key, **options))
    return programs.Program(text).step()


@pytest.fixture(params=["float32", "float64"])
def zeros(request):
    with jax.enable_x64(request.param == "float64"):
        yield jnp.zeros(2, request.param)


@pytest.mark.parametrize("name", METHODS)
def test_a_method_compiles_and_keeps_waits_out_of_its_step(name, zeros):
    method, most_waits = METHODS[name]
    # Waits are counted on the GPU in float32, and float64 is what a TPU may not compile.
    if name not in ("CE", "Auto", "MRAS") and (TARGET == "gpu") == (zeros.dtype == jnp.float64):
        pytest.skip("the other device takes this case")
    if name in ("ArchiveCE", "MRAS") and TARGET == "tpu" and zeros.dtype == jnp.float64:
        pytest.skip("XVCE and SMRAS hold the same operations, and each takes a minute")
    found = step(FN, zeros, method, replications=4 if zeros.dtype == jnp.float32 else None)
    assert found.launches > 0
    if TARGET == "gpu":
        assert found.waits <= most_waits and found.stride == 8


@on_gpu
def test_the_surrogate_brings_no_wait():
    assert step(FN, jnp.zeros(3), jaxcem.Auto(surrogate=True)).waits == 0


@on_gpu
@pytest.mark.parametrize(("population", "dimension"), [(200, 30), (None, 200)])
def test_auto_calls_no_library_and_never_waits(population, dimension):
    options = {"method": jaxcem.Auto(population), "max_steps": 96, "target": 0.0}
    text = compiled(lambda key: jaxcem.minimize(FN, jnp.zeros(dimension), key=key, **options))
    assert "cusolver" not in text and "200,200]" not in text
    assert programs.Program(text).step().waits == 0


@on_gpu
@pytest.mark.parametrize(("name", "most_launches"), [("CE", 18), ("MRAS", 110)])
def test_the_calls_of_make_run_hold_nothing_much_larger_than_their_population(name, most_launches):
    """So no pairs of candidates, and no table of the weights at every power."""
    mean, fn = jnp.zeros(10), programs.marked(jaxcem.problems.trigonometric)
    start = jaxcem.Normal(mean, 50.0) if name == "CE" else jaxcem.MultivariateNormal(mean, 2500.0)
    options = {"method": getattr(jaxcem, name)(500), "target": 1.0, "replications": 1000}
    text = compiled(lambda key: jaxcem.minimize(fn, start, key=key, **options))
    program = programs.Program(text)
    assert "500,500]" not in text and "cusolver" not in text and not softmax_kernels(program)
    stored = (shape for each in program.launches("entry") for shape in shapes_in(each.shape))
    assert max(map(math.prod, stored)) < 2 * 1000 * 500 * 10
    assert program.step().launches <= most_launches


def shapes_in(text):
    return [[int(n) for n in sizes.split(",")] for sizes in re.findall(r"\[([\d,]+)\]", text)]


def softmax_kernels(program):
    """Those of Triton that take exponentials between two reductions."""

    def kinds(launch):
        called = re.search(r"calls=%([\w.-]+)", launch.attributes)
        return [each.kind for each in program.computations[called[1]]]

    tritons = (each for each in program.launches("entry") if "triton" in each.attributes)
    return [
        each for each in tritons if "exponential" in kinds(each) and kinds(each).count("reduce") > 2
    ]


@on_gpu
def test_a_small_run_launches_little_and_copies_less():
    options = {"method": jaxcem.CE(256), "max_steps": 96}
    program = programs.Program(
        compiled(lambda k: jaxcem.minimize(FN, jnp.zeros(30), key=k, **options))
    )
    kinds = [each.kind for each in program.launches(*program.nests()[0][-1].bodies)]
    assert len(kinds) <= 12 and kinds.count("copy") <= 1


@on_gpu
def test_a_planner_neither_sorts_nor_loops_over_a_short_rollout():
    def rollout(plan):
        move = lambda y, push: (y + 0.1 * (jnp.sin(y) + push), y**2)
        return jax.lax.scan(move, 3.0, plan)[1].sum()

    start, options = jaxcem.Normal(jnp.zeros(30), 1.0, -2.0, 2.0), {"method": jaxcem.MPPI(4096)}
    fn = programs.marked(rollout)
    text = compiled(lambda key: jaxcem.minimize(fn, start, key=key, max_steps=4, **options))
    program = programs.Program(text)
    kinds = [each.kind for each in program.within(*program.nests()[0][-1].bodies)]
    assert "sort" not in kinds and "while" not in kinds and program.step().launches <= 16


@on_gpu
def test_a_constraint_is_multiplied_in_true_float32_and_rounding_is_kept():
    matrix, start = jnp.tri(32), jaxcem.Normal(jnp.zeros(32, jnp.bfloat16))
    wide = lambda x: x.astype(jnp.float32)
    options = {"method": jaxcem.CE(), "constraint": lambda x: matrix @ wide(x) - 1}
    text = compiled(lambda key: jaxcem.minimize(lambda x: FN(wide(x)), start, key=key, **options))
    products = [line for line in text.splitlines() if re.search(r" dot\(|cublas", line)]
    assert products and all("highest" in line.lower() for line in products)
    assert "reduce-precision" in text


def test_descents_and_evolution_compile_with_no_wait():
    box, method = jaxcem.Uniform(-jnp.ones(2), 2.0), jaxcem.Auto(gradients=True)
    misfit = programs.marked(lambda x: jnp.sin(x[0] * jnp.arange(5.0)) - x[1])
    options = {"max_steps": 96, "target": 0.0}
    for search in (
        lambda key: jaxcem.minimize(FN, box, key=key, **options),
        lambda key: jaxcem.minimize(FN, box, key=key, method=method, **options),
        lambda key: jaxcem.least_squares(misfit, jnp.ones(2), key=key, **options),
    ):
        program = programs.Program(compiled(search))
        inner = program.within(*program.nests()[0][0].bodies)
        assert TARGET != "gpu" or not any(instruction.waits for instruction in inner)


@pytest.mark.parametrize("rank", [None, 1])
def test_an_evolution_strategy_compiles_with_no_wait(rank):
    fn = programs.marked(lambda w: jnp.sum(jnp.tanh(jnp.tri(8, 256) @ w)))
    found = step(fn, jaxcem.Normal(jnp.zeros((256, 256)), 0.1), jaxcem.ES(128, rank=rank))
    assert found.launches > 0
    if TARGET == "gpu":
        population = 128 * 256 * 256 * 4 / 1e6
        assert found.waits == 0 and (rank is None or found.megabytes < population / 2)


def test_an_estimate_compiles_with_no_wait_inside_a_block(zeros):
    # The default is expensive to compile, and takes minutes in the float64 that a TPU emulates.
    method = jaxcem.Multilevel() if zeros.dtype == jnp.float64 else None
    search = functools.partial(jaxcem.estimate, programs.marked(jnp.sum), jaxcem.Normal(zeros), 9.0)
    # Many replications are what made the compiler stall on softmax kernels.
    options = {"method": method, "replications": 256 if TARGET == "gpu" and not method else None}
    program = programs.Program(compiled(lambda key: search(key=key, **options)))
    for loop in range(2 if method else 5):
        assert program.step(loop).launches > 0
        assert TARGET != "gpu" or program.step(loop).waits == 0


@on_gpu
def test_bounds_and_constraints_bring_no_wait():
    start = {
        "plan": jaxcem.ColoredNormal(jnp.zeros(5), 1.0, -1.0, 1.0),
        "count": jaxcem.Integer(1, 9),
    }
    fn = lambda x: FN(x["plan"]) + x["count"].astype(float)
    assert step(fn, start, jaxcem.CE(2048), constraint=lambda x: x["plan"].sum()).waits == 0


@on_gpu
def test_a_large_batch_runs_at_once_in_few_launches():
    found = step(FN, jnp.zeros(12), jaxcem.CE(192), replications=2048)
    population = 2048 * 192 * 12 * 4 / 1e6
    assert found.launches <= 17 and 3 * population < found.megabytes < 5.2 * population


@on_gpu
def test_a_short_budget_is_one_burst_and_a_dear_step_is_never_wasted():
    def simulated(x):
        return jax.lax.scan(lambda y, _: (jnp.sin(y) + x, None), x, length=5000)[0].sum()

    assert step(FN, jnp.zeros(4), jaxcem.CE(), max_steps=5).stride == 5
    assert step(programs.marked(simulated), jnp.zeros(4), jaxcem.CE()).stride == 1
