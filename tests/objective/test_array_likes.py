"""Args that NumPy can read as arrays: pandas columns and tables, lists and the like."""

import array

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcem
from jaxcem._objective.array_likes import with_usable_args
from jaxcem._objective.problem import Problem

NUMBERS = [1.0, 2.0, 6.0]
TABLE = pd.DataFrame({"t": NUMBERS, "y": [3.0, 5.0, 13.0]}, index=[2, 1, 0])
NAMED = TABLE.assign(name=list("abc"))


class Readable:
    def __array__(self, dtype=None, copy=None):
        return np.array(NUMBERS)


def usable(fn, *args):
    return with_usable_args(Problem(fn, args), jaxcem.Normal(jnp.ones(3))).args


@pytest.mark.parametrize(
    ("fn", "given"),
    [
        *(
            (lambda x, t: (2 * t) * x / 2, column)
            for column in (
                TABLE["t"],
                TABLE["t"].astype(object),
                TABLE["t"].astype("Float64"),
                pd.Index(NUMBERS),
                NUMBERS,
                tuple(NUMBERS),
                array.array("d", NUMBERS),
                Readable(),
            )
        ),
        (lambda x, data: x * data["t"], {"t": TABLE["t"]}),
        (lambda x, table: x * table["t"], NAMED),
        (lambda x, table: x * table.t, NAMED),
        (lambda x, table: x * table[["y", "t"]][:, 1] * len(table) / 3, NAMED),
        (lambda x, table: x * table[:, 0], TABLE),
        (lambda x, times: x * times / 1e12, pd.Series([10**12, 2 * 10**12, 6 * 10**12])),
    ],
)
def test_what_numpy_can_read_becomes_arrays(fn, given):
    np.testing.assert_allclose(fn(jnp.ones(3), *usable(fn, given)), NUMBERS, rtol=1e-6)


@pytest.mark.parametrize(
    ("fn", "given"),
    [
        (lambda x, table: x * table["t"].to_numpy(), NAMED),
        (lambda x, table: x * jnp.asarray(table["t"]), TABLE),
        # As an array it would be read by its place, and have another deviation.
        (lambda x, t: x * t[0] * t.std(), TABLE["t"]),
        (lambda x, pair: x * pair[0] + pair[1], (1.0, 2.0)),
    ],
)
def test_what_a_function_takes_as_it_is_stays_so(fn, given):
    assert usable(fn, given)[0] is given


def test_a_fault_of_the_functions_own_is_the_one_that_shows(key):
    with pytest.raises(TypeError, match="incompatible shapes"):
        jaxcem.minimize(lambda x, table: x * table["t"], jnp.ones(2), key=key, args=(TABLE,))


@pytest.mark.slow
def test_a_fit_to_columns_compiles_once(key):
    calls = []

    def line(p, t, y):
        calls.append(None)
        return p[0] + p[1] * t - y

    def fit(table):
        method, args = jaxcem.Auto(gradients=True, restarts=0), (table["t"], table["y"])
        return jaxcem.least_squares(line, jnp.zeros(2), key=key, method=method, args=args).x

    np.testing.assert_allclose(fit(TABLE), [1, 2], atol=1e-4)
    traced = len(calls)
    np.testing.assert_allclose(fit(TABLE.assign(y=TABLE["y"] * 2)), [2, 4], atol=1e-4)
    assert len(calls) == traced


@pytest.mark.slow
def test_searches_estimates_and_sweeps_take_columns_and_python_gets_them_as_given(key):
    def limit(x, t):
        assert isinstance(t, pd.Series)
        return x - t.max()

    fn, options = lambda x, t: jnp.sum((x - t) ** 2), {"method": jaxcem.CE(64), "max_steps": 30}
    found = jaxcem.minimize(
        fn, 2.0, key=key, args=(TABLE["t"],), constraint=jaxcem.on_host(limit), **options
    )
    assert found.x == pytest.approx(3, abs=0.05)

    call = lambda name: {
        "fn": fn,
        "search": jaxcem.Normal(4.0, 4.0),
        "args": (TABLE[name],),
        **options,
    }
    swept = jaxcem.sweep(call, jaxcem.Grid(name=["t", "y"]), key=key)
    np.testing.assert_allclose(swept.table()["x"], TABLE.mean(), atol=0.05)

    crude = {"key": key, "method": jaxcem.MonteCarlo(), "args": (TABLE["t"],)}
    chance = jaxcem.estimate(lambda x, t: (x * t).sum(), jaxcem.Normal(0.0), 9.0, **crude)
    assert chance.probability == pytest.approx(stats.norm.sf(1), rel=0.05)
