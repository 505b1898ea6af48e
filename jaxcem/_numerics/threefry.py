"""The Threefry-2x32 block cipher of Salmon, Moraes, Dror and Shaw (2011), written out in full.

`jax.random` runs the same cipher as a rolled loop on CPU, which XLA cannot fuse or vectorise.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The fewest rounds that the cipher's authors found free of statistical flaws.
ROUNDS = 13
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


@functools.partial(jax.jit, static_argnames="rounds")
def threefry(key: Array, left: Array, right: Array, rounds: int = ROUNDS) -> tuple[Array, Array]:
    """Encrypt the counters `(left, right)` under a key of two uint32 words."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    # `lax` traces in half the time that the operators take.
    left, right = jnp.broadcast_arrays(left + schedule[0], right + schedule[1])
    for index in range(rounds):
        rotation = np.uint32(_ROTATIONS[index % 8])
        left = lax.add(left, right)
        high, low = lax.shift_left(right, rotation), lax.shift_right_logical(right, 32 - rotation)
        right = lax.bitwise_xor(lax.bitwise_or(high, low), left)
        if index % 4 == 3:
            injection = index // 4 + 1
            left = lax.add(left, schedule[injection % 3])
            right = lax.add(right, schedule[(injection + 1) % 3] + np.uint32(injection))
    return left, right
