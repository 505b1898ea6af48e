"""The generator: known answers, the normal quantile, tails and independence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcem
from jaxcem._numerics import streams
from jaxcem._numerics.normal_quantile import normal_from_bits
from jaxcem._numerics.streams import threefry

ONES, PI = (0xFFFFFFFF, 0xFFFFFFFF), ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344))
normal = jax.jit(streams.normal, static_argnums=(1, 2))


@pytest.mark.parametrize(
    ("rounds", "counter", "key", "expected"),
    [
        (13, (0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        (13, ONES, ONES, (0xFD36D048, 0x2D17272C)),
        (13, *PI, (0xBA3E4725, 0xF27D669E)),
        (20, (0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        (20, ONES, ONES, (0x1CB996FC, 0xBB002BE7)),
        (20, *PI, (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_known_answers_of_random123(rounds, counter, key, expected):
    words = threefry(jnp.array(key, jnp.uint32), *jnp.array(counter, jnp.uint32), rounds)
    assert tuple(map(int, words)) == expected


def test_the_normal_quantile_matches_scipy_out_to_the_last_bit():
    tails = np.unique(np.geomspace(1, 2**31, 20_000).astype(np.int64)) - 1
    expected = -special.ndtri((tails + 0.5) / 2**32)
    for sign_bit, sign in ((0, 1), (2**31, -1)):
        actual = jax.jit(normal_from_bits)((tails + sign_bit).astype(np.uint32))
        np.testing.assert_allclose(actual, sign * expected, rtol=2e-6, atol=2e-7)


def test_normal_draws_have_the_right_body_and_tails(key):
    z = np.asarray(normal(key, (100, 100_000), jnp.float32)).ravel()
    assert stats.kstest(z[:500_000], "norm").pvalue > 1e-4
    for level in (2, 3, 4, 4.5):
        for side in (z, -z):
            assert (
                stats.binomtest(int((side > level).sum()), z.size, stats.norm.sf(level)).pvalue
                > 1e-4
            )


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_uniform_draws_are_uniform_and_inside(x64, key, dtype):
    u = np.asarray(streams.uniform(key, (50, 4000), dtype)).ravel()
    assert u.dtype == dtype and u.min() > 0 and u.max() < 1
    assert stats.kstest(u, "uniform").pvalue > 1e-4


def test_neighbours_are_independent_across_replications_steps_candidates_and_coordinates(key):
    method = jaxcem.CE(64)

    def draws(key):
        state = method.init(jaxcem.Normal(jnp.zeros(8)), key)
        return jax.lax.scan(lambda state, _: method.ask(state)[::-1], state, length=32)[1]

    # Consecutive seeds differ in one bit, the hardest case for a cipher.
    for keys in (jax.random.split(key, 64), jax.vmap(jax.random.key)(jnp.arange(64))):
        cells = (8 * special.ndtr(np.asarray(jax.jit(jax.vmap(draws))(keys), float))).astype(int)
        for axis in range(4):
            moved = np.moveaxis(cells, axis, 0)
            pairs = np.bincount((8 * moved[::2] + moved[1::2]).ravel(), minlength=64)
            assert stats.chisquare(pairs).pvalue > 1e-4


def test_keys_of_every_kind_give_distinct_streams():
    keys = [jax.random.key(seed, impl=impl) for seed in (1, 2) for impl in ("threefry2x32", "rbg")]
    assert len({float(normal(key, (1, 1), jnp.float32)[0, 0]) for key in keys}) == 4
