"""The conformance suite for methods."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    FAMILIES,
    assert_trees_close,
    ce_first,
    distance_from_one,
    further,
    lane,
    main_methods_first,
    slow,
)
from shared_searches import START, few_steps, told

import jaxcem


@ce_first
def test_eager_jit_vmap_and_replications_agree(make, key):
    method, keys = make(), jax.random.split(key, 3)
    eager = few_steps(method, keys[1])
    assert_trees_close(jax.jit(few_steps)(method, keys[1]), eager)
    assert_trees_close(lane(jax.vmap(few_steps, (None, 0))(method, keys), 1), eager)
    assert_trees_close(lane(few_steps(method, key, replications=3), 1), eager)


@main_methods_first
def test_ask_and_tell_agree_with_a_replication(make, key):
    method = make()
    eager = lane(few_steps(method, key, replications=3), 1)
    first = method.init(START, jax.random.split(key, 3)[1])
    state = told(method, first, lambda x: np.sum((x - 1) ** 2, axis=1), 8)
    found = (state.best_x, state.best_value, state.distribution, state.evaluations)
    assert_trees_close(found, (eager.x, eager.value, eager.distribution, eager.evaluations))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, first)


@main_methods_first
def test_the_objective_is_traced_once_and_new_numbers_compile_nothing(make, key, caplog):
    traces = []

    def fn(x, shift):
        traces.append(x)
        return jnp.sum((x - shift) ** 2)

    def call(method, scale):
        # SoftCE unrolls its steps, so for it the budget is a shape.
        budget = 1000 if isinstance(method, jaxcem.SoftCE) else int(1000 * scale)
        start = jaxcem.Normal(jnp.ones(2), scale)
        options = {"args": (scale,), "max_evaluations": budget, "target": -scale}
        return jaxcem.minimize(fn, start, key=key, method=method, **options)

    call(make(), 1.0)
    with jax.log_compiles():
        call(jax.tree.map(lambda number: 0.99 * number, make()), 2.0)
    assert len(traces) == 1 and "Compiling" not in caplog.text


@main_methods_first
def test_budgets_are_kept_and_counted_truly(make, key):
    seen = []

    def fn(x):
        jax.debug.callback(seen.append, x)
        return distance_from_one(x)

    result = jaxcem.minimize(fn, START, key=key, method=make(16), max_evaluations=175)
    jax.effects_barrier()
    assert 175 - 16 < len(seen) == result.evaluations <= 175
    assert result.status == jaxcem.Status.MAX_EVALUATIONS and not result.success
    assert result.value == pytest.approx(np.sum((np.array(seen) - 1) ** 2, axis=1).min(), rel=1e-5)


@ce_first
def test_every_method_solves_a_space_of_every_family(make, key):
    # The others are changes of variable that share all their code with LogNormal.
    shared = ("Gumbel", "Weibull", "Gamma", "Beta", "StudentT")
    search = {name: family() for name, family in FAMILIES.items() if name not in shared}

    def fn(x):
        return distance_from_one(
            {**x, "Exponential": 1 + x["Exponential"], "Subset": x["Subset"][0]}
        )

    method = make(400 if make().block_size(START) > 16 else 32)
    result = jaxcem.minimize(fn, search, key=key, method=method, target=1e-2)
    assert result.success
    assert jax.tree.structure(result.distribution) == jax.tree.structure(search)
    assert result.x["Integer"].dtype == jnp.int32


@main_methods_first
def test_every_method_solves_a_discrete_problem(make, key):
    secret = np.random.default_rng(0).integers(2, size=40, dtype=np.int32)
    search, options = jaxcem.Bernoulli(np.full(40, 0.5)), {"method": make(128), "target": 40}
    result = jaxcem.maximize(lambda x: jnp.sum(x == secret), search, key=key, **options)
    np.testing.assert_array_equal(result.x, secret)
    assert result.value == 40


@pytest.mark.parametrize("make", [jaxcem.Auto, slow(jaxcem.MRAS), slow(jaxcem.XVCE)])
def test_the_batched_program_lowers_for_accelerators_without_callbacks(make, key):
    search = {"a": jaxcem.MultivariateNormal(jnp.zeros(20), 1.0), "b": FAMILIES["Normal"]()}
    run = lambda key: (
        jaxcem.minimize(distance_from_one, search, key=key, method=make(), replications=9).value
    )
    text = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(key).mlir_module()
    assert (
        not re.search(r"custom_call @\w*callback|stablehlo.send", text)
        and "stablehlo.while" in text
    )
    floats = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert floats and all("HIGHEST" in line for line in floats)


@ce_first
def test_it_runs_under_scan_and_shard_map(make, key, devices):
    mesh = jax.sharding.Mesh(np.array(devices), ("runs",))
    split, shifts = jax.sharding.PartitionSpec("runs"), jnp.arange(4.0)

    def one(shift):
        fn = lambda x: jnp.sum((x - shift) ** 2)
        return jaxcem.minimize(fn, START, key=key, method=make(), max_steps=5).value[None]

    sharded = jax.jit(jax.shard_map(one, mesh=mesh, in_specs=split, out_specs=split))(shifts)
    scanned = jax.lax.scan(lambda _, shift: (None, one(shift)[0]), None, shifts)[1]
    assert_trees_close(sharded, scanned)


@ce_first
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_results_follow_the_inputs_dtype(x64, make, key, dtype):
    start = jaxcem.Normal(jnp.ones(2, dtype), 1.0)
    result = jaxcem.minimize(jaxcem.problems.sphere, start, key=key, method=make(), max_steps=300)
    assert result.x.dtype == result.value.dtype == result.distribution.std.dtype == dtype
    assert result.value < 1e-6


@pytest.mark.parametrize("name", ["Gumbel", "Weibull", further("Gamma")])
@pytest.mark.slow
def test_the_remaining_quantities_can_be_searched(name, key):
    for method in (jaxcem.CE(), jaxcem.MRAS(200), jaxcem.Auto()):
        options = {"key": key, "method": method, "target": 1e-3}
        assert jaxcem.minimize(distance_from_one, FAMILIES[name](), **options).success
