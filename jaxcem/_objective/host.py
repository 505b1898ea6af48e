"""The Python side of `on_host`: making the calls, and keeping their exceptions and aux."""

import contextlib
import functools
import itertools
import logging
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, wait
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcem._core import backend, floating_point
from jaxcem._core.frozen import Frozen, PyTree, flatten, static
from jaxcem._numerics import streams
from jaxcem._objective.problem import OnHost, Problem, Vectorized
from jaxcem._results.result import Result

_numbers = itertools.count()
# A program finds its host here, by number.
HOSTS: "weakref.WeakValueDictionary[int, Host]" = weakref.WeakValueDictionary()


class Host:
    """One Python function, for the length of one call of `minimize` or `estimate`."""

    def __init__(self, function: OnHost, args: Sequence[Any]) -> None:
        self.is_vectorized = isinstance(function.fn, Vectorized)
        self._fn = function.fn.fn if isinstance(function.fn, Vectorized) else function.fn
        self.executor = function.executor
        self._args = [arg if not _tracers(arg) else _Unfilled(arg) for arg in args]
        self.number = next(_numbers) % 2**31
        self.error: BaseException | None = None
        self.mode = floating_point.current_mode()
        # The seconds that an executor's calls may still take, and whether some were given up.
        self.seconds_left: Callable[[], float] | None = None
        self.has_timed_out = False
        # Any object can be aux, so it stays in this list and the program holds its index.
        self.aux: list[Any] = [None]
        HOSTS[self.number] = self

    def args(self, traced: Sequence[np.ndarray]) -> list[Any]:
        """The arguments, given the values of those that were traced."""
        values = iter(traced)
        return [arg.filled(values) if isinstance(arg, _Unfilled) else arg for arg in self._args]

    def map(self, calls: list[tuple[Any, ...]], most_at_once: int | None) -> list[Any]:
        """What the function returns for each tuple of arguments; `None` if it was too late."""
        if self.executor is None:
            return [self._fn(*call) for call in calls]
        outputs, size = [], most_at_once or max(len(calls), 1)
        for start in range(0, len(calls), size):
            outputs += self._spread(calls[start : start + size])
        return outputs

    def _spread(self, calls: list[tuple[Any, ...]]) -> list[Any]:
        assert self.executor is not None
        if self.has_timed_out:
            return [None] * len(calls)
        futures = [self.executor.submit(self._fn, *call) for call in calls]
        try:
            if self.seconds_left is None:
                return [future.result() for future in futures]
            done, late = wait(futures, max(self.seconds_left(), 0), FIRST_EXCEPTION)
            outputs = [future.result() if future in done else None for future in futures]
            self.has_timed_out = bool(late)
            return outputs
        finally:
            for future in futures:
                future.cancel()

    def aux_at(self, places: np.ndarray) -> PyTree:
        """Several are stacked leaf by leaf if they are alike, and else held as objects."""
        found = np.fromiter((self.aux[place] for place in np.ravel(places)), object)
        if np.ndim(places) == 0:
            return found[0]

        def stacked(*leaves: Any) -> np.ndarray:
            return np.stack(leaves).reshape(places.shape + np.shape(leaves[0]))

        if len({jax.tree.structure(aux) for aux in found}) == 1:
            with contextlib.suppress(ValueError, TypeError):
                return jax.tree.map(stacked, *found)
        return found.reshape(places.shape)


class _Unfilled:
    """An argument with holes where it was traced, since a tracer must not outlive its trace."""

    def __init__(self, arg: PyTree) -> None:
        leaves, self._structure = flatten(arg)
        self._leaves = [None if isinstance(x, jax.core.Tracer) else x for x in leaves]

    def filled(self, values: Iterator[np.ndarray]) -> PyTree:
        return self._structure.unflatten(next(values) if x is None else x for x in self._leaves)


class Hosted(Frozen):
    """What a program knows of a Python function. Its number is traced, so programs are shared."""

    number: Any
    traced_args: list[Array]
    # Under a transformation the program may outlive the call, and must keep its host alive.
    kept: Host | None = static()


class Hosting:
    """A problem in which each Python function is replaced by a `Hosted`, with a `Host` for it."""

    def __init__(self, problem: Problem) -> None:
        on_host = {name: f for name, f in problem.functions.items() if isinstance(f, OnHost)}
        self.hosts = {name: Host(f, problem.args) for name, f in on_host.items()}
        self.given = self.problem = problem
        if not self.hosts:
            return
        self.is_eager = backend.is_untransformed()
        for name, host in self.hosts.items():
            traced = [streams.as_data(x) for arg in problem.args for x in _tracers(arg)]
            hosted: Any = Hosted(np.int32(host.number), traced, None if self.is_eager else host)
            self.problem = self.problem._replace(**{name: hosted})
        if len(on_host) == len(problem.functions):
            self.problem = self.problem._replace(args=())

    @property
    def has_executor(self) -> bool:
        return any(host.executor is not None for host in self.hosts.values())

    @property
    def has_timed_out(self) -> bool:
        return any(host.has_timed_out for host in self.hosts.values())

    def wait_at_most(self, seconds_left: Callable[[], float]) -> None:
        """From now on, for any executor's calls."""
        for host in self.hosts.values():
            host.seconds_left = seconds_left

    def guarded(self, program: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """The program, out of which an exception in a Python function comes as it was raised."""
        return functools.partial(self._run, program) if self.hosts and self.is_eager else program

    def _run(self, program: Callable[..., PyTree], *inputs: Any) -> PyTree:
        # A program that must wait for an input leaves the caller's thread, and takes Python along.
        jax.block_until_ready(inputs)
        with reraising(self._error):
            return jax.block_until_ready(program(*inputs))

    def with_aux(self, result: Result) -> Result:
        """The result, with the aux of a Python objective in place of its numbers."""
        if "fn" not in self.hosts or result.aux is None:
            return result
        found, top = self.hosts["fn"].aux_at, result.top
        top = None if top is None else top.replace(aux=found(np.asarray(top.aux)))
        return result.replace(aux=found(np.asarray(result.aux)), top=top)

    def _error(self) -> BaseException | None:
        return next((host.error for host in self.hosts.values() if host.error is not None), None)


@contextlib.contextmanager
def reraising(own_error: Callable[[], BaseException | None]) -> Iterator[None]:
    """XLA passes on only the text of a callback's exception. This raises the one that was kept."""

    def is_not_ours(record: logging.LogRecord) -> bool:
        return not record.exc_info or record.exc_info[1] is not own_error()

    log = logging.getLogger("jax._src.callback")
    log.addFilter(is_not_ours)
    try:
        yield
    except Exception:
        if own_error() is None:
            raise
    finally:
        log.removeFilter(is_not_ours)
    if (error := own_error()) is not None:
        raise error


def _tracers(tree: PyTree) -> list[Any]:
    if backend.is_untransformed():
        return []
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
