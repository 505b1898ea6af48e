"""The calls behind released/rounds-0.3.0.zip, which this file made when run on that release."""

import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcem

METHOD, KEY = jaxcem.Auto(4, surrogate=True), jax.random.key(0)
SEARCH = {"x": jaxcem.Uniform(np.zeros(2, np.float32), 1.0), "kind": jaxcem.Choice([1, 2, 3])}


def cost(p, centre=0.3):
    return jnp.sum((p["x"] - centre) ** 2) + 0.1 * p["kind"].astype(float)


def solve(folder, steps):
    options = {"method": METHOD, "max_steps": steps, "checkpoint": folder}
    return jaxcem.minimize(cost, SEARCH, key=KEY, **options)


def call(centre):
    return {"fn": cost, "search": SEARCH, "method": METHOD, "args": (centre,), "max_steps": 3}


def sweep(folder):
    grid = jaxcem.Grid(centre=jnp.array([0.2, 0.7]))
    return jaxcem.sweep(call, grid, key=KEY, replications=2, checkpoint=folder)


if __name__ == "__main__":
    folder, state, told = pathlib.Path(sys.argv[1]), METHOD.init(SEARCH, KEY), []
    # The last three rows wait in the inbox.
    for rows in (4, 4, 3):
        asked, state = METHOD.ask(state)
        asked = jax.tree.map(lambda leaf, rows=rows: leaf[:rows], asked)
        told.append(jax.vmap(cost)(asked))
        state = METHOD.tell(state, asked, told[-1])
    jaxcem.save_state(folder / "state", state)
    values = {
        "search": solve(folder / "search", 3).value,
        "sweep": sweep(folder / "sweep").value,
    }
    np.savez(folder / "values.npz", told=np.concatenate(told), **values)
