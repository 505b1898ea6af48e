"""A small search that is saved, and a way to cut a saved run short."""

import pathlib

import jax
import jax.numpy as jnp
import pytest

import jaxcem
from jaxcem._checkpoints.folder import Folder

FIXTURES = pathlib.Path(__file__).parent / "checkpoints"


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def run(folder=None, fn=bowl, std=2.0, solve=jaxcem.minimize, **options):
    defaults = {"key": jax.random.key(0), "method": jaxcem.CE(32), "args": (1.0,), "max_steps": 12}
    start = jaxcem.Normal(jnp.zeros(2), std)
    return solve(fn, start, checkpoint=folder, **{**defaults, **options})


class Killed(Exception):
    pass


def interrupt(solve):
    """Leave the first save, which comes after one step."""
    save = Folder.save_or_warn

    def save_and_stop(*args):
        save(*args)
        raise Killed

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Folder, "save_or_warn", save_and_stop)
        solve()
