"""FACE, MonotoneCE, the archive methods, SMRAS and noisy objectives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_trees_close, ce_first
from scipy import stats

import jaxcem
from jaxcem import Status, problems

X, RANKS = np.linspace(-2, 2.5, 10, dtype=np.float32), np.arange(10.0)


def told(method, *value_blocks):
    state = method.init(jaxcem.Normal(0.0, 2.0), jax.random.key(0))
    for values in value_blocks:
        state = method.tell(state, X, values)
    return state


def test_face_draws_until_both_the_best_and_the_threshold_improve():
    method = jaxcem.FACE(10, elites=3, smoothing=1.0)
    worse_best = np.r_[0.5, 0.6, 0.7, RANKS[3:]]
    assert told(method, RANKS, worse_best).iterations == 1
    state = told(method, RANKS, worse_best, RANKS[::-1])
    assert (state.iterations, state.memory.last_size) == (2, 20)
    assert state.distribution.mean == pytest.approx(X[[0, 1, 9]].mean())


def test_face_reports_a_problem_that_resists(key):
    static = lambda x: jnp.sin(1e4 * x).sum()
    method = jaxcem.FACE(20, elites=10, smoothing=1e-6, max_sample_size=40, max_failures=3)
    assert jaxcem.minimize(static, jnp.zeros(9), key=key, method=method).status == Status.RESISTANT


def test_monotone_ce_lowers_the_fraction_and_then_grows_the_sample():
    method = jaxcem.MonotoneCE(10, 0.5, 1.0, growth=2.0, delta=0.25, min_elites=2)
    lowered = told(method, RANKS, RANKS + 1)
    assert (lowered.threshold, lowered.distribution.mean) == pytest.approx((3, X[:3].mean()))
    grown = told(method, RANKS, RANKS + 3)
    assert (grown.threshold, grown.memory.sample_size) == (4, 20)


@pytest.mark.parametrize("slots", [2, 5])
def test_archive_weights_are_one_over_the_mixture_of_what_it_holds(slots, key):
    method = jaxcem.ArchiveCE(10, 0.5, capacity=10 * slots)
    state, pasts, blocks = method.init(jaxcem.Normal(0.0, 2.0), key), [stats.norm(0, 2)], []
    for _ in range(3):
        x, state = method.ask(state)
        state = method.tell(state, x, abs(x - 1))
        blocks.append(np.asarray(x, float))
        held = np.concatenate(blocks[-slots:])
        elites = held[np.argsort(abs(held - 1))[: len(held) // 2]]
        weights = 1 / sum(past.pdf(elites) for past in pasts[-slots:])
        mean = np.average(elites, weights=weights)
        pasts.append(stats.norm(mean, np.average((elites - mean) ** 2, weights=weights) ** 0.5))
    assert_trees_close(
        (state.distribution.mean, state.distribution.std), (mean, pasts[-1].std()), 1e-3
    )


def test_xvce_records_its_choices_and_ignores_offset_and_scale(x64, key):
    fn = lambda x, scale, offset: scale * problems.hartmann6(x) + offset
    start, method = jaxcem.Normal(jnp.full(6, 0.5), 0.5), jaxcem.XVCE(capacity=1000)
    plain, moved = (
        jaxcem.minimize(fn, start, key=key, method=method, args=args, max_steps=20, history=True)
        for args in ((1.0, 0.0), (250.0, 1e4))
    )
    choices = np.asarray(plain.history.details["elite_fraction"])
    assert len(set(choices)) > 1 and set(choices) <= {0.02, 0.05, 0.1, 0.15}
    assert_trees_close((moved.x, moved.history.details), (plain.x, plain.history.details))
    assert plain.evaluations == 1000


@pytest.mark.slow
def test_xvce_never_prefers_a_fit_to_one_elite(key):
    # At the first step 2 % is one candidate, whose fit has no width and would end the search.
    start, method = (
        jaxcem.Normal(jnp.full(6, 0.5), 0.5, 0.0, 1.0),
        jaxcem.XVCE(capacity=50, min_elites=1),
    )
    options = {"key": key, "method": method, "max_steps": 1, "replications": 100}
    assert (jaxcem.minimize(problems.hartmann6, start, **options).distribution.std > 0).all()


@pytest.mark.slow
def test_xvce_chooses_two_components_for_two_wells(key):
    wells = lambda x: jnp.minimum((abs(x[0]) - 4) ** 2, 4.0)
    start = jaxcem.GaussianMixture([1, 1], [[-1.0], [1.0]], 16.0)
    method = jaxcem.XVCE(200, (0.15,), components=(2, 1), capacity=1000)
    result = jaxcem.minimize(wells, start, key=key, method=method, max_steps=4, history=True)
    assert (result.history.details["components"] == 2).all()
    np.testing.assert_allclose(np.sort(result.distribution.means[:, 0]), [-4, 4], atol=0.3)


def test_smras_asks_for_a_block_again_and_scores_its_mean(key):
    method = jaxcem.SMRAS(10, 0.5, repeats=2, min_elites=2)
    first, state = method.ask(method.init(0.0, key))
    second, state = method.ask(method.tell(state, first, RANKS))
    np.testing.assert_array_equal(first, second)
    state = method.tell(state, second, RANKS + 2)
    assert (state.iterations, state.threshold, state.evaluations) == (1, 5, 20)


def test_smras_observes_the_thresholds_candidate_afresh_when_stuck():
    method = jaxcem.SMRAS(10, 0.5, min_elites=2, repeat_growth=1.0)
    candidates, state = method.ask(told(method, RANKS, RANKS + 9))
    assert (candidates == X[4]).all()
    assert method.tell(state, candidates, RANKS + 2).threshold == 6.5


def noisy_bowl(x, key):
    return jnp.sum((x - 1) ** 2) + 0.3 * jax.random.normal(key)


@ce_first
def test_a_noisy_result_is_a_fresh_unbiased_estimate(make, key):
    options = {"noisy": True, "observations": 2, "max_evaluations": 8000, "replications": 40}
    result = jaxcem.minimize(noisy_bowl, jnp.zeros(2), key=key, method=make(), **options)
    true = np.sum((np.asarray(result.x) - 1) ** 2, axis=1)
    z = (result.value - true) / result.standard_error
    assert np.median(true) < 0.1 and abs(z.mean()) < 0.6 and 0.6 < z.std() < 1.5
    assert (result.evaluations <= 8000).all()


def test_every_observation_is_counted(key):
    calls = []

    def fn(x, key):
        jax.debug.callback(lambda *_: calls.append(1), x, jax.random.key_data(key))
        return noisy_bowl(x, key)

    options = {"noisy": True, "observations": 3, "max_evaluations": 500}
    result = jaxcem.minimize(fn, 0.0, key=key, method=jaxcem.CE(10), **options)
    jax.effects_barrier()
    assert len(calls) == result.evaluations <= 500


def test_common_random_numbers_cancel_additive_noise(key):
    options = {"noisy": True, "common_random_numbers": True, "method": jaxcem.CE(), "max_steps": 30}
    np.testing.assert_allclose(
        jaxcem.minimize(noisy_bowl, jnp.zeros(2), key=key, **options).x, 1, 2e-3
    )


def test_the_inventory_simulation_agrees_with_its_closed_form(key):
    keys, points = jax.random.split(key, 40_000), np.float32([[341, 541], [100, 900]])
    closed_form = jax.jit(problems.inventory_cost)
    simulated = jax.jit(jax.vmap(problems.inventory, (None, 0)))
    assert closed_form(points[0]) == pytest.approx(740.9, abs=0.1)
    for x in points:
        costs = np.asarray(simulated(x, keys))
        assert abs(costs.mean() - float(closed_form(x))) < 5 * costs.std() / 200
