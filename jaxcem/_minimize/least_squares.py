"""`least_squares`: `minimize` on a sum of squares, whose terms the search can see."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree
from jaxcem._families.base import Family
from jaxcem._families.normal import Normal
from jaxcem._families.product import as_family, is_family
from jaxcem._methods.auto.method import Auto
from jaxcem._methods.base import Method
from jaxcem._minimize.checked_call import Fitted
from jaxcem._minimize.entry import minimize
from jaxcem._objective.losses import SHARES
from jaxcem._objective.problem import OnHost
from jaxcem._results.result import Result

_AUTO = Auto(gradients=True)
# Each would make the standard errors wrong, or leave no derivative to find them by.
_REFUSED = ("constraint", "equality", "noisy")


def least_squares(
    residuals: Callable[..., Any],
    search: PyTree,
    *,
    key: Array,
    method: Method | None = None,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    loss: Literal["squared", "huber", "soft_l1", "cauchy"] = "squared",
    loss_scale: Number = 1.0,
    standardized: bool = False,
    **options: Any,
) -> Result:
    """Fit parameters: find the x with the least sum of squares of `residuals(x, *args)`.

    It descends from the start by Gauss–Newton steps in a trust region, and then looks for a better
    minimum until more starts keep finding the same. The result's `value` is the sum of squares,
    with no factor of a half, and it has `parameter_errors` and `covariance`. Like `minimize`, it
    works under `jit`, `vmap` and `grad`. Residuals with their Jacobian count as one evaluation.

    Args:
        residuals: The misfits at one candidate, as any pytree of arrays.
        search: A point to start from, whose magnitudes are taken as the scales of the search, with
            1 in place of 0; or a family, or a pytree of families.
        key: A JAX random key.
        method: The default is `Auto(gradients=True)`. With `restarts=0` it makes one descent.
        args: Further arguments for `residuals`, such as the data: arrays, or anything that NumPy
            can read as one.
        lower: Bounds for a point: a number, or a pytree that broadcasts to it.
        upper: The same from above.
        loss: What a residual costs. All but "squared" let outliers count for less, and `value` is
            then the sum of these costs.
        loss_scale: The size of residual above which a robust loss departs from the square.
        standardized: The residuals have been divided by their known standard deviations. By
            default the errors take the noise's size from the fit, as they do with a robust loss if
            that is larger.
        **options: As for `minimize`, but for `constraint`, `equality` and `noisy`.

    Examples:
        >>> t, y = jnp.arange(5.0), jnp.array([2.02, 1.19, 0.75, 0.44, 0.28])
        >>> misfit = lambda p: p["size"] * jnp.exp(-p["rate"] * t) - y
        >>> fit = jaxcem.least_squares(misfit, {"size": 1.0, "rate": 1.0}, key=jax.random.key(0))
        >>> f"{fit.x['rate']:.3f} ± {fit.parameter_errors['rate']:.3f}"
        '0.504 ± 0.009'
    """
    checks.function("residuals", residuals)
    checks.one_of("loss", loss, SHARES)
    checks.one_of("standardized", standardized, (False, True))
    for name in _REFUSED:
        if options.get(name):
            raise ValueError(
                f"{name} cannot be used with least_squares; give the sum of squares to minimize"
            )
    if isinstance(residuals, OnHost):
        raise TypeError("least_squares needs derivatives, so it cannot be used with on_host")
    fitted = Fitted(residuals, (loss, loss_scale, standardized))
    start, method = _start(search, lower, upper), _AUTO if method is None else method
    return minimize(fitted, start, key=key, method=method, args=args, **options)  # type: ignore[arg-type]


def _start(search: PyTree, lower: PyTree, upper: PyTree) -> Family:
    family = as_family(search)
    if any(map(is_family, jax.tree.leaves(search, is_leaf=is_family))):
        if lower is not None or upper is not None:
            raise ValueError("lower and upper go with a point; a family has its own bounds")
        return family
    assert isinstance(family, Normal)
    bounded = Normal(family.mean, 1.0, lower, upper)
    return bounded.replace(std=_magnitudes(family.mean))


@jax.jit
def _magnitudes(point: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.where(x == 0, 1, abs(x)), jax.lax.stop_gradient(point))
