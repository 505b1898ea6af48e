"""The one function that maps over chunks."""

import jax
import numpy as np
import pytest

from jaxcem._core.chunking import map_in_chunks

ROWS = np.arange(22.0, dtype=np.float32).reshape(11, 2)


@pytest.mark.parametrize(
    ("chunk_size", "device_count", "whole_chunks", "sizes"),
    [(None, 1, False, [11]), (4, 1, False, [4, 3]), (4, 1, True, [4]), (2, 4, False, [2, 1])],
)
@pytest.mark.parametrize("axis", [0, -1])
def test_every_row_is_mapped_in_its_place(
    chunk_size, device_count, whole_chunks, sizes, axis, devices
):
    mesh, seen = jax.sharding.Mesh(np.array(devices), "rows") if device_count > 1 else None, []

    def mapped(factor, chunk):
        seen.append(chunk.shape[axis])
        return factor * chunk.sum(axis=1 + axis)

    def run(rows):
        return map_in_chunks(
            mapped, 2.0, rows, chunk_size, mesh, axis=axis, whole_chunks=whole_chunks
        )

    np.testing.assert_array_equal(jax.jit(run)(ROWS), 2 * ROWS.sum(axis=1))
    assert seen == sizes
