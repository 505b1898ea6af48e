"""Ask and tell, with the bookkeeping that every method shares."""

import abc
from collections.abc import Iterable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, PyTree
from jaxcem._families.base import Family
from jaxcem._families.product import as_family
from jaxcem._methods import step, telling
from jaxcem._methods.needs import CallDefaults, Needs
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.refit import CENTERINGS
from jaxcem._methods.state import State, first_state
from jaxcem._numerics import streams


class Method(Frozen, abc.ABC):
    """A rule that turns scores into a refit. Subclasses define `update`.

    `init`, `ask` and `tell` are pure and already compiled; `minimize` runs the same code.

    Examples:
        >>> method = jaxcem.CE(population=64)
        >>> state = method.init(jaxcem.Normal(jnp.ones(2), 2.0), jax.random.key(0))
        >>> for _ in range(30):
        ...     candidates, state = method.ask(state)
        ...     state = method.tell(state, candidates, [float(x @ x) for x in candidates])
        >>> bool(state.best_value < 1e-3)
        True
    """

    def __post_init__(self) -> None:
        if getattr(self, "population", None) is not None:
            least = self._least_population
            self._set(population=checks.whole_number("population", self.population, least))  # type: ignore[attr-defined]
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
        for rule in self._start_rules(family):
            rule.enforce()
        return telling.init(self, family, streams.as_key(key), incumbent, incumbent_value)

    def ask(self, state: State) -> tuple[PyTree, State]:
        """Draw one population of candidates, stacked along a leading axis."""
        return telling.ask(self, state)

    def tell(self, state: State, candidates: PyTree, values: Any, violations: Any = None) -> State:
        """Learn from one value a candidate. Lower is better, and NaN ranks last.

        Any number of candidates may be told, in any order, from any ask or from none. The best is
        kept at once, and the distribution learns each time that a population's worth has come in.
        Values are ranked at the precision they are told in, float64 and integers included.
        `violations` holds each candidate's constraint values, feasible where all are <= 0.
        """
        return telling.tell(self, state, candidates, values, violations)

    def block_size(self, family: Family) -> int:
        """The number of candidates in one step."""
        return self.population  # type: ignore[attr-defined]

    def needs(self, family: Family) -> Needs:
        """What the code that runs this method must do for it."""
        kind = type(self)
        return Needs(
            asked_order=kind.propose is not Method.propose or kind.adopt is not Method.adopt
        )

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> Any:
        """The first `state.memory`. After a restart, `growth` multiplies the sample size."""
        return None

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        """Draw the candidates of one step."""
        return self._draw_population(state, key), state

    def adopt(self, state: State, candidates: PyTree) -> State:
        """Take note of candidates that may have been changed since they were proposed."""
        return state

    @abc.abstractmethod
    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        """Learn from one step. Scores hold no NaN; +inf marks a candidate that must not be used.

        Finite scores are safe to average. With constraints they are an augmented Lagrangian, on
        the scale of the values, or else put the infeasible a little above the worst feasible value.
        """

    def has_converged(self, state: State) -> Array:
        """Whether further steps would be wasted."""
        return state._has_collapsed | state.convergence.has_plateaued

    def has_given_up(self, state: State) -> Array:
        """Whether the problem has resisted all that the method can do."""
        return jnp.asarray(False)

    def recommendations(self, state: State) -> list[PyTree]:
        """The candidates for the answer when values are noisy and the best may be only lucky."""
        return [state.family.mode()]

    def report(self, state: State) -> dict[str, Array]:
        """What the history records about this method at each step."""
        return {}

    def _first_state(self, family: Family, key: Array, dtype: Any) -> State:
        """`init` for values of a known dtype."""
        for path, leaf in jax.tree.leaves_with_path(self):
            if jnp.ndim(leaf):
                raise ValueError(
                    f"method{jax.tree_util.keystr(path)} must be one number, got the shape "
                    f"{leaf.shape}; sweep it with jaxcem.batch or jax.vmap"
                )
        for layer in self._layers:
            _warn_of_unused_options(layer, family)
        memory = self._astype(dtype).begin(family, dtype, None)
        return first_state(family, key, memory, dtype)

    def _best_has_settled(self, state: State) -> Array:
        """Whether the best candidate comes from an earlier run that converged."""
        return jnp.asarray(False)

    def _astype(self, dtype: Any) -> Self:
        """This method with every number an array of one dtype."""
        return jax.tree.map(lambda number: jnp.asarray(number).astype(dtype), self)

    @property
    def _layers(self) -> tuple["Method", ...]:
        """This method and those that it wraps, from the outside in."""
        return (self,)

    def _draw_population(self, state: State, key: Array) -> PyTree:
        """`propose`, for a method whose `update` takes the candidates in any order."""
        return state.family.sample(key, self.block_size(state.family))

    def _learn(self, state: State, evaluation: Evaluation) -> State:
        return step.learn(self, state, evaluation)

    def _with_defaults(self, defaults: CallDefaults, family: Family) -> Self:
        return self

    def _start_rules(self, family: Family) -> Iterable[checks.Rule]:
        """What this method asks of the numbers in a start."""
        return ()

    def _between_steps(self, state: State) -> State:
        """The state without what only passes from `propose` to `update`, for a loop to carry."""
        return state

    @property
    def _least_population(self) -> int:
        return 2


def _warn_of_unused_options(method: Method, family: Family) -> None:
    """Some options need a method of the family that a user's own may not have defined."""
    centering = getattr(method, "centering", "fitted")
    if centering != "fitted" and (names := family._lacks("widened")):
        checks.warn(
            f"centering={centering!r} has no effect on {names[0]}: define its "
            "widened(previous, share), or pass centering='fitted'"
        )
    if getattr(method, "scale_smoothing", None) is not None and (names := family._lacks("blend")):
        checks.warn(
            f"scale_smoothing has no effect on {names[0]}: define its blend(fit, location, scale)"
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
