"""Functions of a vector of 6 numbers, whose kernels are compared with JAX's own results."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
from jax import lax

SIZE = 6
_rng = np.random.default_rng(0)
MATRIX, LONG, TIMES = (_rng.normal(size=n).astype("f4") for n in ((SIZE, SIZE), (70, SIZE), 70))
ORDER = np.array([4, 0, 0, 5, 2, 1])


def inputs(seed, rows=40, dtype="f4"):
    """Ordinary numbers, with a few rows of those at which functions have special cases."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, SIZE)) * rng.choice([0.3, 1, 3], (rows, 1))
    odd = [0.0, -0.0, 1, -1, 0.5, -2.5, 2, 3e9, -3e9, 1e-20, np.inf, -np.inf, np.nan]
    x[: len(odd), 0], x[: len(odd), 1] = odd, rng.permutation(odd)
    x[len(odd) : len(odd) + 3, 2:4] = 1.0
    return x.astype(dtype)


def assert_agree(found, expected, tolerance=3e-5):
    """NaN and the infinities must be in the same places."""
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if b.dtype.kind == "f":
            np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)
        else:
            np.testing.assert_array_equal(a, b)


def one_number(x):
    names = "abs acos acosh asin asinh atan atanh cbrt ceil cosh exp exp2 expm1 floor log log1p"
    names += " log2 log10 negative reciprocal round sign sinh sqrt square tanh trunc isfinite isnan"
    names += " signbit"
    functions = [getattr(jnp, name) for name in names.split()]
    functions += lax.rsqrt, lax.round, lax.erf, lax.erfc, lax.erf_inv, jax.nn.sigmoid
    functions += jax.nn.relu, jax.nn.softplus, jax.nn.gelu, special.ndtr, special.log_ndtr
    # Their signs at 3e9 depend on every digit of π, and the gamma function has poles below 0.
    moderate = jnp.where(abs(x[0]) == 3e9, 0.3, x[0])
    waves = (
        jnp.sin(moderate),
        jnp.cos(moderate),
        jnp.tan(moderate),
        jnp.sinc(moderate),
        special.gammaln(abs(x[0])),
    )
    return [f(x[0]) for f in functions], waves, [x[0] ** k for k in (0, 1, 3, -2)]


def two_numbers(x):
    a, b = x[0], x[1]
    names = "add subtract multiply divide maximum minimum arctan2 hypot logaddexp copysign fmax"
    names += " less less_equal equal not_equal fmod"
    powers = abs(a) ** b, a ** jnp.float32(3), lax.pow(a, x[2].astype("i4")), lax.clamp(a, x[2], b)
    return [getattr(jnp, name)(a, b) for name in names.split()], powers


def integers(x):
    i, j = x[0].astype("i4"), (x[1] * 9).astype("i4")
    u, v, p, q = x[0].astype("u4"), j.astype("u4"), x[2] > 0, x[3] > 0
    shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
    both = lax.div, lax.rem, lax.max, lax.min, lax.mul, lax.lt, lax.bitwise_xor, *shifts
    logic = (
        p & q,
        p | q,
        p ^ q,
        ~p,
        p == q,
        p < q,
        jnp.maximum(p, q),
        p.astype("f4"),
        i.astype(bool),
    )
    others = (
        ~i,
        -i,
        abs(i),
        jnp.sign(i),
        i // 3,
        i % 3,
        lax.clz(u),
        v.astype("f4"),
        x[0].astype("f4").view("u4"),
    )
    others += j.view("u4") < u, v.view("i4") < i, v < u, v.astype("i4") >> 1, j.view("f4") > 1
    return [f(i, j) for f in both], [f(u, v) for f in both], logic, others, x[0].astype(bool)


def fixed_indices(x):
    grid = x.reshape(2, 3)
    views = (
        x[::-2],
        grid.T.ravel(),
        jnp.roll(x, 2),
        x[ORDER],
        grid[:, np.array([2, 0])],
        jnp.diff(x),
    )
    joined = jnp.tile(x[:2], 3), jnp.stack(jnp.unstack(grid), 1), jnp.split(x, [1, 4])[1]
    padded = jnp.pad(grid, 1), lax.pad(x, x[0], [(-1, 2, 1)]), jnp.diag(x[:3]), jnp.repeat(x, 2)
    written = x.at[1].set(7), x.at[ORDER].add(x), grid.at[:, 1].mul(2), x.at[1:3].max(x[4:])
    return views, joined, padded, written, jnp.triu(jnp.outer(x[2:5], x[3:]))


