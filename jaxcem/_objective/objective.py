"""The evaluate stage: from candidates to values to be minimised, constraints and aux."""

import math
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from jaxcem._core import jaxprs
from jaxcem._core.derivatives import gradients_by_row
from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.lanes import varying_axes, varying_like
from jaxcem._core.ravel import choose, take, working_dtype
from jaxcem._core.sharding import AnyMesh
from jaxcem._core.tracing import detached_unless, moving_with
from jaxcem._families.base import Family
from jaxcem._families.joining import Joining
from jaxcem._methods.parts.evaluation import Evaluation, as_constraints
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.precise import Precise
from jaxcem._objective.callers import Caller, Layout, OnJoined
from jaxcem._objective.losses import Loss
from jaxcem._objective.problem import Problem
from jaxcem._objective.risk import Risk, risk_of
from jaxcem._objective.stand_in import Traits
from jaxcem._objective.tracing import callers_of

# Values, the same with more digits if they have any, and the aux.
_Observed = tuple[Array, Precise | None, PyTree]
# An equality whose terms are smaller than this gets a narrower tolerance.
_SMALL = 0.03


class Noise(Frozen):
    """How a noisy objective is observed."""

    observations: int = static()
    common: bool = static()
    risk: Risk | None = None
    # Whether a last stage chooses the answer and estimates its value afresh.
    has_contest: bool = static(default=True)

    @property
    def calls(self) -> int:
        """Of `fn`, for one independent value of what is minimised."""
        return 1 if self.risk is None else self.observations


