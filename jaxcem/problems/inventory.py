"""An (s, S) inventory: a noisy objective whose mean has a closed form.

Demand is exponential and orders arrive at once. When the stock is below s it is made up to S.
Each period pays for its order, and for the stock or backlog that it opens with.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._numerics import streams

_DEMAND, _ORDER, _UNIT, _HOLDING, _SHORTAGE = 200.0, 100.0, 1.0, 1.0, 10.0
_WARM_UP, _PERIODS = 20, 50


def inventory(x: Array, key: Array) -> Array:
    """The mean cost a period of one simulated run of the policy x = (s, S).

    Examples:
        >>> bool(jaxcem.problems.inventory(jnp.array([341.0, 541.0]), jax.random.key(0)) > 0)
        True
    """
    low, high = x[0], jnp.maximum(x[0], x[1])

    def period(stock: Array, demand: Array) -> tuple[Array, Array]:
        ordering = jnp.where(stock < low, _ORDER + _UNIT * (high - stock), 0)
        keeping = jnp.maximum(_HOLDING * stock, -_SHORTAGE * stock)
        return jnp.where(stock < low, high, stock) - demand, ordering + keeping

    demands = -_DEMAND * jnp.log(streams.uniform(key, (1, _WARM_UP + _PERIODS), x.dtype)[0])
    return jax.lax.scan(period, high, demands)[1][_WARM_UP:].mean()


def inventory_cost(x: Array) -> Array:
    """The long-run mean of `inventory`, for s >= 0. Its least is 740.9, near (341, 541).

    Examples:
        >>> round(float(jaxcem.problems.inventory_cost(jnp.array([341.0, 541.0]))), 1)
        740.9
    """
    low, gap = x[0], jnp.maximum(x[1] - x[0], 0)
    stock = low - _DEMAND + gap * (low + gap / 2) / _DEMAND
    backlog = _DEMAND * jnp.exp(-low / _DEMAND)
    cycle = _ORDER + _HOLDING * stock + (_HOLDING + _SHORTAGE) * backlog
    return _UNIT * _DEMAND + cycle / (1 + gap / _DEMAND)
