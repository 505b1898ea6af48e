"""A fit's success and its errors, against float64, SciPy and the scatter of repeated data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import further, slow
from local_problems import in_turn

import jaxcem

ONCE = jaxcem.Auto(gradients=True, restarts=0)
ROWS = 64


@pytest.fixture
def rng(pytestconfig):
    return np.random.default_rng(pytestconfig.getoption("--seed"))


def linear(p, design, data):
    return design @ p - data


def fitter(residuals, start, key, mapped=in_turn, **options):
    """Fits many sets of args in one program."""
    fit = lambda *args: jaxcem.least_squares(residuals, start, key=key, args=args, **options)
    batched = mapped(fit)
    return lambda *args: jax.device_get(batched(*(np.float32(arg) for arg in args)))


def by_numpy(design, data):
    """The fit, its errors and its value, of the float32 data in float64."""
    design, data = (np.float32(a).astype(float) for a in (design, data))
    count, lengths = design.any(axis=1).sum(), np.linalg.norm(design, axis=0)
    inverse = np.linalg.pinv(design / lengths[None], rcond=1e-13) / lengths[:, None]
    x = inverse @ data
    value = np.sum((design @ x - data) ** 2)
    return x, np.linalg.norm(inverse, axis=1) * np.sqrt(value / (count - len(x))), value


def regression(rng, kind):
    """Three columns of which two may be nearly dependent, padded with rows of zeros."""
    count = rng.integers(16, ROWS + 1)
    u, w = rng.uniform(size=count), rng.normal(size=count)
    nearness = 10 ** rng.uniform(0, 6.3 if kind != "plain" else 1.5)
    second = {"alike": w + u / nearness}.get(kind, nearness + u)
    design = np.stack([np.ones(count), second, w], axis=1) * 10 ** rng.uniform(-3, 3, (1, 3))
    data = 1 + 5 * u + w + 10 ** rng.uniform(-2, 0) * rng.normal(size=count)
    return np.pad(design, ((0, ROWS - count), (0, 0))), np.pad(data, (0, ROWS - count))


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, further(ONCE)], ids=["default", "one descent"])
def test_a_linear_fit_is_right_or_no_success_however_it_is_conditioned(key, rng, method):
    fit = fitter(linear, jnp.ones(3), key, method=method, max_steps=150)
    cases = [regression(rng, kind) for kind in ["plain", "offset", "alike"] * 320]
    # Unix time over an hour.
    for u, w, z in zip(np.tile(np.linspace(0, 1, ROWS), (40, 1)), *rng.normal(size=(2, 40, ROWS))):  # noqa: B905
        cases.append((np.stack([u**0, 1.7e9 + 3600 * u, w], axis=1), 1 + 5 * u + w + 0.1 * z))
    designs, data = map(np.array, zip(*cases, strict=True))
    fits = fit(designs, data)
    x, errors, least = map(np.array, zip(*map(by_numpy, designs, data), strict=True))
    residuals = np.einsum("bij,bj->bi", np.float32(designs), fits.x.astype(float)) - np.float32(
        data
    )
    excess = np.square(residuals).sum(axis=1) / least - 1
    misses = (abs(fits.x - x) / errors).max(axis=1)
    misfits = abs(fits.parameter_errors / errors - 1).max(axis=1)
    assert not (fits.success & ~((misses < 0.5) & (misfits < 0.2) & (excess < 0.02))).any()
    assert fits.success[(excess < 5e-4) & (misfits < 0.05)].mean() > 0.95
    assert fits.success[:960:3].mean() > 0.98 and not fits.success[960:].any()

    # Columns that depend on each other exactly leave the fit a success.
    designs[:, :, 1] = designs[:, :, 0] * rng.uniform(0.1, 10, (len(data), 1))
    fits = fit(designs, data)
    assert fits.success.mean() > 0.95
    assert np.isinf(fits.parameter_errors[:, :2]).all()
    _, errors, _ = map(np.array, zip(*map(by_numpy, designs[:, :, 1:], data), strict=True))
    np.testing.assert_allclose(fits.parameter_errors[fits.success, 2], errors[fits.success, 1], 0.1)


def stretched(p, times, data, xp=jnp):
    """At a time of 0, JAX's slopes are NaN for a power below 1."""
    return p[0] * xp.exp(-((times / p[1]) ** p[2])) - data


def logistic(p, times, data, xp=jnp):
    """Far to the left the exponential overflows, and with it the slopes."""
    return p[0] / (1 + xp.exp((p[1] - times) / p[2])) - data


