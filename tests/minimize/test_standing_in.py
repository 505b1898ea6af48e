"""The first calls with a function run a program that serves every function of its shapes."""

import concurrent.futures
import contextlib

import chex
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcem
from jaxcem._core.tracing import trace
from jaxcem._drivers import standing_in
from jaxcem._objective import calling_out
from jaxcem._objective.calling_out import OutsideCall

START, METHOD = np.zeros(3, np.float32), jaxcem.CE(32)


@pytest.fixture
def calls_out(monkeypatch):
    """The recipes that have been called out for."""
    seen, answer = [], OutsideCall.answer
    counted = lambda self, site, args: seen.append(site.recipe) or answer(self, site, args)
    monkeypatch.setattr(OutsideCall, "answer", counted)
    return seen


@contextlib.contextmanager
def compiled_loops():
    backend, texts = jax.extend.backend.get_backend(), []
    before = backend.live_executables()
    yield texts
    new = (e for e in backend.live_executables() if not any(e is old for old in before))
    texts += [text for e in new if " while(" in (text := e.hlo_modules()[0].to_string())]


def short(fn, key, **options):
    return jaxcem.minimize(fn, START, key=key, method=METHOD, max_steps=15, **options)


def test_an_edited_objective_compiles_no_search(key):
    first = jaxcem.minimize(lambda x: jnp.sum((x - 2) ** 2), START, key=key)
    with compiled_loops() as loops:
        edited = jaxcem.minimize(lambda x: jnp.sum(jnp.exp(x) - 3 * x), START, key=key)
    assert not loops and first.success and edited.success
    np.testing.assert_allclose(first.x, 2, atol=1e-3)
    np.testing.assert_allclose(edited.x, np.log(3), atol=2e-3)


def test_a_repeated_call_is_fused_and_gives_the_same(key, calls_out):
    fn, results, counts = lambda x: jnp.sum(abs(x - 0.7)), [], []
    for _ in range(standing_in._MOST_CALLS + 2):
        calls_out.clear()
        results.append(short(fn, key))
        counts.append(len(calls_out))
    assert all(counts[:-2]) and counts[-2:] == [0, 0]
    chex.assert_trees_all_close(results[0], results[-1], rtol=1e-5)
    assert results[0].message == results[-1].message


def test_long_runs_batches_and_transformed_calls_never_call_out(key, calls_out):
    fn = lambda x: jnp.sum((x - 0.3) ** 2)
    jaxcem.minimize(fn, START, key=key, method=METHOD, max_steps=10**6, target=1.0)
    short(fn, key, replications=2)
    assert "callback" not in jax.jit(lambda key: short(fn, key).x).lower(key).as_text()
    assert not calls_out


def test_closed_over_keys_args_and_aux_reach_the_function(key, calls_out):
    own = jax.random.key(5)
    fn = lambda x, scale: (scale * jnp.sum((x - jax.random.uniform(own, (3,))) ** 2), x > 0)
    for scale in (1.0, 7.0):
        result = short(fn, key, args=(scale,), has_aux=True)
        chex.assert_trees_all_close((result.value, result.aux), fn(result.x, scale), rtol=1e-4)
    assert calls_out


def test_float64_reaches_a_thread_that_has_it_off(key, monkeypatch):
    answer = OutsideCall.answer

    def narrow(self, site, args):
        with monkeypatch.context() as patch, jax.enable_x64(False):
            patch.setattr(OutsideCall, "answer", answer)
            return answer(self, site, args)

    monkeypatch.setattr(OutsideCall, "answer", narrow)
    with jax.enable_x64(True):
        fn = lambda x: 1 + 1e-10 * jnp.sum((x - 1) ** 2)
        result = jaxcem.minimize(fn, np.zeros(3), key=key, method=METHOD, max_steps=15)
        assert result.value == fn(result.x) and 1 < result.value < 1 + 1e-10


def test_threads_keep_their_own_objectives(key):
    def centre_found(centre):
        return short(lambda x: jnp.sum((x - centre) ** 2 + jnp.cos(centre)), key).x.mean()

    centres = [-0.6, -0.2, 0.2, 0.6]
    alone = list(map(centre_found, centres))
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(centre_found, 2 * centres)) == 2 * alone
    np.testing.assert_allclose(alone, centres, atol=0.15)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_error_in_a_call_out_comes_as_it_was_raised(error, key, monkeypatch):
    def fail(*_):
        raise error("stop")

    fn = lambda x: jnp.sum(jnp.cosh(x - 0.1))
    with monkeypatch.context() as patch, pytest.raises(error, match="stop"):
        patch.setattr(calling_out.OutsideFunctions, "compiled", fail)
        short(fn, key)
    assert short(fn, key).value < 3.1


def test_derivatives_through_a_call_out_are_the_functions_own():
    fn = lambda x: [jnp.sin(x[0] * x[1]) + x[2] ** 3]
    x, (traced, _) = jnp.array([0.3, -1.2, 0.8]), trace(fn, START)
    call = OutsideCall(calling_out.OutsideFunctions({"f": traced}), {"f": traced.constants})
    outside = lambda x: calling_out.call_out(call.number, "f", (((), x.dtype),), x)[0]
    for transform in (jax.grad, jax.hessian, lambda f: jax.jacrev(jax.jacfwd(f))):
        found, wanted = (jax.vmap(transform(f)) for f in (outside, lambda x: fn(x)[0]))
        rows = jnp.stack([x, 2 * x])
        np.testing.assert_allclose(jax.jit(found)(rows), jax.jit(wanted)(rows), rtol=1e-5)


def test_a_function_with_no_gradient_is_refused_as_under_jit(key):
    fn = lambda x: jax.lax.while_loop(lambda y: y > 9, lambda y: y / 2, jnp.sum(x**2))
    polished = lambda key: short(fn, key, polish=True)
    outcomes = []
    for call in (polished, jax.jit(polished)):
        try:
            outcomes.append(int(call(key).status))
        except (TypeError, ValueError) as error:
            outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]


def test_an_edited_event_compiles_no_estimator(key):
    nominal = jaxcem.Normal(np.zeros(4, np.float32))
    jaxcem.estimate(lambda x: x[0] - x[1], nominal, 5.0, key=key)
    with compiled_loops() as loops:
        edited = jaxcem.estimate(lambda x: x.sum() / 2, nominal, 4.0, key=key)
    assert not loops and edited.value == pytest.approx(stats.norm.sf(4), rel=0.15)
