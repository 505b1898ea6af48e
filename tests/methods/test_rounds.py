"""`Auto(q, surrogate=True)`, which tunes in rounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, spatial

import jaxcem
from jaxcem._methods.auto.surrogate import process
from jaxcem._numerics.kriging import Points

METHOD = jaxcem.Auto(8, surrogate=True)
SEARCH = {
    "rate": jaxcem.LogUniform(1e-4, 1.0),
    "depth": jaxcem.Integer(1, 8),
    "kind": jaxcem.Choice([10, 20, 30, 40]),
    "idle": jaxcem.Uniform(np.zeros(3, np.float32), 1.0),
}


def loss(p, wall=np.nan):
    """Its least value is 0. The best of 48 random points has a median of about 0.2."""
    rate = jnp.log10(p["rate"]) + 1.5
    value = abs(rate) ** 1.5 + 0.05 * abs(p["depth"] - 6).astype(float)
    return jnp.where(rate > 0.6, wall, value + jnp.where(p["kind"] == 30, 0, 0.2))


losses = jax.jit(jax.vmap(loss, (0, None)))


def tuned(seed, rounds, wall=np.nan, late=0):
    state, held = METHOD.init(SEARCH, jax.random.key(seed)), None
    for _ in range(rounds):
        trials, state = METHOD.ask(state)
        state = METHOD.tell(state, *held) if held else state
        rows = jax.device_get((trials, losses(trials, wall)))
        state = METHOD.tell(state, *jax.tree.map(lambda x: x[late:], rows))
        held = late and jax.tree.map(lambda x: x[:late], rows)
    return state


def test_the_first_round_is_a_latin_hypercube(key):
    first, state = METHOD.ask(METHOD.init(SEARCH, key))
    second, _ = METHOD.ask(state)
    for trials in (first, second):
        shares = np.vstack([1 + np.log10(trials["rate"]) / 4, trials["idle"].T])
        assert np.all(np.sort(np.floor(8 * shares)) == np.arange(8))
        assert sorted(trials["depth"].tolist()) == list(range(1, 9))
        assert sorted(trials["kind"].tolist()) == [10, 10, 20, 20, 30, 30, 40, 40]
    assert not np.isin(first["rate"], second["rate"]).any()


@pytest.mark.parametrize(("wall", "late"), [(np.nan, 0), (3e38, 0), (np.nan, 3)])
def test_six_rounds_beat_random_search_beside_a_cliff(wall, late):
    states = [tuned(seed, 6, wall, late) for seed in range(7)]
    assert np.median([state.best_value for state in states]) < 0.02
    assert states[0].evaluations == states[0].surrogate.count == 48 - late
    assert states[0].steps == (48 - late) // 8


def test_a_round_keeps_away_from_the_trials_that_are_out():
    def gap(state, forgets):
        first, after = METHOD.ask(state)
        if forgets:
            after = after.replace(
                surrogate=after.surrogate.replace(awaited=state.surrogate.awaited)
            )
        places = (
            np.c_[np.log10(x["rate"]) / 4, x["depth"] / 8, x["kind"], x["idle"]]
            for x in (first, METHOD.ask(after)[0])
        )
        return spatial.distance.cdist(*places).min(axis=0).mean()

    states = [tuned(seed, 2) for seed in range(7)]
    mindful, forgetful = (np.median([gap(s, forgets) for s in states]) for forgets in (0, 1))
    assert mindful > 1.3 * forgetful


def test_importance_follows_the_variances_and_is_plotted(key):
    trials = {
        name: part.sample(jax.random.fold_in(key, len(name) + ord(name[0])), 96)
        for name, part in SEARCH.items()
    }
    # The variances are 4/3, 1/4 and 0.
    values = np.log10(trials["rate"]) + np.array(trials["kind"] > 20)
    state = METHOD.tell(METHOD.init(SEARCH, key), trials, values)
    shares = state.importance
    assert shares["rate"] == pytest.approx(16 / 19, abs=0.1)
    assert shares["kind"] == pytest.approx(3 / 19, abs=0.1)
    assert shares["idle"].shape == (3,) and shares["idle"].sum() + shares["depth"] < 0.02
    labels = jaxcem.plot.importance(state, most=2).get_yticklabels()
    assert [label.get_text() for label in labels] == ["kind", "rate"]
    assert jaxcem.CE().init(SEARCH, key).importance is None


def test_the_lengths_maximise_the_posterior(x64):
    x = np.random.default_rng(0).uniform(-1, 1, (2, 30))
    values, points, is_known = np.sin(3 * x[0]) + 0.2 * x[1], Points(x, x[:0]), np.ones(30, bool)
    fitted = jax.jit(
        lambda: process.Process.prior(points).refitted(points, is_known, values, 300)
    )()
    targets, prior = np.array(process._targets(values, is_known)), process.Process.prior(points)

    def cost(logs):
        r = 5**0.5 * spatial.distance.cdist(*2 * [x.T / np.exp(logs[:2])])
        matrix = (1 + r + r**2 / 3) * np.exp(-r) + np.exp(logs[2]) * np.eye(30)
        fit = 30 * np.log(targets @ np.linalg.solve(matrix, targets)) + np.linalg.slogdet(matrix)[1]
        return (fit + np.sum(((logs - prior._logarithms) / np.array([1.0, 1, 2])) ** 2)) / 2

    np.testing.assert_allclose(fitted._logarithms, optimize.minimize(cost, np.zeros(3)).x, atol=0.2)


@pytest.mark.slow
def test_replications_keep_to_a_constraint_under_noise(key):
    noisy = lambda p, key: loss(p) + 0.01 * jax.random.normal(key)
    options = {"constraint": lambda p: p["depth"].astype(float) - 4, "noisy": True}
    results = jaxcem.minimize(
        noisy, SEARCH, key=key, method=METHOD, max_evaluations=120, replications=6, **options
    )
    assert np.all(results.x["depth"] <= 4) and np.median(losses(results.x, np.nan)) < 0.13
    assert np.all(results.importance["rate"] > 0.5) and results[0].importance["idle"].shape == (3,)


@pytest.mark.slow
def test_the_local_stage_takes_over_and_converges():
    states = [tuned(seed, 40) for seed in range(3)]
    assert not states[0].surrogate.stage.is_on
    assert np.median([state.best_value for state in states]) < 1e-5
