"""Other people's problems, with the least values that they published."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcem


class Problem(NamedTuple):
    """Functions of one vector, whose first `integers` entries are whole."""

    fn: Callable[..., Any]
    lower: Any
    upper: Any
    target: float
    budget: int
    constraint: Callable[..., Any] | None = None
    integers: int = 0

    def solve(self, **options: Any) -> jaxcem.Result:
        lower, upper, whole = *np.array([self.lower, self.upper], float), self.integers
        parts = [jaxcem.Integer(lower[:whole], upper[:whole])] if whole else []
        parts += [jaxcem.Uniform(lower[whole:], upper[whole:])] if whole < len(lower) else []

        def on_parts(fn: Callable[..., Any]) -> Callable[..., Any]:
            return lambda x: fn(jnp.concatenate([part.astype(float) for part in x]))

        options = {"target": self.target, "max_evaluations": self.budget} | options
        constraint = self.constraint and on_parts(self.constraint)
        return jaxcem.minimize(on_parts(self.fn), parts, constraint=constraint, **options)


def lennard_jones(x: Array) -> Array:
    atoms, identity = x.reshape(3, -1), jnp.eye(len(x) // 3, dtype=x.dtype)
    squares = identity + sum((axis[:, None] - axis[None]) ** 2 for axis in atoms)
    sixths = (1 / squares) ** 3
    return 2 * jnp.sum(sixths * (sixths - 1))


def cluster(atoms: int, least: float, budget: int) -> Problem:
    """The least values are from the Cambridge Cluster Database (Wales and others)."""
    side = np.full(3 * atoms, 0.6 * atoms ** (1 / 3))
    return Problem(lennard_jones, -side, side, least + 1e-3, budget)


def _sound(p: Any) -> Array:
    t = 2 * jnp.pi * jnp.arange(101.0) / 100
    return p[0] * jnp.sin(p[1] * t + p[2] * jnp.sin(p[3] * t + p[4] * jnp.sin(p[5] * t)))


def _fm(p: Array) -> Array:
    return jnp.sum((_sound(p) - _sound((1, 5, -1.5, 4.8, 2, 4.9))) ** 2)


def _vessel(x: Any) -> Any:
    a, b, r, length = x[0] / 16, x[1] / 16, x[2], x[3]
    return 0.6224 * a * r * length + 1.7781 * b * r**2 + a**2 * (3.1661 * length + 19.84 * r)


def _vessel_limits(x: Any) -> list[Any]:
    a, b, r, length = x[0] / 16, x[1] / 16, x[2], x[3]
    return [0.0193 * r - a, 0.00954 * r - b, 1_296_000 - np.pi * r**2 * (length + 4 * r / 3)]


def _gears(x: Any) -> Any:
    return (1 / 6.931 - x[0] * x[1] / (x[2] * x[3])) ** 2


def _reducer(x: Any) -> Any:
    c, a, b, d, e, f, g = x
    gears = 0.7854 * a * b**2 * (3.3333 * c**2 + 14.9334 * c - 43.0934)
    shafts = 7.4777 * (f**3 + g**3) + 0.7854 * (d * f**2 + e * g**2)
    return gears - 1.508 * a * (f**2 + g**2) + shafts


def _reducer_limits(x: Any) -> list[Any]:
    c, a, b, d, e, f, g = x
    teeth = 27 / (a * b**2 * c), 397.5 / (a * b**2 * c**2)
    bending = 1.93 * d**3 / (b * c * f**4), 1.93 * e**3 / (b * c * g**4)
    first = ((745 * d / (b * c)) ** 2 + 16.9e6) ** 0.5 / (110 * f**3)
    second = ((745 * e / (b * c)) ** 2 + 157.5e6) ** 0.5 / (85 * g**3)
    sizes = b * c / 40, 5 * b / a, a / (12 * b), (1.5 * f + 1.9) / d, (1.1 * g + 1.9) / e
    return [ratio - 1 for ratio in (*teeth, *bending, first, second, *sizes)]


CLUSTERS = {
    "13 atoms": cluster(13, -44.326801, 300_000),
    "26 atoms": cluster(26, -108.315616, 300_000),
    "38 atoms": cluster(38, -173.928427, 1_000_000),
}
# CEC 2011's first problem, Sandgren's two, and Golinski's.
DESIGNS = {
    "FM sound": Problem(_fm, [-6.4] * 6, [6.35] * 6, 1e-8, 150_000),
    "Pressure vessel": Problem(
        _vessel, [1, 1, 10, 10], [99, 99, 200, 200], 6059.7204, 100_000, _vessel_limits, 2
    ),
    "Gear train": Problem(_gears, [12] * 4, [60] * 4, 2.701e-12, 100_000, integers=4),
    "Speed reducer": Problem(
        _reducer,
        [17, 2.6, 0.7, 7.3, 7.3, 2.9, 5],
        [28, 3.6, 0.8, 8.3, 8.3, 3.9, 5.5],
        2994.4741,
        100_000,
        _reducer_limits,
        1,
    ),
}


def _spring(x: Any) -> Any:
    return (x[2] + 2) * x[1] * x[0] ** 2


def _spring_limits(x: Any) -> list[Any]:
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return [
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


def _beam(x: Any) -> Any:
    return 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1])


def _beam_limits(x: Any) -> list[Any]:
    weld, length, depth, width = x
    half_span = ((weld + depth) / 2) ** 2
    radius = (length**2 / 4 + half_span) ** 0.5
    moment = 2**1.5 * weld * length * (length**2 / 12 + half_span)
    direct, twist = 6000 / (2**0.5 * weld * length), 6000 * (14 + length / 2) * radius / moment
    shear = (direct**2 + direct * twist * length / radius + twist**2) ** 0.5
    buckling = 4.013 * 30e6 * depth * width**3 / 6 / 14**2 * (1 - depth / 28 * 0.625**0.5)
    stress, sag = 504_000 / (width * depth**2), 2.1952 / (width * depth**3)
    return [shear - 13_600, stress - 30_000, weld - width, sag - 0.25, 6000 - buckling]


def _michalewicz(x: Array) -> Array:
    return -jnp.sum(jnp.sin(x) * jnp.sin(jnp.arange(1.0, len(x) + 1) * x**2 / jnp.pi) ** 20)


def _eggholder(x: Array) -> Array:
    a, b = x[0], x[1] + 47
    return -b * jnp.sin(jnp.sqrt(abs(a / 2 + b))) - a * jnp.sin(jnp.sqrt(abs(a - b)))


def _thomson(x: Array) -> Array:
    charges, identity = x.reshape(3, -1), jnp.eye(len(x) // 3)
    charges /= jnp.linalg.norm(charges, axis=0, keepdims=True)
    squares = identity + sum((axis[:, None] - axis[None]) ** 2 for axis in charges)
    return jnp.sum(squares**-0.5 - identity) / 2


# These were chosen once the methods were fixed, and nothing was changed for them.
OTHERS = {
    "Coil spring": Problem(
        _spring, [0.05, 0.25, 2], [2, 1.3, 15], 0.01266525, 100_000, _spring_limits
    ),
    "Welded beam": Problem(_beam, [0.1] * 4, [2, 10, 10, 2], 1.724854, 100_000, _beam_limits),
    "Michalewicz, 10 variables": Problem(_michalewicz, [0] * 10, [np.pi] * 10, -9.6601, 100_000),
    "Eggholder": Problem(_eggholder, [-512] * 2, [512] * 2, -959.64, 100_000),
    "Thomson, 32 charges": Problem(_thomson, [-1] * 96, [1] * 96, 412.2617, 100_000),
}
