"""Plans in time: moving them on, and filling them in from a few knots."""

import functools
from typing import get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree, flatten
from jaxcem._core.ravel import flat, is_float, unravel
from jaxcem._families.base import Family, chart_size
from jaxcem._families.parameters import to_jax
from jaxcem._families.product import as_family, as_search, is_family, parts_of
from jaxcem._numerics.interpolation import Kind, TimeShift, resample, shift_rows


def shift(plan: PyTree, start: PyTree = None, steps: Number = 1, kind: Kind = "linear") -> PyTree:
    """Move a plan on in time, to warm-start the next step of a controller.

    Args:
        plan: Arrays with a leading time axis, such as `result.x`; or a distribution over them.
        start: What fills the freed last step; by default that step repeats. For distributions it
            also restores the spread, which the last search has used up. Without it, each row
            keeps its deviation as it moves.
        steps: How many rows to move. A fraction interpolates between rows, and may be traced.
        kind: How the plan is read between its rows, as for `interpolate`. With "hold" a fraction
            of a step moves nothing.

    Examples:
        >>> jaxcem.shift(jnp.array([1, 2, 3]), 0).tolist()
        [2, 3, 0]
        >>> jaxcem.shift(jnp.array([0.0, 4.0, 8.0]), steps=0.25).tolist()
        [1.0, 5.0, 8.0]
    """
    checks.one_of("kind", kind, get_args(Kind))
    if jnp.shape(steps) != ():
        raise ValueError(f"steps must be one number, got the shape {jnp.shape(steps)}")
    checks.at_least("steps", steps, 0).enforce()
    if checks.is_concrete(steps) and float(steps).is_integer():
        steps = int(steps)
    keeps_spread, start = start is None, plan if start is None else start
    parts = jax.tree.leaves(plan, is_leaf=is_family)
    if not any(map(is_family, parts)):
        ends = jax.tree.broadcast(start, plan)
        return jax.tree.map(lambda x, end: _shifted_array(x, end, steps, kind), to_jax(plan), ends)
    if flatten(start)[1] != flatten(plan)[1]:
        raise ValueError("start must be a distribution of the same kind and structure as plan")
    steps = None if isinstance(steps, int) and steps == 1 else steps
    for part in filter(is_family, parts):
        if steps is not None and type(part).shifted is not Family.shifted:
            name = type(part).__name__
            raise TypeError(f"{name} defines a shift of one step, so steps must be 1")
    return as_search(_shifted(as_family(plan), as_family(start), steps, kind, keeps_spread))


def interpolate(knots: PyTree, length: int, kind: Kind = "linear") -> PyTree:
    """A plan of `length` rows through evenly spaced knots, the first and the last at its ends.

    A search over a few knots has fewer variables, and gives smoother plans. One row of the plan is
    `(knots - 1) / (length - 1)` of a step for `shift`. A length below the number of rows goes the
    other way, from a whole plan to its knots.

    Args:
        knots: Arrays with a leading time axis.
        length: The rows of the plan.
        kind: "linear"; "cubic", which is smooth and never overshoots the knots, so that it keeps
            their bounds; or "hold", which gives each knot an equal share of the rows.

    Examples:
        >>> jaxcem.interpolate(jnp.array([0.0, 4.0, 2.0]), 5).tolist()
        [0.0, 2.0, 4.0, 3.0, 2.0]
    """
    checks.one_of("kind", kind, get_args(Kind))
    length = checks.whole_number("length", length, 1)
    return jax.tree.map(lambda leaf: resample(leaf, length, kind), to_jax(knots))


def _shifted_array(plan: Array, end: Array, steps: Number, kind: Kind) -> Array:
    if not is_float(plan) and is_float(steps) and kind != "hold":
        raise ValueError(
            f"steps must be a whole number to shift a plan of {plan.dtype}, unless kind is 'hold'"
        )
    return shift_rows(plan, end, steps, kind)


@functools.partial(jax.jit, static_argnames=("kind", "keeps_spread"))
def _shifted(plan: Family, start: Family, steps: Number, kind: Kind, keeps_spread: bool) -> Family:
    """`steps` is `None` for one step, which a user's own family may define."""
    later = functools.partial(shift_rows, steps=1 if steps is None else steps, kind=kind)
    start = _with_later_spread(start, later) if keeps_spread else start
    return plan.shifted(start) if steps is None else plan._shifted_by(start, later)


def _with_later_spread(family: Family, later: TimeShift) -> Family:
    """With the deviations shifted in time, except in a family that defines its own `shifted`."""

    def deviations(part: Family) -> Array:
        own = part._deviations()
        if type(part).shifted is not Family.shifted or chart_size(part) != part.dimension:
            return own
        return flat(jax.tree.map(lambda x: later(x, x), unravel(own, part.mode(), own.dtype)))

    moved = [deviations(part).astype(family.dtype) for part in parts_of(family)]
    return family._with_deviations(jnp.concatenate(moved))
