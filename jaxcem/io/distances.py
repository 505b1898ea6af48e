"""TSPLIB's distance functions and matrix layouts."""

from collections.abc import Callable

import numpy as np
import scipy

# Distances are computed for so many cities at a time, to stay in the cache.
_BLOCK = 16
# From some points to all of them.
_Distance = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _rounded(metric: str) -> _Distance:
    return lambda *pair: np.floor(scipy.spatial.distance.cdist(*pair, metric) + 0.5)


def _rounded_up(unit: float) -> _Distance:
    return lambda *pair: np.ceil(np.sqrt(scipy.spatial.distance.cdist(*pair, "sqeuclidean") / unit))


def _radians(points: np.ndarray) -> np.ndarray:
    # The published optima need truncated degrees and this π, though the format says to round.
    degrees = np.trunc(points)
    return 3.141592 * (degrees + 5 * (points - degrees) / 3) / 180


def _geographical(*pair: np.ndarray) -> np.ndarray:
    some, points = map(_radians, pair)
    north, east = (np.cos(abs(some[:, [axis]] - points[None, :, axis])) for axis in (0, 1))
    both = np.cos(some[:, :1] + points[None, :, 0])
    angles = np.arccos(np.clip(((1 + east) * north - (1 - east) * both) / 2, -1, 1))
    return np.floor(6378.388 * angles + 1)


# Each weight type's number of coordinates, and its distance.
METRICS: dict[str, tuple[int, _Distance]] = {
    f"{name}_{size}D": (size, _rounded(metric))
    for name, metric in (("EUC", "euclidean"), ("MAN", "cityblock"), ("MAX", "chebyshev"))
    for size in (2, 3)
} | {"CEIL_2D": (2, _rounded_up(1)), "ATT": (2, _rounded_up(10)), "GEO": (2, _geographical)}
LAYOUTS = (
    "FULL_MATRIX",
    *(f"{s}{d}_{o}" for s in ("UPPER", "LOWER") for d in ("", "_DIAG") for o in ("ROW", "COL")),
)


def distances(kind: str, points: np.ndarray) -> np.ndarray:
    matrix = np.empty((len(points), len(points)), np.int64)
    for start in range(0, len(points), _BLOCK):
        matrix[start : start + _BLOCK] = METRICS[kind][1](points[start : start + _BLOCK], points)
    return matrix


def entry_count(layout: str, size: int) -> int:
    if layout == "FULL_MATRIX":
        return size * size
    return size * (size + 1 if "DIAG" in layout else size - 1) // 2


def to_matrix(layout: str, size: int, entries: np.ndarray) -> np.ndarray:
    if layout == "FULL_MATRIX":
        return entries.reshape(size, size)
    # One triangle by columns is the other by rows.
    upper, skip = layout.startswith("UPPER") == layout.endswith("ROW"), int("DIAG" not in layout)
    is_given = ~np.tri(size, k=skip - 1, dtype=bool) if upper else np.tri(size, k=-skip, dtype=bool)
    matrix = np.zeros((size, size))
    matrix[is_given] = matrix.T[is_given] = entries
    return matrix
