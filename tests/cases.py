"""The methods and search spaces that the conformance suites run through."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcem


def _archive(population):
    return {"capacity": 4 * population, "smoothing": 0.7, "tempering": 0.8, "centering": "previous"}


METHODS = {
    "CE": lambda population=64: jaxcem.CE(population, centering="previous"),
    "MRAS": lambda population=64: jaxcem.MRAS(population, elite_fraction=0.2),
    "Auto": lambda population=16: jaxcem.Auto(population),
    "SoftCE": lambda population=64: jaxcem.SoftCE(
        population, temperature=0.03, centering="previous"
    ),
    "FACE": lambda population=64: jaxcem.FACE(population, centering="previous"),
    "MonotoneCE": lambda population=64: jaxcem.MonotoneCE(population, centering="previous"),
    "ArchiveCE": lambda population=64: jaxcem.ArchiveCE(population, **_archive(population)),
    "XVCE": lambda population=64: jaxcem.XVCE(population, (0.05, 0.1), 2, **_archive(population)),
    "SMRAS": lambda population=64: jaxcem.SMRAS(population, repeat_growth=1.02),
    "Restarts": lambda population=64: jaxcem.Restarts(jaxcem.CE(population)),
}


def slow(case):
    return pytest.param(case, marks=pytest.mark.slow)


def further(case):
    return pytest.param(case, marks=(pytest.mark.slow, pytest.mark.further))


def grid_marks(method):
    """Most cells of the grid are only traced. The default method and the wrapper always run."""
    always = method in ("Auto", "Restarts")
    return [pytest.mark.slow] if always else [pytest.mark.slow, pytest.mark.method_grid]


def _methods(quick):
    cases = [
        pytest.param(make, id=name, marks=() if name in quick else grid_marks(name))
        for name, make in METHODS.items()
    ]
    return pytest.mark.parametrize("make", cases)


# Each runs on all the methods; they differ in how many of them `make test` takes.
every_method = _methods(quick=METHODS)
main_methods_first = _methods(quick=("CE", "MRAS", "Auto"))
ce_first = _methods(quick=("CE",))


class Logistic(jaxcem.Family):
    """A family of a user's own, with no closed-form fit."""

    centre: jax.Array
    log_scale: jax.Array

    def sample(self, key, n):
        noise = jax.random.logistic(key, (n, len(self.centre)))
        return self.centre[None] + jnp.exp(self.log_scale)[None] * noise

    def log_prob(self, samples):
        scale = jnp.exp(self.log_scale)[None]
        return jax.scipy.stats.logistic.logpdf(samples, self.centre[None], scale).sum(axis=1)

    def fit(self, samples, weights):
        return jaxcem.fit_by_gradient(self, samples, weights)

    def spread(self):
        return jnp.exp(self.log_scale)

    def mode(self):
        return self.centre


FAMILIES = {
    "Normal": lambda: jaxcem.Normal([0.5, -1.0], [2.0, 1.5]),
    "truncated": lambda: jaxcem.Normal([0.5, 2.0], 1.5, lower=[0.0, -np.inf], upper=[3.0, 2.5]),
    "MultivariateNormal": lambda: jaxcem.MultivariateNormal([0.5, -1.0], [[4, 1.5], [1.5, 2]]),
    "Exponential": lambda: jaxcem.Exponential([0.5, 2.0]),
    "Uniform": lambda: jaxcem.Uniform([-1.0, 0.0], 3.0),
    "LogUniform": lambda: jaxcem.LogUniform(0.01, [10.0, 100.0]),
    "Integer": lambda: jaxcem.Integer([-3, 0], [4, 9]),
    "Integer-log": lambda: jaxcem.Integer(1, [6, 12], log=True),
    "Choice": lambda: jaxcem.Choice([3, 1, 0], [[1, 2, 1], [2, 1, 3]]),
    "Bernoulli": lambda: jaxcem.Bernoulli([0.3, 0.6]),
    "Categorical": lambda: jaxcem.Categorical([[0.2, 0.8], [0.1, 0.2, 0.3, 0.4]]),
    "Subset": lambda: jaxcem.Subset(2, 1).replace(probs=jnp.array([0.3, 0.7])),
    "GaussianMixture": lambda: jaxcem.GaussianMixture([1, 3], [[-2, 0], [1.5, 1]], [1.0, 4.0]),
    "LogNormal": lambda: jaxcem.LogNormal([2.0, 1.0], 1.0),
    "Gumbel": lambda: jaxcem.Gumbel([0.0, 2.0], 1.5),
    "Weibull": lambda: jaxcem.Weibull([1.5, 3.0], 2.0),
    "Gamma": lambda: jaxcem.Gamma([0.7, 4.0], 0.8),
    "Beta": lambda: jaxcem.Beta([0.8, 2.0], 3.0),
    "StudentT": lambda: jaxcem.StudentT([3.0, 8.0], -1.0, 2.0),
}
every_family = pytest.mark.parametrize("name", FAMILIES)


def distance_from_one(x):
    return sum(jnp.sum((leaf.astype(jnp.float32) - 1) ** 2) for leaf in jax.tree.leaves(x))


def all_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def assert_trees_close(actual, expected, rtol=1e-4, atol=1e-5):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol, atol=atol)


def lane(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def assert_right(found, truth, error=0.1):
    """An estimate is precise enough, and within five of its own errors of the truth."""
    assert np.all(found.relative_error < error)
    gap = abs(np.asarray(found.log_value, float) - np.log(truth))
    assert np.all(gap < 5 * np.asarray(found.relative_error) + 1e-6)


def equations_in(jaxpr):
    """All of them, however deep."""
    equations = []
    for equation in jaxpr.eqns:
        equations.append(equation)
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            equations += equations_in(inner)
    return equations
