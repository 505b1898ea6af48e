"""Searching the parameters of other libraries' models."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from sklearn import datasets, model_selection, svm

import jaxcem


def equinox_policy(key):
    arrays, rest = eqx.partition(eqx.nn.MLP(4, 2, 8, 1, key=key), eqx.is_array)
    return arrays, lambda arrays: eqx.combine(arrays, rest)


def flax_policy(key):
    rngs = nnx.Rngs(key)
    graph, state = nnx.split(
        nnx.Sequential(nnx.Linear(4, 8, rngs=rngs), jnp.tanh, nnx.Linear(8, 2, rngs=rngs))
    )
    return state, lambda state: nnx.merge(graph, state)


@pytest.mark.parametrize("make_policy", [equinox_policy, flax_policy])
@pytest.mark.slow
def test_a_policy_learns_to_balance_the_cart_pole(lenient, make_policy, key):
    gymnax = pytest.importorskip("gymnax", reason="gymnax does not install beside JAX 0.12")
    env, settings = gymnax.make("CartPole-v1")
    weights, rebuild = make_policy(key)

    def lifetime(weights, key):
        policy = rebuild(weights)

        def act(carry, _):
            seen, state, alive = carry
            seen, state, _, fell, *_ = env.step_env(key, state, policy(seen).argmax(), settings)
            return (seen, state, alive & ~fell), alive

        return jax.lax.scan(act, (*env.reset_env(key, settings), True), length=200)[1].sum()

    options = {"method": jaxcem.CE(100), "noisy": True, "observations": 2, "max_steps": 15}
    result = jaxcem.maximize(lifetime, jaxcem.Normal(weights, 0.5), key=key, **options)
    assert jax.tree.structure(result.x) == jax.tree.structure(weights)
    unseen = jax.random.split(jax.random.key(1), 50)
    mean_lifetime = jax.jit(lambda weights: jax.vmap(lifetime, (None, 0))(weights, unseen).mean())
    assert mean_lifetime(result.x) > 180


def test_a_scikit_learn_model_is_tuned_through_ask_and_tell(key):
    features, labels = datasets.load_wine(return_X_y=True)

    def error(**settings):
        return (
            1 - model_selection.cross_val_score(svm.SVC(**settings), features, labels, cv=3).mean()
        )

    search = {"C": jaxcem.LogUniform(1e-1, 1e6), "gamma": jaxcem.LogUniform(1e-8, 1.0)}
    method = jaxcem.CE(16, elite_fraction=0.25)
    state = method.init(search, key)
    for _ in range(4):
        candidates, state = method.ask(state)
        pairs = zip(candidates["C"].tolist(), candidates["gamma"].tolist(), strict=True)
        state = method.tell(state, candidates, [error(C=c, gamma=gamma) for c, gamma in pairs])
    best = error(**jax.tree.map(float, state.best_x))
    np.testing.assert_allclose(state.best_value, best, rtol=1e-5)
    assert best < 0.1 and error() > 0.3
