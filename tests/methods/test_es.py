"""`ES`, with each option that it takes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import assert_trees_close, lane
from scipy import stats

import jaxcem

X = np.random.default_rng(0).normal(size=(20, 6)).astype("f")
TRUE = np.linspace(-0.5, 0.5, 30, dtype="f").reshape(6, 5)
START = jaxcem.Normal({"matrix": jnp.zeros((6, 5)), "bias": jnp.zeros(5)}, 0.05)


@jax.jit
def misfit(w):
    return jnp.mean((X @ w["matrix"] + w["bias"][None] - X @ TRUE) ** 2)


def trained(key, method, fn=misfit, start=START, **options):
    return jaxcem.minimize(fn, start, key=key, method=method, **{"max_steps": 150} | options)


@pytest.mark.parametrize("rank", [None, 1])
def test_a_step_follows_the_ranked_gradient_and_minimize_takes_the_same(key, rank):
    method = jaxcem.ES(16, optax.sgd(0.01), rank)
    candidates, state = method.ask(method.init(START, key))
    values = jax.vmap(misfit)(candidates)
    utilities = (stats.rankdata(values) - 1) / 15 - 0.5
    step = lambda rows: -0.01 * np.tensordot(utilities, rows / 0.05, 1) / (16 * 0.05)
    expected = jax.tree.map(step, candidates)
    assert_trees_close(method.tell(state, candidates, values).distribution.mean, expected)

    result = trained(key, method, max_steps=1, evaluation_chunk_size=6)
    assert_trees_close(result.distribution.mean, expected)
    assert_trees_close((result.x, result.value), lane((candidates, values), values.argmin()))


@pytest.mark.parametrize("rank, scale", [(None, 1e15), (1, 1e-15)])
def test_the_defaults_fit_a_linear_model_in_any_units(key, rank, scale):
    fn = lambda w: scale * misfit(jax.tree.map(lambda leaf: leaf / scale, w))
    start = jaxcem.Normal(START.mean, 0.05 * scale)
    result = trained(key, jaxcem.ES(64, rank=rank), fn, start, history=True)
    np.testing.assert_allclose(result.distribution.mean["matrix"] / scale, TRUE, atol=0.06)
    assert result.status == jaxcem.Status.MAX_STEPS and not result.success
    assert result.history.evaluations[-1] == 150 * 64


def test_schedules_of_the_rate_and_the_deviations_reach_a_target(key):
    rate, std = optax.exponential_decay(0.05, 40, 0.5), optax.exponential_decay(1.0, 40, 0.5)
    start = jaxcem.Normal(START.mean, {"matrix": 0.1, "bias": 0.0})
    method = jaxcem.ES(64, learning_rate=rate, std_schedule=std)
    result = trained(key, method, start=start, max_steps=400, target=1e-4)
    assert result.success and misfit(result.x) <= 1.001e-4 and not result.x["bias"].any()
    np.testing.assert_allclose(result.distribution.std["matrix"], 0.1 * std(result.steps), 1e-5)


def test_an_optimisers_numbers_can_be_swept(key):
    def last_loss(rate):
        method = jaxcem.ES(32, optax.adamw(rate), rank=2)
        return misfit(trained(key, method, max_steps=60).distribution.mean)

    still, moving = jaxcem.batch(last_loss)(jnp.array([0.0, 0.02]))
    assert still == pytest.approx(misfit(START.mean)) and moving < still / 20


def test_replications_under_common_noise_answer_with_their_means(key):
    fn = lambda w, key: misfit(w) + 10 * jax.random.normal(key)
    options = {"noisy": True, "common_random_numbers": True, "replications": 3}
    result = trained(key, jaxcem.ES(64, rank=1), fn, **options)
    assert_trees_close(result.x, result.distribution.mean)
    assert (jax.vmap(misfit)(result.x) < 0.02).all() and not result.success.any()
    assert len(set(result.value.tolist())) == 3


def test_a_constraint_is_met_and_the_leaders_keep_their_aux(key):
    fn, limit = (lambda w: (misfit(w), w["bias"])), lambda w: 0.3 - w["bias"][0]
    options = {"constraint": limit, "has_aux": True, "top": 3, "max_steps": 300}
    result = trained(key, jaxcem.ES(64, rank=1), fn, **options)
    assert limit(result.x) <= 1e-6 and result.value < misfit(START.mean) / 5
    assert_trees_close((result.value, result.aux), fn(result.x))
    assert_trees_close(result.top.value, jax.vmap(misfit)(result.top.x))
    assert_trees_close(lane(result.top.x, 0), result.x)


def test_small_steps_add_up_in_bfloat16(key):
    # At 1 such a weight cannot move by less than 1/256.
    start = jaxcem.Normal(jnp.ones((4, 6), jnp.bfloat16), 0.1)
    method = jaxcem.ES(64, rank=1, learning_rate=1e-3)
    mean = trained(key, method, lambda w: w.astype("f").sum(), start).distribution.mean
    assert mean.dtype == jnp.bfloat16 and (mean.astype("f") < 0.95).all()


def test_weights_whose_rounding_is_wider_than_the_deviation_are_trained(key):
    start = jaxcem.Normal(jnp.full(4, 20, jnp.bfloat16), 0.01)
    fn = lambda w: jnp.sum((w.astype("f") - 18) ** 2)
    result = trained(key, jaxcem.ES(64, learning_rate=0.05), fn, start)
    np.testing.assert_allclose(result.distribution.mean.astype("f"), 18, atol=0.3)
    assert result.value == fn(result.x)


def test_an_optimiser_may_compare_the_values_that_it_is_given(key):
    optimizer = optax.chain(optax.adam(0.02), optax.contrib.reduce_on_plateau(0.5))
    assert trained(key, jaxcem.ES(64, optimizer)).value < misfit(START.mean) / 20


@pytest.mark.slow
def test_a_checkpoint_resumes_with_its_optimiser_and_refuses_another(key, tmp_path):
    method = lambda rate: jaxcem.ES(16, optax.chain(optax.clip(9.0), optax.adam(rate)), 1)
    trained(key, method(0.01), max_steps=5, checkpoint=tmp_path)
    resumed = trained(key, method(0.01), max_steps=9, checkpoint=tmp_path, progress=True)
    whole = pickle.loads(pickle.dumps(trained(key, method(0.01), max_steps=9)))
    assert_trees_close((resumed.x, resumed.distribution), (whole.x, whole.distribution))
    with pytest.raises(ValueError, match=r"method\.optimizer"):
        trained(key, method(0.02), max_steps=9, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_python_objective_a_polish_and_a_gradient(key):
    on_host = jaxcem.on_host(lambda w: float(np.sum((w["bias"] - 0.2) ** 2)))
    mean = trained(key, jaxcem.ES(16), on_host, max_steps=60).distribution.mean
    np.testing.assert_allclose(mean["bias"], 0.2, atol=0.08)

    def best_bias(level):
        fn = lambda w: misfit(w | {"bias": w["bias"] - level})
        return trained(key, jaxcem.ES(16, rank=1), fn, max_steps=9, polish=True).x["bias"][0]

    assert_trees_close(jax.value_and_grad(best_bias)(0.3), (0.3, 1.0), atol=1e-3)


def test_a_run_that_stalls_because_its_steps_are_too_long_is_no_success(key):
    result = trained(key, jaxcem.ES(8, optax.MultiSteps(optax.adam(50.0), 2)), patience=5)
    assert result.status == jaxcem.Status.STALLED and not result.success


def test_a_flat_objective_moves_nothing_and_is_no_success(key):
    result = trained(key, jaxcem.ES(8), lambda w: 0 * misfit(w))
    assert not result.success and not result.distribution.mean["matrix"].any()


@pytest.mark.parametrize(
    "make, start, message",
    [
        (lambda: jaxcem.ES(9), START, "must be even"),
        (lambda: jaxcem.ES(optimizer=optax.adam), START, "such as optax.adam"),
        (lambda: jaxcem.ES(8, optax.sgd(1.0), learning_rate=1.0), START, "give it to your own"),
        (lambda: jaxcem.ES(8, optax.polyak_sgd(1e9)), START, "by the loss.*polyak_sgd"),
        (lambda: jaxcem.ES(8, optax.contrib.momo_adam()), START, "by the loss.*momo"),
        (lambda: jaxcem.ES(8, optax.lbfgs()), START, "ES cannot.*lbfgs"),
        (
            lambda: jaxcem.ES(8, optax.lookahead(optax.sgd(1), 2, 0.5)),
            START,
            "ES cannot.*lookahead",
        ),
        (lambda: jaxcem.ES(8, optax.contrib.sophia(1.0)), START, "ES cannot.*sophia"),
        (lambda: jaxcem.ES(learning_rate=-1.0), START, "learning_rate"),
        (lambda: jaxcem.ES(rank=1), jaxcem.Normal(TRUE, abs(TRUE)), "one number for the whole"),
        (jaxcem.ES, jaxcem.Normal(TRUE, 1.0, lower=-1.0), "bounds"),
        (jaxcem.ES, jaxcem.Bernoulli(TRUE + 0.5), "needs one Normal"),
        (lambda: jaxcem.Restarts(jaxcem.ES()), START, "Restarts"),
    ],
)
def test_what_cannot_work_is_refused_by_name(key, make, start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trained(key, make(), lambda w: jnp.sum(jax.tree.leaves(w)[0]), start)
