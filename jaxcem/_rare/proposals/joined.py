"""An estimate that was made on joined inputs, in the structure that the user gave them."""

from typing import Any

from jax import Array

from jaxcem._core.caching import TreeSpec
from jaxcem._core.frozen import PyTree
from jaxcem._families.joining import Joining, joining_of
from jaxcem._families.product import as_family, as_search
from jaxcem._rare.proposals.distributions import Proposal
from jaxcem._rare.results import Estimate


class Split(Proposal):
    """A proposal over the joined nominal. A pickled one relies on `joining_of`'s grouping."""

    joined: Proposal

    def draw(self, key: Array, n: int) -> PyTree:
        return self.joined.draw(key, n)

    def log_ratio(self, draws: PyTree) -> Array:
        return self.joined.log_ratio(draws)

    def decode(self, draws: PyTree) -> PyTree:
        return self._joining.split_points(self.joined.decode(draws))

    def log_prob(self, samples: PyTree) -> Array:
        return self.joined.log_prob(self._joining.joined_points(samples))

    @property
    def _joining(self) -> Joining:
        joining = joining_of(TreeSpec.of(self.nominal))
        assert joining is not None
        return joining


def as_given(joining: Joining | None, found: Any) -> Any:
    if joining is None or not isinstance(found, Estimate):
        return found
    proposal, failures, points = found.proposal, found.failures, found.design_points
    if isinstance(proposal, Proposal):
        proposal = Split(as_family(joining.split(as_search(proposal.nominal))), proposal)
    elif proposal is not None:
        proposal = joining.split(proposal)
    return found.replace(
        proposal=proposal,
        failures=failures and failures.replace(x=joining.split_points(failures.x)),
        design_points=points and points.replace(x=joining.split_points(points.x)),
        importance=None if found.importance is None else joining.split_points(found.importance),
    )
