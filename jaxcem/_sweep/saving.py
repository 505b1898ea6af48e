"""A sweep's runs, saved as they go and found again by their points and keys.

Each point is described as one search is, so how the points were grouped plays no part.
docs/checkpoints.md gives the format.
"""

import collections
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcem._checkpoints.description import digest_of
from jaxcem._checkpoints.folder import ACCEPTS_EDITS, Folder
from jaxcem._checkpoints.identity import Identity, refusal_for
from jaxcem._checkpoints.migrations import Arrays, migrated
from jaxcem._checkpoints.names import by_stored_name
from jaxcem._checkpoints.reading import VALUE, Reading
from jaxcem._checkpoints.resuming import SaveSchedule
from jaxcem._checkpoints.rounding import derived_arrays
from jaxcem._core import backend
from jaxcem._core.compiling import is_number
from jaxcem._core.frozen import PyTree
from jaxcem._numerics import streams
from jaxcem._search.run import Run
from jaxcem._sweep import format_3
from jaxcem._sweep.call import SweepCall
from jaxcem._sweep.schedule import SweepSchedule, joined, rows_of
from jaxcem._sweep.variant import run_of

# With a round and a save, less than a minute is lost.
_LONGEST_GAP = 45.0
_TABLES = ("ended", "paused")


class _StoredVariant(NamedTuple):
    header: dict[str, Any]
    arrays: Arrays

    def part(self, name: str) -> Arrays:
        prefix = f"{name}/"
        return {k.removeprefix(prefix): x for k, x in self.arrays.items() if k.startswith(prefix)}


class _Point(NamedTuple):
    # A digest of its values on the axes; and one without what a run may change, or a device round.
    values: str
    label: str
    identity: Identity


