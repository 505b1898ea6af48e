"""The sum of three normals past a level, under random offsets, scales, caps and monotone maps."""

import argparse
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxcem


class Outcomes(NamedTuple):
    """A row a case."""

    status: np.ndarray
    # The estimate and its gradient in the level's score, each over the truth.
    ratios: np.ndarray
    gradient_ratios: np.ndarray
    is_covered: np.ndarray
    # Whether the offsets are small enough for float32.
    is_fine: np.ndarray


def in_units(score: jax.Array, scale: jax.Array, offset: jax.Array, bend: jax.Array) -> jax.Array:
    bent = jnp.where(bend == 0, score, jnp.expm1(bend * score) / jnp.where(bend == 0, 1, bend))
    return scale * (bent + offset)


def loss(
    x: jax.Array, mean: jax.Array, std: jax.Array, cap: jax.Array, *units: jax.Array
) -> jax.Array:
    return in_units(jnp.minimum(((x - mean) / std).sum() / 3**0.5, cap), *units)


def estimated(score: jax.Array, key: jax.Array, *args: jax.Array) -> tuple[jax.Array, tuple]:
    nominal, level = jaxcem.Normal(jnp.full(3, args[0]), args[1]), in_units(score, *args[3:])
    found = jaxcem.estimate(loss, nominal, level, key=key, args=args, max_evaluations=10_000)
    return found.log_probability, (found.status, found.probability, found.interval)


def outcomes(count: int, seed: int = 0) -> Outcomes:
    rng = np.random.default_rng(seed)

    def either(plain: float, others: np.ndarray) -> np.ndarray:
        return np.where(rng.random(count) < 0.5, plain, others).astype(np.float32)

    def decades(low: float, high: float) -> np.ndarray:
        return 10 ** rng.uniform(low, high, count)

    scores, std = rng.uniform(0, 4.5, count).astype(np.float32), either(1, decades(-9, 9))
    mean, caps = std * either(0, decades(0, 7)), scores + either(99, decades(-2, 0))
    units = (
        either(1, decades(-9, 9)),
        either(0, decades(0, 7)),
        either(0, rng.uniform(-1, 3, count)),
    )
    keys = jax.random.split(jax.random.key(seed), count)
    found = jaxcem.batch(jax.grad(estimated, has_aux=True))(scores, keys, mean, std, caps, *units)
    slopes, (status, probability, (low, high)) = jax.device_get(found)
    truth = stats.norm.sf(scores)
    return Outcomes(
        status,
        ratios=probability / truth,
        gradient_ratios=-slopes * truth / stats.norm.pdf(scores),
        is_covered=(low <= truth) & (truth <= high),
        is_fine=(mean < 300 * std) & (units[1] < 10),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1000)
    found = outcomes(parser.parse_args().cases, seed=1)
    success, errors = found.status == jaxcem.Status.ESTIMATED, abs(found.gradient_ratios - 1)
    for code, count in zip(*np.unique(found.status, return_counts=True), strict=True):
        print(f"{jaxcem.Status(code).name}: {count}")
    print(f"Successes among those with small offsets: {success[found.is_fine].mean():.1%}")
    print(f"Of the successes, {found.is_covered[success].mean():.1%} cover the truth")
    print(f"The worst is off by {abs(found.ratios - 1)[success].max():.1%}")
    print(f"Gradients within 15 %: {np.mean(errors[success] < 0.15):.1%}")
    print(f"Their median error: {np.median(errors[success]):.1%}")
