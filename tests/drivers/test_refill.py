"""The refill by itself, against a loop over the lanes."""

import jax
import numpy as np
import pytest

from jaxcem._drivers.refill import Refill, needs_refill, write

LANES, TOTAL = 6, 10


@jax.jit
def refilled(is_idle, started, rows):
    refill = Refill.of(is_idle, started, TOTAL)
    return refill.started, refill.rows(refill.turns, rows, TOTAL), refill.loaded(-rows, rows)


@pytest.mark.parametrize("started", [0, 7, TOTAL])
def test_idle_lanes_take_the_next_runs_in_order_while_there_are_any(started):
    rng, old = np.random.default_rng(started), np.arange(1, LANES + 1, dtype=np.int32)
    for is_idle in rng.random((20, LANES)) < 0.5:
        waiting, rows, marks = list(range(started, TOTAL)), old.copy(), old.copy()
        for lane in np.flatnonzero(is_idle):
            marks[lane] *= -1 if waiting else 1
            rows[lane] = waiting.pop(0) if waiting else TOTAL
        found = jax.device_get(refilled(is_idle, np.int32(started), old))
        np.testing.assert_equal(found, (TOTAL - len(waiting), rows, marks))


@pytest.mark.parametrize(
    ("idle", "some_wait", "expected"),
    [(3, True, False), (4, True, True), (63, False, False), (64, False, True)],
)
def test_a_refill_waits_for_a_sixteenth_of_the_lanes_or_at_the_end_for_all(
    idle, some_wait, expected
):
    assert bool(jax.jit(needs_refill)(np.arange(64) < idle, some_wait)) == expected


def test_an_empty_lane_writes_nothing():
    table = jax.jit(write)(np.zeros(3), np.array([2, 3]), np.array([5.0, 7.0]))
    assert table.tolist() == [0, 0, 5]
