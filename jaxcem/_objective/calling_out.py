"""A primitive that calls out of a program, to a traced function that is compiled by itself.

`vmap` and derivatives only add to its recipe, and so never look into the function. One program
therefore serves every function of the same shapes. The recipe is carried out when it is called.
"""

import contextlib
import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import ad, batching, mlir
from jaxlib import xla_client

from jaxcem._core.ravel import is_float
from jaxcem._core.tracing import Traced
from jaxcem._numerics import streams
from jaxcem._objective.words import from_words, to_words, written_as_words

# From a function's constants and its flat arguments, to its flat outputs.
Flat = Callable[..., list[Array]]
# JAX keeps these for each thread, and a program may call out on any.
_SETTINGS = ("numpy_dtype_promotion", "numpy_rank_promotion")

_numbers = itertools.count()
# A program finds the functions of its call here, by number.
_CALLS: "weakref.WeakValueDictionary[int, OutsideCall]" = weakref.WeakValueDictionary()


class Mapped(NamedTuple):
    axes: tuple[int | None, ...]
    size: int

    def __call__(self, f: Flat, *args: Array) -> list[Array]:
        return jax.vmap(f, self.axes, axis_size=self.size)(*args)


class Tangent(NamedTuple):
    """Takes the arguments and then the tangents of those that move. Gives those of the floats."""

    moving: tuple[int, ...]

    def __call__(self, f: Flat, *args: Array) -> list[Array]:
        primals, tangents = args[: -len(self.moving)], args[-len(self.moving) :]

        def moved(*values: Array) -> list[Array]:
            given = dict(zip(self.moving, values, strict=True))
            return list(filter(is_float, f(*(given.get(k, x) for k, x in enumerate(primals)))))

        return jax.jvp(moved, [primals[k] for k in self.moving], list(tangents))[1]


class Transposed(NamedTuple):
    """Takes the arguments in which the function is not linear, and then the cotangents."""

    # The shape and dtype of each linear argument, and `None` for the others.
    linear: tuple[Any, ...]

    def __call__(self, f: Flat, *args: Array) -> list[Array]:
        count = self.linear.count(None)

        def of_linear(*values: Array) -> list[Array]:
            fixed, own = iter(args[:count]), iter(values)
            return f(*(next(own if kind else fixed) for kind in self.linear))

        zeros = (jnp.zeros(*kind) for kind in self.linear if kind)
        return list(jax.vjp(of_linear, *zeros)[1](list(args[count:])))


class OutsideFunctions:
    """Some traced functions, by name. Each recipe for one is compiled when it is first called."""

    def __init__(self, functions: dict[Hashable, Traced]) -> None:
        self._jaxprs = {name: traced.jaxpr for name, traced in functions.items()}
        self._settings = [(getattr(jax, name), getattr(jax, name).value) for name in _SETTINGS]
        self._compiled: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def compiled(self, name: Hashable, recipe: tuple[Any, ...], *inputs: Any) -> Any:
        with self._lock, contextlib.ExitStack() as settings:
            if (name, recipe) not in self._compiled:
                for setting, value in self._settings:
                    settings.enter_context(setting(value))
                function = jax.jit(functools.partial(_by_recipe, self._jaxprs[name], recipe))
                types = jax.tree.map(_placed_type, inputs)
                self._compiled[name, recipe] = function.lower(*types).compile()
            return self._compiled[name, recipe]


class OutsideCall:
    """The functions with their constants, for the length of one call of the program."""

    def __init__(self, functions: OutsideFunctions, constants: dict[Hashable, list[Array]]) -> None:
        self.number, self._functions = next(_numbers) % 2**31, functions
        self._constants = jax.tree.map(
            lambda x: jax.device_put(np.asarray(streams.as_data(x)), _own_device()), constants
        )
        self._is_wide = jax.enable_x64.value
        self._ready: dict[int, Callable[..., Any]] = {}
        self.error: BaseException | None = None
        _CALLS[self.number] = self

    def answer(self, site: "_Site", args: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        try:
            if self._is_wide != jax.enable_x64.value:
                with jax.enable_x64(self._is_wide):
                    return self.answer(site, args)
            if (function := self._ready.get(id(site))) is None:
                constants = self._constants[site.name]
                compiled = self._functions.compiled(site.name, site.recipe, constants, *args)
                function = self._ready[id(site)] = functools.partial(compiled, constants)
            return tuple(written_as_words(np.asarray(output)) for output in function(*args))
        except BaseException as error:
            self.error = error
            raise


def _by_recipe(jaxpr: Any, recipe: tuple[Any, ...], constants: list[Array], *args: Array) -> Any:
    restored = list(map(_restored, constants, jaxpr.constvars))
    function: Flat = functools.partial(jax.core.eval_jaxpr, jaxpr, restored)
    for step in recipe:
        function = functools.partial(step, function)
    return function(*args)


def _restored(constant: Array, var: Any) -> Array:
    """A key comes as its words."""
    if not jnp.issubdtype(var.aval.dtype, jax.dtypes.prng_key):
        return constant
    kind = jax.random.key_impl(jnp.zeros((), var.aval.dtype))
    return jax.random.wrap_key_data(constant, impl=kind)


@functools.cache
def _own_device() -> Any:
    """With threads of its own. Those of JAX's client may all be waiting for these functions."""
    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    return jax.NamedSharding(jax.sharding.Mesh(np.array(client.devices()), ("outside",)), jax.P())


def _placed_type(array: Any) -> Any:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=_own_device())


