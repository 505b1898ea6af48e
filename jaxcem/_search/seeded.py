"""A search whose population is too large to hold, and so is drawn again from its seeds."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import PyTree, static
from jaxcem._core.lanes import select
from jaxcem._core.ravel import ravel, size_of, take
from jaxcem._core.sharded_weights import placed_like, with_axes_dropped
from jaxcem._core.sharding import Devices, SpareAxes
from jaxcem._families.base import Family
from jaxcem._families.normal import Normal
from jaxcem._methods import step
from jaxcem._methods.base import Method
from jaxcem._methods.ce import CE
from jaxcem._methods.es import ES
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.perturbations import Perturbations
from jaxcem._methods.parts.seeded import Seeded, SeededSample
from jaxcem._methods.parts.top_candidates import contenders
from jaxcem._methods.planners import PathIntegral
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.fusion import computed_once, stored
from jaxcem._numerics.linalg import matmul, nonzero, safe_sqrt
from jaxcem._numerics.streams import Stream
from jaxcem._objective.problem import Problem, Vectorized
from jaxcem._objective.seeded_caller import is_rough_on, on_seeds
from jaxcem._results.result import Result
from jaxcem._search.run import Run

# `CE` holds a population of up to this size, unless it is given a chunk size.
_MOST_HELD_BYTES = 2**28


def seeded_population(method: Method, family: Family, key: Array, mesh: Devices | None) -> Seeded:
    if isinstance(method, ES):
        return method._perturbations(family, key, mesh)
    assert isinstance(family, Normal) and isinstance(method, CE)
    source, bounded = (family._without_bounds(), family) if method._clips else (family, None)
    return SeededNormal(key, method.block_size(family), mesh, source, bounded=bounded)


def is_seeded_search(method: Method, family: Family, chunk_size: int | None) -> bool:
    """A subclass may look into its candidates, so it is given them."""
    if type(method) not in (CE, PathIntegral) or type(family) is not Normal:
        return type(method) is ES
    assert isinstance(method, CE)
    if not method._draws_plainly:
        return False
    held = method.population * family.dimension * family.dtype.itemsize
    return held > _MOST_HELD_BYTES if chunk_size is None else chunk_size < method.population


def on_sharded_weights(problem: Problem, mesh: Devices | None) -> Problem:
    """With functions that may name the explicit axes on which the weights are sharded."""
    if not isinstance(mesh, SpareAxes) or not mesh.specs:
        return problem

    def wrapped(fn: Any) -> Any:
        if isinstance(fn, Vectorized):
            return Vectorized(wrapped(fn.fn))
        return with_axes_dropped(fn, mesh)

    return problem._replace(**{name: wrapped(fn) for name, fn in problem.functions.items()})


def with_shards_of(start: Normal, result: Result) -> Result:
    end: Any = result.distribution
    x, mean, std = (placed_like(tree, start.mean) for tree in (result.x, end.mean, end.std))
    return result.replace(x=x, distribution=end.replace(mean=mean, std=std))


class SeededSearch(Run):
    chunk_size: int | None = static()
    mesh: Devices | None = static()

    def _ask_and_tell(self, state: State, is_active: Any = True) -> tuple[State, Evaluation]:
        seeded = seeded_population(self.options.method, state.family, state._key, self.mesh)
        objective = on_seeds(self.objective, seeded, self.chunk_size)
        key = streams.subkey(state._key, Stream.NOISE)
        evaluation = objective.evaluate(jnp.arange(seeded.size), key, is_active)
        return self._told_of_seeds(state, seeded, evaluation)

    def _told_of_seeds(
        self, state: State, seeded: Seeded, evaluation: Evaluation
    ) -> tuple[State, Evaluation]:
        method, asked = self.options.method, step.with_next_key(state)
        is_rescored = self._rescores(seeded)
        ranked = evaluation.replace(candidates=seeded, is_predicted=is_rescored)
        told = step.tell(method, asked.replace(leaders=None), ranked)
        # Only the candidates that could be among the best are formed, and each once.
        if is_rescored or state.leaders is not None:
            rows = contenders(evaluation, self.options.top or 1)
            formed = stored(computed_once(seeded.rows(rows), state._key))
            best = self.objective.evaluate(formed) if is_rescored else _at(evaluation, rows, formed)
            told = _with_leaders(state, step.compare(told, best) if is_rescored else told, best)
        return self._counted(state, told, evaluation)

    def _rescores(self, seeded: Seeded) -> bool:
        """Whether a candidate's value in the population may not be the one that it has alone.

        Weights of half precision may be rounded differently there, or in low rank not at all.
        """
        if not isinstance(seeded, Perturbations) or self.objective.noise is not None:
            return False
        is_half = any(leaf.dtype.itemsize < 4 for leaf in jax.tree.leaves(seeded.mean))
        return is_rough_on(self.objective, seeded) or is_half


def _at(evaluation: Evaluation, rows: Array, candidates: PyTree) -> Evaluation:
    taken = jax.tree.map(lambda leaf: leaf[rows], evaluation.replace(precise=None))
    precise = evaluation.precise and evaluation.precise[rows]
    return taken.replace(candidates=candidates, precise=precise)


def _with_leaders(before: State, told: State, best: Evaluation) -> State:
    """For `top` and `has_aux`."""
    if before.leaders is None:
        return told
    leaders = before.leaders.add(best, best_x=None)
    # The best is taken from these, since forming it a second time may round it differently.
    first = take((leaders.x, leaders.values), jnp.int32(0))
    x, value = select(leaders.violations[0] < jnp.inf, first, (before.best_x, told.best_value))
    return told.replace(best_x=x, best_value=value, leaders=leaders)


class SeededNormal(SeededSample):
    """The same candidates as `family.sample(key, size)`."""

    family: Normal
    # For a method that clips: the same with its bounds.
    bounded: Family | None = field(default=None, kw_only=True)

    def rows(self, index: Array) -> PyTree:
        samples = self.family._members(self.key, self.size, index)
        samples = samples if self.bounded is None else self.bounded._clipped(samples)
        return computed_once(samples, self.key)

    @property
    def noise_bytes(self) -> int:
        return size_of(self.family.mean) * self.family.dtype.itemsize

    def fit(self, weights: Array) -> Normal:
        family, unit = self.family, nonzero(self.family.spread())[:, None]
        # Measured from the heaviest candidate, the mean is too small to cancel the variance.
        origin = ravel(self.rows(jnp.argmax(weights)[None]), family.mean)

        def sums(draws: Array, weights: Array) -> tuple[Array, Array]:
            offsets = (ravel(self.rows(draws), family.mean) - origin) * (1 / unit)
            return matmul(offsets, weights), matmul(offsets**2, weights)

        first, second = self._summed(sums, weights, is_sparse=True)
        unit, origin = unit[:, 0], origin[:, 0]
        return family._fit_moments(origin + unit * first, unit * safe_sqrt(second - first**2))
