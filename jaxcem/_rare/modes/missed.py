"""Evidence of ways to fail that an estimator does not reach."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxcem._core.frozen import Frozen, Number
from jaxcem._numerics import streams
from jaxcem._numerics.selection import to_scores
from jaxcem._numerics.streams import Stream
from jaxcem._numerics.truncated import score_of_tails
from jaxcem._rare.failures import FailureStore
from jaxcem._rare.limit_state import spacing_of_ties
from jaxcem._rare.modes.search import linearised
from jaxcem._rare.tally import Tally
from jaxcem._rare.task import Task

# The wide sample is so wide that a mode with the whole probability lies this many deviations out.
_WIDE_INDEX = 1.6
# Failures outside the known modes are evidence if they are this many, and this share of all.
_FEWEST_STRAYS, _STRAY_SHARE = 3, 0.15
# A sample covers a region if it is expected to fall there this many times.
_FEWEST_VISITS = 10


class InitialSample(Frozen):
    """A sample of the nominal, in the latent space."""

    points: Array
    values: Array

    @classmethod
    def of(cls, task: Task, key: Array, size: int) -> tuple[Task, Self]:
        """Also the task, which learns from it the units of a system's margins."""
        shape = size, task.space.dimension
        points = streams.normal(streams.subkey(key, Stream.INITIAL_SAMPLE), shape, task.space.dtype)
        task, values = task.with_units_from(task.space.decode(points))
        return task, cls(points, values)


class WideSample(Frozen):
    """The initial sample again, widened until some of it fails.

    Only failure itself counts, so this sees a mode of which the function's values give no warning.
    """

    points: Array
    fails: Array
    # Whether each was in the half of the initial sample that seemed further from failing.
    seemed_safe: Array
    # The design point that each one's gradient points to; the origin if it points to none.
    tangent_points: Array | None
    evaluations: Array
    # The spacing of values that tie although they have gradients; else 0.
    grid: Number

    @classmethod
    def of(
        cls, task: Task, initial: InitialSample, surprisal: Array, has_gradients: bool = False
    ) -> Self:
        """For an event whose -log p is about `surprisal`."""
        log_p = -surprisal
        index = score_of_tails(jnp.log1p(-jnp.exp(log_p)), log_p).astype(initial.points.dtype)
        is_active = task.is_active & (index > _WIDE_INDEX) & (not task.space.is_discrete.all())
        widths = jnp.where(task.space.is_discrete, 1, jnp.maximum(index / _WIDE_INDEX, 1))
        points, scores = initial.points * widths[None], to_scores(initial.values)
        margins, gradients = task.margins_and_gradients(points, has_gradients, is_active)
        fails, seemed_safe = is_active & (margins <= 0), scores >= jnp.median(scores)
        tangent_points = _nearest_on_tangent(points, margins, gradients) if has_gradients else None
        evaluations = jnp.where(is_active, len(points), 0)
        grid = spacing_of_ties(margins, gradients.any(axis=1)) if has_gradients else 0.0
        return cls(points, fails, seemed_safe, tangent_points, evaluations, grid)

    def hidden_from_levels(self) -> Array:
        """The share of failures that seemed safe. Chains that follow the values miss them."""
        # If most of the other half fails, the sample was too wide to tell.
        is_telling = 2 * (self.fails & ~self.seemed_safe).sum() <= (~self.seemed_safe).sum()
        return jnp.where(is_telling, self.share_of(self.seemed_safe), 0)

    def share_of(self, are_strays: Array) -> Array:
        """Their share of the failures; 0 if they are too few to mean anything."""
        total = self.fails.sum(dtype=self.points.dtype)
        strays = (self.fails & are_strays).sum(dtype=total.dtype)
        is_evidence = (strays >= _FEWEST_STRAYS) & (strays >= _STRAY_SHARE * total)
        return jnp.where(is_evidence, strays / total, 0)


def _nearest_on_tangent(points: Array, margins: Array, gradients: Array) -> Array:
    normals, distances, _ = linearised(margins, gradients)
    offsets = (normals * points).sum(axis=1) + distances
    is_sound = (offsets > 0) & (offsets < jnp.inf)
    return jnp.where(is_sound[:, None], offsets[:, None] * normals, 0)


def is_out_of_reach(log_ratios: Array, log_probability: Array, samples: Array) -> Array:
    """Which failures lie where so many samples of a proposal would seldom come."""
    return log_ratios > log_probability + jnp.log(samples / _FEWEST_VISITS)


def judged_by_scouts(
    failures: FailureStore, tally: Tally, log_ratios: Array, log_probability: Array, samples: Array
) -> tuple[Array, Array]:
    """The share that a proposal misses, and the relative error that it will have on the rest.

    The failures and tally are the scouts'. The log ratios are the proposal's at those failures.
    """
    # What each failure stands for, as a share of the probability that the proposal finds.
    log_shares = failures.log_weights - failures.log_total
    is_missed = is_out_of_reach(log_ratios, log_probability, samples)
    missed = logsumexp(jnp.where(is_missed, log_shares, -jnp.inf)) + tally.log_mean
    square = logsumexp(jnp.where(is_missed, -jnp.inf, log_shares + log_ratios))
    share, variance = (jnp.nan_to_num(jnp.exp(log - log_probability)) for log in (missed, square))
    return share, jnp.sqrt(variance / samples)
