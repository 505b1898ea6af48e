"""Objectives that are plain Python."""

import concurrent.futures
import contextlib
import itertools
import math
import multiprocessing
import threading
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_trees_close, main_methods_first, slow
from scipy import stats

import jaxcem

START = jaxcem.Normal(jnp.zeros(2), 2.0)


def solve(fn, executor=None, **options):
    options = {"key": jax.random.key(0), "method": jaxcem.CE(20, 0.3), "max_steps": 10} | options
    return jaxcem.minimize(jaxcem.on_host(fn, executor), START, **options)


def bowl(x):
    return float(np.sum((x.astype(float) - 1) ** 2))


class Counted:
    def __init__(self, fn=bowl):
        self.fn, self.seen = fn, []

    def __call__(self, x, *rest):
        self.seen.append(x)
        return self.fn(x, *rest)


def test_it_is_the_search_that_jax_code_gets():
    options = {"key": jax.random.key(0), "method": jaxcem.CE(20, 0.3), "max_steps": 10}
    expected = jaxcem.minimize(lambda x: jnp.sum((x - 1) ** 2), START, **options)
    assert_trees_close(solve(bowl), expected)


@main_methods_first
def test_each_real_candidate_is_evaluated_once(make):
    fn = Counted()
    options = {"replications": 5, "chunk_size": 2, "target": 0.05, "evaluation_chunk_size": 7}
    results = solve(fn, method=make(), **options)
    assert len(fn.seen) == results.evaluations.sum()
    assert all(type(x) is np.ndarray and x.shape == (2,) for x in fn.seen)


@pytest.mark.parametrize("transform", [jax.vmap, slow(jaxcem.batch)])
def test_lanes_that_have_ended_call_nothing_and_traced_args_arrive(transform):
    fn = Counted(lambda x, centre, name: bowl(x - centre) + len(name))
    one = lambda centre, steps: solve(fn, args=(centre, ""), max_steps=steps)
    results = jax.block_until_ready(transform(one)(jnp.array([0.0, -1, -2]), jnp.array([1, 12, 9])))
    assert len(fn.seen) == 22 * 20
    np.testing.assert_allclose(results.x[1:], [[0, 0], [-1, -1]], atol=0.3)


@pytest.mark.parametrize(
    "transformed", [lambda v: 1e9 + v, lambda v: 1e-200 * v, lambda v: 1e200 * v]
)
def test_float64_values_keep_their_order(transformed):
    np.testing.assert_array_equal(solve(lambda x: transformed(bowl(x))).x, solve(bowl).x)


@pytest.mark.slow
def test_float64_candidates_arrive_whole(x64):
    fn = Counted(lambda x: (x - np.pi) ** 2)
    result = jaxcem.minimize(jaxcem.on_host(fn), 0.0, key=jax.random.key(0), target=1e-22)
    assert fn.seen[0].dtype == np.float64 and abs(result.x - np.pi) <= 1e-11


@pytest.mark.parametrize("failure", [None, np.nan])
def test_a_failed_trial_ranks_last(failure):
    result = solve(lambda x: bowl(x) if x[0] < 0.5 else failure)
    assert result.x[0] < 0.5 and result.value < 0.4
    assert solve(lambda x: failure).status == jaxcem.Status.NO_FINITE_VALUE


class Crashed(Exception):
    pass


def simulator_that_crashes(x):
    raise Crashed("mesh inverted")


def test_an_exception_reaches_the_caller_with_its_traceback_and_ends_the_calls(capfd):
    fn = Counted(simulator_that_crashes)
    with pytest.raises(Crashed, match="mesh inverted") as caught:
        solve(fn)
    assert "simulator_that_crashes" in "".join(traceback.format_exception(caught.value))
    assert len(fn.seen) == 1 and not capfd.readouterr().err
    assert solve(bowl).value < 0.1


@contextlib.contextmanager
def dask_executor():
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster, distributed.Client(cluster) as client:
        yield client.get_executor(pure=False)


def process_pool():
    return concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@pytest.mark.parametrize(
    "make", [concurrent.futures.ThreadPoolExecutor, slow(process_pool), slow(dask_executor)]
)
def test_an_executor_gives_the_same_result_and_passes_on_errors(make):
    # NumPy's own functions, so that the workers need not import this file.
    with make() as executor:
        assert_trees_close(solve(np.linalg.norm, executor), solve(np.linalg.norm), 0, 0)
        with pytest.raises(np.linalg.LinAlgError) as caught:
            solve(np.linalg.det, executor)
    assert "_linalg.py" in "".join(traceback.format_exception(caught.value))


