"""The user's function as the estimators see it: one number a sample, and lower is rarer."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.derivatives import Derivatives, derivatives_of
from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.lanes import sum_of_lanes
from jaxcem._core.ravel import rounded_to
from jaxcem._drivers.progress import bar
from jaxcem._numerics.precise import Precise
from jaxcem._objective.objective import Objective
from jaxcem._rare.goals import Goal, Tail
from jaxcem._rare.latent import LatentSpace

# A value is borderline if it misses the level by no more than this many floats.
BORDERLINE_STEPS = 3


class LimitState(Frozen):
    objective: Objective
    # On the function's own scale. A system has a level for each margin, or one for all.
    given: Goal
    system: str | None = static(default=None)
    # The typical size of each of a system's margins.
    units: Array | None = None
    # With a progress bar: the budget of one estimate, and the number of replications.
    progress: tuple[int, int] | None = static(default=None)
    # The spacing of the values, where a sample has shown that sums inside the function round them.
    grid: Number = 0.0

    @property
    def goal(self) -> Goal:
        """On the scale of `values`, whose 0 is the level for a system or for precise values."""
        if self.system is not None:
            return Tail(jnp.zeros((), self.objective.dtype))
        if self.objective.is_precise and isinstance(self.given, Tail):
            return self.given.centred()
        return self.given

    def values(self, inputs: PyTree, is_active: Any = True) -> Array:
        return self._combined(self._margins(inputs, is_active)[0])

    def values_and_borderline(self, inputs: PyTree, is_active: Any) -> tuple[Array, Array]:
        """Also which of them miss the event by no more than rounding."""
        margins, precision = self._margins(inputs, is_active)
        values, level = self._combined(margins), self.goal.level
        # The spacing of floats is between a half and the whole of this.
        spacing = abs(self.given.level) * precision
        if self.system is not None:
            spacing = jnp.max(spacing / (1 if self.units is None else self.units))
        spacing = jnp.maximum(spacing, self.grid)
        return values, (values > level) & (values <= level + BORDERLINE_STEPS * spacing)

    def with_units_from(self, inputs: PyTree, is_active: Any) -> tuple[Self, Array]:
        """With a system's units taken from a sample of the nominal; and that sample's values."""
        margins, scaled = self._margins(inputs, is_active)[0], self
        if self.system is not None:
            sizes = jnp.nanmedian(abs(margins), axis=0)
            scaled = self.replace(units=jnp.where((sizes > 0) & (sizes < jnp.inf), sizes, 1))
        return scaled, scaled._combined(margins)

    def proxy_margins(self, inputs: PyTree) -> Array:
        """Numbers whose derivatives are those of the values less the level."""
        values = self.objective.evaluate(inputs).values
        if self.system is None:
            return values - self.given.level
        return self._combined(values - _row(self.given.level))

    def as_given(self, values: Array) -> Array:
        """Back on the function's scale. A system's stay in units of its margins."""
        origin = 0 if self.system is not None else self.given.level - self.goal.level
        return self.objective.sign * (values + origin)

    def has_gradients(self, space: LatentSpace) -> bool:
        """Whether JAX can differentiate it in reverse mode. The gradients may still be 0."""
        if self.objective.is_precise or space.is_discrete.all():
            return False

        def at(limit_state: LimitState, point: Array) -> Array:
            return limit_state.values(space.decode(point[None]))

        quiet, point = self.replace(progress=None), jnp.zeros(space.dimension, space.dtype)
        try:
            derivatives = derivatives_of(at, quiet, point, jax.make_jaxpr(at)(quiet, point).jaxpr)
            if derivatives is Derivatives.BOTH:
                jax.eval_shape(jax.jacrev(at, 1), quiet, point)
        except Exception:
            # Some operations have no rule at all, and refuse with errors of their own.
            return False
        return derivatives not in (Derivatives.NONE, Derivatives.FORWARD)

    def _margins(self, inputs: PyTree, is_active: Any) -> tuple[Array, Number]:
        """Also the machine epsilon of the float type in which they were computed."""
        found = self.objective.evaluate(inputs, is_active=is_active)
        if self.progress is not None:
            budget, replications = self.progress
            _advance_bar(len(found.values) / budget, replications, is_active)
        if found.precise:
            return self.given.from_precise(found.precise), _precision(found.precise)
        level = 0 if self.system is None else _row(self.given.level)
        return found.values - level, float(jnp.finfo(found.values.dtype).eps)

    def _combined(self, margins: Array) -> Array:
        if self.system is None:
            return margins
        margins = margins if self.units is None else margins / _row(self.units)
        return margins.min(axis=1) if self.system == "series" else margins.max(axis=1)


def _row(numbers: Array) -> Array:
    return jnp.reshape(numbers, (1, -1))


def _advance_bar(share_of_budget: float, replications: int, is_active: Any) -> None:
    active = jnp.asarray(is_active).astype(jnp.float32)
    runs = jnp.maximum(sum_of_lanes(0 * active + 1), replications)
    jax.debug.callback(bar.advance, sum_of_lanes(active) / runs * share_of_budget)


def _precision(values: Precise) -> Array:
    """Python may compute in either float type. Values that all fit float32 were rounded to it."""
    first, rest = values.words[..., 0], values.words[..., 1:]
    is_single = (rounded_to(first, jnp.float32).astype(first.dtype) == first) & ~rest.any(axis=-1)
    # An integer is exact, and has nothing in its first word.
    is_float = jnp.isfinite(first) & (first != 0)
    single, double = (float(np.finfo(kind).eps) for kind in (np.float32, np.float64))
    eps = jnp.where((is_single | ~is_float).all(), single, double).astype(first.dtype)
    return jnp.where(is_float.any(), eps, 0)


def spacing_of_ties(values: Array, has_gradient: Array) -> Array:
    """The least gap between values if several tie despite a gradient, which shows rounding."""
    is_pair = has_gradient[:, None] & has_gradient[None]
    gaps = jnp.where(is_pair, abs(values[:, None] - values[None]), jnp.inf)
    ties, least = (gaps == 0).sum() - has_gradient.sum(), jnp.where(gaps > 0, gaps, jnp.inf).min()
    return jnp.where((ties >= 8) & (least < jnp.inf), least, 0)
