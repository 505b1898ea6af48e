"""What each figure draws, read back from its axes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import lane
from matplotlib.figure import Figure

import jaxcem
from jaxcem import plot
from jaxcem._rare.failures import Failures
from jaxcem._rare.results import DesignPoints


@pytest.fixture
def ax():
    return Figure().add_subplot()


def bowl(x, centre):
    return (x["a"] - centre) ** 2 + x["b"] ** 2


@pytest.fixture(scope="module")
def runs():
    options = {"method": jaxcem.CE(50), "max_steps": 40, "target": 1e-3, "history": "full"}
    start = jaxcem.Normal({"a": 0.0, "b": 0.0}, 3.0)
    key = jax.random.key(0)
    found = jaxcem.minimize(bowl, start, key=key, args=(2.0,), replications=5, **options)
    return jax.device_get(found)


def test_convergence_draws_each_methods_median_and_quartiles(runs, ax):
    assert plot.convergence({"all": runs, "one": lane(runs, 0)}, 0.0, ax) is ax
    values = np.asarray(runs.history.best_value)[:, : runs.steps.max()]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.median(values, axis=0))
    assert ax.lines[0].get_xdata()[-1] == runs.evaluations.max()
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(np.quantile(values[:, 0], 0.75))
    assert [text.get_text() for text in ax.get_legend().texts] == ["all", "one"]


@pytest.mark.parametrize(("value", "points"), [(0.0, 3), (np.nan, 0)])
def test_convergence_copes_with_a_gap_of_zero_and_with_no_value(runs, ax, value, points):
    history = runs.history.replace(best_value=np.full((5, 40), value))
    plot.convergence(runs.replace(history=history, steps=np.full(5, 3)), 0.0, ax)
    assert (ax.lines[0].get_ydata() > 0).sum() == points


def test_landscape_shows_the_distribution_closing_in(runs, ax):
    assert plot.landscape(bowl, lane(runs, 0), args=(2.0,), ax=ax) is ax
    first, *_, last = (np.asarray(dots.get_offsets()) for dots in ax.collections[1:])
    assert first.std(axis=0).min() > 3 * last.std(axis=0).max()
    np.testing.assert_allclose(last.mean(axis=0), [2, 0], atol=0.3)


@pytest.mark.parametrize(
    ("first", "last", "scale"),
    [
        (9, 1, "linear"),
        (1e6, 1, "log"),
        (1e6, -3, "symlog"),
        (-1e6, -1e-3, "symlog"),
        (2, -2, "linear"),
    ],
)
def test_convergence_takes_a_log_scale_where_values_span_decades(runs, ax, first, last, scale):
    history = runs.history.replace(best_value=np.tile(np.linspace(first, last, 40), (5, 1)))
    drawn = plot.convergence(runs.replace(history=history, steps=np.full(5, 40)), ax=ax)
    assert drawn.get_yscale() == scale


def test_landscape_names_its_axes_and_draws_a_log_uniform_on_a_log_scale(ax, key):
    fn = lambda x: (jnp.log10(x["rate"]) + 4) ** 2 + x["bias"] ** 2
    search = {"rate": jaxcem.LogUniform(1e-6, 1.0), "bias": jaxcem.Uniform(-1.0, 1.0)}
    result = jaxcem.minimize(fn, search, key=key, method=jaxcem.CE(50), max_steps=9, history="full")
    plot.landscape(fn, result, steps=[1], ax=ax)
    assert (ax.get_xlabel(), ax.get_xscale()) == ("bias", "linear")
    assert (ax.get_ylabel(), ax.get_yscale()) == ("rate", "log")
    lowest = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert 1e-5 < lowest.min() < 1e-4 < lowest.max() < 1e-3


def test_heat_map_labels_rows_first(ax):
    plot.heat_map(np.arange(6).reshape(2, 3), ax, method=["CE", "MRAS"], rate=[0.1, 0.25, 1.0])
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["CE", "MRAS"]
    assert ax.get_xlabel() == "rate" and ax.images[0].get_array()[1, 0] == 3


def test_a_tour_is_closed(ax):
    plot.tour([[0, 0], [1, 0], [0, 2]], jnp.array([2, 0, 1]), ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 2], [0, 0], [1, 0], [0, 2]]


def test_levels_have_a_line_for_each_replication(found, ax):
    levels = np.array([[4.0, 11.0, 20.0, np.nan], [5.0, 20.0, np.nan, np.nan]])
    plot.levels(found.replace(value=np.zeros(2), levels=levels), ax)
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], levels)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda runs: plot.convergence(runs.replace(history=None)), "history=True"),
        (lambda runs: plot.landscape(bowl, runs), "one run"),
        (lambda runs: plot.landscape(bowl, lane(runs, 0), steps=[99]), "steps must lie"),
        (lambda runs: plot.heat_map(runs.value, rate=[1, 2]), "needs a matrix"),
        (lambda runs: plot.tour(None, [0, 1]), "row of coordinates"),
    ],
)
def test_a_mistake_is_named(runs, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(runs)


@pytest.fixture
def found():
    """Of 2 load[0] + load[2] >= 9, with only the fields that the figures read."""
    x = {"idle": np.array([0.3, -1.0]), "load": np.array([[3.7, 0.5, 1.9], [4.0, -0.2, 1.1]])}
    nearest = {"idle": np.zeros(2), "load": np.array([[3.6, 0.0, 1.8]] * 2)}
    return jaxcem.Estimate(
        *[np.float32(0)] * 11,
        failures=Failures(x, np.array([9.3, 9.1]), np.array([0.25, 0.75])),
        design_points=DesignPoints(nearest, None, None, 1),
        importance={"idle": np.float32(0), "load": np.array([0.8, 0.0, 0.2])},
    )


def test_failures_are_drawn_on_the_two_inputs_that_matter(found):
    ax = jaxcem.plot.failures(found)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("load[0]", "load[2]")
    np.testing.assert_allclose(ax.collections[0].get_offsets(), [[3.7, 1.9], [4.0, 1.1]], rtol=1e-6)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[3.6, 1.8]], atol=0.02)
    bars = jaxcem.plot.importance(found, most=2).patches
    np.testing.assert_allclose([bar.get_width() for bar in bars], [0.2, 0.8], atol=0.01)
    with pytest.raises(ValueError, match="inputs must lie from 0 to 3"):
        jaxcem.plot.failures(found, (0, 4))


def front_of(values):
    valid = np.arange(4) < 3
    return jaxcem.Front(np.zeros(4), values, valid, *np.int32([jaxcem.Status.MAX_STEPS, 1, 4]))


def test_a_front_is_drawn_as_points_or_as_lines():
    rows = np.array([[0, 9, 5, 1], [1, 4, 6, 1], [2, 1, 7, 1], [np.nan] * 4], "f4")
    ax = jaxcem.plot.front(front_of({"$cost_$": rows[:, 0], "risk": rows[:, 1]}))
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), rows[:3, :2])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$cost_$", "risk")
    ax.figure.canvas.draw()
    ax = jaxcem.plot.front(front_of(rows[:, :3]))
    assert ax.collections[0].get_array().tolist() == [5, 6, 7] and ax.get_xlabel() == "f[0]"
    lines = jaxcem.plot.front(front_of(rows)).lines
    assert len(lines) == 3 and lines[1].get_ydata().tolist() == [0.5, 0.375, 0.5, 0]
    with pytest.raises(ValueError, match="no points"):
        jaxcem.plot.front(front_of(rows).replace(valid=np.zeros(4, bool)))
