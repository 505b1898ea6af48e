"""The calls behind released/stored-0.3.0.zip: mostly what 0.3.0 added.

Run with release 0.3.0 on the path, this writes that archive. Never write it again.
"""

import functools
import itertools
import pathlib
import pickle
import shutil
import sys
import tempfile
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import released_calls as first
import released_calls_0_2 as second
from released_calls import FENCED, HISTORY, MANY, NOISY, bowl, total

import jaxcem

TIMES = np.arange(8, dtype="f") / 2
DECAY = np.array([2.02, 1.53, 1.23, 0.93, 0.75, 0.56, 0.46, 0.34], "f")
WITH_OUTLIER = np.array([2.02, 1.53, 1.23, 2.5, 0.75, 0.56, 0.46, 0.34], "f")
INPUTS = np.array([[1, 0, -1, 2], [0, 2, 1, -1], [1, 1, 0, 1], [-2, 1, 1, 0], [0, -1, 2, 1]], "f")


def valley(x, centre):
    return (x[0] - centre) ** 2 + 5 * (x[1] - x[0] ** 2) ** 2


def two_wells(x, centre):
    return (x[0] ** 2 - centre) ** 2 + x[1] ** 2 + 0.1 * x[0]


def misfit(p, data):
    return p["size"] * jnp.exp(-p["rate"] * TIMES) - data


def network(weights, centre):
    hidden = jnp.tanh(INPUTS @ weights["w"] + weights["b"][None])
    return jnp.mean((hidden.sum(axis=1) - centre) ** 2)


def rollout(plan, centre):
    def step(state, force):
        speed = state[1] + 0.5 * force[0]
        place = state[0] + 0.5 * speed
        return jnp.stack([place, speed]), (place - centre) ** 2 + 0.1 * force[0] ** 2

    return jax.lax.scan(step, jnp.zeros(2), plan)[1].sum()


SPACES = second.SPACES | {
    "point": lambda: {"size": 1.0, "rate": 1.0},
    "far-point": lambda: {"size": 30.0, "rate": -3.0},
    "weights": lambda: jaxcem.Normal({"w": jnp.zeros((4, 3)), "b": jnp.zeros(3)}, 0.1),
    "plan": lambda: jaxcem.Normal(jnp.zeros((6, 1)), 0.5, lower=-1.0, upper=1.0),
    "square": lambda: jaxcem.Uniform([-4.0, -4.0], 5.0),
    # Enough like leaves to be joined.
    "rates": lambda: {
        f"layer{i}": jaxcem.LogUniform([0.01, 0.03 * (i + 1)], 7.0 + i) for i in range(10)
    },
}
METHODS = second.METHODS | {
    "default": lambda: None,
    "gradients": lambda: jaxcem.Auto(gradients=True),
    "one-descent": lambda: jaxcem.Auto(gradients=True, restarts=0),
    "ES": lambda: jaxcem.ES(16, optax.adam(0.02), std_schedule=optax.linear_schedule(1, 0.5, 9)),
    "ES-rank-1": lambda: jaxcem.ES(16, rank=1),
    "annealed": lambda: jaxcem.MPPI(16, annealing=0.9, horizon_annealing=0.9, min_std=0.05),
    "PredictiveSampling": lambda: jaxcem.PredictiveSampling(16),
    "clipped": lambda: jaxcem.CE(16, 0.25, clip=True, explore=0.25, min_std=0.05),
}


def _budget(evaluations):
    return {"max_steps": None, "max_evaluations": evaluations}


FIT = {"fn": misfit, "args": (DECAY,), **_budget(2000)}
ROBUST = {"args": (WITH_OUTLIER,), "loss": "huber", "loss_scale": 0.1, "lower": 0.0, "upper": 5.0}
# By name: the method, the space, the steps before the cut, and further options.
CALLS = {
    "gradients": ("gradients", "normal", 3, {"fn": valley, **_budget(600)}),
    "gradients-constrained": ("gradients", "normal", 2, {**FENCED, **_budget(600)}),
    "fit": ("default", "point", 2, FIT),
    "fit-once": ("one-descent", "far-point", 1, FIT),
    "fit-robust": ("default", "point", 2, FIT | ROBUST),
    "fit-many": ("default", "point", 2, FIT | MANY),
    "ES": ("ES", "weights", 5, {"fn": network, **HISTORY}),
    "ES-rank-1": ("ES-rank-1", "weights", 5, {"fn": network}),
    "MPPI-annealed": ("annealed", "plan", 5, {"fn": rollout, **HISTORY}),
    "PredictiveSampling": ("PredictiveSampling", "plan", 5, {"fn": rollout}),
    "CE-clipped": ("clipped", "plan", 5, {"fn": rollout}),
    # Differential evolution begins after 4,000 evaluations. The target keeps the search going.
    "Auto-evolution": ("Auto", "square", None, {"fn": two_wells, "target": -1.0, **_budget(4150)}),
    "Auto-joined": ("Auto", "rates", 5, {}),
    "CE-risk": ("CE", "normal", 5, {**NOISY, "observations": 4, "risk": jaxcem.CVaR(0.5)}),
    "Auto-separation": ("Auto", "square", 5, {"fn": two_wells, "top": 2, "separation": 0.5}),
    "MRAS-many": ("MRAS", "normal", 5, {**MANY, **HISTORY}),
}
# By name: the method, the space, and the objective.
STATES = {
    "ES": ("ES", "weights", network),
    "MPPI-annealed": ("annealed", "plan", rollout),
    "Auto": ("Auto", "square", bowl),
}
FAMILIES = second.FAMILIES | {
    "MultivariateNormal-bounded": lambda: jaxcem.MultivariateNormal(
        [0.5, -1.0], [[4, 1.5], [1.5, 2]], lower=-2.0, upper=3.0
    ),
}
ESTIMATES = {name: second.ESTIMATES[name] for name in ("AdaptiveMixture", "SubsetSimulation")}


