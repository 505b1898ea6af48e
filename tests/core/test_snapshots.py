"""A snapshot changes when what a function reads does, and only then."""

import argparse
import collections
import dataclasses
import functools
import logging
import pathlib
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

from jaxcem._core.snapshots import Snapshot

PRELUDE = """
config = types.ModuleType("config")
config.scale, config.other = 1.0, 1.0
scale, table, numbers, data = 1.0, {"a": 1, "b": 1}, [1, 2], np.ones(3)

class Base:
    factor = 1
    def inherited(self, x): return self.factor * x

class Model(Base):
    def __init__(self): self.gain, self.other, self.calls = 1, 1, 0
    def cost(self, x):
        self.calls += 1
        return self.gain * self.helper(x)
    def helper(self, x): return scale * x
    def nested(self, xs): return sum((lambda x: self.gain * x)(x) for x in xs)
    def inherited(self, x): return super().inherited(x)
    @property
    def double(self): return 2 * self.gain
    @staticmethod
    def still(x): return scale * x
    def __call__(self, x): return self.gain * x

def helper(x, power=1, *, shift=0): return scale * x ** power + shift

def closing(value):
    def set_to(new):
        nonlocal value
        value = new
    return lambda x: value * x, set_to

model, (closure, set_to) = Model(), closing(1.0)
"""


def changes(source, change):
    modules = (argparse, collections, dataclasses, functools, jax, logging, optax, pathlib, types)
    space = {module.__name__: module for module in modules} | {"np": np, "jnp": jnp, "pd": pd}
    space["__name__"] = "__main__"
    exec(PRELUDE + source, space)
    before = Snapshot([space["f"]])
    assert Snapshot([space["f"]]).key == before.key
    exec(change, space)
    return Snapshot([space["f"]]).key != before.key


@pytest.mark.parametrize(
    ("source", "change"),
    [
        ("f = lambda x: scale * x", "scale = 2.0"),
        ("f = lambda x: scale * x", "scale = 1"),
        ("scale = 0.0; f = lambda x: x / scale", "scale = -0.0"),
        ("f = lambda x: [scale * y for y in x]", "scale = 2.0"),
        ("f = lambda x: globals()['scale']", "scale = 2.0"),
        ("f = lambda x: abs(x)", "abs = lambda x: x"),
        ("f = lambda x: config.scale * x", "config.scale = 2.0"),
        ("f = lambda x: getattr(config, 'scale')", "config.scale = 2.0"),
        ("f = lambda x: table['a']", "table['a'] = 2"),
        ("f = lambda x: table.get('c', 0)", "table['c'] = 2"),
        ("f = lambda x: numbers[-1]", "numbers.append(3)"),
        ("numbers *= 99; f = lambda x: sum(numbers)", "numbers[99] = 0"),
        ("f = lambda x: data @ x", "data[1] = 0"),
        ("data = np.ones((300, 300)).T; f = lambda x: data.sum()", "data[150, 9] = 0"),
        ("data = jnp.ones(3); f = lambda x: data @ x", "data = 2 * data"),
        ("data = jnp.ones(10**5); f = lambda x: data @ x", "data = 2 * data"),
        ("data = jax.random.key(0); f = lambda x: data", "data = jax.random.key(1)"),
        ("f = lambda x: helper(x)", "scale = 2.0"),
        ("f = lambda x: helper(x)", "def helper(x, power=1, *, shift=0): return scale - x"),
        ("f = helper", "helper.__defaults__ = (2,)"),
        ("f = helper", "helper.__kwdefaults__['shift'] = 1"),
        ("helper.rate = 1; f = lambda x: helper.rate", "helper.rate = 2"),
        ("f = closure", "set_to(2.0)"),
        ("f = functools.partial(helper, power=2)", "scale = 2.0"),
        ("f = jax.jit(helper)", "scale = 2.0"),
        ("f = jax.vmap(jax.grad(helper))", "scale = 2.0"),
        ("f = jax.custom_jvp(helper)", "scale = 2.0"),
        ("f = functools.cache(helper)", "scale = 2.0"),
        ("model = argparse.Namespace(a=1); f = lambda x: model.a", "model.a = 2"),
        ("data = jnp.ones(3); f = lambda x: data.at[0].set(x).T", "data = 2 * data"),
        ("f = model", "model.gain = 2"),
        ("f = model", "Model.__call__ = lambda self, x: x"),
        ("f = model.cost", "model.gain = 2"),
        ("f = model.cost", "scale = 2.0"),
        ("f = model.cost", "model.helper = abs"),
        ("f = model.nested", "model.gain = 2"),
        ("f = model.inherited", "Base.factor = 2"),
        ("f = lambda x: model.factor", "Base.factor = 2"),
        ("f = lambda x: Model.factor", "Base.factor = 2"),
        ("f = lambda x: model.double", "model.gain = 2"),
        ("f = lambda x: model.still(x)", "scale = 2.0"),
        ("f = lambda x: Model().cost(x)", "scale = 2.0"),
        ("f = lambda x: vars(model)", "model.other = 2"),
        ("data = pd.DataFrame({'a': [1.0]}); f = lambda x: data.a", "data.loc[0, 'a'] = 2"),
        ("data = pathlib.Path('a'); f = lambda x: data", "data = pathlib.Path('b')"),
        ("data = collections.Counter('a'); f = lambda x: data['a']", "data['a'] = 2"),
        ("f = optax.constant_schedule(0.1)", "f = optax.constant_schedule(0.2)"),
        ("log = []; f = lambda x: jax.debug.callback(log.append, x)", "log = []"),
    ],
)
def test_what_is_read_counts(source, change):
    assert changes(source, change)


