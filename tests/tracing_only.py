"""Running a test up to its first search, which is traced and not compiled."""

import contextlib
from unittest import mock

import jax
import pytest

from jaxcem._core import backend
from jaxcem._methods import telling
from jaxcem._minimize import entry as optimize
from jaxcem._minimize import programs


class _WasTraced(BaseException):
    """It passes through the test's own `except` and `pytest.raises`."""


def _trace(function):
    with backend.path(backend.local_path()):
        jax.eval_shape(function)
    raise _WasTraced


@contextlib.contextmanager
def tracing_only():
    init = telling._init

    def solve(*arguments):
        _trace(lambda: programs.solve(*arguments))

    def solve_watched(checked, replicas, hosting, progress, *watching):
        solve(checked, replicas, progress)

    def ask_and_tell(method, *arguments):
        def one_step():
            candidates, state = method.ask(init(method, *arguments))
            rows = len(jax.tree.leaves(candidates)[0])
            return method.tell(state, candidates, jax.numpy.zeros(rows, state.best_value.dtype))

        _trace(one_step)

    with (
        mock.patch.multiple(optimize, solve=solve, solve_watched=solve_watched),
        mock.patch.object(telling, "_init", ask_and_tell),
    ):
        try:
            yield
        except _WasTraced:
            pytest.skip("only traced, so its assertions did not run: --whole-grid runs them")
