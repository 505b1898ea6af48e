"""The user's functions, traced once and applied to whole populations."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.lanes import varying_axes, varying_like
from jaxcem._core.ravel import take, working_dtype
from jaxcem._core.tracing import Traced, trace
from jaxcem._methods.base import as_candidates, total_violation
from jaxcem._numerics import streams
from jaxcem._run.drivers.chunks import map_population
from jaxcem._run.drivers.devices import spread


class Noise(Frozen):
    """How a noisy objective is observed."""

    observations: int = static()
    common: bool = static()


class Problem(Frozen):
    """The functions as the caller gave them."""

    fn: Callable[..., Any]
    args: tuple[Any, ...]
    constraint: Callable[..., Any] | None = None
    improve: Callable[..., Any] | None = None
    noise: Noise | None = None
    sign: float = static(default=1.0)
    chunk_size: int | None = static(default=None)

    def __post_init__(self) -> None:
        check_functions(self.fn, self.args, self.constraint, self.improve)


def check_functions(fn: Any, args: Any, constraint: Any, improve: Any) -> None:
    checks.function("fn", fn)
    if constraint is not None:
        checks.function("constraint", constraint)
    if improve is not None:
        checks.function("improve", improve)
    if not isinstance(args, (tuple, list)):
        raise TypeError(f"args must be a tuple, such as (data,), got a {type(args).__name__}")


class Objective(Frozen):
    """A problem turned to minimisation, with every array it uses held as a leaf."""

    value: Traced
    constraints: Traced | None
    improve: Traced | None
    noise: Noise | None
    sign: float = static()
    chunk_size: int | None = static()
    dtype: Any = static()
    # The devices that each score a part of the population.
    mesh: Mesh | None = static()

    @classmethod
    def of(
        cls, problem: Problem, example: PyTree, others: PyTree, mesh: Mesh | None = None
    ) -> Self:
        """Trace the problem on one candidate. `others` are the run's remaining inputs."""
        example = varying_like(example, others)
        keys = [] if problem.noise is None else [varying_like(jnp.zeros(2, jnp.uint32), example)]

        def value(x: PyTree, *words: Array) -> Array:
            return _scalar(problem.fn(x, *map(streams.from_words, words), *problem.args))

        def optional(
            function: Callable[..., Any] | None, tidy: Callable[[Any], Any]
        ) -> Traced | None:
            if function is None:
                return None
            return trace(lambda x: tidy(function(x, *problem.args)), example)[0]

        traced, shape = trace(value, example, *keys)
        objective = cls(
            value=traced,
            constraints=optional(problem.constraint, _constraint_vector),
            improve=optional(
                problem.improve, lambda x: as_candidates("what improve returns", x, example, ())
            ),
            noise=problem.noise,
            sign=problem.sign,
            chunk_size=problem.chunk_size,
            dtype=working_dtype((shape, example)),
            mesh=mesh,
        )
        if varying_axes(objective) - varying_axes(example):
            # Under shard_map the candidates come to vary wherever the functions' own data does.
            return cls.of(problem, example, objective, mesh)
        return objective

    @property
    def observations(self) -> int:
        """The calls of `fn` that score one candidate."""
        return 1 if self.noise is None else self.noise.observations

    def __call__(self, x: PyTree, *key_words: Array) -> Array:
        """The value to minimise."""
        return self.sign * self.value(x, *key_words).astype(self.dtype)

    def improved(self, candidates: PyTree) -> PyTree:
        return candidates if self.improve is None else self._map(self.improve, candidates)

    def values(self, candidates: PyTree, key: Array | None = None) -> Array:
        """A population's values; under noise, the means of their observations."""
        if self.noise is None or key is None:
            return self._map(self.__call__, candidates)
        size = len(jax.tree.leaves(candidates)[0])
        indices = jnp.arange(size) * (0 if self.noise.common else self.observations)

        def mean(pair: tuple[PyTree, Array]) -> Array:
            return self.observe(pair[0], key, pair[1] + jnp.arange(self.observations)).mean()

        return self._map(mean, (candidates, indices))

    def observe(self, x: PyTree, key: Array, indices: Array) -> Array:
        """One noisy value of x for each index of a random stream."""
        return jax.vmap(lambda i: self(x, streams.to_words(streams.subkey(key, i))))(indices)

    def violations(self, candidates: PyTree) -> Array | None:
        if self.constraints is None:
            return None
        return total_violation(self._map(self.constraints, candidates).astype(self.dtype))

    def _map(self, function: Callable[[PyTree], Any], candidates: PyTree) -> Any:
        size = len(jax.tree.leaves(candidates)[0])
        if self.mesh is None or size < self.mesh.size:
            return map_population(function, candidates, self.chunk_size)
        # Spare places repeat the last candidate.
        rows = jnp.minimum(jnp.arange(size + -size % self.mesh.size), size - 1)
        padded = candidates if len(rows) == size else take(candidates, rows)
        outputs = spread(
            lambda _, part: map_population(function, part, self.chunk_size), self.mesh, None, padded
        )
        return jax.tree.map(lambda leaf: leaf[:size], outputs)


def _scalar(output: Any) -> Array:
    if not isinstance(output, Array | int | float) and not hasattr(output, "dtype"):
        raise TypeError(f"fn must return one real number, got a {type(output).__name__}")
    value = jnp.asarray(output)
    if value.shape != ():
        raise ValueError(
            f"fn must return one number for one candidate, got the shape {value.shape}; "
            "reduce it, for example with jnp.sum"
        )
    if jnp.iscomplexobj(value):
        raise TypeError(f"fn must return a real number, got the dtype {value.dtype}")
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def _constraint_vector(output: Any) -> Array:
    leaves = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(output)]
    if not leaves or any(leaf.dtype == bool for leaf in leaves):
        found = "booleans" if leaves else repr(output)
        raise TypeError(f"constraint must return numbers that are <= 0 where feasible, got {found}")
    return jnp.concatenate([leaf.astype(working_dtype(leaves)) for leaf in leaves])
