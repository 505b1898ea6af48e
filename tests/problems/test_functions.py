import math

import jax
import numpy as np
import pytest
from scipy import optimize

from jaxcem import problems


@pytest.mark.parametrize("fn", problems.FUNCTIONS.values(), ids=problems.FUNCTIONS)
def test_the_stated_optimum_is_reached_and_scipy_cannot_better_it(x64, fn):
    x, compiled = np.asarray(fn.minimizer(None if fn.least_dimension is None else 5)), jax.jit(fn)
    assert fn.domain[0] <= x.min() and x.max() <= fn.domain[1]
    assert float(compiled(x)) == pytest.approx(fn.optimum, abs=1e-9)
    assert optimize.minimize(compiled, x, method="Powell").fun > fn.optimum - 1e-9


@pytest.mark.parametrize(
    ("fn", "x", "expected"),
    [
        (problems.rosenbrock, [0.3, -2, 5], optimize.rosen([0.3, -2, 5])),
        (problems.powell, [3, -1, 0, 1], 215),
        (problems.sphere, [3, 4], 25),
        (problems.rastrigin, [0.5, 1], 21.25),
        (problems.ackley, [1, 1], 20 - 20 * math.exp(-0.2)),
        (problems.schwefel, [0, 0], 837.96577),
        (problems.griewank, [math.pi, 0], math.pi**2 / 4000 + 2),
        (problems.trigonometric, [1.9], 2 + 8 * math.sin(7) ** 2 + 6 * math.sin(14) ** 2),
        (problems.dejong5, [-16, -32], 1 / 0.502),
        (problems.shekel, [1] * 4, -(1 / 36.1 + 5 + 1 / 196.2 + 1 / 100.4 + 1 / 80.4)),
    ],
)
def test_values_away_from_the_optimum(fn, x, expected):
    assert float(jax.jit(fn)(np.array(x))) == pytest.approx(expected, rel=1e-5)


def test_pinter_matches_the_formula_term_by_term():
    x, total = [0.5, -1.0, 2.0], 0.0
    for i in (1, 2, 3):
        a, b, c = x[i - 2], x[i - 1], x[i % 3]
        total += i * b**2 + 20 * i * np.sin(a * np.sin(b) - b + np.sin(c)) ** 2
        total += i * np.log10(1 + i * (a**2 - 2 * b + 3 * c - np.cos(b) + 1) ** 2)
    assert float(jax.jit(problems.pinter)(np.array(x))) == pytest.approx(total, rel=1e-5)
