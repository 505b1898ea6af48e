"""What a search carries from one step to the next."""

import dataclasses
from typing import Any, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.lanes import select
from jaxcem._families.base import Family
from jaxcem._families.product import as_search
from jaxcem._methods.auto.surrogate.memory import Surrogate
from jaxcem._methods.pareto.archive import ParetoArchive
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.inbox import Asked, Inbox
from jaxcem._methods.parts.ranking import Ranking
from jaxcem._methods.parts.scores import Record, Score
from jaxcem._methods.parts.seeded import rows_of
from jaxcem._methods.parts.top_candidates import TopCandidates
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import nonzero

T = TypeVar("T")

# After this many steps in a row with most candidates tied for best, there is nothing left to rank.
_TIED_STEPS = 10
# Floats get denser toward 0, so a search that closes in on 0 never runs out of digits. It has
# converged once it could tell 0 from this share of the start's spread, or of 1 if that is less.
_NEAR_ZERO = 1e-12


class Best(Frozen):
    """The best candidate so far."""

    x: PyTree
    value: Array
    score: Record

    def or_better(self, candidates: PyTree, values: Array, score: Array, index: Array) -> Self:
        """The candidate at `index` takes over if its `score` is lower."""
        other = self.replace(x=rows_of(candidates, index), value=values[index], score=score)
        return select(score < self.score, other, self)


class Progress(Frozen):
    """What the step records of the whole search. A restart keeps it."""

    steps: Array
    evaluations: Array
    # Whether any two scores have differed by more than rounding, or no variable can move.
    varied: Array
    # A spread below this counts as collapsed, even round a mean of 0.
    resolution: Array


class Convergence(Frozen):
    """What the stop rules read of the time since the last restart."""

    iterations: Array
    threshold: Score
    best_threshold: Score
    stalled_iterations: Array
    tied_steps: Array
    # Of the last step. Under noise, luck does not bias it as it does the best score.
    mean_feasible_score: Score

    @classmethod
    def start(cls, dtype: Any) -> Self:
        zero, worst = jnp.zeros((), int), jnp.full((), jnp.inf, dtype)
        return cls(zero, worst, worst, zero, zero, worst)

    @property
    def has_plateaued(self) -> Array:
        return self.tied_steps >= _TIED_STEPS


class Buffers(Frozen):
    """For ask and tell: the last candidates asked for, and the rows that await a whole block."""

    asked: Asked | None = None
    inbox: Inbox | None = None


@dataclasses.dataclass(frozen=True)
class _Shortcut(Generic[T]):
    """A field of one of a state's parts, which reads and replaces like a field of the state."""

    part: str
    field: str

    def __get__(self, state: "State", _: type) -> T:
        return self if state is None else getattr(getattr(state, self.part), self.field)


