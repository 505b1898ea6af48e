"""A kernel's body beside the function that it was made from. On a GPU these launch the kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernel_cases import CASES, MATRIX, SIZE, assert_agree, inputs, random_function

from jaxcem._core.tracing import trace
from jaxcem._kernels.compiler import USUAL, compiled
from jaxcem._kernels.graph import NoKernel
from jaxcem._kernels.threaded import threaded

pytestmark = pytest.mark.usefixtures("lenient", "true_float32")
# These tests are of the results, however slow the kernel.
ANY_SIZE = USUAL._replace(
    longest=20_000, good_repeats=1e9, most_repeats=1e9, most_parallel_work=1e9
)


def assert_same_as_jax(function, x, limits=ANY_SIZE, **options):
    found = jax.jit(jax.vmap(threaded(function, limits=limits)))(x)
    assert_agree(found, jax.jit(jax.vmap(function))(x), **options)


def footprint_of(function, *args):
    traced, _ = trace(function, *args)
    return compiled(traced, range(len(traced.jaxpr.outvars))).footprint


@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_operation_gives_what_jax_gives(name):
    assert_same_as_jax(CASES[name], inputs(0))


@pytest.mark.parametrize("seed", range(10))
def test_random_functions_give_what_jax_gives(seed, pytestconfig):
    seed += 100 * pytestconfig.getoption("--seed")
    assert_same_as_jax(random_function(seed), inputs(seed))


@pytest.mark.parametrize("unrolling", USUAL.unrollings[1:])
def test_every_choice_of_loops_to_write_out_gives_the_same(unrolling):
    def function(x):
        wave = jnp.sin(jnp.tanh(x[2]) * jnp.arange(21.0))
        return jnp.cumsum(wave[:10]) @ wave[1:11], jnp.diff(wave).max()

    assert_same_as_jax(function, inputs(1), ANY_SIZE._replace(unrollings=(unrolling,)))


@pytest.mark.parametrize("axis", [0, 1])
def test_the_outputs_of_nested_scans_are_summed_along_either_axis(axis):
    def function(x):
        def outer(y, _):
            return lax.scan(lambda z, _: (jnp.sin(z + x[2]),) * 2, y, length=10)

        return jnp.sum(lax.scan(outer, x[3], length=12)[1].sum(axis) ** 2)

    assert_same_as_jax(function, inputs(4))


def test_float64_keeps_its_digits(x64):
    assert_same_as_jax(CASES["scans"], inputs(2, dtype="f8"), tolerance=1e-12)


def test_closed_over_data_may_differ_along_any_axis_of_a_batch():
    def each(scale, shift):
        return threaded(lambda i, j: (jnp.exp(scale)[j] * i + shift, i > j), (5, 3))()

    scales, shifts = np.random.default_rng(0).normal(size=(2, 3, 4)).astype("f4")
    values, flags = jax.vmap(jax.vmap(each, (None, 0)), (1, None))(scales, shifts[0])
    i, j = np.indices((5, 3))
    expected = np.exp(scales).T[:, None, None] * i + shifts[0][:, None, None]
    np.testing.assert_allclose(values, expected, rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(flags, np.broadcast_to(i > j, (4, 4, 5, 3)))


def test_derivatives_are_those_of_the_function():
    def loss(wrap, scale, x):
        return jax.vmap(wrap(lambda v: jnp.sum(jnp.sin(v * jnp.exp(scale)))))(x).sum()

    x = inputs(3)[20:]
    found, expected = (jax.grad(loss, (1, 2))(wrap, 0.3, x) for wrap in (threaded, lambda f: f))
    assert_agree(found, expected)


def test_a_chain_longer_than_pythons_stack_is_followed():
    def chain(x):
        for _ in range(1500):
            x = x + 1
        return x

    assert footprint_of(chain, 0.0).length == 1501


def test_a_rollout_is_one_loop_whatever_its_length():
    def rollout(plan):
        last, costs = lax.scan(lambda y, push: (jnp.sin(y) + push, y**2), 1.0, jnp.tanh(plan))
        return last + jnp.where(last > 0, costs.sum(), 0) + jnp.sum(jnp.tanh(plan) ** 2)

    short, long = (footprint_of(rollout, jnp.ones(n)) for n in (20, 2000))
    # One sine and one hyperbolic tangent in each turn.
    assert short.length == long.length < 20 and long.work < 2000 * 50


def test_what_depends_on_no_argument_is_left_to_xla():
    def function(matrix, x):
        return threaded(lambda v: jnp.linalg.inv(matrix)[0] @ v)(x)

    x = np.arange(SIZE, dtype="f4")
    np.testing.assert_allclose(
        jax.jit(function)(MATRIX, x), np.linalg.inv(MATRIX)[0] @ x, rtol=1e-4
    )


def _layers(x):
    for _ in range(3):
        x = jnp.tanh(np.tri(200, len(x), dtype="f4") @ x)
    return x.sum()


REFUSED = {
    "primitive eigh": lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x)).sum(),
    "more than 8 rows": lambda x: jnp.linalg.inv(x[0] * jnp.eye(9)).sum(),
    "type float16": lambda x: x.astype(jnp.float16).sum(),
    "type complex64": lambda x: abs(jnp.exp(1j * x).sum()),
    "random numbers": lambda x: jax.random.normal(jax.random.key(x[0].astype(int))),
    "prints": lambda x: jax.debug.print("{}", x) or x[0],
    "arrays that it reuses": _layers,
    "many threads": lambda x: jnp.sin(x[0] * jnp.arange(1e6)).sum(),
    "compile slowly": lambda x: jnp.sin(x[0] * jnp.arange(3000.0)),
    "returns more": lambda x: jnp.zeros(10**7) + x[0],
    "carries more": lambda x: lax.fori_loop(0, 20, lambda _, v: v * v, x[0] * jnp.arange(300.0)),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_function_that_suits_no_kernel_is_refused_with_its_reason(reason):
    with pytest.raises(NoKernel, match=reason):
        jax.eval_shape(threaded(REFUSED[reason]), jnp.ones(SIZE))
