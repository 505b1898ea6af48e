"""Derivatives of a search's result, from the conditions that hold at an optimum.

The loop is never differentiated. At an optimum x(θ) of f(x, θ), the value moves as ∂f/∂θ (the
envelope theorem), and x as -H⁻¹ ∂²f/∂x∂θ (the implicit function theorem). Where those do not
hold, a derivative that is asked for is NaN.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import PyTree
from jaxcem._families.base import Family, chart_size
from jaxcem._families.product import as_family, as_search
from jaxcem._numerics import lapack, streams
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._run.objective.landscape import Landscape
from jaxcem._run.objective.traced import Objective
from jaxcem._run.result import Result

# Up to this many variables the Hessian is formed; above it only its products are.
_MOST_DENSE = 64
# In widths of the start: how near a bound may be holding a coordinate, and how far to probe.
_REACH, _PROBE = 0.05, 0.01


def with_gradients(objective: Objective, start: Family, result: Result) -> Result:
    """The same result, differentiable in the objective's arrays and the start's bounds."""
    found = (result.x, result.value, result.distribution)
    x, value, distribution = _attached(objective, start, found, result.feasible)
    return result.replace(x=x, value=value, distribution=distribution)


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
    at_lower, at_upper = _held_at_bounds(fixed)
    free = (fixed.unit > 0) & ~at_lower & ~at_upper
    sound = feasible & _is_smooth_optimum(fixed, free)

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
    motion = carried - _solve_hessian(landscape, free, sound, tilt)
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


def _held_at_bounds(landscape: Landscape) -> tuple[Array, Array]:
    """The coordinates that still press outward when placed exactly on a nearby bound."""
    point, (lower, upper) = landscape.origin, landscape.bounds
    down, up = landscape.pressing(point, landscape.gradient(point), _REACH * landscape.unit)
    for _ in range(2):
        gradient = landscape.gradient(jnp.where(down, lower, jnp.where(up, upper, point)))
        down, up = down & ~(gradient <= 0), up & ~(gradient >= 0)
    movable = landscape.unit > 0
    return (down & movable) | (lower == upper), up & movable


def _is_smooth_optimum(landscape: Landscape, free: Array) -> Array:
    """Whether a short step downhill meets neither a kink nor a constraint that holds x back."""
    point, unit = landscape.origin, jnp.where(free, landscape.unit, 0)
    gradient = jnp.where(free, landscape.gradient(point), 0)
    scaled = gradient * unit
    step = -_PROBE * unit * scaled / nonzero(abs(scaled).max(initial=0))
    step = jnp.clip(point + step, *landscape.bounds) - point

    def along(vector: Array) -> Array:
        return matmul(jnp.where(free, vector, 0), step)

    slope = abs(along(gradient))
    change = abs(along(landscape.gradient(point + step) - gradient))
    expected = abs(along(jax.jvp(landscape.gradient, (point,), (step,))[1]))
    stationary = slope <= 0.05 * change
    if landscape.objective.constraints is not None:
        return stationary
    return stationary | (change <= 3 * expected + 1e-3 * slope)


def _solve_hessian(landscape: Landscape, free: Array, sound: Array, tilt: Array) -> Array:
    """H⁻¹ tilt over the free coordinates, and 0 in the others."""
    if not free.size:
        return tilt
    unit = jnp.where(free, landscape.unit, 0)
    _, curvature = jax.linearize(landscape.gradient, landscape.origin)

    def scaled(curvature: Callable[[Array], Array], v: Array) -> Array:
        return jnp.where(free, unit * curvature(unit * v), v)

    fixed = lax.stop_gradient(landscape)
    _, fixed_curvature = jax.linearize(fixed.gradient, fixed.origin)
    invert = _dense_inverse if free.size <= _MOST_DENSE else _iterative_inverse
    inverse = invert(lambda v: scaled(fixed_curvature, v), unit)

    def solve(_: Any, b: Array) -> Array:
        solution, solved = inverse(b)
        return jnp.where((b == 0).all(), 0, jnp.where(sound & solved, solution, jnp.nan))

    right = jnp.where(free, unit * tilt, 0)
    solution = lax.custom_linear_solve(lambda v: scaled(curvature, v), right, solve, symmetric=True)
    return jnp.where(free, unit * solution, 0)


_Inverse = Callable[[Array], tuple[Array, Array]]


def _dense_inverse(multiply: Callable[[Array], Array], like: Array) -> _Inverse:
    hessian = jax.vmap(multiply)(jnp.eye(len(like), dtype=like.dtype))
    scale = lax.rsqrt(nonzero(jnp.diagonal(hessian)))
    values, vectors = lapack.eigh(hessian * scale[:, None] * scale[None, :])
    regular = values[0] > 10 * len(like) * jnp.finfo(like.dtype).eps
    return lambda b: (scale * matmul(vectors, matmul(scale * b, vectors) / values), regular)


def _iterative_inverse(multiply: Callable[[Array], Array], like: Array) -> _Inverse:
    tolerance = float(jnp.finfo(like.dtype).eps) ** 0.75

    def solve(b: Array) -> tuple[Array, Array]:
        size = nonzero(abs(b).max())
        solution, _ = jax.scipy.sparse.linalg.cg(multiply, b / size, tol=tolerance)
        residual = jnp.linalg.norm(multiply(solution) - b / size)
        return size * solution, residual <= 300 * tolerance * jnp.linalg.norm(b / size)

    # A singular matrix can solve the system in hand, but not a random one.
    _, regular = solve(streams.normal(jax.random.key(0), (1, len(like)), like.dtype)[0])

    def inverse(b: Array) -> tuple[Array, Array]:
        solution, solved = solve(b)
        return solution, solved & regular

    return inverse


def _nan_unless(sound: Array, tangent: Array) -> Array:
    """The tangent, or NaN if unsound. A zero stays zero, so only a real request is spoilt."""

    def solve(_: Any, b: Array) -> Array:
        return jnp.where(sound | (b == 0), b, jnp.nan)

    return lax.custom_linear_solve(lambda v: v, tangent, solve, symmetric=True)


def _unknown_outside_chart(landscape: Landscape, x_dot: PyTree, driver: Array) -> PyTree:
    """Real variables with no chart move in a way that is not known, and so may the others."""
    if chart_size(landscape.start) == landscape.start.dimension:
        return x_dot
    marked = jax.tree.map(lambda x: x * jnp.nan if _is_real(x) else x, landscape.x)
    covered = landscape.replace(x=marked).candidate(lax.stop_gradient(landscape.origin))
    reals = [leaf for leaf in jax.tree.leaves(covered) if _is_real(leaf)]
    known = jnp.array([~jnp.isnan(leaf).any() for leaf in reals], bool).all()

    def guard(x: Array, dot: Array) -> Array:
        if not _is_real(x):
            return dot
        return _nan_unless(known, dot + jnp.where(known, 0, driver).astype(x.dtype))

    return jax.tree.map(guard, landscape.x, x_dot)


def _is_real(leaf: Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))
