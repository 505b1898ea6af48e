"""`sweep` against `minimize` at each point, whatever the grid, devices and interruptions."""

import pickle
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import assert_trees_close, further, slow
from matplotlib import pyplot

import jaxcem
from jaxcem import Grid, Status
from jaxcem._core import backend
from jaxcem._core.caching import Recent
from jaxcem._drivers import bursts
from jaxcem._sweep import program, schedule, stages
from jaxcem._sweep.call import SweepCall
from jaxcem._sweep.grouping import variants_of

KEY, START = jax.random.key(0), jaxcem.Normal(np.zeros(2, np.float32), 2.0)


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def cone(x, centre):
    return jnp.sum(abs(x - centre))


def call(fn=bowl, population=16, fraction=0.25, centre=1.0, steps=30):
    method, limits = jaxcem.CE(population, fraction), {"target": 1e-3, "max_steps": steps}
    return dict(fn=fn, search=START, method=method, args=(centre,), **limits)


def run(grid, call=call, **options):
    return jaxcem.sweep(call, grid, **{"key": KEY, "replications": 3, "chunk_size": 2, **options})


def assert_same_table(first, second):
    assert first.table().keys() == second.table().keys()
    for name, column in first.table().items():
        np.testing.assert_array_equal(column, second.table()[name], name)


@pytest.fixture
def runs_made(monkeypatch):
    counts, usual = [], schedule.SweepSchedule._round

    def counted(self, *args, **named):
        before, steps = self.is_done.sum(), usual(self, *args, **named)
        counts.append(self.is_done.sum() - before)
        return steps

    monkeypatch.setattr(schedule.SweepSchedule, "_round", counted)
    return counts


def test_each_point_is_minimize_there_and_only_shapes_and_functions_compile_apart(programs):
    found = run(Grid(fn=[bowl, cone], fraction=[0.2, 0.4], centre=np.linspace(0, 1, 50)))
    assert len(programs) == 2 and found.value.shape == (2, 2, 50, 3)
    alone = jaxcem.minimize(**call(cone, fraction=0.4), key=KEY, replications=3)
    assert_trees_close(found[1, 1, -1].x, alone.x, atol=1e-4)
    table = found.table()
    assert list(table)[:5] == ["fn", "fraction", "centre", "replication", "status"]
    assert [table[name][-1] for name in list(table)[:4]] == ["cone", 0.4, 1.0, 2]
    solved = table["success"]
    np.testing.assert_allclose(table["x[0]"][solved], table["centre"][solved], atol=0.04)
    assert (
        solved.mean() > 0.3
        and pickle.loads(pickle.dumps(found)).value.tolist() == found.value.tolist()
    )


def test_a_run_depends_on_its_point_and_key_alone():
    whole = run(Grid(centre=[0.5, 1.0, 1.5], fraction=[0.2, 0.4]), replications=40)
    part = run(Grid(fraction=[0.4], centre=[1.5, 7.0]), replications=2)
    np.testing.assert_array_equal(part[0, 0].x, whole[2, 1].x[:2])


def test_a_repeated_sweep_traces_only_the_users_code_and_sees_it_change(monkeypatch):
    def values():
        fn = lambda x, centre: bowl(x, centre) + shift + jnp.sum(offsets)
        sweep = run(Grid(centre=[0.5, 1.0]), lambda centre: call(fn, centre=centre, steps=3))
        return sweep.table()["value"]

    shift, offsets = 1.0, np.zeros(2, np.float32)
    first = values()
    with monkeypatch.context() as patch:
        patch.setattr(stages.Stages, "_traced", None)
        offsets = offsets + 1
        np.testing.assert_allclose(values(), first + 2, rtol=1e-5)
    shift = 4.0
    np.testing.assert_allclose(values(), first + 5, rtol=1e-5)


def test_a_large_sweep_on_an_accelerator_has_the_lanes_of_as_many_replications():
    given = SweepCall(call, Grid(centre=[1.0])._axes(), KEY, False, None)
    with backend.path(backend.ACCELERATOR):
        lanes_for = variants_of(given)[0].stages.lanes_for
        assert list(map(lanes_for, (3, 1000, 10_000))) == [1024, 1024, 10_240]


