"""What a piece of Python code takes from outside itself, as its bytecode tells."""

import bisect
import dis
import functools
import hashlib
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

# From a variable to the part of it that is used. An attribute is its name, and an item with a
# constant key is that key in a tuple. `WRITTEN` ends the route to a part that is only assigned to.
Route = tuple[Any, ...]
WRITTEN = None

_NO_EFFECT = ("NOP", "RESUME", "EXTENDED_ARG", "NOT_TAKEN")
_JUMPS = {*dis.hasjrel, *dis.hasjabs}


class Uses(NamedTuple):
    """Of a code object and of all that is defined inside it."""

    # The same for the same instructions, wherever they stand in whichever file.
    digest: str
    # Each is a name with the routes from it.
    globals: tuple[tuple[str, tuple[Route, ...]], ...]
    free: tuple[tuple[str, tuple[Route, ...]], ...]
    # The routes from the first argument, which in a method is its object.
    first: tuple[Route, ...]
    # Relative names begin with their dots.
    imports: tuple[str, ...]
    # Every global's and attribute's name, and every kind of instruction.
    words: frozenset[str]
    strings: tuple[str, ...]


class _Instruction(NamedTuple):
    name: str
    argument: Any
    place: Any


@functools.lru_cache(maxsize=4096)
def uses_of(code: types.CodeType) -> Uses:
    nested = list(map(_instructions, _with_nested(code)))
    every = [each for instructions in nested for each in instructions]
    loads = {load for instructions in nested for load in _loads(instructions)}
    words = frozenset(each.name for each in every).union(*(c.co_names for c in _with_nested(code)))

    def routes(is_global: bool) -> dict[str, tuple[Route, ...]]:
        found: dict[str, tuple[Route, ...]] = {}
        for kind, name, route in sorted(loads, key=repr):
            is_within = any((kind, name, route[:size]) in loads for size in range(len(route)))
            if kind == is_global and not is_within:
                found[name] = *found.get(name, ()), route
        return found

    local, first = routes(False), code.co_varnames[: min(code.co_argcount, 1)]
    # These reach an argument without naming it.
    is_hidden = not first or not words.isdisjoint(("super", "locals", "vars", "eval"))
    strings = (each.argument for each in every if each.name == "LOAD_CONST")
    return Uses(
        hashlib.sha256(repr(list(map(_outline, _with_nested(code), nested))).encode()).hexdigest(),
        tuple(routes(True).items()),
        tuple((name, local[name]) for name in sorted(code.co_freevars) if name in local),
        ((),) if is_hidden else local.get(first[0], ()),
        tuple(name for instructions in nested for name in _imports(instructions)),
        words,
        tuple(sorted({text for text in strings if isinstance(text, str)})),
    )


def _with_nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_nested(constant)


def _instructions(code: types.CodeType) -> list[_Instruction]:
    """In a form that depends on neither the layout of the source nor much on Python's version."""
    found, offsets, cells = [], [], {*code.co_cellvars, *code.co_freevars}
    for each in dis.get_instructions(code):
        name, argument = each.opname.replace("_BORROW", ""), each.argval
        if each.opcode in dis.hasconst:
            argument = code.co_consts[each.arg or 0]
        if name == "BINARY_OP" and each.argrepr == "[]":
            name = "BINARY_SUBSCR"
        parts = [("LOAD_CONST" if name == "LOAD_SMALL_INT" else name, argument)]
        if name.count("_FAST") == 2:
            parts = list(zip(name.replace("FAST_", "FAST ").split(), argument, strict=True))
        for kind, operand in parts if name not in _NO_EFFECT else ():
            # To load a cell itself is to hand it to a nested function, which has its own loads.
            is_cell = kind == "LOAD_FAST" and operand in cells
            found.append(_Instruction("LOAD_CLOSURE" if is_cell else kind, operand, each.positions))
            offsets.append(each.offset)
    index = functools.partial(bisect.bisect_left, offsets)
    for entry in dis.Bytecode(code).exception_entries:  # type: ignore[attr-defined]
        span = index(entry.start), index(entry.end), index(entry.target)
        found.append(_Instruction("EXCEPT", span, None))
    return [
        each._replace(argument=index(each.argument)) if dis.opmap.get(each.name) in _JUMPS else each
        for each in found
    ]


def _outline(code: types.CodeType, instructions: list[_Instruction]) -> Any:
    def shown(argument: Any) -> Any:
        if isinstance(argument, frozenset):
            return sorted(map(repr, argument))
        return "code" if isinstance(argument, types.CodeType) else argument

    counts = code.co_posonlyargcount, code.co_argcount, code.co_kwonlyargcount
    return counts, code.co_varnames, [(each.name, shown(each.argument)) for each in instructions]


def _loads(instructions: list[_Instruction]) -> Iterator[tuple[bool, str, Route]]:
    """For each load of a variable: whether it is global, its name, and the route taken from it."""
    # In `count += 1` the load and the store have one place in the source.
    stores = {each.place for each in instructions if each.name.startswith("STORE_")}
    stores = {place for place in stores if place and place.col_offset is not None}
    steps = [each for each in instructions if each.name != "COPY"]
    for index, each in enumerate(steps):
        is_global = each.name in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
        is_local = each.name.startswith("LOAD_") and ("FAST" in each.name or "DEREF" in each.name)
        if (is_global or is_local) and each.place not in stores:
            yield is_global, each.argument, _route(steps, index, stores)


def _route(steps: list[_Instruction], index: int, stores: set[Any]) -> Route:
    route: list[Any] = []
    while steps[index].place not in stores:
        after = steps[index + 1]
        if after.name in ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR"):
            route.append(after.argument)
            index += 1
        elif (
            after.name == "LOAD_CONST"
            and type(after.argument) in (int, str)
            and steps[index + 2].name in ("BINARY_SUBSCR", "STORE_SUBSCR")
        ):
            route.append((after.argument,))
            index += 2
        else:
            return tuple(route)
        if steps[index].name.startswith("STORE_"):
            break
    return *route, WRITTEN


def _imports(instructions: list[_Instruction]) -> Iterator[str]:
    for index, each in enumerate(instructions):
        if each.name == "IMPORT_NAME":
            level, names = (before.argument for before in instructions[index - 2 : index])
            yield (module := "." * level + each.argument)
            # What is imported from a package may be a module that it has not loaded yet.
            yield from (module + "." * bool(each.argument) + name for name in names or ())
