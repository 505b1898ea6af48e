"""A sweep's runs, saved as they go and found again by their points and keys.

A variant is known by the values that it does not trace, and by a description of the whole call at
two of its points, its witnesses. docs/checkpoints.md gives the format.
"""

import contextlib
import hashlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcem._core.frozen import PyTree, flatten
from jaxcem._numerics import streams
from jaxcem._run.checkpoints.folder import Folder
from jaxcem._run.checkpoints.identity import describe, differences, digest_of
from jaxcem._run.checkpoints.names import by_stored_name
from jaxcem._run.checkpoints.resuming import SaveSchedule
from jaxcem._run.drivers.ledger import Ledger, joined, rows_of
from jaxcem._run.variants import Plan, Variant, run_of

# With a round and a save, less than a minute is lost.
_LONGEST_GAP = 45.0
# A point with a bad value cannot be described, so this many are tried from each end.
_WITNESSES_TRIED = 16
_ID_BYTES = 16

Arrays = dict[str, np.ndarray]


class _Entry(NamedTuple):
    """A stored variant."""

    header: dict[str, Any]
    arrays: Arrays

    def part(self, name: str) -> Arrays:
        prefix = f"{name}/"
        return {k.removeprefix(prefix): x for k, x in self.arrays.items() if k.startswith(prefix)}


class SweepSaver(SaveSchedule):
    """Takes up what the folder holds. Runs that are not in this sweep stay in it."""

    def __init__(self, folder: Folder, plan: Plan, ledgers: list[Ledger]) -> None:
        super().__init__(_LONGEST_GAP)
        self._folder = folder
        self._header: dict[str, Any] = {
            "key": streams.to_words(plan.key).tolist(),
            "axes": sorted(axis.name for axis in plan.axes),
        }
        for name, own in self._header.items():
            if folder.header.get(name, own) != own:
                raise folder.refusal(f"belongs to another sweep, which differs in its {name}")
        whole = _Entry({}, folder.arrays)
        self._others = [
            _Entry(header, whole.part(str(index)))
            for index, header in enumerate(folder.header.get("variants", ()))
        ]
        self._records = [_Record(ledger) for ledger in ledgers]
        _require_names(self._records)
        unmatched = [record for record in self._records if not self._has_resumed(record)]
        for record, entry in itertools.product(unmatched, self._others):
            if record.label == entry.header["label"]:
                where = plan.named(record.ledger.variant.points[0])
                changed = ", ".join(record.differences(entry)[:5])
                raise folder.refusal(
                    f"belongs to another sweep, which at {where} differs in {changed}"
                )

    def offer(self) -> None:
        self._offer(self._save)

    def _save(self) -> None:
        entries = [*(record.entry() for record in self._records), *self._others]
        arrays = {f"{i}/{k}": x for i, entry in enumerate(entries) for k, x in entry.arrays.items()}
        self._folder.save_or_warn(self._header | {"variants": [e.header for e in entries]}, arrays)

    def _has_resumed(self, record: "_Record") -> bool:
        for index, entry in enumerate(self._others):
            if record.label == entry.header["label"] and not record.differences(entry):
                record.resume(self._others.pop(index), self._folder)
                return True
        return False


