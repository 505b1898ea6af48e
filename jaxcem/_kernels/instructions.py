"""Each node's operation on single numbers, in the JAX that Mosaic GPU compiles to XLA's meaning.

Where XLA defines a result and LLVM does not, as for a division by 0, the case is spelled out.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array, lax

from jaxcem._kernels.graph import BOOL, CHEAP, Node

# `library(name, *numbers)` applies one of the functions below.
Library = Callable[..., Array]

_OWN_NAMES = ("add", "sub", "mul", "neg", "abs", "max", "min", "eq", "ne", "lt", "le", "gt", "ge")
_DIRECT: dict[str, Callable[..., Array]] = {
    **{name: getattr(lax, name) for name in _OWN_NAMES},
    **{name: getattr(lax, name) for name in ("exp", "log", "sin", "cos", "sqrt", "rsqrt", "clz")},
    **{name: getattr(lax, f"bitwise_{name}") for name in ("and", "or", "xor")},
    "not": lambda x: lax.bitwise_xor(x, ~np.zeros((), x.dtype)),
    "select": lax.select,
}
_IN_C = (
    *("acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "ceil", "cosh", "erf"),
    *("erfc", "exp2", "expm1", "floor", "lgamma", "log1p", "log2", "nextafter", "pow", "round"),
    *("sinh", "tan", "tanh", "fma", "sinpi", "cospi"),
)
# The functions that a GPU takes from CUDA's library, by their names there. Old JAX lacks some.
LIBRARY: dict[str, Callable[..., Array]] = {
    **{name: getattr(lax, name) for name in _IN_C if hasattr(lax, name)},
    "erfinv": lax.erf_inv,
    "fmod": lax.rem,
    "rint": functools.partial(lax.round, rounding_method=lax.RoundingMethod.TO_NEAREST_EVEN),
}
_SHIFTS = ("shift_left", "shift_right_logical", "shift_right_arithmetic")
NAMES = {*_DIRECT, *LIBRARY, *_SHIFTS, "div", "rem", "erf_inv"}
_SINGLE = {*CHEAP, *_SHIFTS, "clz", "floor", "ceil", "rint"}


def cost_of(name: str) -> int:
    """Roughly, in a GPU's instructions."""
    if name not in NAMES or name in _SINGLE or name == "select":
        return 1
    return 8 if name in ("div", "sqrt", "rsqrt") else 20


def applied(node: Node, args: list[Any], library: Library) -> Any:
    op, dtype = node.op, node.dtype
    if op in _DIRECT:
        return _DIRECT[op](*args)
    if op == "convert":
        return _converted(args[0], dtype)
    if op == "bitcast":
        return lax.bitcast_convert_type(args[0], dtype)
    if op in _SHIFTS:
        return _shifted(op, *args)
    if op in ("div", "rem") and dtype.kind != "f":
        return _divided(op, *args)
    if op == "div":
        return lax.div(*args)
    return library({"rem": "fmod", "erf_inv": "erfinv"}.get(op, op), *args)


def _converted(x: Any, dtype: Any) -> Array:
    number = x.dtype.type
    if dtype == BOOL:
        return lax.ne(x, number(0))
    if x.dtype.kind != "f" or dtype.kind == "f":
        return lax.convert_element_type(x, dtype)
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    is_inside = lax.lt(x, number(most + 1))
    safe = lax.select(is_inside, lax.max(x, number(least)), number(0))
    saturated = lax.select(lax.eq(x, x), dtype.type(most), dtype.type(0))
    return lax.select(is_inside, lax.convert_element_type(safe, dtype), saturated)


def _shifted(op: str, x: Any, count: Any) -> Array:
    shift, number, bits = getattr(lax, op), x.dtype.type, 8 * x.dtype.itemsize
    if isinstance(count, np.integer) and 0 <= count < bits:
        return shift(x, count)
    is_inside = lax.eq(lax.bitwise_and(count, number(bits - 1)), count)
    shifted = shift(x, lax.select(is_inside, count, number(bits - 1)))
    return shifted if op == "shift_right_arithmetic" else lax.select(is_inside, shifted, number(0))


def _divided(op: str, x: Any, divisor: Any) -> Array:
    """Of integers."""
    divide, number = getattr(lax, op), x.dtype.type
    if isinstance(divisor, np.integer) and divisor > 0:
        return divide(x, divisor)
    is_zero, ones = lax.eq(divisor, number(0)), ~number(0)
    is_unsafe = is_zero
    if x.dtype.kind == "i":
        overflows = lax.bitwise_and(lax.eq(x, number(np.iinfo(x.dtype).min)), lax.eq(divisor, ones))
        is_unsafe = lax.bitwise_or(is_zero, overflows)
    result = divide(x, lax.select(is_unsafe, number(1), divisor))
    return lax.select(is_zero, ones if op == "div" else x, result)
