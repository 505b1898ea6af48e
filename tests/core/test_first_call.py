"""What a first call compiles. These count kernels and programs, and time nothing."""

import contextlib
import gc
import mmap
import pathlib
import re

import first_calls
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcem
from jaxcem._core import programs

# A tenth above the counts on either JAX. Raise one only for a feature that every such call needs.
MOST_FUSIONS = {
    "CE": 143,
    "CE, 100 steps": 50,
    "Auto": 335,
    "Auto, short": 165,
    "Auto, target": 165,
    "Auto, gradients": 480,
    "Auto, jit": 330,
    "Auto, 1,024 short runs": 415,
    "Constraint and polish": 555,
    "Its gradient": 900,
    "Surrogate": 670,
    "Optuna": 710,
    "pareto": 300,
    "estimate": 795,
    "quantile": 870,
    "100 scalars": 770,
    "200 leaves": 910,
}


@contextlib.contextmanager
def compiled_programs():
    """The text of each program that is compiled inside, and still loaded at the end."""
    backend, texts = jax.extend.backend.get_backend(), []
    before = backend.live_executables()
    yield texts
    known = set(map(id, before))
    texts += [
        e.hlo_modules()[0].to_string() for e in backend.live_executables() if id(e) not in known
    ]


def fusions(text):
    """A lone operation is wrapped as a fusion by one code generator, and not by the other."""
    return len(re.findall(r"%(?!wrapped_)\S+ = [^=]*? fusion\(", text))


@pytest.mark.slow
@pytest.mark.parametrize("name", MOST_FUSIONS)
def test_the_kernels_of_a_first_call_are_few(name, lenient, monkeypatch):
    # A program is otherwise freed with the lambdas that it was made from.
    kept, call = [], programs.Program.__call__
    monkeypatch.setattr(
        programs.Program,
        "__call__",
        lambda *args, **named: kept.append(args[0]) or call(*args, **named),
    )
    first_call = first_calls.CALLS[name]()
    jax.clear_caches()
    with compiled_programs() as texts:
        kept.append(first_call())
    assert MOST_FUSIONS[name] / 2 < sum(map(fusions, texts)) <= MOST_FUSIONS[name]


def loops(texts):
    return [text for text in texts if fusions(text) > 30 and " while(" in text]


@pytest.mark.parametrize("replications", [None, pytest.param(3, marks=pytest.mark.slow)])
def test_the_check_is_compiled_once_a_run_has_settled(replications, key):
    calls = []

    def fn(x):
        calls.append(x)
        return jnp.sum((x - 1) ** 2)

    def solve(steps, key=key):
        return jaxcem.minimize(
            fn, jnp.zeros(2), key=key, max_steps=steps, replications=replications
        )

    counts = []
    for steps in (3, 500, 400):
        with compiled_programs() as texts:
            result = solve(steps)
        counts.append(len(loops(texts)))
        assert np.all(result.success) == (steps > 3)
        assert jax.tree.structure(result) == jax.tree.structure(solve(3))
    assert counts == [1, 1, 0] and len(calls) == 1


@pytest.mark.slow
@pytest.mark.parametrize("replications", [None, 8])
def test_a_checkpointed_run_compiles_its_loop_once(replications, key, tmp_path):
    fn = lambda x: jnp.sum(jnp.arctan2(x, 2.0) ** 2)
    options = {"method": jaxcem.CE(32), "replications": replications, "checkpoint": tmp_path}
    # A new run, the same again from its folder, and a longer one.
    for steps in (10, 10, 20):
        jax.clear_caches()
        with compiled_programs() as texts:
            result = jaxcem.minimize(fn, jnp.ones(3), key=key, max_steps=steps, **options)
        assert np.all(result.steps == steps)
        assert len([text for text in texts if " atan2(" in text]) == 1


@pytest.mark.skipif(not pathlib.Path("/proc/self/maps").exists(), reason="only Linux has the limit")
def test_memory_maps_are_counted():
    before, limit = programs._share_of_maps(), pathlib.Path("/proc/sys/vm/max_map_count")
    pages = [mmap.mmap(-1, 1) for _ in range(1000)]
    added = (programs._share_of_maps() - before) * int(limit.read_text())
    assert added == pytest.approx(len(pages), abs=100)


def test_old_programs_make_room_and_come_back(key, monkeypatch):
    functions = [lambda x, centre=centre: (x - centre) ** 2 for centre in range(5)]
    solve = lambda fn: jaxcem.minimize(fn, 0.0, key=key, method=jaxcem.CE(), max_steps=1).x
    loaded = lambda: len(jax.extend.backend.get_backend().live_executables())
    # Only this test's programs may go, and there is room for four.
    monkeypatch.setattr(programs, "_loaded", programs._Loaded())
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("it cleared the user's programs"))
    first = solve(functions[0])
    gc.collect()
    others = loaded() - 1
    monkeypatch.setattr(programs, "_share_of_maps", lambda: (loaded() - others) / 4)
    for fn in functions[1:]:
        solve(fn)
        assert loaded() - others <= 3
    with compiled_programs() as texts:
        again = solve(functions[0])
    assert len(texts) == 1 and again == first
