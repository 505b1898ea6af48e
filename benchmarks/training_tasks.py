"""Networks to train without backpropagation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import linen
from jax import Array

import jaxcem

TESTS = 1000


class MLP(linen.Module):
    widths: tuple[int, ...]
    activation: Callable[[Array], Array] = linen.relu

    @linen.compact
    def __call__(self, x: Array) -> Array:
        for width in self.widths[:-1]:
            x = self.activation(linen.Dense(width)(x))
        return linen.Dense(self.widths[-1])(x)


class Task(NamedTuple):
    # The first weights, from a key.
    start: Callable[[Array], Any]
    # Of weights and a key.
    loss: Callable[[Any, Array], Array]
    # On data that training never sees; higher is better.
    quality: Callable[[Any], Array]
    measure: str
    budget: int
    stds: tuple[float, ...]
    rates: tuple[float, ...]


def regression(width: int, rows: int) -> tuple[Callable[[Array], Any], Callable[..., Array], Array]:
    """A start, a loss of weights and inputs, and inputs. There are over width² weights."""
    model, x = MLP((width, width, 10)), jax.random.normal(jax.random.key(1), (rows, 16))
    return lambda key: model.init(key, x), lambda w, x: jnp.mean((model.apply(w, x) - 1) ** 2), x


def our_steps(loss: Callable[..., Array], method: jaxcem.Method, steps: int) -> Any:
    def search(weights: Any, x: Array) -> Any:
        options = {"key": jax.random.key(0), "args": (x,), "method": method, "max_steps": steps}
        result = jaxcem.minimize(loss, jaxcem.Normal(weights, 0.01), **options)
        return result.x, result.distribution.mean

    return jax.jit(search)


def digits() -> Task:
    """scikit-learn's, under 99,690 weights. A candidate is scored on 64 images."""
    from sklearn import datasets, model_selection

    images, labels = datasets.load_digits(return_X_y=True)
    parts = model_selection.train_test_split(images / 16, labels, random_state=0)
    (images, unseen, labels, answers), model = map(jnp.asarray, parts), MLP((280, 280, 10))

    def loss(weights: Any, key: Array) -> Array:
        rows = jax.random.randint(key, (64,), 0, len(labels))
        logits = model.apply(weights, images[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def accuracy(weights: Any) -> Array:
        return jnp.mean(model.apply(weights, unseen).argmax(axis=1) == answers)

    start = functools.partial(model.init, x=images[0])
    return Task(start, loss, accuracy, "accuracy", 6400, (0.003, 0.02), (0.003, 0.01))


def policy(name: str, budget: int) -> Task:
    """One of gymnax's environments, under two hidden layers of 32. A candidate has one episode."""
    import gymnax

    env, settings = gymnax.make(name)
    is_discrete = hasattr(env.action_space(settings), "n")
    model = MLP((32, 32, env.num_actions), jnp.tanh)

    def loss(weights: Any, key: Array) -> Array:
        def step(carry: Any, _: None) -> tuple[Any, Array]:
            seen, state, goes_on = carry
            output = model.apply(weights, seen)
            action = output.argmax() if is_discrete else 2 * jnp.tanh(output[0])
            seen, state, reward, has_ended, *_ = env.step_env(key, state, action, settings)
            return (seen, state, goes_on & ~has_ended), goes_on * reward

        return -jax.lax.scan(step, (*env.reset_env(key, settings), True), length=200)[1].sum()

    def mean_return(weights: Any) -> Array:
        return -jax.vmap(loss, (None, 0))(
            weights, jax.random.split(jax.random.key(9), TESTS)
        ).mean()

    start = functools.partial(model.init, x=jnp.zeros(env.observation_space(settings).shape))
    return Task(start, loss, mean_return, "return", budget, (0.03, 0.1), (0.01, 0.03))


TASKS = {
    "Digits": digits,
    "Pendulum": functools.partial(policy, "Pendulum-v1", 30_000),
    "Acrobot": functools.partial(policy, "Acrobot-v1", 10_000),
}
