"""Whether rounding has kept an ill-conditioned fit from its minimum.

With nearly collinear columns, a descent may drop one as dependent, and never see what it would
gain. Or it follows the column to parameters so large that their rounding drowns the data. No probe
of the value shows either, but the Jacobian does.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.lanes import when
from jaxcem._local.jacobian import ScaledColumns, linearised, rounding_of
from jaxcem._numerics.linalg import Factored, matmul, nonzero, row_norms
from jaxcem._objective.local_problem import LocalProblem

# A step that would gain more than this many roundings was stopped by a bound or a kink instead.
_ROUNDINGS = 4
# As shares of `x_rounding`: the typical error, and a bias that all residuals share.
_USUAL_ERROR, _BIAS = 0.3, 0.1
# Rounding may move a variable by this share of its standard error, or by this share of its scale.
_OF_ERROR, _OF_SCALE = 0.25, 1e-3
# Parameters that cancel each other may leave the value this share above the least.
_OF_VALUE = 1e-3
# A dropped column's remainder of this many ulps may be only the data's rounding. Its gain then
# counts only above this F ratio.
_EXACT, _CHANCE = 2, 12
# A remainder is no rounding if it changes by under this share when x moves by this many ulps.
_REPEATED, _NUDGE = 0.2, 200
# A loop of unknown length counts as this many operations.
_MOST_OPERATIONS = 10_000


class FitRounding(NamedTuple):
    # The step to the minimum that rounding kept the descent from taking.
    missed_step: Array
    # How far rounding may have moved each variable; 0 where that is negligible.
    drift: Array
    # The variables that are nearly dependent, and so may hide a lower value.
    hides_gain: Array

    @classmethod
    def of(
        cls,
        local: LocalProblem,
        roots: Array,
        weights: Array,
        columns: ScaledColumns,
        factored: Factored,
        count: Array,
    ) -> Self:
        """The value is the sum of the squares of `roots`, of which `count` are data.

        The roots are the last row of what was `factored`. `weights` are their derivatives in the
        residuals.
        """
        point, inverse, is_kept = local.origin, factored.inverse[:-1], factored.is_independent
        error, size = columns.x_rounding(point), nonzero(row_norms(roots))
        terms = columns.lengths * point
        # Errors build up over the function's operations like a random walk.
        operations = jnp.minimum(local.objective.operations, _MOST_OPERATIONS).astype(point.dtype)
        jitter = local.eps * (1 + jnp.sqrt(operations) / 4)
        # Gains are shares of the value. The floor is the rounding if no parameters cancelled.
        errors = jnp.stack([error, jitter * row_norms(matmul(terms, columns.rows))])
        rounding, floor = rounding_of(jnp.ones_like(size), errors / size)

        along = factored.factor[-1] / size
        missed = jnp.where(matmul(along, along) <= _ROUNDINGS * rounding, along, 0)
        basis = jnp.where(is_kept[:, None], inverse * columns.per_length[None], 0)
        step = -size * matmul(missed, basis)
        drift = jnp.hypot(step, _USUAL_ERROR * error * row_norms(basis.T) / nonzero(count) ** 0.5)
        matters = (floor < 1) & (drift > _OF_SCALE * jnp.maximum(abs(point), local.unit))
        excess = matmul(missed, missed) + jnp.square(_BIAS * error / size)
        is_short = excess > jnp.maximum(_OF_VALUE, _ROUNDINGS * floor)
        cancels = is_short & (abs(terms) >= abs(terms).max() / 10)

        def wrongly_dropped(_: Array) -> Array:
            # A relative nudge changes only the rounding: terms that cancel still do.
            nudged = jnp.where(local.unit > 0, point * (1 + _NUDGE * local.eps), point)
            again = linearised(local, local.clipped(nudged)).jacobian * weights[None]
            again *= columns.per_length[:, None]
            rows, again = (matmul(inverse, a) for a in (columns.rows, again))
            return _wrongly_dropped(factored, rows, again, roots / size, count, floor)

        has_dropped = (~is_kept & (columns.lengths > 0)).any()
        is_dropped = when(has_dropped, wrongly_dropped, jnp.zeros_like(is_kept))
        return cls(step, jnp.where(matters, drift, 0), cancels | is_dropped)

    def unsettled(self, errors: Array) -> Array:
        """The variables that rounding has kept from the minimum, given their standard errors."""
        return self.hides_gain | (self.drift > _OF_ERROR * jnp.fmax(errors, 0))


def _wrongly_dropped(
    factored: Factored, rows: Array, again: Array, roots: Array, count: Array, floor: Array
) -> Array:
    """The variables of columns that were dropped as dependent, but would lower the value.

    `rows` are the orthonormal rows, and the remainders of the dropped columns. `again` is the same
    at the nudged point. The roots have a length of 1.
    """
    is_kept, inverse = factored.is_independent[:, None], factored.inverse[:-1]
    kept, rest = jnp.where(is_kept, rows, 0), jnp.where(is_kept, 0, rows)
    # A second pass removes what the rounding of the first left along the kept rows.
    rest = jnp.vstack([rest, jnp.where(is_kept, 0, again - rows), roots])
    rest -= matmul(matmul(rest, kept.T), kept)
    (remainders, changes), left = map(ScaledColumns.of, jnp.split(rest[:-1], 2)), rest[-1]

    is_genuine = remainders.lengths > _EXACT * jnp.finfo(rows.dtype).eps * row_norms(inverse)
    is_genuine &= changes.lengths < _REPEATED * remainders.lengths
    gains = jnp.square(matmul(remainders.rows, left))
    spare = count - is_kept.sum(dtype=count.dtype) - 1
    is_beyond_chance = gains * spare > _CHANCE * (matmul(left, left) - gains)
    # A fit that is exact has nothing to gain.
    falls = (is_genuine & (floor < 1)) | (is_beyond_chance & (gains > floor))
    return (falls[:, None] & (abs(inverse) > _OF_SCALE)).any(axis=0)
