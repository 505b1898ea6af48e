"""A folder of checkpoints, written by Orbax. docs/checkpoints.md gives the format."""

import contextlib
import errno
import glob
import hashlib
import json
import os
import pathlib
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Awaitable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcem._checkpoints.migrations import FORMAT
from jaxcem._checkpoints.names import by_stored_name
from jaxcem._checkpoints.old_surrogate import with_current_surrogate
from jaxcem._core import checks
from jaxcem._core.frozen import PyTree

# Orbax writes under a longer name and renames when all is on disk, so a whole name is a whole save.
_SAVE = re.compile(r"jaxcem-(\d+)(\.orbax-checkpoint-tmp.*)?")
_URL = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+://")
# What file systems put in an empty volume.
_HOUSEKEEPING = ("lost+found", "System Volume Information", "$RECYCLE.BIN", "Thumbs.db")
ACCEPTS_EDITS = "accepts_edits"
_KINDS = {"search": "a run of minimize", "state": "a state of ask and tell", "sweep": "a sweep"}


class Folder:
    """Reads the newest save on opening, and raises if the folder holds anything unsound."""

    def __init__(self, path: str | os.PathLike[str], kind: str | None = "search") -> None:
        """With no `kind`, any is opened."""
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise TypeError(f"checkpoint must be the path of a folder, got {path!r}")
        if _URL.match(os.fspath(path)) or re.match(r"(gs|s3):/", os.fspath(path)):
            raise ValueError(f"checkpoint must be a local or mounted folder, got the URL {path!r}")
        self.path, self._orbax = pathlib.Path(path).expanduser().resolve(), _import_orbax()
        nearest = next(place for place in (self.path, *self.path.parents) if place.exists())
        if not nearest.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {nearest} is a file")
        numbers = sorted(int(save[1]) for save in self._saves() if not save[2])
        self._number = max(numbers, default=0)
        self._kind, self._has_warned = kind, False
        self.header: dict[str, Any] = {}
        self.arrays: dict[str, np.ndarray] = {}
        if self._number:
            self._read_newest(numbers)
            # Format 1 had only searches.
            found = self._kind = self.header.get("kind", "search")
            if kind and found != kind:
                raise self.refusal(f"holds {_KINDS[found]}, not {_KINDS[kind]}")

    def save(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Write a new save, and remove the older ones only once it is on the disk."""
        shapes = {name: [array.dtype.name, array.shape] for name, array in arrays.items()}
        header = {"format": FORMAT, "kind": self._kind, **header, "arrays": shapes}
        # Bytes serve every dtype, and arrays of no size, alike.
        content = np.frombuffer(b"".join(array.tobytes() for array in arrays.values()), np.uint8)
        header["sha256"] = _checksum(header, content)
        items = {"header": _Header(header), "arrays": {"bytes": content}}
        with _uninterrupted():
            try:
                place, is_safe = self.path / f"jaxcem-{self._number + 1}", False
                self._orbax.save_checkpointables(place, items)
                self._number += 1
                _flush(place)
                is_safe = True
            finally:
                for save in self._saves() if jax.process_index() == 0 else ():
                    if save[2] or (is_safe and int(save[1]) < self._number):
                        shutil.rmtree(self.path / save[0], ignore_errors=True)

    def save_or_warn(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        try:
            self.save(header, arrays)
        except Exception as error:
            # The search is worth more than its save. A full disk comes as one of many kinds.
            if not self._has_warned:
                checks.warn(f"the search goes on, but a save in {self.path} failed: {error}")
            self._has_warned = True

    def filled(self, blank: PyTree, arrays: dict[str, np.ndarray]) -> PyTree:
        """A tree like `blank` that holds these arrays, or a refusal if they do not fit it."""
        wanted = by_stored_name(blank)
        arrays = with_current_surrogate(arrays, wanted)
        ours, theirs = (
            {(name, array.shape, array.dtype) for name, array in named.items()}
            for named in (wanted, arrays)
        )
        if ours != theirs:
            name = min(entry[0] for entry in ours ^ theirs)
            raise self.refusal(f"belongs to another run, whose state differs in {name}")
        return jax.tree.unflatten(jax.tree.structure(blank), (arrays[name] for name in wanted))

    def refusal(self, reason: str, remedy: str = "") -> ValueError:
        return ValueError(
            f"the checkpoint in {self.path} {reason}. It is left as it is; choose another folder, "
            f"or remove this one{remedy}"
        )

    def _saves(self) -> list[re.Match[str]]:
        names = sorted(os.listdir(self.path)) if self.path.exists() else []
        saves = [save for name in names if (save := _SAVE.fullmatch(name))]
        strays = [name for name in names if name[0] != "." and name not in _HOUSEKEEPING]
        if strays and not saves:
            raise self.refusal(f"is not one of jaxcem's: the folder holds {strays[0]!r}")
        return saves

    def _read_newest(self, numbers: list[int]) -> None:
        """A loss of power can leave the newest save torn, and then the one before it remains."""
        try:
            self._read(numbers[-1])
        except _Damaged as error:
            if len(numbers) == 1:
                raise self.refusal(str(error)) from error.__cause__
            self._read_newest(numbers[:-1])
            checks.warn(f"the last save in {self.path} {error}, so an earlier one is used")

    def _read(self, number: int) -> None:
        place = self.path / f"jaxcem-{number}"
        try:
            header = json.loads((place / "header" / "metadata").read_bytes())
            version = header["format"]
            if is_known := version in range(1, FORMAT + 1):
                with _readable(place) as readable:
                    loaded = self._orbax.load_checkpointables(readable, {"arrays": None})
                content = np.asarray(loaded["arrays"]["bytes"])
        except Exception as error:
            # Orbax and its storage layer raise many kinds.
            raise _Damaged(f"is damaged ({type(error).__name__} on reading it)") from error
        if not is_known:
            raise self.refusal(f"has the format {version!r}, and this jaxcem reads 1 to {FORMAT}")
        if header.pop("sha256", None) != _checksum(header, content):
            raise _Damaged("is damaged (its checksum does not match)")
        self.header, start = header, 0
        for name, (dtype, shape) in header["arrays"].items():
            array = np.frombuffer(content, dtype, int(np.prod(shape)), start).reshape(shape)
            self.arrays[name], start = array, start + array.nbytes


class _Damaged(Exception):
    """Its text goes on from "the checkpoint"."""


class _Header:
    """Plain JSON at the same place in every format, so that any release can read the version."""

    def __init__(self, header: dict[str, Any]) -> None:
        self._text = json.dumps(header)

    async def save(self, directory: Any) -> Awaitable[None]:
        async def write() -> None:
            place = await directory.await_creation()
            if jax.process_index() == 0:
                (place / "metadata").write_text(self._text)

        return write()

    async def load(self, directory: Any) -> Awaitable[None]:
        raise NotImplementedError("Folder reads the header itself, before it knows the format")


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C waits for the end of the block, since Orbax's threads would write on without it."""
    usual, waiting = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return
    signal.signal(signal.SIGINT, lambda *caught: waiting.append(caught))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if waiting:
            usual(*waiting[0])


@contextlib.contextmanager
def _readable(place: pathlib.Path) -> Iterator[pathlib.Path]:
    """Orbax takes a path for a pattern. With a `[` in it, it finds no files to index as it saves.

    Such a save is read from a copy, in which the one writer's own index serves for the whole.
    """
    if glob.escape(str(place)) == str(place) and (place / "arrays" / "manifest.ocdbt").exists():
        yield place
        return
    with tempfile.TemporaryDirectory() as scratch:
        arrays = shutil.copytree(place, pathlib.Path(scratch) / place.name) / "arrays"
        if not (arrays / "manifest.ocdbt").exists():
            shutil.copytree(arrays / "ocdbt.process_0", arrays, dirs_exist_ok=True)
        yield arrays.parent


def _flush(place: pathlib.Path) -> None:
    """Wait until the disk holds a folder's files, and its name."""
    for path in (*place.rglob("*"), place, place.parent) if jax.process_index() == 0 else ():
        try:
            descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        except PermissionError:
            # Windows opens no folder, and needs none flushed.
            continue
        try:
            os.fsync(descriptor)
        except OSError as error:
            # Some network file systems have no such call.
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
                raise
        finally:
            os.close(descriptor)


def _checksum(header: dict[str, Any], content: np.ndarray) -> str:
    digest = hashlib.sha256(json.dumps(header).encode())
    digest.update(content.data)
    return digest.hexdigest()


def _import_orbax() -> Any:
    try:
        from orbax.checkpoint import v1
    except ImportError as error:
        raise ImportError(
            "checkpoint needs Orbax: install orbax-checkpoint, or the extra 'checkpoint'"
        ) from error
    return v1


def accept_edits(folder: str | os.PathLike[str]) -> None:
    """Let the next search or sweep resume from this folder although its functions have changed.

    Call it once, after an edit that leaves their values as they were. That call's code, and what
    the code reads, are then the ones that later calls are compared with. The key, the start, the
    options and the numbers in `args` must still agree.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     options = dict(key=jax.random.key(0), method=jaxcem.CE(), checkpoint=folder)
        ...     first = jaxcem.minimize(lambda x: x * x, 1.0, max_steps=2, **options)
        ...     jaxcem.accept_edits(folder)
        ...     second = jaxcem.minimize(lambda x: x**2, 1.0, max_steps=3, **options)
        >>> int(second.steps)
        3
    """
    opened = Folder(folder, None)
    if not opened.header:
        raise FileNotFoundError(f"nothing has been saved in {opened.path}")
    opened.save(opened.header | {ACCEPTS_EDITS: True}, opened.arrays)
