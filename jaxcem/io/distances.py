"""TSPLIB's distance functions and matrix layouts."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

# Distances are computed for so many cities at a time, to stay in the cache.
_BLOCK = 16


def _gaps(some: np.ndarray, points: np.ndarray) -> Iterator[np.ndarray]:
    return (abs(a[:, None] - b[None, :]) for a, b in zip(some.T, points.T, strict=True))


def _nearest(x: np.ndarray) -> np.ndarray:
    return np.floor(x + 0.5)


def _squares(*pair: np.ndarray) -> np.ndarray:
    return functools.reduce(np.add, map(np.square, _gaps(*pair)))


def _euclidean(*pair: np.ndarray) -> np.ndarray:
    return _nearest(np.sqrt(_squares(*pair)))


def _manhattan(*pair: np.ndarray) -> np.ndarray:
    return _nearest(functools.reduce(np.add, _gaps(*pair)))


def _maximum(*pair: np.ndarray) -> np.ndarray:
    return _nearest(functools.reduce(np.maximum, _gaps(*pair)))


def _radians(points: np.ndarray) -> np.ndarray:
    # The published optima need truncated degrees and this π, though the format says to round.
    degrees = np.trunc(points)
    return 3.141592 * (degrees + 5 * (points - degrees) / 3) / 180


def _geographical(*pair: np.ndarray) -> np.ndarray:
    some, points = map(_radians, pair)
    north, east = (np.cos(gap) for gap in _gaps(some, points))
    both = np.cos(some[:, :1] + points[None, :, 0])
    return np.floor(
        6378.388 * np.arccos(np.clip(((1 + east) * north - (1 - east) * both) / 2, -1, 1)) + 1
    )


# Each weight type's number of coordinates, and its function from some points to all of them.
METRICS: dict[str, tuple[int, Callable[[np.ndarray, np.ndarray], np.ndarray]]] = {
    "EUC_2D": (2, _euclidean),
    "EUC_3D": (3, _euclidean),
    "MAN_2D": (2, _manhattan),
    "MAN_3D": (3, _manhattan),
    "MAX_2D": (2, _maximum),
    "MAX_3D": (3, _maximum),
    "CEIL_2D": (2, lambda *pair: np.ceil(np.sqrt(_squares(*pair)))),
    "ATT": (2, lambda *pair: np.ceil(np.sqrt(_squares(*pair) / 10))),
    "GEO": (2, _geographical),
}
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
