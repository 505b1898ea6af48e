"""Programs are written against these lines, so each must go on working."""

import ast
import enum
import functools
import inspect
import pathlib
import re

import pytest

import jaxcem
import jaxcem.plot
from jaxcem._cli.main import make_parser

HERE = pathlib.Path(__file__).parent
MODULES = (jaxcem, jaxcem.extend, jaxcem.io, jaxcem.optuna, jaxcem.plot, jaxcem.problems)


def lines_of(path):
    return [line for line in path.read_text().splitlines() if line and line[0] != "#"]


def name_in(line):
    return re.match(r"jaxcem \w+|[\w.]+", line)[0]


def commands():
    (parsers,) = (action.choices for action in make_parser()._actions if action.choices)
    return {
        f"jaxcem {name}": [(a.option_strings or [a.dest])[-1] for a in parser._actions]
        for name, parser in parsers.items()
    }


def check_calls_bind(function, recorded):
    """Every call that the recorded signature takes binds as it did, with the same defaults."""
    old = ast.parse(f"def f{recorded}: pass").body[0].args
    new, positional = inspect.signature(function), [a.arg for a in old.args]
    if positional[:1] == ["cls"]:
        positional.pop(0)
    named = [a.arg for a in old.kwonlyargs]
    optional = zip(positional[::-1], old.defaults[::-1], strict=False)
    defaults = [*optional, *zip(named, old.kw_defaults, strict=True)]
    defaults = {name: ast.literal_eval(value) for name, value in defaults if value}

    everything = {name: name for name in positional + named}
    assert new.bind(*positional, **{name: name for name in named}).arguments == everything
    assert new.bind(**everything).arguments == everything
    fewest = new.bind(**{name: name for name in everything if name not in defaults})
    fewest.apply_defaults()
    assert {name: fewest.arguments[name] for name in defaults} == defaults
    if old.kwarg:
        new.bind(**everything, anything=0)


def check(line):
    name = name_in(line)
    rest = line.removeprefix(name)
    if " " in name:
        assert set(rest[1:].split()) <= set(commands()[name])
        return
    found = functools.reduce(getattr, name.split(".")[1:], jaxcem)
    if rest.startswith(" = "):
        assert found == int(rest[3:])
    elif rest:
        check_calls_bind(found, rest)


@pytest.mark.parametrize(
    "path", [*HERE.glob("released/interface-*.txt"), HERE / "interface.txt"], ids=lambda p: p.name
)
def test_every_recorded_name_is_found_and_takes_its_calls(path):
    for line in lines_of(path):
        try:
            check(line)
        except (AssertionError, AttributeError, TypeError) as error:
            pytest.fail(f"{line}: {error}")


@pytest.mark.parametrize(
    "line",
    [
        "jaxcem.CE(elite_fraction=0.1, population=256)",
        "jaxcem.CE(population=255)",
        "jaxcem.CE(size=256)",
        "jaxcem.shift()",
        "jaxcem.CE.refit(self)",
        "jaxcem.Status.FLAT = 5",
        "jaxcem tsp: --verbose",
    ],
)
def test_a_broken_line_is_noticed(line):
    with pytest.raises((AssertionError, AttributeError, TypeError)):
        check(line)


def test_every_public_name_is_on_record_with_its_audience():
    on_record = {name_in(line) for line in lines_of(HERE / "interface.txt")}
    public = set(commands())
    for module in MODULES:
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            if isinstance(value, enum.EnumType):
                public |= {f"{name}.{member.name}" for member in value}
                continue
            public.add(name)
            for member, part in vars(value).items() if inspect.isclass(value) else ():
                is_code = inspect.isfunction(part) or isinstance(part, property | classmethod)
                if member[0] != "_" and is_code:
                    public.add(f"{name}.{member}")
    assert public - on_record == set()


def test_released_classes_keep_their_kinds():
    assert isinstance(jaxcem.Auto(), jaxcem.Restarts) and isinstance(jaxcem.SMRAS(), jaxcem.MRAS)
    assert isinstance(jaxcem.MPPI(), jaxcem.CE) and issubclass(jaxcem.ColoredNormal, jaxcem.Normal)
