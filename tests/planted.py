"""Convex problems that are built round a chosen optimum, whose derivatives are therefore known.

In u = (x - offset) / length the objective is a quadratic, plus exponentials, less tilt·u, plus
weighted kinks |rows·u - knots|. There are bounds, two linear inequalities and a ball. The tilt is
set last, so that the chosen point meets the KKT conditions with the chosen multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from local_problems import in_turn

import jaxcem

SIZE, KINKS = 5, 5
_NEARLY_TIED = 0.03


class Planted(NamedTuple):
    # The tilt, the knots, the inequalities' limits, the ball's, and a shift of all the bounds.
    theta: np.ndarray
    quadratic: np.ndarray
    growth: np.ndarray
    rows: np.ndarray
    weights: np.ndarray
    planes: np.ndarray
    bounds: np.ndarray
    offset: np.ndarray
    length: np.ndarray
    # Of the value.
    factor: float
    level: float
    # Of the search.
    width: float
    steps: int


def draw(rng, has_kinks, has_constraints):
    """A problem, the derivatives of u and of the value in theta, and whether u is on a kink."""
    decades = lambda low, high, size=None: 10 ** rng.uniform(low, high, size)
    u, root = rng.normal(size=SIZE), rng.normal(size=(SIZE, SIZE))
    stiffness = decades(0, rng.choice([0, 1]), SIZE)
    quadratic = (root @ root.T / SIZE + 0.2 * np.eye(SIZE)) * np.outer(stiffness, stiffness)
    growth = rng.choice([0, 1]) * decades(-1, 0.5, SIZE)
    rows = np.eye(SIZE) if rng.random() < 0.5 else rng.normal(size=(KINKS, SIZE))
    weights = has_kinks * decades(0, rng.choice([0, 1, 3]), KINKS)
    planes = rng.normal(size=(2, SIZE))

    # The kinks, the inequalities, the ball and the bounds; of which independent ones hold.
    normals = np.vstack([rows, planes, 2 * u, np.eye(SIZE)])
    chances = np.repeat([0.5 * has_kinks, 0.4 * has_constraints, 0.2], [KINKS, 3, SIZE])
    is_held, chances = np.zeros(len(normals), bool), chances * rng.choice([0.3, 1])
    for row in rng.permutation(np.flatnonzero(rng.random(len(normals)) < chances)):
        is_held[row] = True
        held = normals[is_held] / np.linalg.norm(normals[is_held], axis=1, keepdims=True)
        is_held[row] = len(held) <= SIZE and np.linalg.svd(held)[1].min() > 0.1

    # In a third of the problems, one only just holds or only just does not.
    spare = np.where(rng.random(len(normals)) < _NEARLY_TIED, decades(-3.5, -1, len(normals)), 1)
    spare *= rng.uniform(0.1, 1, len(normals))
    sides = rng.choice([-1, 1], len(normals))
    sides[KINKS:-SIZE] = 1
    gaps, pulls = sides * np.where(is_held, 0, spare), sides * np.where(is_held, 3 * spare, 0)
    pulls[:KINKS] = weights * sides[:KINKS] * np.where(is_held, 1 - spare, -1)[:KINKS]
    tilt = quadratic @ u + growth * np.exp(u) + pulls @ normals
    limits = np.r_[rows @ u, planes @ u, u @ u] + gaps[:-SIZE]
    near, far = u + gaps[-SIZE:], u - sides[-SIZE:] * decades(0, 1, SIZE)

    held, count = normals[is_held], is_held.sum()
    hessian = quadratic + np.diag(growth * np.exp(u) + 2 * pulls[KINKS + 2])
    kkt = np.block([[hessian, held.T], [held, np.zeros((count, count))]])
    moves = np.eye(SIZE + len(limits) + 1)
    moves = np.vstack([moves[:-1], np.tile(moves[-1], (SIZE, 1))])
    jacobian = np.linalg.solve(kkt, moves[np.r_[np.ones(SIZE, bool), is_held]])[:SIZE]

    length = decades(-3, 3) * decades(0, rng.choice([0, 2]), SIZE)
    problem = Planted(
        *(np.r_[tilt, limits, 0], quadratic, growth, rows, weights, planes),
        bounds=np.sort([near, far], axis=0),
        offset=length * rng.choice([0, 1, 30]),
        length=length,
        factor=decades(-6, 6),
        level=rng.choice([0, 1e4]),
        width=decades(-1, 1),
        steps=rng.choice([1, 5, 60]),
    )
    return problem, np.vstack([jacobian, -np.r_[u, pulls] @ moves]), is_held[:KINKS].any()


def solve(theta, p, key, has_kinks, has_constraints, **options):
    """u and the value, in the units of `draw`."""
    tilt, knots, limits, shift = jnp.split(theta, np.cumsum([SIZE, KINKS, 3]))

    def fn(x):
        u = (x - p.offset) / p.length
        value = u @ p.quadratic @ u / 2 + p.growth @ jnp.exp(u) - tilt @ u + p.level
        return p.factor * (value + p.weights @ abs(p.rows @ u - knots) if has_kinks else value)

    def constraint(x):
        u = (x - p.offset) / p.length
        return jnp.append(p.planes @ u, u @ u) - limits

    lower, upper = (p.offset + p.length * (side + shift) for side in p.bounds)
    result = jaxcem.minimize(
        fn,
        jaxcem.Normal(jnp.clip(p.offset, lower, upper), p.width * p.length, lower, upper),
        key=key,
        method=jaxcem.CE(32),
        max_steps=p.steps,
        constraint=constraint if has_constraints else None,
        **options,
    )
    return jnp.append(result.x / p.length, result.value / p.factor), result.differentiable


def outcomes(seed, count, has_kinks, has_constraints, **options):
    """For u and for the value: the errors, which are NaN for no derivative. Also those on kinks."""
    rng = np.random.default_rng(seed)
    problems, exact, on_kinks = zip(
        *(draw(rng, has_kinks, has_constraints) for _ in range(count)), strict=True
    )
    batch = jax.tree.map(lambda *leaves: np.array(leaves), *problems)
    jacobian = jax.jacfwd(
        lambda *inputs: solve(*inputs, has_kinks, has_constraints, **options), has_aux=True
    )
    keys = jax.random.split(jax.random.key(seed), count)
    found, exists = in_turn(jacobian)(batch.theta, batch, keys)
    found, exact = np.array(found, float), np.array(exact)
    if exists is not None:
        assert np.isfinite(found).all() and not found[~exists, :-1].any()
        found[~exists & ~found[:, -1].any(axis=1), -1] = found[~exists, :-1] = np.nan
    sizes = lambda a: np.c_[
        np.linalg.norm(a[:, :-1], axis=(1, 2)), np.linalg.norm(a[:, -1], axis=1)
    ]
    return sizes(found - exact) / sizes(exact), np.array(on_kinks)
