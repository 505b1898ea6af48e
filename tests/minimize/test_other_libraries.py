"""jaxcem beside JAX's other features, and beside Orbax."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from cases import assert_trees_close

import jaxcem

KEY = jax.random.key(0)


def bowl(x):
    return jnp.sum((x - 2) ** 2)


def told(method, fn, steps, search=None):
    state = method.init(jaxcem.Normal(jnp.zeros(2), 3.0) if search is None else search, KEY)
    for _ in range(steps):
        candidates, state = method.ask(state)
        state = method.tell(state, candidates, fn(np.asarray(candidates, np.float64)))
    return state


def test_orbax_round_trips_a_result_a_state_and_a_family(tmp_path):
    result = jaxcem.minimize(bowl, jnp.zeros(2), key=KEY, method=jaxcem.CE(), max_steps=2)
    trees = result, told(jaxcem.Auto(), lambda x: x.sum(axis=1), 1), result.distribution
    with ocp.StandardCheckpointer() as checkpointer:
        for index, tree in enumerate(trees):
            checkpointer.save(tmp_path / str(index), tree)
            checkpointer.wait_until_finished()
            assert_trees_close(checkpointer.restore(tmp_path / str(index), tree), tree)


def test_one_method_and_its_options_serve_one_mesh_after_another(devices):
    method = jaxcem.CE(16)
    for some in (devices[:2], devices[2:], None):
        mesh = some and jax.sharding.Mesh(np.array(some), "runs")
        with jax.set_mesh(mesh) if mesh else contextlib.nullcontext():
            start, key = np.zeros(2, "f"), jax.random.key(0)
            result = jaxcem.minimize(bowl, start, key=key, method=method, max_steps=2)
        assert result.x.devices() == set(some or devices[:1])


def test_replications_stay_on_the_default_device(devices):
    with jax.default_device(devices[2]):
        options = {"key": jax.random.key(0), "method": jaxcem.CE(16), "max_steps": 2}
        result = jaxcem.minimize(bowl, jnp.zeros(2), replications=8, **options)
    assert result.x.devices() == {devices[2]}


def test_a_ref_is_refused_by_name():
    centre = jax.new_ref(jnp.ones(2))
    with pytest.raises(TypeError, match=r"fn uses a jax\.new_ref"):
        jaxcem.minimize(lambda x: bowl(x - centre[...]), jnp.zeros(2), key=KEY)
    with pytest.raises(TypeError, match=r"constraint uses a jax\.new_ref"):
        jaxcem.minimize(bowl, jnp.zeros(2), key=KEY, constraint=lambda x: x - centre[...])


def test_the_blanks_of_a_state_do_not_trip_debug_nans():
    with jax.debug_nans(True):
        assert told(jaxcem.CE(8), lambda x: x.sum(axis=1), 1).evaluations == 8
        options = {"key": KEY, "method": jaxcem.CE(8), "max_steps": 2, "time_limit": 99.0}
        assert jaxcem.minimize(bowl, jnp.zeros(2), **options).steps == 2


def test_an_exported_search_survives_serialising():
    def search(key):
        start = {"a": jaxcem.Uniform(0.0, 3.0), "b": jaxcem.Integer(1, 9, log=True)}
        options = {"method": jaxcem.CE(8), "max_steps": 2, "history": True, "top": 2}
        return jaxcem.maximize(lambda x: x["a"], start, key=key, **options)

    exported = jax.export.export(jax.jit(search))(words := jax.random.PRNGKey(0))
    again = jax.export.deserialize(exported.serialize())
    result = again.call(words)
    assert again.out_tree == exported.out_tree and result.value == result.x["a"] > 1
