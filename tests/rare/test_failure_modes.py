"""Events with many ways to fail: the default finds them, or says that it may not have."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_right, further, lane, slow
from scipy import stats

import jaxcem
from jaxcem import Status, problems

TAIL, SUBSET = stats.norm.sf, jaxcem.SubsetSimulation()


def run(fn, nominal, level, seed=0, **options):
    options = {"key": jax.random.key(seed), "max_evaluations": 10_000, **options}
    return jax.device_get(jaxcem.estimate(fn, nominal, level, **options))


def repeated(count, *arguments, **options):
    """Lone estimates compile only the stages that they take, which replications cannot."""
    runs = [run(*arguments, seed=seed, **options) for seed in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *runs)


def standard(size):
    return jaxcem.Normal(np.zeros(size))


def wrong_successes(found, truth):
    low, high = found.interval
    is_wrong = ((truth < low) | (high < truth)) & (abs(found.probability / truth - 1) > 0.5)
    return (is_wrong & found.success).sum()


def chain(x, unit, slope):
    """Some multiple of the greatest input, and of a plane in two of them."""
    return unit * x.max() + slope * (2 * x[1] + x[3])


@functools.cache
def weakest_link(unit=1.0):
    return run(chain, standard(40), 4.5 * unit, args=(unit, 0.0))


@pytest.mark.parametrize("unit", [1.0, 1e-20, 1e20])
def test_every_link_of_a_chain_has_its_design_point(unit):
    found = weakest_link(unit)
    assert_right(found, 1 - (1 - TAIL(4.5)) ** 40, 0.06)
    points = found.design_points
    assert points.count == 40 and sorted(np.argmax(points.x[:40], axis=1)) == list(range(40))
    np.testing.assert_allclose(points.reliability_index[:40], 4.5, atol=0.03)
    np.testing.assert_allclose(found.importance, 1 / 40, rtol=0.25)
    assert found.reliability_index == pytest.approx(stats.norm.isf(found.probability), abs=1e-4)


def test_a_plane_has_one_design_point_and_its_direction_cosines_as_importance():
    found = run(chain, standard(40), 9.0, args=(0.0, 1.0))
    assert found.design_points.count == 1
    np.testing.assert_allclose(found.design_points.x[0, [1, 3]], [3.6, 1.8], atol=0.02)
    np.testing.assert_allclose(found.importance[[1, 3]], [0.8, 0.2], atol=0.01)
    assert (found.failures.x[:, [1, 3]] @ [2, 1] > 8.999).all()


def test_failure_samples_follow_the_inputs_given_failure():
    found, beyond = weakest_link(), stats.truncnorm(4.5, np.inf).mean()
    x, value, weights = found.failures.x, found.failures.value, found.failures.weights
    np.testing.assert_allclose(value, x.max(axis=1), rtol=1e-6)
    assert x.shape == (256, 40) and (value >= 4.5).all() and weights.sum() == pytest.approx(1)
    assert value @ weights == pytest.approx(beyond, abs=0.07)
    assert found.mean_beyond == pytest.approx(beyond, abs=0.03)


@pytest.mark.parametrize("name", ["stages12", further("oscillator200")])
def test_listed_cases_with_many_modes_or_inputs(name):
    event = problems.rare_event(name)
    found = run(event.fn, event.nominal, event.level, tail=event.tail)
    assert_right(found, event.probability)
    if name == "stages12":
        cuts = found.design_points.x[: found.design_points.count]
        assert sorted(cuts.tolist()) == sorted(np.repeat(np.eye(3), 4, axis=1).tolist())


def in_100_inputs(x, is_rp63):
    rp63, quadratic = (problems.rare_event(name).fn(x) for name in ("rp63", "quadratic100"))
    return jnp.where(is_rp63 > 0, rp63, quadratic)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "error"), [("quadratic100", 0.1), ("rp63", 0.15)])
def test_listed_cases_with_a_curved_boundary_in_100_inputs(name, error):
    event, args = problems.rare_event(name), (float(name == "rp63"),)
    found = run(in_100_inputs, event.nominal, event.level, tail=event.tail, args=args)
    assert_right(found, event.probability, error)


@pytest.mark.slow
def test_a_mode_that_needs_a_broken_part_and_a_high_load():
    inputs = {"broken": jaxcem.Bernoulli(jnp.full(5, 1e-3)), "load": standard(5)}
    found = run(lambda x: (x["load"] + 3 * x["broken"].astype(float)).max(), inputs, 5.5)
    assert_right(found, 1 - (1 - 1e-3 * TAIL(2.5) - 0.999 * TAIL(5.5)) ** 5)
    assert found.importance["broken"].sum() > 0.5


@pytest.mark.parametrize("system", ["series", slow("parallel")])
def test_a_system_scales_each_margin_for_itself(system):
    margins = lambda x: jnp.stack([1e6 * x[0], 1e-6 * x[1]])
    found = run(margins, standard(2), [3e6, 3.2e-6], system=system)
    both = TAIL(3) * TAIL(3.2)
    assert_right(found, TAIL(3) + TAIL(3.2) - both if system == "series" else both, 0.05)
    corners = [[3, 0], [0, 3.2]] if system == "series" else [[3, 3.2]]
    np.testing.assert_allclose(found.design_points.x[: len(corners)], corners, atol=0.15)


def counted(x):
    return jax.lax.while_loop(lambda top: top < x.max(), lambda top: top + 0.25, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("fn", [counted, jaxcem.on_host(lambda x: np.ceil(4 * x.max()) / 4)])
def test_a_function_with_no_gradient_needs_no_option(fn):
    assert_right(run(fn, standard(3), 4.25), 1 - (1 - TAIL(4)) ** 3)


@pytest.mark.slow
def test_modes_that_no_gradient_shows_give_no_wrong_success():
    found = repeated(30, lambda x: jnp.floor(8 * x).max(), standard(20), 40.0)
    truth = 1 - (1 - TAIL(5)) ** 20
    assert wrong_successes(found, truth) <= 1 and (found.evaluations <= 10_000).all()
    assert np.median(found.probability) == pytest.approx(truth, rel=0.4)


BY_CHAINS = {"method": SUBSET, "max_evaluations": 20_000, "replications": 20}


def trapdoor(x, door, others):
    return jnp.where(x[1] > door, 9.0, x[0] + others * x[1:].sum())


def test_a_mode_of_which_the_values_give_no_warning_is_reported(optimising_compiler):
    found = run(trapdoor, standard(9), 4.5, args=(3.8, 0.0), **BY_CHAINS)
    assert wrong_successes(found, TAIL(4.5) + TAIL(3.8)) <= 1
    assert (found.status == Status.MISSED_MODES).any()


@pytest.mark.slow
def test_a_wide_curved_region_is_not_taken_for_missed_modes():
    found = repeated(20, jnp.sum, jaxcem.Exponential(np.ones(10)), 35.0)
    ratios = found.probability / stats.gamma(10).sf(35)
    assert found.success.mean() >= 0.6 and np.median(abs(ratios - 1)) < 0.08


def test_subset_simulation_states_the_error_that_it_has(optimising_compiler):
    found = repeated(10, trapdoor, standard(9), 10.5, args=(np.inf, 1.0), **BY_CHAINS)
    ratios, (low, high) = found.probability / TAIL(3.5), found.interval
    assert not (found.status == Status.ROUNDED).any()
    assert ratios.mean() == pytest.approx(1, abs=0.05) and found.success.mean() > 0.8
    assert ratios.std() == pytest.approx(float(found.relative_error.mean()), rel=0.25)
    assert np.mean((low < TAIL(3.5)) & (TAIL(3.5) < high)) > 0.87
    assert (found.evaluations <= 20_000).all() and lane(found, (0, 0)).failures.value.min() >= 10.5


def test_subset_simulation_crosses_the_plateaus_of_discrete_inputs():
    inputs = (
        jaxcem.Bernoulli(jnp.full(20, 0.1)),
        jaxcem.Choice([0, 1], [3, 1]),
        jaxcem.Integer(0, 1),
    )
    method = jaxcem.SubsetSimulation(1500, elite_fraction=0.1)
    found = run(
        lambda x: x[0].sum() + x[1] + x[2], inputs, 11, method=method, max_evaluations=10**5
    )
    truth = stats.binom(20, 0.1).sf([10, 9, 8]) @ [3 / 8, 1 / 2, 1 / 8]
    assert_right(found, truth, 0.25)


def test_progress_shows_a_bar(capsys):
    found = run(jnp.sum, standard(2), 1.0, method=jaxcem.MonteCarlo(), progress=True)
    assert_right(found, TAIL(math.sqrt(0.5)))
    jax.effects_barrier()
    assert "%|" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("system must be one of", {"system": "mixed"}),
        ("level must be one number", {"level": [1.0, 2.0]}),
        ("system=", {"fn": lambda x: x}),
        ("margins", {"fn": lambda x: x, "level": [1.0, 2.0, 3.0], "system": "series"}),
        ("keep must be", {"keep": 0}),
        ("Tour does not", {"nominal": jaxcem.Tour(np.ones((3, 3))), "method": SUBSET}),
    ],
)
def test_a_mistake_is_named(message, options):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**{"fn": jnp.sum, "nominal": standard(2), "level": 1.0, **options})


@pytest.mark.slow
def test_a_long_climb_in_few_inputs_is_finished(key):
    options = {"tail": "lower", "key": key, "max_evaluations": 10_000}
    found = jaxcem.estimate(lambda x: x @ x, jaxcem.Normal(jnp.zeros(5)), 0.05, **options)
    assert_right(found, stats.chi2(5).cdf(0.05))