def test_a_bad_number_gets_a_status_and_the_summary_counts_it_worst():
    found = run(Grid(fraction=[0.25, 2.0], steps=[30]), replications=9)
    summary, good = found.summary(), found[0, 0]
    assert (found[1, 0].status == Status.INVALID_INPUT).all() and summary["median"][1] == np.inf
    assert summary["solved"].tolist() == [good.success.mean(), 0] and good.success.mean() > 0
    quartiles = [summary[name][0] for name in ("lower_quartile", "median", "upper_quartile")]
    np.testing.assert_allclose(quartiles, np.quantile(good.value, [0.25, 0.5, 0.75]), rtol=1e-5)
    assert summary["evaluations_per_success"].tolist() == [
        good.evaluations.sum() / good.success.sum(),
        np.inf,
    ]
    assert found.table()["grid.steps"].tolist() == [30] * 18


def test_a_mistake_names_its_point_before_any_work(runs_made):
    with pytest.raises(ValueError, match="population") as caught:
        run(Grid(population=[16, 0], centre=[1.0]))
    assert "population=0, centre=1.0" in caught.value.__notes__[0] and not runs_made


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("grid must be a jaxcem.Grid", {"grid": {"centre": [1.0]}}),
        ("must return a dict", {"call": lambda centre: (bowl, START)}),
        ("give it to sweep itself", {"call": lambda centre: call() | {"key": KEY}}),
        ("returned steps, but a sweep takes none", {"call": lambda centre: call() | {"steps": 3}}),
        ("time_limit must be above 0", {"time_limit": 0}),
        ("replications must be", {"replications": 0}),
    ],
)
def test_a_bad_call_is_refused(message, options):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**{"grid": Grid(centre=[1.0]), **options})


def test_strings_closures_methods_and_starts_share_one_program(programs):
    centres = {"near": np.float32([1, 1]), "far": np.float32([-2, 2])}

    def closing(name, method, start, floor):
        fn = lambda x: bowl(x, centres[name]) + floor
        return {"fn": fn, "search": start, "method": method, "max_steps": 40}

    methods = [jaxcem.CE(64, fraction) for fraction in (0.2, 0.3)]
    starts = [START, jaxcem.Normal(np.ones(2, np.float32), 3.0)]
    found = run(Grid(name=list(centres), method=methods, start=starts, floor=[0.0, 5.0]), closing)
    assert len(programs) == 1
    np.testing.assert_allclose(
        found.value, np.broadcast_to([[0], [5]], found.value.shape), atol=1e-3
    )
    np.testing.assert_allclose(found[1, 0, 1, 0].x, [centres["far"]] * 3, atol=0.03)
    assert found.axes["method"].tolist() == ["CE(elite_fraction=0.2)", "CE(elite_fraction=0.3)"]
    assert found.axes["start"].tolist() == ["Normal#0", "Normal#1"]


@pytest.mark.slow
def test_a_rate_inside_an_optimiser_is_traced_and_a_dimension_is_not(programs, lenient):
    def training(rate, size):
        method = jaxcem.ES(8, optimizer=optax.sgd(rate))
        return {"fn": jnp.sum, "search": jnp.zeros(size), "method": method, "max_steps": 1}

    found = run(Grid(rate=[0.1, 0.2], size=[1, 2]), training, maximize=True)
    means = [found[rate, 1].distribution.mean for rate in range(2)]
    np.testing.assert_allclose(means[1], 2 * means[0], rtol=1e-4)
    assert len(programs) == 2 and (means[0].sum(axis=1) > 0).all()
    assert np.isnan(found.table()["x[1]"]).tolist() == ([True] * 3 + [False] * 3) * 2


def noisy_bowl(x, key, centre):
    return bowl(x, centre) + 0.01 * jax.random.normal(key)


