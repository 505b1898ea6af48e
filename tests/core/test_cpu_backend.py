"""With `JAX_PLATFORMS=cuda` there is no CPU backend, and so no way to call Python."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcem

START = jaxcem.Normal(np.zeros(2, "f"))


@pytest.fixture(autouse=True)
def only_cuda(monkeypatch, request):
    usual = jax.local_devices

    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return usual(backend=backend)

    monkeypatch.setattr(jax, "local_devices", local_devices)
    # The backends have started, so this only changes what the setting says.
    request.addfinalizer(
        functools.partial(jax.config.update, "jax_platforms", jax.config.jax_platforms)
    )
    jax.config.update("jax_platforms", "cuda")


def search(key, fn=jnp.sum, **options):
    return jaxcem.minimize(fn, START, key=key, method=jaxcem.CE(16), max_steps=2, **options)


def in_python():
    return jaxcem.on_host(lambda x: x.sum())


CALLS = {
    "progress, estimate": lambda key: jaxcem.estimate(jnp.sum, START, 4, key=key, progress=True),
    "progress, jit": jax.jit(lambda key: search(key, progress=True)),
    "progress, batch": lambda key: jaxcem.batch(lambda k: search(k, progress=True))(key[None]),
    "on_host, objective": lambda key: search(key, in_python()),
    "on_host, constraint": lambda key: search(key, constraint=in_python()),
    "on_host, estimate": lambda key: jaxcem.estimate(in_python(), START, 4, key=key),
    "TSP, solve": lambda key: jaxcem.problems.solve(jaxcem.problems.TSP(1 - np.eye(5)), key=key),
}


@pytest.mark.parametrize("name", CALLS)
def test_what_needs_the_cpu_names_the_remedy(name, key):
    with pytest.raises(RuntimeError, match=f"{name.split(',')[0]}.*JAX_PLATFORMS=cuda,cpu"):
        CALLS[name](key)


def test_a_plain_search_draws_its_bar_without_the_cpu(key):
    assert search(key, progress=True).steps == 2
