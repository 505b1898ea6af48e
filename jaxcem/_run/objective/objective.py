"""The evaluate stage: the only place that knows how the user's functions are called."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.lanes import varying_axes, varying_like
from jaxcem._core.ravel import working_dtype
from jaxcem._core.sharding import AnyMesh
from jaxcem._families.base import as_candidates
from jaxcem._methods.parts.evaluation import Evaluation, as_constraints
from jaxcem._numerics import streams
from jaxcem._numerics.precise import Precise, needs_words
from jaxcem._run.objective import host_caller
from jaxcem._run.objective.callers import Caller, Function, Layout, PerCandidate, WholePopulation
from jaxcem._run.objective.host import Hosted
from jaxcem._run.objective.problem import Problem, as_constraint_vector, as_value, as_value_and_aux
from jaxcem._run.objective.wrappers import Vectorized


class Noise(Frozen):
    """How a noisy objective is observed."""

    observations: int = static()
    common: bool = static()


class Objective(Frozen):
    """A problem traced once and turned to minimisation, with every array it uses held as a leaf."""

    # It returns the value and the aux.
    value: Caller
    constraints: Caller | None
    improve: Caller | None
    noise: Noise | None
    sign: float = static()
    # The working float type, and whether the values have more digits than it.
    dtype: Any = static()
    is_precise: bool = static()
    has_aux: bool = static()
    mesh: AnyMesh | None = static()

    @classmethod
    def of(
        cls,
        problem: Problem,
        example: PyTree,
        others: PyTree,
        layout: Layout,
        *,
        sign: float,
        noise: Noise | None = None,
    ) -> Self:
        """Trace the problem on candidates like `example`. `others` are the run's other inputs."""

        def traced(name: str, tidy: Callable[[Any], Any], key: Array | None = None) -> Any:
            fn = getattr(problem, name)
            kind = WholePopulation if isinstance(fn, Vectorized) else PerCandidate
            return kind.of(Function(name, fn, problem.args, tidy), example, key, layout)

        def optional(name: str, tidy: Callable[[Any], Any], on_host: Any, like: Any) -> Any:
            if isinstance(fn := getattr(problem, name), Hosted):
                return on_host(fn, like, layout)
            return None if fn is None else traced(name, tidy)[0]

        def as_improved(x: PyTree) -> PyTree:
            return as_candidates("what improve returns", x, example, ())

        while True:
            example = varying_like(example, others)
            if isinstance(problem.fn, Hosted):
                dtype, is_precise = working_dtype(example), True
                value = host_caller.for_values(problem.fn, dtype, layout, problem.has_aux)
            else:
                key = None if noise is None else varying_like(jnp.zeros(2, jnp.uint32), example)
                tidy = as_value_and_aux if problem.has_aux else lambda y: (as_value(y), None)
                value, (given, _) = traced("fn", tidy, key)
                is_integer = jnp.issubdtype(given.dtype, jnp.integer)
                dtype = working_dtype((0.0 if is_integer else given, example))
                is_precise = needs_words(given.dtype, dtype)
            others = objective = cls(
                value=value,
                constraints=optional(
                    "constraint", as_constraint_vector, host_caller.for_constraints, dtype
                ),
                improve=optional("improve", as_improved, host_caller.for_candidates, example),
                noise=noise,
                sign=sign,
                dtype=dtype,
                is_precise=is_precise,
                has_aux=problem.has_aux,
                mesh=layout.mesh,
            )
            # Under shard_map the candidates come to vary wherever the functions' own data does.
            if varying_axes(objective) <= varying_axes(example):
                return objective

    @property
    def observations(self) -> int:
        """The calls of `fn` that score one candidate."""
        return 1 if self.noise is None else self.noise.observations

    @property
    def callers(self) -> list[Caller]:
        return [f for f in (self.value, self.constraints, self.improve) if f is not None]

    def aux_like(self, x: PyTree) -> PyTree:
        """The shapes and dtypes of one candidate's aux."""
        key = self.noise and ShapeDtypeStruct((2,), jnp.uint32)
        return jax.eval_shape(lambda f, *inputs: f.one(*inputs)[1], self.value, x, key)

    def __call__(self, x: PyTree) -> Array:
        """One candidate's value, for derivatives."""
        return self.value_and_aux(x)[0]

    def value_and_aux(self, x: PyTree) -> tuple[Array, PyTree]:
        given, aux = self.value.one(x)
        return self._signed(given)[0], aux

    def improved(self, candidates: PyTree, is_real: Any = True) -> PyTree:
        return candidates if self.improve is None else self.improve.many(candidates, None, is_real)

    def evaluate(
        self, candidates: PyTree, key: Array | None = None, is_real: Any = True
    ) -> Evaluation:
        """A population's values and constraints. Under noise, a value is a mean of observations.

        Where `is_real` is false the evaluation will be dropped, so Python is not called for it.
        """
        constraints = self.constraint_values(candidates, is_real)
        if self.noise is None or key is None:
            given, aux = self.value.many(candidates, None, is_real)
            return Evaluation(candidates, *self._signed(given), constraints, aux)
        size = len(jax.tree.leaves(candidates)[0])
        firsts = jnp.arange(size) * (0 if self.noise.common else self.observations)

        def once(index: Array) -> tuple[Array, Precise | None]:
            keys = jax.vmap(lambda first: _key_words(key, first + index))(firsts)
            return self._signed(self.value.many(candidates, keys, is_real)[0])

        values, precise = jax.vmap(once)(jnp.arange(self.observations))
        return Evaluation(candidates, values.mean(axis=0), precise and precise.mean(), constraints)

    def observe(
        self, x: PyTree, key: Array, index: Array, is_real: Any
    ) -> tuple[Array, Precise | None, PyTree]:
        """One noisy value of x and its aux, at an index of a random stream."""
        given, aux = self.value.one(x, _key_words(key, index), is_real)
        return *self._signed(given), aux

    def constraint_values(self, candidates: PyTree, is_real: Any = True) -> Array | None:
        if self.constraints is None:
            return None
        return as_constraints(self.constraints.many(candidates, None, is_real), self.dtype)

    def _signed(self, given: Array | Precise) -> tuple[Array, Precise | None]:
        if isinstance(given, Precise):
            precise = given.replace(words=self.sign * given.words)
            return precise.rounded(), precise
        values = self.sign * given.astype(self.dtype)
        if not self.is_precise:
            return values, None
        return values, Precise(self.sign * Precise.of(given, self.dtype).words, jnp.int32(0))


def _key_words(key: Array, index: Array) -> Array:
    return streams.to_words(streams.subkey(key, index))
