"""A surrogate as formats 2 and 3 stored it: one length for all variables, and no global stage.

This migration needs the shapes that the call expects, which a sweep knows only as it fills a run.
"""

import re
from typing import Any

import numpy as np

# What the parts that are new begin as, where that is not 0.
_FIRST = {"model.process.length": 1.0, "model.process.nugget": 0.003}


def with_current_surrogate(arrays: dict[str, np.ndarray], wanted: dict[str, Any]) -> dict[str, Any]:
    """The run goes on in the local stage, and its archive stands for its first trials."""
    arrays = dict(arrays)
    if not any("_trials." in name for name in arrays):
        # A finished run's trials are gone, so its importance is NaN.
        arrays |= {name: _zeros(like) for name, like in wanted.items() if "_trials." in name}
    for prefix in (name.removesuffix("stage.is_on") for name in wanted if _is_new(name, arrays)):
        _with_waiting_rows(arrays, prefix)
        for name, like in wanted.items():
            if name.startswith(prefix):
                part = name.removeprefix(prefix)
                old = arrays.get(prefix + part.removeprefix("trials."))
                arrays[name] = (
                    _zeros(like) + _FIRST[part] if part in _FIRST else _grown(part, old, like)
                )
    return arrays


def _is_new(name: str, arrays: dict[str, Any]) -> bool:
    was_stored = name.replace("stage.is_on", "wants_minimiser") in arrays
    return name.endswith("surrogate.stage.is_on") and was_stored and name not in arrays


def _zeros(like: Any) -> np.ndarray:
    return np.zeros(like.shape, like.dtype)


def _grown(part: str, old: np.ndarray | None, like: Any) -> np.ndarray:
    """A larger archive has its further rows empty."""
    new = _zeros(like)
    if old is not None and part.endswith("kernel.length"):
        new[...] = old[..., None]
    elif old is not None and old.ndim == new.ndim:
        shared = tuple(slice(min(sizes)) for sizes in zip(old.shape, new.shape, strict=True))
        new[shared] = old[shared]
    return new


def _with_waiting_rows(arrays: dict[str, np.ndarray], prefix: str) -> None:
    """In a saved state, rows that were told waited in the inbox until they filled a step."""
    if "inbox.received" not in arrays or arrays["inbox.received"].ndim:
        return
    words, size = arrays["inbox.rows.values.words"], len(arrays[prefix + "values"])
    waiting = int(arrays["inbox.received"]) % len(words)

    def whole(name: str) -> np.ndarray:
        return np.ldexp(arrays[name + ".words"].astype(float).sum(-1), arrays[name + ".exponent"])

    scores = whole("inbox.rows.values") - whole("ranking.origin.point")
    scores = np.ldexp(scores, -arrays["ranking.origin.exponent"])
    rows = {"values": np.where(np.isnan(scores), np.inf, scores)}
    rows["constraints"] = arrays["inbox.rows.violations"][
        :, : arrays[prefix + "constraints"].shape[1]
    ]
    for name, array in arrays.items():
        if found := re.fullmatch(r"inbox\.rows\.(candidates.*)", name):
            rows[found[1]] = array
    for name, new in rows.items():
        old = arrays[prefix + name]
        arrays[prefix + name] = np.concatenate([new[:waiting].astype(old.dtype), old])[:size]
    arrays[prefix + "count"] = np.minimum(arrays[prefix + "count"] + waiting, size).astype(np.int32)
