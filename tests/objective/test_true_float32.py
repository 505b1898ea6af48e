"""What is reported holds in true float32, though a GPU would multiply and round more loosely."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import equations_in

import jaxcem
from jaxcem._core.backend import ACCELERATOR, path
from jaxcem._numerics.precise import Precise

G = np.random.default_rng(0).normal(size=(6, 4)).astype(np.float32)
CE = jaxcem.CE(32)


def misfit(x, y=1.0):
    return G @ x - y


def cost(x, y=1.0):
    return jnp.sum(misfit(x, y) ** 2)


def search(fn=cost, method=CE, **options):
    return lambda key: jaxcem.minimize(fn, jnp.ones(4), key=key, method=method, **options)


def loose_products(call, key):
    with path(ACCELERATOR):
        equations = equations_in(jax.make_jaxpr(call)(key))
    products = [each for each in equations if each.primitive.name == "dot_general"]
    assert products
    return [each.outvars[0].aval.shape for each in products if each.params["precision"] is None]


CALLS = {
    "constrained": search(constraint=misfit, equality=lambda x: G[0] @ x, improve=lambda x: x),
    "vectorized": search(jaxcem.vectorized(jax.vmap(cost)), replications=2),
    "noisy": search(lambda x, key: cost(x), noisy=True),
    "planned": search(method=jaxcem.MPPI(8), max_steps=2),
    "fit": lambda key: jaxcem.least_squares(misfit, jnp.ones(4), key=key),
    "gradient": lambda key: jax.grad(lambda y: search(args=(y,))(key).x.sum())(1.0),
    "estimate": lambda key: jaxcem.estimate(
        cost, jaxcem.Normal(jnp.zeros(4)), 99.0, key=key, method=jaxcem.Multilevel()
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_no_product_is_left_at_the_default_precision(name, key):
    assert not loose_products(CALLS[name], key)


def test_only_the_population_of_an_evolution_strategy_is_scored_loosely(key):
    call = search(method=jaxcem.ES(14), max_steps=2, constraint=lambda x: G[:5] @ x)
    assert {tuple(sorted(shape)) for shape in loose_products(call, key)} == {(2, 6, 7)}


@pytest.mark.parametrize(
    ("dtype", "rank", "options"),
    [
        (jnp.bfloat16, 1, {}),
        (jnp.bfloat16, None, {}),
        (jnp.float32, 1, {"top": 2, "constraint": lambda w: w[0, 0]}),
    ],
)
def test_an_evolution_strategy_reports_the_value_of_its_answer(dtype, rank, options, key):
    loss = lambda w: jnp.mean((G @ w.astype(jnp.float32) - G @ jnp.ones((4, 5))) ** 2)
    start, method = jaxcem.Normal(jnp.full((4, 5), 0.9, dtype), 0.02), jaxcem.ES(32, rank=rank)
    with path(ACCELERATOR):
        result = jaxcem.minimize(
            loss, start, key=key, method=method, target=3e-3, max_steps=60, **options
        )
    exact = np.mean((np.float64(G) @ (np.asarray(result.x, np.float64) - 1)) ** 2)
    assert result.value == pytest.approx(exact, rel=1e-3)
    assert result.evaluations == 32 * result.steps
    if "top" in options:
        assert result.top.value[0] == result.value and result.feasible == (result.x[0, 0] <= 0)
    else:
        assert result.success and exact <= 3e-3


def test_narrowing_is_an_operation_that_no_compiler_may_drop(x64, key):
    def roundings(function, *args):
        equations = equations_in(jax.make_jaxpr(function)(*args))
        return [e.params["mantissa_bits"] for e in equations if "reduce_prec" in e.primitive.name]

    assert roundings(lambda values: Precise.of(values, jnp.float32), np.ones(2)) == [23, 23]
    half = jaxcem.Normal(jnp.zeros(2, jnp.bfloat16))
    assert roundings(lambda key: half.sample(key, 3), key) == [7]
