"""A sweep's row is what a loop over `minimize` gives, whatever Python does with its values."""

import math
import os
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcem
from jaxcem import Grid

KEY, METHOD = jax.random.key(0), jaxcem.CE(8, 0.25)
START = jaxcem.Normal(np.zeros(2, np.float32), 2.0)
CASES = int(os.environ.get("JAXCEM_SWEEP_CASES", 42))


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def given(fn, *args, method=METHOD):
    return {"fn": fn, "search": START, "method": method, "args": args, "max_steps": 2}


def run(call, **axes):
    return jaxcem.sweep(call, Grid(**axes), key=KEY, chunk_size=2)


def assert_rows(found, centres):
    for row, centre in zip(found, centres, strict=True):
        alone = jaxcem.minimize(**given(bowl, float(centre)), key=KEY, replications=1)
        np.testing.assert_allclose(row.value, alone.value, rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(row.x, alone.x, rtol=1e-5, atol=1e-6)


def integers(rng):
    return rng.choice(9, 3, replace=False).tolist()


def near_a_billion(rng):
    return (1e9 + rng.uniform(0, 3, 3)).tolist()


# From a value to a centre, and a maker of values.
FORMULAS = [
    (lambda k: 10**-k, integers),
    (lambda k: k**12 % 7, integers),
    (lambda k: (k * 2**30) // 2**31, integers),
    (lambda k: (1 << 4 * k) / 16**k, integers),
    (lambda k: math.factorial(k) % 5, integers),
    (lambda k: len(f"{k}") + len(str(k)), integers),
    (lambda k: [0.5, 1.5, 2.5][k % 3], integers),
    (lambda k: 2 if k else -1, integers),
    (lambda k: k, integers),
    (lambda t: t - 1e9, near_a_billion),
    (lambda t: t % 1, near_a_billion),
    (lambda t: (np.float64([t, t]) - 1e9).mean(), near_a_billion),
    (lambda t: math.sin(t), near_a_billion),
    (lambda w: 1e60 * w, lambda rng: (1e-60 * rng.normal(size=3)).tolist()),
    (lambda w: -2 * w, lambda rng: rng.normal(size=3).tolist()),
    (
        lambda w: w if isinstance(w, float) else -1,
        lambda rng: ["off", *rng.normal(size=2).tolist()],
    ),
    (lambda w: {int: 1, float: 2, bool: 3}.get(type(w), 0), lambda rng: [1, 1.0, True]),
    (lambda row: (row - 1e9).sum(), lambda rng: list(1e9 + rng.normal(size=(3, 2)))),
]


def in_a_loop(formula, value):
    def fn(x):
        step = lambda total, item: (total + (item - 1.0 * formula(value)) ** 2, None)
        return jax.lax.scan(step, jnp.zeros(()), x)[0]

    return given(fn)


def in_a_branch(formula, value):
    inner = jax.jit(lambda x: bowl(x, np.ones(2, np.float32) * (1.0 * formula(value))))
    return given(lambda x: jax.lax.cond(x[0] < 99, inner, jnp.sum, x))


def in_a_jit(formula, value):
    return given(jax.jit(lambda x: bowl(x, 1.0 * formula(value))))


def in_a_closure(formula, value):
    centre = 1.0 * formula(value)
    return given(lambda x: bowl(x, centre))


PLACES = [
    lambda formula, value: given(bowl, 1.0 * formula(value)),
    lambda formula, value: given(lambda x: bowl(x, 1.0 * formula(value))),
    in_a_closure,
    in_a_loop,
    in_a_branch,
    in_a_jit,
]


def test_rows_are_those_of_a_loop(pytestconfig, lenient):
    rng = np.random.default_rng(pytestconfig.getoption("--seed"))
    for case in range(CASES):
        formula, make = FORMULAS[case % len(FORMULAS)]
        place, values = PLACES[rng.integers(len(PLACES))], make(rng)
        is_alike = len(set(map(type, values))) == 1
        axis = np.array(values) if is_alike and rng.integers(2) else values
        found = run(lambda value, f=formula, place=place: place(f, value), value=axis)
        assert_rows(found, map(formula, values))


@pytest.mark.parametrize("place", PLACES)
def test_pythons_arithmetic_compiles_once(place, programs):
    found = run(lambda k, sign: place(lambda k: sign * 10**-k, k), k=[0, 1, 2, 3], sign=[1, -1])
    assert_rows(found, [sign * 10**-k for k in range(4) for sign in (1, -1)])
    assert len(programs) == 1


def test_an_optimisers_rate_may_be_computed_in_python(programs, lenient):
    def call(k):
        method = jaxcem.ES(8, optimizer=optax.sgd(10**-k))
        return {"fn": jnp.sum, "search": jnp.zeros(2), "method": method, "max_steps": 1}

    means = np.array([row.distribution.mean for row in run(call, k=[1, 2, 3])])
    np.testing.assert_allclose(means[:-1], 10 * means[1:], rtol=1e-4)
    assert len(programs) == 1 and means.all()


@pytest.mark.parametrize(
    ("axis", "returned"),
    [
        (np.linspace(0, 1, 200), lambda centre: given(bowl, centre)),
        (np.linspace(0, 1, 200).tolist(), lambda centre: given(lambda x: bowl(x, centre))),
        (jnp.linspace(0, 1, 200), lambda centre: given(bowl, centre**2 + 1)),
        (np.ones((200, 2), np.float32), lambda centre: given(bowl, centre - centre.mean())),
    ],
)
def test_a_large_grid_is_traced_and_not_called_at_each_point(axis, returned):
    calls = []
    run(
        lambda centre, k: calls.append(k) or returned(centre) | {"max_steps": k % 2 + 1},
        centre=axis,
        k=[1, 3],
    )
    assert len(calls) < 10


def test_a_bad_number_gets_a_status_where_python_computes_it():
    call = lambda k: given(bowl, 1.0, method=jaxcem.CE(8, k / 4))
    assert (run(call, k=[1, 9]).status[:, 0] == jaxcem.Status.INVALID_INPUT).tolist() == [0, 1]
    with pytest.raises(ValueError, match="elite_fraction"):
        run(call, k=[8, 9])


@pytest.mark.parametrize("wrap", [lambda fn: fn, jaxcem.on_host])
def test_a_call_may_set_what_its_objective_reads(wrap):
    config = types.SimpleNamespace()
    fn = wrap(lambda x: ((x - config.centre) ** 2).sum())

    def call(k):
        config.centre = k / 2
        return given(fn)

    assert_rows(run(call, k=[1, 2, 3]), [0.5, 1, 1.5])


def test_a_table_shows_numbers_as_they_were_given():
    found = run(lambda w: given(bowl, float(w)), w=[1, 1.0, True])
    for column in (found.table()["w"], found.summary()["w"]):
        assert list(map(type, column)) == [int, float, bool]
