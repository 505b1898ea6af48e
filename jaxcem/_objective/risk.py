"""How the observations of a noisy objective become one value."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number

Risk: TypeAlias = Literal["mean", "worst"] | Callable[[Array], Array]
_NAMED: dict[str, Callable[[Array], Array]] = {"mean": jnp.mean, "worst": jnp.max}


class CVaR(Frozen):
    """The conditional value at risk, for `risk=`: the mean of the worst share of the observations.

    The worst are the highest for `minimize`, and the lowest for `maximize`. An observation on the
    edge of the share counts in part.

    Args:
        fraction: The share. 1 is the mean, and toward 0 it becomes the worst case.

    Examples:
        >>> float(jaxcem.CVaR(0.5)(jnp.array([1.0, 8.0, 2.0, 4.0])))
        6.0
    """

    fraction: Number

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.fraction("fraction", self.fraction)

    def __call__(self, costs: Array) -> Array:
        """Over the last axis."""
        costs = jnp.sort(jnp.asarray(costs) * 1.0)
        size = costs.shape[-1]
        count = jnp.asarray(self.fraction).astype(costs.dtype) * size
        shares = jnp.clip(count - jnp.arange(size, dtype=costs.dtype)[::-1], 0, 1) / count
        shares = jnp.broadcast_to(shares, costs.shape)
        return jnp.sum(shares * jnp.where(shares > 0, costs, 0), axis=-1)


def check_risk(risk: Any) -> None:
    if isinstance(risk, type) or not (callable(risk) or (isinstance(risk, str) and risk in _NAMED)):
        raise ValueError(
            "risk must be 'mean', 'worst', jaxcem.CVaR(fraction) or a function from the "
            f"observations to one number, got {risk!r}"
        )


def risk_of(risk: Risk, costs: Array, sign: float) -> Array:
    """Lower is better. A user's function sees the objective's own sign. One NaN spoils all."""
    if isinstance(risk, str | CVaR):
        value = _NAMED[risk](costs) if isinstance(risk, str) else risk(costs)
        return jnp.where(jnp.isnan(costs).any(), jnp.nan, value)
    value = jnp.asarray(risk(sign * costs))
    if value.shape != ():
        raise ValueError(
            f"risk must return one number for all the observations, got the shape {value.shape}"
        )
    return sign * value.astype(costs.dtype)
