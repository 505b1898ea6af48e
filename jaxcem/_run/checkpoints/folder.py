"""A folder of checkpoints, written by Orbax. docs/checkpoints.md gives the format."""

import hashlib
import json
import os
import pathlib
import re
import shutil
from typing import Any

import jax
import numpy as np

FORMAT = 1
# Orbax writes under a longer name and renames when all is on disk, so a whole name is a whole save.
_SAVE = re.compile(r"jaxcem-(\d+)(\.orbax-checkpoint-tmp.*)?")


class Folder:
    """Reads the newest save on opening, and raises if the folder holds anything unsound."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise TypeError(f"checkpoint must be the path of a folder, got {path!r}")
        self.path, self._orbax = pathlib.Path(path).expanduser().resolve(), _import_orbax()
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {self.path} is a file")
        self._number = max((int(save[1]) for save in self._saves() if not save[2]), default=0)
        self.header: dict[str, Any] = {}
        self.arrays: dict[str, np.ndarray] = {}
        if self._number:
            self._read()

    @property
    def queues(self) -> int | None:
        return self.header.get("queues")

    @property
    def lanes(self) -> int | None:
        return self.header.get("lanes")

    def save(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Write a new save, and only then remove the older ones."""
        shapes = {name: [array.dtype.name, array.shape] for name, array in arrays.items()}
        header = {"format": FORMAT, **header, "arrays": shapes}
        # Bytes serve every dtype, and arrays of no size, alike.
        content = np.frombuffer(b"".join(array.tobytes() for array in arrays.values()), np.uint8)
        header["sha256"] = _checksum(header, content)
        args = self._orbax.args
        self._checkpointer().save(
            self.path / f"jaxcem-{self._number + 1}",
            args.Composite(
                header=args.JsonSave(header), arrays=args.PyTreeSave({"bytes": content})
            ),
        )
        self._number += 1
        for save in self._saves() if jax.process_index() == 0 else ():
            if int(save[1]) < self._number:
                shutil.rmtree(self.path / save[0], ignore_errors=True)

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"the checkpoint in {self.path} {reason}. It is left as it is; choose another folder, "
            "or remove this one"
        )

    def _saves(self) -> list[re.Match[str]]:
        names = sorted(os.listdir(self.path)) if self.path.exists() else []
        saves = [save for name in names if (save := _SAVE.fullmatch(name))]
        strays = [name for name in names if not name.startswith(".")]
        if strays and not saves:
            raise self.refusal(f"is not one of jaxcem's: the folder holds {strays[0]!r}")
        return saves

    def _read(self) -> None:
        args, place = self._orbax.args, self.path / f"jaxcem-{self._number}"
        try:
            header = json.loads((place / "header" / "metadata").read_bytes())
            version = header["format"]
            if version == FORMAT:
                wanted = args.Composite(arrays=args.PyTreeRestore())
                content = np.asarray(self._checkpointer().restore(place, wanted).arrays["bytes"])
        except Exception as error:
            # Orbax and its storage layer raise many kinds.
            raise self.refusal(f"is damaged ({type(error).__name__} on reading it)") from error
        if version != FORMAT:
            raise self.refusal(f"has the format {version!r}, and this jaxcem reads only {FORMAT}")
        if header.pop("sha256", None) != _checksum(header, content):
            raise self.refusal("is damaged (its checksum does not match)")
        self.header, start = header, 0
        for name, (dtype, shape) in header["arrays"].items():
            array = np.frombuffer(content, dtype, int(np.prod(shape)), start).reshape(shape)
            self.arrays[name], start = array, start + array.nbytes

    def _checkpointer(self) -> Any:
        return self._orbax.Checkpointer(self._orbax.CompositeCheckpointHandler())


def _checksum(header: dict[str, Any], content: np.ndarray) -> str:
    digest = hashlib.sha256(json.dumps(header).encode())
    digest.update(content.data)
    return digest.hexdigest()


def _import_orbax() -> Any:
    try:
        import orbax.checkpoint
    except ImportError as error:
        raise ImportError(
            "checkpoint needs Orbax: install orbax-checkpoint, or the extra 'checkpoint'"
        ) from error
    return orbax.checkpoint
