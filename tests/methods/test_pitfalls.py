"""Inputs that broke other libraries, run through every method."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    all_finite,
    assert_trees_close,
    ce_first,
    distance_from_one,
    every_method,
    lane,
    main_methods_first,
    slow,
)
from flax import nnx
from shared_searches import UNCHECKED

import jaxcem
from jaxcem import Status

# Sharing one objective and one space lets each method compile once for many tests.
START = {"a": jaxcem.Normal(jnp.zeros(2), 2.0), "b": jaxcem.MultivariateNormal(jnp.zeros(2), 4.0)}


def shaped(x, scale, offset, where_negative, has_terraces):
    value = distance_from_one(x)
    value = scale * jnp.where(has_terraces > 0, jnp.floor(value), value) + offset
    return jnp.where(x["a"][0] < 0, where_negative + value, value)


def solve(make, scale=1.0, offset=0.0, where_negative=0.0, has_terraces=0, start=START):
    options = {"key": jax.random.key(0), "max_evaluations": 30_000}
    args = (scale, offset, where_negative, has_terraces)
    return jaxcem.minimize(shaped, start, method=make(), args=args, **options)


def checked_if_ce(make):
    """The check is the same for every method, so one of them compiles it."""
    return {} if type(make()) is jaxcem.CE else UNCHECKED


@every_method
def test_nan_ranks_last(make):
    result = solve(make, 1.0, -100.0, np.nan)
    assert result.value == pytest.approx(-100, abs=1e-2) and all_finite(result)


@main_methods_first
@pytest.mark.slow
def test_nan_ranks_last_in_a_maximum(make, key):
    fn = lambda x: jnp.where(x[0] < 0, jnp.nan, -100 - distance_from_one(x))
    options = {"key": key, "method": make(), "max_evaluations": 30_000}
    result = jaxcem.maximize(fn, START["a"], **options)
    assert result.value == pytest.approx(-100, abs=1e-2) and all_finite(result)


@every_method
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_no_usable_value_ends_promptly(make, value):
    result = solve(make, offset=value)
    assert result.status == Status.NO_FINITE_VALUE and result.evaluations < 600
    assert not result.success and np.isnan(result.value)
    assert_trees_close(result.distribution, START)


@every_method
def test_an_infinitely_good_value_is_reported(make):
    assert solve(make, where_negative=-np.inf).status == Status.UNBOUNDED


@every_method
def test_a_constant_objective_ends_with_a_status(make):
    result = solve(make, scale=0.0, offset=7.0)
    assert (result.status, result.value) == (Status.FLAT, 7) and all_finite(result)


@every_method
@pytest.mark.parametrize("scale", [1e30, 1e-30])
def test_huge_and_tiny_values_do_not_overflow(make, scale):
    result = solve(make, scale)
    assert distance_from_one(result.x) < 1e-2 and all_finite(result)


@every_method
def test_many_ties_are_no_obstacle(make):
    far = jnp.full(2, -2.0)
    start = {"a": jaxcem.Normal(far, 3.0), "b": jaxcem.MultivariateNormal(far, 9.0)}
    result = solve(make, has_terraces=1, start=start)
    assert result.value == 0 and all_finite(result)


@ce_first
def test_one_replication_with_nan_args_changes_no_other(make, key):
    def one(shift, key):
        fn = lambda x, shift: jnp.sum((x - shift) ** 2)
        return jaxcem.minimize(
            fn,
            jnp.zeros(2),
            key=key,
            method=make(),
            args=(shift,),
            max_steps=40,
            **checked_if_ce(make),
        )

    count = 1000 if isinstance(make(), jaxcem.CE) else 40
    run, keys, shifts = jaxcem.batch(one), jax.random.split(key, count), np.ones(count, "f")
    others = np.arange(count) != 17
    clean, spoilt = run(shifts, keys), run(np.where(others, shifts, np.nan), keys)
    assert_trees_close(lane(spoilt, others), lane(clean, others), rtol=0, atol=0)
    assert spoilt.status[17] == Status.NO_FINITE_VALUE


@ce_first
def test_the_smallest_populations_and_spaces_stay_finite(make, key):
    search = (jaxcem.Normal(0.0, 1.0), jaxcem.MultivariateNormal(jnp.zeros(6), 1.0))
    result = jaxcem.minimize(distance_from_one, search, key=key, method=make(2), max_steps=200)
    assert all_finite(result) and result.x[0].shape == ()


@jax.jit
def densities_of_samples(family, key):
    return family.log_prob(family.sample(key, 50))


@ce_first
def test_every_evaluated_point_is_inside_the_bounds(make, key):
    lower = np.tile([0.0, -np.inf, 2.0, 30.0, -1.0], 200)
    upper = np.tile([np.inf, -30.0, 2.0, 31.0, 1.0], 200)
    start = jaxcem.Normal(jnp.zeros(1000), 1.0, lower, upper)

    def fn(x):
        # One point outside would end the run as unbounded.
        return jnp.where(jnp.all((x >= start.lower) & (x <= start.upper)), x @ x, -jnp.inf)

    result = jaxcem.minimize(fn, start, key=key, method=make(), max_steps=30, **UNCHECKED)
    assert result.status == Status.MAX_STEPS
    for family in (start, result.distribution):
        assert all_finite(densities_of_samples(family, key))


@ce_first
def test_an_optimum_on_a_bound_is_reached(make, key):
    start = jaxcem.Normal(jnp.full(4, 5.0), 2.0, lower=jnp.array([2.0, 2, 2, 0]), upper=9.0)
    result = jaxcem.minimize(distance_from_one, start, key=key, method=make(200), **UNCHECKED)
    np.testing.assert_allclose(result.x, [2, 2, 2, 1], atol=2e-3)


@ce_first
def test_float32_far_from_the_origin_and_at_tiny_scales(make, key):
    centre, unit = jnp.array([1e4, 1e-6, 1e-25]), jnp.array([1.0, 1e-6, 1e-25])
    search = (
        jaxcem.Normal(centre + unit, unit),
        jaxcem.MultivariateNormal(centre + unit, scale=unit),
    )
    fn = lambda x: sum(jnp.sum(((part - centre) / unit) ** 2) for part in x)
    assert jaxcem.minimize(fn, search, key=key, method=make(200), **UNCHECKED).value < 1e-4


@ce_first
def test_the_result_is_never_worse_than_the_incumbent(make, key):
    needle = lambda x: jnp.where(jnp.all(x == 5), -1.0, x @ x)
    options = {"method": make(), "incumbent": [5, 5], "max_steps": 5}
    result = jaxcem.minimize(needle, jnp.zeros(2), key=key, **options)
    assert result.value == -1 and result.x.tolist() == [5, 5]
    assert result.evaluations == 5 * make().block_size(START["a"]) + 1


@main_methods_first
def test_constraints_outrank_values_and_leave_them_unshaped(make, key):
    limit = lambda x, most: jnp.stack([x.sum() - most, x @ x - 9])
    fn = lambda x, most: distance_from_one(x)

    def run(most):
        start = jaxcem.Normal(jnp.full(2, 4.0), 3.0)
        options = {"method": make(200), "constraint": limit, "args": (most,), **checked_if_ce(make)}
        return jax.device_get(jaxcem.minimize(fn, start, key=key, **options))

    result = run(1.0)
    assert result.feasible and result.x.sum() <= 1 and result.value == pytest.approx(0.5, abs=1e-2)
    result = run(-10.0)
    assert not result.feasible and result.status == Status.INFEASIBLE
    # Along the circle the violation is nearly level, and Auto ends 0.05 away for one seed in seven.
    assert np.maximum(limit(result.x, -10.0), 0).sum() < 10 - 18**0.5 + 0.02
    atol = 0.2 if isinstance(make(), jaxcem.Auto) else 0.05
    np.testing.assert_allclose(result.x, -(4.5**0.5), atol=atol)
    assert result.value == pytest.approx(np.sum((result.x - 1) ** 2), rel=1e-5)


@ce_first
def test_each_replication_stops_by_its_own_test(make, key):
    def one(target):
        options = {"method": make(), "target": target, "history": True, "max_steps": 300}
        return jaxcem.minimize(distance_from_one, jnp.zeros(2), key=key, **options)

    both = jax.vmap(one)(jnp.array([0.1, 1e-6]))
    assert both.steps[0] < both.steps[1] and both.success.all()
    assert_trees_close(lane(both, 0), one(0.1))


@pytest.mark.parametrize(
    "make_start",
    [
        lambda: [0, 0],
        lambda: 0,
        lambda: np.zeros((2, 2), int),
        lambda: {"a": 0.0, "b": (np.zeros(2), jnp.zeros(1, jnp.bfloat16))},
        lambda: eqx.filter(eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0)), eqx.is_array),
        lambda: nnx.state(nnx.Linear(2, 1, rngs=nnx.Rngs(0))),
    ],
    ids=["list", "number", "numpy", "dict", "equinox", "flax"],
)
@pytest.mark.parametrize("family", [jaxcem.Normal, slow(jaxcem.MultivariateNormal)])
def test_any_start_works_and_shapes_the_result(lenient, make_start, family):
    start, method = make_start(), jaxcem.CE(centering="previous")
    search = family(start, 1.0)
    result = jaxcem.minimize(distance_from_one, search, key=jax.random.PRNGKey(0), method=method)
    expected = np.asarray(start) if isinstance(start, list) else start
    assert_trees_close(result.x, jax.tree.map(np.ones_like, expected), atol=1e-2)


def test_a_legacy_key_gives_what_a_typed_one_does():
    results = [
        jaxcem.minimize(distance_from_one, 0.0, key=make(3), method=jaxcem.CE(), max_steps=2)
        for make in (jax.random.PRNGKey, jax.random.key)
    ]
    assert results[0].value == results[1].value