OPTIONS = {
    "constraint": {"constraint": lambda x, c: x.sum() - c, "history": True, "top": 2},
    "noise": {"fn": noisy_bowl, "noisy": True},
    "default": {"method": None, "max_steps": None, "max_evaluations": 3000},
    "polish": {"equality": lambda x, c: x[0] - c / 2, "polish": True},
    "gradients": {"method": jaxcem.Auto(gradients=True), "incumbent": np.ones(2, np.float32)},
}


@pytest.mark.parametrize("name", [slow(n) if i < 2 else further(n) for i, n in enumerate(OPTIONS)])
def test_minimizes_options_hold_in_a_sweep_that_is_interrupted(name, tmp_path):
    def with_options(centre):
        return call(population=48, centre=centre) | {"target": None} | OPTIONS[name]

    grid, options = Grid(centre=[-1.0, 1.5]), {"checkpoint": tmp_path}
    run(grid, with_options, time_limit=1e-9, **options)
    found = run(grid, with_options, **options)[1]
    alone = jaxcem.minimize(**with_options(1.5), key=KEY, replications=3)
    assert_trees_close((found.x, found.value), (alone.x, alone.value), atol=0.03)
    assert found.feasible.all() and found.success.tolist() == alone.success.tolist()
    if found.history is not None:
        np.testing.assert_array_equal(found.history.best_value[:, -1], found.value)
        np.testing.assert_array_equal(
            found.history.evaluations[:, :5], alone.history.evaluations[:, :5]
        )


def test_a_python_objective_is_called_once_an_evaluation_and_its_error_comes_out(programs):
    calls = []

    def python(x, centre):
        calls.append(centre)
        return float(((x - float(centre)) ** 2).sum())

    found = run(Grid(fn=[jaxcem.on_host(python)], centre=["1", "-1"], steps=[4]))
    assert len(calls) == found.evaluations.sum() and len(programs) == 1
    assert (found[0, 0, 0].x > 0).all() and (found[0, 1, 0].x < 0).all()
    with pytest.raises(ValueError, match="could not convert"):
        run(Grid(fn=[jaxcem.on_host(python)], centre=["one"], steps=[4]))


def test_a_checkpoint_keeps_its_runs_and_only_new_ones_are_made(tmp_path, runs_made):
    def new_runs(grid, **options):
        runs_made.clear()
        return run(grid, checkpoint=tmp_path, **options), sum(runs_made)

    small, large = Grid(centre=[1.0, 2.0], fraction=[0.2]), Grid(fraction=[0.2], centre=[3.0, 2.0])
    assert new_runs(small)[1] == 6
    found, count = new_runs(large, replications=4)
    assert count == 5 and new_runs(small)[1] == 0
    assert_same_table(found, run(large, replications=4))
    for message, options in {
        "its key": {"key": jax.random.key(1)},
        "its axes": {"grid": Grid(centre=[1.0])},
        "differs in max_steps": {"call": lambda **point: call(**point, steps=31)},
        "differs in fn": {"call": lambda **point: call(cone, **point)},
    }.items():
        with pytest.raises(ValueError, match=message):
            new_runs(**{"grid": small, **options})
    with pytest.raises(ValueError, match="holds a sweep"):
        jaxcem.minimize(**call(), key=KEY, checkpoint=tmp_path)


def test_a_time_limit_leaves_runs_that_go_on_from_where_they_were_on_fewer_devices(
    tmp_path, monkeypatch, devices
):
    monkeypatch.setattr(program, "_kept", Recent(4))
    monkeypatch.setattr(stages, "_kept", Recent(4))
    # An accelerator would take several steps before it first looks at the clock.
    monkeypatch.setattr(bursts, "_STEPS", 1)
    grid = Grid(centre=[1.0, 2.0, 3.0, 4.0], fraction=[0.2])
    cut = run(grid, checkpoint=tmp_path, time_limit=1e-9)
    table = cut.table()
    assert set(table["status"]) == {"TIME_LIMIT"} and cut.summary()["runs"].sum() == 0
    assert (
        set(table["steps"]) == {0, 1} and (np.isnan(table["value"]) == (table["steps"] == 0)).all()
    )
    with jax.set_mesh(jax.make_mesh((2,), ("runs",), devices=devices)):
        resumed = run(grid, checkpoint=tmp_path)
    assert_same_table(resumed, run(grid))


