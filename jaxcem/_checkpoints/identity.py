"""Whether a checkpoint belongs to this call: which descriptions must match, and how closely."""

import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array

from jaxcem._checkpoints import reading
from jaxcem._checkpoints.description import (
    OBJECTIVE,
    Aliases,
    describe,
    entries_of,
    is_schedule,
    objective_code,
    roundings_of,
    text_of,
)
from jaxcem._checkpoints.folder import Folder
from jaxcem._checkpoints.migrations import Arrays
from jaxcem._checkpoints.names import named_nodes
from jaxcem._checkpoints.rounding import derived_arrays, lookalikes, with_flat_starts
from jaxcem._core.backend import ACCELERATOR, CPU
from jaxcem._core.caching import without_functions
from jaxcem._core.compiling import held_in
from jaxcem._core.frozen import PyTree
from jaxcem._objective.problem import OnHost, Vectorized
from jaxcem._search.call import Call
from jaxcem._search.run import Run

# How the names begin of the digests of traced code, and of all that an edit of the code can change.
_TRACED = "the code "
_CODE = re.compile("|".join([_TRACED, *reading.KINDS, r"(fn|constraint|equality|improve)\b"]))
# These entries decide only which of the others can be compared.
_VERSIONS = "JAX", "jaxcem", "Python"
# In place of the description of what the run itself changes, such as a counter or a log.
_CHANGING = "changes as it runs"

# The names of a start's derived arrays begin with this in a checkpoint.
DERIVED = "derived/"

BUDGETS = ("max_evaluations", "max_steps", "reserve")
# Options that format 1 does not describe, as its runs had them.
_SINCE_FORMAT_1 = {"candidates": "None", "has_aux": "False", "top": "None", "equality": "None"}
_SINCE_FORMAT_1 |= {"method.surrogate": "False"}
# The same for format 2.
_SINCE_FORMAT_2 = {"method.gradients": "False", "method.method.gradients": "False", "loss": "None"}
_SINCE_FORMAT_2 |= {"separation": "None", "noisy.risk": "None", "noisy.has_contest": "True"}
_SINCE_FORMAT_2 |= {"method.clip": "False", "method.method.clip": "False"}
_SINCE_FORMAT_2 |= {
    f"{method}.{name}": "None"
    for method in ("method", "method.method")
    for name in ("min_std", "explore", "annealing", "horizon_annealing")
}


