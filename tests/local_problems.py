"""Ways to test a part of a search without compiling the rest."""

import jax

from jaxcem._objective.callers import Layout
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._objective.objective import Objective
from jaxcem._objective.problem import Problem

# A search with a target compiles no check, and no search reaches this one.
UNCHECKED = {"target": -1e30}


def local_problem(fn, start, x=None, loss=None, **constraints):
    """Near x, which is by default the start's mode."""
    x = start.mode() if x is None else x
    objective = Objective.of(Problem(fn, (), **constraints), x, (), Layout(1), sign=1.0, loss=loss)
    return LocalProblem(objective, start, x).with_derivatives()


def in_turn(function):
    """As `jit` of `vmap`, with NumPy results. A search takes half as long to trace in a loop."""
    mapped = jax.jit(lambda *batches: jax.lax.map(lambda args: function(*args), batches))
    return lambda *batches: jax.device_get(mapped(*batches))
