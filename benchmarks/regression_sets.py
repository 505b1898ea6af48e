"""NIST's nonlinear regression sets, read from the files that NIST publishes."""

import pathlib
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array


def _waves(b: Array, x: Array) -> Array:
    cycles = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    angle = 2 * jnp.pi * x
    return b[0] + sum(c * jnp.cos(angle / t) + s * jnp.sin(angle / t) for t, c, s in cycles)


def _peaks(b: Array, x: Array) -> Array:
    peaks = (b[i] * jnp.exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * jnp.exp(-b[1] * x) + sum(peaks)


def _saturation(b: Array, x: Array) -> Array:
    return b[0] * (1 - jnp.exp(-b[1] * x))


MODELS: dict[str, Callable[..., Array]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _waves,
    "Gauss1": _peaks,
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos3": lambda b, x: sum(b[i] * jnp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "Misra1a": _saturation,
    "Nelson": lambda b, t, x: b[0] - b[1] * t * jnp.exp(-b[2] * x),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
}


class RegressionSet(NamedTuple):
    model: Callable[..., Array]
    response: np.ndarray
    predictors: np.ndarray
    # A row for each of the two starts.
    starts: np.ndarray
    certified: np.ndarray
    least: float
    # The certified standard errors.
    errors: np.ndarray

    @classmethod
    def read(cls, folder: pathlib.Path, name: str) -> "RegressionSet":
        text = (folder / f"{name}.dat").read_text()
        table = np.array([row.split() for row in re.findall(r"(?m)^\s+b\d+ =(.*)$", text)], float)
        least = float(re.findall(r"Residual Sum of Squares:\s+(\S+)", text)[0])
        response, *predictors = np.loadtxt(text.splitlines()[60:]).T
        response = np.log(response) if name == "Nelson" else response
        starts, certified, errors = table.T[:2], table[:, 2], table[:, 3]
        return cls(MODELS[name], response, np.array(predictors), starts, certified, least, errors)

    def residuals(self, b: Array) -> Array:
        return self.model(b, *self.predictors.astype(b.dtype)) - self.response.astype(b.dtype)

    def sum_of_squares(self, b: Array) -> Array:
        return jnp.sum(self.residuals(b) ** 2)

    def descended(self, points: Any) -> np.ndarray:
        """For each point, its sum of squares in float64, and that after SciPy's descent from it."""
        with jax.enable_x64(True):
            residuals, jacobian = jax.jit(self.residuals), jax.jit(jax.jacfwd(self.residuals))

            def both(b: np.ndarray) -> tuple[float, float]:
                before = float(np.sum(np.square(residuals(b))))
                if not np.isfinite(before):
                    return before, before
                tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
                found = scipy.optimize.least_squares(
                    lambda b: np.array(residuals(b)),
                    b,
                    lambda b: np.nan_to_num(jacobian(b), posinf=0, neginf=0),
                    x_scale="jac",
                    max_nfev=3000,
                    **tight,
                )
                return before, 2 * found.cost

            with np.errstate(all="ignore"):
                return np.array([both(b) for b in np.asarray(points, float)])