def moving_indices(x):
    i, j, table = (x[2] * 3).astype("i4"), (x[3:5] * 3).astype("i4"), jnp.asarray(MATRIX)
    grid = x.reshape(2, 3)
    read = x[i], table[i], table[j[0], j[1]], jnp.take(x, j), lax.dynamic_slice(x, [i], [3])
    both = jnp.concatenate([x, table[0]])[i], jnp.pad(x, 2)[i], grid.T.ravel()[i], x[::-1][i]
    written = x.at[i].set(9), x.at[j].add(x[:2]), x.at[j].min(0.0, mode="clip")
    rows = jnp.take_along_axis(grid, j[:, None], 1), jax.vmap(lambda r, k: r.at[k].set(1))(grid, j)
    curve = jnp.interp(x[5], jnp.sort(TIMES), jnp.asarray(LONG[:, 0]))
    return read, both, written, rows, lax.dynamic_update_slice(x, x[:2], [i]), curve


def reductions(x):
    grid = x.reshape(2, 3)
    extremes = (
        x.max(),
        grid.min(0),
        jnp.argmax(x),
        jnp.argmin(grid, 1),
        (x > 0).any(),
        (x > 0).all(),
    )
    running = jnp.cumsum(x[2:]), jnp.cumprod(grid, 1), lax.cummax(x, reverse=True)
    ordered = jnp.sort(x), jnp.argsort(x), jnp.median(x[1:]), lax.top_k(x[2:], 3)
    y = x[2:]
    return extremes, running, ordered, y.sum(), y.prod(), y.std(), special.logsumexp(y), x[:0].sum()


def products(x):
    x = jnp.tanh(x)
    grid, table = x.reshape(2, 3), jnp.asarray(MATRIX)
    batched = jnp.einsum("bij,bj->ib", table[:2].reshape(2, 2, 3), grid)
    small = table @ x, x @ table @ x, grid @ grid.T, jnp.cross(x[:3], x[3:]), jnp.linalg.norm(x)
    return batched, small, jnp.linalg.det(grid[:, :2]), jnp.linalg.solve(table, table[0]) @ x


def linear_systems(x):
    y = jnp.tanh(jnp.nan_to_num(x))
    square = jnp.outer(y[:3], y[3:]) / 2 + 2 * jnp.eye(3)[::-1]
    factor, right = jnp.linalg.cholesky(square @ square.T), y.reshape(3, 2)
    solve = lax.linalg.triangular_solve
    triangular = solve(factor, right.T, lower=True), solve(factor, right.T, transpose_a=True)
    stacked = jnp.linalg.solve(jnp.stack([square, square.T]), y.reshape(2, 3, 1))
    inverses = jnp.linalg.inv(square), jax.scipy.linalg.cho_solve((factor, True), right)
    return (
        factor,
        triangular,
        stacked,
        inverses,
        jnp.linalg.slogdet(square),
        jnp.linalg.cholesky(square),
    )


def long_sums(x):
    x = jnp.tanh(x)
    misfit = jnp.asarray(LONG) @ x - TIMES
    wave = jnp.sin(x[0] * TIMES)
    both = (wave[:, None] * jnp.asarray(LONG)).sum(), jnp.concatenate([wave, x]).max()
    return (misfit**2).mean(), misfit.std(), jnp.argmin(misfit), (wave[1:] * wave[:-1]).sum(), both


def branches(x):
    def dear(v):
        return jnp.sin(v) * jnp.exp(jnp.cos(v)), v[0]

    y = jnp.tanh(x)
    first = lax.cond(x[0] > 0, dear, lambda v: (v, v[1]), y)
    cases = [jnp.sum, lambda v: dear(v)[0].sum(), lambda v: v[3]]
    second = lax.switch((x[2] * 2).astype("i4"), cases, first[0])
    third = jnp.where(x[0] > 0, dear(y * second)[0], 1), jnp.select([x > 1, x > 0], [y, -y], 2)
    return first, second, third


def while_loops(x):
    def halved(carry):
        n, v = carry
        inner = lax.while_loop(lambda w: w < n.astype(v.dtype), lambda w: w + 0.75, 0 * v[0])
        return n + 1, v.at[n % SIZE].mul(0.5).at[0].add(1e-3 * inner)

    start = 0, jnp.clip(jnp.nan_to_num(x), -9, 9)
    ended = lax.while_loop(lambda c: (abs(c[1]).max() > 1) & (c[0] < 30), halved, start)
    bound = jnp.clip(x[2] * 3, -2, 9).astype("i4")
    return ended, lax.fori_loop(0, bound, lambda i, v: v + x[i], x[3])


def _rollout(x, length, **options):
    def move(state, row):
        push, time = row
        new = jnp.stack([state[0] + 0.1 * state[1], 0.9 * state[1] + jnp.sin(push * time)])
        return new, (new, jnp.sum(new**2))

    x = jnp.tanh(x)
    return lax.scan(move, x[:2], (jnp.resize(x, length), TIMES[:length]), **options)


