"""The calls behind released/stored-0.2.0.zip: those of 0.1.0, and what 0.2.0 added.

Run with release 0.2.0 on the path, this writes that archive. Never write it again.
"""

import functools
import itertools
import pathlib
import shutil
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import released_calls as first
from released_calls import FENCED, HISTORY, MANY, NOISY, bowl, terraces, total

import jaxcem


def bowl_and_aux(x, centre):
    return bowl(x, centre), {"twice": jax.tree.map(lambda leaf: 2 * leaf, x)}


def python_bowl(x, centre):
    return float(np.sum((x.astype(float) - centre) ** 2))


def diagonal(x, centre):
    return x[0] - x[1] - centre


SPACES = first.SPACES | {
    "choices": lambda: {
        "a": jaxcem.Uniform(-2.0, 3.0),
        "b": jaxcem.Integer(1, 64, log=True),
        "c": jaxcem.Choice([3, 1, 0]),
        "d": jaxcem.Subset(4, 2),
        "e": jaxcem.Simplex(3),
    },
}
METHODS = first.METHODS | {
    "surrogate": lambda: jaxcem.Auto(surrogate=True),
    "noisy": lambda: jaxcem.Auto(noisy=True),
    "once": lambda: jaxcem.Auto(restarts=0),
    "Restarts-Auto": lambda: jaxcem.Restarts(jaxcem.Auto(restarts=0)),
    "Restarts-SoftCE": lambda: jaxcem.Restarts(jaxcem.SoftCE(16, 0.25)),
}
BEST_FEW = {"fn": bowl_and_aux, "has_aux": True, "top": 3}


def _budget(evaluations):
    return {"max_steps": None, "max_evaluations": evaluations}


# By name: the method, the space, the steps before the cut, and further options.
CALLS = first.CALLS | {
    "CE-top": ("CE", "normal", 5, {**BEST_FEW, **FENCED, "candidates": np.ones((2, 2), "f")}),
    "CE-equality": ("CE", "normal", 5, {"equality": diagonal, "equality_tolerance": 0.1}),
    "Auto-top": ("Auto", "choices", 5, {**BEST_FEW, **MANY}),
    "Auto-surrogate": ("surrogate", "normal", 8, {**FENCED, "max_steps": 14}),
    "Auto-surrogate-many": ("surrogate", "choices", 8, MANY),
    "Auto-axes": ("Auto", "wide", 20, {"max_steps": 30}),
    "Auto-noisy": ("Auto", "normal", 60, {**NOISY, **HISTORY, "max_steps": 90}),
    "Auto-on-host": ("Auto", "normal", 5, {"fn": jaxcem.on_host(python_bowl)}),
    "Auto-polish": ("Auto", "normal", 5, {**FENCED, "polish": True, **_budget(400)}),
    "Auto-small-budget": ("Auto", "mixed", 5, _budget(200)),
    "Auto-converged": ("Auto", "normal", 150, _budget(2000)),
    "Auto-once": ("once", "normal", 20, _budget(4000)),
    # It is cut off during a sweep.
    "Auto-sweeps": ("Auto", "box", None, {"fn": terraces, **_budget(1200)}),
    "Restarts-Auto": ("Restarts-Auto", "normal", 5, NOISY),
    "Restarts-SoftCE": ("Restarts-SoftCE", "normal", 5, {}),
}
# By name: the method, the space, and whether violations are told.
STATES = {name: (name, "normal", False) for name in first.METHODS} | {
    "Auto-constrained": ("Auto", "mixed", True),
    "Auto-noisy": ("noisy", "normal", False),
    "Auto-surrogate": ("surrogate", "choices", True),
    "Auto-axes": ("Auto", "wide", False),
}
FAMILIES = first.FAMILIES | {
    "Integer-log": lambda: jaxcem.Integer(1, [6, 12], log=True),
    "Choice": lambda: jaxcem.Choice([3, 1, 0], [[1, 2, 1], [2, 1, 3]]),
    "Subset": lambda: jaxcem.Subset(5, 2),
    "Simplex": lambda: jaxcem.Simplex(4),
    "Beta": lambda: jaxcem.Beta([0.8, 2.0], 3.0),
    "StudentT": lambda: jaxcem.StudentT([3.0, 8.0], -1.0, 2.0),
    "GaussianCopula": lambda: jaxcem.GaussianCopula(
        (jaxcem.Gumbel(9, 2), jaxcem.Weibull(2, 5)), 0.8
    ),
}
ESTIMATES = first.ESTIMATES | {
    "SubsetSimulation": lambda: (jaxcem.Normal(jnp.zeros(2)), jaxcem.SubsetSimulation(200)),
}


