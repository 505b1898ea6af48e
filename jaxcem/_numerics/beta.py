"""The logit y of a Beta(a, b) variable: its density, and its normal score.

The density of y is log-concave, so a fixed quadrature gives each tail. Unlike JAX's `betainc`, this
has derivatives in a and b, does not underflow, and keeps its digits in float32 for large a and b.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, logsumexp

from jaxcem._numerics import truncated

# The double-exponential rule of Takahasi and Mori (1974) for an integral from 0 to infinity.
_PLACES, _SPACING = np.linspace(-3.2, 6.2, 48, retstep=True)
_NODES = np.exp(_PLACES - np.exp(-_PLACES))
_LOG_WEIGHTS = np.log(_SPACING * _NODES * (1 + np.exp(-_PLACES)))
_NEWTON_STEPS = 7


@jax.jit
def log_density(y: Array, a: Array, b: Array) -> Array:
    return _log_height(y - jnp.log(a / b), a, b) - jnp.logaddexp(*_log_halves(a, b))


@jax.jit
def score_of_logit(y: Array, a: Array, b: Array) -> Array:
    offset, log_total = y - jnp.log(a / b), jnp.logaddexp(*_log_halves(a, b))
    side, a, b = _turned(offset >= 0, a, b)
    beyond = _log_area(side * offset, a, b) - log_total
    return side * truncated.score_of_tails(jnp.log(-jnp.expm1(beyond)), beyond)


@jax.jit
def logit_of_score(score: Array, a: Array, b: Array) -> Array:
    below, above = _log_halves(a, b)
    mode, log_total = jnp.log(a / b), jnp.logaddexp(below, above)
    side, a, b = _turned(log_ndtr(-score) + log_total <= above, a, b)
    wanted = log_ndtr(-side * score) + log_total

    def improved(offset: Array, wanted: Array, a: Array, b: Array) -> Array:
        # The tail's logarithm is concave, so Newton's method is safe.
        area = _log_area(offset, a, b)
        reach = lax.stop_gradient(jnp.exp(area - _log_height(offset, a, b)))
        return offset + (area - wanted) * reach

    still = lax.stop_gradient((wanted, a, b))
    guess = lax.stop_gradient(abs(score) * jnp.sqrt(1 / a + 1 / b))
    offset = lax.fori_loop(
        0, _NEWTON_STEPS, lambda _, o: jnp.maximum(improved(o, *still), 0), guess
    )
    # One step from the root has the root's derivatives.
    return mode + side * improved(offset, wanted, a, b)


def _turned(is_upper: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    """The side, and the parameters under which it is the upper one."""
    side = jnp.where(is_upper, 1, -1).astype(a.dtype)
    return side, jnp.where(is_upper, a, b), jnp.where(is_upper, b, a)


def _log_height(offset: Array, a: Array, b: Array) -> Array:
    """The log density at this offset from the mode, less that at the mode."""
    side, a, b = _turned(a >= b, a, b)
    offset, share = side * offset, b / (a + b)
    # Far enough down, the logarithm is a line.
    near = jnp.maximum(offset, -40)
    return -b * near - (a + b) * jnp.log1p(share * jnp.expm1(-near)) + a * (offset - near)


def _log_area(offset: Array, a: Array, b: Array) -> Array:
    """The integral of the height, from an offset of at least 0 upward."""
    x = jax.nn.sigmoid(jnp.log(a / b) + offset)
    slope = b * x - a * jax.nn.sigmoid(-jnp.log(a / b) - offset)
    scale = lax.stop_gradient(1 / (jnp.maximum(slope, 0) + lax.rsqrt(1 / a + 1 / b)))
    nodes, log_weights = (
        jnp.asarray(row, a.dtype).reshape(-1, *(1,) * scale.ndim) for row in (_NODES, _LOG_WEIGHTS)
    )
    heights = _log_height(offset[None] + scale[None] * nodes, a[None], b[None])
    return jnp.log(scale) + logsumexp(heights + log_weights, axis=0)


def _log_halves(a: Array, b: Array) -> tuple[Array, Array]:
    """The areas below the mode and above it."""
    both = _log_area(jnp.zeros((2, *a.shape), a.dtype), jnp.stack([b, a]), jnp.stack([a, b]))
    return both[0], both[1]
