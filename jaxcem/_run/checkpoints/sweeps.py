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

from jaxcem._core import backend
from jaxcem._core.frozen import PyTree, flatten
from jaxcem._numerics import streams
from jaxcem._run.checkpoints.folder import Folder
from jaxcem._run.checkpoints.identity import Aliases, Identity, digest_of
from jaxcem._run.checkpoints.names import by_stored_name
from jaxcem._run.checkpoints.resuming import SaveSchedule
from jaxcem._run.checkpoints.rounding import Derived, derived_arrays
from jaxcem._run.drivers.axis import Axis
from jaxcem._run.drivers.ledger import Ledger, joined, rows_of
from jaxcem._run.run import Run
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

    def beside_call(self, index: int) -> Arrays:
        """The derived arrays of a witness. Before format 4 only the runs can show them."""
        return self.part(f"witness/{index}") | self.part("ended") | self.part("paused")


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
        # Exact labels go first, since two variants may themselves differ only by rounding.
        unmatched = [r for r in unmatched if not self._has_resumed(r, allows_rounding=True)]
        for record, entry in itertools.product(unmatched, self._others):
            if entry.header["label"] in (record.label, record.label_beside(entry)):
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

    def _has_resumed(self, record: "_Record", allows_rounding: bool = False) -> bool:
        for index, entry in enumerate(self._others):
            label = record.label_beside(entry) if allows_rounding else record.label
            if label == entry.header["label"] and not record.differences(entry):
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
        self._labelled = self._values | shapes
        self.label = self._label({})
        self._has_derived_label = bool(derived_arrays("", self._labelled))
        axes = sorted(variant.traced, key=lambda axis: axis.name)
        self._axes = [_AxisIds(variant, axis) for axis in axes]
        self._ids = _ids(variant, self._axes, ledger.keys)
        self._identities: list[Identity] = []
        self.witnesses = self._witnessed()
        # Stored runs of this variant that the sweep does not have, by their tables.
        self._strays: dict[str, Arrays] = {}

    def label_beside(self, entry: _Entry) -> str:
        """The label that it would have on the device that saved this entry."""
        if not (self._has_derived_label and self._identities and entry.header["calls"]):
            return self.label
        stored = entry.header["calls"][0]
        return self._label(self._identities[0].aliases(stored, entry.beside_call(0)))

    def _label(self, aliases: Aliases) -> str:
        return digest_of({name: digest_of(x, aliases) for name, x in self._labelled.items()})

    def _witnessed(self) -> _Entry:
        variant, arrays = self.ledger.variant, {}
        calls: list[dict[str, str]] = []
        ends = (
            [variant.points, variant.points[::-1]] if len(variant.points) > 1 else [variant.points]
        )
        for points in ends:
            for values, identity in itertools.islice(self._describable(points), 1):
                leaves = jax.tree.leaves([values[name] for name in self._traced])
                for place, leaf in enumerate(leaves):
                    arrays[f"witness/{len(calls)}/{place}"] = np.asarray(streams.as_data(leaf))
                arrays |= {f"witness/{len(calls)}/{k}": x for k, x in identity.arrays.items()}
                calls.append(identity.entries)
                self._identities.append(identity)
        return _Entry({"label": self.label, "calls": calls}, arrays)

    def differences(self, entry: _Entry) -> list[str]:
        models, structure = flatten([self._values[name] for name in self._traced])
        changed = []
        for index, stored in enumerate(entry.header["calls"]):
            arrays = entry.part(f"witness/{index}")
            leaves = [_like(model, arrays[str(place)]) for place, model in enumerate(models)]
            values = dict(zip(self._traced, structure.unflatten(leaves), strict=True))
            identity = self._described(self._values | values)
            changed += identity.differences(stored, entry.beside_call(index))
        return list(dict.fromkeys(changed))

    def resume(self, entry: _Entry, folder: Folder) -> None:
        ledger = self.ledger
        for place, axis in enumerate(self._axes):
            axis.adopt(entry.part(f"axis/{place}"))
        self._ids = _ids(ledger.variant, self._axes, ledger.keys)
        places = {id_.tobytes(): run for run, id_ in enumerate(self._ids)}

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
        for place, axis in enumerate(self._axes):
            arrays |= {f"axis/{place}/{column}": array for column, array in axis.table.items()}
        return _Entry(self.witnesses.header, arrays)

    def _describable(self, points: np.ndarray) -> Iterator[tuple[dict[str, Any], Identity]]:
        for point in points[:_WITNESSES_TRIED]:
            values = self.ledger.variant.plan.values(point)
            # The sweep gives such a point's runs a status.
            with contextlib.suppress(ValueError, ArithmeticError):
                yield values, self._described(values)

    def _described(self, values: dict[str, Any]) -> Identity:
        call, hosting = self.ledger.variant.plan.checked(values)

        def run_on(path: str | None) -> Run:
            with backend.path(path):
                return run_of(call)

        return Identity(call._replace(problem=hosting.given), run_of(call), None, run_on)


class _AxisIds:
    """A digest for each value of a traced axis that a variant uses.

    A family keeps the digest that it was first saved under, whichever device has made it since.
    """

    def __init__(self, variant: Variant, axis: Axis) -> None:
        indices = variant.plan.indices(variant.points)[axis.name]
        used, self.by_point = np.unique(indices, return_inverse=True)
        stacked = axis.stacked(used)
        leaves = {k: np.asarray(streams.as_data(x)) for k, x in by_stored_name((stacked,)).items()}
        self.digests = _digests(list(leaves.values()), len(used))
        self._derived: list[dict[str, Derived]] = []
        # A row for each value: its digest, its derived arrays, and a digest of its other arrays.
        self.table: Arrays = {}
        if names := derived_arrays("", (axis.values[used[0]],)).keys():
            self._derived = [derived_arrays("", (axis.values[index],)) for index in used]
            others = _digests([x for name, x in leaves.items() if name not in names], len(used))
            self.table = {"#id": self.digests, "#others": others} | {n: leaves[n] for n in names}

    def adopt(self, stored: Arrays) -> None:
        """Take the digests of the stored values that differ from these only by rounding."""
        if not stored or stored.keys() != self.table.keys():
            return
        own, theirs = (table["#id"].view(f"V{_ID_BYTES}").ravel() for table in (self.table, stored))
        is_new, is_free = ~np.isin(own, theirs), ~np.isin(theirs, own)
        self.digests = self.digests.copy()
        for index in np.nonzero(is_new)[0]:
            is_alike = (stored["#others"] == self.table["#others"][index]).all(axis=1)
            for row in np.nonzero(is_free & is_alike)[0]:
                if all(x.is_near(stored[name][row]) for name, x in self._derived[index].items()):
                    self.digests[index] = stored["#id"][row]
                    is_new[index] = is_free[row] = False
                    break
        self.table = joined(stored, rows_of(self.table, is_new))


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


def _ids(variant: Variant, axes: list[_AxisIds], keys: np.ndarray) -> np.ndarray:
    """A row of bytes for each run, from its point's traced values and its key."""
    columns = [axis.digests[axis.by_point] for axis in axes]
    points = [_digest(*row) for row in zip(*columns, strict=True)]
    points = points or [_digest()] * len(variant.points)
    words = np.ascontiguousarray(keys, "<u4").view(np.uint8)
    return np.hstack([np.repeat(points, len(keys), axis=0), np.tile(words, (len(points), 1))])


def _digests(leaves: list[np.ndarray], rows: int) -> np.ndarray:
    return np.stack([_digest(*(leaf[row] for leaf in leaves)) for row in range(rows)])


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
