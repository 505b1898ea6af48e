"""Like leaves are searched as one vector, and the user never sees that."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import lane
from scipy import stats

import jaxcem
from jaxcem._core.caching import TreeSpec
from jaxcem._families.joining import joining_of
from jaxcem._families.product import as_family, as_search, parts_of
from jaxcem._numerics.fusion import concatenated, pieces

PAIRS = {
    "Normal": lambda: (jaxcem.Normal({"a": jnp.ones((2, 3)), "b": 0.0}, 2.0), jaxcem.Normal(5.0)),
    "bounded": lambda: (jaxcem.Normal(jnp.ones(2), lower=0.0), jaxcem.Normal(1.0, upper=2.0)),
    "Uniform": lambda: (jaxcem.Uniform(1e6, 2e6), jaxcem.Uniform((0.0, jnp.zeros(2)), 1e-6)),
    "LogUniform": lambda: (jaxcem.LogUniform(1e-5, 1.0), jaxcem.LogUniform(jnp.ones(2), 9.0)),
    "Integer": lambda: (jaxcem.Integer(1, 8, floor=0.1), jaxcem.Integer(jnp.zeros(3), 2)),
    "log Integer": lambda: (jaxcem.Integer(1, 99, log=True), jaxcem.Integer(4, 9, log=True)),
    "Exponential": lambda: (jaxcem.Exponential(3.0), jaxcem.Exponential(jnp.ones(2))),
    "Bernoulli": lambda: (jaxcem.Bernoulli(0.2, floor=0.1), jaxcem.Bernoulli([0.5, 1.0])),
    "Categorical": lambda: (jaxcem.Categorical([1, 1]), jaxcem.Categorical(np.ones((2, 1, 4)))),
    "Choice": lambda: (jaxcem.Choice([7, 0]), jaxcem.Choice([-1, 5, 3], np.ones((2, 3)))),
    "Gumbel": lambda: (jaxcem.Gumbel(1.0, 2.0), jaxcem.Gumbel((0.0, jnp.ones(2)), 3.0)),
}


class Shifted(jaxcem.Normal):
    """A subclass is never joined."""


def joining_and_family(search):
    family = as_family(search)
    return joining_of(TreeSpec.of(family)), family


def assert_same(found, wanted):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize("kind", PAIRS)
def test_a_joined_family_is_the_same_distribution(kind, key):
    first, second = PAIRS[kind]()
    joining, family = joining_and_family({"a": first, "b": Shifted(np.ones(3)), "c": second})

    @jax.jit
    def both_ways(family):
        joined = joining.joined(family)
        points = joined.sample(key, 8)
        given, twice = (
            joining.split_points(points),
            jax.tree.map(lambda x: jnp.stack([x, x]), joined),
        )
        return (
            (joining.split(as_search(joined)), as_search(family)),
            (joining.joined_points(given), points),
            (jax.tree.map(lambda x: x[1], joining.split(as_search(twice))), as_search(family)),
            (joined.log_prob(points), family.log_prob(given)),
        )

    *pairs, densities = both_ways(family)
    assert len(parts_of(joining.blank)) == 2
    for pair in pairs:
        assert_same(*pair)
    assert np.isfinite(densities[1]).all()
    np.testing.assert_allclose(*densities, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "search",
    [
        lambda: jaxcem.Normal(jnp.zeros(3)),
        lambda: [jaxcem.Normal(0.0), jaxcem.Normal(0.0, lower=0.0), jaxcem.Uniform(0.0, 1.0)],
        lambda: [Shifted(0.0), Shifted(1.0)],
        lambda: [jaxcem.ColoredNormal(jnp.zeros(4)), jaxcem.ColoredNormal(jnp.zeros(4))],
        lambda: jaxcem.Normal([jnp.zeros(2), jnp.zeros(2, jnp.bfloat16)]),
        lambda: [jaxcem.Choice([1, 2]), jaxcem.Choice([1.5, 2.5]), jaxcem.Choice(range(40))],
    ],
)
def test_unlike_leaves_stay_apart(search):
    assert joining_and_family(search())[0] is None


@pytest.mark.parametrize("count", [3, 40])
def test_pieces_are_numpys_and_so_is_their_gradient(count):
    lengths = [1 + index % 3 for index in range(count)]
    array = np.arange(2.0 * sum(lengths), dtype=np.float32).reshape(2, -1)
    cut = lambda array: pieces(array, lengths, 1)
    joined = lambda array: concatenated(cut(array), 1)
    weighted = lambda array: sum(i * piece.sum() for i, piece in enumerate(cut(array)))
    functions = cut, joined, jax.grad(lambda x: joined(x).sum()), jax.grad(weighted)
    found = jax.device_get(jax.jit(lambda array: [f(array) for f in functions])(array))
    assert_same(found[:2], [np.split(array, np.cumsum(lengths)[:-1], 1), array])
    np.testing.assert_array_equal(found[2], 1)
    np.testing.assert_array_equal(found[3][1], np.repeat(range(count), lengths))


SPACE = {
    "a": jaxcem.Uniform(0.0, 2e3),
    "b": jaxcem.Choice([16, 32, 64]),
    "c": jaxcem.Uniform({"idle": 0.0, "pair": jnp.zeros(2)}, 1.0),
    "d": jaxcem.Choice([3, 5]),
}
START = {"a": 1.0, "b": 16, "c": {"idle": 0.5, "pair": np.full(2, 0.1)}, "d": 3}


def loss(x, centre):
    wrong = (x["b"] != 32).astype(float) + (x["d"] != 5).astype(float)
    return 1 + ((x["a"] - centre) / 1e3) ** 2 + jnp.sum((x["c"]["pair"] - 0.25) ** 2) + wrong


def test_a_result_has_the_users_structure(key):
    result = jaxcem.minimize(
        lambda x, centre: (loss(x, centre), x["b"]),
        SPACE,
        key=key,
        args=(700.0,),
        has_aux=True,
        top=3,
        history="full",
        max_steps=600,
        incumbent=START,
        candidates=jax.tree.map(lambda x: np.stack([x, x]), START),
        improve=lambda x, _: {**x, "d": jnp.int32(5)},
    )
    assert result.success and (result.x["b"], result.x["d"], result.aux) == (32, 5, 32)
    np.testing.assert_allclose(
        [result.x["a"], *result.x["c"]["pair"]], [700, 0.25, 0.25], rtol=0.01
    )
    assert "idle" in result.message and "pair" not in result.message
    assert_same(lane(result.top.x, 0), result.x)
    assert_same(lane(result.history.distribution, -1), result.distribution)
    assert TreeSpec.of(result.distribution) == TreeSpec.of(SPACE)
    assert result.distribution["b"].values.tolist() == [16, 32, 64]


@pytest.mark.slow
def test_many_leaves_with_a_constraint_replications_and_gradients(key):
    sizes = np.arange(1.0, 21.0, dtype=np.float32)

    def solve(total):
        return jaxcem.minimize(
            lambda x, _: sum(leaf**2 / size for leaf, size in zip(x, sizes, strict=True)),
            [jaxcem.Normal(0.0, 10.0) for _ in sizes],
            key=key,
            method=jaxcem.CE(),
            args=(total,),
            constraint=lambda x, total: total - sum(x),
            polish=True,
            replications=2,
        ).x

    x, derivatives = jax.jvp(solve, (210.0,), (1.0,))
    np.testing.assert_allclose(np.transpose(x), [sizes, sizes], atol=0.05)
    np.testing.assert_allclose(np.transpose(derivatives), [sizes / 210, sizes / 210], atol=1e-3)


@pytest.mark.slow
def test_a_noisy_python_objective_resumes_and_tells_spaces_apart(key, tmp_path):
    def fn(x, key):
        return (x["u"] - 1) ** 2 + (x["v"] + 2) ** 2 + 0.01 * np.random.default_rng(key).normal()

    def solve(names, steps):
        space, method = {name: jaxcem.Normal(0.0, 3.0) for name in names}, jaxcem.CE(64)
        options = {"method": method, "noisy": True, "max_steps": steps, "checkpoint": tmp_path}
        return jaxcem.minimize(jaxcem.on_host(fn), space, key=key, **options)

    solve("uv", 3)
    np.testing.assert_allclose(list(solve("uv", 30).x.values()), [1, -2], atol=0.2)
    with pytest.raises(ValueError, match="differs in search"):
        solve("uw", 30)


def test_a_users_method_sees_the_users_structure(key):
    class Watching(jaxcem.CE):
        def update(self, state, candidates, scores):
            seen.append((set(candidates), set(state.distribution)))
            return super().update(state, candidates, scores)

    seen, space = [], {"u": jaxcem.Normal(0.0), "v": jaxcem.Normal(0.0)}
    method = jaxcem.Restarts(Watching())
    jax.eval_shape(lambda: jaxcem.minimize(lambda x: x["u"], space, key=key, method=method))
    assert seen == [({"u", "v"}, {"u", "v"})]


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jaxcem.Multilevel()], ids=["default", "Multilevel"])
def test_an_estimate_has_the_users_structure(method, key):
    weights = {f"load{index:02}": 2.0 if index == 7 else 0.5 for index in range(24)}
    nominal = {name: jaxcem.Normal(1.0) for name in weights}
    fn = lambda x: sum(weight * (x[name] - 1) for name, weight in weights.items())
    spread = np.linalg.norm(list(weights.values()))
    found = jaxcem.estimate(fn, nominal, 3.5 * spread, key=key, method=method)
    assert found.success and found.probability == pytest.approx(stats.norm.sf(3.5), rel=0.1)
    assert found.importance["load07"] == pytest.approx(4 / spread**2, abs=0.12)
    np.testing.assert_allclose(fn(found.failures.x), found.failures.value, rtol=1e-4)
    proposal = pickle.loads(pickle.dumps(found.proposal))
    again = jaxcem.estimate(fn, nominal, 3.5 * spread, key=key, proposal=proposal)
    assert again.probability == pytest.approx(stats.norm.sf(3.5), rel=0.1)
