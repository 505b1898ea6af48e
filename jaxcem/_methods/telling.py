"""`init`, `ask` and `tell`: what users hand over, checked, and the programs that take it in."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import when
from jaxcem._core.ravel import take
from jaxcem._families.base import Family, as_candidates
from jaxcem._methods.parts.evaluation import Evaluation, as_constraints
from jaxcem._methods.parts.inbox import Inbox, Rows
from jaxcem._methods.state import State
from jaxcem._numerics.matching import fingerprints, matched
from jaxcem._numerics.precise import Precise

if TYPE_CHECKING:
    from jaxcem._methods.base import Method


def init(method: "Method", family: Family, key: Array, incumbent: PyTree, value: Any) -> State:
    value = None if incumbent is None else _split(_as_numbers([value]), family.dtype)
    return _init(method, family, key, incumbent, value)


def ask(method: "Method", state: State) -> tuple[PyTree, State]:
    # Each array that crosses `jit` costs time, and asking changes none of these.
    candidates, asked = _ask(method, state.replace(inbox=None))
    return candidates, asked.replace(ranking=state.ranking, inbox=state.inbox)


def tell(method: "Method", state: State, candidates: PyTree, values: Any, violations: Any) -> State:
    dtype, values = state.best_score.dtype, _as_numbers(values)
    violations = None if violations is None else _as_numbers(violations)
    if values.ndim != 1:
        raise ValueError(f"values must be one number a candidate, got the shape {values.shape}")
    if violations is not None and violations.shape[:1] != values.shape:
        raise ValueError(
            f"violations must have {len(values)} rows, got the shape {violations.shape}"
        )
    if not len(values):
        return state
    if isinstance(violations, np.ndarray):
        violations = as_constraints(violations, dtype, np)

    inbox = state.inbox
    size = method.block_size(state.family) if inbox is None else len(inbox.rows.violations)
    is_unused = inbox is None or (checks.is_concrete(inbox.received) and not int(inbox.received))
    if len(values) == size and is_unused:
        told = _tell(
            method, state.replace(inbox=None), candidates, _split(values, dtype), violations
        )
        return told.replace(inbox=inbox)
    if inbox is None:
        state = state.replace(inbox=Inbox.empty(state.best_x, size, dtype))
    return _tell_in_blocks(method, state, size, (candidates, values, violations))


def _tell_in_blocks(method: "Method", state: State, size: int, told: Any) -> State:
    """Rows are padded to whole blocks on the host, so that one program takes any number."""
    xp: Any = np if checks.is_concrete(told) else jnp
    (candidates, values, violations), total = told, len(told[1])
    candidates = as_candidates("candidates", candidates, state.best_x, (total,), xp)
    for start in range(0, total, size):
        rows = np.minimum(np.arange(start, start + size), total - 1)

        def padded(leaf: Any, rows: np.ndarray = rows) -> Any:
            side = np if checks.is_concrete(leaf) else jnp
            return leaf if total == size and side is jnp else side.asarray(leaf)[rows]

        part, numbers, excess = jax.tree.map(padded, (candidates, values, violations))
        # In a traced call the count is known, which spares a whole block a branch.
        count = None if total == size and xp is jnp else min(total - start, size)
        state = _tell_some(
            method, state, part, _split(numbers, state.best_score.dtype), excess, count
        )
    return state


def _as_numbers(given: Any) -> Any:
    """An array, which stays on the host if it is there. A list keeps all its digits."""
    if isinstance(given, Array):
        return given
    if not checks.is_concrete(given):
        return jnp.asarray(given)
    array = np.asarray(given)
    return array if array.dtype.kind in "iuf" else array.astype(float)


def _split(values: Any, dtype: Any) -> Precise | Array:
    """Values from the host as words, before `jit` would round them."""
    return values if isinstance(values, Array) else Precise.of(values, dtype)


def _as_precise(values: Precise | Array, dtype: Any) -> Precise:
    return values if isinstance(values, Precise) else Precise.of(values, dtype)


@jax.jit
def _init(method: "Method", family: Family, key: Array, incumbent: PyTree, value: Any) -> State:
    state, size = method.first_state(family, key, family.dtype), method.block_size(family)
    state = state.replace(
        asked=jnp.zeros(size, jnp.uint32) if method._minds_origins else None,
        inbox=Inbox.empty(state.best_x, size, family.dtype),
    )
    if incumbent is None:
        return state
    point = as_candidates("incumbent", incumbent, state.best_x, ())
    precise = _as_precise(value, family.dtype)
    precise = precise.replace(words=precise.words.reshape(1, 3))
    alone = jax.tree.map(lambda x: x[None], point)
    return state._with_evaluated(Evaluation(alone, precise.rounded(), precise))


@jax.jit
def _ask(method: "Method", state: State) -> tuple[PyTree, State]:
    candidates, asked = method.draw(state)
    return candidates, asked.replace(ranking=None)


@jax.jit
def _tell(
    method: "Method", state: State, candidates: PyTree, values: Any, violations: Any
) -> State:
    """One whole block."""
    precise, dtype = _as_precise(values, state.best_score.dtype), state.best_score.dtype
    candidates = as_candidates("candidates", candidates, state.best_x, (len(precise.words),))
    constraints = None if violations is None else as_constraints(violations, dtype)
    return _learn(method, state, Evaluation(candidates, precise.rounded(), precise, constraints))


@jax.jit
def _tell_some(
    method: "Method", state: State, candidates: PyTree, values: Any, violations: Any, count: Any
) -> State:
    """The first `count` rows of a block; all of them if it is `None`."""
    assert state.inbox is not None
    dtype, is_constrained = state.best_score.dtype, violations is not None
    precise = _as_precise(values, dtype)
    size = len(precise.words)
    column = (
        _total(as_constraints(violations, dtype)) if is_constrained else jnp.zeros((size, 1), dtype)
    )
    added = size if count is None else count
    is_full, evaluations = state.inbox.waiting + added >= size, state.evaluations + added
    block, inbox = state.inbox.add(Rows(candidates, precise, column), added)

    def learn(state: State) -> State:
        return _learn(method, state, block.evaluation(is_constrained))

    def compare(state: State) -> State:
        return state._with_evaluated(inbox.rows.evaluation(is_constrained, inbox.waiting))

    state = state.replace(inbox=None)
    state = learn(state) if count is None else when(is_full, learn, state)
    # The best does not wait for its block.
    state = when(inbox.waiting > 0, compare, state)
    return state.replace(inbox=inbox, evaluations=evaluations)


def _total(constraints: Array) -> Array:
    """One column that is as feasible as all of them, by the same violation or margin."""
    violation = jnp.maximum(constraints, 0).sum(axis=1, keepdims=True)
    margin = constraints.max(axis=1, keepdims=True, initial=-jnp.inf)
    return jnp.where(violation <= 0, margin, violation)


def _learn(method: "Method", state: State, told: Evaluation) -> State:
    """From a block, with the rows that were asked for put back in their places."""
    if state.asked is None:
        return method._learn(method.adopt(state, told.candidates), told)
    assert told.precise is not None
    prints = fingerprints(told.candidates)
    order = matched(state.asked, prints)
    candidates, values, constraints = take((told.candidates, told.values, told.constraints), order)
    state = method.adopt(state.replace(foreign=prints[order] != state.asked), candidates)
    state = method._learn(state, Evaluation(candidates, values, told.precise[order], constraints))
    # The distribution has moved on, so whatever is still out is now foreign to it.
    return state.replace(foreign=None, asked=jnp.zeros_like(prints))
