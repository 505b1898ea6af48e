"""Whether the float type can settle a fit, whose columns may be nearly dependent.

Such a fit goes wrong in two ways. A descent drops a column that it cannot tell from the others,
and never sees what that would gain. Or it follows the column to parameters so large that their
rounding drowns the data. No probe shows either, but the Jacobian does.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcem._numerics.linalg import matmul, nonzero, row_norms
from jaxcem._numerics.orthogonal import Factored
from jaxcem._run.objective.landscape import Landscape
from jaxcem._run.scaled_columns import ScaledColumns, rounding_of

# A step that would gain more than so many roundings was stopped by a bound or a kink instead.
_ROUNDINGS = 4
# The usual error of a rounding, as a share of the most.
_USUAL_ERROR = 0.3
# Rounding may move a variable by this share of its standard error, or by this share of its scale.
_OF_ERROR, _OF_SCALE = 0.25, 1e-3
# Parameters that cancel each other may leave the value this share above the least.
_OF_VALUE = 1e-3
# What is left of a dropped column may be all rounding. It then gains by chance, up to this F ratio.
_CHANCE = 12
# A loop of unknown length counts as so many operations.
_MOST_OPERATIONS = 10_000


class FitRounding(NamedTuple):
    # The step to the minimum that rounding kept the descent from taking.
    missed_step: Array
    # How far rounding may have moved each variable; 0 where that is of no account.
    drift: Array
    # The variables that are nearly dependent, and so may hide a lower value.
    hides_gain: Array

    @classmethod
    def of(
        cls,
        landscape: Landscape,
        roots: Array,
        columns: ScaledColumns,
        factored: Factored,
        count: Array,
    ) -> Self:
        """The value is the sum of the squares of `roots`, of which `count` are data."""
        point, inverse, is_kept = landscape.origin, factored.inverse, factored.is_independent
        blur, size, terms = columns.blur(point), nonzero(row_norms(roots)), columns.lengths * point
        # Errors build up over the function's operations like a random walk.
        operations = min(landscape.objective.operations, _MOST_OPERATIONS)
        jitter = float(jnp.finfo(point.dtype).eps) * (1 + operations**0.5 / 4)
        # Gains are shares of the value. The floor is the rounding if no parameters cancelled.
        blurs = jnp.stack([blur, jitter * row_norms(matmul(terms, columns.rows))])
        rounding, floor = rounding_of(jnp.ones_like(size), blurs / size)
        is_exact = floor >= 1

        along, remainders, left = _split(matmul(inverse, columns.rows), is_kept, roots / size)
        missed = jnp.where(matmul(along, along) <= _ROUNDINGS * rounding, along, 0)
        basis = jnp.where(is_kept[:, None], inverse * columns.per_length[None], 0)
        step = -size * matmul(missed, basis)
        drift = jnp.hypot(step, _USUAL_ERROR * blur * row_norms(basis.T) / nonzero(count) ** 0.5)
        matters = ~is_exact & (drift > _OF_SCALE * jnp.maximum(abs(point), landscape.unit))
        is_short = matmul(missed, missed) > jnp.maximum(_OF_VALUE, _ROUNDINGS * floor)
        cancels = is_short & (abs(terms) >= abs(terms).max() / 10)

        gains = jnp.square(matmul(remainders.rows, left))
        spare = count - is_kept.sum(dtype=count.dtype) - 1
        falls = (gains > floor) & (gains * spare > _CHANCE * (matmul(left, left) - gains))
        falls |= ~is_exact & (remainders.lengths > jitter * row_norms(inverse))
        is_dropped = (falls[:, None] & (abs(inverse) > _OF_SCALE)).any(axis=0)
        return cls(step, jnp.where(matters, drift, 0), cancels | is_dropped)

    def unsettled(self, errors: Array) -> Array:
        """The variables that rounding has kept from the minimum, given their standard errors."""
        return self.hides_gain | (self.drift > _OF_ERROR * jnp.fmax(errors, 0))


def _split(rows: Array, is_kept: Array, roots: Array) -> tuple[Array, ScaledColumns, Array]:
    """The parts of the roots along the kept rows; and what those leave of the others, and of them.

    The kept rows are orthonormal. This second pass removes what the first left by its own rounding.
    """
    kept = jnp.where(is_kept[:, None], rows, 0)
    others = jnp.vstack([rows - kept, roots])
    along = matmul(others, kept.T)
    others -= matmul(along, kept)
    return along[-1], ScaledColumns.of(others[:-1]), others[-1]