def test_a_steps_calls_are_out_together():
    meeting = threading.Barrier(20, timeout=60)
    with concurrent.futures.ThreadPoolExecutor(20) as executor:
        result = solve(lambda x: 0 * meeting.wait() + bowl(x), executor)
    assert result.value == solve(bowl).value


def test_aux_may_be_any_object_and_args_arrive_as_given():
    settings = {"name": "model", "data": np.arange(3.0)}

    def fit(x, given):
        assert given is settings
        return bowl(x), f"{given['name']} at {x.tolist()}"

    result = solve(fit, args=(settings,), has_aux=True, top=3)
    assert result.aux == f"model at {result.x.tolist()}"
    assert result.top.aux.tolist() == [f"model at {x}" for x in result.top.x.tolist()]


@pytest.mark.slow
def test_noise_is_seeded_by_the_key_and_every_observation_is_counted():
    fn = Counted(lambda x, key: bowl(x) + np.random.default_rng(key).normal(0, 0.1))
    result = solve(fn, noisy=True, observations=2, max_steps=25)
    assert len(fn.seen) == result.evaluations
    assert abs(result.value - bowl(result.x)) < 5 * result.standard_error < 0.1


@pytest.mark.parametrize("wrap", [jaxcem.on_host, slow(jaxcem.vectorized)])
def test_a_rare_event_is_estimated(wrap, key):
    fn = Counted(lambda x: x.sum(axis=-1))
    nominal, options = jaxcem.Normal(jnp.zeros(4)), {"key": key, "max_evaluations": 6000}
    found = jaxcem.estimate(wrap(fn), nominal, 9.0, **options)
    assert found.success and found.probability == pytest.approx(stats.norm.sf(4.5), rel=0.2)
    assert wrap is jaxcem.vectorized or len(fn.seen) == found.evaluations


@pytest.mark.slow
def test_an_estimate_keeps_float64_digits_and_calls_only_for_real_runs(key):
    fn = Counted(lambda x: 1e9 + float(x))
    options = {"key": key, "max_evaluations": 4000, "replications": 3}
    found = jaxcem.estimate(jaxcem.on_host(fn), jaxcem.Normal(0.0), 1e9 + 4, **options)
    np.testing.assert_allclose(found.probability, stats.norm.sf(4), rtol=0.25)
    assert len(fn.seen) == found.evaluations.sum()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: solve(lambda x: "low"), "one real number or None, got 'low'"),
        (lambda: solve(lambda x: (1.0, 2.0)), "pass has_aux=True"),
        (lambda: solve(bowl, concurrent.futures.ThreadPoolExecutor), "executor must be"),
        (lambda: jax.grad(lambda c: solve(max, args=(c,)).value)(1.0), "on_host has no deriv"),
    ],
)
def test_a_mistake_is_named(call, words):
    with pytest.raises((TypeError, NotImplementedError), match=words):
        call()


def test_python_keeps_its_own_arithmetic_and_thread_though_the_start_is_still_being_computed():
    seen = set()

    def fn(x):
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            in_a_new_thread = pool.submit(math.exp, -715).result()
        seen.add((threading.current_thread(), math.exp(-715) > 0, in_a_new_thread > 0))
        return bowl(x)

    spin = jax.jit(lambda x: jax.lax.fori_loop(0, 10**5, lambda _, y: jnp.sin(y), x)[:2])
    for options in 2 * [{}, {"time_limit": 99.0}]:
        start = START.replace(mean=spin(jnp.ones(64)))
        options |= {"key": jax.random.key(0), "method": jaxcem.CE(20, 0.3), "max_steps": 2}
        jaxcem.minimize(jaxcem.on_host(fn), start, **options)
    assert seen == {(threading.current_thread(), True, True)}


def test_a_call_that_hangs_is_given_up_at_the_time_limit_and_its_step_is_not_saved(tmp_path):
    released, calls = threading.Event(), itertools.count(26)

    def fn(x):
        if next(calls) == 25:
            released.wait(60)
        return bowl(x)

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        # This run compiles, so the next has no need of a long limit.
        whole = solve(fn, pool, time_limit=99.0, checkpoint=tmp_path / "whole")
        calls = itertools.count()
        result = solve(fn, pool, time_limit=2.0, checkpoint=tmp_path / "cut")
        released.set()
        assert (result.status, result.steps) == (jaxcem.Status.TIME_LIMIT, 2)
        assert result.value == pytest.approx(bowl(np.asarray(result.x)))
        resumed = solve(fn, pool, time_limit=99.0, checkpoint=tmp_path / "cut")
        assert_trees_close(resumed, whole)
