"""The method behind `pareto`: moves from points of the front, with odds that follow their gains."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.lanes import varying_like, when
from jaxcem._core.ravel import choose, copies, join, same_rows, take
from jaxcem._families.base import Family
from jaxcem._methods.auto.scales import MOST_CORRELATED
from jaxcem._methods.base import Method
from jaxcem._methods.hooks import Needs
from jaxcem._methods.pareto.archive import Evaluated, ParetoArchive
from jaxcem._methods.pareto.model import FrontModel, leads, outcomes
from jaxcem._methods.pareto.moves import JUMP, Move, Parents
from jaxcem._methods.parts.drawing import latin_hypercube
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import matmul
from jaxcem._numerics.streams import Stream
from jaxcem._numerics.weights import choose_by_inversion

# In evaluations: the design, and the part of the search in which a model may choose the tries.
_DESIGN, _MODELLED = 60, 2500
# The model knows so many of the latest evaluations, and chooses among so many tries in a row.
_RECENT, _TRIES = 120, 24
# The search keeps at least so many points, however few are to be returned.
_FEWEST_KEPT = 32
# This share of a step changes one variable blindly, so that neither model nor odds can trap it.
_BLIND = 0.25
# The weight that the odds' history keeps at each step, and the share of the odds that is even.
_MEMORY, _EVEN = 0.9, 0.25


class ParetoMemory(Frozen):
    recent: Evaluated
    # By arm: each kind of move, and then the same with the model choosing.
    gained: Array
    tried: Array
    # Those of the last step's candidates.
    arms: Array


class Pareto(Method):
    """Only `ParetoRun` can run it, since it learns from vectors of values."""

    population: int = static()
    size: int = static()
    gradients: bool = static()
    # For a function in Python, whose values cannot be counted by tracing it.
    objectives: int | None = static()

    def needs(self, family: Family) -> Needs:
        return Needs(gradients=self.gradients)

    def begun(self, state: State, like: Evaluated) -> State:
        """With room for rows like these."""
        recent = ParetoArchive.empty(like.replace(returned=None, jacobians=None), _RECENT).rows
        archive = ParetoArchive.empty(like, max(self.size, _FEWEST_KEPT))
        tried = jnp.ones(2 * len(Move), like.values.dtype)
        memory = ParetoMemory(recent, 1e-3 * tried, tried, jnp.zeros(self.population, jnp.int32))
        return state.replace(memory=memory, front=archive)

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        archive = archive_of(state)
        start, size, memory = state.family, self.population, state.memory
        is_modelled = (state.evaluations < _MODELLED) & (start.dimension <= MOST_CORRELATED)
        arms = _drawn_arms(memory, is_modelled, streams.subkey(key, Stream.CHOICES), size)

        def moved(_: PyTree) -> PyTree:
            parents = Parents.of(archive, start, streams.subkey(key, Stream.POOL), size)
            return _tried(state, parents, arms, is_modelled, streams.subkey(key, Stream.HOPS))

        def designed(_: PyTree) -> PyTree:
            return latin_hypercube(start, streams.subkey(key, Stream.DESIGN), size)

        has_parents = (state.evaluations >= _DESIGN) & archive.is_leading.any()
        candidates = when(
            ~has_parents, designed, when(has_parents, moved, copies(state.best_x, size))
        )
        return candidates, state.remembering(arms=jnp.where(has_parents, arms, JUMP))

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        """`candidates` are `Evaluated` rows, and there are no scores."""
        archive = archive_of(state)
        memory, rows = state.memory, candidates
        gains = jnp.maximum(leads(archive.scaled(rows.values), archive), 0)
        gains = jnp.where((memory.arms != JUMP) & (rows.violations <= 0), gains, 0)
        by_arm = jnp.arange(len(memory.tried))[:, None] == memory.arms[None]
        by_arm = by_arm.astype(gains.dtype)
        latest = join(rows.replace(returned=None, jacobians=None), memory.recent)
        memory = memory.replace(
            recent=take(latest, jnp.arange(_RECENT)),
            gained=_MEMORY * memory.gained + matmul(by_arm, gains / (gains.sum() + 1e-30)) + 1e-9,
            tried=_MEMORY * memory.tried + by_arm.sum(axis=1) + 0.02,
        )
        return state.replace(memory=memory, front=archive.adding(rows))


def archive_of(state: State) -> ParetoArchive:
    assert state.front is not None
    return state.front


def _drawn_arms(memory: ParetoMemory, is_modelled: Array, key: Array, size: int) -> Array:
    is_open = (is_modelled | (jnp.arange(len(memory.tried)) < len(Move))).astype(memory.tried.dtype)
    odds = is_open * memory.gained / memory.tried
    odds = (1 - _EVEN) * odds / odds.sum() + _EVEN * is_open / is_open.sum()
    drawn = choose_by_inversion(odds[:, None], streams.uniform(key, (1, size), odds.dtype), axis=0)
    return jnp.where(jnp.arange(size) < round(_BLIND * size), JUMP, drawn)


def _tried(state: State, parents: Parents, arms: Array, is_modelled: Array, key: Array) -> PyTree:
    """One try from each parent; or, for the model's arms, a climb on the model from there."""
    archive = archive_of(state)
    start, moves = state.family, jnp.where(arms < len(Move), arms, arms - len(Move))
    first = parents.moved(start, parents.x, moves, key)
    if start.dimension > MOST_CORRELATED:
        return first

    def climbed(first: PyTree) -> PyTree:
        own = take(archive.rows.replace(returned=None, jacobians=None), parents.places)
        model = FrontModel.of(
            join(take(own, jnp.arange(min(len(arms), 32))), state.memory.recent), archive, start
        )
        # The model is made exact at each parent.
        errors = jnp.arcsinh(outcomes(own, archive) / model.unit) - model(start, own.x)

        def climb(index: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            best, merit = carry
            tries = parents.moved(
                start, best, moves, streams.subkey(key, streams.FIRST_FREE + index)
            )
            found = model.merits(model(start, tries) + errors, archive)
            is_better = (found > merit) & ~same_rows(tries, best)
            return choose(is_better, tries, best), jnp.where(is_better, found, merit)

        unknown = jnp.full(len(arms), -jnp.inf, errors.dtype)
        best, merit = lax.fori_loop(0, _TRIES, climb, varying_like((parents.x, unknown), key))
        return choose((arms >= len(Move)) & (merit > -jnp.inf), best, first)

    return when(is_modelled, climbed, first)