class _Site(NamedTuple):
    name: Hashable
    recipe: tuple[Any, ...]
    # The shape and dtype of each output.
    outputs: tuple[Any, ...]


_call_out = jax.extend.core.Primitive("call_out")
_call_out.multiple_results = True


def call_out(number: Array, name: Hashable, outputs: tuple[Any, ...], *args: Array) -> list[Array]:
    """The function of this name, among those of the `OutsideCall` with this number."""
    return _call_out.bind(number, *args, site=_Site(name, (), outputs))


def _then(site: _Site, step: Any, outputs: Any, *operands: Array) -> list[Array]:
    return _call_out.bind(*operands, site=_Site(site.name, (*site.recipe, step), tuple(outputs)))


def _batched(operands: Any, axes: Any, *, site: _Site) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    outputs = [((size, *shape), dtype) for shape, dtype in site.outputs]
    return _then(site, Mapped(tuple(axes[1:]), size), outputs, *operands), [0] * len(outputs)


def _jvp(primals: Any, tangents: Any, *, site: _Site) -> Any:
    moving = {k: dot for k, dot in enumerate(tangents[1:]) if type(dot) is not ad.Zero}
    values = _call_out.bind(*primals, site=site)
    floats = [kind for kind, value in zip(site.outputs, values, strict=True) if is_float(value)]
    dots = iter(_then(site, Tangent(tuple(moving)), floats, *primals, *moving.values()))
    zero = lambda value: ad.Zero(jax.typeof(value).to_tangent_aval())  # noqa: E731
    return values, [next(dots) if is_float(value) else zero(value) for value in values]


def _transposed(cotangents: Any, number: Array, *args: Any, site: _Site) -> list[Any]:
    linear = [(x.aval.shape, x.aval.dtype) if ad.is_undefined_primal(x) else None for x in args]
    fixed = (x for x, kind in zip(args, linear, strict=True) if not kind)
    operands = number, *fixed, *map(ad.instantiate_zeros, cotangents)
    found = iter(_then(site, Transposed(tuple(linear)), filter(None, linear), *operands))
    return [None, *(next(found) if kind else None for kind in linear)]


def _lowered(context: Any, *operands: Any, site: _Site) -> Any:
    def callback(number: np.ndarray, *args: np.ndarray) -> tuple[np.ndarray, ...]:
        # A branch under `vmap` may have made copies of the number.
        return _CALLS[int(number.flat[0])].answer(site, args)

    outputs = [jax.ShapeDtypeStruct(*kind) for kind in site.outputs]
    in_words = [jax.core.ShapedArray(x.shape, x.dtype) for x in jax.eval_shape(_in_words, outputs)]
    calling, reading = context.replace(avals_out=in_words), context.replace(avals_in=in_words)
    given = calling, callback, None, list(operands), context.avals_in, in_words
    words = mlir.emit_python_callback(*given, has_side_effect=False, returns_token=False)[0]
    return mlir.lower_fun(lambda *words: list(map(from_words, words, outputs)))(reading, *words)


def _in_words(outputs: list[Array]) -> list[Array]:
    return list(map(to_words, outputs))


_call_out.def_abstract_eval(lambda *_, site: [jax.core.ShapedArray(*x) for x in site.outputs])
batching.primitive_batchers[_call_out] = _batched
ad.primitive_jvps[_call_out] = _jvp
ad.primitive_transposes[_call_out] = _transposed
mlir.register_lowering(_call_out, _lowered, platform="cpu")
