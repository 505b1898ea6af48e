"""What is kept of a search's last state."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._methods.state import State
from jaxcem._results.status import Status, has_status
from jaxcem._search.run import Run
from jaxcem._search.stopping import StopFlags

# The attributes of a state that a check and a result read.
_ANSWER = "best", "steps", "evaluations", "family", "key_words", "ranking", "leaders"


class FinalState(Frozen):
    """What a result needs of a last state. It leaves out the method's memory, which is large."""

    state: State
    status: Array
    flags: StopFlags
    # What the method recommends, under noise.
    contenders: list[PyTree]

    @classmethod
    def of(cls, run: Run, state: State, status: Array) -> Self:
        contenders = run.options.method.recommendations(state) if run.options.has_contest else []
        return cls(state.replace(memory=None), status, run.flags(state), contenders)

    def reopened(self, run: Run) -> Self:
        """With the status that it has under this run's budget, which may be larger than before."""
        status = run.status_with(self.state, self.flags)
        is_final = has_status(self.status, Status.TARGET_REACHED, Status.INVALID_INPUT)
        return self.replace(status=jnp.where(is_final, self.status, status))


def answer_only(state: State) -> State:
    """XLA drops from a loop the fields that nothing reads, and each output slows every call."""
    answer = zeros_like(state).replace(**{name: getattr(state, name) for name in _ANSWER})
    if state.surrogate is None or answer.surrogate is None:
        return answer
    return answer.replace(surrogate=answer.surrogate.replace(trials=state.surrogate.trials))


def zeros_like(tree: PyTree) -> PyTree:
    """Constants on the host, which take no memory."""

    def zeros(leaf: Array) -> PyTree:
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return leaf if is_key else np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape)

    return jax.tree.map(zeros, tree)
