"""The gradient of an evolution strategy, for a training loop of the user's own."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxcem._core import checks
from jaxcem._core.compiling import Static, compiled
from jaxcem._core.frozen import PyTree
from jaxcem._core.ravel import is_float
from jaxcem._core.sharded_weights import beside_weights, placed_like
from jaxcem._core.tracing import trace
from jaxcem._drivers.devices import choose_mesh
from jaxcem._families.parameters import broadcast
from jaxcem._methods.es import checked_pairs, checked_rank
from jaxcem._methods.parts.perturbations import (
    Perturbations,
    centred_ranks,
    per_deviation,
    std_rules,
)
from jaxcem._minimize.checked_options import checked_noise
from jaxcem._numerics import streams
from jaxcem._numerics.selection import to_scores
from jaxcem._numerics.streams import Stream
from jaxcem._objective.objective import Noise, Objective
from jaxcem._objective.problem import OnHost, Problem, is_vectorized
from jaxcem._objective.seeded_caller import chunk_layout, on_seeds
from jaxcem._search.seeded import on_sharded_weights

# The least spread, as a share of a number's rounding. Rounding to the nearest then biases the
# gradient by 1 %; stochastic rounding never does, but multiplies its variance by about ten.
_LEAST, _LEAST_DITHERED = 1 / 2, 1 / 16


class _Plan(NamedTuple):
    population: int
    rank: int | None
    centered_ranks: bool
    is_noisy: bool
    is_common: bool
    chunk_size: int | None


def es_value_and_grad(
    fn: Callable[..., Any],
    std: PyTree,
    population: int = 256,
    *,
    rank: int | None = None,
    has_aux: bool = False,
    centered_ranks: bool = False,
    noisy: bool = False,
    common_random_numbers: bool = False,
    evaluation_chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Callable[..., tuple[Any, PyTree]]:
    """A stand-in for `jax.value_and_grad(fn)` that needs only the values of `fn`.

    The function that it returns takes `(weights, key, *args)`. The value, and any aux, are those of
    `fn(weights, *args)`. The gradient is an unbiased estimate of that of the smoothed objective
    E fn(weights + std · z), from mirrored samples. It has the weights' dtypes, and is summed in at
    least float32. If rounding swallows `std`, it raises, or under `jit` the gradient is NaN.

    Args:
        fn: The objective, in JAX.
        std: The width of the smoothing: a number, or a pytree that broadcasts to the weights. A
            weight with a deviation of 0 gets a gradient of 0.
        population: The candidates, an even number.
        rank: As for `ES`. The mean of the estimate then differs by a term of the order std².
        has_aux: `fn` returns `(value, aux)`, and the result is `((value, aux), gradient)`.
        centered_ranks: Weigh candidates by their ranks, as `ES` does. Outliers and NaN then do no
            harm, but only the gradient's direction is kept.
        noisy: The objective is `fn(weights, key, *args)`.
        common_random_numbers: With `noisy`, all candidates get the same key.
        evaluation_chunk_size: The candidates held at a time. By default they fit the device.
        mesh: The devices that the population spreads over.

    Examples:
        >>> loss = lambda weights, goal: jnp.sum(jnp.floor(abs(weights - goal)))
        >>> value_and_grad = jaxcem.es_value_and_grad(loss, std=1.0, population=100_000)
        >>> value, gradient = value_and_grad(jnp.array([9.5, -9.5]), jax.random.key(0), 0.0)
        >>> float(value), jnp.round(gradient, 1).tolist()
        (18.0, [1.0, -1.0])
    """
    Problem(fn, (), has_aux=has_aux).check()
    if isinstance(fn, OnHost):
        raise TypeError("es_value_and_grad cannot be used with on_host; ask and tell with ES")
    checks.one_of("centered_ranks", centered_ranks, (False, True))
    checked_noise(noisy, 1, common_random_numbers)
    if (chunk_size := evaluation_chunk_size) is not None:
        chunk_size = checks.whole_number("evaluation_chunk_size", chunk_size, 1)
    sizes = checked_pairs(population), checked_rank(rank)
    plan = Static(_Plan(*sizes, centered_ranks, noisy, common_random_numbers, chunk_size))

    @functools.wraps(fn, updated=())
    def value_and_grad(weights: PyTree, key: Array, *args: Any) -> tuple[Any, PyTree]:
        weights = _checked_weights(weights)
        problem, key = Problem(fn, args, has_aux=has_aux), streams.as_key(key)
        devices = beside_weights(mesh and choose_mesh(mesh, weights), weights, args)
        deviations = _checked_std(std, weights, rank)
        value, gradient, lost = _estimate(problem, weights, deviations, key, plan, Static(devices))
        _refuse_rounding(lost, weights)
        return value, placed_like(gradient, weights)

    return value_and_grad


def formed_leaves(fn: Callable[..., Any], weights: PyTree, *args: Any, rank: int = 1) -> list[str]:
    """The matrices that `fn(weights, *args)` uses in a way that low rank cannot follow.

    With `rank=`, these are formed for each candidate, which gives the same values more slowly.
    Nothing is computed here, so the weights may be `jax.ShapeDtypeStruct`s.

    Examples:
        >>> weights = {"dense": jnp.ones((9, 9)), "decayed": jnp.ones((9, 9))}
        >>> loss = lambda w, x: jnp.sum(x @ w["dense"]) + jnp.sum(w["decayed"] ** 2)
        >>> jaxcem.formed_leaves(loss, weights, jnp.ones(9))
        ["['decayed']"]
    """
    checks.function("fn", fn)
    places, rank = set[int](), checks.whole_number("rank", rank, 1)

    def evaluate(weights: PyTree) -> None:
        std = jax.tree.map(lambda _: jnp.ones(()), _checked_weights(weights))
        pair = Perturbations(jax.random.key(0), 2, None, weights, std, rank)
        if is_vectorized(fn):
            raise TypeError("a vectorized function takes formed candidates, so all are formed")
        pair.applied(trace(lambda x: fn(x, *args), weights)[0], jnp.int32(0), None, places.add)

    jax.eval_shape(evaluate, weights)
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(weights)]
    return [paths[place] for place in sorted(places)]


def _checked_weights(weights: PyTree) -> PyTree:
    for path, leaf in jax.tree.leaves_with_path(weights) or [((), weights)]:
        if not is_float(leaf):
            raise TypeError(
                f"weights{jax.tree_util.keystr(path)} must be an array of floats, got "
                f"{getattr(leaf, 'dtype', leaf)!r}; pass a model's trainable arrays alone"
            )
    return jax.tree.map(jnp.asarray, weights)


def _checked_std(std: PyTree, weights: PyTree, rank: int | None) -> PyTree:
    """A leaf for each of the weights'. Single numbers stay so, since a model may be large."""
    is_compact = all(jnp.ndim(leaf) == 0 for leaf in jax.tree.leaves(std)) and not isinstance(
        std, list
    )

    def like(leaf: Array) -> jax.ShapeDtypeStruct:
        dtype = jnp.float64 if leaf.dtype == jnp.float64 else jnp.float32
        return jax.ShapeDtypeStruct(() if is_compact else leaf.shape, dtype)

    std = broadcast("std", std, jax.tree.map(like, weights))
    for rule in _rules(weights, std, rank):
        rule.enforce()
    return std


