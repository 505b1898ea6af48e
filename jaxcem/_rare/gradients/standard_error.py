"""The standard error of an estimate's gradient."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import PyTree
from jaxcem._numerics.linalg import row_norms
from jaxcem._rare.results import Estimate, Quantile

_VALUES, _LOGS = ("value", "probability"), ("log_value", "log_probability")


def grad_and_error(
    f: Callable[..., Estimate | Quantile], field: str = "value", argnums: int | Sequence[int] = 0
) -> Callable[..., tuple[PyTree, PyTree]]:
    """A function that gives the gradient of a field of `f`'s estimate, and its standard error.

    Both come from one estimate. The error is a jackknife's, over 16 groups of its samples, and is
    itself good to about a fifth.

    Args:
        f: Returns what `estimate`, `expectation` or `quantile` does.
        field: "value" or "probability"; "log_value" or "log_probability"; or "mean_beyond".
        argnums: As for `jax.grad`.

    Examples:
        >>> options = {"key": jax.random.key(0), "method": jaxcem.MonteCarlo()}
        >>> beyond = lambda level: jaxcem.estimate(jnp.sum, jaxcem.Normal(0.0), level, **options)
        >>> gradient, error = jaxcem.grad_and_error(beyond, "probability")(1.0)
        >>> bool(abs(gradient + 0.242) < 4 * error < 0.03)  # φ(1) is 0.242.
        True
    """
    checks.function("f", f)
    checks.one_of("field", field, (*_VALUES, *_LOGS, "mean_beyond"))

    def whole_and_parts(*args: Any, **kwargs: Any) -> tuple[Array, Array]:
        found = f(*args, **kwargs)
        if not isinstance(found, Estimate | Quantile) or found._left_out is None:
            raise TypeError(f"f must return a new Estimate or Quantile, got {type(found).__name__}")
        if (whole := getattr(found, field, None)) is None:
            raise ValueError(f"this {type(found).__name__} has no {field}")
        parts, own_error = found._left_out[..., int(field == "mean_beyond"), :], 0 * whole
        if isinstance(found, Estimate) and field in _VALUES:
            # The gradient is then the estimate times that of its logarithm, and has both errors.
            parts, own_error = jnp.exp(parts), found.relative_error
        return jnp.concatenate([whole[None], jnp.moveaxis(parts, -1, 0)]), own_error

    @functools.wraps(f)
    def with_error(*args: Any, **kwargs: Any) -> tuple[PyTree, PyTree]:
        of_args = functools.partial(whole_and_parts, **kwargs)
        gradients, own_error = jax.jacrev(of_args, argnums, has_aux=True)(*args)

        def error_of(rows: Array) -> Array:
            parts = jnp.moveaxis(rows[1:], 0, -1)
            spread = row_norms(parts - parts.mean(axis=-1, keepdims=True))
            own = jnp.expand_dims(own_error, range(own_error.ndim, rows.ndim - 1)) * rows[0]
            return jnp.hypot(spread * (1 - 1 / parts.shape[-1]) ** 0.5, own.astype(rows.dtype))

        return jax.tree.map(lambda rows: rows[0], gradients), jax.tree.map(error_of, gradients)

    return with_error
