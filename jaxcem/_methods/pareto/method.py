"""The method behind `pareto`: moves from points of the front, with odds that follow their gains."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.lanes import seldom, varying_like, when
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
_DESIGN, _MODELLED = 60, 2000
# The model knows so many of the latest evaluations and of the parents, and judges so many tries.
_RECENT, _MOST_PARENTS, _TRIES = 120, 32, 24
# The search keeps at least so many points, however few are to be returned.
_FEWEST_KEPT = 32
# This share of a step changes one variable blindly, so that neither model nor odds can trap it.
# It grows when the model ends, as a front that is nearly refined may still be a false one.
_BLIND, _BLIND_LATER = 0.25, 0.5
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
        recent = ParetoArchive.empty(like.for_the_model(), _RECENT).rows
        archive = ParetoArchive.empty(like, max(self.size, _FEWEST_KEPT))
        tried = jnp.ones(2 * len(Move), like.values.dtype)
        memory = ParetoMemory(recent, 1e-3 * tried, tried, jnp.zeros(self.population, jnp.int32))
        return state.replace(memory=memory, front=archive)

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        archive = archive_of(state)
        start, size, memory = state.family, self.population, state.memory
        has_model, is_early = start.dimension <= MOST_CORRELATED, state.evaluations < _MODELLED
        is_modelled = has_model & is_early
        arms = _drawn_arms(memory, is_modelled, streams.subkey(key, Stream.CHOICES), size)
        blind = jnp.where(has_model & ~is_early, round(_BLIND_LATER * size), round(_BLIND * size))
        arms = jnp.where(jnp.arange(size) < blind, JUMP, arms)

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

    def update(self, state: State, candidates: PyTree, scores: Array | None = None) -> State:
        """`candidates` are `Evaluated` rows, and there are no scores."""
        archive, memory, rows = archive_of(state), state.memory, candidates
        gains = jnp.maximum(leads(archive.scaled(rows.values), archive), 0)
        gains = jnp.where((memory.arms != JUMP) & (rows.violations <= 0), gains, 0)
        by_arm = jnp.arange(len(memory.tried))[:, None] == memory.arms[None]
        by_arm = by_arm.astype(gains.dtype)
        latest = join(rows.for_the_model(), memory.recent)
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
    return choose_by_inversion(odds[:, None], streams.uniform(key, (1, size), odds.dtype), axis=0)


def _tried(state: State, parents: Parents, arms: Array, is_modelled: Array, key: Array) -> PyTree:
    """One try from each parent; or, for the model's arms, a climb on the model from there."""
    moves = jnp.where(arms < len(Move), arms, arms - len(Move))
    first = parents.moved(state.family, parents.x, moves, key)
    if state.family.dimension > MOST_CORRELATED:
        return first

    def screened(first: PyTree) -> PyTree:
        blind = round(_BLIND * len(arms))
        best, merit = _climbed(state, parents.after(blind), moves[blind:], key)
        places = jnp.maximum(jnp.arange(len(arms)) - blind, 0)
        return choose((arms >= len(Move)) & (merit[places] > -jnp.inf), take(best, places), first)

    return seldom(is_modelled, screened, first)


def _climbed(state: State, parents: Parents, moves: Array, key: Array) -> tuple[PyTree, Array]:
    """The best of some tries in a row from each parent, and its merit in the model."""
    archive, start = archive_of(state), state.family
    own = take(archive.rows.for_the_model(), parents.places)
    known = join(take(own, jnp.arange(min(len(moves), _MOST_PARENTS))), state.memory.recent)
    model = FrontModel.of(known, archive, start)
    # The model is made exact at each parent.
    errors = jnp.arcsinh(outcomes(own, archive) / model.unit) - model(start, own.x)

    def climb(index: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        best, merit = carry
        tries = parents.moved(start, best, moves, streams.subkey(key, streams.FIRST_FREE + index))
        found = model.merits(model(start, tries) + errors, archive)
        is_better = (found > merit) & ~same_rows(tries, best)
        return choose(is_better, tries, best), jnp.where(is_better, found, merit)

    unknown = jnp.full(len(moves), -jnp.inf, errors.dtype)
    return lax.fori_loop(0, _TRIES, climb, varying_like((parents.x, unknown), key))
