"""The calls behind the files in released/. A checkpoint resumes only under the same call.

Run with a release on the path, this writes that release's archive. Never write one again.
"""

import functools
import pathlib
import pickle
import shutil
import sys
import tempfile
from unittest import mock

import jax
import jax.numpy as jnp
import optax

import jaxcem


def bowl(x, centre):
    return sum(jnp.sum((leaf.astype(jnp.float32) - centre) ** 2) for leaf in jax.tree.leaves(x))


def noisy_bowl(x, key, centre):
    return bowl(x, centre) + 0.1 * jax.random.normal(key)


def terraces(x, centre):
    return jnp.floor(bowl(x, centre))


def steps(x, centre):
    return 10**8 + jnp.floor(100 * bowl(x, centre)).astype(jnp.int32)


def far_fence(x, centre):
    return x + 40


def fence(x, centre):
    return jax.tree.leaves(x)[0].sum() - centre


SPACES = {
    "normal": lambda: jaxcem.Normal(jnp.array([3.0, -1.0]), 2.0),
    "box": lambda: jaxcem.Uniform([-4.0, -4.0, 1.0], [5.0, 5.0, 1.0]),
    "mixed": lambda: {
        "a": jaxcem.MultivariateNormal(jnp.zeros(2), 4.0),
        "b": jaxcem.Integer(-3, 6),
        "c": jaxcem.Bernoulli([0.5, 0.5]),
    },
    "wide": lambda: jaxcem.Normal(jnp.zeros(101), 1.0),
}
METHODS = {
    "CE": lambda: jaxcem.CE(16, 0.25, optax.linear_schedule(0.9, 0.5, 9), keep=2),
    "weighted": lambda: jaxcem.CE(16, 0.25, weighting=lambda values: 1 / (1 + values)),
    "MPPI": lambda: jaxcem.MPPI(16),
    "MRAS": lambda: jaxcem.MRAS(16, 0.25),
    "SMRAS": lambda: jaxcem.SMRAS(16, 0.25, repeats=2),
    "FACE": lambda: jaxcem.FACE(16, 4),
    "MonotoneCE": lambda: jaxcem.MonotoneCE(16, 0.25),
    "SoftCE": lambda: jaxcem.SoftCE(16, 0.25),
    "ArchiveCE": lambda: jaxcem.ArchiveCE(16, 0.25, capacity=48, smoothing=0.7),
    "XVCE": lambda: jaxcem.XVCE(16, (0.2, 0.3), 2, capacity=48, smoothing=0.7),
    "Restarts": lambda: jaxcem.Restarts(jaxcem.CE(16, 0.25), patience=2),
    "Auto": jaxcem.Auto,
}
MANY = {"replications": 3, "chunk_size": 2}
HISTORY, FENCED = {"history": True}, {"constraint": fence}
NOISY = {"fn": noisy_bowl, "noisy": True}
# By name: the method, the space, the steps before the cut, and further options.
CALLS = {
    "CE": ("CE", "normal", 5, {**FENCED, **HISTORY, "incumbent": [-2.0, 0.0]}),
    "CE-many": ("CE", "mixed", 5, {**MANY, **NOISY, "observations": 2}),
    "MPPI": ("MPPI", "normal", 5, {"history": "full"}),
    "MRAS": ("MRAS", "normal", 5, {**FENCED, **HISTORY}),
    "MRAS-many": ("MRAS", "normal", 5, MANY),
    "SMRAS": ("SMRAS", "normal", 5, {**NOISY, **FENCED, **HISTORY}),
    "SMRAS-many": ("SMRAS", "normal", 5, {**MANY, **NOISY}),
    "FACE": ("FACE", "normal", 5, HISTORY),
    "FACE-many": ("FACE", "normal", 5, {**MANY, **FENCED}),
    "MonotoneCE": ("MonotoneCE", "normal", 5, {"polish": True}),
    "MonotoneCE-many": ("MonotoneCE", "normal", 5, {**MANY, **HISTORY}),
    "SoftCE": ("SoftCE", "normal", 5, HISTORY),
    "SoftCE-many": ("SoftCE", "normal", 5, MANY),
    "ArchiveCE": ("ArchiveCE", "normal", 5, FENCED),
    "ArchiveCE-many": ("ArchiveCE", "normal", 5, MANY),
    "XVCE": ("XVCE", "normal", 5, HISTORY),
    "XVCE-many": ("XVCE", "normal", 5, MANY),
    "Restarts": ("Restarts", "normal", 20, {"fn": terraces, "max_steps": 40, **HISTORY}),
    "Restarts-many": ("Restarts", "normal", 5, {**MANY, **NOISY}),
    "Auto": ("Auto", "box", 50, {"fn": terraces, "max_steps": 90, **HISTORY}),
    "Auto-many": ("Auto", "mixed", 5, {**MANY, **FENCED, **HISTORY}),
    "CE-integer": ("CE", "normal", 1, {"fn": steps, "max_steps": 2}),
    "CE-weighted": ("weighted", "normal", 5, {}),
    "MonotoneCE-infeasible": ("MonotoneCE", "normal", 5, {"constraint": far_fence, **HISTORY}),
    "Auto-wide": ("Auto", "wide", 5, NOISY),
}
FAMILIES = {
    "Normal": lambda: jaxcem.Normal({"a": [0.5, 2.0], "b": 1.0}, 1.5, lower=0.0),
    "ColoredNormal": lambda: jaxcem.ColoredNormal(jnp.zeros(4), 1.0, beta=1.0),
    "MultivariateNormal": lambda: jaxcem.MultivariateNormal([0.5, -1.0], [[4, 1.5], [1.5, 2]]),
    "GaussianMixture": lambda: jaxcem.GaussianMixture([1, 3], [[-2, 0], [1.5, 1]], [1.0, 4.0]),
    "Exponential": lambda: jaxcem.Exponential([0.5, 2.0]),
    "Uniform": lambda: jaxcem.Uniform([-1.0, 0.0], 3.0),
    "LogUniform": lambda: jaxcem.LogUniform(0.01, [10.0, 100.0]),
    "Integer": lambda: jaxcem.Integer([-3, 0], [4, 9]),
    "Bernoulli": lambda: jaxcem.Bernoulli([0.3, 0.6]),
    "Categorical": lambda: jaxcem.Categorical([[0.2, 0.8], [0.1, 0.2, 0.3, 0.4]]),
    "LogNormal": lambda: jaxcem.LogNormal([2.0, 1.0], 1.0),
    "Gumbel": lambda: jaxcem.Gumbel([0.0, 2.0], 1.5),
    "Weibull": lambda: jaxcem.Weibull([1.5, 3.0], 2.0),
    "Gamma": lambda: jaxcem.Gamma([0.7, 4.0], 0.8),
    "Tour": lambda: jaxcem.Tour(jnp.arange(16.0).reshape(4, 4), symmetric=True),
    "Assignment": lambda: jaxcem.Assignment(jnp.arange(16.0).reshape(4, 4)),
}
ESTIMATES = {
    "AdaptiveMixture": lambda: (jaxcem.Normal(jnp.zeros(2)), jaxcem.AdaptiveMixture()),
    "AdaptiveMixture-bits": lambda: (jaxcem.Bernoulli(jnp.full(6, 0.2)), jaxcem.AdaptiveMixture()),
    "AdaptiveMixture-parts": lambda: ((jaxcem.Normal(0.0), jaxcem.Exponential(1.0)), None),
    "Multilevel": lambda: (jaxcem.Normal(jnp.zeros(2)), jaxcem.Multilevel(200)),
    "MonteCarlo": lambda: (jaxcem.Normal(jnp.zeros(2), 3.0), jaxcem.MonteCarlo()),
}


