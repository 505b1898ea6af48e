"""Every pair of `minimize`'s options, with every method, works or is refused by name."""

import functools
import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import METHODS, grid_marks

import jaxcem

BUDGET, CENTRE = 6000, np.float32([1.0, 0.6])
# Each option's settings, the default first. A new option of `minimize` needs a line here.
OPTIONS = {
    "method": list(METHODS),
    "maximize": [False, True],
    "max_steps": [None, 300],
    "target": [None, 0.02],
    "tolerance": [None, 1e-3],
    "patience": [None, 25],
    "constraint": [None, lambda x, centre: x.sum(axis=-1) - 0.8],
    "incumbent": [None, np.float32([0.0, 0.0])],
    "improve": [None, lambda x, centre: (x * 1000).round() / 1000],
    "polish": [False, True],
    "noisy": [False, True],
    "observations": [1, 2],
    "common_random_numbers": [False, True],
    "evaluation_chunk_size": [None, 24],
    "replications": [None, 3],
    "chunk_size": [None, 2],
    "mesh": [None, "two devices"],
    "history": [False, "full"],
    "progress": [False, True],
    "checkpoint": [None, "a folder"],
    "has_aux": [False, True],
    "top": [None, 3],
    "candidates": [None, np.float32([[-1.0, 0.5], [9.0, -30.0]])],
    "time_limit": [None, 1000.0],
    "callback": [None, lambda so_far: False],
    "equality": [None, lambda x, centre: x[..., 0] - x[..., 1] - 0.4],
    "equality_tolerance": [None, 0.05],
    "nondifferentiable": ["nan", "zero"],
    # These two wrap all the functions.
    "vectorized": [False, True],
    "on_host": [False, True],
}
# By the words that the error must hold.
REFUSED = {
    "polish.*noisy": lambda o: o["polish"] and o["noisy"],
    "polish.*SoftCE": lambda o: o["polish"] and o["method"] == "SoftCE",
    "observations.*without noisy": lambda o: o["observations"] > 1 and not o["noisy"],
    "common_random_numbers.*without noisy": lambda o: o["common_random_numbers"] and not o["noisy"],
    "chunk_size.*without replications": lambda o: o["chunk_size"] and not o["replications"],
    "equality_tolerance.*without equality": lambda o: o["equality_tolerance"] and not o["equality"],
    "nondifferentiable.*SoftCE": lambda o: _zeroes(o) and o["method"] == "SoftCE",
    "nondifferentiable.*on_host": lambda o: _zeroes(o) and o["on_host"],
    "top.*noisy": lambda o: o["top"] and o["noisy"],
    "common_random_numbers.*vectorized": lambda o: o["common_random_numbers"] and o["vectorized"],
    "polish.*on_host": lambda o: o["polish"] and o["on_host"],
    "mesh.*on_host": lambda o: o["mesh"] and o["on_host"],
    "has_aux with on_host.*checkpoint": lambda o: o["has_aux"] and o["on_host"] and o["checkpoint"],
}


def _zeroes(options):
    return options["nondifferentiable"] == "zero"


@pytest.fixture(autouse=True)
def cpus_for_a_mesh(request):
    given = getattr(getattr(request.node, "callspec", None), "params", {})
    if (given.get("options") or settings(given.get("row", ()))).get("mesh"):
        request.getfixturevalue("devices")


def settings(row):
    return {name: OPTIONS[name][index] for name, index in row}


def random_rows(seed, count):
    rng = random.Random(seed)
    return [tuple((n, rng.randrange(len(s))) for n, s in OPTIONS.items()) for _ in range(count)]


def covering_array():
    """Rows that between them hold every pair of settings that is allowed, chosen greedily."""
    is_refused = lambda options: any(applies(options) for applies in REFUSED.values())
    allowed = (row for row in random_rows(0, 20_000) if not is_refused(settings(row)))
    left, rows = {row: set(itertools.combinations(row, 2)) for row in allowed}, []
    while left:
        rows.append(max(left, key=lambda row: len(left[row])))
        covered = left[rows[-1]]
        left = {row: pairs - covered for row, pairs in left.items() if pairs - covered}
    return rows


def solve(options, folder):
    options = dict(options)
    sign, least = -1 if options.pop("maximize") else 1, 0.32 if options["constraint"] else 0

    is_vectorized, is_on_host = options.pop("vectorized"), options.pop("on_host")

    def noise(key, shape):
        if is_on_host:
            return np.random.default_rng(key).normal(size=shape)
        return jax.random.normal(key, shape)

    def fn(x, *rest):
        value = ((x - rest[-1].reshape((1,) * (x.ndim - 1) + (2,))) ** 2).sum(axis=-1)
        value = sign * (value + (0.003 * noise(rest[0], value.shape) if options["noisy"] else 0))
        return (value, 2 * x) if options["has_aux"] else value

    def wrapped(function):
        function = jaxcem.vectorized(function) if is_vectorized else function
        return jaxcem.on_host(function) if is_on_host else function

    options |= {
        name: wrapped(options[name])
        for name in ("constraint", "equality", "improve")
        if options[name]
    }
    if options["noisy"] and options["equality"]:
        # Noise keeps a distribution wider than the default tolerance.
        options["equality_tolerance"] = 0.05
    options["method"] = METHODS[options["method"]]()
    options["target"] = options["target"] and sign * (least + options["target"])
    options["mesh"] = options["mesh"] and jax.sharding.Mesh(
        np.array(jax.devices("cpu")[:2]), ("two",)
    )
    options["checkpoint"] = options["checkpoint"] and folder
    run, start = jaxcem.minimize if sign > 0 else jaxcem.maximize, jaxcem.Normal(jnp.zeros(2), 2.0)
    result = run(
        wrapped(fn), start, key=jax.random.key(0), args=(CENTRE,), max_evaluations=BUDGET, **options
    )
    return jax.device_get(result), sign, least


