"""Probabilities and expectations against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_right, assert_trees_close, further, lane, slow
from scipy import stats

import jaxcem
from jaxcem import Status, problems

PLANE = jaxcem.Normal(jnp.zeros(2))
ESTIMATORS = [jaxcem.AdaptiveMixture(), jaxcem.Multilevel(500)]


def first(x, spoil=0.0):
    return jnp.tanh(x[0] / 8) * 8 + jnp.where(x[1] > 0, spoil, 0)


def run(level, fn=first, nominal=PLANE, **options):
    options = {"key": jax.random.key(0), "max_evaluations": 10_000, **options}
    return jaxcem.estimate(fn, nominal, level, **options)


def test_the_seminars_network_at_its_settings():
    event, method = problems.rare_event("network"), jaxcem.Multilevel(final_samples=100_000)
    found = run(
        2.0, event.fn, event.nominal, method=method, max_evaluations=120_000, replications=40
    )
    assert found.probability.mean() == pytest.approx(1.34246e-5, rel=0.03)
    assert 0.02 < np.median(found.relative_error) < 0.04 and np.median(found.iterations) == 5
    np.testing.assert_array_equal(found.evaluations, 1000 * found.iterations + 100_000)
    optimal = [1.685, 1.874, 0.125, 0.710, 0.575]
    np.testing.assert_allclose(np.median(found.proposal.mean, axis=0), optimal, rtol=0.25)


@pytest.mark.parametrize("name", [further("rp14"), slow("rp63"), "rp111"])
def test_the_default_copes_with_mixed_inputs_high_dimension_and_many_regions(name):
    event = problems.rare_event(name)
    found = run(event.level, event.fn, event.nominal, tail=event.tail)
    assert_right(found, event.probability, 0.15)


@pytest.mark.parametrize(
    "name", [name for name in problems.EVENTS if problems.rare_event(name).probability > 3e-4]
)
@pytest.mark.slow
def test_each_cases_formula_gives_its_published_probability(name):
    event = problems.rare_event(name)
    found = run(
        0.0,
        event.fn,
        event.nominal,
        tail="lower",
        method=jaxcem.MonteCarlo(),
        max_evaluations=4 * 10**5,
    )
    assert_right(found, event.probability, 0.12)


@pytest.mark.slow
def test_intervals_cover_and_replications_are_vmap(key):
    truth = stats.norm.sf(8 * math.atanh(0.5))
    found = run(4.0, replications=100, max_evaluations=3000)
    low, high = found.interval
    assert np.mean((low <= truth) & (truth <= high)) >= 0.85 and (found.evaluations <= 3000).all()
    levels = jnp.array([4.0, 2.0])
    mapped = jax.vmap(lambda v: run(v, key=jax.random.split(key, 100)[7], max_evaluations=3000))(
        levels
    )
    assert mapped.probability[0] == pytest.approx(float(found.probability[7]), rel=0.2)
    assert_right(lane(mapped, 1), stats.norm.sf(8 * math.atanh(0.25)))


@pytest.mark.parametrize("method", ESTIMATORS)
def test_certain_even_impossible_and_undefined_events(method):
    certain, even, impossible = (
        run(level, method=method, args=(0.0,)) for level in (-9.0, 0.0, 9.0)
    )
    assert certain.probability == pytest.approx(1, abs=0.01) and certain.success
    assert_right(even, 0.5)
    assert impossible.status == Status.UNREACHED and not impossible.success
    assert impossible.interval == (0, 1) and impossible.evaluations <= 10_000
    assert run(1.0, method=method, args=(np.nan,)).status == Status.INVALID_VALUES


@pytest.mark.slow
def test_a_tail_beyond_float32_comes_back_as_a_logarithm():
    level = stats.norm.isf(1e-50) * 50**0.5
    found = run(
        -level, jnp.sum, jaxcem.Normal(jnp.zeros(50)), tail="lower", max_evaluations=100_000
    )
    assert found.log_probability == pytest.approx(math.log(1e-50), abs=0.18)
    levels = np.asarray(found.levels)[: found.iterations]
    assert (np.diff(levels) <= 0).all() and levels[-1] == pytest.approx(-level)


@pytest.mark.parametrize("method", ESTIMATORS)
def test_discrete_and_mixed_inputs(method):
    nominal = {"bits": jaxcem.Bernoulli(jnp.full(20, 0.1)), "idle": jaxcem.Exponential(1.0)}
    found = run(11, lambda x: x["bits"].sum(), nominal, method=method)
    assert_right(found, stats.binom(20, 0.1).sf(10), 0.2)


def test_it_stops_at_the_requested_error_and_the_proposal_can_be_reused(key):
    learnt = run(3.0, relative_error=0.05)
    assert learnt.relative_error < 0.05 and learnt.evaluations < 6000
    again = run(3.2, proposal=learnt.proposal)
    assert again.iterations == 0
    assert_right(again, stats.norm.sf(8 * math.atanh(0.4)), 0.04)
    x = learnt.proposal.sample(key, 100_000)
    assert jnp.exp(PLANE.log_prob(x) - learnt.proposal.log_prob(x)).mean() == pytest.approx(
        1, abs=0.06
    )


def test_weights_with_a_heavy_tail_are_flagged():
    narrow = jaxcem.Normal([3.5, 0.0], [0.3, 0.1])
    assert np.mean(run(3.0, proposal=narrow, replications=40).status == Status.UNRELIABLE) > 0.55


@pytest.mark.parametrize("method", [jaxcem.AdaptiveMixture(), jaxcem.MonteCarlo()])
def test_expectation_of_an_exponential_and_refusal_of_negative_values(method, key):
    fn = lambda x, rate, shift: jnp.exp(rate * x.sum()) + shift
    rate = 0.3 if isinstance(method, jaxcem.MonteCarlo) else 4.0
    mean = lambda shift: jaxcem.expectation(
        fn, PLANE, key=key, method=method, args=(rate, shift), max_evaluations=10_000
    )
    assert_right(mean(0.0), math.exp(rate**2), 0.02)
    assert mean(-1.0).status == Status.INVALID_VALUES


@pytest.mark.parametrize(
    ("family", "reference"),
    [
        (jaxcem.Gamma(0.4, 2.0), stats.gamma(0.4, scale=2)),
        (jaxcem.Gamma(30.0), stats.gamma(30)),
        (jaxcem.Weibull(1.5, 2.0), stats.weibull_min(1.5, scale=2)),
        (jaxcem.Gumbel(0.5772157, 1.2825498), stats.gumbel_r()),
        (jaxcem.Exponential(2.0), stats.expon(scale=2)),
        (jaxcem.Beta(2, 1e5), stats.beta(2, 1e5)),
        (jaxcem.Beta(0.4, 30), stats.beta(0.4, 30)),
        (jaxcem.StudentT(1.5, 1, 2), stats.t(1.5, 1, 2)),
        (jaxcem.StudentT(1e5), stats.t(1e5)),
    ],
)
def test_inputs_keep_their_tails_in_standard_space(family, reference):
    z = np.array([-7.0, -3, 0.1, 4, 9], np.float32)
    expected = np.where(z < 0, reference.ppf(stats.norm.cdf(z)), reference.isf(stats.norm.sf(z)))
    x = jax.jit(family.from_standard)(jnp.asarray(z)[None])
    np.testing.assert_allclose(x, expected, rtol=1e-3)
    assert_trees_close(jax.jit(family.to_standard)(x)[0], z, atol=2e-3)
    np.testing.assert_allclose(jax.jit(family.log_prob)(x), reference.logpdf(x), atol=1e-3)


def test_it_lowers_for_accelerators(key):
    program = jax.jit(lambda key: run(3.0, key=key, replications=5).probability)
    assert (
        "python_callback"
        not in jax.export.export(program, platforms=["cuda", "tpu"])(key).mlir_module()
    )


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("tail must be one of", {"tail": "both"}),
        ("nominal must be a family", {"nominal": jnp.zeros(2)}),
        ("method must be an estimator", {"method": jaxcem.CE()}),
        ("at least 200, got 50", {"max_evaluations": 50}),
        ("method has no effect", {"method": jaxcem.MonteCarlo(), "proposal": PLANE}),
        (r"proposal must draw inputs of the shape \(2,\)", {"proposal": jaxcem.Normal(0.0)}),
    ],
)
def test_a_mistake_is_named(message, options):
    with pytest.raises((TypeError, ValueError), match=message):
        run(1.0, **options)
