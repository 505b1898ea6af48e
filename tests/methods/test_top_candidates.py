"""The best distinct candidates, against Python's own sets and sorting."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcem._core import jaxprs
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.top_candidates import TopCandidates


@functools.partial(jax.jit, static_argnums=0)
def empty(size):
    return TopCandidates.empty(size, jnp.zeros(2), jnp.zeros(()), jnp.float32, False, None)


@pytest.mark.parametrize("size", [10, 100, 400])
def test_they_are_the_best_distinct_candidates_with_the_feasible_first(size):
    rng, top, seen = np.random.default_rng(0), empty(size), set()
    add = jax.jit(lambda top, evaluation: top.add(evaluation, None))
    for _ in range(4):
        # Many repeat, and a zero may have either sign.
        x = np.float32(rng.integers(0, 9, (150, 2))) * np.float32(rng.choice([-1, 1], (150, 2)))
        values, excess = np.where(x[:, 0] == 3, np.nan, x @ np.float32([17, 1])), -x[:, 1] - 6
        evaluation = Evaluation(x, values, constraints=excess[:, None], aux=x[:, 0])
        top = jax.device_get(add(top, evaluation))
        usable = (excess <= 0) & ~np.isnan(values)
        seen |= set(map(tuple, np.column_stack([values, x])[usable].tolist()))
        expected = np.array(sorted(seen)[:size])
        count = len(expected)
        np.testing.assert_array_equal(top.x[:count], expected[:, 1:])
        np.testing.assert_array_equal(top.aux[:count], expected[:, 1])
        assert not top.violations[:count].any() and (top.violations[count:] > 0).all()


def test_a_long_list_takes_no_pass_for_each_place():
    evaluation = Evaluation(jnp.ones((8, 2)), jnp.ones(8), aux=jnp.ones(8))
    operations = [
        jaxprs.cost(jax.make_jaxpr(TopCandidates.add)(empty(size), evaluation, None).jaxpr)[0]
        for size in (300, 3000)
    ]
    assert operations[0] == operations[1] < np.inf