def test_data_may_lie_on_a_mesh_or_on_one_device(devices):
    mesh, centre = jax.make_mesh((2,), ("rows",), devices=devices), jnp.array([1.0, -1.0])
    scale = jax.device_put(jnp.ones(()), devices[1])
    sharded = jax.device_put(centre, jax.NamedSharding(mesh, jax.P("rows")))
    found = run(Grid(fraction=[0.3]), lambda fraction: call(bowl, 64, fraction * scale, sharded))
    np.testing.assert_allclose(found[0].x, [centre] * 3, atol=0.04)


PROGRAM = """
import sys, jax, jax.numpy as jnp, jaxcem
from jaxcem._checkpoints import resuming
from jaxcem._drivers import host_loop
from jaxcem._sweep import saving

# Save after every short round, so that a kill is as likely in a save as between two.
host_loop._SECONDS_A_ROUND, resuming._SHORTEST_GAP, saving._LONGEST_GAP = 0.03, 0, 0
resuming._SAVING_SHARE = float("inf")

def call(steps):
    method, fn = jaxcem.CE(64, smoothing=0.001), jaxcem.problems.rosenbrock
    return dict(fn=fn, search=jnp.zeros(20), method=method, max_steps=steps, tolerance=0.0)

grid, options = jaxcem.Grid(steps=range(10, 700, 100)), dict(replications=2, chunk_size=4)
found = jaxcem.sweep(call, grid, key=jax.random.key(0), checkpoint=sys.argv[1] or None, **options)
print([column.tobytes() for column in found.table().values()])
"""


@pytest.mark.slow
def test_killed_at_random_moments_it_resumes_to_the_same_table(quick_compiler, tmp_path):
    line, rng = [sys.executable, "-c", PROGRAM], np.random.default_rng(0)
    for save in ("jaxcem-2", "jaxcem-[6-9]"):
        with subprocess.Popen([*line, tmp_path]) as process:
            while process.poll() is None and not list(tmp_path.glob(save)):
                time.sleep(0.001)
            time.sleep(rng.uniform(0, 0.1))
            process.kill()
        assert process.returncode == -9
    resumed, unbroken = (subprocess.check_output([*line, path]) for path in (tmp_path, ""))
    assert resumed == unbroken


def test_plots_take_a_sweep(capsys):
    grid = Grid(fraction=[0.2, 0.4], centre=[0.0, 1.0, 9.0])
    found = run(grid, lambda **point: call(**point) | {"history": True}, progress=True)
    assert "%|" in capsys.readouterr().err
    summary = found.summary()
    shown = jaxcem.plot.heat_map(found, column="solved").images[0].get_array()
    np.testing.assert_array_equal(shown, summary["solved"].reshape(2, 3))
    ends = [line.get_ydata()[-1] for line in jaxcem.plot.solved(found).lines]
    np.testing.assert_allclose(ends, summary["solved"])
    lines = jaxcem.plot.convergence(found).lines
    np.testing.assert_allclose(
        [line.get_ydata()[-1] for line in lines], summary["median"], rtol=1e-5
    )
    assert lines[1].get_label() == "fraction=0.2, centre=1.0"
    pyplot.close("all")


def test_a_grid_holds_anything_but_stacks_only_arrays():
    with pytest.raises(ValueError, match=r"jaxcem\.sweep takes any"):
        _ = Grid(fn=(bowl, cone)).points
    old = Grid.__new__(Grid)
    old.__setstate__({"shape": (2, 3), "points": Grid(a=[1, 2], b=[3.0, 4.0, 5.0]).points})
    assert [axis.values for axis in old._axes()] == [[1, 2], [3.0, 4.0, 5.0]]
