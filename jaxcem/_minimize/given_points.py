"""The points that a caller brings, checked against the search space."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.caching import TreeSpec, cached
from jaxcem._core.compiling import Static, compiled
from jaxcem._core.frozen import PyTree, flatten
from jaxcem._families.base import Family, as_candidates
from jaxcem._families.joining import joining_of
from jaxcem._methods.base import Method


def checked_candidates(candidates: PyTree, family: Family, method: Method) -> PyTree:
    """`None` if there are none."""
    model, most = _sample_and_block(search=TreeSpec.of(family), method=method)
    try:
        count = len(flatten(model)[1].flatten_up_to(candidates)[0])
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"candidates must be points of the structure {jax.tree.structure(model)}, stacked "
            "along a leading axis"
        ) from error
    if not count:
        return None
    candidates = checked_points("candidates", candidates, family, (count,))
    if most is not None and count > most:
        raise ValueError(
            f"candidates has {count} points, but the first step has only {most} places; raise the "
            "method's population"
        )
    return candidates


def checked_points(name: str, given: PyTree, family: Family, batch: tuple[int, ...]) -> PyTree:
    points, inside = _placed(given, family, Static((name, batch)))
    if checks.is_concrete(inside) and not np.all(inside):
        found = f"row {np.argmin(inside)} does not" if batch else f"got {given!r}"
        raise ValueError(f"{name} must lie inside the search space; {found}")
    return points


@compiled
def _placed(given: PyTree, family: Family, form: Static) -> tuple[PyTree, Array]:
    """The points in the form of samples, and whether the family could draw each."""
    name, batch = form.value
    points = as_candidates(name, given, jax.eval_shape(family.mode), batch)
    rows = points if batch else jax.tree.map(lambda x: x[None], points)
    if joining := joining_of(TreeSpec.of(family)):
        family, rows = joining.joined(family), joining.joined_points(rows)
    return points, family.log_prob(rows) > -jnp.inf


@cached
def _sample_and_block(*, search: TreeSpec, method: Method) -> tuple[PyTree, int | None]:
    family = search.blank()
    needs = method.needs(family)
    most = None if needs.few_evaluations else method.block_size(family) - needs.own_rows
    return jax.eval_shape(type(family).mode, family), most
