"""The evolution strategy of Salimans et al. (2017), for training networks."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcem._core import checks, jaxprs
from jaxcem._core.frozen import Frozen, Number, PyTree, flatten, static
from jaxcem._core.ravel import column
from jaxcem._core.sharding import Devices
from jaxcem._families.base import Family
from jaxcem._families.normal import Normal
from jaxcem._methods.base import Method
from jaxcem._methods.hooks import Needs
from jaxcem._methods.parts.perturbations import (
    Perturbations,
    centred_ranks,
    per_deviation,
    std_rules,
)
from jaxcem._methods.state import State

# The default step of Adam, in deviations.
_STEP = 0.25
# No draw lies this many deviations out, even in low rank. A told candidate may.
_FARTHEST = 40


class ESMemory(Frozen):
    optimizer: Any
    # For each leaf of half precision, its mean in full precision, where small steps add up.
    master: list[Array | None]
    # The start's deviations, under a schedule.
    std: PyTree


class ES(Method):
    """An evolution strategy: mirrored samples give a gradient, which an optimiser follows.

    The gradient is Σ u z / (N σ), where u is the centred rank of the candidate mean + σ z. The
    search is a `Normal` with no bounds, whose `std` gives σ, and the trained weights are the
    result's `distribution.mean`. `minimize` holds only a chunk of the population at a time, and
    runs to its budget or target.

    After Salimans, Ho, Chen, Sidor and Sutskever (2017), "Evolution Strategies as a Scalable
    Alternative to Reinforcement Learning", and Sarkar et al. (2025), "Evolution Strategies at the
    Hyperscale".

    Args:
        population: N, an even number.
        optimizer: An optax optimiser that steps by the gradient alone. The default is Adam.
        rank: Perturb each matrix in this rank, so that a candidate costs about as much as a
            forward pass. By default every weight is perturbed by itself.
        learning_rate: Of the default optimiser: a number or an optax schedule. The default is a
            quarter of each leaf's σ.
        std_schedule: An optax schedule of the step, by which the start's σ is multiplied.

    Examples:
        >>> loss = lambda weights: jnp.sum((weights @ jnp.ones(8) - 1) ** 2)
        >>> start, method = jaxcem.Normal(jnp.zeros((4, 8)), 0.02), jaxcem.ES(64, rank=1)
        >>> key = jax.random.key(0)
        >>> result = jaxcem.minimize(loss, start, key=key, method=method, max_steps=100)
        >>> bool(loss(result.distribution.mean) < 0.01)
        True
    """

    population: int = static(default=256)
    optimizer: optax.GradientTransformation | None = static(default=None)
    rank: int | None = static(default=None)
    learning_rate: Number = None
    std_schedule: Callable[[Any], Number] | None = None

    def __post_init__(self) -> None:
        self._set(population=checked_pairs(self.population), rank=checked_rank(self.rank))
        if self.optimizer is not None:
            if not all(callable(getattr(self.optimizer, f, None)) for f in ("init", "update")):
                raise TypeError(
                    f"optimizer must be one of optax's, such as optax.adam(0.01), got "
                    f"{self.optimizer!r}"
                )
            if self.learning_rate is not None:
                raise ValueError("learning_rate is for the default optimizer; give it to your own")
        if self.std_schedule is not None:
            checks.function("std_schedule", self.std_schedule)
        super().__post_init__()

    def rules(self) -> Iterator[checks.Rule]:
        if callable(self.learning_rate):
            yield checks.at_least("the first value of learning_rate", self.learning_rate(0), 0)
        elif self.learning_rate is not None:
            yield checks.positive("learning_rate", self.learning_rate)
        if self.std_schedule is not None:
            yield checks.positive("the first value of std_schedule", self.std_schedule(0))

    def needs(self, family: Family) -> Needs:
        # It needs to see the matrices, and its optimiser may treat each leaf differently.
        return Needs(leaves=True)

    def _first_state(self, family: Family, key: Array, dtype: Any) -> State:
        state = super()._first_state(family, key, dtype)
        # Its spread is never tested for collapse, which spares an array of the model's size.
        resolution, varied = jnp.zeros((), family.dtype), jnp.asarray(False)
        state = state.replace(progress=state.progress.replace(resolution=resolution, varied=varied))
        return state.replace(family=self._scheduled(as_normal(family), state.memory, state.steps))

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> ESMemory:
        if growth is not None:
            raise ValueError("Restarts cannot be used with ES, whose runs do not converge")
        start = as_normal(family)
        mean = jax.tree.map(lambda leaf: leaf.astype(start.dtype), start.mean)
        std = None if self.std_schedule is None else start.std
        if self.optimizer is not None:
            _check_optimizer(self._optimizer, mean, dtype)
        return ESMemory(self._optimizer.init(mean), _masters(mean, start), std)

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        seeded = self._perturbations(state.family, key, None)
        return seeded.drawn(jnp.arange(seeded.draws)), state

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        family, memory = as_normal(state.family), state.memory
        utilities = centred_ranks(scores).astype(family.dtype)
        if isinstance(candidates, Perturbations):
            direction = candidates.weighted_noise(utilities)
        else:
            direction = _weighted_noise(family, candidates, utilities)

        shown, structure = flatten(family.mean)
        mean = structure.unflatten(
            a if b is None else b for a, b in zip(shown, memory.master, strict=True)
        )
        steps, optimizer = self._steps(state, direction, mean)
        mean = jax.tree.map(
            lambda x, step, std: jnp.where(std > 0, x + step, x), mean, steps, family.std
        )
        memory = memory.replace(optimizer=optimizer, master=_masters(mean, family))
        mean = jax.tree.map(lambda new, old: new.astype(old.dtype), mean, family.mean)
        family = self._scheduled(family.replace(mean=mean), memory, state.iterations + 1)
        median = jnp.where(utilities <= 0, scores, -jnp.inf).max()
        return state.replace(memory=memory).after_iteration(family, median)

    def has_converged(self, state: State) -> Array:
        return state.convergence.has_plateaued & ~state.progress.varied

    def _start_rules(self, family: Family) -> Iterator[checks.Rule]:
        start = as_normal(family)
        return std_rules(start.mean, start.std, self.rank)

    def _perturbations(self, family: Family, key: Array, mesh: Devices | None) -> Perturbations:
        normal = as_normal(family)
        return Perturbations(key, self.population, mesh, normal.mean, normal.std, self.rank)

    @property
    def _optimizer(self) -> optax.GradientTransformationExtraArgs:
        return optax.with_extra_args_support(self.optimizer or optax.scale_by_adam())

    def _steps(self, state: State, direction: PyTree, mean: PyTree) -> tuple[PyTree, Any]:
        """What the optimiser adds to the mean, and its next state."""
        std, dtype, kept = as_normal(state.family).std, state.family.dtype, state.memory.optimizer
        with _lenient_promotion():
            if self.optimizer is not None:
                gradient = jax.tree.map(per_deviation, direction, std)
                value = state.ranking.value(state.convergence.mean_feasible_score)
                return self._optimizer.update(gradient, kept, mean, value=value)
            # In deviations, Adam's epsilon suits weights of any size.
            steps, kept = self._optimizer.update(direction, kept)
        if (rate := self.learning_rate) is None:
            return jax.tree.map(lambda x, std: -_STEP * std.astype(dtype) * x, steps, std), kept
        rate = jnp.asarray(rate(state.iterations) if callable(rate) else rate).astype(dtype)
        return jax.tree.map(lambda step: -rate * step, steps), kept

    def _scheduled(self, family: Normal, memory: ESMemory, step: Array) -> Normal:
        if self.std_schedule is None:
            return family
        factor = jnp.maximum(self.std_schedule(step), 0)
        return family.replace(std=jax.tree.map(lambda x: factor.astype(x.dtype) * x, memory.std))


def checked_pairs(population: Any) -> int:
    population = checks.whole_number("population", population, 2)
    if population % 2:
        raise ValueError(f"population must be even, since samples are mirrored, got {population}")
    return population


def checked_rank(rank: Any) -> int | None:
    return None if rank is None else checks.whole_number("rank", rank, 1)


def as_normal(family: Family) -> Normal:
    if type(family) is not Normal:
        raise TypeError(
            "ES needs one Normal, whose mean and std may be any pytree, as the search; for "
            f"{type(family).__name__} use jaxcem.Auto()"
        )
    if family.lower is not None:
        raise ValueError(
            "ES cannot keep to bounds, since its samples are mirrored; squash the weights in fn, "
            "or use CE or Auto"
        )
    return family


@contextlib.contextmanager
def _lenient_promotion() -> Iterator[None]:
    """Other people's optimisers are not written for strict promotion."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def _check_optimizer(optimizer: Any, weights: PyTree, dtype: Any) -> None:
    """It may compare values, as a schedule that waits for a plateau does, but not step by them."""
    follows_value = []

    def probe(weights: PyTree, value: Array) -> None:
        def steps(value: Array) -> PyTree:
            return optimizer.update(weights, optimizer.init(weights), weights, value=value)[0]

        linear = jax.make_jaxpr(jax.linearize(steps, value)[1])(value)
        follows_value.extend(jaxprs.depends_on_inputs(linear.jaxpr))

    try:
        with _lenient_promotion():
            jax.eval_shape(probe, weights, jax.ShapeDtypeStruct((), dtype))
    except (TypeError, AttributeError, ValueError) as error:
        raise TypeError(
            "ES cannot use an optimizer that needs more than the weights and a gradient, as "
            f"optax's lbfgs, lookahead and sophia do; use optax.adam or its like ({error})"
        ) from error
    if any(follows_value):
        raise ValueError(
            "ES cannot use an optimizer that sizes its steps by the loss, as optax's polyak_sgd "
            "and momo do, since its gradient is of ranks; use optax.adam or its like"
        )


def _masters(mean: PyTree, family: Normal) -> list[Array | None]:
    pairs = zip(jax.tree.leaves(mean), jax.tree.leaves(family.mean), strict=True)
    return [None if own.dtype == shown.dtype else own for own, shown in pairs]


def _weighted_noise(family: Normal, candidates: PyTree, weights: Array) -> PyTree:
    """As `Perturbations.weighted_noise`, for candidates that are arrays."""

    def of_leaf(rows: Array, mean: Array, std: Array) -> Array:
        offsets = rows.astype(family.dtype) - mean.astype(family.dtype)[None]
        z = jnp.clip(jnp.nan_to_num(per_deviation(offsets, std)), -_FARTHEST, _FARTHEST)
        return jnp.mean(column(weights, z) * z, axis=0)

    return jax.tree.map(of_leaf, candidates, family.mean, family.std)
