"""Continuous test functions, all to be minimised."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """A test function. Call it on one vector. `FUNCTIONS` holds them all, by name.

    `sphere`, `rosenbrock`, `powell`, `rastrigin`, `ackley`, `griewank`, `schwefel`, `trigonometric`
    and `pinter` have any dimension. `dejong5`, `shekel` and `hartmann6` have 2, 4 and 6.

    Attributes:
        name: Its name in this module and on the command line.
        optimum: Its least value in the domain.
        domain: The usual (lower, upper) bounds on every coordinate.
        dimension: The usual dimension.
        least_dimension: The least dimension it is defined in, or None if it has only the one.
        bounded: Whether it falls below `optimum` outside the domain, or is only posed inside.

    Examples:
        >>> fn = jaxcem.problems.FUNCTIONS["rosenbrock"]
        >>> fn is jaxcem.problems.rosenbrock, float(fn(fn.minimizer(3))), fn.domain
        (True, 0.0, (-5.0, 10.0))
    """

    name: str
    formula: Callable[[Array], Array] = dataclasses.field(repr=False)
    optimum: float
    location: ArrayLike = dataclasses.field(repr=False)
    domain: tuple[float, float]
    dimension: int = 20
    least_dimension: int | None = 1
    bounded: bool = False

    def __call__(self, x: Array) -> Array:
        x = jnp.asarray(x)
        if x.ndim != 1:
            raise ValueError(f"{self.name} takes one vector, got the shape {x.shape}")
        self._check(len(x))
        return self.formula(x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float))

    @property
    def _is_fixed(self) -> bool:
        """Spares each call of `minimize` from looking for changes in this object."""
        return getattr(self.formula, "__module__", None) == __name__

    def minimizer(self, dimension: int | None = None) -> Array:
        """The point where the optimum is reached."""
        dimension = self.dimension if dimension is None else dimension
        self._check(dimension)
        return jnp.broadcast_to(jnp.asarray(self.location, float), (dimension,))

    def _check(self, dimension: int) -> None:
        if self.least_dimension is None and dimension != self.dimension:
            raise ValueError(f"{self.name} has {self.dimension} dimensions, got {dimension}")
        if dimension < (self.least_dimension or 1):
            raise ValueError(
                f"{self.name} needs at least {self.least_dimension} dimensions, got {dimension}"
            )


def _indices(x: Array) -> Array:
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)


def _dejong5(x: Array) -> Array:
    grid = jnp.linspace(-32, 32, 5, dtype=x.dtype)
    distances = ((x[0] - grid[None, :]) ** 6 + (x[1] - grid[:, None]) ** 6).ravel()
    return 1 / (0.002 + jnp.sum(1 / (_indices(distances) + distances)))


def _shekel(x: Array) -> Array:
    centres = jnp.array([[4] * 4, [1] * 4, [8] * 4, [6] * 4, [3, 7, 3, 7]], x.dtype)
    depths = jnp.array([0.1, 0.2, 0.2, 0.4, 0.4], x.dtype)
    return -jnp.sum(1 / (jnp.sum((x[None] - centres) ** 2, axis=1) + depths))


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def _powell(x: Array) -> Array:
    a, b, c, d = x[:-3], x[1:-2], x[2:-1], x[3:]
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def _trigonometric(x: Array) -> Array:
    z = (x - 0.9) ** 2
    return 1 + jnp.sum(8 * jnp.sin(7 * z) ** 2 + 6 * jnp.sin(14 * z) ** 2 + z)


def _griewank(x: Array) -> Array:
    return jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / jnp.sqrt(_indices(x)))) + 1


def _pinter(x: Array) -> Array:
    i, before, after = _indices(x), jnp.roll(x, 1), jnp.roll(x, -1)
    wave = jnp.sin(before * jnp.sin(x) - x + jnp.sin(after)) ** 2
    bend = (before**2 - 2 * x + 3 * after - jnp.cos(x) + 1) ** 2
    return jnp.sum(i * x**2 + 20 * i * wave + i * jnp.log10(1 + i * bend))


def _sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def _rastrigin(x: Array) -> Array:
    # 10 - 10 cos(2πx), in a form that does not cancel near the optimum.
    return jnp.sum(x**2 + 20 * jnp.sin(np.pi * x) ** 2)


def _schwefel(x: Array) -> Array:
    return jnp.sum(418.9828872724338 - x * jnp.sin(jnp.sqrt(abs(x))))


def _ackley(x: Array) -> Array:
    ripple = jnp.mean(jnp.cos(2 * np.pi * x)) - 1
    return -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x**2))) - np.e * jnp.expm1(ripple)


_HARTMANN_WEIGHTS = (1.0, 1.2, 3.0, 3.2)
_HARTMANN_SHARPNESS = (
    (10, 3, 17, 3.5, 1.7, 8),
    (0.05, 10, 17, 0.1, 8, 14),
    (3, 3.5, 1.7, 10, 17, 8),
    (17, 8, 0.05, 10, 0.1, 14),
)
_HARTMANN_CENTRES = (
    (0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886),
    (0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991),
    (0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650),
    (0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381),
)


def _hartmann6(x: Array) -> Array:
    weights, sharpness, centres = (
        jnp.array(table, x.dtype)
        for table in (_HARTMANN_WEIGHTS, _HARTMANN_SHARPNESS, _HARTMANN_CENTRES)
    )
    return -jnp.sum(weights * jnp.exp(-jnp.sum(sharpness * (x[None] - centres) ** 2, axis=1)))


_SHEKEL_AT = (4.00003715, 4.00013328, 4.00003715, 4.00013328)
_HARTMANN_AT = (0.20168951, 0.15001069, 0.47687397, 0.27533243, 0.31165162, 0.65730053)

dejong5 = Function("dejong5", _dejong5, 0.998003837794449, -31.97833, (-65.536, 65.536), 2, None)
shekel = Function("shekel", _shekel, -10.1531996790582, _SHEKEL_AT, (0.0, 10.0), 4, None)
rosenbrock = Function("rosenbrock", _rosenbrock, 0.0, 1.0, (-5.0, 10.0), least_dimension=2)
powell = Function("powell", _powell, 0.0, 0.0, (-4.0, 5.0), least_dimension=4)
trigonometric = Function("trigonometric", _trigonometric, 1.0, 0.9, (-50.0, 50.0))
griewank = Function("griewank", _griewank, 0.0, 0.0, (-600.0, 600.0))
pinter = Function("pinter", _pinter, 0.0, 0.0, (-10.0, 10.0))
sphere = Function("sphere", _sphere, 0.0, 0.0, (-5.12, 5.12))
rastrigin = Function("rastrigin", _rastrigin, 0.0, 0.0, (-5.12, 5.12))
schwefel = Function("schwefel", _schwefel, 0.0, 420.968746359982, (-500.0, 500.0), bounded=True)
ackley = Function("ackley", _ackley, 0.0, 0.0, (-32.768, 32.768))
hartmann6 = Function(
    "hartmann6", _hartmann6, -3.32236801141551, _HARTMANN_AT, (0.0, 1.0), 6, None, bounded=True
)

FUNCTIONS = {value.name: value for value in list(globals().values()) if isinstance(value, Function)}
