"""Test problems with known answers."""

from jaxcem.problems.assignments import QAP
from jaxcem.problems.cuts import MaxCut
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
from jaxcem.problems.inventory import inventory, inventory_cost
from jaxcem.problems.reliability import EVENTS, Event, rare_event
from jaxcem.problems.solving import solve
from jaxcem.problems.tours import TSP

__all__ = [
    "EVENTS",
    "FUNCTIONS",
    "QAP",
    "TSP",
    "Event",
    "Function",
    "MaxCut",
    "ackley",
    "dejong5",
    "griewank",
    "hartmann6",
    "inventory",
    "inventory_cost",
    "pinter",
    "powell",
    "rare_event",
    "rastrigin",
    "rosenbrock",
    "schwefel",
    "shekel",
    "solve",
    "sphere",
    "trigonometric",
]
