"""Replacing a result's x by the refined optimum, in the modes that refine in every call.

If a loss saw the search's rough x, it would train the layer to make up for the search's error.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.lanes import select
from jaxcem._core.ravel import take
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._results.result import Result

# Rounding may put the optimum just outside a constraint, so these shares of the way to x are tried.
_RETREATS = (0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)


def can_adopt(local: LocalProblem, result: Result) -> bool:
    """Whether one more evaluation, in JAX, gives all that the result says of its answer."""
    objective = local.objective
    is_plain = objective.noise is None and objective.improve is None and not objective.is_precise
    is_traced = all(caller.program for caller in objective.callers)
    return is_plain and is_traced and result.top is None and len(local.origin) > 0


def adopted(local: LocalProblem, result: Result, point: Array, is_optimal: Array) -> Result:
    """With `point` as its x, if that is an optimum, both are feasible, and it is the better."""
    objective = local.objective
    shares = np.array(_RETREATS if objective.is_constrained else [0], point.dtype)
    points = point[None] + shares[:, None] * (local.origin - point)[None]
    found = objective.evaluate(jax.vmap(local.candidate)(points))
    is_better = found.values < objective.sign * result.value
    if found.constraints is not None:
        is_better &= (found.constraints <= 0).all(axis=1)
    new = take((found.candidates, objective.sign * found.values, found.aux), jnp.argmax(is_better))
    old = result.x, result.value, result.aux
    x, value, aux = select(is_optimal & result.feasible & is_better.any(), new, old)
    return result.replace(x=x, value=value, aux=aux)
