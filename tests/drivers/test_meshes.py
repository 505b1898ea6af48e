"""Meshes with explicit axes, `jax.set_mesh` and sharded arguments."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxcem

DATA = np.arange(8, dtype=np.float32).reshape(4, 2) / 4
CENTRE = DATA.mean(axis=0)


@pytest.fixture
def mesh(devices):
    return jax.make_mesh((2,), ("d",), devices=devices)


def placed(mesh, *axes):
    return jax.device_put(DATA, NamedSharding(mesh, PartitionSpec(*axes)))


def misfit(x, data):
    return jnp.mean((x[None] - data) ** 2)


def fitted(data, fn=misfit, **options):
    options = {"key": jax.random.key(0), "method": jaxcem.CE(64), "max_steps": 25, **options}
    return jaxcem.minimize(fn, jnp.zeros(2), args=(data,), **options).x


def assert_centred(x):
    np.testing.assert_allclose(x, np.broadcast_to(CENTRE, x.shape), atol=1e-2)


@pytest.mark.parametrize(
    "is_set, is_passed, replications, axes",
    [
        (True, True, None, None),
        (True, False, 3, ("d",)),
        pytest.param(True, True, 4, None, marks=pytest.mark.slow),
        pytest.param(False, False, 4, ("d",), marks=pytest.mark.slow),
        pytest.param(False, False, 4, (), marks=pytest.mark.slow),
        pytest.param(False, True, None, ("d",), marks=pytest.mark.slow),
    ],
)
def test_the_work_is_divided_among_the_devices(mesh, is_set, is_passed, replications, axes):
    devices = set()

    def fn(x, data):
        jax.debug.callback(lambda index: devices.add(int(index)), jax.lax.axis_index("d"))
        return misfit(x, data)

    data = DATA if axes is None else placed(mesh, *axes)
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        x = fitted(data, fn, mesh=mesh if is_passed else None, replications=replications)
        assert x[0].shape == x.shape[1:]
    jax.effects_barrier()
    assert_centred(x)
    assert devices == {0, 1}


def test_batch_takes_a_sharded_array(mesh):
    np.testing.assert_allclose(jaxcem.batch(jnp.sum)(placed(mesh, "d")), DATA.sum(axis=1))


@pytest.mark.slow
def test_closures_gradients_checkpoints_and_vmap_work_inside_a_mesh(mesh, tmp_path):
    data = placed(mesh, "d")
    with jax.set_mesh(mesh):
        assert_centred(fitted(None, lambda x, _: misfit(x, data), replications=2))
        assert_centred(fitted(data, replications=2, checkpoint=tmp_path))
        slopes = jax.grad(lambda data: fitted(data, replications=2).sum())(data)
        each = jax.vmap(lambda row: fitted(row[None]))(data)
    np.testing.assert_allclose(slopes, 2 / len(DATA), rtol=1e-3)
    np.testing.assert_allclose(each, DATA, atol=0.1)


@pytest.mark.slow
def test_one_search_on_sharded_data_resumes(mesh, tmp_path):
    for _ in range(2):
        assert_centred(fitted(placed(mesh, "d"), checkpoint=tmp_path))


def test_what_cannot_be_spread_is_refused_by_name(mesh):
    data = placed(mesh, "d")
    with pytest.raises(ValueError, match=r"pass the array as an argument.*set_mesh"):
        fitted(None, lambda x, _: misfit(x, data), replications=2)
    split = PartitionSpec("d")
    inside = jax.shard_map(
        lambda part: fitted(part, mesh=mesh), mesh=mesh, in_specs=split, out_specs=split
    )
    with pytest.raises(ValueError, match="inside a shard_map"):
        inside(data)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [jaxcem.vectorized, lambda fn: fn], ids=["vectorized", "plain"])
def test_a_watched_search_with_an_equality_spreads_its_population(wrap, lenient, devices):
    result = jaxcem.minimize(
        wrap(lambda x, centre: ((x - centre) ** 2).sum(axis=-1)),
        jnp.zeros(2),
        key=jax.random.key(0),
        method=jaxcem.CE(128),
        args=(np.float32([1, 1]),),
        equality=wrap(lambda x, centre: x[..., 0] - x[..., 1]),
        mesh=jax.sharding.Mesh(np.array(devices[:2]), ("two",)),
        max_steps=30,
        time_limit=600,
    )
    np.testing.assert_allclose(result.x, 1, atol=0.2)
