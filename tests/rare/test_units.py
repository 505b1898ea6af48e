"""An event is the same in any units: its estimate and gradient hold, or the status says why not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import rare_units
from scipy import stats

import jaxcem
from jaxcem import Status
from jaxcem._rare.diagnostics.heavy_tails import TailPower

OPTIONS = {"key": jax.random.key(0), "max_evaluations": 10_000}
CRUDE = {**OPTIONS, "method": jaxcem.MonteCarlo()}


@pytest.mark.slow
def test_offsets_scales_caps_and_monotone_maps_change_nothing_unless_the_status_says_so():
    found = rare_units.outcomes(100)
    success = found.status == Status.ESTIMATED
    assert found.is_covered[success].mean() >= 0.85 and abs(found.ratios - 1)[success].max() < 0.1
    assert np.mean(abs(found.gradient_ratios - 1)[success] < 0.15) >= 0.9
    assert success[found.is_fine].mean() >= 0.9
    assert np.mean(found.status[~success] == Status.ROUNDED) >= 0.8


@pytest.mark.slow
@pytest.mark.further
def test_a_systems_gradient_does_not_depend_on_the_other_margins_units():
    def estimated(levels):
        margins, inputs = lambda u: u.at[0].set(jnp.exp(3 * u[0])), jaxcem.Normal(jnp.zeros(3))
        options = OPTIONS | {"system": "series", "max_evaluations": 100_000}
        return jaxcem.estimate(margins, inputs, levels, **options).log_probability

    scores, slopes = [4, 4.2, 4.4], jax.grad(estimated)(jnp.array([np.exp(12), 4.2, 4.4]))
    exact = -stats.norm.pdf(scores) / stats.norm.sf(scores).sum() / [3 * np.exp(12), 1, 1]
    np.testing.assert_allclose(slopes, exact, rtol=0.25)


def shifted(x, added, removed):
    return (x + added) - removed


@pytest.mark.parametrize(
    ("mean", "added", "removed", "status"),
    [
        (1e2, 1e2, 0.0, Status.ESTIMATED),
        (1e6, 0.0, 1e6, Status.ROUNDED),
        (1e8, 0.0, 1e8, Status.UNREACHED),
        (0.0, 1e7, 0.0, Status.ROUNDED),
        (0.0, 1e9, 0.0, Status.ROUNDED),
        (0.0, 1e6, 1e6, Status.ROUNDED),
        (0.0, 1e2, 1e2, Status.ESTIMATED),
    ],
)
def test_coarse_inputs_and_values_are_blamed(mean, added, removed, status):
    level, nominal = mean + added - removed + 1.5, jaxcem.Normal(mean)
    found = jaxcem.estimate(shifted, nominal, level, args=(added, removed), **CRUDE)
    assert found.status == status


@pytest.mark.parametrize(
    ("fn", "offset", "status"),
    [
        (lambda x: x + np.float32(1e7), 1e7, Status.ROUNDED),
        (lambda x: float(x + np.float32(1e7)), 1e7, Status.ROUNDED),
        (lambda x: float(x) + 2.0**52, 2.0**52, Status.ROUNDED),
        (lambda x: float(x) + 1e7, 1e7, Status.ESTIMATED),
        (lambda x: int(np.floor(x)) + 10**7, 1e7, Status.ESTIMATED),
        (np.floor, 0, Status.ESTIMATED),
    ],
    ids=["float32", "widened too late", "float64 at its end", "float64", "integers", "steps"],
)
def test_python_values_are_blamed_by_their_own_float_type(fn, offset, status):
    found = jaxcem.estimate(jaxcem.on_host(fn), jaxcem.Normal(0.0), offset + 1, **CRUDE)
    assert found.status == status
    assert not found.success or found.probability == pytest.approx(stats.norm.sf(1), rel=0.1)


def test_a_function_with_steps_is_not_taken_for_one_that_rounds():
    found = jaxcem.estimate(jnp.floor, jaxcem.Normal(0.0), 1.0, **CRUDE)
    assert found.success and found.probability == pytest.approx(stats.norm.sf(1), rel=0.1)


@pytest.mark.slow
def test_both_ends_of_a_bounded_input_are_right_or_blamed():
    def beyond(lower, side, gap):
        inputs = (
            jaxcem.Uniform(jnp.full(2, lower), lower + 1),
            jaxcem.Normal(1e6),
            jaxcem.Normal(3.0, 0.0),
        )
        end = lower + 1 if side > 0 else -lower
        return jaxcem.estimate(nearest, inputs, -gap, args=(side, end), **OPTIONS)

    nearest = lambda x, side, end: (side * x[0]).max() - end
    for lower in (-1.0, 0.0):
        for side in (-1.0, 1.0):
            # A coarse input that is idle, and a constant, are harmless.
            fine, coarse = beyond(lower, side, 1e-3), beyond(lower, side, 2e-7)
            assert fine.success and fine.probability == pytest.approx(2e-3, rel=0.08)
            assert coarse.status == Status.ROUNDED


@jax.jit
@jax.vmap
def may_lack_mean(sizes):
    return TailPower.of(sizes, jnp.zeros_like(sizes)).may_lack_mean


@pytest.mark.parametrize(("power", "lacks_mean"), [(0.3, False), (1.0, True), (2.0, True)])
def test_the_power_of_a_pareto_tail(power, lacks_mean):
    sizes = np.float32(np.random.default_rng(0).random((50, 4000)) ** -power)
    assert np.mean(np.asarray(may_lack_mean(1e3 + sizes)) == lacks_mean) > 0.9
    assert not np.asarray(may_lack_mean(np.minimum(sizes, 20))).any()


def student_t(z, df):
    """From six normals, which compile much faster than `StudentT`. It has 1 to 5 degrees."""
    return z[0] / jnp.sqrt(jnp.where(jnp.arange(5.0) < df, z[1:] ** 2, 0).sum() / df)


def test_a_mean_that_does_not_settle_is_no_success():
    inputs, cauchy, light = jaxcem.Normal(np.zeros(6)), {"args": (1.0,)}, {"args": (5.0,)}
    size = lambda z, df: abs(student_t(z, df))
    assert jaxcem.expectation(size, inputs, **cauchy, **CRUDE).status == Status.HEAVY_TAIL
    assert jaxcem.expectation(size, inputs, **light, **CRUDE).success
    risk = jaxcem.quantile(student_t, inputs, 0.1, tail="lower", **cauchy, **CRUDE)
    assert risk.value == pytest.approx(stats.cauchy.ppf(0.1), rel=0.15)
    assert risk.status == Status.HEAVY_TAIL and risk.mean_beyond == -np.inf
    found = jaxcem.estimate(student_t, inputs, 3.0, **cauchy, **CRUDE)
    assert found.success and found.mean_beyond == np.inf


@pytest.mark.slow
def test_a_proposal_that_chases_a_tail_to_the_end_of_the_floats_is_no_success():
    assert jaxcem.expectation(abs, jaxcem.StudentT(1.0), **OPTIONS).status == Status.HEAVY_TAIL
    found = jaxcem.expectation(abs, jaxcem.StudentT(2.0), **OPTIONS)
    assert found.success and found.value == pytest.approx(2**0.5, rel=0.02)


def test_the_risks_of_a_discrete_loss_grow_with_its_exposure():
    def risks(exposure):
        options = CRUDE | {"args": (exposure,), "max_evaluations": 40_000}
        defaults = jaxcem.Bernoulli(jnp.full(10, 0.2))
        found = jaxcem.quantile(lambda x, e: e * x.sum(dtype=float), defaults, 0.01, **options)
        return found.value, found.mean_beyond

    beyond = 5 + stats.binom(10, 0.2).expect(lambda k: np.maximum(k - 5, 0)) / 0.01
    np.testing.assert_allclose(jax.jit(jax.jacfwd(risks))(1e-3), [5, beyond], rtol=0.04)


@jax.jit
def lognormal_tail(level_and_mean, key):
    level, mean = level_and_mean
    options = CRUDE | {"key": key, "replications": 2, "max_evaluations": 4000}
    return jaxcem.estimate(jnp.exp, jaxcem.Normal(mean), jnp.exp(level), **options)


@pytest.mark.parametrize("field", ["probability", "log_value", "mean_beyond"])
def test_a_gradient_states_the_error_that_it_has(field, key):
    def exact(level_and_mean):
        level, mean = level_and_mean
        chance, tilted = (jax.scipy.stats.norm.sf(level - mean - shift) for shift in (0, 1))
        beyond = jnp.exp(mean + 0.5) * tilted / chance
        return {"probability": chance, "log_value": jnp.log(chance), "mean_beyond": beyond}[field]

    point, keys = np.float32([0.5, -0.3]), jax.random.split(key, 30)
    found = jax.vmap(jaxcem.grad_and_error(lognormal_tail, field), (None, 0))(point, keys)
    slopes, errors = np.reshape(jax.device_get(found), (2, 60, 2))
    np.testing.assert_allclose(slopes.mean(axis=0), jax.jit(jax.grad(exact))(point), rtol=0.08)
    np.testing.assert_allclose(errors.mean(axis=0), slopes.std(axis=0), rtol=0.4)


def test_a_gradients_error_needs_an_estimate_and_one_of_its_fields():
    with pytest.raises(ValueError, match="field must be one of"):
        jaxcem.grad_and_error(abs, "interval")
    with pytest.raises(TypeError, match="must return a new Estimate"):
        jaxcem.grad_and_error(abs)(1.0)
