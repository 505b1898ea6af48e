"""A search's first evaluations, and how much each variable matters to their values."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.ravel import unravel
from jaxcem._families.base import Family
from jaxcem._families.product import as_family
from jaxcem._methods.auto.surrogate.frame import Frame
from jaxcem._methods.auto.surrogate.process import Process

# The steps that fit the model, and the pairs of points over which its variance is taken.
_STEPS, _PAIRS = 40, 1024


class Trials(Frozen):
    candidates: PyTree
    # Scores. The first `count` are known.
    values: Array
    count: Array
    # The search space as it was given, once the trials have left the state.
    search: PyTree = None

    @jax.jit
    def importance(self) -> PyTree:
        """Each variable's total Sobol index by Jansen's (1999) formula, as a share of their sum."""
        if jnp.ndim(self.count):
            return jax.vmap(Trials.importance)(self)
        start: Family = as_family(self.search)
        frame = Frame.of_start(start)
        known = frame.points(start, self.candidates)
        is_known = jnp.arange(len(self.values), dtype=jnp.int32) < self.count
        process = Process.prior(known).refitted(known, is_known, self.values, _STEPS)
        first, second = (start.sample(key, _PAIRS) for key in jax.random.split(jax.random.key(0)))
        before = process(known, frame.points(start, first))

        def change(is_swapped: Array) -> Array:
            masks = unravel(is_swapped, start.mode(), bool)
            mixed = jax.tree.map(lambda m, a, b: jnp.where(m[None], b, a), masks, first, second)
            return jnp.mean((process(known, frame.points(start, mixed)) - before) ** 2)

        changes = lax.map(change, jnp.eye(start.dimension, dtype=bool))
        return unravel(changes / changes.sum(), start.mode(), start.dtype)
