"""Reading an array between its rows, which are evenly spaced in time."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.frozen import Number
from jaxcem._core.ravel import column, is_float

Kind: TypeAlias = Literal["linear", "cubic", "hold"]
# From a plan and what follows it to the plan some time later.
TimeShift: TypeAlias = Callable[[Array, Array], Array]


def shift_rows(plan: Array, end: Array, steps: Number, kind: Kind = "linear") -> Array:
    """The rows so many steps later, with the last row of `end` following the plan."""
    _require_rows(plan)
    rows = jnp.concatenate([plan, jnp.broadcast_to(end, plan.shape)[-1:].astype(plan.dtype)])
    if isinstance(steps, int):
        return rows[np.minimum(np.arange(len(plan)) + steps, len(plan))]
    steps = jnp.clip(steps, 0, len(plan))
    earlier = jnp.arange(len(plan)) + steps.astype(int)
    before, after = (jnp.minimum(index, len(plan)) for index in (earlier, earlier + 1))
    if kind == "hold" or not is_float(steps):
        return rows[before]
    share = (steps % 1).astype(plan.dtype)
    line = between(rows[before], rows[after], share)
    if kind == "linear":
        return line
    # The curve ends with the plan, and a line leads on from there.
    last = len(plan) - 1
    curve = _on_cubic(plan, jnp.minimum(before, last), jnp.minimum(after, last), share)
    return jnp.where(column(after < len(plan), plan), curve, line)


def resample(knots: Array, length: int, kind: Kind) -> Array:
    """So many evenly spaced rows, from the first knot to the last."""
    _require_rows(knots)
    if kind == "hold":
        return knots[np.arange(length) * len(knots) // length]
    knots = knots if is_float(knots) else knots.astype(float)
    times = np.linspace(0, len(knots) - 1, length)
    before = times.astype(int)
    after = np.minimum(before + 1, len(knots) - 1)
    share = column(jnp.asarray(times - before, knots.dtype), knots)
    if kind == "linear":
        return between(knots[before], knots[after], share)
    return _on_cubic(knots, before, after, share)


def _on_cubic(knots: Array, before: Any, after: Any, t: Array) -> Array:
    """Fritsch and Butland (1984): smooth, and never beyond the knots on either side."""
    if len(knots) < 3:
        return between(knots[before], knots[after], t)
    rises = knots[1:] - knots[:-1]
    left, right = rises[:-1], rises[1:]
    agree = jnp.sign(left) * jnp.sign(right) > 0
    harmonic_mean = jnp.where(agree, 2 * left * (right / jnp.where(agree, left + right, 1)), 0)
    slopes = jnp.concatenate([rises[:1], harmonic_mean, rises[-1:]])
    start, end = knots[before], knots[after]
    bend = t * (1 - t) * ((1 - t) * slopes[before] - t * slopes[after])
    return _within(start + t * t * (3 - 2 * t) * (end - start) + bend, start, end)


def between(start: Array, end: Array, share: Array) -> Array:
    """Linear interpolation from the nearer end, so that rounding cannot pass either."""
    return jnp.where(share < 0.5, start + share * (end - start), end - (1 - share) * (end - start))


def _within(values: Array, start: Array, end: Array) -> Array:
    low, high = jnp.minimum(start, end), jnp.maximum(start, end)
    return jnp.where(values < low, low, jnp.where(values > high, high, values))


def _require_rows(plan: Array) -> None:
    if plan.ndim == 0:
        raise ValueError("a plan must have a leading time axis, got a single number")
