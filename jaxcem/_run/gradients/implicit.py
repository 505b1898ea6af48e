"""Derivatives of a search's result, from the conditions that hold at an optimum.

The loop is never differentiated. At an optimum x(θ) of f(x, θ), the value moves as ∂f/∂θ (the
envelope theorem), and x as -H⁻¹ ∂²f/∂x∂θ (the implicit function theorem). Where those do not
hold, a derivative that is asked for is NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import PyTree
from jaxcem._families.base import Family, chart_size
from jaxcem._families.product import as_family, as_search
from jaxcem._run.gradients.conditions import held_at_bounds, is_smooth_optimum
from jaxcem._run.gradients.solving import solve_hessian
from jaxcem._run.objective.landscape import Landscape
from jaxcem._run.objective.objective import Objective
from jaxcem._run.result import Result


def with_gradients(objective: Objective, start: Family, result: Result) -> Result:
    """The same result, differentiable in the objective's arrays and the start's bounds."""
    found = (result.x, result.value, result.distribution)
    x, value, distribution = _attached(objective, start, found, result.feasible)
    result = result.replace(x=x, value=value, distribution=distribution)
    if objective.has_aux:
        result = result.replace(aux=_as_evaluated(objective, x, (None, result.aux))[1])
    if (top := result.top) is not None:
        # The runners-up are no optima, so they stay where they are.
        values, aux = jax.vmap(_as_evaluated, (None, 0, 0))(objective, top.x, (top.value, top.aux))
        result = result.replace(top=top.replace(value=values, aux=aux))
    return result


@jax.custom_jvp
def _as_evaluated(objective: Objective, x: PyTree, outputs: Any) -> Any:
    """A value, or `None`, and an aux that the search found at x, moving as `fn`'s own do."""
    return outputs


@_as_evaluated.defjvp
def _as_evaluated_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    def outputs(objective: Objective, x: PyTree) -> Any:
        value, aux = objective.value_and_aux(x)
        return None if primals[2][0] is None else objective.sign * value, aux

    return _as_evaluated(*primals), jax.jvp(outputs, primals[:2], tangents[:2])[1]


@jax.custom_jvp
def _attached(objective: Objective, start: Family, found: Any, feasible: Array) -> Any:
    return found


@_attached.defjvp
def _attached_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    objective, start, _, feasible = primals
    if objective.noise is not None:
        raise NotImplementedError("a search with noisy=True has no gradients; use SoftCE")
    # Calling itself here makes x depend on θ below, so that higher derivatives are right too.
    x, value, distribution = found = _attached(*primals)
    landscape = Landscape(objective, start, x)
    point, fixed = landscape.origin, lax.stop_gradient(landscape)
    at_lower, at_upper = held_at_bounds(fixed)
    free = (fixed.unit > 0) & ~at_lower & ~at_upper
    sound = feasible & is_smooth_optimum(fixed, free)

    def value_and_slope(objective: Objective, start: Family) -> tuple[Array, Array, Array]:
        """As θ moves, held coordinates follow their bounds and the others stay."""
        moved = Landscape(objective, start, x)
        lower, upper = moved.bounds
        bound = jnp.where(at_lower, lower, jnp.where(at_upper, upper, 0))
        position = _tangent_only(point, bound)
        return position, *jax.value_and_grad(moved.__call__)(position)

    _, (carried, gain, tilt) = jax.jvp(value_and_slope, primals[:2], tangents[:2])
    # At a kink θ may not tilt the gradient at all, and a NaN needs something to travel on.
    tilt = jnp.where(sound, tilt, gain.astype(tilt.dtype))
    motion = carried - solve_hessian(landscape, free, sound, tilt)
    x_dot = jax.jvp(landscape.candidate, (point,), (motion,))[1]
    x_dot = _unknown_outside_chart(landscape, x_dot, gain)
    value_dot = _nan_unless(sound, (objective.sign * gain).astype(value.dtype))

    # A converged distribution sits on x, so its location moves with x and its spread not at all.
    last = as_family(distribution)
    chart = last.chart()
    relocated = jax.jvp(lambda mean: last.with_chart(mean, chart.scale), (chart.mean,), (motion,))
    return found, (x_dot, value_dot, as_search(relocated[1]))


@jax.custom_jvp
def _tangent_only(value: Array, driver: Array) -> Array:
    """`value`, which also moves with `driver`."""
    return value


_tangent_only.defjvps(lambda dot, *_: dot, lambda dot, *_: dot)


def _nan_unless(sound: Array, tangent: Array) -> Array:
    """The tangent, or NaN if unsound. A zero stays zero, so only a real request is spoilt."""

    def solve(_: Any, b: Array) -> Array:
        return jnp.where(sound | (b == 0), b, jnp.nan)

    return lax.custom_linear_solve(lambda v: v, tangent, solve, symmetric=True)


def _unknown_outside_chart(landscape: Landscape, x_dot: PyTree, driver: Array) -> PyTree:
    """Real variables with no chart move in a way that is not known, and so may the others."""
    if chart_size(landscape.start) == landscape.start.dimension:
        return x_dot
    continuous = landscape.start._continuous()
    marked = jax.tree.map(lambda moves, x: x * jnp.nan if moves else x, continuous, landscape.x)
    covered = landscape.replace(x=marked).candidate(lax.stop_gradient(landscape.origin))
    known = ~jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(covered)]).any()

    def guard(moves: bool, x: Array, dot: Array) -> Array:
        if not moves:
            return dot
        return _nan_unless(known, dot + jnp.where(known, 0, driver).astype(x.dtype))

    return jax.tree.map(guard, continuous, landscape.x, x_dot)
