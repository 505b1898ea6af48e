"""Whether a program gets a kernel, and the record of why one did not."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.backend import backends

from jaxcem._core import backend, checks
from jaxcem._core.tracing import trace
from jaxcem._kernels.graph import NoKernel

R = TypeVar("R")
# Those for which `make test-accelerators` has checked the compiled kernels: see `mosaic.py`.
_VERSIONS = (0, 11), (0, 12)
# Hopper's.
_OLDEST_CAPABILITY = 9


@dataclasses.dataclass(eq=False)
class Inquiry:
    """For each place that might have had a kernel, why it has none; `None` if it has one."""

    refusals: list[str | None] = dataclasses.field(default_factory=list)


_asked = os.environ.get("JAXCEM_KERNELS") or None
checks.one_of("JAXCEM_KERNELS", _asked, (None, "on", "off"))
# `True`, `False` or an `Inquiry`. JAX's caches tell them apart. Kernels have not yet been compared
# with XLA on a GPU, so they are off unless asked for.
setting = jax.make_user_context(_asked == "on")


def machine_obstacle() -> str | None:
    """Why no kernel can be launched here. Without a GPU, one can still be compiled."""
    if jax.__version_info__[:2] not in _VERSIONS:
        return f"Kernels need JAX 0.11 or 0.12, and this is {jax.__version__}"
    for device in (d for name in backends() for d in jax.local_devices(backend=name)):
        major = str(getattr(device, "compute_capability", "")).partition(".")[0]
        if device.platform != "cpu" and not (major.isdigit() and int(major) >= _OLDEST_CAPABILITY):
            return f"Kernels need NVIDIA's Hopper or a later GPU, and this is {device.device_kind}"
    return None


def are_wanted() -> bool:
    """Whether what is being traced may run on a device that has kernels."""
    if not setting.value or backend.path.value == backend.CPU:
        return False
    is_emulated = backend.path.value == backend.ACCELERATOR and jax.default_backend() == "cpu"
    return is_emulated or isinstance(setting.value, Inquiry) or machine_obstacle() is None


def kernel_or(
    with_kernel: Callable[..., R], usual: Callable[..., R], is_reported: bool = True
) -> Callable[..., R]:
    """The first function on a GPU, unless it raises `NoKernel`. Anywhere else, the second."""

    def report(refusal: str | None) -> None:
        if is_reported and isinstance(setting.value, Inquiry):
            setting.value.refusals.append(refusal)

    def either(*args: Any) -> R:
        try:
            with backend.path(backend.ACCELERATOR):
                _require_one_device()
                traced, _ = trace(with_kernel, *args)
        except NoKernel as refusal:
            report(str(refusal))
            return usual(*args)
        report(None)
        if backend.path.value == backend.ACCELERATOR:
            return traced(*args)
        return lax.platform_dependent(*args, cuda=traced, default=usual)

    return either if are_wanted() else usual


def _require_one_device() -> None:
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.size > 1 and not mesh.are_all_axes_manual:
        raise NoKernel("XLA cannot divide a kernel among the devices of a mesh")