def total(x):
    return sum(leaf.sum().astype(jnp.float32) for leaf in jax.tree.leaves(x))


def solve(name, folder):
    method, space, _, options = CALLS[name]
    options = {"fn": bowl, "max_steps": 12, "args": (1.0,), **options}
    # One device, so that the stored queues are the same on every machine.
    if "replications" in options:
        options["mesh"] = jax.sharding.Mesh(jax.devices()[:1], ("one",))
    search, key = SPACES[space](), jax.random.key(0)
    return jaxcem.minimize(
        search=search, key=key, method=METHODS[method](), checkpoint=folder, **options
    )


def _cut_off(name, folder):
    """Stop at the first save. These are private names of release 0.1.0."""
    from jaxcem._run import checkpoints, resuming

    advance, save, steps = resuming._advance, checkpoints.Folder.save, CALLS[name][2]

    def save_and_stop(*args):
        save(*args)
        raise InterruptedError

    with (
        mock.patch.object(resuming, "_advance", lambda *a: advance(*a[:2], a[2] * steps)),
        mock.patch.object(checkpoints.Folder, "save", save_and_stop),
    ):
        try:
            solve(name, folder)
        except InterruptedError:
            return
    raise AssertionError(f"{name} was never saved")


def write_pickle(root, kind, name, value):
    """The pickle, beside its leaves by path, which need none of jaxcem's classes."""
    leaves = jax.tree.leaves_with_path(jax.device_get(value))
    plain = {jax.tree_util.keystr(path): leaf for path, leaf in leaves}
    (root / kind).mkdir(exist_ok=True)
    (root / kind / f"{name}.pickle").write_bytes(pickle.dumps((value, plain)))


def _write(root):
    dump = functools.partial(write_pickle, root)
    key = jax.random.key(0)
    for name in CALLS:
        _cut_off(name, root / "cut-off" / name)
        dump("results", name, solve(name, root / "finished" / name))
    for name, make in FAMILIES.items():
        dump("families", name, make())
    for name, make in ESTIMATES.items():
        nominal, method = make()
        found = jaxcem.estimate(total, nominal, 5.0, key=key, method=method, max_evaluations=4000)
        dump("estimates", name, found)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        _write(pathlib.Path(scratch))
        shutil.make_archive(sys.argv[1], "zip", scratch)
