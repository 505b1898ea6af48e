"""A kernel regression of the objectives and the constraints, which chooses among tries."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import PyTree
from jaxcem._families.base import Family
from jaxcem._methods.pareto.archive import Evaluated, ParetoArchive
from jaxcem._numerics.kriging import Points, matern, whitening_of
from jaxcem._numerics.linalg import matmul, nonzero

# The known points lie about this many length scales from their centre.
_RADIUS = 0.35
# No variable counts as narrower than this share of the start's deviation.
_NARROWEST = 0.17


class FrontModel(NamedTuple):
    centre: Array
    scale: Array
    known: Points
    # For the objectives and then the constraints: a row each, through the inverse hyperbolic sine.
    weights: Array
    middle: Array
    unit: Array

    @classmethod
    def of(cls, rows: Evaluated, archive: ParetoArchive, start: Family) -> Self:
        is_known = rows.violations < jnp.inf
        shares = is_known.astype(rows.values.dtype) / jnp.maximum(
            is_known.sum(dtype=rows.values.dtype), 1
        )
        charted = start.to_chart(rows.x).astype(shares.dtype)
        centre = matmul(charted, shares)[:, None]
        spread = jnp.sqrt(matmul((charted - centre) ** 2, shares))
        scale = 1 / nonzero(spread + _NARROWEST * start.chart().std.astype(shares.dtype))
        scale *= _RADIUS / jnp.sqrt(jnp.sum((spread * scale) ** 2) + 1e-6)
        known = Points(
            (charted - centre) * scale[:, None], start._labels(rows.x).astype(shares.dtype)
        )

        targets = outcomes(rows, archive)
        targets = jnp.where(is_known[None] & jnp.isfinite(targets), targets, 0)
        # Constraints have units of their own, which a geometric mean finds despite outliers.
        sizes = jnp.exp(
            matmul(
                jnp.log(abs(targets) + 1e-6 * nonzero(abs(targets).max(axis=1, keepdims=True))),
                shares,
            )
        )
        is_objective = jnp.arange(len(targets)) < len(archive.low)
        unit = nonzero(jnp.where(is_objective, jnp.maximum(2 * sizes, 1), 3 * sizes))[:, None]
        warped = jnp.arcsinh(targets / unit)
        middle = matmul(warped, shares)[:, None]
        whitening = whitening_of(_correlations(known, known), 0 * shares[0], is_known)
        weights = matmul(matmul(warped - middle, whitening.T), whitening)
        return cls(centre, scale[:, None], known, weights, middle, unit)

    def __call__(self, start: Family, x: PyTree) -> Array:
        """The warped outcomes."""
        coordinates = (start.to_chart(x).astype(self.unit.dtype) - self.centre) * self.scale
        points = Points(coordinates, start._labels(x).astype(self.unit.dtype))
        return self.middle + matmul(self.weights, _correlations(self.known, points))

    def merits(self, warped: Array, archive: ParetoArchive) -> Array:
        """How far each would lead the front; far below 0 if it would be infeasible."""
        values, constraints = jnp.split(jnp.sinh(jnp.clip(warped, -20, 20)), [len(archive.low)])
        excess = jnp.maximum(constraints, 0).sum(axis=0)
        return jnp.where(
            excess > 0, -1e3 - excess, leads(values * self.unit[: len(values)], archive)
        )


def outcomes(rows: Evaluated, archive: ParetoArchive) -> Array:
    return jnp.concatenate([archive.scaled(rows.values), rows.constraints.T])


def leads(points: Array, archive: ParetoArchive) -> Array:
    """The additive epsilon indicator: the least by which each scaled point beats every leader."""
    ahead = (archive.scaled(archive.rows.values)[:, :, None] - points[:, None]).max(axis=0)
    return jnp.where(archive.is_leading[:, None], ahead, 1e3).min(axis=0)


def _correlations(a: Points, b: Points) -> Array:
    """With the distances from a product, which is faster than from differences."""
    x, y = a.coordinates, b.coordinates
    squares = jnp.sum(x**2, axis=0)[:, None] + jnp.sum(y**2, axis=0)[None] - 2 * matmul(x.T, y)
    return matern(jnp.maximum(squares, 0) + _RADIUS**2 * a.gaps(b)[1].sum(axis=0))[0]