def scans(x):
    last, (states, costs) = _rollout(x, 40)
    discounted = costs @ 0.9 ** jnp.arange(40.0, dtype=costs.dtype)
    read = states[-1], states[3, 1], states[jnp.argmin(costs)], abs(states).max()
    return (
        last,
        discounted,
        read,
        jnp.sum((states - 1) ** 2),
        jnp.where(last[0] > 0, costs.sum(), 0),
    )


def other_scans(x):
    def outer(total, row):
        return total + _rollout(x * jnp.tanh(row), 12)[1][1].sum(), None

    short, backward = _rollout(x, 5), _rollout(x, 12, reverse=True)
    nested = lax.scan(outer, x[2], TIMES[:12])[0]
    return short, backward[0], backward[1][1][2], _rollout(x, 3, unroll=True, reverse=True), nested


def neighbouring_outputs(x):
    states = jnp.vstack([jnp.tanh(x[:2]), _rollout(x, 20)[1][0]])
    return jnp.sum(jnp.diff(states, axis=0) ** 2), _rollout(x, 20)[1][1].std()


def derivatives(x):
    def energy(v):
        return jnp.sum(jnp.tanh(jnp.asarray(MATRIX) @ v)[ORDER] ** 2) + jax.nn.relu(v[1:]).sum()

    y = jnp.tanh(x)
    return jax.grad(jax.checkpoint(energy))(y), jax.jvp(energy, (y,), (y,))


def pytrees(x):
    tree = {"same": x, "empty": x[:0], "fixed": 2.0, "data": jnp.asarray(ORDER), "flag": True}
    small = jnp.asarray(ORDER.astype("u1")).astype(x.dtype) * x
    return tree, small, jnp.where(jnp.asarray(ORDER > 1), x, 0)


CASES = {
    f.__name__: f
    for f in (
        *(one_number, two_numbers, integers, fixed_indices, moving_indices, reductions, products),
        *(long_sums, branches, while_loops, scans, other_scans, neighbouring_outputs, derivatives),
        *(linear_systems, pytrees),
    )
}


def random_function(seed):
    """A composition of steps from vectors to vectors. None amplifies rounding much."""
    rng = np.random.default_rng(seed)

    def step(depth):
        matrix = (rng.normal(size=(SIZE, SIZE)) / 3).astype("f4")
        k, order = int(rng.integers(1, SIZE)), rng.integers(SIZE, size=SIZE)
        length = int(rng.choice([2, 5, 12, 40]))
        times = rng.normal(size=length).astype("f4")
        steps = [
            lambda v, x: jnp.sin(v) * jnp.tanh(x[k]),
            lambda v, x: jnp.where(v > 0, jnp.log1p(abs(v)), jnp.expm1(-abs(v))),
            lambda v, x: jnp.concatenate([v[k:], x[:k]]),
            lambda v, x: v[order] - v.reshape(2, 3).T.ravel() / 2,
            lambda v, x: v.at[order].add(x / 3),
            lambda v, x: jnp.asarray(matrix) @ v,
            lambda v, x: v / (1 + jnp.sum(v**2)) + v.max() / 2,
            lambda v, x: v - jnp.cos(v[k] * times + x[0]).mean(),
            lambda v, x: jnp.cumsum(v) / 3,
            lambda v, x: v + v[(x[k] * 9).astype("i4") % SIZE] / 2,
        ]
        if depth:
            f, g = chain(depth - 1, 1), chain(depth - 1, 1)

            def scanned(v, x):
                move = lambda w, t: (0.8 * w + 0.1 * f(w * jnp.tanh(t), x), w[k])
                last, outputs = lax.scan(move, v, times, reverse=k == 1)
                return last + outputs[1] + (0 if k == 1 else outputs.mean())

            def looped(v, x):
                turn = lambda c: (c[0] + 0.3, 0.5 * c[1] + 0.2 * f(c[1], x))
                return lax.while_loop(lambda c: c[0] < 0.5, turn, (x[k], v))[1]

            steps += [scanned, looped, lambda v, x: lax.cond(x[k] > 0, f, g, v, x)] * 2
        return steps[rng.integers(len(steps))]

    def chain(depth, count):
        steps = [step(depth) for _ in range(count)]

        def applied(v, x):
            for each in steps:
                v = each(v, x)
            return v

        return applied

    whole = chain(2, 4)
    # Loops and branches read only the exact inputs, so rounding cannot change their course.
    return lambda x: whole(*[jnp.clip(x, -1, 1)] * 2)
