"""A model's value in low rank is that of the formed candidate, whatever the model does."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen
from jax import lax

import jaxcem
from jaxcem._core.tracing import trace
from jaxcem._methods.parts.perturbations import Perturbations

pytestmark = pytest.mark.usefixtures("lenient", "true_float32")
RNG = np.random.default_rng(0)
X, TOKENS = RNG.normal(size=(5, 12)).astype("f"), np.array([3, 0, 19, 3, 7])


def normal(*shape):
    return (RNG.normal(size=shape) / 4).astype("f")


def formed_of(model, weights, rank=2, tolerance=2e-5):
    """The leaves that are formed, once the values have been seen to agree."""
    std = jax.tree.map(lambda _: np.float32(0.2), weights)

    @jax.jit
    def both(weights):
        noise = Perturbations(jax.random.key(1), 8, None, weights, std, rank)
        lazy = noise.applied(trace(model, weights)[0], jnp.int32(3), None)
        return lazy, jax.vmap(model)(noise.rows(jnp.array([6, 7])))

    lazy, formed = (np.asarray(x, float) for x in both(weights))
    np.testing.assert_allclose(lazy, formed, atol=tolerance * abs(formed).max())
    assert abs(formed[0] - formed[1]).max() > 5 * tolerance * abs(formed).max()
    return jaxcem.formed_leaves(model, weights, rank=rank)


def recurrent(w):
    return lax.scan(lambda h, x: (jnp.tanh(h @ w + x), h), X[0], X, reverse=True)[1]


def looped(w):
    return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, jnp.tanh(c[1] @ w)), (0, X))[1]


def with_own_derivative(w):
    product = jax.custom_vjp(jnp.matmul)
    product.defvjp(lambda *sides: (product(*sides), None), lambda *_: (None, None))
    return product(X, w)


USES = {
    "on the left": lambda w: w @ X.T,
    "transposed": lambda w: X @ w.T,
    "in heads": lambda w: jnp.einsum("bi,ihd->bhd", X, w.reshape(12, 3, 4)),
    "batched": lambda w: jnp.einsum("bhd,hdo->hbo", X.reshape(5, 3, 4), w.reshape(3, 4, 12)),
    "sliced": lambda w: X[:, :6] @ w[1::2, 3:],
    "sliced at a traced place": lambda w: X @ lax.dynamic_slice(w, (0, jnp.argmax(X)), (12, 8)),
    "split": lambda w: sum(X @ part for part in jnp.split(w, 2, axis=1)),
    "scaled": lambda w: X @ (0.5 * lax.stop_gradient(w) / 3),
    "looked up": lambda w: w[TOKENS % 12] @ w.T,
    "in a jit and a checkpoint": jax.jit(jax.checkpoint(lambda w: X @ w)),
    "in a scan": recurrent,
    "in a while_loop": looped,
    "in a cond": lambda w: lax.cond((X @ w).sum() > 0, lambda: X @ w, lambda: X @ w.T),
    "with its own derivative": with_own_derivative,
}
FORMING_USES = {
    "squared": lambda w: X @ w**2,
    "flattened": lambda w: w.ravel()[:50],
    "regrouped": lambda w: X[:, :9] @ w.reshape(9, 16),
    "by itself": lambda w: w @ w,
    "carried": lambda w: lax.scan(lambda w, x: (0.9 * w, x @ w), w, X)[1],
    "rounded": lambda w: X @ (9 * w).astype(int).astype(float),
    "masked": lambda w: X @ (w * np.tri(12, dtype="f")),
}


@pytest.mark.parametrize("name", [*USES, *FORMING_USES])
def test_a_use_of_a_matrix(name):
    model = (USES | FORMING_USES)[name]
    assert formed_of(model, normal(12, 12)) == [""] * (name in FORMING_USES)


def test_a_row_beyond_the_table_is_filled_as_it_would_be():
    look_up = lambda w: w.at[np.array([1, 99])].get(mode="fill", fill_value=7.0)
    assert formed_of(look_up, normal(20, 12)) == []


def test_layers_stacked_for_a_scan_stay_in_low_rank():
    model = lambda w: lax.scan(lambda h, w: (jnp.tanh(h @ w), None), X, w)[0]
    assert formed_of(model, normal(3, 12, 12), rank=1) == []


def test_a_cast_to_bfloat16_changes_only_the_rounding():
    model = lambda w: X.astype(jnp.bfloat16) @ w.astype(jnp.bfloat16)
    assert formed_of(model, normal(12, 12), tolerance=0.03) == []


class Transformer(linen.Module):
    @linen.compact
    def __call__(self, tokens):
        embed = linen.Embed(20, 12)
        h = embed(tokens)
        h += linen.MultiHeadDotProductAttention(2)(linen.LayerNorm()(h))
        h += linen.Conv(12, 3)(h)
        return embed.attend(linen.Dense(12)(linen.gelu(h)))


def like(shapes):
    return jax.tree.map(lambda leaf: normal(*leaf.shape), shapes)


def test_a_linen_transformer_forms_only_its_convolution(key):
    weights = like(jax.eval_shape(Transformer().init, key, TOKENS))
    formed = formed_of(lambda w: Transformer().apply(w, TOKENS), weights, rank=1)
    assert [name for name in formed if "bias" not in name] == ["['params']['Conv_0']['kernel']"]


def test_an_nnx_model():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError, reason="NNX lags behind JAX")

    def layers():
        rngs = nnx.Rngs(0)
        return nnx.Sequential(nnx.Embed(20, 12, rngs=rngs), nnx.Linear(12, 9, rngs=rngs), nnx.relu)

    graph, shapes = nnx.split(nnx.eval_shape(layers))
    assert formed_of(lambda w: nnx.merge(graph, w)(TOKENS), like(shapes)) == []


def test_an_equinox_model(key):
    def layers():
        attention = eqx.nn.MultiheadAttention(2, 12, key=key)
        return eqx.nn.Embedding(20, 12, key=key), attention, eqx.nn.GRUCell(12, 12, key=key)

    is_weight = lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct)
    shapes, rest = eqx.partition(eqx.filter_eval_shape(layers), is_weight)

    def model(weights):
        embed, attention, cell = eqx.combine(weights, rest)
        h = jax.vmap(embed)(jnp.asarray(TOKENS))
        return lax.scan(lambda h, x: (cell(x, h), None), X[0], attention(h, h, h))[0]

    assert formed_of(model, like(shapes)) == []


def test_a_perturbation_has_its_rank_and_a_variance_of_one(key):
    noise = Perturbations(key, 1000, None, jnp.zeros((9, 11)), jnp.ones(()), 3)
    rows = np.asarray(jax.jit(noise.rows)(jnp.arange(1000)))
    assert (np.linalg.matrix_rank(rows, 1e-4) == 3).all() and (rows[::2] == -rows[1::2]).all()
    np.testing.assert_allclose(np.cov(rows[::2].reshape(500, -1).T), np.eye(99), atol=0.5)
    assert abs(rows.var() - 1) < 0.1
