"""Saving and loading the state of an ask and tell loop."""

import os

import jax
import jax.numpy as jnp

from jaxcem._checkpoints.description import kinds_in
from jaxcem._checkpoints.folder import Folder
from jaxcem._checkpoints.identity import differences
from jaxcem._checkpoints.migrations import migrated
from jaxcem._checkpoints.names import by_stored_name
from jaxcem._core import backend, checks
from jaxcem._methods.state import State
from jaxcem._methods.telling import with_room


def save_state(folder: str | os.PathLike[str], state: State) -> None:
    """Save a state of ask and tell, in the checkpoint format that later releases also read.

    An earlier state in the folder is removed once this one is whole. This needs Orbax.

    Examples:
        >>> import tempfile
        >>> method, search = jaxcem.CE(), jaxcem.Uniform(0.0, 1.0)
        >>> state = method.tell(method.init(search, jax.random.key(0)), jnp.array([0.5]), [3.0])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxcem.save_state(folder, state)
        ...     state = jaxcem.load_state(folder, like=method.init(search, jax.random.key(0)))
        >>> float(state.best_value)
        3.0
    """
    _check("state", state)
    if not checks.is_concrete(state):
        raise TypeError("save_state writes files, so it cannot be used under jit, vmap or grad")
    Folder(folder, "state").save({"run": kinds_in(state)}, jax.device_get(by_stored_name(state)))


@backend.without_nan_checks
def load_state(folder: str | os.PathLike[str], like: State) -> State:
    """The state that `save_state` last put in a folder.

    Args:
        folder: Where it was saved. If nothing was, this raises `FileNotFoundError`.
        like: Any state of the same method and search space, such as `method.init(search, key)`.
            It gives the classes, which are not stored; none of its numbers is kept.

    Examples:
        >>> import tempfile
        >>> first = jaxcem.CE().init(jaxcem.Normal(5.0), jax.random.key(0))
        >>> blank = jaxcem.CE().init(jaxcem.Normal(0.0), jax.random.key(1))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxcem.save_state(folder, first)
        ...     float(jaxcem.load_state(folder, like=blank).distribution.mean)
        5.0
    """
    _check("like", like)
    opened = Folder(folder, "state")
    if not opened.header:
        raise FileNotFoundError(f"no state has been saved in {opened.path}")
    if names := differences(opened.header["run"], kinds_in(like)):
        raise opened.refusal(f"belongs to another run, which differs in {', '.join(names[:5])}")
    if (stored := opened.arrays.get("inbox.rows.violations")) is not None:
        like = with_room(like, stored.shape[-1])
    arrays = migrated(opened.header, opened.arrays, by_stored_name(like))
    return jax.tree.map(jnp.asarray, opened.filled(like, arrays))


def _check(name: str, state: State) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"{name} must be a State, from init, ask or tell, got {type(state).__name__}"
        )
