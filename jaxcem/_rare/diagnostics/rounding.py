"""How far an estimate may be off because its inputs or values are too coarse near the event.

Rounding moves the event's boundary by up to half a cell. The share of the failures that lie in one
cell is the chance that two of them are equal, so nothing need be known of how a family rounds.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.derivatives import can_trace
from jaxcem._core.frozen import flatten
from jaxcem._core.lanes import seldom
from jaxcem._families.base import Family, has_real_variables
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._rare.diagnostics.causes import Causes
from jaxcem._rare.estimators.base import Outcome
from jaxcem._rare.goals import Tail
from jaxcem._rare.limit_state import BORDERLINE_STEPS, spacing_of_ties

# The samples and the most important inputs that are compared pair by pair.
_SAMPLES, _INPUTS = 256, 8
# For one input's tail the bias equals the chance of a tie. For a sum of several it is higher.
_BIAS_A_TIE = 2


def bias_of_rounding(nominal: Family, found: Outcome, causes: Causes) -> Array:
    """As a share of the estimate."""
    failures, goal, log_mean = causes.failures, found.limit_state.goal, found.tally.log_mean
    is_tail, mean = isinstance(goal, Tail), found.failures.mean
    # Half of the samples within one float of the level are rounded to its wrong side.
    by_values = 0 * log_mean + (found.borderline / (2 * BORDERLINE_STEPS) if is_tail else 0)
    if not has_real_variables(nominal):
        return by_values
    weights = failures.weights
    if is_tail:
        is_flat = (log_mean > -1e-3) & (goal.level != 0) & (failures.value == goal.level).all()
        by_values = jnp.where(is_flat, 1, jnp.fmax(by_values, _by_inner_sums(nominal, found)))
        # Only those near the boundary can have been rounded across it.
        weights = jnp.where(failures.value < mean, 0, weights)
    ties = _chance_of_ties(nominal, causes, weights, found.draws[:_SAMPLES])
    # The bias scales with the integrand's relative spread, unless ties have hidden that too.
    variance = jnp.expm1((0 if is_tail else jnp.log(abs(mean))) - log_mean)
    effect = jnp.where(ties > 0.5, 1, jnp.sqrt(jnp.clip(variance, 0, 1)))
    return jnp.fmax(by_values, _BIAS_A_TIE * ties * effect)


def _by_inner_sums(nominal: Family, found: Outcome) -> Array | float:
    """The bias if failures tie although they have gradients, as after adding and removing 1e7."""
    limit_state = lax.stop_gradient(found.limit_state).replace(progress=None)
    failures, draws = lax.stop_gradient(found.failures.first(_SAMPLES)), found.draws[:_SAMPLES]
    leaves, structure = flatten(failures.x)
    flags = jax.tree.leaves(nominal._continuous())

    def slopes() -> Array:
        """The derivative at each failure, along the line to another."""

        def moved(share: Array) -> Array:
            shifted = (
                x + share.astype(x.dtype) * (jnp.roll(x, 1, 0) - x) if is_continuous else x
                for x, is_continuous in zip(leaves, flags, strict=True)
            )
            return limit_state.values(structure.unflatten(shifted))

        return jax.jacfwd(moved)(jnp.zeros((), nominal.dtype))

    if limit_state.objective.is_precise or not can_trace(slopes):
        return 0.0
    is_new = (failures.weights > 0) & ~jnp.tril(draws[:, None] == draws[None], -1).any(axis=1)

    def spacing(_: Array) -> Array:
        return spacing_of_ties(failures.value, is_new & (abs(slopes()) > 0))

    # Most functions have no ties, and are not called again.
    grid = spacing_of_ties(failures.value, is_new)
    grid = seldom(grid > 0, spacing, grid)
    is_near = limit_state.goal.level - failures.value < BORDERLINE_STEPS * grid
    return jnp.where(is_near, failures.weights, 0).sum() / (2 * BORDERLINE_STEPS)


def _chance_of_ties(nominal: Family, causes: Causes, weights: Array, draws: Array) -> Array:
    """The chance that two different draws are equal in an important input."""
    failures, scores, importance = causes
    leaves = [leaf.reshape(len(leaf), -1)[:_SAMPLES] for leaf in jax.tree.leaves(failures.x)]
    columns = jnp.concatenate([leaf.astype(nominal.dtype) for leaf in leaves], axis=1)
    flags = jax.tree.leaves(nominal._continuous())
    is_continuous = jnp.asarray(np.repeat(flags, [leaf.shape[1] for leaf in leaves]))
    weights, size = weights[:_SAMPLES], columns.shape[1]
    if (spread := nominal.spread()).shape == (size,):
        # A constant is always tied, and is exact.
        is_continuous &= spread > 0
    shares = jnp.full(size, 1 / size, weights.dtype) if importance is None else importance
    shares = jnp.where(is_continuous, shares.astype(weights.dtype), 0)
    leading, chosen = lax.top_k(shares, min(size, _INPUTS))
    columns, emphasis = columns[:, chosen].T, jnp.tile(weights, (len(chosen), 1))
    if scores is not None:
        # An input's rounding counts in the samples that it causes to fail.
        emphasis *= 0.1 + jnp.fmin(abs(scores[:_SAMPLES, chosen].T), 6).astype(weights.dtype) ** 4
    is_other = (draws[:, None] != draws[None])[None]
    pairs = jnp.where(is_other, emphasis[:, :, None] * emphasis[:, None], 0)
    ties = jnp.where(columns[:, :, None] == columns[:, None], pairs, 0).sum(axis=(1, 2))
    all_pairs = emphasis.sum(axis=1) ** 2 - (emphasis**2).sum(axis=1)
    return matmul(ties / nonzero(all_pairs), leading) * shares.sum() / nonzero(leading.sum())