@pytest.mark.slow
@pytest.mark.parametrize("model", [stretched, further(logistic)])
def test_slopes_that_are_not_finite_leave_scipys_fit_and_errors(key, rng, model):
    truth, first = ((20, 1.5, 0.6), 0) if model is stretched else ((3, 2, 0.4), -200)
    times = np.append(first, np.linspace(0.1, 6, 39)).astype(np.float32)
    with np.errstate(all="ignore"):
        clean = model(truth, times.astype(float), 0, np)
    data = clean[None] + 0.01 * truth[0] * rng.normal(size=(200, 40))
    fits = fitter(lambda p, data: model(p, times, data), jnp.ones(3), key)(data)
    assert fits.success.mean() > 0.97 and np.median(fits.evaluations) < 500
    for i in np.flatnonzero(fits.success):
        with np.errstate(all="ignore"):
            found = scipy.optimize.least_squares(
                model, truth, args=(times.astype(float), data[i], np)
            )
        errors = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)) * 2 * found.cost / 37)
        assert (abs(fits.x[i] - found.x) < 0.1 * errors).all()
        np.testing.assert_allclose(fits.parameter_errors[i], errors, rtol=0.01)


@pytest.mark.slow
def test_errors_cover_at_a_bound_and_are_nan_for_an_infinite_slope(key, rng):
    u = np.linspace(0, 1, 30, dtype=np.float32)
    truths = np.stack([np.ones(400), np.repeat([0, 0.05, 0.1, 0.2], 100)], axis=1)
    data = truths @ np.stack([u**0, u]) + 0.2 * rng.normal(size=(400, 30))

    def misfit(p, data, is_rooted):
        root = jnp.sqrt(jnp.where(is_rooted > 0, p[1], 1))
        return p[0] + jnp.where(is_rooted > 0, root, p[1]) * u - data

    fit = fitter(
        misfit, jnp.ones(2), key, lambda fit: jax.jit(jaxcem.batch(fit)), method=ONCE, lower=0.0
    )
    fits = fit(data, np.zeros(400))
    assert fits.success.mean() > 0.97 and (fits.x[:, 1] == 0).mean() > 0.15
    assert (abs(fits.x - truths) < 1.96 * fits.parameter_errors).mean(axis=0).min() > 0.91

    rooted = fit(data, np.ones(400))
    at_zero = rooted.x[:, 1] == 0
    assert at_zero.any() and np.isnan(rooted.parameter_errors[:, 1]).tolist() == at_zero.tolist()
    both = fits.success & rooted.success
    np.testing.assert_allclose(
        rooted.parameter_errors[both, 0], fits.parameter_errors[both, 0], 0.01
    )


# The points, the noise in units of the loss's scale, and the share of outliers.
NOISES = [
    (60, 100, 0),
    (60, 10, 0),
    (60, 1, 0.2),
    (60, 0.1, 0),
    (20, 3, 0.1),
    (8, 10, 0),
    (8, 0.5, 0),
]


@pytest.mark.parametrize(
    "kind", [slow("huber, standardized"), slow("cauchy"), further("huber"), further("soft_l1")]
)
def test_robust_intervals_cover(key, rng, kind):
    loss, standardized = kind.split(",")[0], "," in kind
    options = {"loss": loss, "standardized": standardized, "max_steps": 60}
    # A narrow Cauchy loss has many minima, among which one descent would choose by its start.
    fit = fitter(linear, jnp.ones(2), key, method=None if loss == "cauchy" else ONCE, **options)
    sets = 150 if loss == "cauchy" else 500
    for count, noise, outliers in NOISES:
        design = np.pad(np.vander(np.linspace(0, 1, count), 2), ((0, ROWS - count), (0, 0)))
        sizes = noise * np.where(rng.uniform(size=(sets, ROWS)) < outliers, 30, 1)
        truth = noise * np.array([[2, 1]])
        data = truth @ design.T + sizes * rng.normal(size=sizes.shape) * design[None, :, 1]
        fits = fit(np.tile(design, (sets, 1, 1)), data)
        misses = abs(fits.x - truth) / fits.parameter_errors
        assert (misses < 1.96).mean() > 0.9, (count, noise, outliers)
        if noise >= 1 or not standardized:
            assert np.quantile(misses, 0.95) > 1, (
                "the errors are over twice as wide as they need be"
            )
