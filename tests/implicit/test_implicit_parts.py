"""Parts of implicit differentiation by themselves, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from local_problems import local_problem

import jaxcem
from jaxcem._implicit.conditions import Conditions
from jaxcem._implicit.kink_sampling import surrounds_zero
from jaxcem._implicit.kinks import jump_along
from jaxcem._implicit.line_search import first_minimum
from jaxcem._implicit.solving import kkt_inverse


def test_the_hull_of_a_cubes_corners_holds_zero_only_with_room_for_the_errors():
    corners = np.random.default_rng(0).integers(0, 2, (64, 3)) * [1e3, 1, 1e-3]
    holds, errors = jax.jit(surrounds_zero), np.float32([[0.1, 0, 0]])
    found = [holds(np.float32(corners - [x, 0.5, 5e-4]), errors) for x in (500, 1, 0.05, 0, -1)]
    assert list(map(bool, found)) == [True, True, False, False, False]


def test_a_line_search_stops_at_the_first_of_two_minima_and_measures_its_kink():
    merit = lambda x: jnp.minimum(abs(x[0] - 1e-3), 5 * abs(x[0] - 0.9) - 1)
    search = jax.jit(lambda: first_minimum(merit, jnp.zeros(1), jnp.ones(1), (-jnp.inf, jnp.inf)))
    np.testing.assert_allclose(search(), [1e-3, 2], rtol=1e-4)


def test_the_kkt_system_needs_a_hessian_that_is_definite_only_along_the_constraints(x64):
    row, right = np.array([0, 0.1, 1.0]), np.array([1.0, -2, 3, 0.5])

    @jax.jit
    def solve(diagonal):
        start = jaxcem.Normal(np.zeros(3), np.array([1, 10, 0.1]))
        local = local_problem(lambda x: diagonal @ x**2 / 2, start, equality=lambda x: row @ x)
        conditions = Conditions.none(local).holding(local, jnp.zeros(1), jnp.zeros(3))
        return kkt_inverse(local, conditions)[0]((right[:3], right[3:]))

    solution, is_solved = jax.device_get(solve(diagonal := np.array([2, 1, -5.0])))
    matrix = np.block([[np.diag(diagonal), row[:, None]], [row, 0]])
    np.testing.assert_allclose(np.concatenate(solution), np.linalg.solve(matrix, right))
    assert is_solved and not solve(np.array([2, -1, 5.0]))[1]


@jax.jit
def jump_toward_one(weight, knot):
    fn = lambda x: jnp.sum(jnp.cosh(x - 1) + weight * abs(x - knot))
    local = local_problem(fn, jaxcem.Normal(jnp.zeros(1), 3.0))
    return jump_along(local, Conditions.none(local), jnp.ones(1))


@pytest.mark.parametrize(
    ("weight", "knot", "jump"), [(1.0, 0.3, 2), (0.004, 0.7, 0.008), (1.0, 5.0, 0), (0.0, 0.3, 0)]
)
def test_a_kink_on_the_way_is_measured_per_width_of_the_start(weight, knot, jump):
    assert jump_toward_one(weight, knot) == pytest.approx(3 * jump, rel=1e-3)
