"""`has_aux`, `top`, `vectorized` and `candidates`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import METHODS, assert_trees_close, ce_first, main_methods_first, slow

import jaxcem

START = jaxcem.Normal(jnp.zeros(2), 2.0)


def bowl(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


def with_rollout(x, centre=1.0):
    return bowl(x, centre), {"rollout": jnp.outer(jnp.arange(3.0), x), "up": x[0] > 0}


rollouts = jax.jit(jax.vmap(with_rollout))


def evaluated(method, key, steps, search=START, fn=bowl):
    """Every candidate of the same search, by ask and tell."""
    state, blocks, values = method.init(search, key), [], jax.jit(jax.vmap(fn))
    for _ in range(steps):
        x, state = method.ask(state)
        state = method.tell(state, x, values(x))
        blocks.append(x)
    return np.concatenate(blocks)


@ce_first
@pytest.mark.usefixtures("optimising_compiler")
def test_top_is_the_best_of_all_that_was_evaluated_each_with_its_aux(make, key):
    options = {"key": key, "method": make(), "max_steps": 4}
    result = jaxcem.minimize(with_rollout, START, has_aux=True, top=5, **options)
    seen = np.unique(evaluated(make(), key, 4), axis=0)
    expected = seen[np.argsort(((seen - 1) ** 2).sum(axis=1))[:5]]
    np.testing.assert_allclose(result.top.x, expected, atol=1e-4)
    assert_trees_close((result.top.value, result.top.aux), rollouts(result.top.x))
    first = jax.device_get(result.top)[0]
    assert_trees_close(
        (result.x, result.value, result.aux), (first.x, first.value, first.aux), 0, 0
    )


def test_the_answer_is_the_point_that_was_evaluated_to_the_last_bit(optimising_compiler, key):
    def hashed(x):
        bits = jax.lax.bitcast_convert_type(x, jnp.uint32)
        return (jnp.sum(bits * jnp.uint32(2654435761)) >> 12).astype(jnp.float32)

    search = jaxcem.Normal(jnp.full(3, 0.3), 1.7, -1.0, 2.0)
    for one in jax.random.split(key, 20):
        result = jaxcem.minimize(hashed, search, key=one, method=jaxcem.CE(64), max_steps=4)
        assert hashed(result.x) == result.value


def test_top_is_distinct_feasible_first_and_leaves_spare_places_empty(key):
    fn = lambda x: jnp.where(x == 0, jnp.nan, 10 * x.astype(float))
    options = {"key": key, "method": jaxcem.CE(64), "max_steps": 3, "constraint": lambda x: x - 2}
    top = jaxcem.maximize(fn, jaxcem.Integer(0, 4), top=6, **options).top
    top = jax.device_get(top)
    np.testing.assert_array_equal(top.value, [20, 10, 30, 40, np.nan, np.nan])
    assert top.x[:4].tolist() == [2, 1, 3, 4] and top.feasible.tolist() == [True] * 2 + [False] * 4


def test_top_orders_integers_that_float32_would_tie(key):
    options = {"key": key, "method": jaxcem.CE(64), "max_steps": 2, "top": 4}
    top = jaxcem.minimize(lambda x: 2**30 - x, jaxcem.Integer(0, 5), **options).top
    assert top.x.tolist() == [5, 4, 3, 2]


@pytest.mark.parametrize("options", [{}, slow({"polish": True, "replications": 2})])
def test_aux_has_the_derivative_of_the_optimum(options, key):
    def rollout(centre):
        fixed = {"key": key, "method": jaxcem.CE(64), "max_steps": 40, "has_aux": True}
        result = jaxcem.minimize(with_rollout, START, args=(centre,), **fixed, **options)
        return result.aux["rollout"].mean()

    assert jax.jit(jax.value_and_grad(rollout))(0.7) == pytest.approx((0.7, 1), abs=1e-3)


def test_a_vectorized_function_gets_populations_and_gives_the_same_search(key):
    shapes = []

    def whole(xs, centre):
        shapes.append(xs.shape)
        return jnp.sum((xs - centre) ** 2, axis=1), xs[:, 0]

    options = {"key": key, "method": jaxcem.CE(40), "args": (1.0,), "max_steps": 5, "has_aux": True}
    found = jaxcem.minimize(jaxcem.vectorized(whole), START, **options)
    assert_trees_close(found, jaxcem.minimize(lambda x, c: (bowl(x, c), x[0]), START, **options))
    jaxcem.minimize(jaxcem.vectorized(whole), START, **options | {"args": (2.0,)})
    assert shapes == [(40, 2)]


@pytest.mark.slow
def test_a_search_of_a_vectorized_function_has_derivatives(key):
    fn = jaxcem.vectorized(lambda xs, c: jnp.sum((xs - c**2) ** 2, axis=1))
    best = lambda c: jaxcem.minimize(fn, START, key=key, method=jaxcem.CE(64), args=(c,)).x[0]
    assert jax.jit(jax.grad(best))(0.8) == pytest.approx(1.6, rel=1e-3)


@main_methods_first
def test_a_good_candidate_is_kept_and_steers_the_search(make, key):
    far, near_it = lambda x: bowl(x, 6.0), jnp.array([[6.1, 5.9]] * 3) + jnp.eye(3, 2) / 10

    def after(candidates):
        options = {"key": key, "method": make(), "max_steps": 2, "candidates": candidates}
        return jaxcem.minimize(far, jaxcem.Normal(jnp.zeros(2), 1.0), **options)

    steered, misled = after(near_it), after(-near_it)
    assert steered.value <= 0.0101 and steered.evaluations == misled.evaluations
    assert far(steered.distribution.mean) < 0.9 * far(misled.distribution.mean)


@pytest.mark.parametrize(
    "method",
    [
        jaxcem.MRAS(100, 0.2, smoothing=1.0, rate=0.0, tempering=0.0, centering="fitted"),
        slow(jaxcem.ArchiveCE(100, 0.2)),
    ],
)
def test_a_candidate_far_in_the_tail_counts_as_one_elite(method, key):
    # By one over its density it would outweigh all the others by e^50.
    options = {"key": key, "method": method, "max_steps": 1, "candidates": jnp.array([10.0])}
    fit = jaxcem.minimize(lambda x: -x, jaxcem.Normal(0.0, 1.0), **options).distribution
    drawn = np.sort(evaluated(method, key, 1, jaxcem.Normal(0.0, 1.0), jnp.negative)[1:])[-19:]
    others = np.average(drawn, weights=np.exp(drawn**2 / 2))
    assert fit.mean == pytest.approx((19 * others + 10) / 20, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"candidates": jnp.zeros((3, 3))}, r"candidates must have the shape \(3, 2\)"),
        ({"candidates": jnp.zeros((65, 2))}, "65 points, but the first step has only 64"),
        ({"candidates": jnp.array([[0.0, 0], [0, 9]])}, "inside the search space; row 1"),
        ({"candidates": jnp.full((1, 2), jnp.nan)}, "inside the search space"),
        ({"top": 0}, "top must be"),
        ({"has_aux": True}, r"must return \(value, aux\)"),
        ({"fn": with_rollout}, "pass has_aux=True"),
        ({"fn": jaxcem.vectorized(jnp.sum)}, "must return 64 rows"),
        ({"fn": lambda xs: jnp.sum(xs**2, axis=1)}, r"pass jaxcem.vectorized\(fn\)"),
        ({"fn": lambda xs: xs[:, 0] ** 2}, r"pass jaxcem.vectorized\(fn\)"),
        ({"fn": lambda x: np.linalg.norm(x)}, r"pass jaxcem.on_host\(fn\)"),
        ({"fn": lambda x: 1.0 if x[0] > 0 else 2.0}, r"pass jaxcem.on_host\(fn\)"),
        ({"constraint": lambda x: float(x[0])}, r"pass jaxcem.on_host\(constraint\)"),
    ],
)
def test_a_mistake_is_named(options, words, key):
    call = {"fn": bowl, "search": jaxcem.Uniform([-1.0, -1.0], 1.0), "method": METHODS["CE"]()}
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcem.minimize(key=key, **call | options)
