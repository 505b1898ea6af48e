"""Whether a tracer that stands for a Python or NumPy number is used as that number would be.

It is if it is only moved about until it meets a JAX array, which rounds the number alike. Any other
arithmetic would have been Python's: on integers of any size, or in float64.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Literal

from jaxcem._core.installed import OUR_FOLDER
from jaxcem._core.snapshots import Snapshot
from jaxcem._core.tracing import Traced

_MOVES = {"convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "transpose", "slice"}
_MOVES |= {"concatenate", "stack", "unstack", "split", "copy", "stop_gradient"}
# No operator stands for these, so JAX was called by name, and would have rounded the number first.
_BY_NAME = {"exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh", "logistic"}
_GIVEN, _HELD = "given_to_minimize", "held_by_a_function"
# Code with these names or instructions could tell a tracer from a number, and raise nothing.
_INSPECTING = {"isinstance", "type", "__class__", "hasattr", "getattr", "isscalar", "MATCH_CLASS"}
_INSPECTING |= {"str", "repr", "format", "FORMAT_VALUE", "FORMAT_SIMPLE", "FORMAT_WITH_SPEC"}
_INSPECTING |= {"PUSH_EXC_INFO", "dispatch", "register"}


class Source(enum.Enum):
    """What a value would be if no axis were traced."""

    # From an axis, and not yet a JAX array.
    NUMBER = enum.auto()
    # From the code: perhaps a Python or NumPy number too.
    CONSTANT = enum.auto()
    ARRAY = enum.auto()


def as_given(leaf: Array) -> Array:
    """Marks an argument of `minimize`, which traces it whatever it is."""
    return checkpoint_name(leaf, _GIVEN)


def require_no_inspection(code: Snapshot) -> None:
    if not code.has_own_code or code.mentions(_INSPECTING):
        raise TypeError("the code may look at the type of a number, which must then be concrete")


def note_constants(functions: list[Traced]) -> None:
    """Marks them in the trace that is being made, for `require_exact`."""
    for function in functions:
        for constant in function.constants:
            checkpoint_name(constant, _HELD)


def require_exact(jaxpr: Any, given: list[Source], functions: list[Traced]) -> list[Source]:
    """Raises unless a jaxpr and the functions noted in it pass. Returns its outputs' sources."""
    source = _followed(jaxpr, given)
    noted = (source(each.invars[0]) for each in jaxpr.eqns if each.params.get("name") == _HELD)
    for function in functions:
        require_exact_inside(function.replace(constants=[next(noted) for _ in function.constants]))
    return list(map(source, jaxpr.outvars))


def require_exact_inside(function: Traced) -> None:
    """It has sources in place of its constants."""
    constants: list[Any] = function.constants
    if Source.NUMBER in constants:
        _followed(function.jaxpr, constants + [Source.ARRAY for _ in function.jaxpr.invars])


def _followed(jaxpr: Any, given: Sequence[Source]) -> Callable[[Any], Source]:
    """The source of each variable, from those of the last inputs. Other inputs are constants."""
    variables = [*jaxpr.constvars, *jaxpr.invars]
    known = dict(zip(variables[::-1], given[::-1], strict=False))

    def source(atom: Any) -> Source:
        return Source.CONSTANT if isinstance(atom, Literal) else known.get(atom, Source.CONSTANT)

    for equation in jaxpr.eqns:
        outputs = _outputs(equation, list(map(source, equation.invars)))
        known.update(zip(equation.outvars, outputs, strict=True))
    return source


def _outputs(equation: Any, operands: list[Source]) -> list[Source]:
    name, params, count = equation.primitive.name, equation.params, len(equation.outvars)
    if name == "optimization_barrier" or params.get("name") == _HELD:
        return operands
    if Source.NUMBER not in operands:
        # Only JAX fills an array with a literal.
        is_filled = name == "broadcast_in_dim" and isinstance(equation.invars[0], Literal)
        is_moved = name in _MOVES and Source.ARRAY not in operands and not is_filled
        return [Source.CONSTANT if is_moved else Source.ARRAY] * count
    if name in _BY_NAME or params.get("name") == _GIVEN or _is_our_jit(equation):
        return [Source.ARRAY] * count
    if _is_exact(equation):
        return [Source.NUMBER] * count
    if name == "while":
        first, carried = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        _followed(params["cond_jaxpr"].jaxpr, operands[:first] + operands[carried:])
    parts = list(jax.extend.core.jaxprs_in_params(params))
    for part in [params["body_jaxpr"].jaxpr] if name == "while" else parts:
        outputs = list(map(_followed(part, operands), part.outvars))
    if name == "jit":
        return outputs
    if not parts and Source.ARRAY not in operands:
        raise TypeError(f"{name} of a number would be Python's, so the number must be concrete")
    return [Source.ARRAY] * count


def _is_our_jit(equation: Any) -> bool:
    """It makes arrays of its arguments, and closes over nothing."""
    is_jit = equation.primitive.name == "jit"
    file = is_jit and equation.params["jaxpr"].jaxpr.debug_info.func_filename
    return bool(file) and file.startswith(OUR_FOLDER)


def _is_exact(equation: Any) -> bool:
    """A move; or a change of a float's sign or exponent, as an optimiser makes to its rate."""
    name, (first, *_) = equation.primitive.name, equation.invars
    if not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return name in _MOVES and not jnp.issubdtype(first.aval.dtype, jnp.floating)
    factors = [x.val for x in equation.invars if isinstance(x, Literal) and not np.ndim(x.val)]
    is_scaled = name == "mul" and bool(factors) and float(factors[0]) in (-1, 0.5, 2)
    return name in _MOVES or name == "neg" or is_scaled
