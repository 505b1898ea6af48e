"""Events made of groups, steps, "k of n" and thin bands, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import rare_events
from cases import further, slow
from scipy import stats

import jaxcem
from jaxcem._families.product import as_family
from jaxcem._rare.latent import LatentSpace
from jaxcem._rare.proposals.extremes import Extremes

MIXED = {"bits": jaxcem.Bernoulli(jnp.full(3, 0.2)), "loads": jaxcem.Normal(jnp.zeros(3))}


@jax.jit
def exploring(nominal):
    return Extremes.exploring(LatentSpace.of(as_family(nominal)))


@jax.jit
def fitted(extremes, points):
    return extremes.fitted(points, jnp.full(len(points), 1 / len(points)), jnp.asarray(True))


def test_extremes_are_drawn_with_the_density_that_they_state(key, optimising_compiler):
    @jax.jit
    def moments(extremes, key):
        z = extremes.draw(key, 400_000)
        # No anchor leaves a sample with no extreme input, so only the others are weighed.
        ratios = jnp.exp(-extremes.log_density_ratio(z))
        beyond = jnp.where(z > extremes.edges[None] + 0.3, ratios[:, None], 0)
        return beyond.mean(axis=0), extremes.edges

    found, edges = moments(exploring(MIXED).replace(upward=np.full(6, 0.8, np.float32)), key)
    np.testing.assert_allclose(found, stats.norm.sf(np.asarray(edges) + 0.3), rtol=0.08)


def test_groups_are_learnt_from_failures_and_not_from_noise():
    rng, start = np.random.default_rng(0), exploring(jaxcem.Bernoulli(jnp.full(24, 0.01)))

    def chances(group_size):
        points = np.full((200, 24), -1, np.float32)
        for row in points:
            first = group_size * rng.integers(24 // group_size)
            row[first + rng.choice(group_size, 3, replace=False)] = 3
        return np.asarray(fitted(start, points).chances)[0]

    grouped, ungrouped = chances(6), chances(24)
    np.testing.assert_allclose(grouped[1:6], 2 / 5, atol=0.15)
    assert grouped[6:].max() < 0.02
    np.testing.assert_allclose(ungrouped[1:], 2 / 23, atol=0.04)


MOST_ERRORS = {
    "4 of 7 links in any of 5 cabinets": 0.2,
    "greatest of 12, in whole numbers": 0.1,
    "any 3 of 20 loads": 0.25,
    "a band 0.01 wide, 10-D": 0.1,
}


@pytest.mark.parametrize(
    "name", [slow(n) if i < 1 else further(n) for i, n in enumerate(MOST_ERRORS)]
)
def test_ordinary_events_succeed_within_ten_thousand_evaluations(name):
    event = rare_events.COMBINATIONS[name]()
    found = rare_events.run(event, 12, max_evaluations=10_000)
    assert found.success.mean() >= 0.7 and (found.evaluations <= 10_000).all()
    assert rare_events.rmse(rare_events.ratios(event, found)) < MOST_ERRORS[name]
