"""Mistakes in the call raise at once and name the cause; traced ones give a status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcem
from jaxcem.problems import sphere


def run(fn=sphere, search=(0.0,), **options):
    search = jnp.zeros(2) if search == (0.0,) else search
    return jaxcem.minimize(fn, search, **{"key": jax.random.key(0), **options})


def tell(candidates, values):
    method = jaxcem.CE(4)
    return method.tell(method.init(jnp.zeros(2), jax.random.key(0)), candidates, values)


MISTAKES = {
    r"std must be finite and at least 0, got -1\.0": lambda: jaxcem.Normal(0.0, -1.0),
    "std must be .* got -2": lambda: jax.jit(lambda mean: jaxcem.Normal(mean, -2.0))(jnp.ones(2)),
    "mean must be finite, got nan": lambda: jaxcem.Normal([0.0, np.nan]),
    "mean must hold only real numbers": lambda: jaxcem.Normal({"act": jnp.tanh}),
    "mean must hold at least one": lambda: jaxcem.Normal([]),
    "mean must be rectangular": lambda: jaxcem.Normal([[1, 2], [3]]),
    r"lower <= upper, got 2\.0 and 1\.0": lambda: jaxcem.Normal(0.0, 1.0, 2.0, 1.0),
    r"std must broadcast to the shape \(3,\).*\(2,\)": lambda: jaxcem.Normal([0] * 3, [1, 1]),
    "std must be a number or have the structure": lambda: jaxcem.Normal({"a": 0}, {"b": 1}),
    r"cov must have the shape \(2, 2\)": lambda: jaxcem.MultivariateNormal([0, 0], np.eye(3)),
    "cov must be symmetric": lambda: jaxcem.MultivariateNormal([0, 0], [[1, 0.5], [0, 1]]),
    "cov must be positive semi": lambda: jaxcem.MultivariateNormal([0, 0], [[1, 2], [2, 1]]),
    "mean must be finite and above 0, got 0": lambda: jaxcem.Exponential(0),
    r"probs must be in \[0, 1\], got 1\.5": lambda: jaxcem.Bernoulli([1.5]),
    "sum of each row of probs": lambda: jaxcem.Categorical([[0, 0], [1, 1]]),
    "lower must be finite and above 0": lambda: jaxcem.LogUniform(0, 1),
    "upper must be finite, got inf": lambda: jaxcem.Uniform(0, np.inf),
    r"upper must be a whole number.*2\.5": lambda: jaxcem.Integer(0, 2.5),
    r"lower <= upper, got 3\.0 and 2": lambda: jaxcem.Integer(3, 2),
    r"elite_fraction must be in \(0, 1\], got 0": lambda: jaxcem.CE(elite_fraction=0),
    r"elite_fraction must be in \(0, 1\], got 2": lambda: jaxcem.MRAS(elite_fraction=2),
    "smoothing must be .* got 'high'": lambda: jaxcem.CE(smoothing="high"),
    "population must be a whole number of at least 2, got 1": lambda: jaxcem.Auto(1),
    "population fixes a shape": lambda: jax.jit(jaxcem.CE)(10),
    "centering must be one of 'fitted'": lambda: jaxcem.CE(centering="middle"),
    "unexpected keyword argument 'mixing'": lambda: jaxcem.CE(mixing=0.1),
    "rate has no effect": lambda: jaxcem.MRAS(rate=1.0, log_reference=jnp.negative),
    "min_elites must be from 1 to 10, got 11": lambda: jaxcem.MRAS(10, min_elites=11),
    r"fn must return one number .* \(2,\)": lambda: run(jnp.square),
    "fn must return one real number, got a tuple": lambda: run(lambda x: (x[0], x[1])),
    "fn must be a function": lambda: run("sphere"),
    "key must be one JAX random key.* got 0": lambda: run(key=0),
    "method must be a method": lambda: run(method=jaxcem.CE),
    "args must be a tuple": lambda: run(args=jnp.ones(2)),
    r"search\['b'\] is 3": lambda: run(search={"a": jaxcem.Normal(0), "b": 3}),
    "max_evaluations must be at least 256": lambda: run(method=jaxcem.CE(), max_evaluations=99),
    "max_steps must be a whole number of at least 1, got 0": lambda: run(max_steps=0),
    "tolerance must be finite and at least 0": lambda: run(tolerance=-1),
    "target must be one number": lambda: run(target=jnp.ones(2)),
    "replications must be a whole number": lambda: run(replications=0),
    "no effect without replications": lambda: run(chunk_size=2),
    "history must be one of": lambda: run(history="yes"),
    "the budget fixes a shape": lambda: jax.jit(lambda n: run(max_steps=n, history=True))(5),
    r"incumbent must have the shape \(2,\)": lambda: run(incumbent=[1.0]),
    "incumbent must lie inside": lambda: run(search=jaxcem.Uniform([0], 1), incumbent=[2.0]),
    "constraint must return numbers.*booleans": lambda: run(constraint=lambda x: x > 0),
    "elite_fraction must be one number": lambda: run(method=jaxcem.CE(10, jnp.full(2, 0.1))),
    r"candidates must have the shape \(3, 2\), got \(4, 2\)": lambda: tell(
        jnp.ones((4, 2)), [1, 2, 3]
    ),
    r"candidates must have the shape \(4, 2\)": lambda: tell(jnp.ones((2, 4)), jnp.ones(4)),
    r"sizes \[2, 3\]": lambda: jaxcem.batch(jnp.add)(jnp.ones(2), jnp.ones(3)),
    "use None for an argument that is shared": lambda: jaxcem.batch(jnp.add)(jnp.ones(2), 1.0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_traced_mistakes_give_a_status_in_their_own_lane_only():
    def one(fraction, std, correlation, budget):
        cov = jnp.array([[1, correlation], [correlation, 1]])
        search = (jaxcem.Normal(jnp.ones(1), std), jaxcem.MultivariateNormal(jnp.ones(2), cov))
        method = jaxcem.CE(64, fraction)
        return run(
            lambda x: sphere(jnp.concatenate(x)), search, method=method, max_evaluations=budget
        )

    result = jax.jit(jax.vmap(one))(
        jnp.array([0.1, 2.0, 0.1, 0.1, 0.1]),
        jnp.array([1.0, 1.0, -1.0, 1.0, 1.0]),
        jnp.array([0.5, 0.5, 0.5, 2.0, 0.5]),
        jnp.array([640, 640, 640, 640, 10]),
    )
    assert (
        result.status.tolist()
        == [jaxcem.Status.MAX_EVALUATIONS] + [jaxcem.Status.INVALID_INPUT] * 4
    )
    assert result.evaluations.tolist() == [640, 0, 0, 0, 0]
