"""Why a function could not be traced, and which wrapper it needs."""

import contextlib
import inspect
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxcem._core.frozen import PyTree
from jaxcem._objective.outputs import BadOutput
from jaxcem._objective.problem import OnHost, Vectorized

_NOT_JAX = (
    jax.errors.JAXTypeError,
    jax.errors.JAXIndexError,
    jax.errors.TracerIntegerConversionError,
)
# Other libraries refuse a traced array in their own words, but name it.
_SIGNS = ("Tracer", "Traced<", "JAX arrays are immutable")
# How JAX refuses a traced number as the size of an array or of a slice.
_SHAPE_SIGNS = (
    "Shapes must be",
    "slice indices must",
    "Slice entries must be static",
    "jnp.arange",
)
_FOR_SIZES = (
    "use the largest size and mask the rest, as with jnp.arange(most) < width, or give each size a "
    "search of its own with jaxcem.sweep"
)
_TABLE_LIBRARIES = ("pandas", "polars", "xarray")
# A size that few candidates have along any axis.
_TRIAL_POPULATION = 13


@contextlib.contextmanager
def explained(
    name: str,
    function: Callable[[PyTree], Any] | None = None,
    example: PyTree = None,
    is_alone: bool = False,
) -> Iterator[None]:
    """Add advice to an error in tracing. `function` is tried on a population, if it is given."""
    try:
        yield
    except BadOutput:
        raise
    except Exception as error:
        cause = f"It raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        if _needs_numbers(error):
            raise _like(error, TypeError)(_advice(name, error, example) + cause) from error
        if function is not None and (wrapped := _as_vectorized(name, function, example)):
            raise _like(error, ValueError)(
                f"{name} is called with one candidate, but seems to take a population; pass "
                f"{wrapped}. {cause}"
            ) from error
        if is_alone:
            error.add_note("With incumbent, polish or noisy, a population may have one candidate.")
        raise


def _advice(name: str, error: Exception, example: PyTree) -> str:
    """For a function that needed a concrete number where it got a traced one."""
    has_integers = any(jnp.issubdtype(x.dtype, jnp.integer) for x in jax.tree.leaves(example))
    if has_integers and any(sign in str(error) for sign in _SHAPE_SIGNS):
        return (
            f"{name} takes an array's size from a traced number, but all candidates share one "
            f"program; {_FOR_SIZES}. "
        )
    if library := _table_library(error):
        return (
            f"{name} mixes traced numbers with an object of {library}. Pass that in args, or "
            "convert it with jnp.asarray. "
        )
    return (
        f"{name} could not be traced by JAX. If it is NumPy or other Python code, pass "
        f"jaxcem.on_host({name}). "
    ) + f"If a variable is a count or a size, {_FOR_SIZES}. " * has_integers


def require_key(fn: Callable[..., Any], args: tuple[Any, ...]) -> None:
    """For a noisy objective."""
    while isinstance(fn, OnHost | Vectorized):
        fn = fn.fn

    def takes(count: int) -> bool:
        try:
            inspect.signature(fn).bind(*range(count))
        except (TypeError, ValueError):
            return False
        return True

    if takes(1 + len(args)) and not takes(2 + len(args)):
        raise TypeError(
            "with noisy=True the objective is called as fn(x, key, *args), but fn has no place "
            "for the key; add one after x, even if fn draws its noise elsewhere"
        )


def _needs_numbers(error: BaseException | None) -> bool:
    if error is None or isinstance(error, jax.errors.UnexpectedTracerError):
        return False
    if isinstance(error, _NOT_JAX) or any(sign in str(error) for sign in _SIGNS):
        return True
    return _needs_numbers(error.__cause__)


def _table_library(error: BaseException) -> str | None:
    frames = traceback.walk_tb(error.__traceback__)
    modules = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames)
    is_operand = (name for name in _TABLE_LIBRARIES if f"{name}." in str(error))
    return next((name for name in modules if name in _TABLE_LIBRARIES), next(is_operand, None))


def _as_vectorized(name: str, function: Callable[[PyTree], Any], example: PyTree) -> str | None:
    """The call that would make the function work, if it takes a population."""
    size = _TRIAL_POPULATION
    rows = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), example)
    try:
        first = jax.tree.leaves(jax.eval_shape(function, rows))[0]
    except Exception as error:
        return f"jaxcem.on_host(jaxcem.vectorized({name}))" if _needs_numbers(error) else None
    has_rows = first.shape == (size,) if name == "fn" else first.shape[:1] == (size,)
    return f"jaxcem.vectorized({name})" if has_rows else None


def _like(error: Exception, otherwise: type[Exception]) -> type[Exception]:
    """The same built-in kind of error, for callers who catch it."""
    return next((k for k in (TypeError, ValueError) if isinstance(error, k)), otherwise)
