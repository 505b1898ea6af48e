"""Each name of JAX's that `_core/jaxprs.py` matches, so that a change in JAX shows here."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcem._core import backend, jaxprs

X = np.ones((3, 4), np.float32)


def program(function):
    return jax.make_jaxpr(function)(X).jaxpr


def looped(x):
    return lax.while_loop(lambda y: y.sum() < 99, lambda y: 2 * y, x)


def called(x):
    return jax.pure_callback(np.sin, x, x)


def foreign(x):
    return jax.ffi.ffi_call("anything", jax.ShapeDtypeStruct(x.shape, x.dtype))(x)


@pytest.mark.parametrize("function", [looped, called, foreign, jax.nn.relu])
def test_what_may_lack_a_derivative_is_found_inside_a_jit(function):
    assert jaxprs.may_lack_derivatives(program(jax.jit(function)))
    assert not jaxprs.may_lack_derivatives(program(jax.jit(jnp.sin)))


def test_each_smooth_primitive_is_known_by_its_name():
    def smooth(x):
        y = jnp.exp(-x) + jnp.expm1(x) - jnp.log(x) * jnp.log1p(x) / jnp.sin(x) ** 2 + jnp.square(x)
        y = jnp.cos(y) + jnp.tanh(y) + jax.nn.sigmoid(y) + jnp.cumsum(y, axis=0)
        y = jnp.concatenate(jnp.split(y.T @ y, 2)).reshape(-1)[:4] + jnp.arange(4.0)
        return lax.scan(lambda z, _: (z[0] * z, None), y, length=2)[0][None].sum().astype("float16")

    assert set(jaxprs._primitives(program(smooth))) == jaxprs._SMOOTH
    for kinked in (abs, jax.nn.relu, jnp.linalg.norm, jnp.max, jnp.sort, looped):
        assert not jaxprs.is_smooth(program(jax.jit(kinked)))


def test_a_backward_rule_is_found():
    own = jax.custom_vjp(lambda x: x)
    own.defvjp(lambda x: (x, None), lambda _, dot: (dot,))
    assert jaxprs.has_backward_rule(program(own))
    assert not jaxprs.has_backward_rule(program(jax.nn.relu))


def test_a_callback_is_found_in_its_own_scope_alone():
    jaxpr = program(jax.jit(jax.named_scope("ours")(called)))
    assert jaxprs.has_callback_in("ours", jaxpr) and not jaxprs.has_callback_in("others", jaxpr)


def test_products_and_scans_are_counted_and_other_loops_and_effects_are_not():
    product = program(lambda x: lax.scan(lambda y, _: (y @ X.T @ X, None), x, length=5)[0])
    assert jaxprs.cost(product) == (11, 5 * 2 * 36) and jaxprs.equations(product) == 3
    filtered = program(lambda x: lax.conv(x[None], np.ones((2, 3, 2), "f"), (1,), "VALID"))
    assert jaxprs.cost(filtered)[1] == (2 * 3) * (3 * 2)
    for function in (looped, called, lambda x: jax.debug.print("{}", x)):
        assert jaxprs.cost(program(function))[0] == math.inf


def test_the_largest_array_is_that_of_one_path_and_no_fused_one_counts_on_an_accelerator():
    def fused(x):
        with backend.fused():
            return jnp.outer(x, x).sum()

    def either(x):
        return lax.platform_dependent(x, cpu=lambda x: jnp.tile(x, 2).sum(), default=fused)

    assert jaxprs.largest_array(program(either), backend.CPU) == 2 * X.nbytes
    assert jaxprs.largest_array(program(either), backend.ACCELERATOR) <= X.nbytes


def test_a_digest_tells_numbers_apart_but_not_copies():
    def digest(factor):
        return jaxprs.digest([(program(jax.jit(lambda x: factor * x)), ())], repr)

    assert digest(2.0) == digest(2.0) != digest(3.0)


def test_calls_of_python_are_found_inside_other_calls():
    def printing(x):
        jax.debug.print("{}", x)
        return x

    for function in (printing, lambda x: jax.pure_callback(abs, x, x)):
        assert jaxprs.has_callback(program(jax.jit(function)))
    assert not jaxprs.has_callback(program(jax.jit(jax.nn.relu)))


def test_outputs_that_depend_on_the_inputs():
    outputs = program(lambda x: (x, jnp.sin(x).sum(), jnp.ones(2) * 3, 1.0))
    assert jaxprs.depends_on_inputs(outputs) == [True, True, False, False]
