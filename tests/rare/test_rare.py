"""Probabilities and expectations against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_right, assert_trees_close, lane
from scipy import stats

import jaxcem
from jaxcem import Status, problems
from jaxcem._families.product import as_family

PLANE, RP111 = jaxcem.Normal(jnp.zeros(2)), problems.rare_event("rp111")
ESTIMATORS = [jaxcem.AdaptiveMixture(), jaxcem.Multilevel(500)]


def first(x, spoil, is_rp111):
    """Its arguments choose the event, so that the tests share one compiled estimate."""
    bounded = jnp.tanh(x[0] / 8) * 8 + jnp.where(x[1] > 0, spoil, 0)
    return jnp.where(is_rp111 > 0, -RP111.fn(x), bounded)


def run(level, fn=first, nominal=PLANE, **options):
    args = (0.0, 0.0) if fn is first else ()
    options = {"key": jax.random.key(0), "max_evaluations": 10_000, "args": args, **options}
    found = jaxcem.estimate(fn, nominal, level, **options)
    return found if isinstance(found.value, jax.core.Tracer) else jax.device_get(found)


def test_the_seminars_network_at_its_settings():
    event, method = problems.rare_event("network"), jaxcem.Multilevel(final_samples=100_000)
    found = run(
        2.0, event.fn, event.nominal, method=method, max_evaluations=120_000, replications=40
    )
    assert found.probability.mean() == pytest.approx(1.34246e-5, rel=0.03)
    assert 0.02 < np.median(found.relative_error) < 0.04 and np.median(found.iterations) == 5
    np.testing.assert_array_equal(found.evaluations, 1000 * found.iterations + 100_000)
    np.testing.assert_array_equal(np.nanmax(found.levels, axis=1), 2.0)
    optimal = [1.685, 1.874, 0.125, 0.710, 0.575]
    np.testing.assert_allclose(np.median(found.proposal.mean, axis=0), optimal, rtol=0.25)


@pytest.mark.slow
@pytest.mark.further
def test_the_default_copes_with_inputs_of_several_families():
    event = problems.rare_event("rp14")
    found = run(event.level, event.fn, event.nominal, tail=event.tail)
    assert_right(found, event.probability, 0.15)


def test_the_default_finds_four_separate_regions():
    assert_right(run(0.0, args=(0.0, 1.0)), RP111.probability, 0.15)


@pytest.mark.parametrize(
    "name", [name for name in problems.EVENTS if problems.rare_event(name).probability > 3e-4]
)
@pytest.mark.slow
def test_each_cases_formula_gives_its_published_probability(name):
    event = problems.rare_event(name)
    nominal, rng = as_family(event.nominal), np.random.default_rng(0)
    count = jax.jit(lambda z: (jax.vmap(event.fn)(nominal.from_standard(z)) <= 0).sum())
    draws = (rng.standard_normal((nominal.dimension, 20_000), np.float32) for _ in range(20))
    share = sum(int(count(z)) for z in draws) / 400_000
    error = math.sqrt((1 - share) / share / 400_000)
    assert error < 0.12 and abs(math.log(share / event.probability)) < 5 * error


@pytest.mark.slow
def test_intervals_cover_and_an_estimate_does_not_depend_on_its_neighbours(key):
    truth, levels = stats.norm.sf(8 * math.atanh(0.5)), np.array([4.0] * 101 + [2.0] * 9)
    keys = jax.random.split(key, 100)[np.r_[:100, 7, :9]]
    mapped = jax.jit(jax.vmap(lambda level, key: run(level, key=key, max_evaluations=3000)))
    found = jax.tree.map(
        lambda *parts: np.concatenate(parts),
        *(mapped(levels[at : at + 10], keys[at : at + 10]) for at in range(0, 110, 10)),
    )
    low, high = lane(found.interval, slice(100))
    assert np.mean((low <= truth) & (truth <= high)) >= 0.85 and (found.evaluations <= 3000).all()
    assert found.probability[100] == pytest.approx(found.probability[7], rel=0.2)
    assert_right(lane(found, 101), stats.norm.sf(8 * math.atanh(0.25)))


@pytest.mark.slow
def test_replications_of_the_default_are_its_lone_estimates(key):
    found = run(4.0, key=key, replications=4)
    alone = run(4.0, key=jax.random.split(key, 4)[2])
    assert found.success.all() and found.value[2] == pytest.approx(alone.value, rel=0.2)
    assert_right(lane(found, 0), stats.norm.sf(8 * math.atanh(0.5)))


@pytest.mark.slow
def test_replications_are_vmap_over_split_keys(key):
    found = run(2.0, key=key, replications=3, method=jaxcem.MonteCarlo())
    mapped = jax.vmap(lambda key: run(2.0, key=key, method=jaxcem.MonteCarlo()).probability)
    np.testing.assert_allclose(found.probability, mapped(jax.random.split(key, 3)), rtol=1e-5)


@pytest.mark.parametrize("method", ESTIMATORS)
def test_certain_even_impossible_and_undefined_events(method):
    certain, even, impossible = (run(level, method=method) for level in (-9.0, 0.0, 9.0))
    assert certain.probability == pytest.approx(1, abs=0.01) and certain.success
    assert_right(even, 0.5)
    assert impossible.status == Status.UNREACHED and not impossible.success
    assert impossible.interval == (0, 1) and impossible.evaluations <= 10_000
    assert run(1.0, method=method, args=(np.nan, 0.0)).status == Status.INVALID_VALUES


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

    @jax.jit
    def mean_ratio(proposal, key):
        x = proposal.sample(key, 100_000)
        return jnp.exp(PLANE.log_prob(x) - proposal.log_prob(x)).mean()

    assert mean_ratio(learnt.proposal, key) == pytest.approx(1, abs=0.06)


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


@jax.jit
def there_and_back(family, z):
    x = family.from_standard(z)
    return x, family.to_standard(x), family.log_prob(x)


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
    x, back, log_prob = there_and_back(family, z[None])
    np.testing.assert_allclose(x, expected, rtol=1e-3)
    assert_trees_close(np.asarray(back)[0], z, atol=2e-3)
    np.testing.assert_allclose(log_prob, reference.logpdf(x), atol=1e-3)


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