ROWS = covering_array()


def test_the_table_has_every_option_and_the_rows_every_pair():
    always_given = {"key", "args", "max_evaluations"}
    others = {"maximize", "vectorized", "on_host"}
    # It needs both `Auto` and `top`, so it has rows of its own.
    apart = {"separation"}
    # These change what is minimised, and `test_observed_risk.py` pairs them with the others.
    apart |= {"risk", "contest"}
    assert {*jaxcem.minimize.__kwdefaults__, *others} - always_given - apart == set(OPTIONS)
    each = [(name, index) for name, choices in OPTIONS.items() for index in range(len(choices))]
    pairs = {(a, b) for a, b in itertools.combinations(each, 2) if a[0] != b[0]}
    missing = pairs - {pair for row in ROWS for pair in itertools.combinations(row, 2)}
    # Just the pairs refused above, and polish or top with the two options that need noise.
    assert len(missing) == len(REFUSED) - 1 + 4


def marks_of(row):
    """A method that always runs does so in its first two rows."""
    method = settings(row)["method"]
    earlier = [r for r in ROWS[: ROWS.index(row)] if settings(r)["method"] == method]
    return grid_marks(method if len(earlier) < 2 else None)


@pytest.mark.parametrize(
    "row",
    [pytest.param(r, marks=marks_of(r) if i > 1 else ()) for i, r in enumerate(ROWS)],
)
def test_options_work_together(row, tmp_path):
    check(settings(row), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, marks=[pytest.mark.method_grid] * (index > 0))
        for index, row in enumerate(row for row in ROWS if settings(row)["method"] == "Auto")
    ],
)
def test_options_work_with_the_surrogate(row, tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "Auto", lambda: jaxcem.Auto(2, surrogate=True))
    monkeypatch.setitem(globals(), "BUDGET", 1000)
    check(settings(row), tmp_path)


AUTO_ROWS = [settings(row) for row in ROWS if settings(row)["method"] == "Auto"]
EXACT = {"noisy": False, "observations": 1, "common_random_numbers": False}


@pytest.mark.slow
@pytest.mark.method_grid
@pytest.mark.parametrize("options", AUTO_ROWS)
def test_options_work_with_gradients(options, tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "Auto", lambda: jaxcem.Auto(gradients=True))
    check(options | EXACT | {"improve": None, "on_host": False}, tmp_path)


@pytest.mark.slow
@pytest.mark.method_grid
@pytest.mark.parametrize("options", AUTO_ROWS)
def test_options_work_with_separation(options, tmp_path):
    check(options | EXACT | {"top": 3, "separation": 0.5}, tmp_path)


def check(options, folder):
    result, sign, least = solve(options, folder)
    x = np.asarray(result.x)
    true = ((x - CENTRE) ** 2).sum(axis=-1)
    assert true.shape == (() if options["replications"] is None else (3,))
    assert np.all(result.evaluations <= BUDGET) and np.all(result.feasible)
    assert np.all(true < least + 0.1) and np.all(true > least - 1e-5)
    np.testing.assert_allclose(sign * result.value, true, atol=0.005 if options["noisy"] else 1e-5)
    if options["target"]:
        # A noisy target is for a step's mean, which a constraint holds back from the optimum.
        assert np.all(result.success) or (options["noisy"] and options["constraint"])
        assert np.all(true < least + 0.022)
    if options["equality"]:
        tolerance = 0.05 if options["noisy"] else options["equality_tolerance"] or 1e-5
        assert np.all(abs(options["equality"](x, CENTRE)) <= tolerance)
    if options["has_aux"]:
        np.testing.assert_array_equal(result.aux, 2 * x)
    if options["top"]:
        np.testing.assert_array_equal(result.top.x[..., 0, :], x)
        assert np.all((np.diff(sign * result.top.value) >= -1e-6) | ~result.top.feasible[..., 1:])
    if options["history"]:
        assert not np.any(
            np.isfinite(result.history.threshold) & (abs(result.history.threshold) > 200)
        )


@functools.cache
def rows_with_their_conflicts():
    conflicts = lambda options: [name for name, applies in REFUSED.items() if applies(options)]
    return [(options, conflicts(options)) for options in map(settings, random_rows(1, 8000))]


@pytest.mark.parametrize("words", REFUSED)
def test_options_that_conflict_are_refused_by_name(words, tmp_path):
    cases = [options for options, conflicts in rows_with_their_conflicts() if conflicts == [words]]
    assert cases
    for options in cases[:10]:
        with pytest.raises(ValueError, match=words):
            solve(options, tmp_path)
