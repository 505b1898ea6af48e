"""`init`, `ask` and `tell`: what users hand over, checked, and the programs that take it in."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import backend, checks
from jaxcem._core.compiling import snapshot_of
from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import when
from jaxcem._core.programs import Program
from jaxcem._core.ravel import take
from jaxcem._families.base import Family, as_candidates, has_real_variables
from jaxcem._methods import step
from jaxcem._methods.auto.surrogate.memory import Awaited
from jaxcem._methods.hooks import Hooks
from jaxcem._methods.parts.evaluation import USUAL_COLUMNS, Evaluation, as_constraints, in_columns
from jaxcem._methods.parts.inbox import Asked, Inbox, Rows
from jaxcem._methods.parts.lagrangian import Lagrangian
from jaxcem._methods.state import Buffers, State
from jaxcem._numerics.matching import fingerprints, matched
from jaxcem._numerics.precise import Precise

_NO_BUFFERS = Buffers()


@backend.without_nan_checks
def init(method: Hooks, family: Family, key: Array, incumbent: PyTree, value: Any) -> State:
    value = None if incumbent is None else _split(_as_numbers([value]), family.dtype)
    return _init(method, family, key, incumbent, value)


@backend.without_nan_checks
def ask(method: Hooks, state: State) -> tuple[PyTree, State]:
    # Each array that crosses `jit` costs time, and asking changes none of these.
    ranking = state.ranking.replace(lagrangian=None)
    bare = state.replace(ranking=ranking, buffers=_NO_BUFFERS)
    candidates, drawn = _ask(method, _staged(bare, 0), is_small=_is_small(state))
    drawn = drawn._in_stage(None)
    buffers = state.buffers
    if buffers.asked is not None:
        buffers = buffers.replace(asked=Asked(candidates, state.steps))
    return candidates, drawn.replace(ranking=state.ranking, buffers=buffers)


@backend.without_nan_checks
def tell(method: Hooks, state: State, candidates: PyTree, values: Any, violations: Any) -> State:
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
    if violations is not None:
        state = with_room(state, violations.size // len(values))

    inbox = state.buffers.inbox
    size = method.block_size(state.family) if inbox is None else len(inbox.rows.violations)
    is_unused = inbox is None or (checks.is_concrete(inbox.received) and not int(inbox.received))
    if len(values) == size and is_unused:
        return _tell_whole(method, state, candidates, values, violations)
    if inbox is None:
        state = _with_inbox(state, Inbox.empty(state.best_x, size, 1, dtype))
    return _tell_in_blocks(method, state, size, (candidates, values, violations))


def _tell_whole(
    method: Hooks, state: State, candidates: PyTree, values: Any, violations: Any
) -> State:
    """With what the program has no use for kept out of it."""
    ranking = state.ranking.replace(lagrangian=None) if violations is None else state.ranking
    bare = _staged(_with_inbox(state.replace(ranking=ranking), None), len(values))
    values = _split(values, state.best_score.dtype)
    told = _tell(method, bare, candidates, values, violations, is_small=_is_small(state))
    told = told._in_stage(None)
    ranking = told.ranking.replace(lagrangian=told.ranking.lagrangian or state.ranking.lagrangian)
    return told.replace(ranking=ranking, buffers=state.buffers)


def with_room(state: State, constraints: int) -> State:
    """Under a transformation a state must keep its shapes, so the last column takes the rest."""
    lagrangian, inbox = state.ranking.lagrangian, state.buffers.inbox
    if lagrangian is None or inbox is None or constraints <= len(lagrangian.weights):
        return state
    if not backend.is_untransformed():
        return state
    rows = inbox.rows.replace(violations=in_columns(inbox.rows.violations, constraints))
    lagrangian = Lagrangian.start(constraints, lagrangian.weights.dtype)
    ranking = state.ranking.replace(lagrangian=lagrangian)
    return _with_inbox(state.replace(ranking=ranking), inbox.replace(rows=rows))


def _with_inbox(state: State, inbox: Inbox | None) -> State:
    return state.replace(buffers=state.buffers.replace(inbox=inbox))


def _tell_in_blocks(method: Hooks, state: State, size: int, told: Any) -> State:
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
        numbers = _split(numbers, state.best_score.dtype)
        given = _staged(state, count or size), part, numbers, excess, count
        state = _tell_some(method, *given, is_small=_is_small(state))._in_stage(None)
    return state


def _staged(state: State, added: int) -> State:
    """With the stage that the surrogate is in once so many rows are added, if that can be known.

    A few rounds of tuning then never compile the local stage.
    """
    if (surrogate := state.surrogate) is None or not (stage := surrogate.stage).length:
        return state
    if not checks.is_concrete((surrogate.count, stage.is_on)):
        return state
    return state._in_stage(bool(stage.is_on) and int(surrogate.count) + added <= stage.length)


def _is_small(state: State) -> bool:
    """A surrogate has much to compile, and is used with few variables."""
    return state.surrogate is not None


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


class _MethodProgram(Program[Any]):
    """It compiles anew when what the method's own functions read has changed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(lambda _, *args: function(*args), static_argnums=0)

    def __call__(self, *args: Any, is_small: bool = False) -> Any:
        return super().__call__(snapshot_of(args[0]).key, *args, is_small=is_small)


