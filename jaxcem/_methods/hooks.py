"""What a method defines for the step to call, and what it needs in return."""

import abc
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._families.base import Family
from jaxcem._methods.parts.refit import CENTERINGS
from jaxcem._methods.state import State, first_state


class Needs(NamedTuple):
    """What `Method.needs` returns. A wrapper such as `Restarts` passes it on whole.

    Attributes:
        unrolled: The distribution is a smooth function of the values, so derivatives go through
            the steps and not through the conditions of an optimum.
        asked_order: `update` gets the candidates in the order that they were asked for, and
            `state.foreign` marks any that came from elsewhere.
        few_evaluations: The objective is expensive, so the default budget is a hundredth.
        gradients: In `update`, `state.evaluation.gradients` has the gradient of each candidate's
            value, in the candidates' shape.
        residuals: The same for `state.evaluation.residuals`, whose squares sum to the value. A
            call whose function returns none refuses the method.
        check: The answer gets the full check, where other methods get the short one.
        values: In `update`, `state.evaluation` has the values and constraints behind the scores.
        descents: Descents along the gradient take some of the steps. The method sees none of
            their candidates, but for the best.
        leaves: The method reads the shapes of the search's leaves, so like ones are not joined.
        own_rows: So many of a step's first candidates must be evaluated, so `candidates=` takes
            the places after them.

    Examples:
        >>> jaxcem.Restarts(jaxcem.SoftCE()).needs(jaxcem.Normal(0.0)).unrolled
        True
    """

    unrolled: bool = False
    asked_order: bool = False
    few_evaluations: bool = False
    gradients: bool = False
    residuals: bool = False
    check: bool = False
    values: bool = False
    descents: bool = False
    leaves: bool = False
    own_rows: int = 0


class CallDefaults(NamedTuple):
    """What a method that needs no tuning takes from the call that it is used in."""

    # A smaller population than the usual one, for a small budget.
    affordable: int | None = None
    is_noisy: bool = False
    # False for a run that was saved with the leaves of its search space apart.
    is_joined: bool = True
    # Whether the call leaves it to the method when to stop.
    is_open_ended: bool = False


class Hooks(Frozen, abc.ABC):
    """The base of `Method`, which adds ask and tell."""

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

    def block_size(self, family: Family) -> int:
        """The number of candidates in one step."""
        return self.population  # type: ignore[attr-defined]

    def needs(self, family: Family) -> Needs:
        """What the code that runs this method must do for it."""
        kind = type(self)
        return Needs(asked_order=kind.propose is not Hooks.propose or kind.adopt is not Hooks.adopt)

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
        # Floats cannot tell apart the samples of so narrow a distribution.
        return state._is_within(1 / 16) | state.convergence.has_plateaued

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
    def _layers(self) -> tuple["Hooks", ...]:
        """This method and those that it wraps, from the outside in."""
        return (self,)

    def _draw_population(self, state: State, key: Array, chosen: Array | None = None) -> PyTree:
        """The candidates of one step, or the `chosen` ones among them.

        A method defines this in place of `propose` if its `update` takes them in any order.
        """
        return state.family._members(key, self.block_size(state.family), chosen)

    def _screening(self, family: Family) -> Any:
        """With a surrogate, the part whose `learn` takes the place of the step's."""
        return None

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


def _warn_of_unused_options(method: Hooks, family: Family) -> None:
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
