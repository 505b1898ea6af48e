"""Figures from results. Each function draws on `ax`, or on new axes, and returns the axes."""

try:
    import matplotlib.pyplot  # noqa: F401
except ImportError as error:
    raise ImportError("jaxcem.plot needs matplotlib: install it, or the extra 'plot'") from error

from jaxcem.plot._estimates import failures, importance, levels
from jaxcem.plot._heat_map import heat_map
from jaxcem.plot._landscape import landscape
from jaxcem.plot._runs import convergence, solved
from jaxcem.plot._tour import tour

__all__ = [
    "convergence",
    "failures",
    "heat_map",
    "importance",
    "landscape",
    "levels",
    "solved",
    "tour",
]
