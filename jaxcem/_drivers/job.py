"""A whole call of `minimize`: one loop, or a queue of replications on each device."""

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
from jaxcem._drivers.chunks import Replicas
from jaxcem._drivers.loop import Loop
from jaxcem._drivers.queue import Queue, Queueing
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._results.result import Result
from jaxcem._results.status import Status, is_running
from jaxcem._search.finishing import as_given
from jaxcem._search.run import Run

# The fields of a state that a check and a result read.
_ANSWER = (
    *("best_x", "best_value", "best_score", "steps", "evaluations"),
    *("family", "key_words", "ranking", "leaders"),
)


class Job(Frozen):
    """Begins, advances and finishes a search. With replications, a carry has a row a queue."""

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
        if isinstance(self.driver, Loop):
            return self._solve(key, shows_progress)
        return sized_by_path(
            self.driver.lanes_on, lambda lanes: self.on_lanes(lanes)._solve(key, shows_progress)
        )

    def on_lanes(self, lanes: int) -> Self:
        return self.replace(driver=self.driver.replace(lanes=lanes))

    def _solve(self, key: Array, shows_progress: bool) -> Result:
        if not shows_progress:
            return self.finish(self.advance(self.begin(key)))

        def watch(job: Self, _: None, carry: PyTree, index: Array) -> PyTree:
            return progress.advance_with_bar(job.driver, carry, index, job.queues)

        indices = jnp.zeros((), int) if self.count is None else jnp.arange(self.queues)
        result = self.finish(self._each(watch, None, self.begin(key), indices))
        progress.close_after(result.steps)
        return result

    def begin(self, key: Array) -> PyTree:
        if isinstance(self.driver, Loop):
            return self.driver.begin(key)
        assert self.count is not None
        share = math.ceil(self.count / self.queues)
        keys = jax.vmap(streams.to_words)(jax.random.split(key, self.count))
        keys = jnp.pad(keys, ((0, share * self.queues - self.count), (0, 0)))
        totals = jnp.clip(self.count - share * jnp.arange(self.queues), 0, share)
        keys = keys.reshape(self.queues, share, 2)
        return self._each(lambda job, key, *own: job.driver.begin(key, *own), key, keys, totals)

    def advance(self, carry: PyTree, steps: Array | None = None) -> PyTree:
        return self._each(lambda job, steps, carry: job.driver.advance(carry, steps), steps, carry)

    def state_of(self, carry: PyTree) -> tuple[Array, Array]:
        """Whether anything is still running, and the share of the work that is done."""

        def read(job: Self, _: None, carry: Any) -> tuple[Array, Array]:
            return job.driver.is_running(carry), job.driver.share_done(carry)

        running, done = readable(self._each(read, None, carry), self.mesh)
        return running.any(), done.mean()

    def finish(self, carry: PyTree) -> Result:
        return self._results(lambda job, carry: job.driver.finish(carry, job.run), carry)

    def unchecked(self, carry: PyTree) -> Result:
        """The result before the check. It is final unless some run has settled."""
        result = self._results(lambda job, own: job.driver.so_far(own), carry)
        if not self.run.options.names_variables:
            return result
        none = jnp.zeros((*result.status.shape, self.run.family.dimension), bool)
        return result.replace(_variables=readable(none, self.mesh))

    def for_check(self, carry: PyTree) -> tuple[Self, PyTree]:
        """With only the arrays that `finish` needs where a check is its last stage.

        XLA drops from a loop the fields that nothing reads, and each output slows every call.
        """
        if isinstance(self.driver, Loop):
            carry = carry.replace(state=_answer_of(carry.state))
            return self.replace(driver=Loop(self.run)), carry
        finals = carry.finals.replace(state=_answer_of(carry.finals.state))
        carry = _blank(carry).replace(finals=finals, history=carry.history)
        return self.replace(
            driver=self.driver.replace(run=self.run, step=_blank(self.driver.step))
        ), carry

    def cut_short(self, carry: PyTree, cause: Array) -> Result:
        """As `finish`, with this status for the runs that have not ended."""
        result = self.finish(self._each(lambda job, _, own: job.driver.paused(own), None, carry))
        return result.replace(status=jnp.where(is_running(result.status), cause, result.status))

    def so_far(self, carry: PyTree) -> Result:
        def read(job: Any, own: PyTree) -> Result:
            return job.driver.so_far(job.driver.paused(own))

        return self._results(read, carry)

    def placed(self, carry: PyTree) -> PyTree:
        """A carry from the host, on the devices where a round would have left it."""
        return self._each(lambda job, _, own: own, None, carry)

    def reopened(self, carry: PyTree) -> PyTree:
        return self._each(lambda job, _, own: job.driver.reopened(own), None, carry)

    def on_own_lanes(self, carry: PyTree) -> PyTree:
        """Of replications that were saved on another number of lanes."""
        return self._each(lambda job, _, own: job.driver.on_own_lanes(own), None, carry)

    def _results(self, read: Callable[[Self, Any], Result], carry: PyTree) -> Result:
        result = self._each(lambda job, _, own: read(job, own), None, carry)
        if self.count is not None:
            result = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: self.count], result)
        return readable(as_given(self.run, result), self.mesh)

    def _each(self, f: Callable[..., Any], shared: PyTree, *rows: PyTree) -> Any:
        """`f(job, shared, *row)` for each queue's row, on that queue's device."""
        if self.count is None:
            return f(self, shared, *rows)

        def on_one_device(common: PyTree, rows: PyTree) -> PyTree:
            if len(jax.tree.leaves(rows)[0]) > 1:
                return lax.map(lambda row: f(*common, *row), rows)
            output = f(*common, *jax.tree.map(lambda leaf: leaf[0], rows))
            return jax.tree.map(lambda leaf: leaf[None], output)

        return spread(on_one_device, self.mesh, (self, shared), rows)


def awaits_check(result: Result) -> bool:
    """Whether any run has settled. This waits for the device."""
    status = np.asarray(result.status)
    return bool(((status == Status.CONVERGED.value) | (status == Status.STALLED.value)).any())


def _answer_of(state: State) -> State:
    return _blank(state).replace(**{name: getattr(state, name) for name in _ANSWER})


def _blank(tree: PyTree) -> PyTree:
    def zeros(leaf: Array) -> Any:
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return leaf if is_key else np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape)

    return jax.tree.map(zeros, tree)
