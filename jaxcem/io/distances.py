"""TSPLIB's distance functions and matrix layouts."""

import functools
from collections.abc import Callable, Iterator

import numpy as np


def _gaps(points: np.ndarray) -> Iterator[np.ndarray]:
    return (abs(axis[:, None] - axis[None, :]) for axis in points.T)


def _nearest(x: np.ndarray) -> np.ndarray:
    return np.floor(x + 0.5)


def _squares(points: np.ndarray) -> np.ndarray:
    return functools.reduce(np.add, map(np.square, _gaps(points)))


def _euclidean(points: np.ndarray) -> np.ndarray:
    return _nearest(np.sqrt(_squares(points)))


def _manhattan(points: np.ndarray) -> np.ndarray:
    return _nearest(functools.reduce(np.add, _gaps(points)))


def _maximum(points: np.ndarray) -> np.ndarray:
    return _nearest(functools.reduce(np.maximum, _gaps(points)))


def _geographical(points: np.ndarray) -> np.ndarray:
    # The published optima need truncated degrees and this π, though the format says to round.
    degrees = np.trunc(points)
    radians = 3.141592 * (degrees + 5 * (points - degrees) / 3) / 180
    north, east = (np.cos(gap) for gap in _gaps(radians))
    both = np.cos(radians[:, :1] + radians[None, :, 0])
    return np.floor(
        6378.388 * np.arccos(np.clip(((1 + east) * north - (1 - east) * both) / 2, -1, 1)) + 1
    )


# Each weight type's number of coordinates, and its function.
METRICS: dict[str, tuple[int, Callable[[np.ndarray], np.ndarray]]] = {
    "EUC_2D": (2, _euclidean),
    "EUC_3D": (3, _euclidean),
    "MAN_2D": (2, _manhattan),
    "MAN_3D": (3, _manhattan),
    "MAX_2D": (2, _maximum),
    "MAX_3D": (3, _maximum),
    "CEIL_2D": (2, lambda points: np.ceil(np.sqrt(_squares(points)))),
    "ATT": (2, lambda points: np.ceil(np.sqrt(_squares(points) / 10))),
    "GEO": (2, _geographical),
}
LAYOUTS = (
    "FULL_MATRIX",
    *(f"{s}{d}_{o}" for s in ("UPPER", "LOWER") for d in ("", "_DIAG") for o in ("ROW", "COL")),
)


def entry_count(layout: str, size: int) -> int:
    if layout == "FULL_MATRIX":
        return size * size
    return size * (size + 1 if "DIAG" in layout else size - 1) // 2


def to_matrix(layout: str, size: int, entries: np.ndarray) -> np.ndarray:
    if layout == "FULL_MATRIX":
        return entries.reshape(size, size)
    # One triangle by columns is the other by rows.
    upper, skip = layout.startswith("UPPER") == layout.endswith("ROW"), int("DIAG" not in layout)
    rows, columns = np.triu_indices(size, skip) if upper else np.tril_indices(size, -skip)
    matrix = np.zeros((size, size))
    matrix[rows, columns] = matrix[columns, rows] = entries
    return matrix
