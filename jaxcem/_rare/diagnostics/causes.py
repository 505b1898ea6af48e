"""What the failures say of each input."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._families.base import Family
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._numerics.weights import effective_size
from jaxcem._rare.estimators.base import Outcome
from jaxcem._rare.failures import Failures
from jaxcem._rare.latent import LatentSpace
from jaxcem._rare.proposals.mixture_fit import denoised

# The failures that are stored, unless a derivative or a quantile needs more.
USUAL_SAMPLES = 1024


class Causes(NamedTuple):
    """The first failures. With a latent space, also their points and each input's importance."""

    failures: Failures
    scores: Array | None
    importance: Array | None

    @classmethod
    def of(cls, nominal: Family, found: Outcome) -> "Causes":
        failures = found.failures.first(USUAL_SAMPLES)
        if not LatentSpace.can_encode(nominal):
            return cls(failures, None, None)
        space = LatentSpace.of(lax.stop_gradient(nominal))
        scores = space.encode(failures.x)
        shares = _shares_of_change(scores, failures.weights.astype(space.dtype))
        if found.modes is not None:
            searched = found.proposal.modes
            shares = jnp.where(searched.is_informative, searched.importance(), shares)
        return cls(failures, scores, shares)


def _shares_of_change(points: Array, weights: Array) -> Array:
    """Each latent coordinate's part in the change of E[z²]. For a half-space it is FORM's α²."""
    # An input that rounds to its bound has an infinite or huge latent coordinate.
    squares = jnp.square(jnp.where(abs(points) < 39, points, 6))
    noise = 2 / jnp.maximum(effective_size(weights), 1)
    change = matmul(weights, squares) - weights.sum()
    clear = abs(denoised(change, noise, len(change)))
    sizes = jnp.where(clear.sum() > 0, clear, abs(change))
    return sizes / nonzero(sizes.sum())
