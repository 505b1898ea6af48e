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

__all__ = [
    "FUNCTIONS",
    "Function",
    "ackley",
    "dejong5",
    "griewank",
    "hartmann6",
    "pinter",
    "powell",
    "rastrigin",
    "rosenbrock",
    "schwefel",
    "shekel",
    "sphere",
    "trigonometric",
]
