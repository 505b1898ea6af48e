"""An old run gets the parts that a new one starts with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_trees_close
from saved_runs import bowl, interrupt

import jaxcem
from jaxcem._checkpoints import folder as folders
from jaxcem._checkpoints.migrations import migrated
from jaxcem._checkpoints.names import by_stored_name
from jaxcem._methods.auto.coordinate_search import CoordinateSearch
from jaxcem._methods.auto.evolution import Evolution
from jaxcem._methods.parts.lagrangian import Lagrangian


def stored(prefix, part):
    return {f"{prefix}.{name}": x for name, x in jax.device_get(by_stored_name(part)).items()}


@pytest.mark.parametrize("noisy", ["None", "Noise"])
def test_parts_that_were_switched_off_start_afresh_and_those_in_use_stay(noisy):
    @jax.jit
    def parts(box):
        lagrangian = Lagrangian.start(2, jnp.float32, noisy == "Noise")
        return lagrangian, Evolution.start(box, 8, jnp.float32), CoordinateSearch.start(2.0, 8)

    names = "state.ranking.lagrangian", "state.memory.plan.evolution", "state.memory.plan.sweeps"
    fresh = {"state.memory.inner.ordered.search.free": np.ones(2, np.float32)}
    for name, part in zip(names, parts(jaxcem.Uniform(np.zeros(2), 1.0)), strict=True):
        fresh |= stored(name, part)
    # The first replication is as earlier migrations left it, and the second is under way.
    old = {name: np.stack([np.zeros_like(x), np.ones_like(x)]) for name, x in fresh.items()}
    old["state.memory.inner.ordered.search.free"][0] = 1
    old["state.memory.plan.sweeps.wasted"][0] = np.inf
    old |= {f"{name}.is_enabled": np.array([False, True]) for name in names[:2]}
    old["state.memory.inner.ordered.search.scale.rate"] = np.float32([0, 0.4])

    found = migrated({"format": 3, "run": {"noisy": noisy}}, old, {})
    np.testing.assert_equal(found, {n: np.stack([x, np.ones_like(x)]) for n, x in fresh.items()})


@pytest.mark.slow
def test_the_paused_runs_of_a_sweep_are_migrated(key, tmp_path):
    def call(centre):
        options = {"method": jaxcem.CE(16), "max_steps": 12, "constraint": lambda x, _: x.sum()}
        return {"fn": bowl, "search": jnp.zeros(2), "args": (centre,), **options}

    def sweep(folder):
        return jaxcem.sweep(call, jaxcem.Grid(centre=[1.0, 2.0]), key=key, checkpoint=folder)

    interrupt(lambda: sweep(tmp_path / "cut"))
    folder = folders.Folder(tmp_path / "cut", "sweep")
    switches = np.ones(len(folder.arrays["0/paused/#id"]), bool)
    assert len(switches)
    arrays = folder.arrays | {"0/paused/state.ranking.lagrangian.is_enabled": switches}
    header = {name: x for name, x in folder.header.items() if name not in ("arrays", "sha256")}
    folder.save(header | {"format": 3}, arrays)
    assert_trees_close(list(sweep(tmp_path / "cut")), list(sweep(tmp_path / "whole")))
