"""The evaluate stage: the only place that knows how the user's functions are called."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.lanes import varying_axes, varying_like
from jaxcem._core.ravel import working_dtype
from jaxcem._core.sharding import AnyMesh
from jaxcem._core.tracing import Traced, trace
from jaxcem._methods.base import as_candidates
from jaxcem._methods.parts.evaluation import Evaluation, as_constraints
from jaxcem._numerics import streams
from jaxcem._numerics.precise import Precise, needs_words
from jaxcem._run.objective.mapping import map_population
from jaxcem._run.objective.problem import Problem, as_constraint_vector, as_value


class Noise(Frozen):
    """How a noisy objective is observed."""

    observations: int = static()
    common: bool = static()


class Objective(Frozen):
    """A problem traced once and turned to minimisation, with every array it uses held as a leaf."""

    value: Traced
    constraints: Traced | None
    improve: Traced | None
    noise: Noise | None
    sign: float = static()
    # The working float type, and whether the values have more digits than it.
    dtype: Any = static()
    is_precise: bool = static()
    chunk_size: int | None = static()
    # The devices that each score a part of the population.
    mesh: AnyMesh | None = static()

    @classmethod
    def of(
        cls,
        problem: Problem,
        example: PyTree,
        others: PyTree,
        *,
        sign: float,
        noise: Noise | None = None,
        chunk_size: int | None = None,
        mesh: AnyMesh | None = None,
    ) -> Self:
        """Trace the problem on one candidate. `others` are the run's remaining inputs."""

        def value(x: PyTree, *words: Array) -> Array:
            return as_value(problem.fn(x, *map(streams.from_words, words), *problem.args))

        def optional(function: Any, tidy: Callable[[Any], Any]) -> Traced | None:
            if function is None:
                return None
            return trace(lambda x: tidy(function(x, *problem.args)), example)[0]

        def as_improved(x: PyTree) -> PyTree:
            return as_candidates("what improve returns", x, example, ())

        while True:
            example = varying_like(example, others)
            keys = [] if noise is None else [varying_like(jnp.zeros(2, jnp.uint32), example)]
            traced, given = trace(value, example, *keys)
            is_integer = jnp.issubdtype(given.dtype, jnp.integer)
            dtype = working_dtype((0.0 if is_integer else given, example))
            others = objective = cls(
                value=traced,
                constraints=optional(problem.constraint, as_constraint_vector),
                improve=optional(problem.improve, as_improved),
                noise=noise,
                sign=sign,
                dtype=dtype,
                is_precise=needs_words(given.dtype, dtype),
                chunk_size=chunk_size,
                mesh=mesh,
            )
            # Under shard_map the candidates come to vary wherever the functions' own data does.
            if varying_axes(objective) <= varying_axes(example):
                return objective

    @property
    def observations(self) -> int:
        """The calls of `fn` that score one candidate."""
        return 1 if self.noise is None else self.noise.observations

    def __call__(self, x: PyTree) -> Array:
        """One candidate's value, for derivatives."""
        return self.sign * self.value(x).astype(self.dtype)

    def improved(self, candidates: PyTree) -> PyTree:
        return candidates if self.improve is None else self._map(self.improve, candidates)

    def evaluate(self, candidates: PyTree, key: Array | None = None) -> Evaluation:
        """A population's values and constraints. Under noise, a value is a mean of observations."""
        if self.noise is None or key is None:
            values, precise = self._signed(self._map(self.value, candidates))
        else:
            size = len(jax.tree.leaves(candidates)[0])
            firsts = jnp.arange(size) * (0 if self.noise.common else self.observations)

            def mean(pair: tuple[PyTree, Array]) -> tuple[Array, Array | None]:
                values, precise = self.observe(
                    pair[0], key, pair[1] + jnp.arange(self.observations)
                )
                return values.mean(), None if precise is None else precise.mean().words

            values, words = self._map(mean, (candidates, firsts))
            precise = None if words is None else Precise(words, jnp.int32(0))
        return Evaluation(candidates, values, precise, self.constraint_values(candidates))

    def observe(self, x: PyTree, key: Array, indices: Array) -> tuple[Array, Precise | None]:
        """One noisy value of x for each index of a random stream."""

        def once(index: Array) -> Array:
            return self.value(x, streams.to_words(streams.subkey(key, index)))

        return self._signed(jax.vmap(once)(indices))

    def constraint_values(self, candidates: PyTree) -> Array | None:
        if self.constraints is None:
            return None
        return as_constraints(self._map(self.constraints, candidates), self.dtype)

    def _signed(self, given: Array) -> tuple[Array, Precise | None]:
        values = self.sign * given.astype(self.dtype)
        if not self.is_precise:
            return values, None
        return values, Precise(self.sign * Precise.of(given, self.dtype).words, jnp.int32(0))

    def _map(self, function: Callable[[PyTree], Any], candidates: PyTree) -> Any:
        return map_population(function, candidates, self.chunk_size, self.mesh)
