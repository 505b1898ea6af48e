"""Levenberg–Marquardt: Gauss–Newton steps in a trust region, after Moré (1978).

Each variable is scaled by the greatest length that its column of the Jacobian has had, and the
residuals by their own length, so that no unit matters.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.lanes import select, varying_like
from jaxcem._local.descent import FIRST_RADIUS, Descent, Iterate
from jaxcem._local.jacobian import ScaledColumns, linearised, rounding_of
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._numerics.linalg import gram_schmidt, matmul, nonzero, row_norms
from jaxcem._objective.local_problem import LocalProblem

# Newton's iterations for the damping that puts a step on the region's edge.
_DAMPINGS = 3
# The region shrinks after a step that gains less than the first share of what was predicted, and
# grows after one that gains more than the second.
_POOR, _GOOD = 0.25, 0.75


class GaussNewtonIterate(Iterate):
    scales: Array
    # With J = QR in those scales, a row of Rᵀ for each variable, and Qᵀ times the residuals.
    factor: Array
    projection: Array
    radius: Array
    damping: Array
    step: Array


class GaussNewton(Descent[GaussNewtonIterate]):
    def start(self, point: Array) -> GaussNewtonIterate:
        zeros = jnp.zeros_like(point)
        return GaussNewtonIterate(
            **self._unevaluated(point),
            scales=zeros,
            factor=jnp.diag(zeros),
            projection=zeros,
            radius=zeros[0],
            damping=zeros[0],
            step=zeros,
        )

    def attempt(
        self, local: LocalProblem, old: GaussNewtonIterate, is_active: Array | bool = True
    ) -> tuple[GaussNewtonIterate, Evaluation]:
        point = jnp.clip(old.point + old.step, *self._bounds)
        residuals, jacobian, _ = linearised(local, point)
        assert local.objective.loss is not None
        value = local.objective.loss.total(residuals)
        roots, weights = local.objective.loss.roots_and_derivatives(residuals.astype(point.dtype))
        modelled = self._modelled(old, point, value, roots, jacobian * weights[None])
        new = select(value < old.value, modelled, old)

        moved = (point - old.point) * old.scales
        predicted, length = _predicted(old, point - old.point), row_norms(moved)
        ratio = (old.value - value).astype(point.dtype) / nonzero(predicted)
        radius = jnp.where(ratio > _GOOD, jnp.maximum(old.radius, 2 * length), old.radius)
        radius = jnp.where(ratio >= _POOR, radius, row_norms(old.step * old.scales) / 4)
        first_radius = FIRST_RADIUS * row_norms(self._unit * new.scales)
        radius = jnp.where(old.attempts == 0, first_radius, radius)
        step, damping = self._step(new, nonzero(radius))

        # Take one more step after the gain is lost in rounding, since that still improves x.
        was_last = (old.attempts > 0) & _is_stationary(old) & _is_stationary(new)
        fall = jnp.where(value < old.value, old.value - value, 0)
        is_hopeless = abs(predicted).astype(fall.dtype) <= self._eps * old.value / 10
        gain = jnp.maximum(fall, _predicted(new, step).astype(fall.dtype))
        return new.replace(
            gain=jnp.where(fall > 0, gain, old.gain),
            attempts=old.attempts + 1,
            is_done=was_last | (is_hopeless & (fall == 0)) | ~self._moves(new.point, step),
            radius=radius,
            damping=damping,
            step=step,
        ), local.evaluation(point, value, is_active)

    def _modelled(
        self, old: GaussNewtonIterate, point: Array, value: Array, residuals: Array, jacobian: Array
    ) -> GaussNewtonIterate:
        columns, size = ScaledColumns.of(jacobian), row_norms(residuals)
        scales, residuals = jnp.maximum(old.scales, columns.lengths), residuals / nonzero(size)
        is_free = ~self._is_blocked(point, -matmul(columns.rows, residuals))
        free = columns._replace(rows=jnp.where(is_free[:, None], columns.rows, 0))
        factor = free.factored(residuals).factor
        return old.replace(
            point=point,
            value=value,
            is_feasible=jnp.asarray(True),
            rounding=rounding_of(value, columns.x_rounding(point)),
            scales=scales,
            factor=factor[:-1] * (columns.lengths / nonzero(scales))[:, None],
            projection=size * factor[-1],
        )

    def _step(self, iterate: GaussNewtonIterate, radius: Array) -> tuple[Array, Array]:
        """The best step within the radius, and its damping."""
        count, least = len(iterate.point), self._eps**2
        identity, size = jnp.eye(count, dtype=radius.dtype), nonzero(row_norms(iterate.projection))
        right = jnp.concatenate([iterate.projection / size, 0 * iterate.projection])

        def solved(_: int, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            step, damping, is_held = last
            factor = jnp.where(is_held[:, None], 0, iterate.factor)
            rows = jnp.vstack([jnp.hstack([factor, jnp.sqrt(damping) * identity]), right])
            inverse = gram_schmidt(rows, count).inverse
            step, length = size * inverse[-1], nonzero(row_norms(inverse[-1]))
            sensitivity = jnp.square(row_norms(matmul(inverse[:-1], inverse[-1] / length)))
            damping += (size * length / radius - 1) / nonzero(sensitivity)
            is_held |= self._is_blocked(iterate.point, step)
            return step, jnp.clip(jnp.nan_to_num(damping), least, 1 / least), is_held

        first = 0 * iterate.step, jnp.maximum(iterate.damping, least), self._unit == 0
        step, damping, _ = lax.fori_loop(0, _DAMPINGS, solved, varying_like(first, iterate, radius))
        step *= jnp.minimum(1, radius / nonzero(row_norms(step)))
        return jnp.where(iterate.scales > 0, step / nonzero(iterate.scales), 0), damping


def _predicted(iterate: GaussNewtonIterate, step: Array) -> Array:
    """The gain of a step if the residuals were linear."""
    change = matmul(step * iterate.scales, iterate.factor)
    return -matmul(change, 2 * iterate.projection + change)


def _is_stationary(iterate: GaussNewtonIterate) -> Array:
    """Whether even the undamped step would gain no more than rounding."""
    gain = matmul(iterate.projection, iterate.projection)
    return gain.astype(iterate.rounding.dtype) <= iterate.rounding
