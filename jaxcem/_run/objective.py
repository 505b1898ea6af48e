"""The user's functions, traced once and applied to whole populations."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._methods.base import total_violation
from jaxcem._numerics.frozen import Frozen, PyTree, static
from jaxcem._numerics.lanes import varying_axes, varying_like
from jaxcem._numerics.ravel import working_dtype
from jaxcem._numerics.tracing import Traced, trace


class Problem(Frozen):
    """The functions as the caller gave them."""

    fn: Callable[..., Any]
    args: tuple[Any, ...]
    constraint: Callable[..., Any] | None
    sign: float = static()


class Objective(Frozen):
    """A problem turned to minimisation, with every array it uses held as a leaf."""

    value: Traced
    constraints: Traced | None
    sign: float = static()
    dtype: Any = static()

    @classmethod
    def of(cls, problem: Problem, example: PyTree, others: PyTree) -> Self:
        """Trace the problem on one candidate. `others` are the run's remaining inputs."""
        example = varying_like(example, others)

        def value(x: PyTree) -> Array:
            return _scalar(problem.fn(x, *problem.args))

        def constraints(x: PyTree) -> Array:
            assert problem.constraint is not None
            return _constraint_vector(problem.constraint(x, *problem.args))

        traced, shape = trace(value, example)
        limits = None if problem.constraint is None else trace(constraints, example)[0]
        objective = cls(traced, limits, problem.sign, working_dtype((shape, example)))
        if varying_axes(objective) - varying_axes(example):
            # Under shard_map the candidates come to vary wherever the functions' own data does.
            return cls.of(problem, example, objective)
        return objective

    def __call__(self, x: PyTree) -> Array:
        """The value to minimise."""
        return self.sign * self.value(x).astype(self.dtype)

    def evaluate(self, candidates: PyTree) -> tuple[Array, Array | None]:
        """The values of a population, and its violations if there are constraints."""
        values = _over_population(self, candidates)
        if self.constraints is None:
            return values, None
        limits = _over_population(self.constraints, candidates).astype(self.dtype)
        return values, total_violation(limits)


def _over_population(function: Callable[[PyTree], Any], candidates: PyTree) -> Any:
    # With the population last, the user's arithmetic vectorises across candidates.
    columns = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), candidates)
    return jax.vmap(function, in_axes=-1)(columns)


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