class State(Frozen):
    """The state of a search, as `init`, `ask` and `tell` return it.

    A step is one `ask` and `tell`. An iteration is one refit, and may span several steps.

    Attributes:
        best_x: The best candidate told so far.
        best_value: Its value; NaN until a candidate has a usable one.
        best_score: Its score, which compares with those that `Method.update` is given.
        steps: Steps taken.
        evaluations: Values told.
        iterations: Refits since the start or the last restart.
        threshold: The worst value that counted as elite in the last iteration; NaN if the
            elites were infeasible. With a surrogate, the best value evaluated in that iteration.
            Inside `Method.update` it is a score.
        family: The current distribution, as one `Family`.
        memory: Whatever else the method keeps.
        foreign: Inside `Method.update`, marks the candidates that `family` did not draw; `None` if
            there can be none.
        evaluation: Inside `Method.update`, for a method that `needs` it: the
            step's `values`, `constraints`, `gradients` and `residuals`, a row a candidate.

    Examples:
        >>> method = jaxcem.CE(population=3)
        >>> state = method.init(jaxcem.Normal(0.0), jax.random.key(0))
        >>> state = method.tell(state, jnp.array([1.0, 2.0, 3.0]), [9.0, 4.0, 5.0])
        >>> float(state.best_x), float(state.best_value), int(state.evaluations)
        (2.0, 4.0, 3)
    """

    # The method's.
    family: Family
    memory: Any
    # The step's. Raw words cross a `jit` boundary much faster than a typed key does.
    key_words: Array
    best: Best
    progress: Progress
    convergence: Convergence
    ranking: Ranking
    # These belong to features, and are empty without them: `top` or `has_aux`, ask and tell,
    # `Auto(surrogate=True)`, and `pareto`.
    leaders: TopCandidates | None = None
    buffers: Buffers = Buffers()
    surrogate: Surrogate | None = None
    front: ParetoArchive | None = None
    # These last only for a step, and so are never stored.
    foreign: Array | None = None
    evaluation: Evaluation | None = None

    best_x = _Shortcut[PyTree]("best", "x")
    best_value = _Shortcut[Array]("best", "value")
    best_score = _Shortcut[Array]("best", "score")
    steps = _Shortcut[Array]("progress", "steps")
    evaluations = _Shortcut[Array]("progress", "evaluations")
    iterations = _Shortcut[Array]("convergence", "iterations")
    threshold = _Shortcut[Array]("convergence", "threshold")

    @property
    def distribution(self) -> PyTree:
        """The current distribution, in the form that the search space was given in."""
        return as_search(self.family)

    @property
    def feasible(self) -> Array:
        """Whether `best_x` has a usable value and meets the constraints."""
        return self.ranking.is_feasible(self.best_score)

    @property
    def importance(self) -> PyTree:
        """With a surrogate, how much each variable matters, as for a `Result`. Otherwise `None`."""
        if self.surrogate is None:
            return None
        return self.surrogate.trials.replace(search=as_search(self.memory.start)).importance()

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        for name in changes.keys() - self._fields.keys():
            if isinstance(to := getattr(State, name, None), _Shortcut):
                part = changes.get(to.part, getattr(self, to.part))
                changes[to.part] = part.replace(**{to.field: changes.pop(name)})
        return super().replace(**changes)

    def remembering(self, **changes: Any) -> Self:
        """A copy with some fields of the memory changed."""
        return self.replace(memory=self.memory.replace(**changes))

    def after_iteration(self, family: Family, threshold: Array) -> Self:
        """What `Method.update` returns after a refit. `threshold` is the worst elite's score."""
        old = self.convergence
        convergence = old.replace(
            iterations=old.iterations + 1,
            threshold=threshold,
            best_threshold=jnp.minimum(threshold, old.best_threshold),
            stalled_iterations=jnp.where(
                threshold < old.best_threshold, 0, old.stalled_iterations + 1
            ),
        )
        return self.replace(family=family, convergence=convergence)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "best" not in fields:
            fields = _grouped(fields)
        super().__setstate__(fields)

    @property
    def _key(self) -> Array:
        return streams.from_words(self.key_words)

    def _spending(self, evaluations: Any) -> Self:
        return self.replace(evaluations=self.evaluations + evaluations)

    def _with_columns(self, constraints: int) -> Self:
        """Before the first step, with room for so many constraints in the surrogate's archive."""
        return self.replace(surrogate=self.surrogate and self.surrogate.with_columns(constraints))

    def _in_stage(self, is_global: bool | None) -> Self:
        """For a program that is known to run only one of the surrogate's stages."""
        if (surrogate := self.surrogate) is None or not surrogate.stage.length:
            return self
        return self.replace(
            surrogate=surrogate.replace(stage=surrogate.stage.known_to_be(is_global))
        )

    def _is_within(self, ulps: float) -> Array:
        """Whether every spread is within `ulps` units in the last place."""
        rounding = self.family._magnitudes() * (ulps * jnp.finfo(self.family.dtype).eps)
        return (self.family.spread() <= jnp.maximum(self.progress.resolution, rounding)).all()


def first_state(family: Family, key: Array, memory: Any, dtype: Any) -> State:
    """`dtype` is that of the values."""
    spread, convergence = family.spread(), Convergence.start(dtype)
    share = _NEAR_ZERO * jnp.finfo(spread.dtype).eps / 16
    resolution = jnp.where(spread > 0, nonzero(jnp.minimum(spread, 1) * share), 0)
    mode, zero = jax.tree.map(jnp.asarray, family.mode()), convergence.iterations
    best = Best(mode, jnp.full((), jnp.nan, dtype), convergence.threshold)
    progress = Progress(zero, zero, ~resolution.any(), resolution)
    ranking = Ranking.start(dtype, precise=True, constrained=True)
    return State(family, memory, streams.to_words(key), best, progress, convergence, ranking)


def is_separating(state: State) -> bool:
    """Whether the search is for several optima."""
    return state.leaders is not None and state.leaders.separation is not None


def _grouped(flat: dict[str, Any]) -> dict[str, Any]:
    """Up to 0.3.0, a pickled state had the fields of its parts as its own."""
    flat = {"ranking": Ranking(), "mean_feasible_score": flat["level"]} | flat
    parts = {"progress": Progress, "convergence": Convergence, "buffers": Buffers}
    grouped = {name: kind(*map(flat.get, kind._fields)) for name, kind in parts.items()}  # type: ignore[attr-defined]
    best = Best(flat["best_x"], flat["best_value"], flat["best_score"])
    return {name: flat[name] for name in State._fields if name in flat} | grouped | {"best": best}
