"""Results in a notebook: indexing, the best run, `repr` and tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import assert_trees_close, lane

import jaxcem


@pytest.fixture(scope="module")
def results():
    fn = lambda x: (-jnp.sum((x["w"] - 1) ** 2) - abs(x["n"] - 32), x["w"].sum())
    search = {"w": jaxcem.Normal(jnp.zeros(2)), "n": jaxcem.Choice([16.0, 32.0])}
    options = {"method": jaxcem.CE(16), "max_steps": 6, "target": -0.05, "history": True}
    return jaxcem.maximize(
        fn, search, key=jax.random.key(0), replications=7, has_aux=True, top=2, **options
    )


def test_runs_are_indexed_like_an_array(results):
    assert len(results) == len(list(results)) == 7
    for index in (2, -1, slice(1, 4), np.asarray(results.value) < np.median(results.value)):
        assert_trees_close(results[index], lane(results, index), 0, 0)
    with pytest.raises(IndexError):
        results[7]
    with pytest.raises(TypeError, match="a single one"):
        results[0][0]


def test_the_best_run_is_feasible_and_follows_the_direction(results):
    order = np.argsort(results.value)
    assert_trees_close(results.best(), results[order[-1]], 0, 0)
    spoilt = results.replace(
        feasible=results.feasible.at[order[-1]].set(False),
        value=results.value.at[order[-2]].set(jnp.nan),
    )
    assert jax.jit(lambda r: r.best().value)(spoilt) == results.value[order[-3]]


def test_repr_is_one_line_that_names_the_status(results):
    for shown in (results, results[0]):
        assert jaxcem.Status(results.status[0]).name in repr(shown)
        assert "\n" not in repr(shown) and len(repr(shown)) < 160
    assert "Result(" in repr(jax.eval_shape(lambda: results))


def test_tables_give_pandas_a_row_for_each_run_or_step(results):
    runs, steps = pd.DataFrame(results.table()), pd.DataFrame(results.history.table())
    np.testing.assert_array_equal(runs[["x.w[0]", "x.w[1]"]], results.x["w"])
    assert runs.status.tolist() == [jaxcem.Status(code).name for code in results.status.tolist()]
    np.testing.assert_array_equal(steps.groupby("run").step.max(), results.steps)
    np.testing.assert_array_equal(steps.groupby("run").best_value.last(), runs.value)
    assert len(pd.DataFrame(results[0].table())) == 1


def test_estimates_are_indexed_and_tabled_too(key):
    options = {"method": jaxcem.MonteCarlo(), "max_evaluations": 1000, "replications": 3}
    found = jaxcem.estimate(lambda x: x, jaxcem.Normal(0.0), 0.0, key=key, **options)
    np.testing.assert_array_equal(pd.DataFrame(found.table()).value, found.probability)
    assert found[1].probability == found.probability[1] and "ESTIMATED" in repr(found[1])
