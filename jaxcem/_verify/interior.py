"""Whether the feasible set has an interior near the answer, judged by random probes.

A sampler cannot travel along a surface, such as `abs(h(x)) <= 0`. It stops wherever rounding first
puts a sample on it, and that looks just like convergence.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.lanes import varying_like
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import matmul
from jaxcem._numerics.streams import Stream
from jaxcem._objective.local_problem import LocalProblem

# Probes are drawn in blocks of antithetic pairs. They call only the constraint.
_BLOCKS, _PAIRS = 16, 8
# Their distance, as a power of the machine epsilon: 5e-4 of a coordinate in float32.
_REACH = 0.475
# With more constraints than this, pairs of them are not tested.
_MOST_PAIRED = 256


def lacks_interior(local: LocalProblem, state: State, is_active: Array) -> Array:
    """Whether some constraint, or pair of them, is violated by every probe near the best point.

    A sharp corner can do that too, so the search must also never have been deep inside.
    """
    point, objective = local.origin, local.objective
    size = jnp.maximum(abs(point), jnp.minimum(local.unit, abs(point).max()))
    reach = jnp.where(local.unit > 0, size, 0) * local.eps**_REACH
    key = streams.subkey(state._key, Stream.PROBES)

    def probe(block: Array) -> tuple[Array, Array]:
        z = streams.normal(streams.subkey(key, block), (len(point), _PAIRS), point.dtype)
        points = local.clipped(point[:, None] + reach[:, None] * jnp.hstack([z, -z]))
        candidates = jax.vmap(local.candidate, 1)(points)
        values = objective.inequalities(objective.improved(candidates, is_active), is_active)
        # NaN counts as met: outside its domain a constraint says nothing of the set's width.
        met = (~(values > 0)).astype(values.dtype)
        together = matmul(met.T, met) if met.shape[1] <= _MOST_PAIRED else met.sum(axis=0)
        return together, jnp.where(values > 0, values, 0).max(axis=1)

    together, violations = lax.map(probe, varying_like(jnp.arange(_BLOCKS), point))
    assert state.ranking.penalty is not None
    never_deep = state.ranking.penalty.widest_margin < violations.mean()
    return (together.sum(axis=0) == 0).any() & never_deep