def _rules(weights: PyTree, std: PyTree, rank: int | None) -> list[checks.Rule]:
    signs = (checks.at_least("std", leaf, 0) for leaf in jax.tree.leaves(std))
    return [*signs, *std_rules(weights, std, rank)]


def _refuse_rounding(lost: Array, weights: PyTree) -> None:
    """`lost` has a flag for each leaf, and a last one for the value."""
    if not checks.is_concrete(lost) or not (flags := np.asarray(lost.addressable_data(0))).any():
        return
    for (path, leaf), is_lost in zip(jax.tree.leaves_with_path(weights), flags, strict=False):
        if is_lost:
            raise ValueError(
                f"std is lost in the rounding of weights{jax.tree_util.keystr(path)} to "
                f"{leaf.dtype}; raise it, give those weights a std of 0, or use a wider type"
            )
    raise ValueError(
        "fn returns half precision, whose rounding hides the differences between the candidates; "
        "compute the loss in float32, or raise std"
    )


def _is_lost(leaf: Array, std: Array, dtype: Any, least: float) -> Array:
    """Where a deviation is under this share of the rounding of the weights to the dtype."""
    return (std > 0) & (std < least * float(jnp.finfo(dtype).eps) * abs(leaf).astype(std.dtype))


@compiled
def _estimate(
    problem: Problem, weights: PyTree, std: PyTree, key: Array, planned: Static, mesh: Static
) -> tuple[Any, PyTree, Array]:
    plan, key = planned.value, streams.from_words(streams.to_words(key))
    seeded = Perturbations(key, plan.population, mesh.value, weights, std, plan.rank)
    layout = chunk_layout(seeded, plan.chunk_size, is_vectorized(problem.fn))
    noise = Noise(1, plan.is_common) if plan.is_noisy else None
    problem = on_sharded_weights(problem, mesh.value)
    objective = Objective.of(
        problem, weights, (key, std), layout._replace(has_singles=True), sign=1.0, noise=noise
    )
    evaluation = on_seeds(objective, seeded, layout.chunk_size).evaluate(
        jnp.arange(plan.population), streams.subkey(key, Stream.NOISE)
    )
    values = evaluation.values
    if evaluation.precise is not None:
        # Large integers differ by less than floats can tell.
        values = evaluation.precise.minus(evaluation.precise[0])
    utilities = centred_ranks(to_scores(values)) if plan.centered_ranks else values
    direction = seeded.weighted_noise(utilities)

    words = streams.to_words(streams.subkey(key, Stream.FRESH_ESTIMATE))
    value, aux = objective.value.one(weights, words if plan.is_noisy else None)
    is_hidden = jnp.asarray(False)
    if is_float(value) and value.dtype.itemsize < 4:
        is_hidden = values.std() < _LEAST * float(jnp.finfo(value.dtype).eps) * abs(values.mean())
    is_valid = jnp.array([rule.holds() for rule in _rules(weights, std, plan.rank)]).all()

    def of_leaf(direction: Array, std: Array, leaf: Array) -> Array:
        is_known = is_valid & ~is_hidden & ~_is_lost(leaf, std, std.dtype, _LEAST)
        return jnp.where(is_known, per_deviation(direction, std), jnp.nan).astype(leaf.dtype)

    def is_lost(leaf: Array, std: Array) -> Array:
        least = _LEAST if leaf.dtype == std.dtype else _LEAST_DITHERED
        return _is_lost(leaf, std, leaf.dtype, least).any()

    gradient = lax.stop_gradient(jax.tree.map(of_leaf, direction, std, weights))
    lost = jnp.stack([*jax.tree.leaves(jax.tree.map(is_lost, weights, std)), is_hidden])
    return (value, aux) if problem.has_aux else value, gradient, lost
