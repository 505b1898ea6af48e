"""`Method`, as users call it and subclass it."""

from typing import Any

from jax import Array

from jaxcem._core.frozen import Number, PyTree
from jaxcem._families.product import as_family
from jaxcem._methods import telling
from jaxcem._methods.hooks import Hooks
from jaxcem._methods.state import State
from jaxcem._numerics import streams


class Method(Hooks):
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
