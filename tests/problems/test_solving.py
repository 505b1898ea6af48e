"""The long local searches and the cross-entropy search round them, against brute force."""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxcem import io, problems
from jaxcem._families.near_tour import NearTour
from jaxcem.problems import QAP, TSP, MaxCut, solving
from jaxcem.problems.tours import near_cities

ORDERS = np.array(list(itertools.permutations(range(7))))
BITS = np.array(list(itertools.product((0, 1), repeat=11)))
search = jax.jit(lambda local_search, *inputs: local_search(*inputs))


def matrix(size, seed, symmetric):
    entries = np.random.default_rng(seed).integers(-20, 100, (size, size)).astype(float)
    return entries + symmetric * entries.T


def graph(scale):
    """With a hub, repeated edges, a loop and a vertex that has no edge."""
    rng = np.random.default_rng(0)
    edges = np.concatenate([rng.integers(0, 10, (20, 2)), [[0, i] for i in range(10)]])
    return MaxCut.from_edges(11, edges, scale * rng.integers(-3, 9, 30), dense=False)


INSTANCES = {
    "tour": (lambda scale: TSP(scale * (matrix(7, 0, True) + 1e9)), ORDERS),
    "one-way tour": (lambda scale: TSP(scale * matrix(7, 1, False)), ORDERS),
    "cut": (graph, BITS),
    "assignment": (lambda scale: QAP(*(scale * matrix(7, s, True) for s in (2, 3))), ORDERS),
    "one-way assignment": (
        lambda scale: QAP(*(scale * matrix(7, s, False) for s in (4, 5))),
        ORDERS,
    ),
}


@pytest.mark.parametrize("name", INSTANCES)
def test_each_local_search_finds_the_optimum_at_any_scale(name, key, optimising_compiler):
    make, solutions = INSTANCES[name]
    exact = make(1.0)._values(solutions)
    for scale in (2.0**-80, 1.0, 2.0**80):
        setup, starts = make(scale)._setup(), solutions[:: len(solutions) // 8][:8].astype(np.int32)
        found = make(1.0)._values(np.asarray(search(setup.local_search, starts, key, 150)))
        assert np.median(found) == (exact.max() if name == "cut" else exact.min())
        np.testing.assert_allclose(make(1.0)._setup().values(starts), make(1.0)._values(starts))


@pytest.mark.parametrize("symmetric", [False, True])
def test_kicks_never_lengthen_a_tour_and_bring_it_near_a_lower_bound(
    symmetric, key, optimising_compiler
):
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 60)
    chords = np.rint(1e4 * abs(np.sin((angles[:, None] - angles[None]) / 2)))
    tsp = TSP(chords if symmetric else matrix(60, 0, False) + 20)
    setup = tsp._setup()
    values = [
        tsp.exact_value(search(setup.local_search, np.arange(60, dtype="i4")[None], key, kicks)[0])
        for kicks in (0, 1, 2, 5, 20, 100, 1500)
    ]
    assert values == sorted(values, reverse=True)
    if symmetric:
        assert values[-1] == tsp.exact_value(np.argsort(angles))
    else:
        costs = tsp.costs + 1e6 * np.eye(60)
        assert values[-1] < 1.3 * costs[optimize.linear_sum_assignment(costs)].sum()


def test_a_city_on_the_edge_of_a_cluster_keeps_a_way_out():
    places = np.r_[0:10, 1000:1010].astype(np.float32)
    near = near_cities(abs(places[:, None] - places[None]), 4, directions=2)
    assert near[9].tolist() == [8, 10, 7, 6] and near[0].tolist() == [1, 2, 3, 4]


def test_a_near_tours_masses_sum_to_one_and_match_its_samples(key):
    near = (np.arange(5)[:, None] + np.array([1, 3])) % 5
    probs, guide = jnp.tile(jnp.array([0.7, 0.3]), (5, 1)), jnp.array([0, 2, 4, 1, 3])
    family = NearTour(jnp.asarray(near), probs, guide, False)
    orders, digits = np.array(list(itertools.permutations(range(5)))), 5 ** np.arange(5)
    masses = np.exp(np.asarray(jax.jit(family.log_prob)(orders), float))
    assert masses.sum() == pytest.approx(1, abs=1e-5)
    counts = np.bincount(
        np.asarray(jax.jit(lambda key: family.sample(key, 20_000))(key)) @ digits, minlength=5**5
    )
    counts, masses = counts[orders @ digits][masses > 0], masses[masses > 0] / masses.sum()
    assert stats.chisquare(counts, 20_000 * masses).pvalue > 1e-4
    fit = jax.jit(family.fit)(
        jnp.array([[0, 1, 2, 3, 4], [0, 3, 1, 4, 2]]), jnp.array([0.25, 0.75])
    )
    np.testing.assert_allclose(fit.probs, [[0.25, 0.75]] * 5)