class Identity:
    """A call's description, which matches that of the same call on another kind of device.

    `run_on` traces the call again under a value of `backend.path`.
    """

    def __init__(
        self, call: Call, run: Run, replications: int | None, run_on: Callable[[str | None], Run]
    ) -> None:
        self._call, self._method, self._run_on = call, run.options.method, run_on
        self._derived = derived_arrays("search", call.family)
        self._derived |= derived_arrays("args", tuple(call.problem.args))
        self._derived |= derived_arrays("method", self._method)
        read = self._reading()
        versions = jax.__version__, sys.modules["jaxcem"].__version__, reading.PYTHON
        self.entries = describe(call, run, replications) | read.entries
        self.entries |= dict(zip(_VERSIONS, versions, strict=True))
        self._changing: set[str] = set()
        is_hosted = any(isinstance(f, OnHost) for f in call.problem.functions.values())
        has_own_class = any(isinstance(x, type) for x in _held_in((call.family, self._method)))
        # Whether the traced functions are all the code that the run depends on.
        self._is_all_traced = not (is_hosted or has_own_class or read.is_bound)

    @property
    def to_store(self) -> dict[str, str]:
        return self.entries | dict.fromkeys(sorted(self._changing), _CHANGING)

    def note_changes(self) -> None:
        """What has changed since the run began is the run's own doing, and no longer compared."""
        if self._is_all_traced:
            return
        now = dict(entries_of("args", tuple(self._call.problem.args))) | self._reading().entries
        self._changing |= {name for name, text in now.items() if self.entries.get(name) != text}

    def go_on_from(self, stored: dict[str, str]) -> None:
        self._changing |= {name for name, text in stored.items() if text == _CHANGING}

    @property
    def arrays(self) -> Arrays:
        """To be stored beside the entries."""
        return {DERIVED + name: derived.array for name, derived in self._derived.items()}

    def differences(
        self, stored: dict[str, str], arrays: Arrays, accepts_edits: bool = False
    ) -> list[str]:
        """The names that differ by more than the device and the versions can account for."""
        skipped = _VERSIONS + self._not_comparable(stored)
        stored = {
            name: text
            for name, text in stored.items()
            if not (text == _CHANGING or name.startswith(skipped))
            and not (accepts_edits and _CODE.match(name))
        }
        if not differences(stored, self.entries):
            return []
        rounded = self._rounded(stored, arrays)
        aliases = {self.entries[name]: stored[name] for name in rounded}
        nodes = dict(named_nodes("method", self._method))

        def is_same(name: str) -> bool:
            if name.startswith(OBJECTIVE):
                return stored[name] in self._objective_digests(aliases)
            if is_schedule(name, nodes.get(name)):
                return stored[name] in map(text_of, roundings_of(nodes[name]))
            return name in rounded

        return [name for name in differences(stored, self.entries) if not is_same(name)]

    def _not_comparable(self, stored: dict[str, str]) -> tuple[str, ...]:
        """A trace shows all that matters and no more, but it changes with JAX and with our code."""
        same_jax, same_jaxcem, same_python = (stored.get(n) == self.entries[n] for n in _VERSIONS)
        python = reading.SOURCE if same_python else reading.BYTECODE
        if "jaxcem" in stored and not (same_jax and same_jaxcem):
            return _TRACED, python
        return reading.KINDS if self._is_all_traced else (python,)

    def _reading(self) -> reading.Reading:
        """Of the user's functions, classes and objects."""
        problem = self._call.problem
        objects = [(name, _unwrapped(function)) for name, function in problem.functions.items()]
        for path, leaf in jax.tree.leaves_with_path(tuple(problem.args)):
            if not isinstance(leaf, Array):
                objects.append((f"args{jax.tree_util.keystr(path)}", leaf))
        options, functions = without_functions(self._call.options.tree)
        classes = [x for x in _held_in(options) if isinstance(x, type)]
        objects += [("method", value) for value in (*functions, *classes)]
        objects += [("args", value) for value in _held_in(problem.args)]
        return reading.Reading(objects + [("search", x) for x in _held_in(self._call.family)])

    def _rounded(self, stored: dict[str, str], arrays: Arrays) -> set[str]:
        """The names of the derived arrays that differ, but only by rounding."""
        names = self._derived.keys() & differences(stored, self.entries)
        if all(DERIVED + name in arrays for name in names):
            return {name for name in names if self._derived[name].is_near(arrays[DERIVED + name])}
        arrays = with_flat_starts(arrays)
        return {
            name
            for name in names
            if any(
                text_of(other) == stored[name] and self._derived[name].is_near(other)
                for other in lookalikes(name, self._derived[name].array, arrays)
            )
        }

    def _objective_digests(self, aliases: Aliases) -> Iterator[str]:
        """It may hold derived arrays, and call code of ours that is traced for one path."""
        for run in map(self._run_on, (None, CPU, ACCELERATOR)):
            yield objective_code(run, aliases)[1]
            if aliases:
                yield objective_code(run, {})[1]


def refusal_for(folder: Folder, other: str, names: list[str]) -> ValueError:
    """Of a checkpoint that belongs to another run or sweep, which differs in these."""
    remedy = ". If the edit changes no value, call jaxcem.accept_edits on the folder, once"
    is_edit = all(map(_CODE.match, names))
    return folder.refusal(
        f"belongs to another {other} differs in {', '.join(names[:5])}", remedy if is_edit else ""
    )


def differences(stored: dict[str, str], current: dict[str, str]) -> list[str]:
    """The names that both describe, differently."""
    stored = _SINCE_FORMAT_1 | _SINCE_FORMAT_2 | stored
    return [name for name, text in stored.items() if current.get(name, text) != text]


def steps_allowed(run: dict[str, str], step_cost: int) -> int:
    """By a description's budgets, which end in their numbers."""
    evaluations, steps, reserve = (run[name].split()[-1] for name in BUDGETS)
    limits = [] if steps == "None" else [int(steps)]
    limits += [] if evaluations == "None" else [(int(evaluations) - int(reserve)) // step_cost]
    return min(limits)


def _held_in(tree: PyTree) -> tuple[Any, ...]:
    return held_in(jax.tree.structure(tree))


def _unwrapped(function: Any) -> Any:
    return _unwrapped(function.fn) if isinstance(function, OnHost | Vectorized) else function