class SweepSaver(SaveSchedule):
    """Takes up what the folder holds. Runs that are not in this sweep stay in it."""

    def __init__(self, folder: Folder, sweep: SweepCall, schedules: list[SweepSchedule]) -> None:
        super().__init__(_LONGEST_GAP)
        self._folder, self._sweep, self._schedules = folder, sweep, schedules
        self._header: dict[str, Any] = {
            "key": streams.to_words(sweep.key).tolist(),
            "axes": sorted(axis.name for axis in sweep.axes),
        }
        for name, own in self._header.items():
            if folder.header.get(name, own) != own:
                raise folder.refusal(f"belongs to another sweep, which differs in its {name}")
        self._accepts_edits = folder.header.get(ACCEPTS_EDITS, False)
        self._points = [self._point(sweep.values(point)) for point in sweep.points]
        # By label: the points that no stored one has matched yet, and the others.
        self._open: dict[str, list[int]] = collections.defaultdict(list)
        self._found: dict[str, list[int]] = collections.defaultdict(list)
        for point, each in enumerate(self._points):
            self._open[each.label].append(point)
        # Points whose values are stored with another call, and what differs.
        self._conflicts: dict[int, list[str]] = {}

        whole = _StoredVariant({}, migrated(folder.header, folder.arrays, {}))
        headers = enumerate(folder.header.get("variants", ()))
        entries = [_StoredVariant(header, whole.part(str(index))) for index, header in headers]
        owners = [(self._owners if "points" in e.header else self._old_owners)(e) for e in entries]
        for point, names in self._conflicts.items():
            if point in self._open[self._points[point].label]:
                raise refusal_for(folder, f"sweep, which at {sweep.named(point)}", names)
        strays = map(self._without_own_runs, entries, owners)
        self._others = [e for e in strays if any(len(e.arrays[f"{t}/#id"]) for t in _TABLES)]
        if self._accepts_edits:
            self._save()

    def offer(self, schedule: SweepSchedule) -> None:
        """After a round of this schedule's."""
        if schedule.is_complete:
            self._note_changes(schedule)
        self._offer(functools.partial(self._save, None if schedule.is_complete else schedule))

    def _note_changes(self, schedule: SweepSchedule | None) -> None:
        """Before the next schedule begins, since the call may then set other values."""
        for point in schedule.variant.points if schedule else ():
            self._points[point].identity.note_changes()

    def _save(self, under_way: SweepSchedule | None = None) -> None:
        self._note_changes(under_way)
        entries = [*map(self._entry, self._schedules), *self._others]
        arrays = {f"{i}/{k}": x for i, entry in enumerate(entries) for k, x in entry.arrays.items()}
        self._folder.save_or_warn(self._header | {"variants": [e.header for e in entries]}, arrays)

    def _point(self, values: dict[str, Any]) -> _Point:
        call, hosting, _ = self._sweep.tolerated(values)

        def run_on(path: str | None) -> Run:
            with backend.path(path):
                return run_of(call)

        identity = Identity(call._replace(problem=hosting.given), run_of(call), None, run_on)
        leaves = jax.tree.leaves_with_path(values)
        objects = [
            (jax.tree_util.keystr(p), x) for p, x in leaves if not (is_number(x) or callable(x))
        ]
        fields = {k: x for k, x in Reading(objects).entries.items() if k.startswith(VALUE)}
        label = digest_of(values, left_out=derived_arrays("", values))
        return _Point(digest_of((values, fields)), label, identity)

    def _owners(self, entry: _StoredVariant) -> dict[bytes, int]:
        """Today's point for each of the entry's ids that has one."""
        derived: dict[int, Arrays] = collections.defaultdict(dict)
        for name, array in entry.part("point").items():
            number, _, rest = name.partition("/")
            derived[int(number)][rest] = array
        owners = {}
        for index, stored in enumerate(entry.header["points"]):
            call = {k: x for k, x in (entry.header["call"] | stored["call"]).items() if x}
            if (point := self._match(stored, call, derived[index])) is not None:
                self._points[point].identity.go_on_from(call)
                self._note_found(point)
                owners[_id(index)] = point
        return owners

    def _match(self, stored: dict[str, Any], call: dict[str, str], arrays: Arrays) -> int | None:
        changed = {}
        for point in (*self._open[stored["label"]], *self._found[stored["label"]]):
            values, _, identity = self._points[point]
            if not (names := identity.differences(call, arrays)):
                return point
            if values == stored["values"]:
                changed[point] = names
        for point in sorted(changed, key=lambda point: len(changed[point])):
            identity = self._points[point].identity
            if self._accepts_edits and not identity.differences(call, arrays, accepts_edits=True):
                return point
        self._conflicts |= changed
        return None

    def _note_found(self, point: int) -> None:
        if point in self._open[label := self._points[point].label]:
            self._open[label].remove(point)
            self._found[label].append(point)

    @functools.cached_property
    def _old_groups(self) -> dict[str, list[format_3.Group]]:
        return format_3.groups_by_label(self._sweep)

    def _old_owners(self, entry: _StoredVariant) -> dict[bytes, int]:
        sweep, calls = self._sweep, entry.header["calls"]
        runs = entry.part("ended") | entry.part("paused")
        for group in self._old_groups.get(entry.header["label"], ()):
            if not format_3.can_be_trusted(sweep, group):
                continue
            witnesses = format_3.witnesses(sweep, group, entry.part, len(calls))
            names = []
            for call, values in zip(calls, witnesses, strict=True):
                names += self._point(values).identity.differences(call, runs, self._accepts_edits)
            if not names:
                for point in group[0]:
                    self._note_found(point)
                return format_3.points_by_id(sweep, group)
            self._conflicts.setdefault(group[0][0], list(dict.fromkeys(names)))
        return {}

    def _without_own_runs(self, entry: _StoredVariant, owners: dict[bytes, int]) -> _StoredVariant:
        """Those go to their schedules."""
        arrays, size = dict(entry.arrays), format_3.ID_BYTES
        keys = {row.tobytes(): index for index, row in enumerate(_bytes(self._schedules[0].keys))}
        for name in _TABLES:
            table = entry.part(name)
            ids = [id_.tobytes() for id_ in table["#id"]]
            points = np.array([owners.get(id_[:size], -1) for id_ in ids], int)
            replications = np.array([keys.get(id_[size:], -1) for id_ in ids], int)
            points[replications < 0] = -1
            for schedule in self._schedules:
                if (is_own := np.isin(points, schedule.variant.points)).any():
                    places = np.searchsorted(schedule.variant.points, points[is_own])
                    runs = places * len(keys) + replications[is_own]
                    self._hand_over(schedule, name, runs, rows_of(table, is_own))
            arrays |= {f"{name}/{column}": x for column, x in rows_of(table, points < 0).items()}
        return _StoredVariant(entry.header, arrays)

    def _hand_over(
        self, schedule: SweepSchedule, name: str, runs: np.ndarray, table: Arrays
    ) -> None:
        if name == "ended":
            runs, table = format_3.without_unchecked(runs, table)

        def filled(like: PyTree) -> PyTree:
            shapes = (lambda x: jax.ShapeDtypeStruct((len(runs), *x.shape[1:]), x.dtype), like)
            columns = {column: x for column, x in table.items() if column != "#id"}
            return self._folder.filled(jax.tree.map(*shapes), columns)

        paused = schedule.paused
        if name == "ended":
            schedule.record(runs, filled(schedule.results))
        else:
            paused = joined(paused, (runs, filled(paused[1])))
        _, firsts = np.unique(paused[0], return_index=True)
        schedule.resume(*rows_of(paused, np.sort(firsts[~schedule.is_done[paused[0][firsts]]])))

    def _entry(self, schedule: SweepSchedule) -> _StoredVariant:
        (paused_runs, paused), count = schedule.paused, len(schedule.keys)
        is_open, arrays = ~schedule.is_done[paused_runs], Arrays()
        runs = np.nonzero(schedule.is_done)[0], paused_runs[is_open]
        tables = rows_of(schedule.results, schedule.is_done), rows_of(paused, is_open)
        begun = np.unique(np.concatenate(runs) // count)
        for name, own, rows in zip(_TABLES, runs, tables, strict=True):
            indices = b"".join(map(_id, np.searchsorted(begun, own // count).tolist()))
            ids = np.frombuffer(indices, np.uint8).reshape(-1, format_3.ID_BYTES)
            table = {"#id": np.hstack([ids, _bytes(schedule.keys)[own % count]])}
            arrays |= {f"{name}/{k}": x for k, x in (table | by_stored_name(rows)).items()}
        first: dict[str, str] = {}
        points = []
        for index, point in enumerate(schedule.variant.points[begun]):
            values, label, identity = self._points[point]
            call = identity.to_store
            first = first or call
            changes = {k: call.get(k) for k in first | call if call.get(k) != first.get(k)}
            points.append({"values": values, "label": label, "call": changes})
            arrays |= {f"point/{index}/{k}": x for k, x in identity.arrays.items()}
        return _StoredVariant({"call": first, "points": points}, arrays)


def _id(index: int) -> bytes:
    return index.to_bytes(format_3.ID_BYTES, "little")


def _bytes(keys: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(keys, "<u4").view(np.uint8)
