"""Telling any number of candidates, in any order, and saving the state."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import METHODS, assert_trees_close, ce_first, main_methods_first

import jaxcem
from jaxcem._methods import telling

START = jaxcem.Normal(jnp.zeros(2), 2.0)


def bowl(x):
    return ((np.asarray(x, float) - 1) ** 2).sum(axis=-1)


@main_methods_first
def test_neither_the_order_nor_the_pieces_change_what_is_learnt(make, key):
    method, rng = make(), np.random.default_rng(0)
    whole = pieces = method.init(START, key)
    for _ in range(4):
        x, whole = method.ask(whole)
        whole = method.tell(whole, x, bowl(x))
        x, pieces = method.ask(pieces)
        for part in np.split(rng.permutation(np.asarray(x)), np.sort(rng.integers(len(x), size=3))):
            pieces = method.tell(pieces, part, bowl(part))
    facts = lambda s: (s.distribution, s.best_x, s.best_value, s.evaluations, s.steps)
    assert_trees_close(facts(pieces), facts(whole), rtol=1e-3)


@main_methods_first
def test_workers_that_answer_late_or_never_still_find_the_optimum(make, key):
    method, rng = make(), np.random.default_rng(0)
    state, out, told = method.init(START, key), [], 0
    programs = telling._tell_some._wide._cache_size()
    for _ in range(60):
        while len(out) < 1.5 * method.block_size(START):
            x, state = method.ask(state)
            out += list(np.asarray(x))
        rng.shuffle(out)
        count = rng.integers(1, len(out))
        back, out = np.array(out[:count])[rng.random(count) > 0.1], out[count:]
        state, told = method.tell(state, back, bowl(back)), told + len(back)
    assert state.evaluations == told and state.best_value < 1e-3
    assert telling._tell_some._wide._cache_size() <= programs + 1


def test_points_from_no_ask_are_learnt_from_a_block_at_a_time(key):
    method = jaxcem.CE(4, 0.5, 1.0)
    state = method.tell(method.init(0.0, key), [5.0], [2.0])
    assert (state.best_x, state.best_value, state.steps, state.distribution.mean) == (5, 2, 0, 0)
    state = method.tell(state, [1.0, 2, 3, 7, 8], [9, 1, 9, 0.5, np.nan])
    assert (state.best_x, state.evaluations, state.steps, state.distribution.mean) == (7, 6, 1, 3.5)
    state = method.tell(state, [9.0, 6], [3.0, None])
    assert (state.steps, state.distribution.mean) == (2, 8)


def test_single_values_keep_their_digits_and_their_constraints(key):
    method = jaxcem.CE(4, 0.5, 1.0)
    state = method.init(0.0, key)
    for x, excess, violation in [(1, 3e-3, -1), (2, 1e-3, np.inf), (3, 4e-3, -1), (4, 2e-3, -1)]:
        state = method.tell(state, [float(x)], [1e9 + excess], [[violation, -1.0]])
    assert (state.best_x, state.distribution.mean) == (4, 2.5) and state.feasible


def test_part_of_each_ask_is_weighted_by_its_density(key):
    method, told = jaxcem.ArchiveCE(10, 0.5), []
    state = method.init(jaxcem.Normal(0.0, 1.0), key)
    for _ in range(5):
        x, state = method.ask(state)
        state, told = method.tell(state, x[:2], -x[:2]), [*told, *x[:2].tolist()]
    elites = np.sort(told)[5:]
    expected = np.average(elites, weights=np.exp(elites**2 / 2))
    assert state.distribution.mean == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_pieces_are_told_under_jit_and_vmap(key):
    method = METHODS["Auto"]()

    def step(state, _):
        x, state = method.ask(state)
        for part in (x[5:], x[:5]):
            state = method.tell(state, part, jnp.sum((part - 1) ** 2, axis=1))
        return state, None

    search = lambda key: jax.lax.scan(step, method.init(START, key), length=40)[0].best_value
    assert jax.jit(jax.vmap(search))(jax.random.split(key, 3)).max() < 1e-6


@ce_first
def test_a_loaded_state_goes_on_with_its_waiting_rows_and_its_open_ask(make, key, tmp_path):
    method = make()
    x, state = method.ask(method.init(START, key))
    state = method.tell(state, x[:3], bowl(x[:3]))
    jaxcem.save_state(tmp_path, state)
    loaded = jaxcem.load_state(tmp_path, like=method.init(START, jax.random.key(1)))
    chex.assert_trees_all_equal(*(method.tell(s, x[3:], bowl(x[3:])) for s in (loaded, state)))


def test_a_state_of_another_search_or_none_at_all_is_refused(key, tmp_path):
    state = jaxcem.CE(8).init(jaxcem.Uniform(1.0, 2.0), key)
    with pytest.raises(FileNotFoundError, match="no state has been saved"):
        jaxcem.load_state(tmp_path, state)
    jaxcem.save_state(tmp_path, state)
    with pytest.raises(ValueError, match="another run, which differs in search"):
        jaxcem.load_state(tmp_path, jaxcem.CE(8).init(jaxcem.LogUniform(1.0, 2.0), key))
    with pytest.raises(ValueError, match="another run, whose state differs"):
        jaxcem.load_state(tmp_path, jaxcem.CE(9).init(jaxcem.Uniform(1.0, 2.0), key))
    with pytest.raises(ValueError, match="holds a state of ask and tell"):
        jaxcem.minimize(jnp.abs, 0.0, key=key, checkpoint=tmp_path)
