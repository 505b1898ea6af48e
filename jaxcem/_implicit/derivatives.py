"""Derivatives of a search's result, from the conditions that hold at an optimum.

The loop is never differentiated. Its result is refined to the optimum nearby, and moves as that
does. With the Lagrangian L = f + λ·g over the active constraints, the value moves as ∂L/∂θ (the
envelope theorem), and x and λ move so that ∂L/∂x and g stay 0 (the implicit function theorem).
Where that does not hold, a derivative that is asked for is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.derivatives import Derivatives, both_ways
from jaxcem._core.frozen import PyTree, flatten
from jaxcem._core.ravel import is_float
from jaxcem._core.tracing import (
    detached_unless,
    keeping_rules,
    moving_jvp,
    moving_with,
    of_moving,
)
from jaxcem._families.base import Family, chart_size
from jaxcem._families.product import as_family, as_search
from jaxcem._implicit.conditions import Conditions, following_bounds, on_bounds
from jaxcem._implicit.degeneracy import stay_together
from jaxcem._implicit.kinked_optimum import on_kinks
from jaxcem._implicit.pieces import Kinks, Pieces
from jaxcem._implicit.refining import adopted, can_adopt, optimum_near
from jaxcem._implicit.solving import kkt_inverse, solve_kkt
from jaxcem._numerics import streams
from jaxcem._numerics.streams import Stream
from jaxcem._objective.host_caller import NO_GRADIENTS
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._objective.objective import Objective
from jaxcem._results.result import Result

# Gives a fit the standard errors that it has at a local problem's x.
_WithErrors = Callable[[LocalProblem, Result], Result]


class _Found(NamedTuple):
    x: PyTree
    value: Array
    distribution: PyTree
    multipliers: Array


class _Optimum(NamedTuple):
    x: PyTree
    conditions: Conditions
    kinks: Kinks | None

    def on(self, local: LocalProblem) -> LocalProblem:
        local = local.replace(x=self.x)
        return local if self.kinks is None else Pieces.of(local, self.kinks)


def with_gradients(
    objective: Objective,
    start: Family,
    result: Result,
    key: Array,
    nondifferentiable: str,
    with_errors: _WithErrors,
) -> Result:
    """The same result, differentiable in the objective's arrays and the start's bounds.

    `key` is the search's last, and `nondifferentiable` is as for `minimize`.
    """
    noise_key = None if objective.noise is None else streams.subkey(key, Stream.FRESH_ESTIMATE)
    local, optimum = LocalProblem(objective, start, result.x, noise_key), None
    if nondifferentiable != "nan":
        local = _differentiable(local)
        fixed = local.detached()
        optimum = _optimum_of(fixed, result, nondifferentiable == "smooth")
        exists = _has_derivative(fixed, optimum)
        if can_adopt(fixed, result):
            point = on_bounds(fixed, optimum.conditions, optimum.on(fixed).origin)
            result = adopted(fixed, result, point, exists)
            if result.covariance is not None:
                result = with_errors(fixed.replace(x=result.x), result)
        result = _with_gap(fixed, optimum, result).replace(differentiable=exists)

    def jvp(primals: Any, tangents: Any) -> tuple[Result, Result]:
        """In the mode "nan" the optimum is found only here, so a plain call pays nothing."""
        local, optimum, result = primals
        if optimum is None:
            local = _differentiable(local)
            optimum = _optimum_of(fixed := local.detached(), result, False)
            result = _with_gap(fixed, optimum, result)
        conditions = optimum.conditions
        is_whole = stay_together(local, optimum.on, conditions, tangents[0])
        conditions = conditions.replace(is_optimal=conditions.is_optimal & is_whole)
        if result.differentiable is not None:
            result = result.replace(differentiable=result.differentiable & is_whole)
        optimum, result = lax.stop_gradient((optimum._replace(conditions=conditions), result))
        moving = functools.partial(_moving, optimum, result, with_errors)
        return moving_jvp(moving, (local,), tangents[:1])

    same = jax.custom_jvp(lambda local, optimum, result: result)
    same.defjvp(jvp, symbolic_zeros=True)
    return same(local, optimum, result)


def _optimum_of(local: LocalProblem, result: Result, seeks_kinks: bool) -> _Optimum:
    (x, conditions), kinks = optimum_near(local, result.feasible), None
    if seeks_kinks and local.objective.may_have_kinks and conditions.free.size:
        x, kinks, conditions = on_kinks(local.replace(x=x), conditions)
    return _Optimum(x, conditions, kinks)


def _with_gap(local: LocalProblem, optimum: _Optimum, result: Result) -> Result:
    """With the distance from x to the optimum, if one was reached."""
    gap = local.replace(x=result.x).distance_to(optimum.on(local).origin)
    gap = jnp.where(optimum.conditions.is_smooth, gap.astype(result._gap.dtype), result._gap)
    return result.replace(_gap=gap)


def _differentiable(local: LocalProblem) -> LocalProblem:
    if local.objective.value.program is None:
        raise NotImplementedError(NO_GRADIENTS)
    local = local.with_derivatives()
    if local.derivatives[0] is Derivatives.NONE:
        raise TypeError(
            "JAX cannot differentiate fn, so the search has no derivatives; give fn a "
            "jax.custom_vjp, or stop the gradient of the result"
        )
    return local


def _has_derivative(local: LocalProblem, optimum: _Optimum) -> Array:
    local, conditions = optimum.on(local), optimum.conditions
    has_inverse = kkt_inverse(local, conditions)[1] if conditions.free.size else True
    return conditions.is_smooth & conditions.is_isolated & has_inverse & _is_charted(local)


def _moving(
    optimum: _Optimum, result: Result, with_errors: _WithErrors, local: LocalProblem
) -> Result:
    """The same result, in which each field has the derivative that it has at the optimum."""
    conditions, exists = optimum.conditions, result.differentiable
    found = _Found(optimum.x, result.value, result.distribution, conditions.multipliers)
    objective, key, pieces = local.objective, local.key, optimum.on(local)
    if exists is not None:
        pieces = detached_unless(conditions.is_smooth, pieces)
        local = detached_unless(exists, local)
    x, value, distribution, multipliers = _attached(pieces, conditions, exists, found)

    def moved(**drivers: PyTree) -> Result:
        own = {name: getattr(result, name) for name in drivers}
        return result.replace(**jax.tree.map(moving_with, own, drivers))

    result = moved(x=x).replace(value=value, distribution=distribution)
    if (own := result.multipliers) is not None:
        result = moved(multipliers=multipliers[: len(own)].astype(own.dtype))
    if result.covariance is not None:
        there = with_errors(local.replace(x=x), result)
        result = moved(parameter_errors=there.parameter_errors, covariance=there.covariance)
    as_evaluated = functools.partial(_as_evaluated, local.derivatives[0])
    if objective.has_aux:
        _, aux = as_evaluated((local.objective, x, key), (None, result.aux))
        result = result.replace(aux=aux)
    if (top := result.top) is not None:
        # The runners-up are not optima, so their places have no derivative.
        each = jax.vmap(as_evaluated, ((None, 0, None), 0))
        values, aux = each((objective, top.x, None), (top.value, top.aux))
        result = result.replace(top=top.replace(value=values, aux=aux))
    return result


def _as_evaluated(derivatives: Derivatives, inputs: Any, outputs: Any) -> Any:
    """The search's value, or `None`, and its aux, with the derivatives of `fn`'s own outputs.

    `inputs` are the objective, the candidate, and the key under noise.
    """
    leaves, structure = flatten(outputs)

    def evaluated(index: int, inputs: Any, _: Array) -> Array:
        objective, x, key = inputs
        if key is None:
            value, aux = objective.value_and_aux(x)
        else:
            value, _precise, aux = objective.observe(x, key, jnp.zeros((), int), True)
        return jax.tree.leaves((None if outputs[0] is None else objective.sign * value, aux))[index]

    def moving(index: int, leaf: Array) -> Array:
        again = both_ways(functools.partial(evaluated, index), derivatives, None)
        return moving_with(leaf, again(inputs, jnp.zeros(0))) if is_float(leaf) else leaf

    return structure.unflatten(moving(*pair) for pair in enumerate(leaves))


def _attached(
    local: LocalProblem, conditions: Conditions, exists: Array | None, found: _Found
) -> _Found:
    """`found`, with the derivatives that the KKT conditions give it."""
    same = jax.custom_jvp(lambda local, conditions, exists, found: found)
    same.defjvp(_attached_jvp, symbolic_zeros=True)
    return keeping_rules(same)(local, conditions, exists, found)


def _attached_jvp(primals: Any, tangents: Any) -> tuple[_Found, _Found]:
    given, conditions, exists, _ = primals
    # Calling itself here makes x depend on θ below, so that higher derivatives are right too.
    x, value, distribution, multipliers = found = _attached(*primals)
    local = given.replace(x=x)
    point, is_smooth = local.origin, conditions.is_smooth

    def residuals(moved: LocalProblem) -> tuple[Array, ...]:
        """As θ moves, coordinates on active bounds follow them and the others stay."""
        moved, active = moved.replace(x=x), conditions.active
        place = following_bounds(moved, conditions, point)
        lagrangian, gradient = jax.value_and_grad(moved.lagrangian)(place, multipliers, active)
        return place, lagrangian, gradient, moved.active_values(place, active)

    # The partial derivatives in θ. The KKT system gives the step `back` that undoes the last two.
    _, (with_bounds, gain, gradient_dot, active_dot) = moving_jvp(residuals, (given,), tangents[:1])
    if exists is None:
        # Away from an optimum θ may change nothing, and a NaN needs a nonzero tangent to carry it.
        *_, dots = of_moving(lambda same: same, (given.objective,), (tangents[0].objective,))
        driver = sum((dot.sum().astype(gain.dtype) for dot in dots.values()), gain)
        gain = _nan_unless(is_smooth, jnp.where(is_smooth, gain, driver))
        right = jnp.where(is_smooth, gradient_dot, driver.astype(gradient_dot.dtype)), active_dot
        back, multipliers_back = solve_kkt(local, conditions, multipliers, right, jnp.nan)
        # If every coordinate is on a bound, no tangent passes through the solve to become NaN.
        motion = _nan_unless(is_smooth, with_bounds - back + jnp.where(is_smooth, 0, right[0]))
    else:
        gain = jnp.where(is_smooth, gain, 0)
        right = jnp.where(exists, gradient_dot, 0), jnp.where(exists, active_dot, 0)
        # The solve tests the Hessian again, and for a nearly singular one may disagree by rounding.
        back, multipliers_back = solve_kkt(local, conditions, multipliers, right, 0.0)
        motion = jnp.where(exists, with_bounds - back, 0)
    x_dot = jax.jvp(local.candidate, (point,), (motion,))[1]
    x_dot = _unknown_outside_chart(local, x_dot, gain) if exists is None else x_dot
    value_dot = (local.objective.sign * gain).astype(value.dtype)

    # A converged distribution sits on x, so its location moves with x and its spread not at all.
    last = as_family(distribution)
    chart = last.chart()
    relocated = jax.jvp(lambda mean: last.with_chart(mean, chart.scale), (chart.mean,), (motion,))
    return found, _Found(x_dot, value_dot, as_search(relocated[1]), -multipliers_back)


def _nan_unless(exists: Array, tangent: Array) -> Array:
    """The tangent if it exists, or NaN. A zero stays zero, so an unused output does no harm."""

    def solve(_: Any, b: Array) -> Array:
        return jnp.where(exists | (b == 0), b, jnp.nan)

    return lax.custom_linear_solve(lambda v: v, tangent, solve, symmetric=True)


def _is_charted(local: LocalProblem) -> Array:
    """Whether every real variable is in the chart."""
    if chart_size(local.start) == local.start.dimension:
        return jnp.asarray(True)
    continuous = local.start._continuous()
    marked = jax.tree.map(lambda moves, x: x * jnp.nan if moves else x, continuous, local.x)
    covered = local.replace(x=marked).candidate(lax.stop_gradient(local.origin))
    return ~jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(covered)]).any()


def _unknown_outside_chart(local: LocalProblem, x_dot: PyTree, driver: Array) -> PyTree:
    """NaN for every real variable if one is outside the chart, since its motion is unknown."""
    if chart_size(local.start) == local.start.dimension:
        return x_dot
    known = _is_charted(local)

    def guard(moves: bool, x: Array, dot: Array) -> Array:
        if not moves:
            return dot
        return _nan_unless(known, dot + jnp.where(known, 0, driver).astype(x.dtype))

    return jax.tree.map(guard, local.start._continuous(), local.x, x_dot)
