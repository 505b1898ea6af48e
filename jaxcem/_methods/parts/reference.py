"""What `MRAS` and `SMRAS` share: the sampling mixture, and the fit to the reference."""

from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, Number, PyTree
from jaxcem._core.lanes import select
from jaxcem._families.base import Family
from jaxcem._methods.parts.pool import Pool
from jaxcem._methods.parts.refit import Centering, weighted_fit
from jaxcem._methods.parts.threshold import AdaptiveThreshold, fewest_elites
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.redrawing import redraw_first
from jaxcem._numerics.selection import count
from jaxcem._numerics.streams import Stream
from jaxcem._numerics.weights import as_typical, temper

_DEFAULT_RATE = 1e-4


class Settings(Protocol):
    """The arguments that both methods take, which `MRAS` describes."""

    @property
    def population(self) -> int: ...
    @property
    def elite_fraction(self) -> Number: ...
    @property
    def mixing(self) -> Number: ...
    @property
    def min_elites(self) -> Number: ...
    @property
    def rate(self) -> Number: ...
    @property
    def log_reference(self) -> Callable[[Array], Array] | None: ...
    @property
    def tempering(self) -> Number: ...
    @property
    def centering(self) -> Centering: ...


class ReferenceMemory(Frozen):
    initial: Family
    last_fit: Family
    adaptive: AdaptiveThreshold


def first_memory(
    settings: Settings, family: Family, dtype: Any, growth: Array | None
) -> ReferenceMemory:
    pool = Pool.empty(family, settings.population, dtype)
    pool = pool.replace(foreign=jnp.zeros(settings.population, bool))
    fewest = fewest_elites(settings.min_elites, family, settings.population)
    adaptive = AdaptiveThreshold.start(pool, settings.elite_fraction, fewest, growth)
    return ReferenceMemory(family, family, adaptive)


def sample_mixture(settings: Settings, state: State, key: Array) -> PyTree:
    """Step 1: a block from (1 - λ)·current + λ·initial."""
    size, mixing = settings.population, settings.mixing
    coins = streams.uniform(streams.subkey(key, Stream.CHOICES), (1, size), mixing.dtype)[0]
    current = state.family.sample(streams.subkey(key, Stream.CURRENT_SAMPLE), size)
    initial_key = streams.subkey(key, Stream.INITIAL_SAMPLE)
    return redraw_first(current, count(coins < mixing), state.memory.initial.sample, initial_key)


def reference_fit(settings: Settings, state: State, membership: Array, smoothing: Array) -> Family:
    """Step 4: the fit to the pool, weighted by membership × S(H(x))^k / sampling density.

    With too few elites it is the last fit.
    """
    family, pool = state.family, state.memory.adaptive.pool
    elite = (membership > 0) & (pool.scores < jnp.inf)
    elites = count(elite).astype(membership.dtype)
    log_density = _log_density(settings.mixing, state)
    if state.foreign is not None:
        log_density = as_typical(log_density, pool.foreign, elite)
    log_weights = _log_reference(settings, state, elite) - log_density
    log_weights += jnp.log(membership)
    log_weights = jnp.where(elite & (log_weights < jnp.inf), log_weights, -jnp.inf)
    weights = temper(log_weights, settings.tempering * elites)
    fit = weighted_fit(family, pool.samples, weights, settings.centering, smoothing)
    enough = elites >= fewest_elites(settings.min_elites, family, settings.population)
    return select(enough & (weights.sum() > 0), fit, state.memory.last_fit)


def _log_reference(settings: Settings, state: State, elite: Array) -> Array:
    """k · log S, less a constant that keeps large values from swamping the density."""
    scores = state.memory.adaptive.pool.scores
    if settings.log_reference is None:
        rate = _DEFAULT_RATE if settings.rate is None else settings.rate
        behind = scores - jnp.where(elite, scores, jnp.inf).min()
        log_s = -rate * behind / state.ranking.unit(scores.dtype)
    else:
        log_s = settings.log_reference(state.ranking.value(scores)).astype(scores.dtype)
    relative = log_s - jnp.where(elite, log_s, -jnp.inf).max()
    return jnp.maximum(relative, -1e30) * state.iterations.astype(scores.dtype)


def _log_density(mixing: Array, state: State) -> Array:
    samples = state.memory.adaptive.pool.samples
    return jnp.logaddexp(
        jnp.log1p(-mixing) + state.family.log_prob(samples).astype(mixing.dtype),
        jnp.log(mixing) + state.memory.initial.log_prob(samples).astype(mixing.dtype),
    )
