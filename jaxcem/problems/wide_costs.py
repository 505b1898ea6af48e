"""Costs that span more digits than the float32 in which the local searches work."""

import numpy as np

from jaxcem._core import checks

# A gap between two costs is wide if it is this many times all the smaller gaps together.
_WIDE = 2**12
_SAMPLED_ROWS = 64


def with_narrow_gaps(costs: np.ndarray) -> np.ndarray:
    """A tour's costs, in which the same tours are best, with forbidden and forced edges nearer.

    A wide gap need only stay wider than all that the smaller ones can add up to along a tour.
    """
    rows = costs[:: max(len(costs) // _SAMPLED_ROWS, 1)]
    if _shrinking(np.unique(np.append(rows, [costs.min(), costs.max()])), len(costs)) is None:
        return costs
    levels, places = np.unique(costs, return_inverse=True)
    if (factors := _shrinking(levels, len(costs))) is None:
        return costs
    return np.append(0, np.cumsum(np.diff(levels) * factors))[places].reshape(costs.shape)


def warn_if_too_wide(name: str, numbers: np.ndarray) -> None:
    """For cuts and assignments, whose best solution would change if gaps were narrowed."""
    sizes = abs(numbers[numbers != 0])
    if sizes.size and sizes.max() > 2**22 * (usual := np.quantile(sizes, 0.25)):
        checks.warn(
            f"the {name} range from {usual:.3g} to {sizes.max():.3g}, so the search's float32 "
            "cannot tell the small ones apart; make the large ones no larger than they need be"
        )


def _shrinking(levels: np.ndarray, edges: int) -> np.ndarray | None:
    """The factor for each gap between sorted levels; `None` if none is wide."""
    gaps = np.diff(levels)
    # A gap that only rounding made is no measure of the others.
    is_true_gap = gaps > 1e-12 * np.maximum(abs(levels[:-1]), abs(levels[1:]))
    order = np.argsort(gaps := np.where(is_true_gap, gaps, 0))
    ordered, factors = gaps[order], np.ones(len(gaps))
    below = np.append(0, np.cumsum(ordered[:-1]))
    is_wide = (below > 0) & (ordered / max(_WIDE, 2 * edges) > below)
    if not is_wide.any():
        return None
    shrunk = np.where(is_wide, 2 * edges * below / np.where(is_wide, ordered, 1), 1)
    # Larger gaps shrink alike, which keeps what one kind of edge is worth in another.
    factors[order] = np.cumprod(shrunk)
    return factors
