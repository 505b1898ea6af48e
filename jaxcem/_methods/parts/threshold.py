"""A threshold that never gets worse: step 3 of MRAS, which other methods share."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, Number, PyTree
from jaxcem._methods.parts.pool import Pool
from jaxcem._numerics.selection import count, elite_count, kth_smallest


class AdaptiveThreshold(Frozen):
    """This iteration's sample, and the ρ and N that it is judged and drawn by."""

    pool: Pool
    elite_fraction: Array
    sample_size: Array

    @classmethod
    def start(
        cls, pool: Pool, elite_fraction: Array, min_elites: Number, growth: Array | None
    ) -> Self:
        # Start with enough samples that the first elites can make a fit.
        size = jnp.maximum(len(pool.scores), (min_elites - 0.5) / elite_fraction)
        return cls(pool, elite_fraction, size if growth is None else size * growth)

    def add(self, candidates: PyTree, scores: Array, foreign: Array | None = None) -> Self:
        return self.replace(pool=self.pool.add(candidates, scores, foreign))

    @property
    def is_complete(self) -> Array:
        return self.pool.drawn >= self.sample_size

    def update(
        self, last: Array, bar: Array, min_elites: Number, growth: Number
    ) -> tuple[Self, Array, Array]:
        """The next iteration's ρ and N, the new threshold, and whether it is unchanged.

        Accept the ρ-quantile if it is at most `bar`; else lower ρ until it is; else raise N.
        """
        scores, drawn = self.pool.scores, self.pool.drawn
        rank = jnp.minimum(elite_count(self.elite_fraction, drawn), len(scores))
        quantile = kth_smallest(scores, rank)
        passing = (scores < jnp.inf) & (scores <= bar)
        passed, accept = count(passing).astype(scores.dtype), quantile <= bar
        # A ρ that left too few elites would stop the refits for good.
        lower = ~accept & (passed > min_elites)
        stuck = ~accept & ~lower
        worst_passing = jnp.where(passing, scores, -jnp.inf).max()
        updated = self.replace(
            pool=self.pool.emptied(),
            elite_fraction=jnp.where(lower, passed / drawn, self.elite_fraction),
            sample_size=self.sample_size * jnp.where(stuck, growth, 1),
        )
        return updated, jnp.select([accept, lower], [quantile, worst_passing], last), stuck

    def report(self) -> dict[str, Array]:
        return {"elite_fraction": self.elite_fraction, "sample_size": self.sample_size}
