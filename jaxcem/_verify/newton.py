"""The conditions of an optimum, tested by taking Newton's steps from the answer.

A gradient alone proves little: on the floor of a narrow valley it is as small as at the optimum.
Each step therefore finds the Hessian anew, in the basis that whitened the last one, which resolves
curvatures that differ by more than the float type's precision. Even so, a few ulps off the floor of
a curved valley the curvature along it can be a hundred times too large. So the last steps move
along the flattest direction, go down to the floor again, and compare the two slopes there.

Constraints enter as an augmented Lagrangian, whose least value lies beside the optimum's.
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
from jaxcem._verify.neighbourhood import Levels

# With more than `MOST_DENSE` variables, the steps are among this many parts of the gradient.
_PARTS = 8
# The gradients taken before the first step.
_FIRST_GRADIENTS = 3
# The penalty on a constraint lets a first step go about this share of the start's width outside.
_GIVE = 0.01
# Slopes and curvatures describe a step if they give its change of value to within this share.
_MISFIT = 0.3
# The move along the flattest direction, in the variables' scales, and the most steps after it.
_SIDESTEP, _MOST_SIDESTEPS = 0.01, 6


class Descent(NamedTuple):
    has_converged: Array
    # Whether the gradient is finite at the start's centre, but neither at the answer nor beside it.
    overflows: Array
    # What the derivatives promise beyond the best value, and how far away in each variable's
    # scale. Both are 0 at a kink or a jump, or if the derivatives are not those of the values.
    promised: Array
    distances: Array
    # The variables of a direction in which the value does not change.
    is_loose: Array
    # Where the steps put the optimum; NaN if they cannot tell.
    optimum: Array

    @classmethod
    def none(cls, scale: Array) -> "Descent":
        no = jnp.asarray(False)
        zeros = jnp.zeros_like(scale)
        return cls(no, no, jnp.zeros((), scale.dtype), zeros, scale < 0, zeros + jnp.nan)


class _Model(NamedTuple):
    """Values are in units of the least gain that matters."""

    point: Array
    merit: Array
    # Columns in which the Hessian is about the identity, and the derivatives along them.
    basis: Array
    slopes: Array
    curvatures: Array


class _Search(NamedTuple):
    state: State
    model: _Model
    # The multipliers, divided by the penalty.
    shifts: Array
    # The share of the model's step to try; 0 to find the model anew where it is.
    length: Array
    # By the slopes, how far the best point lies above the model's.
    height: Array
    # The model at which the steps converged, and the steps since; -1 until then.
    least: _Model
    sidesteps: Array
    is_smooth: Array
    is_done: Array


def directions(variables: int) -> int:
    """Each counts as an evaluation in a step, beside the value with its gradient."""
    return variables if variables <= MOST_DENSE else _PARTS


def cost_of(steps: int, variables: int) -> int:
    return _FIRST_GRADIENTS + steps * (directions(variables) + 1)


def descend(
    local: LocalProblem, state: State, scale: Array, levels: Levels, evaluations: Number
) -> tuple[State, Descent]:
    newton, limit = _Newton(local, scale, levels), state.evaluations + evaluations
    has_room = evaluations >= cost_of(1, len(scale))
    state = state._spending(jnp.where(has_room, _FIRST_GRADIENTS, 0))

    def goes_on(search: _Search) -> Array:
        return has_room & ~search.is_done & (search.state.evaluations + newton.size < limit)

    end = lax.while_loop(goes_on, newton.attempt, varying_like(newton.start(state), local))
    has_converged = end.is_smooth & (end.sidesteps >= 0)
    gain, minimum, is_loose = newton.remaining(end)
    promised = (end.height + gain) * newton.unit
    if newton.is_constrained:
        gap = end.state.best_value.astype(scale.dtype) - end.model.merit
        promised = jnp.where(has_converged, gap, 0)
    distances = abs(minimum - local.replace(x=end.state.best_x).origin) / nonzero(scale)
    return end.state, Descent(
        has_converged=has_converged & (newton.size == len(scale)),
        overflows=newton.overflows,
        promised=jnp.where(end.is_smooth, promised, 0),
        distances=jnp.where(end.is_smooth & (scale > 0), distances, 0),
        is_loose=is_loose,
        optimum=jnp.where(end.is_smooth & has_room, minimum, jnp.nan),
    )


class _Newton:
    """The steps, on one local problem."""

    def __init__(self, local: LocalProblem, scale: Array, levels: Levels) -> None:
        dtype, point, (lower, upper) = scale.dtype, local.origin, local.bounds
        rounding, rise, worthwhile = (level.astype(dtype) for level in levels)
        self._landscape, self.size = local, directions(len(scale))
        self._eps = float(jnp.finfo(dtype).eps)
        self.unit = jnp.maximum(worthwhile, 1e-3 * rounding + jnp.finfo(dtype).tiny / self._eps)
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

    def start(self, state: State) -> _Search:
        zeros, no = jnp.zeros(self.size, self._scale.dtype), jnp.asarray(False)
        model = _Model(self._landscape.origin, zeros[0], self._basis, zeros, zeros)
        shifts = jnp.zeros_like(self._per_length) if self.is_constrained else zeros[:0]
        return _Search(state, model, shifts, zeros[0], zeros[0], model, jnp.int32(-1), ~no, no)

    def attempt(self, search: _Search) -> _Search:
        """One trial, and a new model there if it is accepted."""
        old, shifts, rounding = search.model, search.shifts, self._rounding
        is_aside, is_flattest = search.sidesteps >= 0, self._is_flattest(search.least)
        is_held = is_aside & is_flattest
        sidestep = jnp.where(old.slopes > 0, -_SIDESTEP, _SIDESTEP) / self._lengths(old)
        move = jnp.where(is_held, 0, -search.length * old.slopes)
        move = jnp.where(is_held & (search.sidesteps == 0), sidestep, move)
        point = jnp.clip(old.point + matmul(old.basis, move), *self._landscape.bounds)
        (merit, value, excess), slopes, hessian = self._derivatives(point, old.basis, shifts)
        is_finite = jnp.isfinite(merit + slopes.sum() + hessian.sum())
        state, is_best = step.compare_one(search.state, self._landscape.evaluation(point, value))

        # Hermite's rule gives the change of value from the slopes and curvatures at both ends.
        rose, before = (merit - old.merit) / self.unit, matmul(old.slopes, move)
        after = matmul(slopes, move)
        bent, bends = matmul(old.curvatures, move**2), matmul(move, matmul(hessian, move))
        terms, is_anew = abs(before) + abs(after), search.length == 0
        is_telling = ~is_anew & (terms + abs(rose) > 10 * rounding + 1)
        expected = (before + after) / 2 + (bent - bends) / 12
        misfit = abs(rose - expected)
        # At a kink the slope turns by more than the curvatures explain.
        misfit = jnp.maximum(misfit, after - before - 2 * jnp.maximum(abs(bent), abs(bends)))
        fits = misfit <= _MISFIT * terms + 3 * rounding
        is_smooth = jnp.where(is_telling, fits, search.is_smooth) & is_finite
        is_smooth = jnp.where(is_aside, search.is_smooth, is_smooth)
        is_accepted = is_finite & (is_anew | is_aside | (rose <= 0.1 * before + 3 * rounding))
        fell = jnp.where(is_telling, -rose, -expected)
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

        is_lost = ~is_smooth & (~is_telling | (~is_finite & (search.length < 1e-3)))
        is_lost |= ~is_accepted & (is_aside | (search.length < self._eps))
        is_lost |= search.sidesteps >= _MOST_SIDESTEPS
        least = select(is_aside, search.least, new)
        return _Search(
            state=state._spending(self.size),
            # A sidestep that has not found the floor again shows nothing.
            model=select(is_aside & is_lost, least, new),
            shifts=shifts,
            length=length,
            height=jnp.where(is_aside, search.height, height),
            least=least,
            sidesteps=search.sidesteps + (is_aside | has_converged).astype(jnp.int32),
            is_smooth=is_smooth,
            is_done=is_lost | (has_converged & (is_aside | (not self._sidesteps))),
        )

    def remaining(self, end: _Search) -> tuple[Array, Array, Array]:
        """What is left to gain where the steps converged, where, and which variables are loose."""
        least, beside, is_flattest = end.least, end.model, self._is_flattest(end.least)
        # Slopes, distances and curvatures here are by the variables' scales.
        lengths = self._lengths(least)
        slopes, later = least.slopes / lengths, beside.slopes / self._lengths(beside)
        distance = abs((beside.point - least.point) / nonzero(self._scale)).max()
        way = jnp.where(slopes > 0, -1, 1).astype(slopes.dtype)
        secants = way * (later - slopes) / nonzero(distance)
        is_known = is_flattest & end.is_done & (end.sidesteps > 1) & (distance > _SIDESTEP / 2)
        # Across a hump, the two slopes say nothing of what lies between them.
        expected = way * (slopes + later) / 2 * distance
        misfit = abs((beside.merit - least.merit) / self.unit - expected)
        is_known &= misfit <= _MISFIT * (abs(slopes) + abs(later)) * distance + 3 * self._rounding
        steps = -slopes / nonzero(jnp.maximum(secants, abs(slopes)))
        move = jnp.where(is_known, steps / lengths, -least.slopes)
        # Along a direction that has no effect, all that is left of a slope is its rounding.
        move = jnp.where(abs(slopes) > 2 * self._rounding, move, 0)
        minimum = jnp.clip(least.point + matmul(least.basis, move), *self._landscape.bounds)
        is_level = is_known & (secants <= jnp.maximum(4 * self._rounding / _SIDESTEP, 0.1))
        shares = abs(self._relative(least.basis)) / lengths[None]
        is_loose = (is_level[None] & (shares > 0.01)).any(axis=1)
        return -matmul(move, least.slopes) / 2, minimum, is_loose

    def _relative(self, basis: Array) -> Array:
        return basis / nonzero(self._scale)[:, None]

    def _lengths(self, model: _Model) -> Array:
        return nonzero(abs(self._relative(model.basis)).max(axis=0))

    def _is_flattest(self, model: _Model) -> Array:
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
    ) -> _Model:
        """With as much curvature added as rounding hides, so that no step is endless."""
        relative = self._relative(basis)
        damping = jnp.maximum(self._rounding, 1e-8) * matmul(relative.T, relative)
        turn = conjugate_columns(jnp.nan_to_num(hessian) + damping)
        curvatures = jnp.sum(turn * matmul(hessian, turn), axis=0)
        return _Model(point, merit, matmul(basis, turn), matmul(slopes, turn), curvatures)

    def _merit(self, point: Array, shifts: Array) -> tuple[Array, tuple[Array, Array]]:
        """Also the value, and the shifts that the multipliers' update would give."""
        value = self._landscape(point)
        if not self.is_constrained:
            return value.astype(point.dtype), (value, shifts)
        places = self._constraints(point) * self._per_length + shifts
        excess = jnp.where(places < self._lower, places - jnp.nan_to_num(self._lower), 0)
        excess = jnp.where(places > self._upper, places - self._upper, excess)
        excess = jnp.where(self._per_length > 0, excess, 0)
        penalty = self._penalty / 2 * jnp.sum((excess - shifts) * (excess + shifts))
        return value.astype(point.dtype) + penalty, (value, excess)

    def _constraints(self, point: Array) -> Array:
        return jnp.concatenate(self._landscape.constraint_parts(point)[:2])

    def _prepare_constraints(self, gradient: Array, rise: Array) -> None:
        """Each is measured in widths of the start, and held a little inside its limits."""
        local, unit = self._landscape, self._landscape.unit
        limits, change = jax.linearize(self._constraints, local.origin)
        widths = self._basis * (unit / nonzero(self._scale))[:, None]
        lengths = jnp.nan_to_num(row_norms(jax.vmap(change, 1, 1)(widths)), posinf=0)
        self._per_length = jnp.where(lengths > 0, 1 / nonzero(lengths), 0)
        force = nonzero(jnp.maximum(row_norms(gradient * unit), 10 * rise))
        self._penalty = force / _GIVE
        margin = self.unit * jnp.maximum(self._rounding, 1) / (4 * force)
        band = local.bands[: len(limits)] * self._per_length
        is_equality = local.are_equalities[: len(limits)]
        self._upper = jnp.where(is_equality, jnp.maximum(band - margin, 0), -margin)
        self._lower = jnp.where(is_equality, -self._upper, -jnp.inf)


def _first_basis(scale: Array, gradient: Array) -> Array:
    """The axes; or, for many variables, the gradient in parts, one for each decade of size."""
    if len(scale) <= MOST_DENSE:
        return jnp.diag(scale)
    slopes = scale * gradient
    slopes /= nonzero(abs(slopes).max())
    decades = jnp.minimum(-jnp.log10(nonzero(abs(slopes))), _PARTS - 1).astype(jnp.int32)
    parts = slopes[:, None] * jax.nn.one_hot(decades, _PARTS, dtype=slopes.dtype)
    return scale[:, None] * parts / nonzero(abs(parts).max(axis=0))[None]
