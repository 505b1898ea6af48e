"""Values and variables keep their digits, at any size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import main_methods_first
from shared_searches import told

import jaxcem

KEY = jax.random.key(0)


@pytest.mark.parametrize("method", [jaxcem.Auto(), jaxcem.CE(centering="previous")])
def test_the_width_of_the_start_does_not_limit_the_accuracy(method):
    fn = lambda x: jnp.sum(abs(x - 2))
    for width in (1e12, 1e35):
        search = jaxcem.Uniform(jnp.full(4, -width), width)
        result = jaxcem.minimize(fn, search, key=KEY, method=method, max_evaluations=300_000)
        assert result.success and result.value < 1e-5
    with pytest.raises(ValueError, match="lower must be within"):
        jaxcem.Uniform(-3e38, 3e38)


@main_methods_first
@pytest.mark.parametrize(("scale", "offset"), [(1, 1e9), (1, -1e9), (1e-200, 0), (1e200, 0)])
def test_told_values_keep_their_precision(make, scale, offset):
    first = make().init(jaxcem.Normal(jnp.zeros(2), 3.0), KEY)
    state = told(make(), first, lambda x: offset + scale * ((x - 2) ** 2).sum(axis=1), 80)
    np.testing.assert_allclose(state.best_x, 2, atol=5e-3)


def test_the_threshold_is_shown_as_a_value():
    method, x = jaxcem.CE(4, 0.5), jnp.arange(4.0)
    start = method.init(0.0, KEY)
    state = method.tell(start, x, [10**15 + k for k in (3, 1, 0, 2)])
    assert state.best_x == 2 and state.threshold == pytest.approx(1e15)
    state = method.tell(start, x, [0.0, 1, 2, 3], [1e-60, 1, 1, 0])
    assert state.best_x == 3 and state.feasible and np.isnan(state.threshold)


@pytest.mark.parametrize(
    ("solve", "sign", "method"), [(jaxcem.minimize, 1, None), (jaxcem.maximize, -1, jaxcem.CE())]
)
def test_integer_values_are_exact(solve, sign, method):
    fn, search = lambda x: sign * (10**8 + abs(x - 7).sum()), jaxcem.Integer([-50] * 5, 50)
    for target, is_met in ((10**8, True), (10**8 - 1, False)):
        options = {"method": method, "target": sign * target, "max_evaluations": 20_000}
        result = solve(fn, search, key=KEY, **options)
        assert result.x.tolist() == [7] * 5 and result.success == is_met
