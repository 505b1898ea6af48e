"""CE with a cross-validated elite fraction (Chaudhuri, Wolpert and Tracey)."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree, static
from jaxcem._families.base import Family
from jaxcem._methods.archive_ce import Archiving
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.selection import count, elite_count, kth_smallest


class XVCE(Archiving):
    """`ArchiveCE` that picks κ in each iteration by k-fold cross-validation, at no evaluations.

    Each choice is fitted without one fold, and judged by the importance-sampling estimate of its
    mean gain on that fold. The gain is the lead over a quantile of the archive, so that neither a
    constant nor a scale changes the choice. It helps small populations and can lose on large ones.

    After Chaudhuri, Wolpert and Tracey, "Stochastic Optimization and Machine Learning:
    Cross-Validation for Cross-Entropy Method".

    Args:
        population: The candidates in one step.
        elite_fractions: The choices of κ.
        folds: k.
        components: Numbers of a `GaussianMixture`'s components to choose among as well.

    The other arguments are those of `ArchiveCE`.

    Examples:
        >>> fn, key = jaxcem.problems.sphere, jax.random.key(0)
        >>> method = jaxcem.XVCE(population=40, elite_fractions=(0.05, 0.15), folds=2, capacity=800)
        >>> bool(jaxcem.minimize(fn, jnp.full(2, 0.5), key=key, method=method, target=1e-4).success)
        True
    """

    elite_fractions: tuple[Number, ...] = (0.02, 0.05, 0.1, 0.15)
    folds: int = static(default=5)
    components: tuple[int, ...] | None = static(default=None)

    def __post_init__(self) -> None:
        if np.isscalar(self.elite_fractions) or not len(self.elite_fractions):
            raise ValueError(f"elite_fractions must list some choices, got {self.elite_fractions}")
        self._set(elite_fractions=tuple(self.elite_fractions))
        self._set(folds=checks.whole_number("folds", self.folds, 2))
        if self.components is not None:
            counts = np.atleast_1d(self.components).tolist() or [0]
            self._set(components=tuple(checks.whole_number("components", c, 1) for c in counts))
        super().__post_init__()

    def rules(self) -> Iterator[checks.Rule]:
        yield from super().rules()
        yield from (checks.fraction("elite_fractions", kappa) for kappa in self.elite_fractions)

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> Any:
        if self.components is not None and not 1 < max(self.components) <= family.components:
            raise ValueError(
                f"components needs a GaussianMixture, and a largest choice from 2 to its "
                f"{family.components} components, got {self.components}"
            )
        blank = jax.tree.map(lambda options: jnp.zeros_like(options[0]), self._choices())
        return super().begin(family, dtype, growth).replace(choice=blank)

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        archive = state.memory.archive.add(state.family, candidates, scores, state.foreign)
        state, choices = state.remembering(archive=archive), self._choices()
        gains = _gains(archive.scores, choices["elite_fraction"].max())
        key = streams.subkey(state._key, streams.Stream.FOLDS)
        u = streams.uniform(key, (1, len(archive.scores)), scores.dtype)
        folds = (u * self.folds).astype(int) == jnp.arange(self.folds)[:, None]
        log_mixture = self._log_mixture(state, gains > 0)

        def refitted(choice: dict[str, Array], among: Array) -> tuple[Family, Array]:
            return self._refitted(state, choice["elite_fraction"], among, choice.get("components"))

        def log_gain(choice: dict[str, Array], fold: Array) -> Array:
            """log Σ (fitted density / mixture density) × gain, over the held-out fold."""
            fit, _ = refitted(choice, archive.is_filled & ~fold)
            terms = fit.log_prob(archive.samples).astype(gains.dtype) - log_mixture + jnp.log(gains)
            return logsumexp(jnp.where(fold & (terms < jnp.inf), terms, -jnp.inf))

        def merit(choice: dict[str, Array]) -> Array:
            return logsumexp(jax.vmap(log_gain, (None, 0))(choice, folds))

        # Of equally good choices the last is taken: by default the largest κ, which is the safest.
        best = len(choices["elite_fraction"]) - 1 - jnp.argmax(jax.vmap(merit)(choices)[::-1])
        choice = jax.tree.map(lambda options: options[best], choices)
        state = state.remembering(choice=choice)
        return state.after_iteration(*refitted(choice, archive.is_filled))

    def _choices(self) -> dict[str, Array]:
        if self.components is None:
            return {"elite_fraction": jnp.stack(self.elite_fractions)}
        pairs = itertools.product(self.elite_fractions, self.components)
        fractions, counts = zip(*pairs, strict=True)
        return {"elite_fraction": jnp.stack(fractions), "components": jnp.array(counts)}


def _gains(scores: Array, widest: Array) -> Array:
    """Each score's lead over the quantile at twice the widest κ, and 0 for those behind it.

    Counted from the worst, the gains of a converging search would be all but equal, and the choice
    would follow the noise in the importance weights.
    """
    rank = elite_count(jnp.minimum(2 * widest, 1), count(scores < jnp.inf))
    baseline = kth_smallest(scores, rank)
    return jnp.where(scores < baseline, baseline - scores, 0)
