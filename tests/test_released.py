"""What users stored with a release opens, whole."""

import pathlib
import pickle
import re
import shutil
import zipfile

import jax
import numpy as np
import pytest
import released_calls
import released_calls_0_2
import released_calls_0_3
import released_rounds_0_3
from cases import all_finite, assert_trees_close, further, lane, slow
from released_calls import fence

import jaxcem
from jaxcem import Status
from jaxcem._checkpoints.folder import Folder
from jaxcem._sweep import entry as sweeping

QUICK = ("CE", "Auto", "SMRAS-many")
QUICK_0_3 = ("fit", "ES-rank-1", "MPPI-annealed", "Auto-joined")
RELEASES = {"0.1.0": released_calls, "0.2.0": released_calls_0_2, "0.3.0": released_calls_0_3}
# The runs of formats 1 and 2 that end in a polish or a check. Each has the status that it gets if
# it had finished, and if it was cut off in time to hold some of its budget back.
PASSED, HAD_NO_ROOM = Status.CONVERGED, Status.MAX_EVALUATIONS
LAST_STAGES = dict.fromkeys(("MonotoneCE", "Auto", "Auto-once"), (PASSED, PASSED))
LAST_STAGES |= dict.fromkeys(
    ("Auto-polish", "Auto-converged", "Auto-sweeps"), (HAD_NO_ROOM, PASSED)
)
LAST_STAGES |= {"Auto-noisy": (Status.MAX_STEPS, Status.MAX_STEPS)}
# The paths of arrays in a pickle, where they have changed since.
FORMER_NAMES = {
    r"^\.(progress|convergence|buffers)\.": ".",
    r"^\.best\.": ".best_",
    r"^\.mean_feasible_score": ".level",
    r"\.coordinate_search\.": ".sweeps.",
}
# These only switched a part off, in a run that began before there was one.
DROPPED = re.compile(r"\.(is_enabled|scale\.rate)$")
# A surrogate's parts since then. Its one length is now repeated for each variable.
ADDED = re.compile(r"\.surrogate\.(stage|trials|awaited|model\.process)\.")


def in_each_release(table):
    cases = [
        (release, name) for release, calls in RELEASES.items() for name in getattr(calls, table)
    ]
    return pytest.mark.parametrize(("release", "name"), cases)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    for release in RELEASES:
        path = pathlib.Path(__file__).parent / "released" / f"stored-{release}.zip"
        with zipfile.ZipFile(path) as archive:
            archive.extractall(folder / release)
    return folder


def former_name(path):
    name = jax.tree_util.keystr(path)
    for pattern, former in FORMER_NAMES.items():
        name = re.sub(pattern, former, name)
    return name


def unpickled(stored, kind, name):
    """The object, once each of its arrays has been found under the name that it had."""
    value, plain = pickle.loads((stored / kind / f"{name}.pickle").read_bytes())
    leaves = {former_name(path): leaf for path, leaf in jax.tree.leaves_with_path(value)}
    leaves = {name: leaf for name, leaf in leaves.items() if not ADDED.search(name)}
    plain = {name: array for name, array in plain.items() if not DROPPED.search(name)}
    np.testing.assert_equal(jax.device_get(leaves), plain)
    return value


def as_corrected(result):
    """The release showed a packed violation where the threshold's candidate was infeasible."""
    if result.history is None:
        return result
    shown = result.history.threshold
    threshold = np.where((shown > 1e30) & (shown < np.inf), np.nan, shown)
    return result.replace(history=result.history.replace(threshold=threshold))


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_results_open_and_warm_start(stored, release, key):
    for name in RELEASES[release].CALLS:
        result = unpickled(stored / release, "results", name)
        assert isinstance(result, jaxcem.Result) and result.message in str(result)
    name = "CE-risk" if release == "0.3.0" else "CE"
    last = unpickled(stored / release, "results", name).distribution
    options = {"key": key, "method": jaxcem.CE(), "args": (1.0,), "max_steps": 2}
    assert np.isfinite(jaxcem.minimize(released_calls.bowl, last, **options).value)


