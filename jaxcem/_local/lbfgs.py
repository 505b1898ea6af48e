"""Projected L-BFGS within bounds, with backtracking and a step limit that grows as it is reached.

Steps and gradients are in widths of the start.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._core.lanes import select
from jaxcem._local.descent import FIRST_RADIUS, Descent, Iterate
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._numerics.linalg import matmul, nonzero, row_norms
from jaxcem._objective.local_problem import LocalProblem

_PAIRS = 16
# A rejected step is shortened to between these shares. Under negative curvature it grows instead.
_LEAST_SHARE, _MOST_SHARE, _GROWTH = 0.1, 0.5, 2


class InverseHessian(Frozen):
    """The last steps s and changes of gradient y, in the compact form of Byrd et al. (1994).

    Optax's two loops over the pairs take several times as long as a cheap objective does.
    """

    steps: Array
    changes: Array
    # The inverse of the triangle of products s_i · y_j, where pair i is no newer than pair j.
    inverse: Array
    curvatures: Array
    size: Array
    pairs: Array

    @classmethod
    def empty(cls, like: Array) -> Self:
        rows, square = (jnp.zeros((_PAIRS, n), like.dtype) for n in (len(like), _PAIRS))
        return cls(rows, rows, square, square[0], square[0, 0], jnp.int32(0))

    def times(self, v: Array) -> Array:
        alphas = matmul(self.inverse, matmul(self.steps, v))
        first = self.size * (v - matmul(alphas, self.changes))
        betas = matmul(self.curvatures * alphas - matmul(self.changes, first), self.inverse)
        return first + matmul(betas, self.steps)

    def updated(self, step: Array, change: Array, is_used: Array) -> Self:
        """With this pair in place of the oldest. Its curvature must be above 0."""
        is_new = (jnp.arange(_PAIRS, dtype=jnp.int32) == self.pairs % _PAIRS) & is_used
        curvature, length = matmul(step, change), row_norms(change)
        kept = jnp.where(is_new[:, None] | is_new[None], 0, self.inverse)
        column = jnp.where(is_new, 1, -matmul(kept, matmul(self.steps, change))) / curvature
        return type(self)(
            steps=jnp.where(is_new[:, None], step[None], self.steps),
            changes=jnp.where(is_new[:, None], change[None], self.changes),
            inverse=jnp.where(is_new[None], column[:, None], kept),
            curvatures=jnp.where(is_new, curvature, self.curvatures),
            size=jnp.where(is_used, matmul(step, change / length) / length, self.size),
            pairs=self.pairs + is_used.astype(jnp.int32),
        )

    def forgotten(self, condition: Array) -> Self:
        inverse, pairs = jnp.where(condition, 0, self.inverse), jnp.where(condition, 0, self.pairs)
        return self.replace(inverse=inverse, pairs=pairs)


class LBFGSIterate(Iterate):
    # Scaled, but not made finite, so that a NaN or an infinity shows in what is reported.
    gradient: Array
    # Of constraints that have no derivative, and so can only reject a trial.
    violation: Array
    model: InverseHessian
    step: Array
    radius: Array


class LBFGS(Descent[LBFGSIterate]):
    def start(self, point: Array) -> LBFGSIterate:
        fields, zeros = self._unevaluated(point), jnp.zeros_like(point)
        return LBFGSIterate(
            **fields,
            gradient=zeros,
            violation=fields["value"],
            model=InverseHessian.empty(point),
            step=zeros,
            radius=zeros[0] + FIRST_RADIUS,
        )

    def attempt(
        self, local: LocalProblem, old: LBFGSIterate, is_active: Array | bool = True
    ) -> tuple[LBFGSIterate, Evaluation]:
        point = jnp.clip(old.point + self._unit * old.step, *self._bounds)
        value, gradient = jax.value_and_grad(local.__call__)(point)
        given, last_given = self._scaled(gradient), old.gradient
        gradient = self._made_finite(given, value)
        old = old.replace(gradient=self._made_finite(last_given, old.value))
        trial = local.evaluation(point, value, is_active)
        violation = jnp.zeros_like(value) if trial.violations is None else trial.violations[0]
        is_lower = (value < old.value) & (violation <= old.violation)
        is_accepted = is_lower | ((violation < old.violation) & (value < jnp.inf))

        moved = (point - old.point) * self._per_unit
        step, change = self._pair(old, moved, gradient)
        curves_up = matmul(step, change) > self._eps * row_norms(change)
        model = old.model.updated(step, change, is_accepted & curves_up)
        new = old.replace(point=point, value=value, gradient=gradient, violation=violation)
        new = select(is_accepted, new, old)
        was_limited = is_accepted & (abs(old.step).max() > 0.99 * old.radius)
        new = new.replace(radius=jnp.where(was_limited, _GROWTH * old.radius, old.radius))

        downhill = self._within_bounds(new, -new.gradient)
        full = self._within_bounds(new, model.times(downhill))
        full = jnp.where(curves_up, full, self._within_bounds(new, _GROWTH * moved))
        shorter = self._share(old, moved, value) * old.step
        limited = full * jnp.minimum(1, new.radius / nonzero(abs(full).max()))
        step = jnp.where(is_accepted, limited, shorter)

        # When the model leads nowhere, the plain gradient is all that is left to try.
        is_lost = ~self._leads_down(new, step)
        steepest = downhill / nonzero(abs(downhill).max()) * FIRST_RADIUS
        step = jnp.where(is_lost, steepest, step)
        is_done = (is_lost & ~is_accepted & (model.pairs == 0)) | ~self._leads_down(new, step)
        # Just past a steep wall the model predicts far too little, so the last gain counts too.
        gain = jnp.maximum(-matmul(full, new.gradient).astype(value.dtype), old.value - value)
        gain = jnp.where(is_accepted, gain, old.gain)
        of_x = matmul(abs(new.gradient), abs(new.point) * self._per_unit).astype(value.dtype)
        return new.replace(
            gradient=jnp.where(is_accepted, given, last_given),
            is_feasible=(new.value < jnp.inf) & (new.violation <= 0),
            gain=jnp.where(is_lost | (is_accepted & ~curves_up), jnp.inf, gain),
            rounding=self._eps * (abs(new.value) + of_x),
            attempts=old.attempts + 1,
            is_done=is_done,
            model=model.forgotten(is_lost),
            step=step,
        ), trial

    def gradient_norm(self, iterate: LBFGSIterate) -> Array:
        """The largest entry of the projected gradient; +inf if one is NaN."""
        sizes = abs(self._within_bounds(iterate, -iterate.gradient))
        return jnp.where(jnp.isnan(sizes), jnp.inf, sizes).max()

    def optimum(self, iterate: LBFGSIterate) -> Array:
        """Where the model puts it; NaN if the gradient is not 0 and no curvature is known yet."""
        downhill = self._within_bounds(iterate, -iterate.gradient)
        step = self._within_bounds(iterate, iterate.model.times(downhill))
        step = jnp.where(downhill.any() & ~step.any(), jnp.nan, step)
        return jnp.clip(iterate.point + self._unit * step, *self._bounds)

    def _pair(self, old: LBFGSIterate, moved: Array, gradient: Array) -> tuple[Array, Array]:
        """The pair (s, y), scaled so that |s| = 1, without the coordinates that bounds held."""
        is_held = (moved == 0) & self._is_blocked(old.point, -old.gradient)
        length = nonzero(row_norms(moved))
        return moved / length, jnp.where(is_held, 0, gradient - old.gradient) / length

    def _share(self, old: LBFGSIterate, moved: Array, value: Array) -> Array:
        """The share of a rejected step to try next, by quadratic interpolation."""
        slope, rise = matmul(moved, old.gradient), (value - old.value).astype(moved.dtype)
        return jnp.clip(jnp.nan_to_num(slope / (slope - rise) / 2), _LEAST_SHARE, _MOST_SHARE)

    def _within_bounds(self, iterate: LBFGSIterate, direction: Array) -> Array:
        is_pressed = self._is_blocked(iterate.point, -iterate.gradient)
        return jnp.where(is_pressed | self._is_blocked(iterate.point, direction), 0, direction)

    def _leads_down(self, iterate: LBFGSIterate, step: Array) -> Array:
        """Whether a trial could gain more than rounding."""
        slope, value = matmul(step, iterate.gradient), iterate.value
        is_steep = slope.astype(value.dtype) < -0.1 * jnp.finfo(value.dtype).eps * abs(value)
        return self._moves(iterate.point, self._unit * step) & is_steep
