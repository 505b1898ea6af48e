"""Figures from results. Each function draws on `ax`, or on new axes, and returns the axes."""

try:
    import matplotlib.pyplot  # noqa: F401
except ImportError as error:
    raise ImportError("jaxcem.plot needs matplotlib: install it, or the extra 'plot'") from error

from jaxcem.plot._estimates import failures, levels
from jaxcem.plot._front import front
from jaxcem.plot._importance import importance
from jaxcem.plot._landscape import landscape, tour
from jaxcem.plot._runs import convergence, heat_map, solved

__all__ = [
    "convergence",
    "failures",
    "front",
    "heat_map",
    "importance",
    "landscape",
    "levels",
    "solved",
    "tour",
]
