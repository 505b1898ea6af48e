"""A search whose candidates are drawn and scored by a GPU kernel, a thread for each."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core import jaxprs
from jaxcem._core.frozen import PyTree, static
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import ravel, to_columns, to_rows, unravel
from jaxcem._families.normal import Normal
from jaxcem._kernels.choice import kernel_or
from jaxcem._kernels.graph import NoKernel, TooLong
from jaxcem._kernels.threaded import threaded
from jaxcem._methods import step
from jaxcem._methods.base import Method
from jaxcem._methods.ce import CE
from jaxcem._methods.es import ES
from jaxcem._methods.mras import MRAS
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.planners import PathIntegral, PredictiveSampling
from jaxcem._methods.state import State
from jaxcem._objective.callers import Caller
from jaxcem._objective.objective import Objective
from jaxcem._search.run import Run
from jaxcem._search.seeded import SeededNormal, SeededSearch

# A thread of the refit sums over as many candidates as a word has bits.
_WORD = 32


class KernelSearch(SeededSearch):
    """Where there is no kernel, it is the `Run` or the `SeededSearch` that it would have been."""

    is_seeded: bool = static()

    def _ask_and_tell(self, state: State, is_active: Any = True) -> tuple[State, Evaluation]:
        usual = functools.partial((SeededSearch if self.is_seeded else Run)._ask_and_tell, self)
        return kernel_or(self._with_kernel, usual)(state, is_active)

    def _with_kernel(self, state: State, is_active: Any) -> tuple[State, Evaluation]:
        if obstacle := self._obstacle():
            raise NoKernel(obstacle)
        if self._is_drawn_in_kernel:
            try:
                return self._drawing(state)
            except TooLong:
                # A policy's many weights may fit once drawing them is left to XLA.
                if self.is_seeded or not self._has_loop:
                    raise
        return self._scoring(*self._asked(state, is_active), state)

    def _drawing(self, state: State) -> tuple[State, Evaluation]:
        method = self.options.method._astype(state.best_score.dtype)
        source = method._source(state.family) if isinstance(method, CE) else state.family
        assert isinstance(source, Normal)
        drawn = Proposed(state._key, method.block_size(self.family), None, source, method, state)
        if isinstance(method, MRAS) or (isinstance(method, CE) and not method._keeps_nothing):
            return self._scoring(drawn.formed(), step.with_next_key(state), state)
        evaluation = _evaluated(self.objective, drawn.rows, drawn.size)
        return self._told_of_seeds(state, drawn, evaluation)

    def _scoring(self, candidates: PyTree, asked: State, state: State) -> tuple[State, Evaluation]:
        method, columns = self.options.method, to_columns(candidates)

        def rows(index: Array) -> PyTree:
            return to_rows(jax.tree.map(lambda leaf: leaf[..., index], columns))

        evaluation = _evaluated(self.objective, rows, method.block_size(self.family))
        told = step.tell(method, asked, evaluation.replace(candidates=candidates))
        told = method._between_steps(told)
        return self._counted(state, told, evaluation)

    @property
    def _is_drawn_in_kernel(self) -> bool:
        """A subclass may draw in its own way, and so may the caller."""
        is_known = type(self.options.method) in (CE, PathIntegral, PredictiveSampling, MRAS)
        is_left_alone = self.candidates is None and self.objective.improve is None
        return is_known and type(self.family) is Normal and is_left_alone

    @property
    def _has_loop(self) -> bool:
        """Each turn would cost XLA several launches, so even a kernel that only scores gains."""
        programs = (caller.program for caller in self.objective.callers)
        return any(program and jaxprs.has_loop(program[0].jaxpr) for program in programs)

    def _obstacle(self) -> str | None:
        objective, method = self.objective, self.options.method
        needs, programs = method.needs(self.family), [f.program for f in objective.callers]
        obstacles = {
            "A function under on_host is Python": None in programs,
            "A noisy objective has no kernel": objective.noise is not None,
            "The method needs derivatives": needs.gradients or needs.unrolled or needs.residuals,
            "ES forms its candidates in its own way": isinstance(method, ES),
            "The population is spread over several devices": objective.mesh or self.mesh,
            "A kernel draws only for CE, MRAS and the planners, on a Normal, with no improve or "
            "candidates; other searches get one only if their function has a loop": not (
                self._is_drawn_in_kernel or self._has_loop
            ),
        }
        return next((reason for reason, applies in obstacles.items() if applies), None)


def _evaluated(objective: Objective, rows: Callable[[Array], PyTree], size: int) -> Evaluation:
    """Of a population of this size, without its candidates. Each thread takes one of the `rows`."""
    callers = {name: getattr(objective, name) for name in ("value", "constraints", "equalities")}
    alone = objective.replace(**{name: f and OneRow(f) for name, f in callers.items()})

    def by_itself(member: Array) -> Evaluation:
        return alone.evaluate(rows(member[None])).replace(candidates=None, residuals=None)

    def among_all(member: Array) -> Evaluation:
        # A vectorized function may read other rows too. A thread makes only those that it does.
        everyone = rows(jnp.arange(size, dtype=member.dtype) + 0 * member)
        whole = objective.evaluate(everyone).replace(candidates=None, residuals=None)
        return jax.tree.map(lambda leaf: leaf[member][None] if leaf.ndim else leaf, whole)

    is_vectorized = any(f and f.program and f.program[1] > 1 for f in callers.values())
    each = threaded(among_all if is_vectorized else by_itself, (size,))()
    # What has no row is the same in every thread.
    return jax.tree.map(lambda leaf: leaf[:, 0] if leaf.ndim > 1 else leaf[0], each)


class OneRow(Caller):
    """Takes a population of one without `vmap`, which would turn its branches into selections."""

    caller: Caller

    def one(self, x: PyTree, key: Array | None = None, is_active: Any = True) -> PyTree:
        return self.caller.one(x, key, is_active)

    def many(self, candidates: PyTree, keys: Array | None = None, is_active: Any = True) -> PyTree:
        outputs = self.one(jax.tree.map(lambda leaf: leaf[0], candidates))
        return jax.tree.map(lambda leaf: leaf[None], outputs)


class Proposed(SeededNormal):
    """The same candidates as the method's `propose`."""

    method: Method
    state: State

    def rows(self, index: Array) -> PyTree:
        return self.method._draw_population(self.state, self.key, index)

    def formed(self) -> PyTree:
        """All of them, for a method that keeps some in its state."""

        def number(variable: Array, member: Array) -> Array:
            return ravel(self.rows(member[None]), self.family.mean)[variable, 0]

        return unravel(threaded(number, (self.family.dimension, self.size))(), self.family.mean)

    def _summed(
        self, term: Callable[[Array, Array], PyTree], weights: Array, is_sparse: bool = False
    ) -> PyTree:
        """A thread sums one variable over those of a few candidates that have any weight.

        Tied candidates share the last places, so in XLA the elites' number would be unknown, and
        the host would wait to read it.
        """
        has_weight = jnp.pad(weights != 0, (0, -self.size % _WORD)).reshape(-1, _WORD)
        bits = np.uint32(1) << np.arange(_WORD, dtype=np.uint32)[None]
        words = jnp.where(has_weight, bits, 0).sum(axis=1, dtype=np.uint32)

        def in_thread(group: Array, variable: Array) -> PyTree:
            def of_one(member: Array) -> PyTree:
                sums = term(member[None], weights[member][None])
                return jax.tree.map(lambda vector: vector[variable], sums)

            def add(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
                word, totals = carry
                place = _WORD - 1 - lax.clz(word)
                totals = jax.tree.map(
                    jnp.add, totals, of_one(_WORD * group + place.astype(np.int32))
                )
                return word ^ (np.uint32(1) << place), totals

            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_one, group))
            start = varying_like((words[group], zeros), self, weights)
            return lax.while_loop(lambda carry: carry[0] != 0, add, start)[1]

        parts = threaded(in_thread, (len(words), self.family.dimension))()
        return jax.tree.map(lambda part: part.sum(axis=0), parts)
