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
from jaxcem._methods.parts.evaluation import Evaluation, as_constraints
from jaxcem._methods.parts.refit import CENTERINGS
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.fusion import computed_once, stored
from jaxcem._numerics.precise import Precise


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
        family = as_family(search)
        value = None if incumbent is None else _split([incumbent_value], family.dtype)
        return _init(self, family, streams.as_key(key), incumbent, value)

    def ask(self, state: State) -> tuple[PyTree, State]:
        """Draw one population of candidates, stacked along a leading axis."""
        candidates, asked = _ask(self, state)
        return candidates, asked.replace(ranking=state.ranking)

    def tell(self, state: State, candidates: PyTree, values: Any, violations: Any = None) -> State:
        """Learn from one value a candidate. Lower is better, and NaN ranks last.

        Values are ranked at the precision they are told in, float64 and integers included.
        `violations` holds each candidate's constraint values, feasible where all are <= 0.
        """
        dtype = state.best_score.dtype
        return _tell(self, state, candidates, _split(values, dtype), _narrowed(violations, dtype))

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
        """Learn from one step. Scores hold no NaN; +inf marks a candidate that must not be used.

        Finite scores are safe to average. With constraints they are the feasible candidates'
        values, and a little more than the worst of those for the others.
        """

    def has_converged(self, state: State) -> Array:
        """Whether further steps would be wasted."""
        return state._has_collapsed | state.has_plateaued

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
        self._warn_of_unused_options(family)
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
        constraints = None if violations is None else violations[:, None]
        return self._rank_and_update(state, Evaluation(candidates, values, None, constraints))

    def astype(self, dtype: Any) -> Self:
        """This method with every number an array of one dtype."""
        return jax.tree.map(lambda number: jnp.asarray(number).astype(dtype), self)

    def _learn(self, state: State, evaluation: Evaluation) -> State:
        if type(self).learn is Method.learn:
            return self._rank_and_update(state, evaluation)
        # A subclass has its own `learn`, which takes plain arrays.
        return self.learn(state, evaluation.candidates, evaluation.values, evaluation.violations)

    def _rank_and_update(self, state: State, evaluation: Evaluation) -> State:
        candidates, values = evaluation.candidates, evaluation.values
        chex.assert_shape(values, (self.block_size(state.family),))
        scores, state = state._ranked(evaluation)
        values, scores = stored((values, scores))
        state = state.after_step(candidates, values, scores)
        return self.astype(values.dtype).update(state, candidates, scores)._shown()

    def _between_steps(self, state: State) -> State:
        """The state without what only passes from `propose` to `update`, for a loop to carry."""
        return state

    def _warn_of_unused_options(self, family: Family) -> None:
        """Some options need a method of the family that a user's own may not have defined."""
        centering = getattr(self, "centering", "fitted")
        if centering != "fitted" and (names := family._lacks("widened")):
            checks.warn(
                f"centering={centering!r} has no effect on {names[0]}: define its "
                "widened(previous, share), or pass centering='fitted'"
            )
        if getattr(self, "scale_smoothing", None) is not None and (names := family._lacks("blend")):
            checks.warn(
                f"scale_smoothing has no effect on {names[0]}: define its "
                "blend(fit, location, scale)"
            )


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
    values = _as_numbers(values)
    return values if isinstance(values, Array) or not values.size else Precise.of(values, dtype)


def _narrowed(violations: Any, dtype: Any) -> Any:
    rows = None if violations is None else _as_numbers(violations)
    return as_constraints(rows, dtype, np) if isinstance(rows, np.ndarray) and rows.ndim else rows


def _as_precise(values: Precise | Array, dtype: Any) -> Precise:
    return values if isinstance(values, Precise) else Precise.of(values, dtype)


@jax.jit
def _init(method: Method, family: Family, key: Array, incumbent: PyTree, value: Any) -> State:
    state = method.first_state(family, key, family.dtype)
    if incumbent is None:
        return state
    point = as_candidates("incumbent", incumbent, state.best_x, ())
    precise = _as_precise(value, family.dtype)
    precise = precise.replace(words=precise.words.reshape(1, 3))
    alone = jax.tree.map(lambda x: x[None], point)
    return state._with_evaluated(Evaluation(alone, precise.rounded(), precise))


@jax.jit
def _ask(method: Method, state: State) -> tuple[PyTree, State]:
    candidates, asked = method.draw(state)
    # Asking leaves the ranking as it is, and each array that comes back costs time.
    return candidates, asked.replace(ranking=None)


@jax.jit
def _tell(method: Method, state: State, candidates: PyTree, values: Any, violations: Any) -> State:
    size, dtype = method.block_size(state.family), state.best_score.dtype
    candidates = as_candidates("candidates", candidates, state.best_x, (size,))
    shape = values.words.shape[:-1] if isinstance(values, Precise) else values.shape
    if shape != (size,):
        raise ValueError(f"values must have the shape {(size,)}, got {shape}")
    if violations is not None:
        if violations.shape[:1] != (size,):
            raise ValueError(f"violations must have {size} rows, got the shape {violations.shape}")
        violations = as_constraints(violations, dtype)
    precise = _as_precise(values, dtype)
    evaluation = Evaluation(candidates, precise.rounded(), precise, violations)
    return method._learn(method.adopt(state, candidates), evaluation)
