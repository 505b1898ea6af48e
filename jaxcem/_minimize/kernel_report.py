"""`explain_kernel`, which says whether a call would get a GPU kernel."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxcem._core import backend, checks
from jaxcem._kernels import choice


@dataclasses.dataclass(frozen=True)
class KernelReport:
    """What `explain_kernel` returns. It is true if the call suits a kernel, and prints in words.

    Attributes:
        reason: Why the call does not suit a kernel; `None` if it does.
        obstacle: Why this process would run no kernel for any call; `None` if it would.
    """

    reason: str | None
    obstacle: str | None

    def __bool__(self) -> bool:
        return self.reason is None

    def __str__(self) -> str:
        if self.reason is not None:
            return f"No kernel. {self.reason}."
        if self.obstacle is not None:
            return f"The call suits a kernel, but gets none here. {self.obstacle}."
        return "The call gets a kernel."


def explain_kernel(call: Callable[..., Any], /, *args: Any, **options: Any) -> KernelReport:
    """Whether `call(*args, **options)` would get a GPU kernel, and if not, why.

    The call is only traced, so it needs no GPU and computes nothing. As under `jit`, leave out
    `checkpoint`, `time_limit` and `callback`, which make no difference here.

    Args:
        call: `minimize`, `maximize` or `least_squares`, or a function that calls them.
        *args: Its arguments.
        **options: Its keyword arguments.

    Examples:
        >>> options = {"key": jax.random.key(0), "method": jaxcem.CE()}
        >>> bool(jaxcem.explain_kernel(jaxcem.minimize, jnp.linalg.norm, jnp.ones(3), **options))
        True
        >>> fn = lambda x: abs(jnp.fft.fft(x)).sum()
        >>> print(jaxcem.explain_kernel(jaxcem.minimize, fn, jnp.ones(3), **options))
        No kernel. The function uses the primitive fft, which has no rule in a kernel.
    """
    checks.function("call", call)
    inquiry = choice.Inquiry()

    def without_result() -> None:
        call(*args, **options)

    with choice.setting(inquiry), backend.path(backend.ACCELERATOR):
        jax.make_jaxpr(without_result)()
    refusals = inquiry.refusals or ["The call makes no search"]
    return KernelReport(next(filter(None, refusals), None), _obstacle())


def _obstacle() -> str | None:
    if backend.local_path() == backend.CPU or jax.default_backend() == "cpu":
        return "JAX is using no GPU, or JAXCEM_PATH is cpu"
    if not choice.setting.value:
        return choice.machine_obstacle() or "Kernels are off unless JAXCEM_KERNELS is on"
    return choice.machine_obstacle()
