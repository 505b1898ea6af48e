"""A success is at the optimum, whatever the units: each from 1e-12 to 1e12."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from local_problems import local_problem

import jaxcem
from jaxcem import Status
from jaxcem._methods.parts.ranking import Ranking
from jaxcem._methods.state import first_state
from jaxcem._verify.short_check import check_briefly

RUNS, EPS = 192, float(np.finfo(np.float32).eps)


def draw(seed):
    rng = np.random.default_rng(seed)
    size = lambda *shape: np.float32(10 ** rng.uniform(-12, 12, (RUNS, *shape)))
    sign = lambda *shape: np.float32(rng.choice([-1, 1], (RUNS, *shape)))
    shift = size(1) * sign(3) * np.float32(rng.uniform(0.5, 1, (RUNS, 3)))
    return shift, size(), size(), size() * sign() * np.float32(rng.random(RUNS) < 0.7)


def solve(method, space, shift, scale, width, offset):
    def one(shift, scale, width, offset, key):
        fn = lambda x: offset + scale * jnp.sum(jnp.arange(1.0, 4) * (x - shift) ** 2)
        search = space(shift, width)
        return jaxcem.minimize(fn, search, key=key, method=method, max_evaluations=20_000)

    keys = jax.random.split(jax.random.key(0), RUNS)
    return jaxcem.batch(one)(shift, scale, width, offset, keys)


SPACES = {
    "normal": lambda shift, width: jaxcem.Normal(jnp.zeros(3), width),
    "box": lambda shift, width: jaxcem.Uniform(-2 * abs(shift) - width, 3 * abs(shift) + width),
}


def is_optimal(result, shift, scale, offset):
    """Within the rounding of the value or of x, or where the value underflows."""
    excess = scale * (np.arange(1, 4) * (np.float64(result.x) - shift) ** 2).sum(axis=1)
    of_x = scale * (np.arange(1, 4) * (8 * EPS * np.float64(shift)) ** 2).sum(axis=1)
    return excess <= 8 * EPS * abs(offset) + of_x + 1e-36 * np.maximum(scale, 1)


@pytest.mark.parametrize("space", SPACES)
def test_a_success_of_the_default_is_at_the_optimum(space):
    shift, scale, width, offset = draw(0)
    result = solve(None, SPACES[space], shift, scale, width, offset)
    wrong = np.asarray(result.success) & ~is_optimal(result, shift, scale, offset)
    assert np.c_[shift[:, 0], scale, width, offset][wrong].tolist() == []
    # Failing is honest only where rounding hides every difference between the first values.
    assert np.mean(result.success | (result.status == Status.FLAT)) > 0.9
    assert np.mean(result.success) > 0.4


def test_plain_ce_succeeds_only_at_the_optimum():
    shift, scale, width, offset = draw(1)
    result = solve(jaxcem.CE(64), SPACES["normal"], shift, scale, width, offset)
    assert not (np.asarray(result.success) & ~is_optimal(result, shift, scale, offset)).any()
    assert result.success.any() and (result.status == Status.NOT_OPTIMAL).any()


@jax.jit
def checked_briefly(width, x):
    fn = lambda x: 5000 * jnp.sum(jnp.arange(1.0, 4) * (x - 0.004) ** 2)
    start = jaxcem.Normal(jnp.zeros(3), width)
    state = first_state(start, jax.random.key(0), None, jnp.float32)
    state = state.replace(best_x=x, best_value=fn(x), best_score=fn(x), ranking=Ranking())
    state, status = check_briefly(local_problem(fn, start, x), state, 10_000, None, 64)
    return status, state.best_x


@pytest.mark.parametrize("width", [1.0, 1e4, 2e10, 1e12])
def test_a_very_wide_start_hides_no_gain_near_zero(width):
    for x in np.float32([[0.1, 0.1, 0.1], [3.0, -20.0, 0.004], [500.0, 0.004, 0.004]]):
        status, found = jax.device_get(checked_briefly(width, x))
        assert status != Status.CONVERGED or abs(found - 0.004).max() < 1e-3
    assert checked_briefly(width, np.full(3, 0.004, np.float32))[0] == Status.CONVERGED
