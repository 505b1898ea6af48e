"""Ten cheap stand-ins for a tuning problem, with mixed variables, cliffs and a little noise.

Each is a function of unit numbers and choices whose least value is 0, so a value is a regret.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Task(NamedTuple):
    name: str
    # A letter for each variable: real, log-scaled, integer, or the number of a choice's values.
    kinds: str
    shape: Callable[..., float]
    noise: float = 0.0

    def regret(self, values: list[Any], seed: int) -> float:
        """The seed moves the optimum, and renames the choices."""
        rng, offsets, choices = np.random.default_rng([seed, len(self.name)]), [], []
        for kind, value in zip(self.kinds, values, strict=True):
            best = rng.uniform(0.15, 0.85)
            if kind.isdigit():
                choices.append((int(value) + int(100 * best)) % int(kind))
            elif kind == "i":
                offsets.append((value - round(1 + 11 * best)) / 11)
            else:
                offsets.append((1 + np.log10(value) / 5 if kind == "l" else value) - best)
        return float(self.shape(np.array(offsets, float), np.array(choices)))

    def observed(self, regret: float, rng: np.random.Generator) -> float:
        return regret + self.noise * rng.normal()


def _falling(u: np.ndarray) -> float:
    """A bowl in which each variable matters a third as much as the last."""
    return float(np.sum(3.0 ** -np.arange(len(u)) * u**2))


def bowl(u: np.ndarray, c: np.ndarray) -> float:
    return 4 * _falling(u) + 0.1 * c.sum()


def cliff(u: np.ndarray, c: np.ndarray) -> float:
    """Training diverges a little beyond the best rate."""
    return np.nan if u[0] > 0.12 + 0.3 * u[1] else bowl(u, c)


def ridge(u: np.ndarray, c: np.ndarray) -> float:
    """The best rate depends on the batch, and on the optimiser."""
    return 8 * (u[0] - 0.6 * u[1] - 0.1 * c[0]) ** 2 + 0.5 * _falling(u[1:]) + 0.05 * c.sum()


def accuracy(u: np.ndarray, c: np.ndarray) -> float:
    """Most of the space does no better than chance."""
    return 1 - np.exp(-20 * _falling(u) - 0.3 * (c > 0).sum())


def explosion(u: np.ndarray, c: np.ndarray) -> float:
    return (
        np.sum(2.0 ** -np.arange(len(u)) * abs(u) ** 1.5)
        + 0.05 * c.sum()
        + np.expm1(90 * max(u[0] - 0.1, 0))
    )


def ripples(u: np.ndarray, c: np.ndarray) -> float:
    return 3 * _falling(u) + 0.1 * np.sum(np.sin(4 * np.pi * u[:2]) ** 2) + 0.1 * (c > 0).sum()


def even(u: np.ndarray, c: np.ndarray) -> float:
    """Every variable matters."""
    return np.log1p(np.sum(u**2) + np.sum(np.diff(u) ** 2)) + 0.1 * (c > 0).sum()


TASKS = [
    Task("bowl", "lri3", bowl, 0.002),
    Task("cliff", "llr3", cliff, 0.002),
    Task("ridge", "lir4", ridge),
    Task("accuracy", "lri2", accuracy, 0.003),
    Task("ripples", "rli3", ripples),
    Task("wide cliff", "lrlirrir32", cliff, 0.002),
    Task("wide ridge", "lilrrrir43", ridge, 0.002),
    Task("wide accuracy", "lrilrrri23", accuracy),
    Task("explosion", "lirlrirr32", explosion, 0.002),
    Task("even", "lrilrrir32", even),
]
