"""How much each variable matters, to an estimate or to a search with a surrogate."""

import numpy as np
from matplotlib.axes import Axes

from jaxcem._core.ravel import flat
from jaxcem._methods.state import State
from jaxcem._rare.results import Estimate
from jaxcem._results.result import Result
from jaxcem.plot._common import new_axes, variable_names


def importance(estimate: Estimate | Result | State, most: int = 12, ax: Axes | None = None) -> Axes:
    """A bar for each of the `most` important variables.

    Args:
        estimate: One estimate, or one result or state of `Auto(surrogate=True)`.

    Examples:
        >>> inputs, method = jaxcem.Normal(jnp.zeros(4)), jaxcem.MonteCarlo()
        >>> est = jaxcem.estimate(jnp.sum, inputs, 4.0, key=jax.random.key(0), method=method)
        >>> len(jaxcem.plot.importance(est).patches)
        4
    """
    if np.ndim(estimate.evaluations) or (found := estimate.importance) is None:
        raise ValueError(
            "importance needs one result of estimate that has an importance, or one of a search "
            "with Auto(surrogate=True)"
        )
    names, shares = variable_names(found), np.asarray(flat(found))
    ax, shown = new_axes(ax), np.argsort(-shares, kind="stable")[:most][::-1]
    ax.barh(range(len(shown)), shares[shown])
    ax.set_yticks(range(len(shown)), [names[index] for index in shown], parse_math=False)
    ax.set(xlabel="importance")
    return ax
