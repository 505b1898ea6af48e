"""Two paths to one answer: one suits a CPU, and the other a GPU or a TPU.

On a CPU, branches are cheap and sorts are slow. An accelerator waits for the host at every branch.
A program may be traced on one and compiled for the other, so the choice is left to the compiler
unless the path is already certain.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend
from jax import Array, lax

from jaxcem._core import checks

P = ParamSpec("P")
R = TypeVar("R")
CPU, ACCELERATOR = "cpu", "accelerator"
FUSED = "never_stored"

_forced = os.environ.get("JAXCEM_PATH") or None
checks.one_of("JAXCEM_PATH", _forced, (None, CPU, ACCELERATOR))
# `with path(CPU):` fixes the path of what is traced inside. JAX's caches tell the paths apart.
path = jax.make_user_context(_forced)

with jax.core.eval_context():
    _UNTRANSFORMED = jax.extend.core.get_opaque_trace_state()


def by_path(*args: Any, cpu: Callable[..., R], accelerator: Callable[..., R]) -> R:
    """One of two functions that compute the same thing."""
    if path.value is None:
        return lax.platform_dependent(*args, cpu=cpu, default=accelerator)
    return (cpu if path.value == CPU else accelerator)(*args)


def sized_by_path(size_for: Callable[[str], Any], f: Callable[[Any], R]) -> R:
    """`f(size_for(path))`, where the size fixes shapes. It is traced once if the sizes agree."""
    if path.value is not None:
        return f(size_for(path.value))
    small, large = size_for(CPU), size_for(ACCELERATOR)
    if small == large:
        return f(small)
    return by_path(cpu=lambda: f(small), accelerator=lambda: f(large))


def short_loop(turns: int, step: Callable[[Array, R], R], start: R) -> R:
    """`lax.fori_loop`, written out on an accelerator, where each turn would cost launches."""
    loop = functools.partial(lax.fori_loop, 0, turns, step)
    return by_path(start, cpu=loop, accelerator=functools.partial(loop, unroll=True))


def local_path() -> str:
    """The path of a program that runs on this machine."""
    return path.value or (CPU if jax.default_backend() == "cpu" else ACCELERATOR)


def certain_path() -> str | None:
    """The path of a call made now, if it is known. Tracing only that one saves time."""
    if path.value is None and is_untransformed() and local_path() == CPU:
        return CPU
    return path.value


def is_untransformed() -> bool:
    """Whether the caller is outside `jit`, `vmap` and every other transformation."""
    return jax.extend.core.get_opaque_trace_state() == _UNTRANSFORMED


def without_nan_checks(function: Callable[P, R]) -> Callable[P, R]:
    """Turns `jax_debug_nans` and `jax_debug_infs` off, as a state uses both for "no value yet"."""

    @functools.wraps(function)
    def call(*args: P.args, **named: P.kwargs) -> R:
        if not (jax.debug_nans.value or jax.debug_infs.value):
            return function(*args, **named)
        with jax.debug_nans(False), jax.debug_infs(False):
            return function(*args, **named)

    return call


def fused() -> Any:
    """A scope for arrays that an accelerator sums as it makes them, so that they take no memory."""
    return jax.named_scope(FUSED)


def require_cpu(feature: str) -> list[jax.Device]:
    """The local CPU devices. Without any, an error that names the feature and the remedy."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        platforms = jax.config.values["jax_platforms"]
        if not platforms or "cpu" in platforms.split(","):
            raise
        raise RuntimeError(
            f"{feature} needs JAX's CPU backend, which is switched off. Start Python with "
            f"JAX_PLATFORMS={platforms},cpu or with that variable unset"
        ) from None
