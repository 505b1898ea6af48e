"""Rare events with known probabilities.

`network` is the stochastic shortest path of the cross-entropy tutorials. The RP cases come from
RPrepo by way of OpenTURNS's otbenchmark, and `four_branch` from P.-H. Waarts's thesis (2000). Where
a closed form, quadrature or a long Monte Carlo run corrects the published probability, it is used.
The cases from `stages12` on have many ways to fail, or many inputs, whose number ends the name.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.frozen import PyTree
from jaxcem._families.discrete import Bernoulli
from jaxcem._families.exponential import Exponential
from jaxcem._families.intervals import Uniform
from jaxcem._families.normal import Normal
from jaxcem._families.quantities import Gumbel, LogNormal
from jaxcem._numerics.linalg import matmul

_ROOT_2 = math.sqrt(2)


@dataclasses.dataclass(frozen=True)
class Event:
    """The arguments of `jaxcem.estimate` for one event, and its true probability.

    Examples:
        >>> event = jaxcem.problems.Event(jnp.sum, jaxcem.Normal(jnp.zeros(2)), 0.5, 0.0, "upper")
        >>> event.probability, event.level, event.tail
        (0.5, 0.0, 'upper')
    """

    fn: Callable[[Any], Array]
    nominal: PyTree
    probability: float | None = None
    level: float = 0.0
    tail: Literal["upper", "lower"] = "lower"
    system: Literal["series", "parallel"] | None = None


def _least(*values: Array) -> Array:
    return jnp.stack(values).min(axis=0)


def _network(x: Array) -> Array:
    return _least(x[0] + x[3], x[1] + x[4], x[0] + x[2] + x[4], x[1] + x[2] + x[3])


def _rp8(x: Array) -> Array:
    return x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5]


def _rp14(x: tuple[Array, ...]) -> Array:
    return x[0] - 32 / (math.pi * x[1] ** 3) * jnp.sqrt(x[2] ** 2 * x[3] ** 2 / 16 + x[4] ** 2)


def _rp14_inputs() -> PyTree:
    return Uniform(70, 80), Normal(39, 0.1), Gumbel(1500, 350), Normal(400, 0.1), Normal(25e4, 35e3)


def _rp22(x: Array) -> Array:
    return 2.5 - (x[0] + x[1]) / _ROOT_2 + 0.1 * (x[0] - x[1]) ** 2


def _rp24(x: Array) -> Array:
    return 2.5 - 0.2357 * (x[0] - x[1]) + 0.00463 * (x[0] + x[1] - 20) ** 4


def _rp31(x: Array) -> Array:
    return 2 - x[1] + 256 * x[0] ** 4


def _rp38(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    numerator = x4**2 - 4 * x5 * x6 * x7**2 + x4 * (x6 + 4 * x5 + 2 * x6 * x7)
    return 155_900 - x1 * x2**3 / (2 * x3**3) * numerator / (x4 * x5 * (x4 + x6 + 2 * x6 * x7))


def _rp38_inputs() -> PyTree:
    means = [350, 50.8, 3.81, 173, 9.38, 33.1, 0.036]
    return Normal(means, [mean / 10 for mean in means])


def _rp53(x: Array) -> Array:
    return jnp.sin(2.5 * x[0]) + 2 - (x[0] ** 2 + 4) * (x[1] - 1) / 20


def _rp55(x: Array) -> Array:
    t = abs(x[0] - x[1])
    return _least(0.2 + 0.6 * t**4 - t / _ROOT_2, 5 / _ROOT_2 - 2.2 - t)


def _rp57(x: Array) -> Array:
    wedge = jnp.maximum(x[1] ** 3 - x[0] ** 2 + 3, 2 - x[0] - 8 * x[1])
    return _least(wedge, jnp.sum((x + 3) ** 2) - 4)


def _rp63(x: Array) -> Array:
    return 0.1 * jnp.sum(x[1:] ** 2) - 4.5 - x[0]


def _rp89(x: Array) -> Array:
    return _least(8 - x[0] ** 2 - x[1], 6 - x[0] / 5 - x[1])


def _rp107(x: Array) -> Array:
    return 5 * math.sqrt(10) - x.sum()


def _rp111(x: Array) -> Array:
    return 12.5 - abs(x[0] * x[1])


def _four_branch(x: Array) -> Array:
    s, t = abs(x[0] + x[1]) / _ROOT_2, abs(x[0] - x[1])
    return _least(3 + 0.1 * t**2 - s, 7 / _ROOT_2 - t)


def _stages(broken: Array) -> Array:
    """Stages in series, each of four links in parallel."""
    return jnp.min(4 - broken.reshape(-1, 4).sum(axis=1))


def _stages_event(stages: int) -> Event:
    return Event(_stages, Bernoulli([0.03] * 4 * stages), 1 - (1 - 0.03**4) ** stages)


def _weakest(x: Array) -> Array:
    return 5 - x.max()


def _units(x: Array) -> Array:
    """Two margins in very different units."""
    first, second = x.reshape(2, 10).sum(axis=1) / math.sqrt(10)
    return jnp.stack([20 * (4 - first), 0.002 * (5 - second)])


def _heavy(x: Array) -> Array:
    return 150 - x.sum()


def _oscillator(x: Array) -> Array:
    """First passage of a lightly damped oscillator under white noise."""
    frequency, damping, lags = 2 * math.pi, 0.05, np.subtract.outer(*2 * [np.arange(len(x))])
    phases = frequency * 0.05 * np.maximum(lags + 1, 0)
    impulses = np.exp(-damping * phases) * np.sin(math.sqrt(1 - damping**2) * phases)
    response = jnp.asarray(impulses / np.linalg.norm(impulses[-1]), x.dtype)
    return 4.5 - abs(matmul(response, x)).max()


def _walk(x: Array) -> Array:
    return 4 - jnp.cumsum(x).max() / math.sqrt(len(x))


def _quadratic(x: Array) -> Array:
    return 4 + 1.25 * (x[0] - x[1]) ** 2 - x.sum() / 10


def _linear(x: Array) -> Array:
    return 3.5 - x.sum() / math.sqrt(len(x))


def _tail(score: float) -> float:
    return math.erfc(score / _ROOT_2) / 2


def _standard(dimension: int) -> Normal:
    return Normal([0.0] * dimension)


# Built on demand, so that importing makes no array and each follows the precision then in force.
_EVENTS: dict[str, Callable[[], Event]] = {
    "network": lambda: Event(
        _network, Exponential([0.25, 0.4, 0.1, 0.3, 0.2]), 1.34246e-5, 2.0, "upper"
    ),
    "rp8": lambda: Event(_rp8, LogNormal([120] * 4 + [50, 40], [12] * 4 + [10, 8]), 7.908e-4),
    "rp14": lambda: Event(_rp14, _rp14_inputs(), 7.7285e-4),
    "rp22": lambda: Event(_rp22, _standard(2), 4.207306e-3),
    "rp24": lambda: Event(_rp24, Normal([10, 10], 3), 2.859946e-3),
    "rp31": lambda: Event(_rp31, _standard(2), 3.226681e-3),
    "rp38": lambda: Event(_rp38, _rp38_inputs(), 8.0593e-3),
    "rp53": lambda: Event(_rp53, Normal([1.5, 2.5]), 3.132049e-2),
    "rp55": lambda: Event(_rp55, Uniform([-1, -1], 1), 0.5600144),
    "rp57": lambda: Event(_rp57, _standard(2), 2.82375e-2),
    "rp63": lambda: Event(_rp63, _standard(100), 3.769436e-4),
    "rp89": lambda: Event(_rp89, _standard(2), 5.471281e-3),
    "rp107": lambda: Event(_rp107, _standard(10), 2.866516e-7),
    "rp111": lambda: Event(_rp111, _standard(2), 8.035086e-7),
    "four_branch": lambda: Event(_four_branch, _standard(2), 2.222795e-3),
    "stages12": lambda: _stages_event(3),
    "stages40": lambda: _stages_event(10),
    "weakest20": lambda: Event(_weakest, _standard(20), 1 - (1 - _tail(5)) ** 20),
    "units20": lambda: Event(
        _units, _standard(20), 1 - (1 - _tail(4)) * (1 - _tail(5)), system="series"
    ),
    "heavy10": lambda: Event(
        _heavy, LogNormal([math.exp(0.5)] * 10, math.sqrt(math.e**2 - math.e)), 4.855e-6
    ),
    "oscillator200": lambda: Event(_oscillator, _standard(200), 3.174e-4),
    "walk200": lambda: Event(_walk, _standard(200), 5.357e-5),
    "quadratic100": lambda: Event(_quadratic, _standard(100), 6.621e-6),
    "linear300": lambda: Event(_linear, _standard(300), _tail(3.5)),
}
EVENTS = tuple(_EVENTS)


def rare_event(name: str) -> Event:
    """One of `EVENTS`, by name in any letter case.

    Examples:
        >>> "rp107" in jaxcem.problems.EVENTS
        True
        >>> event = jaxcem.problems.rare_event("rp107")
        >>> event.nominal.dimension, f"{event.probability:.1e}"
        (10, '2.9e-07')
    """
    known = name.lower().replace("-", "_")
    if known not in _EVENTS:
        raise ValueError(f"unknown event {name!r}; use module:function or {', '.join(EVENTS)}")
    return _EVENTS[known]()