@_MethodProgram
def _init(method: Hooks, family: Family, key: Array, incumbent: PyTree, value: Any) -> State:
    needs = method.needs(family)
    if needs.gradients or needs.residuals or needs.descents:
        wanted = "residuals" if needs.residuals else "gradients"
        raise ValueError(f"{type(method).__name__} needs {wanted}, which tell does not take")
    state, size = method._first_state(family, key, family.dtype), method.block_size(family)
    has_merits, dtype = has_real_variables(family), family.dtype
    columns = USUAL_COLUMNS if has_merits else 1
    state, inbox = state._with_columns(columns), Inbox.empty(state.best_x, size, columns, dtype)
    if has_merits:
        lagrangian = Lagrangian.start(USUAL_COLUMNS, dtype)
        state = state.replace(ranking=state.ranking.replace(lagrangian=lagrangian))
    keeps_asked = needs.asked_order and state.surrogate is None
    asked = Asked(inbox.rows.candidates, state.steps - 1) if keeps_asked else None
    state = state.replace(buffers=Buffers(asked, inbox))
    if state.surrogate is not None:
        state = state.replace(
            surrogate=state.surrogate.replace(awaited=Awaited.none(state.best_x, size))
        )
    if incumbent is None:
        return state
    point = as_candidates("incumbent", incumbent, state.best_x, ())
    precise = _as_precise(value, family.dtype)
    precise = precise.replace(words=precise.words.reshape(1, 3))
    alone = jax.tree.map(lambda x: x[None], point)
    return step.compare(state, Evaluation(alone, precise.rounded(), precise))


@_MethodProgram
def _ask(method: Hooks, state: State) -> tuple[PyTree, State]:
    candidates, asked = step.ask(method, state)
    return candidates, asked.replace(ranking=None)


@_MethodProgram
def _tell(method: Hooks, state: State, candidates: PyTree, values: Any, violations: Any) -> State:
    """One whole block."""
    precise, dtype = _as_precise(values, state.best_score.dtype), state.best_score.dtype
    candidates = as_candidates("candidates", candidates, state.best_x, (len(precise.words),))
    constraints = None if violations is None else as_constraints(violations, dtype)
    if constraints is not None and state.ranking.lagrangian is not None:
        constraints = in_columns(constraints, len(state.ranking.lagrangian.weights))
    told = Evaluation(candidates, precise.rounded(), precise, constraints)
    prints = _current_prints(state), fingerprints(candidates)
    return _learn(method, state.replace(buffers=_NO_BUFFERS), told, *prints)


@_MethodProgram
def _tell_some(
    method: Hooks, state: State, candidates: PyTree, values: Any, violations: Any, count: Any
) -> State:
    """The first `count` rows of a block; all of them if it is `None`."""
    inbox = state.buffers.inbox
    assert inbox is not None
    dtype, is_constrained = state.best_score.dtype, violations is not None
    precise = _as_precise(values, dtype)
    size = len(precise.words)
    given = as_constraints(violations, dtype) if is_constrained else jnp.zeros((size, 0), dtype)
    constraints = in_columns(given, inbox.rows.violations.shape[1])
    added = size if count is None else count
    is_full, evaluations = inbox.waiting + added >= size, state.evaluations + added
    if screening := method._screening(state.family):
        # A model has no use for whole blocks, so the inbox only counts.
        counted = inbox.replace(received=inbox.received + added)
        told = Evaluation(
            candidates, precise.rounded(), precise, constraints if is_constrained else None
        )
        state = screening.learn(_with_inbox(state, None), told, count, is_full)
        return _with_inbox(state, counted).replace(evaluations=evaluations)
    asked, prints = _current_prints(state), fingerprints(candidates)
    rows = Rows(candidates, precise, constraints, prints, is_drawn=jnp.zeros(size, bool))
    block, inbox = inbox.add(rows, added, asked)

    def learn(state: State) -> State:
        told = block.evaluation(is_constrained)
        return _learn(method, state, told, asked, block.fingerprints, block.is_drawn)

    def compare(state: State) -> State:
        return step.compare(state, inbox.rows.evaluation(is_constrained, inbox.waiting))

    state = _with_inbox(state, None)
    state = learn(state) if count is None else when(is_full, learn, state)
    # The best does not wait for its block.
    state = when(inbox.waiting > 0, compare, state)
    return _with_inbox(state, inbox).replace(evaluations=evaluations)


def _current_prints(state: State) -> Array | None:
    """Of the last ask; zeros once the distribution has moved on, and all that is out is foreign."""
    if state.buffers.asked is None:
        return None
    return jnp.where(
        state.buffers.asked.step == state.steps, fingerprints(state.buffers.asked.candidates), 0
    )


def _learn(
    method: Hooks,
    state: State,
    told: Evaluation,
    asked: Array | None,
    prints: Array,
    is_drawn: Array | None = None,
) -> State:
    """From a block, with the rows that were asked for put back in their places."""
    if asked is None:
        return step.tell(method, method.adopt(state, told.candidates), told)
    assert told.precise is not None
    order = matched(asked, prints)
    candidates, values, constraints = take((told.candidates, told.values, told.constraints), order)
    foreign = prints[order] != asked
    foreign = foreign if is_drawn is None else foreign & ~is_drawn[order]
    state = method.adopt(state.replace(foreign=foreign), candidates)
    return step.tell(
        method, state, Evaluation(candidates, values, told.precise[order], constraints)
    )
