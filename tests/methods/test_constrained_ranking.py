"""The order under constraints, the penalty, the Lagrangian and the origin, against NumPy."""

import jax
import numpy as np
import pytest

from jaxcem._methods.auto.surrogate.memory import order_of
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.lagrangian import Lagrangian, SearchFacts
from jaxcem._methods.parts.ordering import first_among, sort_keys
from jaxcem._methods.parts.origin import Origin
from jaxcem._methods.parts.penalty import Penalty
from jaxcem._methods.parts.ranking import Ranking
from jaxcem._methods.parts.top_candidates import contenders
from jaxcem._numerics.precise import Precise

F32, SIZE = np.float32, 40


def population(seed, scale=1.0):
    """Values and two constraints, with a few of each unknown; their violations; and their order."""
    rng = np.random.default_rng(seed)
    values, constraints = F32(scale * rng.normal(size=SIZE)), F32(rng.normal(-0.5, 1, (SIZE, 2)))
    values[:6], constraints[6:8, 0] = np.nan, np.nan
    violations = np.maximum(constraints, 0).sum(axis=1)
    feasible = [i for i in np.argsort(values) if violations[i] == 0 and not np.isnan(values[i])]
    infeasible = [i for i in np.argsort(violations) if violations[i] > 0]
    return values, constraints, violations, feasible + infeasible


@jax.jit
def penalised(values, violations):
    scores = sort_keys(values, None)[1]
    penalty = Penalty.start(F32).fitted(scores, violations, np.zeros(0, F32))
    scores = penalty.score(scores, violations)
    return penalty, scores, penalty.is_feasible(scores)


@jax.jit
def orders(values, constraints, violations):
    keys, told = sort_keys(values, violations), Evaluation(None, values, None, constraints)
    return keys, first_among(keys), contenders(told, SIZE), order_of(values, constraints)


@pytest.mark.parametrize("seed", range(5))
def test_every_part_puts_the_feasible_first_by_value_and_the_others_by_violation(seed):
    values, constraints, violations, expected = population(seed)
    keys, first, best_rows, ordinals = jax.device_get(orders(values, constraints, violations))
    assert first == (expected[0], True) and best_rows[: len(expected)].tolist() == expected
    for found in (keys[::-1], [ordinals], [np.asarray(penalised(values, violations)[1])]):
        assert np.lexsort(found)[: len(expected)].tolist() == expected
        assert np.flatnonzero(found[-1] < np.inf).tolist() == sorted(expected)


def test_the_first_of_some_rows_breaks_ties_by_the_next_key_and_then_by_place():
    first, keys = jax.jit(first_among), list(F32([[0, 1, 1, 1, 2], [0, 5, 4, 4, 0]]))
    assert jax.device_get(first(keys, np.arange(5) > 0)) == (2, True)
    assert not first(keys, np.zeros(5, bool))[1]


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_a_penalty_starts_half_a_range_above_the_feasible_and_grows_with_the_violation(scale):
    values, _, violations, _ = population(0, scale)
    _, scores, is_feasible = jax.device_get(penalised(values, violations))
    feasible, excess = (violations == 0) & ~np.isnan(values), violations[violations > 0]
    np.testing.assert_array_equal(is_feasible, feasible)
    np.testing.assert_array_equal(scores[feasible], values[feasible])
    spans = 0.5 + excess / np.exp(np.log(excess).mean())
    expected = values[feasible].max() + np.ptp(values[feasible]) * spans
    np.testing.assert_allclose(scores[violations > 0], expected, rtol=1e-5)


def test_an_infeasible_score_is_converted_to_what_a_new_penalty_gives_its_violation():
    values, _, violations, _ = population(0)
    old, scores, _ = penalised(values, violations)
    new, expected, _ = penalised(1e4 * values, violations)
    found, is_infeasible = jax.jit(Penalty.converted)(new, scores, old), violations > 0
    np.testing.assert_allclose(*(np.asarray(x)[is_infeasible] for x in (found, expected)), 1e-4)


@jax.jit
def ranked(ranking, values, constraints, iteration):
    return ranking.rank(
        Evaluation(None, values, None, constraints), None, SearchFacts(3, iteration)
    )


def after_steps(centre, steps):
    """Samples for f = -3 x + z / 10 under x <= 0 and y <= 100, whose multipliers are 3 and 0."""
    start = lambda: Ranking.start(F32, precise=False, constrained=True).replace(
        lagrangian=Lagrangian.start(2, F32)
    )
    rng, ranking = np.random.default_rng(0), jax.jit(start)()
    for iteration in range(steps):
        x, y, z = F32(rng.normal([[centre], [0], [0]], 1, (3, SIZE)))
        values, constraints = -3 * x + z / 10, np.column_stack([x, y - 100])
        standings, scores, ranking, _ = ranked(ranking, values, constraints, iteration)
    return values, constraints, *jax.device_get((standings, scores, ranking.lagrangian))


def test_the_multipliers_are_those_of_the_optimum_and_the_scores_follow_their_formula():
    values, constraints, standings, scores, found = after_steps(-0.2, 30)
    np.testing.assert_allclose(found.weights / found.spreads, [3, 0], atol=0.1)
    u = np.maximum(constraints / found.spreads + found.margin, -found.weights / found.stiffness)
    terms = found.weights * (u - found.margin) + found.stiffness * u**2 / 2
    np.testing.assert_allclose(scores, values + terms.sum(axis=1), atol=1e-5)
    # Merits guide the method, but only a feasible candidate can be the best.
    is_feasible = constraints[:, 0] <= 0
    assert standings[is_feasible].max() < standings[~is_feasible].min()


def test_far_outside_the_violations_alone_rank_and_no_multiplier_grows():
    _, constraints, _, scores, found = after_steps(50.0, 5)
    assert found.is_outside and not found.is_ranking and not found.weights.any()
    np.testing.assert_array_equal(np.argsort(scores), np.argsort(constraints[:, 0]))


@jax.jit
def measured(old, values, feasible, older_scores):
    new = old.updated(values, feasible, closely=False)
    return new, new.score(values), new.value(new.score(values)), new.converted(older_scores, old)


def measure(values, feasible=(True, True, True), old=None, older_scores=(0, 0, 0)):
    old = jax.device_get(jax.jit(lambda: Origin.start(F32))()) if old is None else old
    values = Precise.of(np.array(values), F32)
    return jax.device_get(measured(old, values, np.array(feasible), F32(older_scores)))


def test_scores_are_the_values_until_rounding_would_tie_the_best_feasible_one():
    assert measure([3.0, 1.5, 2.0])[1].tolist() == [3, 1.5, 2]
    values = 1e9 + np.array([0.75, -8, 0.25])
    _, scores, shown, _ = measure(values, feasible=(True, False, True))
    np.testing.assert_array_equal(scores, values - values[2])
    np.testing.assert_allclose(shown, values, rtol=1e-7)


def test_older_scores_follow_the_origin_and_are_never_rounded_down():
    earlier, later = 1e9 + np.array([[3.0, 1.0, 2.0], [0.5, -4e6, 0.01 - 4e6]])
    old, scores, _, _ = measure(earlier)
    converted = measure(later, old=old, older_scores=scores)[3]
    np.testing.assert_allclose(converted, earlier - later.min(), rtol=1e-6)
    assert (converted >= earlier - later.min()).all()


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_values_beyond_the_range_of_float32_keep_their_ratios(scale):
    scores = measure(scale * np.array([4.0, 1.0, 2.0]))[1]
    np.testing.assert_allclose(scores / scores[1], [4, 1, 2], rtol=1e-6)
