"""Factorisations in plain array operations, against NumPy's."""

import jax
import numpy as np
import pytest

from jaxcem._core.backend import ACCELERATOR, CPU, path
from jaxcem._numerics import linalg, small_matrices

both_paths = pytest.mark.parametrize("chosen", [CPU, ACCELERATOR])


@both_paths
@pytest.mark.parametrize("size", [1, 4, 11])
def test_a_cholesky_factor_is_numpys_and_a_bad_matrix_spoils_only_its_own(chosen, size):
    roots = np.random.default_rng(size).normal(size=(3, size, 2 * size))
    matrices = roots @ roots.swapaxes(1, 2)
    matrices[2, size // 2, size // 2] = -1
    with path(chosen):
        found = jax.jit(jax.vmap(small_matrices.cholesky))(matrices.astype(np.float32))
    np.testing.assert_allclose(found[:2], np.linalg.cholesky(matrices[:2]), atol=1e-4)
    assert np.isnan(found[2]).all()


def test_rotations_diagonalise_orthogonal_rows_with_one_more():
    random = np.random.default_rng(0)
    axes = np.linalg.qr(random.normal(size=(20, 40, 8)))[0].swapaxes(1, 2)
    rows = np.hstack([axes * np.geomspace(1, 100, 8)[:, None], random.normal(size=(20, 1, 40))])
    # A run begins with no axes at all.
    rows[0, :8] = 0
    grams = rows @ rows.swapaxes(1, 2)
    values, vectors = jax.jit(jax.vmap(small_matrices.eigh))(grams.astype(np.float32))
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(grams), rtol=1e-3, atol=1e-5)
    rebuilt = np.einsum("bij,bj,bkj->bik", *(np.float64(x) for x in (vectors, values, vectors)))
    np.testing.assert_allclose(rebuilt, grams, atol=0.05)


@both_paths
@pytest.mark.parametrize("length", [20_000, 20_011])
def test_projections_are_a_matrix_product_whatever_divides_the_length(chosen, length):
    random = np.random.default_rng(0)
    rows, columns = random.normal(size=(3, length)), random.normal(size=(length, 17))
    with path(chosen):
        found = jax.jit(linalg.projections)(np.float32(rows), np.float32(columns))
    np.testing.assert_allclose(found, rows @ columns, atol=1e-2)