def solve(name, folder, **more):
    method, space, _, options = CALLS[name]
    options = {"fn": bowl, "max_steps": 12, "args": (1.0,), **options, **more}
    # One device, so that the stored queues are the same on every machine.
    if "replications" in options:
        options["mesh"] = jax.sharding.Mesh(jax.devices()[:1], ("one",))
    search, key = SPACES[space](), jax.random.key(0)
    return jaxcem.minimize(
        search=search, key=key, method=METHODS[method](), checkpoint=folder, **options
    )


def first_state(name):
    method, space, _ = STATES[name]
    return METHODS[method]().init(SPACES[space](), jax.random.key(0))


def told(name, state, steps, rows=slice(None)):
    """The state after so many more steps, of which only these rows are told."""
    method, is_constrained = METHODS[STATES[name][0]](), STATES[name][2]
    for _ in range(steps):
        candidates, state = method.ask(state)
        candidates = jax.tree.map(lambda leaf: leaf[rows], candidates)
        values, violations = (jax.vmap(f, (0, None))(candidates, 1.0) for f in (bowl, first.fence))
        state = method.tell(state, candidates, values, violations if is_constrained else None)
    return state


def _cut_off(name, folder):
    from jaxcem._run.checkpoints.folder import Folder

    if (steps := CALLS[name][2]) is not None:
        calls = itertools.count(1)
        solve(name, folder, callback=lambda _: next(calls) >= steps)
        return
    is_sweeping = False
    while not is_sweeping:
        solve(name, folder, callback=lambda _: True)
        is_sweeping = Folder(folder).arrays["state.memory.plan.sweeps.is_on"]


def _write(root):
    dump = functools.partial(first.write_pickle, root)
    key = jax.random.key(0)
    for name in CALLS:
        _cut_off(name, root / "cut-off" / name)
        dump("results", name, solve(name, root / "finished" / name))
        jax.clear_caches()
    for name in STATES:
        # Three rows wait in the inbox.
        state = told(name, told(name, first_state(name), 4), 1, slice(3))
        jaxcem.save_state(root / "states" / name, state)
        later = told(name, state, 2)
        dump("pickled-states", name, state)
        dump("continued", name, (later.best_x, later.best_value, later.distribution))
    for name, make in FAMILIES.items():
        dump("families", name, make())
    for name, make in ESTIMATES.items():
        nominal, method = make()
        found = jaxcem.estimate(total, nominal, 5.0, key=key, method=method, max_evaluations=4000)
        dump("estimates", name, found)
    nominal, options = jaxcem.Normal(jnp.zeros(2)), {"key": key, "max_evaluations": 4000}
    dump("estimates", "expectation", jaxcem.expectation(lambda x: x @ x, nominal, **options))
    dump("quantiles", "default", jaxcem.quantile(total, nominal, 1e-3, **options))


if __name__ == "__main__":
    assert jaxcem.__version__ == "0.2.0"
    with tempfile.TemporaryDirectory() as scratch:
        _write(pathlib.Path(scratch))
        # Orbax notes where it wrote, and nothing reads that.
        for note in pathlib.Path(scratch).rglob("commit_success.txt"):
            note.write_text(note.read_text().replace(f"{scratch}/", ""))
        shutil.make_archive(sys.argv[1], "zip", scratch)
