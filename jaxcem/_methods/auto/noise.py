"""CMA under noise: the sample grows where the distribution would have narrowed.

Near an optimum, noise makes the mean overshoot and CMA narrows its distribution, until candidates
differ by much less than the noise and the search stands still. A larger sample steadies the mean
as well, and keeps the candidates far enough apart to be ranked. As in Hansen et al. (2009), noise
is measured by how far a candidate's rank moves when it is evaluated twice.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.ravel import choose, same_rows, take

# A smaller population cannot spare a candidate for the repeat.
LEAST_POPULATION = 6
# The weight of the newest block in the mean change of rank.
_RECENCY = 0.05
# Between these changes of rank, noise goes from being ignored to ruling the update.
_HARMLESS, _DOMINANT = 0.45, 0.85
# This share of any narrowing still takes place, since a wide distribution biases the answer.
_LEAST_NARROWING = 0.1
# The sample shrinks at this rate an iteration once the noise has gone.
_DECAY = 0.1
# A run has converged when its sample has grown by this factor.
_MOST_GROWTH = 64


class NoiseControl(Frozen):
    # 0 for exact values, and 1 if ranks are random.
    rank_change: Array
    first_blocks: Array
    log_growth: Array

    @classmethod
    def start(cls, blocks: Array) -> Self:
        return cls(jnp.zeros_like(blocks), blocks, jnp.zeros_like(blocks))

    @property
    def severity(self) -> Array:
        """From 0, where noise is ignored, to 1, where it rules the update."""
        return jnp.clip((self.rank_change - _HARMLESS) / (_DOMINANT - _HARMLESS), 0, 1)

    @property
    def blocks(self) -> Array:
        return jnp.round(self.first_blocks * jnp.exp(self.log_growth))

    @property
    def is_exhausted(self) -> Array:
        return jnp.exp(self.log_growth) >= _MOST_GROWTH

    def add_block(self, candidates: PyTree, scores: Array, weights: Array) -> tuple[Self, Array]:
        """Measure the noise. Also return `weights`, with the repeat's added to its original's."""
        ends = (take(candidates, jnp.array([index])) for index in (0, len(scores) - 1))
        # The caller may have told other candidates than were asked for.
        is_repeated = same_rows(*ends)[0]
        first, last = ((scores[1:-1] < scores[i]).mean(dtype=weights.dtype) for i in (0, -1))
        # Two random ranks lie a third of the population apart.
        change = self.rank_change + _RECENCY * (3 * abs(first - last) - self.rank_change)
        merged = weights.at[:, 0].add(weights[:, -1]).at[:, -1].set(0)
        return (
            self.replace(rank_change=jnp.where(is_repeated, change, self.rank_change)),
            jnp.where(is_repeated, merged, weights),
        )

    def after_iteration(self, log_widening: Array, steps: Array) -> tuple[Self, Array]:
        """Grow the sample in place of narrowing. Also return the factor that restores the width."""
        diverted = self.severity * (1 - _LEAST_NARROWING) * log_widening
        diverted = jnp.minimum(diverted, self.log_growth / 2)
        # The mean's error goes as the width over the root of the sample.
        log_growth = self.log_growth - 2 * diverted - _DECAY * (1 - self.severity)
        # No iteration takes more than an eighth of the search so far.
        most = jnp.log(jnp.maximum(steps.astype(diverted.dtype) / (8 * self.first_blocks), 1))
        return self.replace(log_growth=jnp.clip(log_growth, 0, most)), jnp.exp(-diverted)


def with_repeat(rows: PyTree, size: int) -> PyTree:
    """With the last row a copy of the first."""
    return choose(jnp.arange(size) == size - 1, take(rows, jnp.zeros(1, int)), rows)
