"""What `pareto` returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import PyTree
from jaxcem._core.ravel import working_dtype
from jaxcem._numerics.hypervolume import hypervolume
from jaxcem._results.status import Status
from jaxcem._results.summaries import Indexed, columns, describe, status_counts, total

_MESSAGES = {
    Status.MAX_EVALUATIONS: "The evaluations ran out. Raise max_evaluations to refine the front.",
    Status.MAX_STEPS: "The steps ran out. Raise max_steps to refine the front.",
    Status.STOPPED: "The callback returned True. Go on from a checkpoint.",
    Status.INFEASIBLE: (
        "No candidate met the constraints, so the front is empty. Check that they can be met, or "
        "raise the budget."
    ),
    Status.NO_FINITE_VALUE: (
        "Every candidate had a NaN or an infinite value, so the front is empty. Check the "
        "objectives, the constraints and args."
    ),
}


class Front(Indexed):
    """The feasible points that `pareto` found, of which none dominates another.

    With replications every field has a leading axis, and `fronts[i]` is the front of one run.

    Attributes:
        x: `size` candidates. Those of the front come first, in the order of the first objective.
        values: What `fn` returned for each, with the same leading axis. Floats are NaN elsewhere.
        valid: Which rows hold a point of the front.
        status: A `Status` code. It says why the search ended, or why the front is empty.
        steps: Steps taken.
        evaluations: Calls of `fn`.

    Examples:
        >>> fn = lambda x: jnp.stack([x, 1 - x])
        >>> options = {"key": jax.random.key(0), "size": 5, "max_evaluations": 400}
        >>> front = jaxcem.pareto(fn, jaxcem.Uniform(0.0, 1.0), **options)
        >>> front.values.shape, int(front.valid.sum()), round(float(front.hypervolume([1, 1])), 1)
        ((5, 2), 5, 0.4)
    """

    x: PyTree
    values: PyTree
    valid: Array
    status: Array
    steps: Array
    evaluations: Array

    def hypervolume(self, reference: Any) -> Array:
        """The volume that the front dominates, up to a reference point that is worse than it.

        `reference` is shaped like what `fn` returns, or lists a number for each objective if that
        is not a dict. Above three objectives the volume is a Monte Carlo estimate, to about 1 %.
        """
        # JAX sorts a dict's keys, so a list would meet other objectives than were meant.
        if isinstance(self.values, dict) and not (
            isinstance(reference, dict) and reference.keys() == self.values.keys()
        ):
            raise ValueError(f"reference must be a dict with the keys {list(self.values)}")
        values = self._as_matrix()
        numbers = jax.tree.leaves(reference)
        corner = jnp.concatenate([jnp.asarray(x, values.dtype).ravel() for x in numbers])
        if len(corner) != values.shape[-1]:
            raise ValueError(f"reference must have {values.shape[-1]} numbers, got {len(corner)}")
        checks.finite("reference", corner).enforce()
        return _hypervolumes(values, corner)

    def table(self) -> dict[str, np.ndarray]:
        """Columns for `pandas.DataFrame`, with a row for each point of each front."""
        shape = np.shape(self.valid)
        runs = {"run": np.arange(np.prod(shape)).reshape(shape) // shape[-1]} if self._batch else {}
        table = columns(shape, **runs, values=self.values, x=self.x)
        return {name: column[np.ravel(self.valid)] for name, column in table.items()}

    @property
    def message(self) -> str:
        """Why the runs ended, and what to do about it."""
        return describe(self.status, lambda code: _MESSAGES.get(code, code.message))

    def __repr__(self) -> str:
        try:
            ends = ", ".join(code.name for code in status_counts(self.status))
            runs = f"{np.size(self.status)} runs, " * bool(self._batch)
            counts = f"points={total(self.valid)}, evaluations={total(self.evaluations)}"
            return f"Front({runs}{ends}, {counts})"
        except (TypeError, ValueError):
            return f"Front(status={self.status!r}, ...)"

    def _as_matrix(self) -> Array:
        """A column for each objective; NaN where a row is not valid."""
        leaves = [jnp.reshape(x, (*self.valid.shape, -1)) for x in jax.tree.leaves(self.values)]
        matrix = jnp.concatenate([x.astype(working_dtype(leaves)) for x in leaves], axis=-1)
        return jnp.where(self.valid[..., None], matrix, jnp.nan)

    @property
    def _batch(self) -> tuple[int, ...]:
        return np.shape(self.status)


@jax.jit
def _hypervolumes(values: Array, reference: Array) -> Array:
    rows = values.reshape(-1, *values.shape[-2:])
    return jax.lax.map(lambda own: hypervolume(own.T, reference), rows).reshape(values.shape[:-2])
