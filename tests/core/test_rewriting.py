"""The edits that a user's function gets for an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import equations_in
from jax import lax

import jaxcem
from jaxcem._core import rewriting
from jaxcem._core.backend import ACCELERATOR, CPU, path
from jaxcem._core.tracing import trace

HIGHEST, DEFAULT = (
    (precision,) * 2 for precision in (lax.Precision.HIGHEST, lax.Precision.DEFAULT)
)
MATRIX = np.arange(9, dtype=np.float32).reshape(3, 3) / 9


def edited(rewrite, function, x):
    traced = trace(function, x)[0]
    return traced.replace(jaxpr=rewrite(traced.jaxpr))


def found(name, parameter, function, *args):
    equations = equations_in(jax.make_jaxpr(function)(*args))
    return [each.params[parameter] for each in equations if each.primitive.name == name]


def rollout(plan, unroll=1):
    def step(state, push):
        state = 0.9 * state + jnp.sin(state) + push
        return state, state**2

    end, costs = lax.scan(step, 1.0, plan, unroll=unroll)
    return end + costs.sum()


def test_products_get_full_precision_inside_every_kind_of_call():
    def nested(x):
        x = lax.scan(lambda x, _: (MATRIX @ x, None), x, length=2)[0]
        x = lax.cond(
            x[0] > 0, jax.jit(lambda x: MATRIX @ x), jax.checkpoint(lambda x: x @ MATRIX), x
        )
        return lax.while_loop(lambda x: x @ x < 9, lambda x: 2 * x, x), jnp.convolve(x, x)

    x = jnp.ones(3)
    exact = edited(rewriting.at_full_precision, nested, x)
    assert found("dot_general", "precision", exact, x) == [HIGHEST] * 4
    assert found("conv_general_dilated", "precision", exact, x) == [HIGHEST]
    np.testing.assert_allclose(exact(x)[1], nested(x)[1], rtol=1e-5)


def test_custom_derivative_rules_get_it_too():
    forward, backward = jax.custom_jvp(lambda x: MATRIX @ x), jax.custom_vjp(lambda x: MATRIX @ x)
    forward.defjvp(lambda x, dots: (MATRIX @ x[0], MATRIX @ dots[0]))
    backward.defvjp(lambda x: (MATRIX @ x, None), lambda _, dot: (dot @ MATRIX,))
    x = jnp.ones(3)
    exact = edited(rewriting.at_full_precision, lambda x: backward(forward(x)).sum(), x)
    assert set(found("dot_general", "precision", jax.grad(exact), x)) == {HIGHEST}
    np.testing.assert_allclose(jax.grad(exact)(x), (MATRIX @ MATRIX).sum(axis=0), rtol=1e-5)


def test_a_precision_that_the_user_sets_stands():
    x = jnp.ones(3)
    own = edited(rewriting.at_full_precision, lambda x: jnp.dot(MATRIX, x, precision="default"), x)
    with jax.default_matmul_precision("bfloat16"):
        around = edited(rewriting.at_full_precision, lambda x: MATRIX @ x, x)
    assert [found("dot_general", "precision", f, x) for f in (own, around)] == [[DEFAULT]] * 2


@pytest.mark.parametrize(("length", "turns"), [(1, 1), (30, 30), (1000, 25), (1009, 24)])
def test_a_scan_is_unrolled_within_a_bound_and_gives_the_same(length, turns):
    plan = jnp.linspace(-1, 1, length)
    written = edited(rewriting.unrolled, rollout, plan)
    assert found("scan", "unroll", written, plan) == [turns]
    np.testing.assert_allclose(jax.jit(written)(plan), rollout(plan), rtol=1e-4)


def test_many_scans_share_the_bound_and_some_are_left_alone():
    def unrolls(function):
        return found("scan", "unroll", edited(rewriting.unrolled, function, plan), plan)

    def printing(plan):
        jax.debug.print("{}", plan[0])
        return rollout(plan)

    plan = jnp.ones(100)
    assert 100 < sum(unrolls(lambda x: sum(rollout(k * x) for k in range(9)))) < 200
    assert unrolls(lambda x: rollout(x, unroll=2)) == [2]
    assert unrolls(printing) == [1]
    assert unrolls(lambda x: lax.map(rollout, jnp.outer(x, x))) == [1, 100]


@pytest.mark.parametrize("fn", [rollout, jaxcem.vectorized(jax.vmap(rollout))])
def test_a_planner_unrolls_only_on_an_accelerator_and_never_sorts(fn, key):
    def plan(key):
        options = {"key": key, "method": jaxcem.MPPI(64), "max_steps": 1}
        return jaxcem.minimize(fn, jaxcem.Normal(jnp.zeros(7), 1.0, -1.0, 1.0), **options).x

    plans = []
    for chosen, turns in ((CPU, 1), (ACCELERATOR, 7)):
        with path(chosen):
            assert max(found("scan", "unroll", plan, key)) == turns
            assert not found("sort", "dimension", plan, key)
            plans.append(plan(key))
    np.testing.assert_allclose(*plans, rtol=1e-5)
