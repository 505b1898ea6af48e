"""Means and spreads of rows, robust to outliers, constant rows and extreme scales."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._numerics.linalg import row_norms

# An outlier lies this many times as far out as the geometric mean of the others.
_OUTLYING = 30


def inliers(rows: Array, usable: Array) -> Array:
    """The usable columns, less those that lie far out in some row."""
    rows = lax.stop_gradient(rows)
    # The median of three entries is seldom an outlier itself.
    last = jnp.argmax(jnp.where(usable, jnp.arange(len(usable)), 0))
    a, b, c = (rows[:, i] for i in (jnp.argmax(usable), last, jnp.maximum(last - 1, 0)))
    centre = jnp.where(usable[last - 1], jnp.clip(c, jnp.minimum(a, b), jnp.maximum(a, b)), b)
    logs = jnp.log(abs(rows - centre[:, None]))
    known = usable[None] & jnp.isfinite(logs)
    usual = jnp.where(known, logs, 0).sum(axis=1) / known.sum(axis=1).astype(rows.dtype)
    return usable & ~(logs > usual[:, None] + math.log(_OUTLYING)).any(axis=0)


def standardized(rows: Array, among: Array) -> tuple[Array, Array, Array]:
    """Each row's mean, its deviations scaled to a length of 1, and its standard deviation."""
    most = jnp.finfo(rows.dtype).max / 8
    rows, count = jnp.clip(rows, -most, most), jnp.maximum(among.sum(), 1).astype(rows.dtype)
    # Offsets from one of the entries, so that a row which never varies has no spread at all.
    first = rows[:, jnp.argmax(among)]
    offsets = jnp.where(among[None], rows - first[:, None], 0)
    shift = (offsets / count).sum(axis=1)
    deviations = jnp.where(among[None], offsets - shift[:, None], 0) / jnp.sqrt(count)
    spreads = row_norms(deviations)
    return first + shift, ratio(deviations, spreads[:, None]), spreads


def ratio(top: Array, bottom: Array) -> Array:
    """0 where the bottom is 0, and never so large that a product with it overflows."""
    return jnp.where(bottom > 0, jnp.clip(top / jnp.where(bottom > 0, bottom, 1), -1e15, 1e15), 0)
