"""Volumes beside inclusion and exclusion, and the archive beside plain Python."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcem._methods.pareto.archive import Evaluated, ParetoArchive
from jaxcem._numerics.hypervolume import contributions, hypervolume


def by_inclusion_and_exclusion(rows, reference):
    return sum(
        (-1) ** (count + 1) * np.prod(np.maximum(reference - np.max(some, axis=0), 0))
        for count in range(1, len(rows) + 1)
        for some in itertools.combinations(rows.astype(float), count)
    )


def on_a_sphere(seed, count, objectives):
    rows = abs(np.random.default_rng(seed).normal(size=(count, objectives)))
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype("f4")


@pytest.mark.parametrize(("objectives", "tolerance"), [(2, 1e-5), (3, 1e-5), (5, 0.02)])
def test_the_volume_is_that_of_the_union_of_boxes(objectives, tolerance):
    scales, volume = np.geomspace(1e-6, 1e6, objectives, dtype="f4"), jax.jit(hypervolume)
    for seed in range(5):
        # Ties, dominated points, and points beyond the reference.
        rows = np.random.default_rng(seed).integers(0, 7, (9, objectives)).astype("f4") * scales
        found = volume(np.vstack([rows, np.full_like(scales, np.nan)]).T, 5.5 * scales)
        np.testing.assert_allclose(found, by_inclusion_and_exclusion(rows, 5.5 * scales), tolerance)


@pytest.mark.parametrize("objectives", [2, 3])
def test_a_contribution_is_what_the_volume_loses_without_the_point(objectives):
    adds = jax.jit(lambda points, among: contributions(points, 1.1)(among))
    for seed in range(3):
        rows, among = on_a_sphere(seed, 9, objectives), np.arange(9) != seed
        whole = by_inclusion_and_exclusion(rows[among], 1.1)
        rests = [by_inclusion_and_exclusion(np.delete(rows[among], k, 0), 1.1) for k in range(8)]
        np.testing.assert_allclose(adds(rows.T, among)[among], whole - np.array(rests), atol=1e-6)


@jax.jit
def archived(values, constraints):
    """Rows in blocks of ten, in an archive of 20. A row's x is its number."""
    rows = Evaluated(jnp.arange(len(values)), values, constraints)
    blocks = jax.tree.map(lambda leaf: leaf.reshape(-1, 10, *leaf.shape[1:]), rows)
    add = lambda archive, block: (archive.adding(block), None)
    return jax.lax.scan(add, ParetoArchive.empty(rows, 20), blocks)[0].front(20)


@pytest.mark.parametrize("objectives", [2, 3, 4])
def test_an_archive_with_room_holds_exactly_the_feasible_front(objectives):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        values = rng.integers(0, 6, (40, objectives)).astype("f4")
        constraints = rng.normal(size=(40, 1)).astype("f4")
        values[3, 0], values[14, 1], constraints[25] = np.nan, -np.inf, np.nan
        usable = values[(constraints[:, 0] <= 0) & np.isfinite(values).all(axis=1)]
        is_beaten = lambda row, rows=usable: ((rows <= row).all(1) & (rows < row).any(1)).any()
        rows, is_valid = jax.device_get(archived(values, constraints))
        expected = {tuple(row) for row in usable if not is_beaten(row)}
        assert sorted(map(tuple, rows.values[is_valid])) == sorted(expected)
        np.testing.assert_array_equal(values[rows.x[is_valid]], rows.values[is_valid])


@pytest.mark.parametrize("objectives", [2, 3])
def test_a_full_archive_keeps_more_volume_than_a_random_choice(objectives):
    values = on_a_sphere(0, 200, objectives)
    rows, is_valid = archived(values, np.zeros((200, 1), "f4"))
    volume = jax.jit(lambda rows: hypervolume(rows.T, jnp.full(objectives, 1.1)))
    assert is_valid.all() and volume(rows.values) > max(map(volume, np.split(values, 10)))
    np.testing.assert_array_equal(rows.values.min(axis=0), values.min(axis=0))


def test_near_copies_of_a_corner_do_not_crowd_out_the_front():
    values = np.vstack([on_a_sphere(0, 20, 3), on_a_sphere(1, 180, 3) * np.float32(1e-17)])
    values[20:, 2] = 1
    rows, _ = archived(values, np.zeros((200, 1), "f4"))
    assert (rows.x >= 20).sum() <= 2
