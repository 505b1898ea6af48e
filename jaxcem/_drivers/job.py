"""A whole call of `minimize`: one loop, or a queue of replications on each device."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.backend import sized_by_path
from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.sharding import AnyMesh, readable, spread
from jaxcem._drivers import progress
from jaxcem._drivers.devices import Replicas
from jaxcem._drivers.loop import Loop
from jaxcem._drivers.queue import Queue, Queueing
from jaxcem._numerics import streams
from jaxcem._results.result import Result
from jaxcem._results.status import SETTLED, is_running
from jaxcem._search.finishing import as_given
from jaxcem._search.run import Run


class Job(Frozen):
    """Begins, advances and ends a search. With replications, each queue has a row of the carry."""

    run: Run
    driver: Loop | Queue
    count: int | None = static()
    queues: int = static()
    mesh: AnyMesh | None = static()

    @classmethod
    def of(cls, run: Run, key: Array, replicas: Replicas, queueing: Queueing | None = None) -> Self:
        plain, mesh = lax.stop_gradient(run), replicas.mesh
        if replicas.count is None:
            return cls(run, Loop(plain), None, 1, mesh)
        devices = 1 if mesh is None else mesh.size
        queueing = queueing or Queueing()
        queues = queueing.queues or devices
        queue = Queue.of(
            plain, key, math.ceil(replicas.count / queues), replicas.chunk_size, queueing
        )
        return cls(run, queue, replicas.count, queues, None if queues % devices else mesh)

    def solve(self, key: Array, shows_progress: bool) -> Result:
        """The whole search, on as many lanes as suit the device that it is compiled for."""
        if isinstance(self.driver, Loop) and not shows_progress:
            return self.finish(self.advance(self.begin(key)))

        def solved(job: Self) -> Result:
            carry = job.begin(key)
            return job._with_bar(carry) if shows_progress else job.finish(job.advance(carry))

        if isinstance(self.driver, Loop):
            return solved(self)
        return sized_by_path(self.driver.lanes_on, lambda lanes: solved(self.on_lanes(lanes)))

    def on_lanes(self, lanes: int) -> Self:
        return self.replace(driver=self.driver.replace(lanes=lanes))

    def begin(self, key: Array) -> PyTree:
        if isinstance(self.driver, Loop):
            return self.driver.begin(key)
        assert self.count is not None
        share = math.ceil(self.count / self.queues)
        keys = jax.vmap(streams.to_words)(jax.random.split(key, self.count))
        keys = jnp.pad(keys, ((0, share * self.queues - self.count), (0, 0)))
        totals = jnp.clip(self.count - share * jnp.arange(self.queues), 0, share)
        keys = keys.reshape(self.queues, share, 2)
        return self._each(lambda queue, *own, key: queue.begin(key, *own), key=key)(keys, totals)

    def advance(self, carry: PyTree, steps: Array | None = None) -> PyTree:
        return self._each(type(self.driver).advance, steps=steps)(carry)

    def state_of(self, carry: PyTree) -> tuple[Array, Array]:
        """Whether anything is still running, and the share of the work that is done."""
        read = self._each(lambda driver, own: (driver.is_running(own), driver.share_done(own)))
        running, done = readable(read(carry), self.mesh)
        return running.any(), done.mean()

    def finish(self, carry: PyTree) -> Result:
        return self._gathered(self._each(type(self.driver).finish, original=self.run)(carry))

    def unchecked(self, carry: PyTree) -> Result:
        """The result before the check. It is final unless some run has converged or stalled."""
        result = self._gathered(self._each(type(self.driver).so_far)(carry))
        if not self.run.options.names_variables:
            return result
        none = jnp.zeros((*result.status.shape, self.run.family.dimension), bool)
        return result.replace(_variables=readable(none, self.mesh))

    def for_check(self, carry: PyTree) -> tuple[Self, PyTree]:
        driver, carry = self.driver.for_check(carry, self.run)
        return self.replace(driver=driver), carry

    def cut_short(self, carry: PyTree, cause: Array) -> Result:
        """As `finish`, with this status for the runs that have not ended."""
        result = self.finish(self._each(type(self.driver).paused)(carry))
        return result.replace(status=jnp.where(is_running(result.status), cause, result.status))

    def so_far(self, carry: PyTree) -> Result:
        read = self._each(lambda driver, own: driver.so_far(driver.paused(own)))
        return self._gathered(read(carry))

    def placed(self, carry: PyTree) -> PyTree:
        """A carry from the host, on the devices where a round would have left it."""
        return self._each(lambda _, own: own)(carry)

    def reopened(self, carry: PyTree) -> PyTree:
        return self._each(type(self.driver).reopened)(carry)

    def on_own_lanes(self, carry: PyTree) -> PyTree:
        """Of replications that were saved on another number of lanes."""
        return self._each(Queue.on_own_lanes)(carry)

    def _with_bar(self, carry: PyTree) -> Result:
        advance = functools.partial(progress.advance_with_bar, queues=self.queues)
        indices = jnp.zeros((), int) if self.count is None else jnp.arange(self.queues)
        result = self.finish(self._each(advance)(carry, indices))
        progress.close_after(result.steps)
        return result

    def _gathered(self, result: Result) -> Result:
        """With one axis of replications, where the queues each had their own."""
        if self.count is not None:
            result = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: self.count], result)
        return readable(as_given(self.run, result), self.mesh)

    def _each(self, f: Callable[..., Any], **shared: PyTree) -> Callable[..., Any]:
        """A function that gives `f(driver, *row, **shared)` for each queue, on its own device."""
        if self.count is None:
            return functools.partial(f, self.driver, **shared)

        def on_one_device(common: PyTree, rows: PyTree) -> PyTree:
            one = functools.partial(f, common[0], **common[1])
            if len(jax.tree.leaves(rows)[0]) > 1:
                return lax.map(lambda row: one(*row), rows)
            output = one(*jax.tree.map(lambda leaf: leaf[0], rows))
            return jax.tree.map(lambda leaf: leaf[None], output)

        return lambda *rows: spread(on_one_device, self.mesh, (self.driver, shared), rows)


def checked_if_due(unchecked: Result, finish: Callable[[], Result]) -> Result:
    """`finish()` if any run needs a check, which is then compiled. This waits for the device."""
    status = np.asarray(unchecked.status)
    is_due = any((status == code.value).any() for code in SETTLED)
    return finish() if is_due else unchecked