class Objective(Frozen):
    """A problem traced once and turned to minimisation, with every array it uses held as a leaf."""

    # It returns the value and the aux.
    value: Caller
    constraints: Caller | None
    equalities: Caller | None
    # How far from 0 an equality may be: one number, or one for each.
    tolerance: Array | None
    improve: Caller | None
    noise: Noise | None
    sign: float = static()
    # The working float type, and whether the values have more digits than it.
    dtype: Any = static()
    is_precise: bool = static()
    has_aux: bool = static()
    mesh: AnyMesh | None = static()
    # Whether derivatives will be taken through every evaluation.
    is_unrolled: bool = static(default=False)
    # For a fit, where `value` returns the residuals.
    loss: Loss | None = None
    # Of the real functions, if these are stand-ins.
    traits: Traits | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        example: PyTree,
        others: PyTree,
        layout: Layout,
        *,
        sign: float,
        noise: Noise | None = None,
        tolerance: Number = None,
        margins: tuple[int, ...] | None = None,
        loss: Loss | None = None,
        joining: Joining | None = None,
    ) -> Self:
        """Trace the problem on candidates like `example`. `others` are the run's other inputs.

        If `fn` returns several numbers, `margins` is the shape of their levels. With a `joining`,
        candidates have their like leaves joined, and the functions get them split.
        """
        example = jax.tree.map(jnp.asarray, example)
        example = joining.split_points(example) if joining else example
        while True:
            example = varying_like(example, others)
            callers = callers_of(problem, example, layout, noise is not None, margins, loss)
            others = objective = cls(
                **callers,
                tolerance=None if problem.equality is None else _tolerance(tolerance, example),
                noise=noise,
                sign=sign,
                has_aux=problem.has_aux,
                mesh=layout.mesh,
                loss=loss,
            )
            # Under shard_map the candidates come to vary wherever the functions' own data does.
            if varying_axes(objective) <= varying_axes(example):
                return objective._on_joined(joining) if joining else objective

    def _on_joined(self, joining: Joining) -> Self:
        return self.replace(
            value=OnJoined(self.value, joining),
            constraints=self.constraints and OnJoined(self.constraints, joining),
            equalities=self.equalities and OnJoined(self.equalities, joining),
            improve=self.improve and OnJoined(self.improve, joining, returns_points=True),
        )

    @property
    def observations(self) -> int:
        """The calls of `fn` that score one candidate."""
        return 1 if self.noise is None else self.noise.observations

    @property
    def callers(self) -> list[Caller]:
        callers = self.value, self.constraints, self.equalities, self.improve
        return [caller for caller in callers if caller is not None]

    @property
    def operations(self) -> Number:
        """In one call of each function; infinite for Python, effects or loops of unknown length."""
        if self.traits is not None:
            return self.traits.operations
        programs = (caller.program for caller in self.callers)
        return sum(math.inf if one is None else jaxprs.cost(one[0].jaxpr)[0] for one in programs)

    @property
    def may_have_kinks(self) -> bool:
        """False if the functions are made of smooth operations alone."""
        if self.traits is not None:
            return self.traits.may_have_kinks
        programs = (f.program for f in (self.value, self.constraints, self.equalities) if f)
        return not all(one is None or jaxprs.is_smooth(one[0].jaxpr) for one in programs)

    @property
    def is_constrained(self) -> bool:
        return self.constraints is not None or self.equalities is not None

    def aux_like(self, x: PyTree) -> PyTree:
        """The shapes and dtypes of one candidate's aux."""
        key = self.noise and ShapeDtypeStruct((2,), jnp.uint32)
        return jax.eval_shape(lambda f, *inputs: f.one(*inputs)[1], self.value, x, key)

    def __call__(self, x: PyTree) -> Array:
        """One candidate's value, for derivatives."""
        return self.value_and_aux(x)[0]

    def value_and_aux(self, x: PyTree) -> tuple[Array, PyTree]:
        given, aux = self.value.one(x)
        return self._signed(given)[0], aux

    def improved(self, candidates: PyTree, is_active: Any = True) -> PyTree:
        if self.improve is None:
            return candidates
        return self.improve.many(candidates, None, is_active)

    def evaluate(
        self, candidates: PyTree, key: Array | None = None, is_active: Any = True
    ) -> Evaluation:
        """A population's values and constraints. Under noise, a value combines observations.

        Where `is_active` is false the evaluation will be dropped, so Python is not called for it.
        """
        if not self.is_unrolled:
            return self._evaluate(candidates, key, is_active)
        # A weight of 0 does not cancel a NaN derivative, so a finite candidate stands in for a NaN.
        plain = lax.stop_gradient(self)._evaluate(lax.stop_gradient(candidates), key, is_active)
        is_finite = jnp.isfinite(plain.values)
        if plain.constraints is not None:
            is_finite &= (plain.constraints < jnp.inf).all(axis=1)
        rows = jnp.where(is_finite, jnp.arange(len(is_finite)), jnp.argmax(is_finite))
        objective, stand_ins = detached_unless(is_finite.any(), (self, take(candidates, rows)))
        moving = objective._evaluate(stand_ins, key, is_active, rows)
        fields = ("values", "constraints", "aux")
        moved, held = ({name: getattr(side, name) for name in fields} for side in (moving, plain))
        # The stand-ins give derivatives alone, so the forward pass does not evaluate them.
        joined = jax.tree.map(moving_with, held, choose(is_finite, moved, held))
        return plain.replace(candidates=candidates, **joined)

    def evaluate_with_gradients(
        self, candidates: PyTree, key: Array | None = None, is_active: Any = True
    ) -> Evaluation:
        """As `evaluate`. A value with its gradient counts as one evaluation."""

        def values_at(candidates: PyTree) -> tuple[Array, Evaluation]:
            evaluation = self.evaluate(candidates, key, is_active)
            return evaluation.values, evaluation

        found = None if self.is_precise else gradients_by_row(values_at, candidates)
        if found is None:
            raise TypeError(
                "the method needs gradients, but JAX cannot differentiate fn: it is under on_host, "
                "returns integers, or holds an operation with no derivative"
            )
        gradients, evaluation = found
        return evaluation.replace(gradients=gradients)

    def _evaluate(
        self, candidates: PyTree, key: Array | None, is_active: Any, rows: Array | None = None
    ) -> Evaluation:
        """`rows` are the places in the population whose keys the candidates get."""
        constraints = self.constraint_values(candidates, is_active)
        if self.noise is None or key is None:
            given, aux = self.value.many(candidates, None, is_active)
            roots = None if self.loss is None else self.loss.roots(given.astype(self.dtype))
            return Evaluation(candidates, *self._signed(given), constraints, aux, residuals=roots)
        rows = jnp.arange(len(jax.tree.leaves(candidates)[0])) if rows is None else rows
        firsts = rows * (0 if self.noise.common else self.observations)

        def once(index: Array) -> _Observed:
            keys = jax.vmap(lambda first: _key_words(key, first + index))(firsts)
            given, aux = self.value.many(candidates, keys, is_active)
            return *self._signed(given), None if is_estimated_later else aux

        is_estimated_later = self.noise.has_contest
        values, precise, aux = self._combined(*jax.vmap(once)(jnp.arange(self.observations)))
        evaluation = Evaluation(candidates, values, precise, constraints, aux)
        return evaluation.replace(replaces_best=not is_estimated_later)

    def observe(self, x: PyTree, key: Array, index: Array, is_active: Any) -> _Observed:
        """One noisy value of x, or one risk, and its aux, at an index of a random stream."""

        def once(index: Array) -> _Observed:
            given, aux = self.value.one(x, _key_words(key, index), is_active)
            return *self._signed(given), aux

        if self.noise is None or self.noise.risk is None:
            return once(index)
        indices = index * self.observations + jnp.arange(self.observations, dtype=index.dtype)
        return self._combined(*jax.vmap(once)(indices))

    def _combined(self, values: Array, precise: Precise | None, aux: PyTree) -> _Observed:
        """Observations along the first axis as one, with the first one's aux."""
        aux = jax.tree.map(lambda leaf: leaf[0], aux)
        if self.noise is None or (risk := self.noise.risk) is None:
            return values.mean(axis=0), precise and precise.mean(), aux
        of_one = partial(risk_of, risk, sign=self.sign)
        values = jax.vmap(of_one, 1)(values) if values.ndim > 1 else of_one(values)
        return values, precise and Precise(Precise.of(values, self.dtype).words, jnp.int32(0)), aux

    def constraint_values(self, candidates: PyTree, is_active: Any = True) -> Array | None:
        """A column for each inequality, and two for each equality: the edges of its band."""
        columns = [] if self.constraints is None else [self.inequalities(candidates, is_active)]
        if self.equalities is not None and self.tolerance is not None:
            misses = as_constraints(self.equalities.many(candidates, None, is_active), self.dtype)
            tolerance = self.tolerance.astype(self.dtype).reshape(1, -1)
            columns += [misses - tolerance, -misses - tolerance]
        return jnp.concatenate(columns, axis=1) if columns else None

    def inequalities(self, candidates: PyTree, is_active: Any = True) -> Array:
        assert self.constraints is not None
        return as_constraints(self.constraints.many(candidates, None, is_active), self.dtype)

    def _signed(self, given: Array | Precise) -> tuple[Array, Precise | None]:
        """A caller's output as values to be minimised, and as `Precise` ones if they need that."""
        if isinstance(given, Precise):
            precise = given.replace(words=self.sign * given.words)
            return precise.rounded(), precise
        if self.loss is not None:
            return self.loss.total(given.astype(self.dtype)), None
        values = self.sign * given.astype(self.dtype)
        if not self.is_precise:
            return values, None
        return values, Precise(self.sign * Precise.of(given, self.dtype).words, jnp.int32(0))