def _one_device():
    """So that what is stored is the same on every machine."""
    return jax.sharding.Mesh(jax.devices()[:1], ("one",))


def is_fit(name):
    return CALLS[name][-1].get("fn") is misfit


def solve(name, folder, **more):
    method, space, _, options = CALLS[name]
    options = {"fn": bowl, "max_steps": 12, "args": (1.0,), **options, **more}
    if "replications" in options:
        options["mesh"] = _one_device()
    entry = jaxcem.least_squares if is_fit(name) else jaxcem.minimize
    options |= {"key": jax.random.key(0), "method": METHODS[method](), "checkpoint": folder}
    return entry(options.pop("fn"), SPACES[space](), **options)


def sweep(folder):
    def call(search, centre):
        method = jaxcem.CE(16, 0.25)
        return {"fn": bowl, "search": search, "method": method, "args": (centre,), "max_steps": 6}

    starts = [jaxcem.LogUniform([0.01, 0.3], upper) for upper in (7.0, 30.0)]
    grid = jaxcem.Grid(search=starts, centre=[1.0, 2.0])
    options = {"replications": 2, "chunk_size": 3, "mesh": _one_device()}
    return jaxcem.sweep(call, grid, key=jax.random.key(0), checkpoint=folder, **options)


def first_state(name):
    method, space, _ = STATES[name]
    return METHODS[method]().init(SPACES[space](), jax.random.key(0))


def told(name, state, steps, rows=slice(None)):
    """The state after so many more steps, of which only these rows are told."""
    method, fn = METHODS[STATES[name][0]](), STATES[name][2]
    for _ in range(steps):
        candidates, state = method.ask(state)
        candidates = jax.tree.map(lambda leaf: leaf[rows], candidates)
        state = method.tell(state, candidates, jax.vmap(fn, (0, None))(candidates, 1.0))
    return state


def _cut_off(name, folder):
    from jaxcem._run.checkpoints.folder import Folder

    steps, calls = CALLS[name][2], itertools.count(1)

    def is_time(result):
        return result.evaluations > 4070 if steps is None else next(calls) >= steps

    assert np.all(solve(name, folder, callback=is_time).status == jaxcem.Status.STOPPED), name
    assert steps or Folder(folder).arrays["state.memory.plan.evolution.is_on"]


def _cut_off_sweep(folder):
    """With runs that have ended, runs that are paused, and runs that wait."""
    from jaxcem._run.checkpoints.folder import Folder
    from jaxcem._run.drivers.ledger import Ledger

    def advance(ledger, deadline):
        if ledger.is_done.any() and len(ledger.paused[0]):
            raise InterruptedError
        ledger._round(4, cuts_short=False)

    with mock.patch.object(Ledger, "advance", advance):
        try:
            sweep(folder)
        except InterruptedError:
            arrays = Folder(folder, "sweep").arrays
            assert len(arrays["0/ended/#id"]) == len(arrays["0/paused/#id"]) == 3
            return
    raise AssertionError("the sweep was never cut off")


def _write(root):
    dump = functools.partial(first.write_pickle, root)
    key = jax.random.key(0)
    _cut_off_sweep(root / "sweeps" / "cut-off")
    found = sweep(root / "sweeps" / "finished")
    # A sweep is no pytree, so its table stands for its leaves.
    (root / "sweeps" / "Sweep.pickle").write_bytes(pickle.dumps((found, found.table())))
    for name in STATES:
        # Three rows wait in the inbox.
        state = told(name, told(name, first_state(name), 4), 1, slice(3))
        jaxcem.save_state(root / "states" / name, state)
        later = told(name, state, 2)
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
    for name in CALLS:
        _cut_off(name, root / "cut-off" / name)
        dump("results", name, solve(name, root / "finished" / name))
        jax.clear_caches()


if __name__ == "__main__":
    assert jaxcem.__version__ == "0.3.0"
    with tempfile.TemporaryDirectory() as scratch:
        _write(pathlib.Path(scratch))
        # Orbax notes where it wrote, and nothing reads that.
        for note in pathlib.Path(scratch).rglob("commit_success.txt"):
            note.write_text(note.read_text().replace(f"{scratch}/", ""))
        shutil.make_archive(sys.argv[1], "zip", scratch)
