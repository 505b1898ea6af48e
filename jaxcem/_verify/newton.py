"""Newton's method from the answer, as a test of the conditions of an optimum.

A small gradient proves little: on the floor of a narrow valley it is as small as at the optimum.
So each step computes the Hessian anew, in the basis that whitened the last one, which resolves
condition numbers beyond the float type's precision. Even so, a few ulps off the floor of a curved
valley the curvature along it can be a hundred times too large. So the method ends with a
*sidestep*: it moves along the flattest direction, returns to the floor, and takes a secant there.

Constraints enter through an augmented Lagrangian, the *merit*.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.frozen import Number
from jaxcem._core.lanes import select, varying_like
from jaxcem._methods import step
from jaxcem._methods.state import State
from jaxcem._numerics.linalg import conjugate_columns, matmul, nonzero, row_norms
from jaxcem._numerics.operators import MOST_DENSE
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._verify.neighbourhood import ValueScales

# With more than `MOST_DENSE` variables, the steps keep to a subspace of this dimension.
_PARTS = 8
# The gradients taken before the first step.
_FIRST_GRADIENTS = 3
# The penalty lets a first step violate a constraint by about this share of the start's width.
_FIRST_VIOLATION = 0.01
# The function counts as smooth if derivatives predict a step's change of value to this share.
_MISFIT = 0.3
# The length of the sidestep, in the variables' scales, and the most steps after it.
_SIDESTEP, _MOST_SIDESTEPS = 0.01, 6


class NewtonReport(NamedTuple):
    has_converged: Array
    # Whether the gradient is finite at the start's centre, but neither at the answer nor beside it.
    overflows: Array
    # The gain that the model predicts beyond the best value, and the distance to it in each
    # variable's scale. Both are 0 at a kink or a jump, or if the derivatives are wrong.
    predicted_gain: Array
    distances: Array
    # The variables of a direction in which the value does not change.
    is_undetermined: Array
    # Where the steps put the optimum; NaN if they cannot tell.
    optimum: Array

    @classmethod
    def none(cls, scale: Array) -> "NewtonReport":
        no, zeros = jnp.asarray(False), jnp.zeros_like(scale)
        return cls(no, no, jnp.zeros((), scale.dtype), zeros, scale < 0, zeros + jnp.nan)


class _WhitenedModel(NamedTuple):
    """A quadratic model of the merit. Its derivatives are in units of a gain that matters."""

    point: Array
    merit: Array
    # Columns in which the Hessian is about the identity, and the derivatives along them.
    basis: Array
    slopes: Array
    curvatures: Array


class _NewtonState(NamedTuple):
    state: State
    model: _WhitenedModel
    # The multipliers, divided by the penalty.
    shifts: Array
    # The share of the model's step to try; 0 to rebuild the model at the same point.
    length: Array
    # How far the best value lies above the model's point, as derivatives measure it.
    height: Array
    # The model at which the steps converged, and the number of steps since; -1 until then.
    converged: _WhitenedModel
    sidesteps: Array
    is_smooth: Array
    is_done: Array


def directions(variables: int) -> int:
    """The Hessian-vector products in a step. Each counts as an evaluation."""
    return variables if variables <= MOST_DENSE else _PARTS


def cost_of(steps: int, variables: int) -> int:
    return _FIRST_GRADIENTS + steps * (directions(variables) + 1)


def take_steps(
    local: LocalProblem, state: State, scale: Array, scales: ValueScales, evaluations: Number
) -> tuple[State, NewtonReport]:
    newton, limit = _NewtonSteps(local, scale, scales), state.evaluations + evaluations
    has_room = evaluations >= cost_of(1, len(scale))
    state = state._spending(jnp.where(has_room, _FIRST_GRADIENTS, 0))

    def goes_on(search: _NewtonState) -> Array:
        return has_room & ~search.is_done & (search.state.evaluations + newton.size < limit)

    end = lax.while_loop(goes_on, newton.attempt, varying_like(newton.start(state), local))
    has_converged = end.is_smooth & (end.sidesteps >= 0)
    gain, minimum, is_undetermined = newton.remaining(end)
    gain = (end.height + gain) * newton.unit
    if newton.is_constrained:
        gap = end.state.best_value.astype(scale.dtype) - end.model.merit
        gain = jnp.where(has_converged, gap, 0)
    distances = abs(minimum - local.point_of(end.state.best_x)) / nonzero(scale)
    return end.state, NewtonReport(
        has_converged=has_converged & (newton.size == len(scale)),
        overflows=newton.overflows,
        predicted_gain=jnp.where(end.is_smooth, gain, 0),
        distances=jnp.where(end.is_smooth & (scale > 0), distances, 0),
        is_undetermined=is_undetermined,
        optimum=jnp.where(end.is_smooth & has_room, minimum, jnp.nan),
    )


class _NewtonSteps:
    def __init__(self, local: LocalProblem, scale: Array, scales: ValueScales) -> None:
        dtype, point, (lower, upper) = scale.dtype, local.origin, local.bounds
        rounding, rise, worthwhile = (size.astype(dtype) for size in scales)
        self._local, self.size = local, directions(len(scale))
        self.unit = jnp.maximum(worthwhile, 1e-3 * rounding + jnp.finfo(dtype).tiny / local.eps)
        self._rounding = rounding / self.unit
        self.is_constrained = local.objective.is_constrained
        self._sidesteps = self.size == len(scale) and not self.is_constrained

        centre = jnp.where(scale > 0, local.start.chart().mean, point)
        places = jnp.stack([point, point + 1e-3 * (centre - point), centre])
        gradients = jnp.where(scale[None] > 0, jax.vmap(jax.grad(local.__call__))(places), 0)
        is_finite = jnp.isfinite(gradients).all(axis=1)
        self.overflows = ~is_finite[:2].any() & is_finite[2]
        gradient = jnp.nan_to_num(gradients[0])
        # A variable that is pushed against a bound stays where it is.
        room = jnp.where(gradient > 0, point - lower, upper - point)
        self._scale = jnp.where(room > 1e-3 * scale, scale, 0)
        self._basis = _first_basis(self._scale, gradient)
        if self.is_constrained:
            self._prepare_constraints(gradient, rise)

    def start(self, state: State) -> _NewtonState:
        zeros, no = jnp.zeros(self.size, self._scale.dtype), jnp.asarray(False)
        model = _WhitenedModel(self._local.origin, zeros[0], self._basis, zeros, zeros)
        shifts = jnp.zeros_like(self._per_length) if self.is_constrained else zeros[:0]
        return _NewtonState(state, model, shifts, zeros[0], zeros[0], model, jnp.int32(-1), ~no, no)

    def attempt(self, search: _NewtonState) -> _NewtonState:
        """One trial, and a new model there if it is accepted."""
        old, shifts, rounding = search.model, search.shifts, self._rounding
        is_aside, is_flattest = search.sidesteps >= 0, self._is_flattest(search.converged)
        is_held = is_aside & is_flattest
        sidestep = jnp.where(old.slopes > 0, -_SIDESTEP, _SIDESTEP) / self._lengths(old)
        move = jnp.where(is_held, 0, -search.length * old.slopes)
        move = jnp.where(is_held & (search.sidesteps == 0), sidestep, move)
        point = self._local.clipped(old.point + matmul(old.basis, move))
        (merit, value, excess), slopes, hessian = self._derivatives(point, old.basis, shifts)
        is_finite = jnp.isfinite(merit + slopes.sum() + hessian.sum())
        state, is_best = step.compare_one(search.state, self._local.evaluation(point, value))

        # Hermite's rule gives the change of value from the slopes and curvatures at both ends.
        rose, before = (merit - old.merit) / self.unit, matmul(old.slopes, move)
        after = matmul(slopes, move)
        bent, bends = matmul(old.curvatures, move**2), matmul(move, matmul(hessian, move))
        terms, is_anew = abs(before) + abs(after), search.length == 0
        is_measurable = ~is_anew & (terms + abs(rose) > 10 * rounding + 1)
        expected = (before + after) / 2 + (bent - bends) / 12
        misfit = abs(rose - expected)
        # At a kink the slope turns by more than the curvatures explain.
        misfit = jnp.maximum(misfit, after - before - 2 * jnp.maximum(abs(bent), abs(bends)))
        fits = misfit <= _MISFIT * terms + 3 * rounding
        is_smooth = jnp.where(is_measurable, fits, search.is_smooth) & is_finite
        is_smooth = jnp.where(is_aside, search.is_smooth, is_smooth)
        is_accepted = is_finite & (is_anew | is_aside | (rose <= 0.1 * before + 3 * rounding))
        fell = jnp.where(is_measurable, -rose, -expected)
        height = jnp.where(is_best, 0, search.height + jnp.where(is_accepted, fell, 0))

        new = select(is_accepted, self._whitened(point, merit, old.basis, slopes, hessian), old)
        free = jnp.where(is_held, 0, new.slopes)
        gain = matmul(free, free) / 2
        reach = abs(matmul(self._relative(new.basis), free)).max()
        is_least = (gain <= 0.3) | ((gain <= rounding) & (reach <= 1e-3))
        has_converged = is_least = is_least & is_accepted & ~is_anew & (search.sidesteps != 0)
        length = jnp.where(is_anew | is_aside, 1, 2 * search.length)
        length = jnp.minimum(length, 1 / jnp.maximum(reach, 1))
        length = jnp.where(is_accepted, length, search.length / 4)
        if self.is_constrained:
            cost = self._penalty * matmul(abs(excess - shifts), abs(excess) + abs(shifts))
            has_converged &= cost / self.unit <= (1 + rounding) / 4
            shifts, length = jnp.where(is_least, excess, shifts), jnp.where(is_least, 0, length)

        is_lost = ~is_smooth & (~is_measurable | (~is_finite & (search.length < 1e-3)))
        is_lost |= ~is_accepted & (is_aside | (search.length < self._local.eps))
        is_lost |= search.sidesteps >= _MOST_SIDESTEPS
        converged = select(is_aside, search.converged, new)
        return _NewtonState(
            state=state._spending(self.size),
            # A sidestep that did not find the valley's floor again is discarded.
            model=select(is_aside & is_lost, converged, new),
            shifts=shifts,
            length=length,
            height=jnp.where(is_aside, search.height, height),
            converged=converged,
            sidesteps=search.sidesteps + (is_aside | has_converged).astype(jnp.int32),
            is_smooth=is_smooth,
            is_done=is_lost | (has_converged & (is_aside | (not self._sidesteps))),
        )

    def remaining(self, end: _NewtonState) -> tuple[Array, Array, Array]:
        """The gain left after convergence, the optimum, and which variables are undetermined."""
        model, beside, is_flattest = end.converged, end.model, self._is_flattest(end.converged)
        # Slopes, distances and curvatures here are in the variables' scales.
        lengths = self._lengths(model)
        slopes, later = model.slopes / lengths, beside.slopes / self._lengths(beside)
        distance = abs((beside.point - model.point) / nonzero(self._scale)).max()
        way = jnp.where(slopes > 0, -1, 1).astype(slopes.dtype)
        secants = way * (later - slopes) / nonzero(distance)
        is_known = is_flattest & end.is_done & (end.sidesteps > 1) & (distance > _SIDESTEP / 2)
        # The secant is no curvature if there is a hump between the two points.
        expected = way * (slopes + later) / 2 * distance
        misfit = abs((beside.merit - model.merit) / self.unit - expected)
        is_known &= misfit <= _MISFIT * (abs(slopes) + abs(later)) * distance + 3 * self._rounding
        steps = -slopes / nonzero(jnp.maximum(secants, abs(slopes)))
        move = jnp.where(is_known, steps / lengths, -model.slopes)
        # A slope that is only rounding is not followed.
        move = jnp.where(abs(slopes) > 2 * self._rounding, move, 0)
        minimum = self._local.clipped(model.point + matmul(model.basis, move))
        is_level = is_known & (secants <= jnp.maximum(4 * self._rounding / _SIDESTEP, 0.1))
        shares = abs(self._relative(model.basis)) / lengths[None]
        is_undetermined = (is_level[None] & (shares > 0.01)).any(axis=1)
        return -matmul(move, model.slopes) / 2, minimum, is_undetermined

    def _relative(self, basis: Array) -> Array:
        return basis / nonzero(self._scale)[:, None]

    def _lengths(self, model: _WhitenedModel) -> Array:
        return nonzero(abs(self._relative(model.basis)).max(axis=0))

    def _is_flattest(self, model: _WhitenedModel) -> Array:
        return np.arange(self.size) == jnp.argmax(self._lengths(model))

    def _derivatives(self, point: Array, basis: Array, shifts: Array) -> tuple[Any, Array, Array]:
        """The merit with its other outputs, and the slopes and the Hessian in the basis."""
        is_free, at = self._scale > 0, jax.value_and_grad(self._merit, has_aux=True)
        ((merit, others), gradient), change = jax.linearize(lambda p: at(p, shifts), point)
        bent = jnp.where(is_free[:, None], jax.vmap(lambda v: change(v)[1], 1, 1)(basis), 0)
        slopes = matmul(jnp.where(is_free, gradient, 0), basis)
        return (merit, *others), slopes / self.unit, matmul(basis.T, bent) / self.unit

    def _whitened(
        self, point: Array, merit: Array, basis: Array, slopes: Array, hessian: Array
    ) -> _WhitenedModel:
        """The model in a new basis, damped by the rounding so that every step is finite."""
        relative = self._relative(basis)
        damping = jnp.maximum(self._rounding, 1e-8) * matmul(relative.T, relative)
        turn = conjugate_columns(jnp.nan_to_num(hessian) + damping)
        curvatures = jnp.sum(turn * matmul(hessian, turn), axis=0)
        return _WhitenedModel(point, merit, matmul(basis, turn), matmul(slopes, turn), curvatures)

    def _merit(self, point: Array, shifts: Array) -> tuple[Array, tuple[Array, Array]]:
        """The augmented Lagrangian; the plain value, and the shifts after a multiplier update."""
        value = self._local(point)
        if not self.is_constrained:
            return value.astype(point.dtype), (value, shifts)
        places = self._constraints(point) * self._per_length + shifts
        excess = jnp.where(places < self._lower, places - jnp.nan_to_num(self._lower), 0)
        excess = jnp.where(places > self._upper, places - self._upper, excess)
        excess = jnp.where(self._per_length > 0, excess, 0)
        penalty = self._penalty / 2 * jnp.sum((excess - shifts) * (excess + shifts))
        return value.astype(point.dtype) + penalty, (value, excess)

    def _constraints(self, point: Array) -> Array:
        return jnp.concatenate(self._local.constraint_parts(point)[:2])

    def _prepare_constraints(self, gradient: Array, rise: Array) -> None:
        """Scale each to the start's width, and tighten it so that the optimum is feasible."""
        local, unit = self._local, self._local.unit
        values, change = jax.linearize(self._constraints, local.origin)
        widths = self._basis * (unit / nonzero(self._scale))[:, None]
        lengths = jnp.nan_to_num(row_norms(jax.vmap(change, 1, 1)(widths)), posinf=0)
        self._per_length = jnp.where(lengths > 0, 1 / nonzero(lengths), 0)
        force = nonzero(jnp.maximum(row_norms(gradient * unit), 10 * rise))
        self._penalty = force / _FIRST_VIOLATION
        margin = self.unit * jnp.maximum(self._rounding, 1) / (4 * force)
        band = local.bands[: len(values)] * self._per_length
        is_equality = local.are_equalities[: len(values)]
        self._upper = jnp.where(is_equality, jnp.maximum(band - margin, 0), -margin)
        self._lower = jnp.where(is_equality, -self._upper, -jnp.inf)


def _first_basis(scale: Array, gradient: Array) -> Array:
    """The axes; or, for many variables, the gradient split by the decade of each entry's size."""
    if len(scale) <= MOST_DENSE:
        return jnp.diag(scale)
    scaled = scale * gradient
    scaled /= nonzero(abs(scaled).max())
    decades = jnp.minimum(-jnp.log10(nonzero(abs(scaled))), _PARTS - 1).astype(jnp.int32)
    parts = scaled[:, None] * jax.nn.one_hot(decades, _PARTS, dtype=scaled.dtype)
    return scale[:, None] * parts / nonzero(abs(parts).max(axis=0))[None]