def _tolerance(given: Number, example: PyTree) -> Array:
    """By default, a little above what rounding the candidates leaves in a sum of size 1."""
    dtype = working_dtype(example)
    default = 1e-8 if dtype == jnp.float64 else 1e-5
    # An optimum lies on the band's edge, and must still pass when the user computes it again.
    return 0.9 * jnp.asarray(default if given is None else given).astype(dtype)


def _key_words(key: Array, index: Array) -> Array:
    return streams.to_words(streams.subkey(key, index))


def with_scaled_tolerance(objective: Objective, start: Family, population: int) -> Objective:
    """With a tolerance for each equality, narrower for one whose terms are much smaller than 1.

    Otherwise an equality in small units would be met everywhere. Their size is judged by how much
    it varies over a sample of the start, which costs calls of the equality alone.
    """
    assert objective.equalities is not None and objective.tolerance is not None
    equalities, start = lax.stop_gradient((objective.equalities, start))
    # Every run has the same tolerance, whatever its key.
    misses = equalities.many(start.sample(jax.random.key(0), population), None, start.is_valid())
    misses = misses.reshape(population, -1).astype(objective.tolerance.dtype)
    is_known, chart = jnp.isfinite(misses), start.chart()
    sizes = jnp.where(is_known, abs(misses), 0).max(axis=0)
    # A narrow start shows only a small part of the terms, whose rounding the tolerance must cover.
    widths = jnp.where(chart.std > 0, abs(chart.mean) / nonzero(chart.std), 0)
    sizes *= jnp.maximum(widths.max(initial=0), 1).astype(sizes.dtype)
    shares = jnp.where((sizes > 0) & (sizes < _SMALL), sizes, 1)
    return objective.replace(tolerance=objective.tolerance * shares)
