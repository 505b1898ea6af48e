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
    # Only the first is long enough to have a check, which is another program.
    calls = (with_args, (config,), None), (config, (), 20), (config.__call__, (), 20)
    for _ in range(2):
        for fn, args, steps in calls:
            options = {"key": KEY, "method": method, "args": args, "max_steps": steps}
            result = jaxcem.minimize(fn, jnp.zeros(1), **options)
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
        result = jaxcem.minimize(fn, 1.5, key=KEY, method=jaxcem.CE(), args=(buffer,), max_steps=20)
        assert result.x == pytest.approx(centre, abs=1e-3)


CENTRE = 1.0
OPTIONS = {"key": KEY, "method": jaxcem.CE(8, 0.25), "max_steps": 1}


def constant(x):
    return CENTRE + 0 * jnp.sum(x)


def add_centre(total, _):
    return total + CENTRE, None


jitted = jax.jit(constant)


def least(fn, **options):
    return jaxcem.minimize(fn, jnp.zeros(1), **OPTIONS | options)


def schedule(_):
    return CENTRE / 2


def told_mean():
    candidates, state = SCHEDULED.ask(SCHEDULED.init(0.0, KEY))
    return SCHEDULED.tell(state, candidates, candidates).distribution.mean


SCHEDULED = jaxcem.CE(8, 0.25, smoothing=schedule)
ANSWERS = {
    "minimize": lambda: least(constant).value,
    "jit": lambda: least(jitted).value,
    "scan": lambda: least(lambda x: jax.lax.scan(add_centre, 0 * x[0], x)[0]).value,
    "pytree": lambda: least(jax.tree_util.Partial(constant)).value,
    "improve": lambda: least(jnp.sum, improve=lambda x: 0 * x + CENTRE).value,
    "constraint": lambda: 2 - int(least(jnp.sum, constraint=lambda x: constant(x) - 1.5).feasible),
    "schedule": lambda: least(jnp.sum, method=SCHEDULED).distribution.mean,
    "tell": told_mean,
    "batch": lambda: jaxcem.batch(constant)(jnp.zeros(2)),
    "es": lambda: jaxcem.es_value_and_grad(constant, std=0.1, population=2)(jnp.zeros(1), KEY)[0],
    "expectation": lambda: (
        jaxcem.expectation(
            constant, jaxcem.Normal(0.0), key=KEY, proposal=jaxcem.Normal(0.0), max_evaluations=99
        ).value
    ),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_a_changed_global_gives_the_new_answer(name, monkeypatch):
    first = ANSWERS[name]()
    monkeypatch.setitem(globals(), "CENTRE", 2.0)
    np.testing.assert_allclose(ANSWERS[name](), 2 * first, rtol=1e-5)
    assert np.all(first != 0)


def test_a_new_lambda_with_an_equal_closure_compiles_nothing():
    traces = []

    def solve(centre, rate):
        fn = lambda x: traces.append(1) or jnp.sum((x - centre["at"]) ** 2)
        return least(fn, method=jaxcem.CE(8, 0.25, smoothing=lambda _: rate)).value

    changed = {"at": np.ones(1, np.float32)}
    first = solve(changed, 0.5)
    changed["at"][0] = 3
    assert solve({"at": np.ones(1, np.float32)}, 0.5) == first and len(traces) == 1
    assert solve(changed, 0.5) != first


@pytest.mark.parametrize("ones", [np.ones, jnp.ones])
def test_a_program_is_freed_with_its_large_data(ones):
    def solve(data):
        least(lambda x: jnp.sum(x[0] * data))

    data = ones(100_003, "f")
    reference = weakref.ref(data)
    solve(data)
    del data
    gc.collect()
    assert reference() is None
    assert all(array.shape != (100_003,) for array in jax.live_arrays())


def test_equal_callbacks_write_to_their_own_logs():
    def calls():
        log = []
        least(lambda x: jax.debug.callback(lambda x: log.append(x), x) or jnp.sum(x))
        jax.effects_barrier()
        return len(log)

    assert calls() == calls() == 8
