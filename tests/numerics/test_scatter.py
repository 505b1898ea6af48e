"""Sums by index, which must not depend on the order in which an accelerator adds."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from cases import FAMILIES, assert_trees_close

import jaxcem
from jaxcem._core import backend
from jaxcem._numerics.scatter import scatter_sum

both_paths = pytest.mark.parametrize("path", [backend.CPU, backend.ACCELERATOR])
PERMUTATIONS = {
    "Tour": lambda: jaxcem.Tour(np.ones((5, 5))),
    "Assignment": lambda: jaxcem.Assignment(np.ones((5, 5))),
    "NearTour": lambda: jax.device_put(jaxcem.problems.TSP(1 - np.eye(5))._setup().start),
}


def summed(path, index, values, size=8):
    with backend.path(path):
        return np.asarray(jax.jit(lambda i, x: scatter_sum((size,), (i,), x))(index, values))


def float_scatters(jaxpr):
    """Those that add several floats to places that may repeat."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "scatter-add" and not equation.params["unique_indices"]:
            array, indices, _ = (variable.aval for variable in equation.invars)
            if jnp.issubdtype(array.dtype, jnp.inexact) and indices.ndim > 1:
                yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from float_scatters(inner)


def is_repeatable(function, path=backend.ACCELERATOR):
    with backend.path(path):
        return not list(float_scatters(jax.make_jaxpr(function)().jaxpr))


@both_paths
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [0, 1, 3000])
def test_each_sum_keeps_its_digits_whatever_the_size_of_the_others(path, dtype, count):
    rng = np.random.default_rng(0)
    index = rng.integers(0, 7, count)
    values = (rng.lognormal(0, 2, count) * (-10.0) ** (11 * index - 33)).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        found = summed(path, index, values)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, np.bincount(index, values, 8), 20 * np.finfo(dtype).eps)


def test_the_order_of_the_terms_changes_no_bit():
    rng = np.random.default_rng(0)
    index, values = rng.integers(0, 8, 3000), rng.normal(size=3000).astype("f")
    found = summed(backend.ACCELERATOR, index, values)
    np.testing.assert_array_equal(found, summed(backend.ACCELERATOR, index[::-1], values[::-1]))
    np.testing.assert_allclose(found, np.bincount(index, values), 1e-6)


def test_the_largest_digits_do_not_overflow():
    values = np.full(4096, np.nextafter(np.float32(2), np.float32(0)))
    assert summed(backend.ACCELERATOR, np.zeros(4096, int), values)[0] == 4096 * values[0]


@both_paths
def test_a_term_that_is_not_finite_spoils_only_its_own_sum(path):
    found = summed(path, np.array([0, 0, 1, 1, 2, 2]), np.float32([1, np.nan, 1, np.inf, 1, 2]), 3)
    assert not np.isfinite(found[:2]).any() and found[2] == 3


@both_paths
@pytest.mark.parametrize("name", ["Tour", "Assignment"])
def test_a_fit_of_permutations_and_its_derivatives_are_numpys(path, name):
    rng = np.random.default_rng(0)
    samples = rng.permuted(np.tile(np.arange(5), (6, 1)), axis=1)
    weights, uses = np.float32([0.7, 0.3, 1e-12, 1e-25, 1e-36, 0]), np.eye(5)[samples]
    if name == "Tour":
        uses = np.einsum("spi,spj->ijs", uses, np.roll(uses, -1, axis=1))
    else:
        uses = uses.transpose(1, 2, 0)
    fit = lambda weights: PERMUTATIONS[name]().fit(jnp.asarray(samples), weights).probs
    with backend.path(path):
        found = jax.jit(lambda w: (fit(w), jax.jacfwd(fit)(w), jax.jacrev(fit)(w)))(weights)
    assert_trees_close(found, (uses @ weights, uses, uses), rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", FAMILIES | PERMUTATIONS)
def test_no_fit_scatters_floats_on_an_accelerator(name, key):
    family = (FAMILIES | PERMUTATIONS)[name]()
    assert is_repeatable(lambda: family.fit(family.sample(key, 8), jnp.full(8, 1 / 8)))


def test_a_cpu_keeps_its_one_scatter(key):
    family = PERMUTATIONS["Tour"]()
    assert not is_repeatable(lambda: family.fit(family.sample(key, 8), jnp.ones(8)), backend.CPU)


def test_an_estimate_scatters_no_floats_on_an_accelerator(key):
    assert is_repeatable(lambda: jaxcem.estimate(jnp.sum, jaxcem.Normal(jnp.zeros(2)), 4, key=key))
