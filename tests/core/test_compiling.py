"""A compiled program serves only what it was made from, and keeps nothing alive."""

import array
import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ce_first

import jaxcem

KEY = jax.random.key(0)


def bowl(x):
    return jnp.sum((x - 2) ** 2)


@dataclasses.dataclass
class Config:
    centre: np.ndarray

    def __call__(self, x):
        return jnp.sum((x - self.centre) ** 2)


def test_a_changed_object_gives_the_new_answer():
    config, method, with_args = Config(np.float32([1])), jaxcem.CE(), lambda x, config: config(x)
    for _ in range(2):
        for fn, args in ((with_args, (config,)), (config, ()), (config.__call__, ())):
            result = jaxcem.minimize(fn, jnp.zeros(1), key=KEY, method=method, args=args)
            np.testing.assert_allclose(result.x, config.centre, atol=1e-3)
        config.centre[0] = -1


def test_a_lambda_is_freed_with_what_it_holds():
    data = jnp.ones(2)
    fn = lambda x, data=data: jnp.sum((x - data) ** 2)
    jaxcem.minimize(fn, jnp.zeros(2), key=KEY, method=jaxcem.CE(), max_steps=1)
    references = weakref.ref(fn), weakref.ref(data)
    del fn, data
    gc.collect()
    assert [reference() for reference in references] == [None, None]


@ce_first
def test_replications_leak_no_tracer(make):
    with jax.checking_leaks():
        result = jaxcem.minimize(bowl, jnp.zeros(2), key=KEY, method=make(), replications=3)
    assert result.value.shape == (3,)


@pytest.mark.parametrize("make", [lambda: array.array("f", [1]), lambda: bytearray([1])])
def test_a_buffer_that_is_changed_in_place_gives_the_new_answer(make):
    fn, buffer = lambda x, buffer: (x - buffer[0]) ** 2, make()
    for centre in (1, 2):
        buffer[0] = centre
        result = jaxcem.minimize(fn, 1.5, key=KEY, method=jaxcem.CE(), args=(buffer,))
        assert result.x == pytest.approx(centre, abs=1e-3)
