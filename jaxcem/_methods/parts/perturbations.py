"""Mirrored perturbations of a model's weights, in full or in low rank."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.checks import Rule
from jaxcem._core.frozen import PyTree, flatten, static
from jaxcem._core.ravel import size_of, working_dtype
from jaxcem._core.sharded_weights import sharded_like
from jaxcem._core.tracing import Traced
from jaxcem._methods.parts.seeded import Seeded
from jaxcem._numerics import streams
from jaxcem._numerics.fusion import opaque_one, pieces
from jaxcem._numerics.linalg import matmul
from jaxcem._numerics.low_rank import LowRank, Shape, factor_shapes, stochastically_rounded
from jaxcem._numerics.selection import ranks

# Arrays of noise up to this size are cut from one draw, so that Threefry is compiled once.
_MOST_JOINED = 2**15


class Perturbations(Seeded):
    """Draw k makes the candidates 2k and 2k + 1: mean ± std · z, where z has a variance of 1.

    In low rank, a matrix's z is Σ a bᵀ / √rank for standard normal a and b.
    """

    group: ClassVar[int] = 2

    mean: PyTree
    # Leaves that broadcast to the mean's. One in low rank has the same number throughout.
    std: PyTree
    rank: int | None = static()

    def rows(self, index: Array) -> PyTree:
        def candidate(row: Array) -> PyTree:
            return self._formed(self._noise(row // 2), 1 - 2 * (row % 2))

        return jax.vmap(candidate)(index)

    def drawn(self, draws: Array) -> PyTree:
        pairs = jax.vmap(lambda draw: self._on_pair(draw, self._formed))(draws)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), pairs)

    def applied(
        self,
        function: Traced,
        draw: Array,
        keys: Array | None,
        on_forming: Callable[[int], None] = lambda place: None,
    ) -> PyTree:
        """`function(candidate, key)` for a pair. `on_forming` hears of each leaf formed in full."""

        def output(noise: list[list[Array]], sign: Array, key: Array | None) -> PyTree:
            return function.on_lazy(self._leaves(noise, sign, on_forming), key)

        return self._on_pair(draw, output, keys)

    def weighted_noise(self, weights: Array) -> PyTree:
        """The mean of weight · z over the candidates, in at least float32."""
        means, structure = flatten(self.mean)

        def of_leaf(weights: Array, mean: Array, noise: list[Array]) -> Array:
            if len(noise) == 1:
                return matmul(weights, noise[0].reshape(len(weights), -1)).reshape(mean.shape)
            rank = noise[0].shape[1]
            left, right = (factor.reshape(len(weights) * rank, -1) for factor in noise)
            left *= jnp.repeat(weights, rank)[:, None] / math.sqrt(rank)
            # Three digits are plenty for a sum of noise, and let a GPU use its tensor cores.
            return (left.T @ right).reshape(mean.shape)

        def sums(draws: Array, weights: Array) -> list[Array]:
            noise = jax.vmap(self._noise)(draws)
            return list(map(functools.partial(of_leaf, weights), means, noise))

        total = self._summed(sums, (weights[::2] - weights[1::2]).astype(self._dtype) / self.size)
        return sharded_like(structure.unflatten(total), self.mean, self.mesh)

    @property
    def noise_bytes(self) -> int:
        return sum(math.prod(shape) for own in self._shapes for shape in own) * self._dtype.itemsize

    @property
    def shared_bytes(self) -> int:
        return size_of(self.mean) * self._dtype.itemsize

    @property
    def _dtype(self) -> Any:
        return working_dtype(self.mean)

    @property
    def _shapes(self) -> list[tuple[Shape, ...]]:
        """For each leaf, the shape of its noise, or of its two low-rank factors."""
        return [factor_shapes(x.shape, self.rank) or (x.shape,) for x in jax.tree.leaves(self.mean)]

    def _noise(self, draw: Array) -> list[list[Array]]:
        def normal(stream: int, shape: Shape) -> Array:
            key = streams.subkey(self.key, streams.FIRST_FREE + stream)
            z = streams.normal_column(key, shape, draw).astype(self._dtype)
            return z / opaque_one(streams.to_words(key)).astype(z.dtype)

        shapes = [shape for own in self._shapes for shape in own]
        small = [size for size in map(math.prod, shapes) if size <= _MOST_JOINED]
        cut = iter(pieces(normal(0, (sum(small),)), small) if small else ())
        arrays = (
            next(cut).reshape(shape) if math.prod(shape) <= _MOST_JOINED else normal(place, shape)
            for place, shape in enumerate(shapes, 1)
        )
        return [[next(arrays) for _ in own] for own in self._shapes]

    def _on_pair(self, draw: Array, f: Callable[..., PyTree], *rows: Array | None) -> PyTree:
        return jax.vmap(functools.partial(f, self._noise(draw)))(np.array([1, -1], np.int32), *rows)

    def _leaves(
        self, noise: list[list[Array]], sign: Array, on_forming: Callable[[int], None]
    ) -> list[Array | LowRank]:
        def leaf(place: int, mean: Array, std: Array, own: list[Array]) -> Array | LowRank:
            std = std if len(own) == 1 else std[(0,) * std.ndim]
            std = sign.astype(self._dtype) * std.astype(self._dtype)
            if len(own) == 1:
                offset = jnp.broadcast_to(std, mean.shape) * own[0]
                return stochastically_rounded(mean.astype(self._dtype) + offset, offset, mean.dtype)
            left = std / math.sqrt(len(own[0])) * own[0]
            return LowRank(mean, left, own[1], on_forming=functools.partial(on_forming, place))

        means, stds = jax.tree.leaves(self.mean), jax.tree.leaves(self.std)
        return list(map(leaf, range(len(means)), means, stds, noise))

    def _formed(self, noise: list[list[Array]], sign: Array) -> PyTree:
        leaves = self._leaves(noise, sign, lambda place: None)
        formed = (leaf.formed() if isinstance(leaf, LowRank) else leaf for leaf in leaves)
        return flatten(self.mean)[1].unflatten(formed)


def std_rules(mean: PyTree, std: PyTree, rank: int | None) -> Iterator[Rule]:
    """A deviation for each weight would give a perturbation full rank."""
    means, stds = jax.tree.leaves_with_path(mean), jax.tree.leaves(std)
    for (path, leaf), own in zip(means, stds, strict=True):
        if factor_shapes(leaf.shape, rank) and own.ndim:
            name = f"with rank, std{jax.tree_util.keystr(path)}"
            yield Rule(name, "one number for the whole matrix", lambda v: v == v.max(), (own,))


def centred_ranks(scores: Array) -> Array:
    """From -1/2 for the lowest to 1/2. Tied scores share their ranks."""
    first, last = ranks(scores)
    return (first + last - len(scores)).astype(scores.dtype) / (2 * (len(scores) - 1))


def per_deviation(array: Array, std: Array) -> Array:
    """0 for a weight that is held fixed."""
    std = jnp.broadcast_to(std.astype(array.dtype), array.shape)
    return jnp.where(std > 0, array / jnp.where(std > 0, std, 1), 0)
