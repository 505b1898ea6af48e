"""Populations that are drawn again from their seeds: chunks, memory and devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_trees_close, distance_from_one, slow
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcem

pytestmark = pytest.mark.usefixtures("true_float32")
X = np.random.default_rng(0).normal(size=(3, 16)).astype("f")
WEIGHTS = {"matrix": np.full((16, 12), 0.1, "f"), "bias": np.zeros(12, "f")}


def loss(w):
    return jnp.mean((jnp.tanh(X @ w["matrix"] + w["bias"][None]) - 0.5) ** 2)


def searched(method, start, fn=loss, **options):
    result = jaxcem.minimize(
        fn, start, key=jax.random.key(0), method=method, max_steps=3, **options
    )
    return result.x, result.value, result.distribution


@pytest.mark.parametrize(
    "method, bounds", [(jaxcem.CE(50), {"lower": -0.5}), (jaxcem.MPPI(50), {})], ids=["CE", "MPPI"]
)
def test_the_chunk_size_changes_only_the_rounding(method, bounds):
    start = jaxcem.Normal(WEIGHTS, 0.5, **bounds)
    whole = searched(method, start, distance_from_one)
    chunked = searched(method, start, distance_from_one, evaluation_chunk_size=7)
    assert_trees_close(chunked, whole, atol=1e-3)


@pytest.mark.parametrize(
    "method", [jaxcem.ES(4096, rank=1), jaxcem.ES(4096), jaxcem.CE(4096)], ids=["low", "full", "CE"]
)
def test_a_population_that_would_not_fit_is_never_held(method):
    fn = lambda w: jnp.sum(jnp.tanh(np.ones((8, 1000), "f") @ w))
    search = jax.jit(lambda w: searched(method, jaxcem.Normal(w, 0.1), fn))
    program = search.lower(jax.ShapeDtypeStruct((1000, 3000), "f")).compile()
    # The candidates would take 49 GB.
    assert program.memory_analysis().temp_size_in_bytes < 0.5e9


def sizes_that_cross(text):
    pattern = r"= (.*) (?:all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\("
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(re.findall(pattern, text)))
    return {int(np.prod([int(size) for size in shape.split(",")])) for shape in shapes}


@pytest.mark.parametrize("rank", [1, slow(None)])
def test_only_values_and_the_update_cross_between_devices(rank, devices):
    mesh, method = jax.make_mesh((4,), ("d",), devices=devices), jaxcem.ES(100, rank=rank)
    search = jax.jit(lambda w: searched(method, jaxcem.Normal(w, 0.1), mesh=mesh))
    program = search.lower(WEIGHTS).compile()
    assert_trees_close(program(WEIGHTS), searched(method, jaxcem.Normal(WEIGHTS, 0.1)))
    assert max(sizes_that_cross(program.as_text())) == WEIGHTS["matrix"].size


def sharded(kind, devices):
    mesh = jax.make_mesh((2, 2), ("population", "model"), (kind,) * 2, devices=devices)
    specs = {"matrix": PartitionSpec(None, "model"), "bias": PartitionSpec()}
    places = {name: NamedSharding(mesh, spec) for name, spec in specs.items()}
    return mesh, jax.device_put(WEIGHTS, places)


def is_halved(matrix):
    return matrix.addressable_shards[0].data.shape == (16, 6)


@pytest.mark.parametrize("kind", [AxisType.Explicit, slow(AxisType.Auto)])
def test_sharded_weights_stay_so(kind, devices):
    (mesh, weights), method = sharded(kind, devices), jaxcem.ES(12, rank=1)
    x, _, distribution = found = searched(method, jaxcem.Normal(weights, 0.1), mesh=mesh)
    assert_trees_close(found, searched(method, jaxcem.Normal(WEIGHTS, 0.1)))
    assert all(is_halved(tree["matrix"]) for tree in (x, distribution.mean, distribution.std))


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.parametrize("spreads", [True, slow(False)])
def test_the_gradient_of_sharded_weights_is_sharded_and_they_are_never_gathered(
    kind, spreads, key, devices
):
    mesh, weights = sharded(kind, devices)
    estimator = jax.jit(
        jaxcem.es_value_and_grad(loss, 0.1, 12, rank=1, mesh=mesh if spreads else None)
    )
    program = estimator.lower(weights, key).compile()
    found = program(weights, key)
    assert_trees_close(found, jaxcem.es_value_and_grad(loss, 0.1, 12, rank=1)(WEIGHTS, key))
    assert is_halved(found[1]["matrix"])
    assert max(sizes_that_cross(program.as_text())) <= WEIGHTS["matrix"].size // 2


@pytest.mark.slow
def test_a_checkpoint_of_sharded_weights_resumes(tmp_path, devices):
    (mesh, weights), method = sharded(AxisType.Explicit, devices), jaxcem.ES(12, rank=1)
    options = {"mesh": mesh, "checkpoint": tmp_path}
    first, again = (searched(method, jaxcem.Normal(weights, 0.1), **options) for _ in range(2))
    assert_trees_close(again, first)
    assert_trees_close(first, searched(method, jaxcem.Normal(WEIGHTS, 0.1)))
    assert is_halved(again[0]["matrix"])


@pytest.mark.parametrize("rank, out", [(None, PartitionSpec()), (1, PartitionSpec(None, "model"))])
def test_a_function_may_name_the_explicit_axes_of_its_weights(rank, out, key, devices):
    mesh = jax.make_mesh((2, 2), ("population", "model"), (AxisType.Explicit,) * 2, devices=devices)
    specs = {"matrix": PartitionSpec("model", None), "bias": PartitionSpec()}

    def named(w, x, out=None):
        return jnp.mean(jnp.tanh(jnp.dot(x, w["matrix"], out_sharding=out) + w["bias"][None]))

    def both(weights, x, fn, **options):
        start = jaxcem.Normal(weights, 0.1)
        found = searched(jaxcem.ES(12, rank=rank), start, fn, args=(x,), **options)
        return found, jaxcem.es_value_and_grad(fn, 0.1, 12, rank=rank, **options)(weights, key, x)

    expected = both(WEIGHTS, X, named)
    with jax.set_mesh(mesh):
        inputs = jax.device_put((WEIGHTS, X), (specs, PartitionSpec(None, "model")))
        fn = lambda w, x: named(w, x, out)
        found = both(*inputs, fn, mesh=mesh if rank else None)
    assert_trees_close(found, expected)
    assert found[0][0]["matrix"].addressable_shards[0].data.shape == (8, 12)