@in_each_release("FAMILIES")
def test_a_pickled_family_is_the_one_that_its_arguments_make(stored, release, name):
    made = RELEASES[release].FAMILIES[name]()
    assert_trees_close(unpickled(stored / release, "families", name), made)


@in_each_release("ESTIMATES")
def test_a_pickled_estimate_opens_and_its_proposal_draws(stored, release, name, key):
    found = unpickled(stored / release, "estimates", name)
    assert isinstance(found, jaxcem.Estimate) and found.message in str(found)
    if found.proposal is not None or name != "SubsetSimulation":
        assert all_finite(jax.jit(lambda proposal: proposal.sample(key, 4))(found.proposal))


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_pickled_quantile_and_expectation_open(stored, release):
    found = unpickled(stored / release, "quantiles", "default")
    assert found.success and found.value == pytest.approx(3.0902 * 2**0.5, rel=0.02)
    found = unpickled(stored / release, "estimates", "expectation")
    assert found.value == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("name", released_calls_0_2.STATES)
def test_a_saved_state_is_the_pickled_one(stored, name):
    like = jax.eval_shape(lambda: released_calls_0_2.first_state(name))
    loaded = jaxcem.load_state(stored / "0.2.0" / "states" / name, like)
    pickled = unpickled(stored / "0.2.0", "pickled-states", name)
    if (surrogate := loaded.surrogate) is not None:
        model = surrogate.model.replace(process=pickled.surrogate.model.process)
        loaded = loaded.replace(surrogate=surrogate.replace(model=model, awaited=None))
    assert_trees_close(loaded, pickled, 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n if n in ("MRAS", "Auto") else further(n) for n in released_calls_0_2.STATES]
)
def test_a_stored_state_goes_on_as_it_did_in_its_release(stored, name):
    first = unpickled(stored / "0.2.0", "pickled-states", name)
    state = released_calls_0_2.told(name, first, 2)
    if first.surrogate is not None:
        # Its model now fits length scales, and so picks other points.
        assert state.steps == first.steps + 2 and state.surrogate.count > first.surrogate.count
        assert state.feasible and state.best_value <= first.best_value
        assert state.best_value == pytest.approx(released_calls_0_2.bowl(state.best_x, 1.0))
        return
    found = state.best_x, state.best_value, state.distribution
    assert_trees_close(found, unpickled(stored / "0.2.0", "continued", name), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", [n if n in QUICK else slow(n) for n in released_calls_0_2.CALLS])
def test_a_checkpoint_ends_as_it_did_in_its_release(stored, name, tmp_path):
    """Both releases' checkpoints are of the same call, and so share its programs."""
    if name in released_calls.CALLS:
        check_format_1(stored / "0.1.0", name, tmp_path / "first")
    expected = unpickled(stored / "0.2.0", "results", name)
    for kind in ("finished", "cut-off"):
        folder = shutil.copytree(stored / "0.2.0" / kind / name, tmp_path / kind)
        found = with_last_stages_of(expected, released_calls_0_2.solve(name, folder), name, kind)
        found = found.replace(_trials=None)
        if kind == "cut-off" and "surrogate" in name:
            # The model has other kernels than it had, and so chooses other points.
            assert_trees_close((found.steps, found.status), (expected.steps, expected.status), 0, 0)
            assert np.all(found.feasible) and np.all(found.value < 2 * expected.value + 1)
        elif kind == "cut-off" and name in ("Auto-noisy", "Auto-wide"):
            # Under noise the worse half has other weights than it had, so the path bends a little.
            assert (found.steps, found.evaluations) == (expected.steps, expected.evaluations)
            assert_trees_close(found.distribution, expected.distribution, rtol=0, atol=0.2)
        elif name == "Restarts-Auto":
            # The inner method's recommendation joins the contest, so other samples give the value.
            assert abs(found.value - expected.value) < 3 * expected.standard_error
            found = found.replace(value=expected.value, standard_error=expected.standard_error)
            assert_trees_close(found, expected, rtol=1e-3, atol=1e-3)
        else:
            assert_trees_close(found, expected, rtol=1e-3, atol=1e-3)


def with_last_stages_of(expected, found, name, kind):
    """Formats 1 and 2 had no check. Today's follows their steps, and a polish is made again."""
    # No release has measured this.
    assert np.isnan(expected.stationarity).all()
    found = jax.device_get(found.replace(_gap=None, _variables=None))
    if name == "Auto-wide":
        # Today's last stage gives the value more of its samples.
        true, before = (float(released_calls.bowl(r.x, 1.0)) for r in (found, expected))
        assert abs(found.value - true) < 4 * found.standard_error and true <= before + 1e-3
        return found.replace(value=expected.value, standard_error=expected.standard_error)
    if name not in LAST_STAGES:
        return found
    budget = released_calls_0_2.CALLS[name][-1].get("max_evaluations") or np.inf
    assert Status(found.status) == LAST_STAGES[name][kind == "cut-off"]
    assert found.evaluations <= min(budget, int(expected.evaluations) + 200)
    names = ["status", "success", "evaluations"]
    if name == "Auto-noisy":
        # A descent on the mean follows the contest, and ends nearer the optimum.
        assert abs(found.x - 1).max() < abs(np.asarray(expected.x) - 1).max()
        names = ["x", "value", "standard_error"]
    elif found.steps < expected.steps:
        # The check took the place of the last steps.
        assert found.success
        names += ["steps", "distribution"]
    assert name == "Auto-noisy" or found.value <= expected.value + 1e-6
    return found.replace(**{name: getattr(expected, name) for name in names})


def check_with_lagrangian(found, expected, saved):
    """The release went on under Deb's rule, so the last seven steps draw other candidates."""
    facts = lambda r: (r.steps, r.evaluations, r.status, r.feasible)
    assert_trees_close(facts(found), facts(expected))
    # Two of the three replications had begun.
    reached = np.ravel(saved.get("state.best_value", saved.get("states.best_value")))
    is_noisy = found.standard_error is not None
    assert is_noisy or (np.ravel(found.value)[: len(reached)] <= reached).all()
    # So few steps leave the values to chance: in the release they lie up to 1.1 above the optimum.
    assert np.all(found.value < expected.value + 0.1)
    if found.history is not None:
        early = (np.atleast_2d(r.history.best_value)[: len(reached), :5] for r in (found, expected))
        np.testing.assert_allclose(*early, rtol=1e-5)


def check_format_1(stored, name, tmp_path):
    expected = unpickled(stored, "results", name)
    for kind in ("finished", "cut-off"):
        found = released_calls.solve(name, shutil.copytree(stored / kind / name, tmp_path / kind))
        found = with_last_stages_of(expected, found, name, kind)
        if (name, kind) == ("Auto", "cut-off"):
            # Its next restart leaves out the variable with equal bounds, and so takes another path.
            rows = slice(released_calls.CALLS[name][2] + 1)
            assert_trees_close(lane(found.history, rows), lane(expected.history, rows), rtol=1e-3)
            assert (found.value, found.steps) == (expected.value, expected.steps)
        elif kind == "cut-off" and released_calls.CALLS[name][3].get("constraint") is fence:
            check_with_lagrangian(found, expected, Folder(stored / kind / name).arrays)
        elif (name, kind) == ("Auto-wide", "cut-off"):
            # It now learns long axes, which the release had not, and ends nearer the optimum.
            assert (found.steps, found.evaluations) == (expected.steps, expected.evaluations)
        elif (name, kind) == ("CE-integer", "cut-off"):
            # Values that float32 rounded to ties are now told apart.
            assert (found.steps, found.evaluations) == (expected.steps, expected.evaluations)
            assert released_calls.steps(found.x, 1.0) <= released_calls.steps(expected.x, 1.0)
        else:
            assert_trees_close(found, as_corrected(expected), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "name", [n if n in QUICK_0_3 else slow(n) for n in released_calls_0_3.CALLS]
)
def test_a_checkpoint_of_format_3_ends_as_it_did_in_its_release(stored, name, tmp_path):
    expected = unpickled(stored / "0.3.0", "results", name)
    for kind in ("finished", "cut-off"):
        folder = shutil.copytree(stored / "0.3.0" / kind / name, tmp_path / kind)
        found = released_calls_0_3.solve(name, folder)
        if name == "fit-robust":
            # That release's errors were too small for a robust loss.
            facts = lambda r: (r.x, r.value, r.success)
        elif released_calls_0_3.is_fit(name):
            # The work that a fit does to be sure of its answer may change.
            facts = lambda r: (r.x, r.value, r.success, r.parameter_errors, r.covariance)
        elif name.startswith("gradients"):
            # Rounding decides how many steps a descent takes near its end.
            facts = lambda r: (r.x, r.value, r.success, r.feasible)
        else:
            facts = lambda r: r
        assert_trees_close(facts(found), facts(expected), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "name", [n if n == "MPPI-annealed" else slow(n) for n in released_calls_0_3.STATES]
)
def test_a_state_of_format_3_goes_on_as_it_did_in_its_release(stored, name):
    like = jax.eval_shape(lambda: released_calls_0_3.first_state(name))
    state = jaxcem.load_state(stored / "0.3.0" / "states" / name, like)
    state = released_calls_0_3.told(name, state, 2)
    found = state.best_x, state.best_value, state.distribution
    assert_trees_close(found, unpickled(stored / "0.3.0", "continued", name), rtol=1e-3, atol=1e-3)


def unpickled_sweep(stored):
    return pickle.loads((stored / "0.3.0" / "sweeps" / "Sweep.pickle").read_bytes())


def test_a_pickled_sweep_opens(stored):
    found, table = unpickled_sweep(stored)
    np.testing.assert_equal({name: found.table()[name] for name in table}, table)
    assert isinstance(found[1, 0], jaxcem.Result) and found.message in str(found)


@pytest.mark.parametrize(("kind", "ended", "paused"), [("finished", 8, 0), ("cut-off", 3, 3)])
def test_a_sweep_ends_as_it_did_in_its_release(stored, kind, ended, paused, tmp_path, monkeypatch):
    # A sweep that knew none of its stored runs would make them again, with the same results.
    def work(schedules, *rest):
        assert [(each.is_done.sum(), len(each.paused[0])) for each in schedules] == [
            (ended, paused)
        ]
        usual(schedules, *rest)

    usual = sweeping._work
    monkeypatch.setattr(sweeping, "_work", work)
    folder = shutil.copytree(stored / "0.3.0" / "sweeps" / kind, tmp_path / kind)
    found, expected = released_calls_0_3.sweep(folder), unpickled_sweep(stored)[0]
    assert_trees_close(list(found), list(expected), rtol=1e-3, atol=1e-3)


def test_a_surrogate_of_format_3_gets_a_larger_archive_and_loses_no_row(tmp_path):
    calls, path = released_rounds_0_3, pathlib.Path(__file__).parent / "released"
    shutil.unpack_archive(path / "rounds-0.3.0.zip", tmp_path)
    values, like = np.load(tmp_path / "values.npz"), calls.METHOD.init(calls.SEARCH, calls.KEY)
    surrogate = jaxcem.load_state(tmp_path / "state", like).surrogate
    rows = jax.tree.map(lambda leaf: leaf[:11], (surrogate.candidates, surrogate.values))
    assert surrogate.count == surrogate.trials.count == 11
    np.testing.assert_allclose(np.sort(rows[1]), np.sort(values["told"]), rtol=1e-6)
    np.testing.assert_allclose(jax.vmap(calls.cost)(rows[0]), rows[1], rtol=1e-6)


@pytest.mark.slow
def test_searches_and_sweeps_in_rounds_of_format_3_go_on(tmp_path):
    calls, path = released_rounds_0_3, pathlib.Path(__file__).parent / "released"
    shutil.unpack_archive(path / "rounds-0.3.0.zip", tmp_path)
    values = np.load(tmp_path / "values.npz")
    assert calls.solve(tmp_path / "search", 3).value == values["search"]
    assert calls.solve(tmp_path / "search", 15).value == pytest.approx(0.1, abs=1e-3)
    np.testing.assert_array_equal(calls.sweep(tmp_path / "sweep").value, values["sweep"])
