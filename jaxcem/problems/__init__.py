"""Test problems with known answers."""

from jaxcem.problems.functions import (
    FUNCTIONS,
    Function,
    ackley,
    dejong5,
    griewank,
    hartmann6,
    pinter,
    powell,
    rastrigin,
    rosenbrock,
    schwefel,
    shekel,
    sphere,
    trigonometric,
)
from jaxcem.problems.reliability import EVENTS, Event, rare_event

__all__ = [
    "EVENTS",
    "FUNCTIONS",
    "Event",
    "Function",
    "ackley",
    "dejong5",
    "griewank",
    "hartmann6",
    "pinter",
    "powell",
    "rare_event",
    "rastrigin",
    "rosenbrock",
    "schwefel",
    "shekel",
    "sphere",
    "trigonometric",
]
