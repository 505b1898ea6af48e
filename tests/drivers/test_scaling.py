"""Refilled lanes, chunked evaluation, devices and hosts."""

import json
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_trees_close, ce_first, lane

import jaxcem
from jaxcem import Status
from jaxcem.problems import sphere

START = jaxcem.Normal(jnp.ones(3), 2.0)
COLLECTIVE = r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)[\w-]*\("


@pytest.fixture
def mesh(devices):
    return jax.make_mesh((2, 2), ("rows", "columns"), devices=devices)


def run(fn=sphere, key=None, method=None, **options):
    key, method = jax.random.key(0) if key is None else key, method or jaxcem.CE(64)
    return jaxcem.minimize(fn, START, key=key, method=method, **{"max_steps": 8, **options})


def wells(x):
    """Whole values, so that rounding changes no rank. Only one well reaches 0."""
    return jnp.floor(4 * jnp.minimum(sphere(x - 3), sphere(x + 1) + 1))


def test_refilled_lanes_give_what_vmap_gives(key):
    options = {"target": 0.0, "tolerance": 0.0, "max_steps": 60, "history": True}
    found = jax.device_get(run(wells, key, replications=45, chunk_size=3, **options))
    assert found.steps.min() < 10 and found.steps.max() == 60
    assert_trees_close(
        found, jax.vmap(lambda k: run(wells, k, **options))(jax.random.split(key, 45))
    )


def test_short_runs_do_not_wait_for_long_ones():
    calls = []

    def counted(x):
        def count(x):
            calls.append(len(x))
            return np.zeros(x.shape[:2], np.float32)

        zero = jax.pure_callback(count, jax.typeof(x[0]), x, vmap_method="broadcast_all")
        return wells(x) + zero

    options = {"target": 0.0, "tolerance": 0.0, "max_steps": 60, "chunk_size": 4}
    found = jax.jit(lambda: run(counted, replications=80, **options))()
    assert np.sum(found.steps) <= sum(calls) <= np.sum(found.steps) + 4 * 60


def test_queues_under_vmap_keep_to_themselves():
    one = lambda steps: run(replications=5, chunk_size=2, max_steps=steps)
    found = jax.device_get(jax.vmap(one)(jnp.array([3, 0, 7])))
    assert found.steps.tolist() == [[3] * 5, [0] * 5, [7] * 5]
    assert (found.status[1] == Status.INVALID_INPUT).all()
    assert_trees_close(lane(found, 2), one(7))


def test_chunked_evaluation_bounds_memory_and_changes_nothing():
    def heavy(x):
        return sphere(x) + jnp.sort(jnp.sin(x[0] + jnp.arange(2000.0))).mean()

    whole, chunked = (
        jax.jit(lambda size=size: run(heavy, evaluation_chunk_size=size, max_steps=2))
        .lower()
        .compile()
        for size in (None, 5)
    )
    scratch = lambda program: program.memory_analysis().temp_size_in_bytes
    assert scratch(chunked) < scratch(whole) / 4
    assert_trees_close(chunked(), whole())


@ce_first
def test_sharded_replications_never_communicate_and_match_one_device(make, mesh):
    program = jax.jit(lambda: run(method=make(), replications=8, mesh=mesh)).lower().compile()
    assert not re.search(COLLECTIVE, program.as_text())
    assert len(program().x.devices()) == 4
    assert_trees_close(program(), jax.jit(lambda: run(method=make(), replications=8))(), 1e-3, 1e-3)


@ce_first
def test_a_sharded_population_matches_one_device(make, mesh):
    sharded, alone = (run(method=make(62), max_steps=3, mesh=m) for m in (mesh, None))
    assert_trees_close(sharded, alone, 1e-3, 1e-3)


def test_each_device_holds_only_its_part_of_a_population(mesh):
    solve = jax.jit(lambda: run(method=jaxcem.CE(4000), mesh=mesh))
    text = solve.lower().compile().as_text()
    assert "f32[3,1000]" in text and not re.search(r"f32\[(3,4000|4000,3)\]", text)
    assert re.search(COLLECTIVE, text)


def test_a_sharded_estimate_matches_one_device(mesh, key):
    options = {"key": key, "method": jaxcem.Multilevel(), "max_evaluations": 8000}
    found = [jaxcem.estimate(jnp.sum, START, 15.0, mesh=m, **options) for m in (mesh, None)]
    assert_trees_close(found[0].log_value, found[1].log_value, 1e-3)


HOST = """
import json, sys, jax
address, index, folder = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
import jaxcem

options = dict(key=jax.random.key(0), method=jaxcem.CE(64), max_steps=8)
options["mesh"] = jax.make_mesh((4,), ("all",))
start = jaxcem.Normal(jax.numpy.ones(3), 2.0)
saved = {"replications": 6, "checkpoint": folder}
found = [
    jaxcem.minimize(jaxcem.problems.sphere, start, **options, **more).x.tolist()
    for more in ({}, {"replications": 6}, saved, saved)
]
options["method"] = jaxcem.ES(64)
found += [jaxcem.minimize(jaxcem.problems.sphere, start, **options).distribution.mean.tolist()]
print(json.dumps(found))
"""


@pytest.mark.slow
def test_two_processes_match_one_device(quick_compiler, tmp_path, devices):
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{spare.getsockname()[1]}"
    lines = ([sys.executable, "-c", HOST, address, index, tmp_path] for index in "01")
    hosts = [subprocess.Popen(line, stdout=subprocess.PIPE, text=True) for line in lines]
    try:
        outputs = [host.communicate(timeout=600)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    single, many = run().x, jax.jit(lambda: run(replications=6))().x
    trained = run(method=jaxcem.ES(64)).distribution.mean
    for output in outputs:
        found = map(np.array, json.loads(output.splitlines()[-1]))
        assert_trees_close(list(found), [single, many, many, many, trained])


ON_EVERY_CORE = """
import os, jax, jaxcem

jax.config.update("jax_num_cpu_devices", os.cpu_count())
options = dict(replications=500 * os.cpu_count(), chunk_size=500, max_steps=30)
start, key = jax.numpy.zeros(20), jax.random.key(0)
print(jaxcem.minimize(jaxcem.problems.rosenbrock, start, key=key, **options).steps.min())
"""


@pytest.mark.slow
def test_many_full_covariances_on_every_core_do_not_deadlock(quick_compiler, devices):
    # Only a large chunk makes jaxlib split a batch of factorisations over its threads.
    assert int(subprocess.check_output([sys.executable, "-c", ON_EVERY_CORE], timeout=600)) == 30
