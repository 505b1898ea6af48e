"""Problems whose optima lie on kinks, with Jacobians that owe nothing to jaxcem.

Each is a quadratic plus a sum of weighted `max(residual, 0)` terms. An exact active set, from the
dual problem in float64, gives the optimum as the solution of a linear system.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import optimize

_ROUNDING = 1e-7


class Hinges(NamedTuple):
    """x·H·x / 2 + linear·x + Σ weights · max(rows·x + offsets, 0)."""

    hessian: np.ndarray
    linear: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray
    weights: np.ndarray

    def shares(self) -> np.ndarray:
        """For each term, the share of its slope that counts: strictly within 0 to 1 on its kink."""
        pull = self.rows * self.weights[:, None]
        if not self.hessian.any():
            costs = -self.weights * self.offsets
            return optimize.linprog(costs, A_eq=pull.T, b_eq=-self.linear, bounds=(0, 1)).x
        inverse = np.linalg.inv(self.hessian)
        gram = pull @ inverse @ pull.T
        tilt = pull @ inverse @ self.linear - self.weights * self.offsets
        return optimize.minimize(
            lambda s: (s @ gram @ s / 2 + tilt @ s, gram @ s + tilt),
            np.zeros(len(tilt)),
            jac=True,
            bounds=[(0, 1)] * len(tilt),
            method="SLSQP",
            options={"ftol": 1e-16, "maxiter": 2000},
        ).x

    def optimum(self, shares: np.ndarray) -> np.ndarray:
        on, above = (shares > _ROUNDING) & (shares < 1 - _ROUNDING), shares >= 1 - _ROUNDING
        kinks, slope = self.rows[on], self.linear + self.weights[above] @ self.rows[above]
        system = np.block([[self.hessian, kinks.T], [kinks, np.zeros((len(kinks),) * 2)]])
        return np.linalg.solve(system, -np.r_[slope, self.offsets[on]])[: len(slope)]


class Kinked(NamedTuple):
    """`fn(x, theta, data)`, whose optimum is differentiated in theta."""

    dimension: int
    fn: Callable[..., Any]
    draw: Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]
    as_hinges: Callable[[np.ndarray, np.ndarray], Hinges]

    def exact(self, theta: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The optimum and its Jacobian."""
        shares = self.as_hinges(theta, data).shares()

        def at(theta: np.ndarray) -> np.ndarray:
            return self.as_hinges(theta, data).optimum(shares)

        moves = 1e-6 * np.eye(len(theta))
        return at(theta), np.transpose([(at(theta + h) - at(theta - h)) / 2e-6 for h in moves])


def lasso(dimension: int = 20, count: int = 40) -> Kinked:
    """Theta is the penalty's weight and the observations."""

    def fn(x: Any, theta: Any, data: Any) -> Any:
        return jnp.sum((data @ x - theta[1:]) ** 2) / 2 + theta[0] * jnp.sum(abs(x))

    def draw(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        data = rng.normal(size=(count, dimension)) / count**0.5
        truth = rng.normal(size=dimension) * (rng.random(dimension) < 0.5)
        return np.r_[
            10 ** rng.uniform(-1.5, -0.5), data @ truth + 0.1 * rng.normal(size=count)
        ], data

    def as_hinges(theta: np.ndarray, data: np.ndarray) -> Hinges:
        linear, ones = -theta[1:] @ data - theta[0], np.ones(dimension)
        return Hinges(data.T @ data, linear, np.eye(dimension), 0 * ones, 2 * theta[0] * ones)

    return Kinked(dimension, fn, draw, as_hinges)


def hinge(dimension: int = 5, count: int = 30) -> Kinked:
    """A support vector machine. Theta is the ridge and the features, so the kinks turn with it."""

    def fn(x: Any, theta: Any, labels: Any) -> Any:
        margins = labels * (theta[1:].reshape(count, dimension) @ x)
        return theta[0] * x @ x / 2 + jnp.sum(jnp.maximum(1 - margins, 0))

    def draw(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        features = rng.normal(size=(count, dimension))
        labels = np.sign(features @ rng.normal(size=dimension) + rng.normal(size=count))
        return np.r_[10 ** rng.uniform(-0.5, 1), features.ravel()], labels

    def as_hinges(theta: np.ndarray, labels: np.ndarray) -> Hinges:
        rows, ones = -labels[:, None] * theta[1:].reshape(count, dimension), np.ones(count)
        return Hinges(theta[0] * np.eye(dimension), np.zeros(dimension), rows, ones, ones)

    return Kinked(dimension, fn, draw, as_hinges)


def quantile(dimension: int = 4, count: int = 50, level: float = 0.7) -> Kinked:
    """Quantile regression, which has no curvature at all. Theta is the observations."""

    def fn(x: Any, theta: Any, data: Any) -> Any:
        misses = theta - data @ x
        return jnp.sum(jnp.maximum(level * misses, (level - 1) * misses))

    def draw(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        data = np.c_[np.ones(count), rng.normal(size=(count, dimension - 1))]
        return data @ rng.normal(size=dimension) + rng.normal(size=count), data

    def as_hinges(theta: np.ndarray, data: np.ndarray) -> Hinges:
        flat, linear = np.zeros((dimension, dimension)), (1 - level) * data.sum(axis=0)
        return Hinges(flat, linear, -data, theta, np.ones(count))

    return Kinked(dimension, fn, draw, as_hinges)


HORIZON, STATES, HIDDEN = 10, 3, 32


def relu_network(rng: np.random.Generator) -> list[np.ndarray]:
    """Dynamics, from a state and an action to the change of state."""
    first, last = rng.normal(size=(STATES + 1, HIDDEN)), rng.normal(size=(HIDDEN, STATES))
    return [first / 2, rng.normal(size=HIDDEN) / 2, last / HIDDEN**0.5]


def plan_cost(plan: Any, state: Any, weights: list[Any]) -> Any:
    def advance(state: Any, action: Any) -> tuple[Any, Any]:
        hidden = jnp.maximum(jnp.append(state, action) @ weights[0] + weights[1], 0)
        state = state + 0.3 * hidden @ weights[2]
        return state, state @ state + 0.1 * action**2

    return lax.scan(advance, state, plan)[1].sum()
