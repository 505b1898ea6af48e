"""Exactly k of n items: independent bits, given that k of them are ones."""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree, static
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import working_dtype
from jaxcem._families.base import Family, mix
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import matmul, nonzero

# Each correction of the bits' odds leaves about a third of the error. A full step would cycle.
_CORRECTIONS, _STEP = 9, 2 / 3
_LARGEST_CORRECTION = 20.0


class Subset(Family):
    """Exactly `k` of `n` items, sampled as `n` int32 zeros and ones.

    This is conditional Poisson sampling (Chen, Dempster and Liu, 1994), and its mass is exact. All
    subsets are equally likely at first. The field `probs` holds each item's chance of being
    chosen. A step takes time and memory in proportion to n·k.

    Examples:
        >>> prices = jnp.array([5.0, 1.0, 4.0, 2.0, 3.0])
        >>> total = lambda chosen: jnp.where(chosen, prices, 0).sum()
        >>> jaxcem.minimize(total, jaxcem.Subset(5, 2), key=jax.random.key(0)).x.tolist()
        [0, 1, 0, 1, 0]
    """

    probs: Array
    k: int = static()

    def __init__(self, n: int, k: int) -> None:
        n, k = checks.whole_number("n", n, 1), checks.whole_number("k", k, 0)
        checks.between("k", k, 0, n).enforce()
        self._set(probs=jnp.full(n, k / n, working_dtype(0.0)), k=k)

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.fraction("probs", self.probs, "[0, 1]")

    def sample(self, key: Array, n: int) -> Array:
        ones, zeros = self._bit_chances()
        later = _totals(ones, zeros, self.k, reverse=True)[1]
        # For each item, and each number still wanted: the chance that it is taken.
        taken = ones[:, None] * _one_fewer(later)
        chances = taken / nonzero(taken + zeros[:, None] * later)

        def decide(wanted: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            chance, u, left = item
            bits = (wanted > 0) & ((u < chance[wanted]) | (wanted >= left))
            return wanted - bits.astype(jnp.int32), bits

        size = self.dimension
        u, left = streams.uniform(key, (size, n), self.dtype), size - jnp.arange(size, dtype="i4")
        wanted = varying_like(jnp.full(n, self.k, jnp.int32), self, key)
        return lax.scan(decide, wanted, (chances, u, left))[1].T.astype(jnp.int32)

    def log_prob(self, samples: PyTree) -> Array:
        samples, (ones, zeros) = jnp.asarray(samples), self._bit_chances()
        bits = samples.reshape(-1, self.dimension)
        chances = jnp.where(bits == 1, ones[None], jnp.where(bits == 0, zeros[None], 0))
        log_mass = jnp.log(chances).sum(axis=1) - jnp.log(_totals(ones, zeros, self.k)[0][-1])
        is_subset = (bits == 1).sum(axis=1) == self.k
        return jnp.where(is_subset, log_mass, -jnp.inf).reshape(samples.shape[:-1])

    def fit(self, samples: PyTree, weights: Array) -> Self:
        """The weighted frequency of each item."""
        return self.replace(probs=jnp.minimum(matmul(weights, samples.astype(self.dtype)), 1))

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        least, most = self._limits()
        probs = jnp.clip(mix(self.probs, fit.probs, location), least, most)
        # The chances must still sum to k.
        excess = probs.sum() - self.k
        room = jnp.where(excess > 0, probs - least, most - probs)
        probs -= excess * room / nonzero(room.sum())
        return self.replace(probs=jnp.clip(probs, least, most))

    def spread(self) -> Array:
        least, most = self._limits()
        slack = 0.01 * max(least, 1 - most) + 4 * jnp.finfo(self.dtype).eps
        return jnp.maximum(jnp.minimum(self.probs - least, most - self.probs) - slack, 0)

    def mode(self) -> Array:
        likeliest = lax.top_k(self.probs, self.k)[1]
        return jnp.zeros(self.dimension, jnp.int32).at[likeliest].set(1)

    @property
    def dimension(self) -> int:
        return len(self.probs)

    def _limits(self) -> tuple[float, float]:
        """The least and most chance, at which up to a quarter of draws still swap an item."""
        n, k = self.dimension, self.k
        if k in (0, n):
            return 0.0, 1.0
        swaps = min(0.01 * n, 0.25)
        return swaps / (n - k), 1 - swaps / k

    def _bit_chances(self) -> tuple[Array, Array]:
        """P(1) and P(0) of independent bits whose chances, given k ones in all, are `probs`."""
        tiny = jnp.finfo(self.dtype).tiny ** 0.5

        def shifted(log_factors: Array) -> tuple[Array, Array]:
            ones, zeros = self.probs * jnp.exp(log_factors), 1 - self.probs
            return ones / (ones + zeros), zeros / (ones + zeros)

        def corrected(_: Array, log_factors: Array) -> Array:
            bits = shifted(log_factors)
            earlier, later = (_totals(*bits, self.k, reverse)[1] for reverse in (False, True))
            # The chances that the other bits hold k ones, and k - 1.
            full, short = ((earlier * x[:, ::-1]).sum(axis=1) for x in (later, _one_fewer(later)))
            wanted = jnp.log(full + tiny) - jnp.log(short + tiny)
            wanted = jnp.clip(wanted, -_LARGEST_CORRECTION, _LARGEST_CORRECTION)
            return log_factors + _STEP * (wanted - log_factors)

        return shifted(lax.fori_loop(0, _CORRECTIONS, corrected, 0 * self.probs))


def _totals(ones: Array, zeros: Array, k: int, reverse: bool = False) -> tuple[Array, Array]:
    """The chances of 0 to k ones: among all the bits, and among those before each, or after."""

    def with_bit(chances: Array, bit: tuple[Array, Array]) -> tuple[Array, Array]:
        return bit[0] * _one_fewer(chances) + bit[1] * chances, chances

    none = varying_like(jnp.zeros(k + 1, ones.dtype).at[0].set(1), ones)
    return lax.scan(with_bit, none, (ones, zeros), reverse=reverse)


def _one_fewer(chances: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(chances[..., :1]), chances[..., :-1]], axis=-1)
