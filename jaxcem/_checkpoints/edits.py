"""How a user says that an edit changed nothing."""

import os

from jaxcem._checkpoints.folder import Folder

ACCEPTS_EDITS = "accepts_edits"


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
