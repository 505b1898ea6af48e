"""What users stored with release 0.1.0 opens, whole."""

import pathlib
import pickle
import shutil
import zipfile

import jax
import numpy as np
import pytest
import released_calls
from cases import all_finite, assert_trees_close, lane, slow

import jaxcem

QUICK = ("CE", "Auto", "SMRAS-many")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with zipfile.ZipFile(
        pathlib.Path(__file__).parent / "released" / "stored-0.1.0.zip"
    ) as archive:
        archive.extractall(folder)
    return folder


def unpickled(stored, kind, name):
    """The object, once each of its arrays has been found under the name that it had."""
    value, plain = pickle.loads((stored / kind / f"{name}.pickle").read_bytes())
    leaves = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(value)}
    np.testing.assert_equal(jax.device_get(leaves), plain)
    return value


def as_corrected(result):
    """The release showed a packed violation where the threshold's candidate was infeasible."""
    if result.history is None:
        return result
    shown = result.history.threshold
    threshold = np.where((shown > 1e30) & (shown < np.inf), np.nan, shown)
    return result.replace(history=result.history.replace(threshold=threshold))


def test_pickled_results_open_and_warm_start(stored, key):
    for name in released_calls.CALLS:
        result = unpickled(stored, "results", name)
        assert isinstance(result, jaxcem.Result) and result.message in str(result)
    last = unpickled(stored, "results", "CE").distribution
    options = {"key": key, "method": jaxcem.CE(), "args": (1.0,), "max_steps": 2}
    assert np.isfinite(jaxcem.minimize(released_calls.bowl, last, **options).value)


@pytest.mark.parametrize("name", released_calls.FAMILIES)
def test_a_pickled_family_is_the_one_that_its_arguments_make(stored, name):
    assert_trees_close(unpickled(stored, "families", name), released_calls.FAMILIES[name]())


@pytest.mark.parametrize("name", released_calls.ESTIMATES)
def test_a_pickled_estimate_opens_and_its_proposal_draws(stored, name, key):
    found = unpickled(stored, "estimates", name)
    assert isinstance(found, jaxcem.Estimate) and found.message in str(found)
    assert all_finite(jax.jit(lambda proposal: proposal.sample(key, 4))(found.proposal))


@pytest.mark.parametrize("name", [n if n in QUICK else slow(n) for n in released_calls.CALLS])
def test_a_checkpoint_ends_as_it_did_in_its_release(stored, name, tmp_path):
    expected = unpickled(stored, "results", name)
    for kind in ("finished", "cut-off"):
        found = released_calls.solve(name, shutil.copytree(stored / kind / name, tmp_path / kind))
        if (name, kind) == ("Auto", "cut-off"):
            # Its next restart leaves out the variable with equal bounds, and so takes another path.
            rows = slice(released_calls.CALLS[name][2] + 1)
            assert_trees_close(lane(found.history, rows), lane(expected.history, rows), rtol=1e-3)
            assert (found.value, found.steps) == (expected.value, expected.steps)
        elif (name, kind) == ("Auto-many", "cut-off"):
            # A spread that is nearly flat is now shown a little narrower.
            facts = lambda r: (r.x, r.value, r.status, r.history.best_value, r.history.threshold)
            assert_trees_close(facts(found), facts(as_corrected(expected)), rtol=1e-3, atol=1e-3)
        elif (name, kind) == ("CE-integer", "cut-off"):
            # Values that float32 rounded to ties are now told apart.
            assert (found.steps, found.evaluations) == (expected.steps, expected.evaluations)
            assert released_calls.steps(found.x, 1.0) <= released_calls.steps(expected.x, 1.0)
        else:
            assert_trees_close(found, as_corrected(expected), rtol=1e-3, atol=1e-3)
