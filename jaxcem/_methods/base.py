"""Ask and tell, with the bookkeeping that every method shares."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, PyTree, flatten
from jaxcem._families.base import Family
from jaxcem._families.product import as_family
from jaxcem._methods.parts.refit import CENTERINGS
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.fusion import computed_once
from jaxcem._numerics.selection import to_scores


class Method(Frozen, abc.ABC):
    """A rule that turns scores into a refit. Subclasses define `update`.

    `init`, `ask` and `tell` are pure and already compiled; `minimize` runs the same code.

    Example:
        >>> method = jaxcem.CE(population=64)
        >>> state = method.init(jaxcem.Normal(jnp.ones(2), 2.0), jax.random.key(0))
        >>> for _ in range(30):
        ...     candidates, state = method.ask(state)
        ...     state = method.tell(state, candidates, [float(x @ x) for x in candidates])
        >>> bool(state.best_value < 1e-3)
        True
    """

    # Whether the distribution is a smooth function of the values, to be differentiated unrolled.
    is_smooth: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if getattr(self, "population", None) is not None:
            self._set(population=checks.whole_number("population", self.population, 2))  # type: ignore[attr-defined]
        checks.one_of("centering", getattr(self, "centering", "fitted"), CENTERINGS)
        super().__post_init__()
        # As plain floats, 1, 1.0 and np.float64(1) all share one compilation.
        for name, is_static in self._fields.items():
            value = getattr(self, name)
            if not is_static and isinstance(value, int | np.generic):
                self._set(**{name: float(value)})

    def init(
        self,
        search: PyTree,
        key: Array,
        *,
        incumbent: PyTree = None,
        incumbent_value: Number = None,
    ) -> State:
        """The state before the first step.

        Args:
            search: A family, a pytree of families, or a point to put a unit normal on.
            key: The source of all the search's randomness.
            incumbent: A candidate already known, which `best_x` is then never worse than.
            incumbent_value: Its value.
        """
        if (incumbent is None) != (incumbent_value is None):
            raise TypeError("incumbent and incumbent_value must be given together")
        return _init(self, as_family(search), streams.as_key(key), incumbent, incumbent_value)

    def ask(self, state: State) -> tuple[PyTree, State]:
        """Draw one population of candidates, stacked along a leading axis."""
        return _ask(self, state)

    def tell(self, state: State, candidates: PyTree, values: Any, violations: Any = None) -> State:
        """Learn from one value a candidate. Lower is better, and NaN ranks last.

        `violations` holds each candidate's constraint values, feasible where all are <= 0.
        """
        return _tell(self, state, candidates, _from_list(values), _from_list(violations))

    def block_size(self, family: Family) -> int:
        """The number of candidates in one step."""
        return self.population  # type: ignore[attr-defined]

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> Any:
        """The first `state.memory`. After a restart, `growth` multiplies the sample size."""
        return None

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        """Draw the candidates of one step."""
        return state.family.sample(key, self.block_size(state.family)), state

    def adopt(self, state: State, candidates: PyTree) -> State:
        """Take note of candidates that may have been changed since they were proposed."""
        return state

    @abc.abstractmethod
    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        """Learn from one step. Scores hold no NaN; +inf marks a candidate that must not be used."""

    def has_converged(self, state: State) -> Array:
        """Whether further steps would be wasted."""
        return (state.family.spread() <= state.resolution).all() | state.has_plateaued

    def best_has_settled(self, state: State) -> Array:
        """Whether the best candidate comes from an earlier run that converged."""
        return jnp.asarray(False)

    def has_given_up(self, state: State) -> Array:
        """Whether the problem has resisted all that the method can do."""
        return jnp.asarray(False)

    def recommendations(self, state: State) -> list[PyTree]:
        """The candidates for the answer when values are noisy and the best may be only lucky."""
        return [state.family.mode()]

    def report(self, state: State) -> dict[str, Array]:
        """What the history records about this method at each step."""
        return {}

    def first_state(self, family: Family, key: Array, dtype: Any) -> State:
        """`init` for values of a known dtype."""
        for path, leaf in jax.tree.leaves_with_path(self):
            if jnp.ndim(leaf):
                raise ValueError(
                    f"method{jax.tree_util.keystr(path)} must be one number, got the shape "
                    f"{leaf.shape}; sweep it with jaxcem.batch or jax.vmap"
                )
        memory = self.astype(dtype).begin(family, dtype, None)
        return State.start(family, key, memory, dtype)

    def draw(self, state: State) -> tuple[PyTree, State]:
        """`ask`, for code that is already being compiled."""
        candidates, state = self.astype(state.best_score.dtype).propose(state, state.key)
        # Keys form a chain, so a step reads its own from memory and does not derive it per sample.
        words = streams.to_words(streams.subkey(state.key, ~state.steps))
        return computed_once(candidates, state.key), state.replace(key_words=words)

    def learn(
        self, state: State, candidates: PyTree, values: Array, violations: Array | None
    ) -> State:
        """`tell`, for arguments known to be sound."""
        chex.assert_shape(values, (self.block_size(state.family),))
        scores = to_scores(values, violations)
        state = state.after_step(candidates, values, scores)
        return self.astype(values.dtype).update(state, candidates, scores)

    def astype(self, dtype: Any) -> Self:
        """This method with every number an array of one dtype."""
        return jax.tree.map(lambda number: jnp.asarray(number).astype(dtype), self)


def rate_at(rate: Any, iteration: Array, dtype: Any) -> Array:
    """A smoothing weight, whether given as a number or as a schedule."""
    return jnp.clip(jnp.asarray(rate(iteration) if callable(rate) else rate).astype(dtype), 0, 1)


def rate_rules(**rates: Any) -> Iterator[checks.Rule]:
    for name, rate in rates.items():
        if callable(rate):
            yield checks.fraction(f"the first value of {name}", rate(0), "[0, 1]")
        elif rate is not None:
            yield checks.fraction(name, rate, "(0, 1]" if name == "smoothing" else "[0, 1]")


def as_candidates(name: str, tree: PyTree, model: PyTree, batch: tuple[int, ...]) -> PyTree:
    """`tree` with the structure and dtypes of the sample `model`, or an error."""
    models, structure = flatten(model)
    try:
        leaves = [jnp.asarray(leaf) for leaf in structure.flatten_up_to(tree)]
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} must have the structure {structure}, got {jax.tree.structure(tree)}"
        ) from error
    for leaf, like in zip(leaves, models, strict=True):
        if leaf.shape != batch + like.shape:
            raise ValueError(f"{name} must have the shape {batch + like.shape}, got {leaf.shape}")
    return structure.unflatten(x.astype(like.dtype) for x, like in zip(leaves, models, strict=True))


def total_violation(constraints: Array) -> Array:
    """One number a candidate, from any number of constraint values each; 0 when feasible."""
    return jnp.maximum(constraints.reshape(len(constraints), -1), 0).sum(axis=1)


def _from_list(values: Any) -> Any:
    is_list = isinstance(values, list | tuple)
    return np.asarray(values, float) if is_list and checks.is_concrete(values) else values


@jax.jit
def _init(method: Method, family: Family, key: Array, incumbent: PyTree, value: Number) -> State:
    state = method.first_state(family, key, family.dtype)
    if incumbent is None:
        return state
    point = as_candidates("incumbent", incumbent, state.best_x, ())
    values = jnp.asarray(value).astype(family.dtype).reshape(1)
    return state.with_best_of(jax.tree.map(lambda x: x[None], point), values, to_scores(values))


@jax.jit
def _ask(method: Method, state: State) -> tuple[PyTree, State]:
    return method.draw(state)


@jax.jit
def _tell(method: Method, state: State, candidates: PyTree, values: Any, violations: Any) -> State:
    size, dtype = method.block_size(state.family), state.best_score.dtype
    candidates = as_candidates("candidates", candidates, state.best_x, (size,))
    values = jnp.asarray(values).astype(dtype)
    if values.shape != (size,):
        raise ValueError(f"values must have the shape {(size,)}, got {values.shape}")
    if violations is not None:
        violations = jnp.asarray(violations).astype(dtype)
        if violations.shape[:1] != (size,):
            raise ValueError(f"violations must have {size} rows, got the shape {violations.shape}")
        violations = total_violation(violations)
    return method.learn(method.adopt(state, candidates), candidates, values, violations)
