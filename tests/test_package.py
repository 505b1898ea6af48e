import enum
import inspect
import pathlib
import re
import subprocess
import sys

import jaxcem
import jaxcem.plot
from jaxcem._cli.main import make_parser

LAYERS = ["_cli", "plot", "io", "problems", "_rare", "_run", "_methods", "_families", "_numerics"]


def test_imports_point_down_only():
    root = pathlib.Path(jaxcem.__file__).parent
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        if layer in LAYERS[1:]:
            used = re.findall(r"^\s*(?:from|import) jaxcem\.?(\w*)", path.read_text(), re.MULTILINE)
            assert set(used) <= set(LAYERS[LAYERS.index(layer) :]), path


def test_importing_changes_no_setting_starts_no_backend_and_loads_no_extra():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxcem
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "sklearn", "gymnax", "orbax", "tqdm"} & sys.modules.keys()
assert jaxcem.plot.convergence
jax.config.update("jax_num_cpu_devices", 3)
print(jax.device_count("cpu"))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "3\n"


def public_interface():
    """A line for each public name, member and flag, with its parameters and their defaults."""
    for module in (jaxcem, jaxcem.io, jaxcem.plot, jaxcem.problems):
        for name in module.__all__:
            yield from described(f"{module.__name__}.{name}", getattr(module, name))
    (commands,) = (action.choices for action in make_parser()._actions if action.choices)
    for name, parser in commands.items():
        flags = (action.option_strings or [action.dest] for action in parser._actions)
        yield f"jaxcem {name}: {' '.join(flag[-1] for flag in flags)}"


def described(name, value):
    if inspect.isclass(value) and issubclass(value, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif inspect.isfunction(value) or (inspect.isclass(value) and not issubclass(value, Exception)):
        signature = inspect.signature(value)
        plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
        yield f"{name}{inspect.Signature(plain)}"
        for member, part in vars(value).items() if inspect.isclass(value) else ():
            if member[0] != "_" and (
                inspect.isfunction(part) or isinstance(part, property | classmethod)
            ):
                yield from described(f"{name}.{member}", getattr(part, "__func__", part))
    else:
        yield name


def test_the_public_interface_is_the_one_on_record():
    # Programs are written against these lines: add to them, but remove or change none.
    on_record = pathlib.Path(__file__).with_name("interface.txt").read_text()
    assert list(public_interface()) == on_record.splitlines()


def test_the_reference_names_everything_public():
    page = (pathlib.Path(__file__).parents[1] / "docs" / "reference.md").read_text()
    for module in (jaxcem, jaxcem.io, jaxcem.plot, jaxcem.problems):
        assert [name for name in module.__all__ if not re.search(rf"`[\w.]*\b{name}\b", page)] == []


def test_no_method_names_a_family():
    for path in (pathlib.Path(jaxcem.__file__).parent / "_methods").glob("*.py"):
        imported = set(re.findall(r"from jaxcem\._families\.(\w+)", path.read_text()))
        assert imported <= {"base", "product"} and "isinstance(family" not in path.read_text()