@pytest.mark.parametrize(
    ("source", "change"),
    [
        ("f = lambda x: scale * jnp.sum(x)", "\n\nf = lambda x: scale * jnp.sum(x)  # again"),
        ("f = closure", "f = closing(1.0)[0]"),
        ("f = closing(jnp.ones(2))[0]", "f = closing(jnp.ones(2))[0]"),
        ("f = closing({'a': np.ones(2)})[0]", "f = closing({'a': np.ones(2)})[0]"),
        ("f = functools.partial(helper, power=2)", "f = functools.partial(helper, power=2)"),
        ("f = optax.adam(0.1)", "f = optax.adam(0.1)"),
        ("f = lambda x: config.scale * x", "config.other = 2.0"),
        ("model = argparse.Namespace(a=1); f = lambda x: model.a", "model.b = 2"),
        ("f = lambda x: table['a']", "table['b'] = 2"),
        ("f = model.cost", "model.other = 2; f(1)"),
        ("f = lambda x: model.nested(x)", "model.other = 2"),
        ("f = lambda x: numbers.append(x)", "f(1)"),
        ("def f(x): table['a'] += 1; table['last'] = x", "f(1)"),
        ("def f(x):\n    global scale\n    scale += 1", "f(1)"),
        ("log = logging.getLogger('a'); f = lambda x: log.debug(x)", "f(1)"),
    ],
)
def test_what_is_not_read_does_not(source, change):
    assert not changes(source, change)


def test_a_long_chain_of_objects_is_read_to_its_end():
    source = "f = last = Model()\nfor _ in range(2000): f = [f]"
    assert changes(source, "last.gain = 2")


def test_a_file_or_a_variable_of_the_environment_counts_if_it_is_read(tmp_path, monkeypatch):
    path = tmp_path / "data"
    path.write_text("1")
    assert changes(f"f = lambda x: np.loadtxt({str(path)!r})", f"np.savetxt({str(path)!r}, [2])")
    monkeypatch.setenv("SCALE", "1")
    assert changes("import os; f = lambda x: os.getenv('SCALE')", "os.environ['SCALE'] = '2'")
