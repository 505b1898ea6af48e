"""The quadratic assignment problem."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._families.permutations import Assignment
from jaxcem._numerics.linalg import matmul
from jaxcem._numerics.selection import argmin
from jaxcem.problems.assignment_search import TabuSearch, contrast
from jaxcem.problems.instance import Instance, Setup, as_permutation, as_square, descend, exact_sum
from jaxcem.problems.wide_costs import warn_if_too_wide


class QAP(Instance):
    """The cost Σ flows[i, j] · distances[x[i], x[j]] of an assignment x.

    Neither n × n matrix need be symmetric. `improve` swaps pairs until no swap gains.

    Examples:
        >>> qap = jaxcem.problems.QAP([[0, 1], [5, 0]], [[0, 2], [3, 0]])
        >>> qap.exact_value([0, 1]), qap.exact_value([1, 0])
        (17, 13)
    """

    flows: Any
    distances: Any

    def __post_init__(self) -> None:
        flows, distances = as_square("flows", self.flows), as_square("distances", self.distances)
        if flows.shape != distances.shape:
            raise ValueError(f"distances must have the shape {flows.shape}, got {distances.shape}")
        self._set(flows=flows, distances=distances)

    def __call__(self, x: Array) -> Array:
        return jnp.sum(self.flows * jnp.asarray(self.distances)[x][:, x])

    def exact_value(self, x: Any) -> int | float:
        order = as_permutation(x, len(self.flows))
        return exact_sum(self.flows, np.asarray(self.distances)[np.ix_(order, order)])

    def start(self) -> Assignment:
        return Assignment(np.ones(self.flows.shape))

    def _setup(self) -> Setup:
        for name in ("flows", "distances"):
            warn_if_too_wide(name, np.asarray(getattr(self, name)))
        search = TabuSearch.of(np.asarray(self.flows, float), np.asarray(self.distances, float))
        first = np.arange(size := len(self.flows), dtype=np.int32)
        return Setup(self.start(), first, search, self._values, effort=40 * size, population=16)

    def _local_search(self, x: Array) -> Array:
        flows, distances = jnp.asarray(self.flows), jnp.asarray(self.distances)

        def swap(order: Array) -> tuple[Array, Array]:
            placed = distances[order][:, order]
            cross = matmul(flows, placed.T) + matmul(flows.T, placed)
            change = contrast(cross) + contrast(flows) * contrast(placed)
            i, j = jnp.unravel_index(argmin(change), change.shape)
            gains = change[i, j] < -8 * jnp.finfo(flows.dtype).eps * abs(cross[i, i] + cross[j, j])
            return jnp.where(gains, order.at[i].set(order[j]).at[j].set(order[i]), order), gains

        return descend(swap, x.astype(jnp.int32), 10 * len(x), (flows, distances))
