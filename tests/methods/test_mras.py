"""Each branch of the paper's Fig. 4, on candidates and values chosen by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from shared_searches import UNCHECKED

import jaxcem
from jaxcem._methods import step
from jaxcem._methods.parts.evaluation import Evaluation

X = np.linspace(-2, 2.5, 10, dtype=np.float32)
RANKS = np.arange(10.0)
PUBLISHED = {"tempering": 0.0, "smoothing": 1.0, "centering": "fitted"}


# Unlike `method.tell`, this takes the candidates for the distribution's own.
tell = jax.jit(step.tell)


def told(*value_blocks, **options):
    method = jaxcem.MRAS(10, **{"elite_fraction": 0.5, "min_elites": 2, **PUBLISHED, **options})
    state = method.init(jaxcem.Normal(0.0, 2.0), jax.random.key(0))
    for values in value_blocks:
        state = tell(method, state, Evaluation(X, np.float32(values)))
    return jax.device_get(state)


def moments(x, weights):
    mean = np.average(x, weights=weights)
    return mean, np.average((x - mean) ** 2, weights=weights) ** 0.5


@pytest.mark.parametrize(
    ("options", "reference"),
    [
        ({"rate": 0.3}, lambda y: np.exp(-0.3 * y)),
        ({"log_reference": lambda y: -jnp.log1p(y)}, lambda y: 1 / (1 + y)),
    ],
)
def test_weights_are_the_reference_over_the_mixture_density(options, reference):
    x, initial, current = X[:5], stats.norm(0, 2), stats.norm(0, 2)
    for k in range(3):
        density = 0.8 * current.pdf(x) + 0.2 * initial.pdf(x)
        current = stats.norm(*moments(x, reference(RANKS[:5]) ** k / density))
    found = told(RANKS, RANKS, RANKS, mixing=0.2, **options).distribution
    assert (found.mean, found.std) == pytest.approx((current.mean(), current.std()), rel=1e-4)


def test_a_threshold_within_half_epsilon_is_accepted():
    assert told(RANKS, RANKS + 0.04, epsilon=0.1).threshold == pytest.approx(4.04)


def test_the_fraction_falls_to_the_largest_that_passes():
    state = told(RANKS, RANKS + 1.5)
    assert (state.threshold, state.memory.adaptive.sample_size) == (3.5, 10)
    assert state.memory.adaptive.elite_fraction == pytest.approx(0.3)


def test_otherwise_the_threshold_stays_and_the_sample_grows_in_blocks():
    stuck = told(RANKS, RANKS + 3.5, growth=1.5)
    assert (
        stuck.threshold,
        stuck.memory.adaptive.sample_size,
        stuck.memory.adaptive.elite_fraction,
    ) == (4, 15, 0.5)
    # One elite is too few to refit.
    assert stuck.distribution.mean == told(RANKS).distribution.mean
    assert told(RANKS, RANKS + 3.5, RANKS - 2, growth=1.5).iterations == 2
    grown = told(RANKS, RANKS + 3.5, RANKS - 2, RANKS - 2.5, growth=1.5)
    assert (grown.iterations, grown.threshold) == (3, 2)


def test_a_share_of_the_candidates_comes_from_the_initial_distribution(key):
    method = jaxcem.MRAS(20_000, mixing=0.2)
    state = method.init(jaxcem.Normal(0.0, 1.0), key).replace(family=jaxcem.Normal(100.0, 1.0))
    assert np.mean(method.ask(state)[0] < 50) == pytest.approx(0.2, abs=0.015)


@pytest.mark.slow
def test_the_default_solves_what_the_published_weights_do_not(key):
    start = jaxcem.MultivariateNormal(jnp.full(20, 25.0), 500.0)

    def best(method):
        fn = jaxcem.problems.powell
        options = {"method": method, "max_evaluations": 150_000, **UNCHECKED}
        return jaxcem.minimize(fn, start, key=key, **options).value

    assert best(jaxcem.MRAS()) < 1e-5
    assert best(jaxcem.MRAS(tempering=0.0, smoothing=0.2, centering="fitted")) > 1