class _Record:
    """How one ledger is stored."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, variant = ledger, ledger.variant
        self._values = variant.plan.values(variant.points[0])
        self._traced = sorted(axis.name for axis in variant.traced)
        shapes = {name: jax.tree.map(_type_of, self._values[name]) for name in self._traced}
        self.label = digest_of({n: digest_of(x) for n, x in (self._values | shapes).items()})
        self._ids, self.witnesses = _ids(variant, ledger.keys), self._witnessed()
        # Stored runs of this variant that the sweep does not have, by their tables.
        self._strays: dict[str, Arrays] = {}

    def _witnessed(self) -> _Entry:
        variant, arrays = self.ledger.variant, {}
        calls: list[dict[str, str]] = []
        ends = (
            [variant.points, variant.points[::-1]] if len(variant.points) > 1 else [variant.points]
        )
        for points in ends:
            for values, description in itertools.islice(self._describable(points), 1):
                leaves = jax.tree.leaves([values[name] for name in self._traced])
                for place, leaf in enumerate(leaves):
                    arrays[f"witness/{len(calls)}/{place}"] = np.asarray(streams.as_data(leaf))
                calls.append(description)
        return _Entry({"label": self.label, "calls": calls}, arrays)

    def differences(self, entry: _Entry) -> list[str]:
        models, structure = flatten([self._values[name] for name in self._traced])
        changed = []
        for index, stored in enumerate(entry.header["calls"]):
            arrays = entry.part(f"witness/{index}")
            leaves = [_like(model, arrays[str(place)]) for place, model in enumerate(models)]
            values = dict(zip(self._traced, structure.unflatten(leaves), strict=True))
            changed += differences(stored, self._described(self._values | values))
        return list(dict.fromkeys(changed))

    def resume(self, entry: _Entry, folder: Folder) -> None:
        ledger, places = self.ledger, {id_.tobytes(): run for run, id_ in enumerate(self._ids)}

        def own_rows(name: str, like: PyTree) -> tuple[np.ndarray, PyTree]:
            table = entry.part(name)
            runs = np.array([places.get(id_.tobytes(), -1) for id_ in table["#id"]], int)
            self._strays[name], own = rows_of(table, runs < 0), rows_of(table, runs >= 0)
            count = len(own.pop("#id"))
            blank = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((count, *x.shape[1:]), x.dtype), like
            )
            return runs[runs >= 0], folder.filled(blank, own)

        ledger.record(*own_rows("ended", ledger.results))
        ledger.take_up(*own_rows("paused", ledger.paused[1]))

    def entry(self) -> _Entry:
        ledger, (runs, paused) = self.ledger, self.ledger.paused
        is_open, arrays = ~ledger.is_done[runs], dict(self.witnesses.arrays)
        for name, index, rows in (
            ("ended", ledger.is_done, rows_of(ledger.results, ledger.is_done)),
            ("paused", runs[is_open], rows_of(paused, is_open)),
        ):
            table = {"#id": self._ids[index], **by_stored_name(rows)}
            table = joined(table, self._strays[name]) if name in self._strays else table
            arrays |= {f"{name}/{column}": array for column, array in table.items()}
        return _Entry(self.witnesses.header, arrays)

    def _describable(self, points: np.ndarray) -> Iterator[tuple[dict[str, Any], dict[str, str]]]:
        for point in points[:_WITNESSES_TRIED]:
            values = self.ledger.variant.plan.values(point)
            # The sweep gives such a point's runs a status.
            with contextlib.suppress(ValueError, ArithmeticError):
                yield values, self._described(values)

    def _described(self, values: dict[str, Any]) -> dict[str, str]:
        call, hosting = self.ledger.variant.plan.checked(values)
        return describe(call._replace(problem=hosting.given), run_of(call), None)


def _require_names(records: list[_Record]) -> None:
    """A Python function's code cannot be read, so only its name tells it from another."""
    hosted = [r for r in records if r.ledger.variant.hosting and r.ledger.variant.hosting.hosts]
    seen: dict[str, Variant] = {}
    for record in hosted:
        variant = record.ledger.variant
        if (other := seen.setdefault(record.label, variant)) is not variant:
            first, second = (variant.plan.named(each.points[0]) for each in (other, variant))
            raise ValueError(
                f"a checkpoint cannot tell the point {first} from {second}; give the functions "
                "under on_host names of their own, or make the axis one of strings"
            )


def _ids(variant: Variant, keys: np.ndarray) -> np.ndarray:
    """A row of bytes for each run, from its point's traced values and its key."""
    indices = variant.plan.indices(variant.points)
    columns = []
    for axis in sorted(variant.traced, key=lambda axis: axis.name):
        used, places = np.unique(indices[axis.name], return_inverse=True)
        leaves = [np.asarray(streams.as_data(x)) for x in jax.tree.leaves(axis.stacked(used))]
        digests = [_digest(*(leaf[row] for leaf in leaves)) for row in range(len(used))]
        columns.append(np.stack(digests)[places])
    points = [_digest(*row) for row in zip(*columns, strict=True)]
    points = points or [_digest()] * len(variant.points)
    words = np.ascontiguousarray(keys, "<u4").view(np.uint8)
    return np.hstack([np.repeat(points, len(keys), axis=0), np.tile(words, (len(points), 1))])


def _digest(*arrays: np.ndarray) -> np.ndarray:
    content = b"".join(array.tobytes() for array in arrays)
    return np.frombuffer(hashlib.sha256(content).digest()[:_ID_BYTES], np.uint8)


def _type_of(leaf: Any) -> str:
    return f"{getattr(leaf, 'dtype', type(leaf).__name__)}{list(np.shape(leaf))}"


def _like(model: Any, array: np.ndarray) -> Any:
    """A stored number in the type that the grid has."""
    if streams.as_data(model) is not model:
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(model))
    return array.item() if type(model) in (int, float, complex) else array
