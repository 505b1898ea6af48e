"""Searches that end on a constraint, in a corner or on a surface."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ce_first, slow

import jaxcem
from jaxcem import Status

KEY = jax.random.key(0)


def bowl(x):
    return jnp.sum((x - 2) ** 2)


def distance(x, scale, offset):
    return offset + scale * jnp.sum((x - jnp.array([1.0, 0.6])) ** 2)


def half_plane(x, scale, offset):
    return x.sum() - 0.8


@pytest.mark.parametrize("method", [jaxcem.SoftCE(), slow(jaxcem.CE()), slow(jaxcem.MRAS(200))])
def test_the_distribution_closes_in_on_a_constrained_optimum(method):
    options = {"method": method, "constraint": half_plane, "max_steps": 60, "history": True}
    for scale in (1.0, 1e-20, 1e35):
        result = jaxcem.minimize(distance, jnp.ones(2), key=KEY, args=(scale, 0.0), **options)
        np.testing.assert_allclose(result.distribution.mean, [0.6, 0.2], atol=0.02)
        # A kept threshold is +inf for a step when merits give way to Deb's rule.
        assert not (np.nan_to_num(result.history.threshold, posinf=0) > 30 * scale).any()
        assert result.history.threshold[-1] == pytest.approx(0.32 * scale, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxcem.Auto(), jaxcem.CE()])
def test_an_equality_is_solved_or_no_success(method):
    goal = jnp.arange(12.0).reshape(3, 4) / 10
    fn, rows = lambda x: jnp.sum((x - goal) ** 2), lambda x: abs(x.sum(axis=1) - 1)
    search = jaxcem.Normal(jnp.zeros((3, 4)))
    result = jaxcem.minimize(fn, search, key=KEY, method=method, constraint=rows, replications=4)
    optimum = float(jnp.sum((goal.sum(axis=1) - 1) ** 2) / 4)
    assert (~result.success | (result.value < 1.001 * optimum)).all()


@pytest.mark.parametrize(
    "constraint", [lambda x: x.max() - 1, slow(lambda x: jnp.maximum(x.sum() - 6, 0))]
)
def test_a_corner_or_a_hinge_is_no_equality(constraint):
    result = jaxcem.minimize(bowl, jnp.zeros(6), key=KEY, constraint=constraint)
    assert result.success and result.value == pytest.approx(6, rel=1e-3)


@ce_first
def test_a_noisy_target_is_met_under_a_constraint(make):
    fn = lambda x, key, *args: distance(x, *args) + 0.02 * jax.random.normal(key)
    options = {"noisy": True, "constraint": half_plane, "target": 0.45, "args": (1.0, 0.0)}
    result = jaxcem.minimize(fn, jnp.zeros(2), key=KEY, method=make(), **options)
    assert result.status == Status.TARGET_REACHED and distance(result.x, 1, 0) < 0.45


def test_an_equality_in_small_units_is_met():
    fn = lambda x, unit: jnp.sum((x - jnp.array([2.0, 0.0])) ** 2)
    options = {"equality": lambda x, unit: unit * (x[0] - x[1]), "method": jaxcem.CE(), "key": KEY}
    for unit in (1.0, 1e-6, 1e-20):
        result = jaxcem.minimize(fn, jnp.ones(2), args=(unit,), **options)
        assert result.feasible and abs(result.x[0] - result.x[1]) < 1e-4
        assert result.value == pytest.approx(2, rel=0.01)


@pytest.mark.slow
def test_far_from_the_origin_the_multipliers_are_right_or_nan():
    rng, plane = np.random.default_rng(0), np.array([1, 0.7, 0.3, -0.4])
    roots, rows = rng.normal(size=(24, 4, 4)), rng.normal(size=(24, 3, 4))
    hessians = roots @ roots.mT / 4 + 0.3 * np.eye(4)
    cases = hessians, 2 * rng.normal(size=(24, 4)), rows, rng.uniform(0.1, 1, (24, 3))

    def solve(hessian, slope, rows, limits):
        return jaxcem.minimize(
            lambda x: (x - 1000) @ hessian @ (x - 1000) / 2 + slope @ (x - 1000),
            jaxcem.Uniform(jnp.full(4, 998.5), 1001.5),
            key=KEY,
            constraint=lambda x: rows @ (x - 1000) - limits,
            equality=lambda x: (x - 1000) @ plane - 0.1,
            polish=True,
            max_evaluations=20_000,
        )

    results = jax.device_get(jax.vmap(solve)(*cases))
    is_known = ~np.isnan(results.multipliers).any(axis=1)
    assert is_known.mean() > 0.8
    for index in np.flatnonzero(is_known):
        hessian, slope, rows, limits = (part[index] for part in cases)
        x, multipliers = results.x[index] - 1000.0, results.multipliers[index]
        assert not multipliers[:3][rows @ x - limits < -0.02].any()
        left = hessian @ x + slope + multipliers @ np.vstack([rows, plane])
        np.testing.assert_allclose(left[abs(x) < 1.49], 0, atol=0.05)
