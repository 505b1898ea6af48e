"""A thread of a GPU kernel for each fit of a batch."""

from collections.abc import Callable
from typing import TypeVar

from jax import Array

from jaxcem._core.frozen import PyTree
from jaxcem._kernels.choice import kernel_or
from jaxcem._kernels.compiler import KernelLimits
from jaxcem._kernels.elements import Unrolling
from jaxcem._kernels.threaded import threaded
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._verify.fits.check import FitVerdict, check_fit
from jaxcem._verify.fits.covariance import Jacobian

R = TypeVar("R")

# XLA takes hundreds of launches for one attempt, and seconds to compile them. So a thread gains
# even though it computes the residuals anew for each sum over them.
_LIMITS = KernelLimits(
    unrollings=tuple(Unrolling(longest_sum, longest_held=32) for longest_sum in (8, 16, 32)),
    longest=8000,
    good_repeats=5,
    most_repeats=40,
    most_parallel_work=1_000_000,
)


def a_thread_a_fit(function: Callable[..., R]) -> Callable[..., R]:
    """A call raises `NoKernel` if the fit is too large, or has an operation with no rule."""
    return threaded(function, limits=_LIMITS)


def jacobian_at(fit: LocalProblem) -> Jacobian:
    return _in_thread_if_possible(Jacobian.at, fit)


def verdict_on(fit: LocalProblem, jacobian: Jacobian, value: Array) -> FitVerdict:
    return _in_thread_if_possible(check_fit, fit, jacobian, value)


def _in_thread_if_possible(stage: Callable[..., R], fit: LocalProblem, *args: PyTree) -> R:
    def at(x: PyTree, *args: PyTree) -> R:
        return stage(fit.replace(x=x), *args)

    return kernel_or(a_thread_a_fit(at), at, is_reported=False)(fit.x, *args)