@pytest.mark.parametrize(
    ("instance", "value"),
    [
        (TSP([[0]]), 0),
        pytest.param(TSP([[0, 1, 5], [9, 0, 2], [99, 7, 0]]), 21, marks=pytest.mark.slow),
        pytest.param(QAP([[2]], [[3]]), 6, marks=pytest.mark.slow),
        pytest.param(MaxCut.from_edges(3, []), 0, marks=pytest.mark.slow),
    ],
)
def test_the_smallest_instances_end_when_restarts_agree(instance, value, key, x64):
    best = problems.solve(instance, key=key, time_limit=600)
    assert best.value == value and best.has_stalled


def reaches(instance, optimum, key, seconds):
    """Whether `solve` would return the optimum. It would go on long after finding it."""
    found = solving.best_so_far(instance, time.monotonic() + seconds, key)
    return any(best.value == optimum for best in found)


@pytest.mark.slow
def test_a_published_optimum_is_reached(data, key):
    tsp = TSP(io.read_tsplib(data / "tsp" / "berlin52.tsp").costs)
    assert reaches(tsp, 7542, key, seconds=600)


@pytest.mark.parametrize("seconds_a_step", [1e-6, 1e-3, 0.4])
def test_no_search_is_begun_that_would_pass_the_deadline(monkeypatch, seconds_a_step):
    now, efforts = 0.0, []
    monkeypatch.setattr(time, "monotonic", lambda: now)
    clock = solving._Clock(deadline=10.0)
    while effort := clock.effort(10**9):
        now += 0.05 + effort * seconds_a_step
        efforts.append(effort)
    assert 9 < now < 10.1 and max(efforts) * seconds_a_step > 3


def test_solve_refuses_what_it_cannot_do(key):
    with pytest.raises(TypeError, match="instance must be"):
        problems.solve(np.eye(3), key=key)
    with pytest.raises(ValueError, match="time_limit"):
        problems.solve(TSP([[0]]), key=key, time_limit=0)
    with pytest.raises(TypeError, match="cannot be under jit"):
        jax.jit(lambda key: problems.solve(TSP([[0]]), key=key))(key)


@pytest.mark.parametrize("huge", [1e9, 1e300])
def test_missing_roads_at_a_huge_cost_leave_the_best_tour(huge, key, optimising_compiler):
    costs = matrix(7, 0, True)
    costs[[0, 1, 2, 5], [1, 0, 5, 2]] = huge
    tsp = TSP(costs)
    found = search(tsp._setup().local_search, ORDERS[::630].astype(np.int32), key, 150)
    assert np.median(tsp._values(np.asarray(found))) == tsp._values(ORDERS).min()
    assert reaches(tsp, tsp._values(ORDERS).min(), key, seconds=60)


@pytest.mark.slow
def test_a_one_way_instance_doubled_into_a_symmetric_one(data, key):
    costs = io.read_tsplib(data / "atsp" / "ftv33.atsp").costs.astype(float)
    np.fill_diagonal(costs, -1e9)
    barred = np.full_like(costs, 1e9)
    doubled = TSP(np.block([[barred, costs.T], [costs, barred]]))
    assert reaches(doubled, 1286 - 34 * 10**9, key, seconds=10)


def test_cuts_and_assignments_warn_of_numbers_too_wide_for_the_search():
    wide = abs(matrix(7, 0, True))
    wide[0, 1] = wide[1, 0] = 1e12
    for name, instance in (("weights", MaxCut(wide)), ("distances", QAP(wide.clip(0, 9), wide))):
        with pytest.warns(UserWarning, match=f"the {name} range from"):
            instance._setup()
