"""The user's functions as they were given, with the wrappers that say how to call them."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple, cast

from jaxcem._core import checks


class Problem(NamedTuple):
    """A tuple, so that the functions are leaves, which `compiled` holds only weakly."""

    fn: Callable[..., Any]
    args: tuple[Any, ...]
    constraint: Callable[..., Any] | None = None
    improve: Callable[..., Any] | None = None
    has_aux: bool = False
    equality: Callable[..., Any] | None = None

    @property
    def functions(self) -> dict[str, Any]:
        """Those that were given, by name."""
        more = {"constraint": self.constraint, "equality": self.equality, "improve": self.improve}
        return {"fn": self.fn} | {name: f for name, f in more.items() if f is not None}

    def check(self) -> None:
        for name, function in self.functions.items():
            checks.function(name, function)
        checks.one_of("has_aux", self.has_aux, (False, True))
        if not isinstance(self.args, (tuple, list)):
            found = type(self.args).__name__
            raise TypeError(f"args must be a tuple, such as (data,), got a {found}")


class Vectorized(NamedTuple):
    """A tuple, so that the function is a leaf, and wrapping it again compiles nothing."""

    fn: Callable[..., Any]

    def __call__(self, *args: Any, **named: Any) -> Any:
        return self.fn(*args, **named)


class OnHost(NamedTuple):
    fn: Callable[..., Any]
    executor: Executor | None

    def __call__(self, *args: Any, **named: Any) -> Any:
        return self.fn(*args, **named)


def is_vectorized(fn: Callable[..., Any]) -> bool:
    return isinstance(fn.fn if isinstance(fn, OnHost) else fn, Vectorized)


def vectorized(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that takes a whole population, such as a batched simulator or network.

    Every array of its first argument, and of what it returns, has a leading axis of candidates.
    With `noisy=True` it gets one key for them all. It may be the objective, a constraint or
    `improve`, and may be inside or outside `on_host`.

    Examples:
        >>> fn = jaxcem.vectorized(lambda xs: jnp.sum((xs - 1) ** 2, axis=1))
        >>> result = jaxcem.minimize(fn, jnp.zeros(2), key=jax.random.key(0), method=jaxcem.CE())
        >>> bool(jnp.allclose(result.x, 1.0))
        True
    """
    checks.function("fn", fn)
    if isinstance(fn, OnHost):
        return on_host(vectorized(fn.fn), fn.executor)
    return cast(Callable[..., Any], fn if isinstance(fn, Vectorized) else Vectorized(fn))


def on_host(fn: Callable[..., Any], executor: Executor | None = None) -> Callable[..., Any]:
    """Mark a function that is plain Python, and so cannot be traced.

    It gets each candidate once, as NumPy values, and `args` as they were given. Its value is ranked
    with all its digits; NaN or `None` is a failed trial. With `noisy=True` its key is a NumPy array
    of two integers, which can seed NumPy or JAX. It may be the objective, a constraint or
    `improve`.

    Args:
        fn: The function.
        executor: A `concurrent.futures` executor, over which each step's calls are spread. By
            default they are made one after another.

    Examples:
        >>> import math
        >>> fn = jaxcem.on_host(lambda x: math.hypot(x[0] - 1, x[1]))
        >>> result = jaxcem.minimize(fn, jnp.zeros(2), key=jax.random.key(0), target=1e-3)
        >>> bool(result.success)
        True
    """
    checks.function("fn", fn)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(f"executor must be a concurrent.futures executor, got {executor!r}")
    if isinstance(fn, OnHost):
        return on_host(fn.fn, executor or fn.executor)
    return cast(Callable[..., Any], OnHost(fn, executor))
