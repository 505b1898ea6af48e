"""Arrays stored in an earlier format, as the current one would hold them.

A migration speaks only of stored names, and never changes once its format is released.
"""

import re
from typing import Any, TypeAlias

import numpy as np

Arrays: TypeAlias = dict[str, np.ndarray]
# The shapes and dtypes that the resumed call expects, by name.
Wanted: TypeAlias = dict[str, Any]
# The description of the stored call.
Description: TypeAlias = dict[str, str]


def migrated(header: dict[str, Any], arrays: Arrays, wanted: Wanted) -> Arrays:
    arrays = dict(arrays)
    for migrate in _MIGRATIONS[header.get("format", FORMAT) - 1 :]:
        migrate(arrays, wanted, header.get("run", {}))
    return arrays


def _from_1_to_2(arrays: Arrays, wanted: Wanted, run: Description) -> None:
    """Format 2 keeps the ranking's state, where format 1 packed violations into the scores."""
    for name in list(arrays):
        if name.endswith(".ordered.search.mean"):
            # Every coordinate counted as free, and does until the next restart.
            arrays[name.removesuffix("mean") + "free"] = np.ones_like(arrays[name])
        if re.search(r"\.ordered\.(z$|asked\b)", name) and name not in wanted:
            # The last step's candidates, which the next one never read.
            del arrays[name]
        if name.endswith(".varied"):
            # A search with no room to move is not flat.
            arrays[name] = arrays[name] | ~arrays[name.replace("varied", "resolution")].any(-1)
        if name.endswith(".threshold_sum") and name not in wanted:
            _mean_threshold(arrays, name.removesuffix("threshold_sum"))
    for state in ("state.", "first[0].", "states.", "endings.state."):
        if f"{state}ranking.penalty.floor" in wanted:
            _unpack_violations(arrays, state)
        if f"{state}ranking.origin.exponent" in wanted:
            _add_origin(arrays, state)
        if f"{state}ranking.threshold" in wanted:
            _split_threshold(arrays, state)
    for name, like in wanted.items():
        # Zeros switched a new part off, until format 4 starts it.
        if name.endswith(".foreign") or ".lagrangian." in name:
            arrays[name] = np.zeros(like.shape, like.dtype)
        if re.search(r"\.search\.scale\.\w+$|\.plan\.sweeps\.", name):
            arrays[name] = np.full(like.shape, np.inf if "wasted" in name else 0, like.dtype)
    if "shelf.order" in wanted and "keys" in arrays:
        _add_shelf(arrays)
    if "history.threshold" in arrays and any(".penalty." in name for name in wanted):
        threshold = arrays["history.threshold"]
        arrays["history.threshold"] = np.where(_is_packed(abs(threshold)), np.nan, threshold)


def _add_shelf(arrays: Arrays) -> None:
    """Of the runs that had ended, only those still lying in a lane have their memory."""
    lanes, ended = arrays["states.key_words"], arrays["endings.state.key_words"]
    matches = (ended[:, :, None] == lanes[:, None, :]).all(axis=-1)
    queues, lane = np.arange(len(lanes))[:, None], matches.argmax(axis=-1)
    for name in [name for name in arrays if name.startswith("states.memory")]:
        arrays["shelf" + name.removeprefix("states")] = arrays[name][queues, lane]
    arrays["shelf.has_memory"] = matches.any(axis=-1) & (arrays["endings.state.steps"] > 0)
    arrays["shelf.order"] = np.indices(lane.shape, arrays["started"].dtype)[1]


def _mean_threshold(arrays: Arrays, memory: str) -> None:
    total, done = arrays.pop(memory + "threshold_sum"), arrays[memory + "blocks_done"]
    with np.errstate(over="ignore"):
        mean = total * (arrays[memory + "blocks"] / np.maximum(done, 1))
    arrays[memory + "worst_elite"] = np.where(done > 0, mean, -np.inf).astype(total.dtype)


# Within a state: the arrays that hold scores, and those that hold means of scores.
_SCORES = re.compile(
    r"best_score|(best_)?threshold|memory\.(.*\.)?((pool|kept|archive)\.scores|run_score|"
    r"settled_score|score_to_beat|last_best|extra\.mean|worst_elite)"
)
_MEANS = re.compile(r"level|memory\.(inner\.)*(level|champion\[1\])")
# Format 1 kept a violation's bits, less the lowest four, in the top sixteenth of the floats.
_PACKING_SHIFT = 4


def _least_packed(dtype: Any) -> Any:
    top, infinity = np.array([np.finfo(dtype).max, np.inf], dtype).view(f"i{dtype.itemsize}")
    return (top - (infinity >> _PACKING_SHIFT)).view(dtype)


def _is_packed(scores: np.ndarray) -> np.ndarray:
    return (scores >= _least_packed(scores.dtype)) & (scores < np.inf)


