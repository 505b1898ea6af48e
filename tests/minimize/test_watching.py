"""`time_limit`, `callback`, Ctrl-C, and going on under a larger budget."""

import functools
import itertools
import shutil
import signal
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import METHODS, assert_trees_close, further, slow
from saved_runs import FIXTURES, bowl, run

import jaxcem
from jaxcem import Status
from jaxcem._drivers import host_loop

MANY = {"replications": 5, "chunk_size": 2}


def test_a_callback_sees_each_step_and_can_stop_the_search():
    seen, whole = [], run(history=True)
    assert_trees_close(run(history=True, callback=lambda so_far: seen.append(so_far) or 1), whole)
    assert [so_far.steps for so_far in seen] == list(range(1, 13))
    np.testing.assert_allclose([s.value for s in seen], whole.history.best_value, atol=1e-6)
    assert seen[0].status == Status.RUNNING and not seen[0].success
    stopped = run(history=True, callback=lambda so_far: so_far.steps == 3)
    assert (stopped.status, stopped.steps, stopped.success) == (Status.STOPPED, 3, False)


@pytest.mark.parametrize("options", [{}, slow({"replications": 40}), slow({"polish": True})])
def test_a_time_limit_returns_the_best_so_far(options, monkeypatch):
    # A clock that gains a second each time it is read.
    clock = types.SimpleNamespace(monotonic=itertools.count().__next__)
    monkeypatch.setattr(host_loop, "time", clock)
    result = run(time_limit=30, max_steps=10_000, method=jaxcem.CE(32, smoothing=0.01), **options)
    assert 25 <= clock.monotonic() <= 35
    assert np.all(result.status == Status.TIME_LIMIT) and not np.any(result.success)
    assert np.all(result.steps > 3)
    np.testing.assert_allclose(result.value, ((result.x - 1) ** 2).sum(axis=-1), atol=1e-6)


def test_ctrl_c_saves_the_last_step(tmp_path, request):
    # A shell's background jobs begin with Ctrl-C ignored.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))

    def press(so_far):
        if so_far.steps == 7:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, callback=press)
    steps = []
    result = run(tmp_path, callback=lambda so_far: steps.append(so_far.steps))
    assert steps == list(range(8, 13))
    assert_trees_close(result, run())


@pytest.mark.slow
def test_ctrl_c_in_a_python_objective_saves_and_little_is_evaluated_twice(tmp_path):
    calls = []

    def fn(x, centre):
        calls.append(x)
        if len(calls) == 5 * 32 + 3:
            raise KeyboardInterrupt
        return ((x - centre) ** 2).sum()

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, jaxcem.on_host(fn))
    assert_trees_close(run(tmp_path, jaxcem.on_host(fn)), run())
    assert len(calls) == 12 * 32 + 3


@pytest.mark.parametrize("name", ["CE", slow("Auto"), further("SMRAS")])
def test_a_larger_budget_ends_as_if_it_had_been_given_at_first(name, tmp_path):
    solve = functools.partial(run, method=METHODS[name](), target=1e-3, **MANY)
    assert np.any(solve(tmp_path / "raised", max_steps=3).status == Status.MAX_STEPS)
    chex.assert_trees_all_equal(solve(tmp_path / "raised"), solve(tmp_path / "whole"))


def noisy_bowl(x, key, centre):
    return bowl(x, centre) + 0.01 * jax.random.normal(key)


@pytest.mark.parametrize(
    "options", [{"history": True}, slow({"fn": noisy_bowl, "noisy": True}), slow({"polish": True})]
)
def test_more_evaluations_take_up_a_run_whether_or_not_it_had_ended(options, tmp_path):
    solve = functools.partial(run, max_steps=None, **options)
    solve(tmp_path, max_evaluations=200, callback=lambda so_far: so_far.steps == 2)
    ended = Status.CONVERGED if "polish" in options else Status.MAX_EVALUATIONS
    assert solve(tmp_path, max_evaluations=300).status == ended
    assert_trees_close(solve(tmp_path, max_evaluations=600), solve(max_evaluations=600))
    with pytest.raises(ValueError, match="can be raised but not lowered"):
        solve(tmp_path, max_evaluations=300)


@pytest.mark.slow
def test_a_run_of_format_1_takes_a_larger_budget(tmp_path):
    solve = functools.partial(run, replications=6, chunk_size=1, history=True, max_steps=9)
    assert_trees_close(solve(shutil.copytree(FIXTURES / "format-1", tmp_path / "run")), solve())


@pytest.mark.parametrize("option", [{"time_limit": 1.0}, {"callback": print}])
def test_jit_is_refused_by_name(option):
    with pytest.raises(TypeError, match=f"{next(iter(option))} .* cannot be used under jit"):
        jax.jit(lambda centre: run(args=(centre,), **option))(1.0)


@pytest.mark.parametrize("limit", [0, -1.0, np.nan, jnp.ones(2)])
def test_a_time_limit_must_be_one_positive_number(limit):
    with pytest.raises(ValueError, match="time_limit must be"):
        run(time_limit=limit)