def _unpack_violations(arrays: Arrays, state: str) -> None:
    """Onto a wide penalty, which the next step fits to the values."""
    best = arrays[state + "best_score"]
    dtype, integer, least = best.dtype, f"i{best.dtype.itemsize}", _least_packed(best.dtype)

    def names(pattern: re.Pattern[str]) -> list[str]:
        return [n for n in arrays if n.startswith(state) and pattern.fullmatch(n[len(state) :])]

    def violations(scores: np.ndarray) -> np.ndarray:
        offsets = np.where(_is_packed(scores), scores, least).view(integer) - least.view(integer)
        return np.asarray(offsets << _PACKING_SHIFT, integer).view(dtype)

    greatest = np.full_like(best, np.finfo(dtype).tiny)
    for name in names(_SCORES):
        rows = violations(arrays[name]).reshape(*best.shape, -1)
        greatest = np.maximum(greatest, rows.max(axis=-1, initial=0))
    # Feasible scores were at most half the least packed one, and so stay below floor - span / 4.
    floor, span = least * dtype.type(3), least * dtype.type(8)
    for name in names(_SCORES):
        scores = arrays[name]
        typical = np.reshape(greatest, best.shape + (1,) * (scores.ndim - best.ndim))
        unpacked = floor + span * (violations(scores) / typical)
        arrays[name] = np.where(_is_packed(scores), unpacked, scores).astype(dtype)
    for name in names(_MEANS):
        # A mean that took in a packed violation tells nothing.
        arrays[name] = np.where(arrays[name] > least / 2**24, np.inf, arrays[name]).astype(dtype)
    penalty = {"floor": floor, "span": span, "typical_violation": greatest, "widest_margin": 0}
    for field, value in penalty.items():
        arrays[f"{state}ranking.penalty.{field}"] = np.full(best.shape, value, dtype)


def _is_infeasible(arrays: Arrays, state: str, scores: np.ndarray) -> np.ndarray:
    return (scores >= arrays.get(f"{state}ranking.penalty.floor", np.inf)) & (scores < np.inf)


def _add_origin(arrays: Arrays, state: str) -> None:
    """Integer values had been rounded, so the best counts as the worst that rounds to it."""
    best = arrays[state + "best_score"]
    zeros, origin = np.zeros_like(best), f"{state}ranking.origin."
    value = np.where(_is_infeasible(arrays, state, best), np.inf, best)
    was_rounded = np.isfinite(value) & (abs(value) >= 2 ** (np.finfo(best.dtype).nmant + 1))
    rounding = np.where(was_rounded, np.spacing(abs(np.where(was_rounded, value, 0))) / 2, 0)
    arrays[origin + "best.words"] = np.stack([value, rounding, zeros], -1).astype(best.dtype)
    arrays[origin + "point.words"] = np.stack([zeros] * 3, -1)
    for name in ("exponent", "best.exponent", "point.exponent"):
        arrays[origin + name] = np.zeros(best.shape, np.int32)


def _split_threshold(arrays: Arrays, state: str) -> None:
    score = arrays[f"{state}ranking.threshold"] = arrays[state + "threshold"]
    arrays[state + "threshold"] = np.where(_is_infeasible(arrays, state, score), np.nan, score)


def _from_2_to_3(arrays: Arrays, wanted: Wanted, run: Description) -> None:
    """Differential evolution is added as zeros, which switched it off."""
    for name, like in wanted.items():
        if ".plan.evolution." in name:
            arrays[name] = np.zeros(like.shape, like.dtype)


def _from_3_to_4(arrays: Arrays, wanted: Wanted, run: Description) -> None:
    """The parts that earlier migrations switched off begin as they do in a new run.

    Format 4 also adds numbers of the start, which a reader can do without.
    """
    for name in list(arrays):
        part = name.rpartition(".")[0]
        if re.search(
            r"\.(lagrangian\.is_enabled|evolution\.is_enabled|search\.scale\.rate)$", name
        ):
            del arrays[name]
        elif name.endswith(".lagrangian.least_margin"):
            margin = 0.2 if run.get("noisy", "None") == "None" else 1.0
            _fill(arrays, part, arrays[name] == 0, margin=margin, least_margin=margin, iteration=-1)
        elif name.endswith(".plan.evolution.all_steps"):
            _fill(arrays, part, arrays[name] == 0, values=np.inf, violations=np.inf, record=np.inf)
        elif name.endswith(".plan.sweeps.wasted"):
            # The population is not stored, so a pass gets the length for a population of 8.
            free = arrays[part.removesuffix("plan.sweeps") + "inner.ordered.search.free"]
            _fill(arrays, part, arrays[name] == np.inf, wasted=0, length=5 * free.sum(axis=-1))


def _fill(arrays: Arrays, part: str, is_off: np.ndarray, **fields: Any) -> None:
    """Set the fields of a part, in those replications where it was switched off."""
    for field, value in fields.items():
        old = arrays[f"{part}.{field}"]
        rows = np.reshape(is_off, np.shape(is_off) + (1,) * (old.ndim - np.ndim(is_off)))
        arrays[f"{part}.{field}"] = np.where(rows, value, old).astype(old.dtype)


_MIGRATIONS = [_from_1_to_2, _from_2_to_3, _from_3_to_4]
FORMAT = len(_MIGRATIONS) + 1
