"""The distributions that engineers give to loads, strengths and lifetimes."""

import abc
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc, gammaincc, gammaln, log_ndtr

from jaxcem._core import checks
from jaxcem._core.frozen import PyTree
from jaxcem._core.ravel import flat, ravel, unravel
from jaxcem._families.normal import Normal
from jaxcem._families.parameters import broadcast, template, to_jax
from jaxcem._families.warped import Warped
from jaxcem._numerics import truncated
from jaxcem._numerics.linalg import nonzero


class _Quantity(Warped):
    """An increasing function of a normal score. Fits move the score's normal, at first standard."""

    # The parameters' names, and which of them may have either sign.
    _names: ClassVar[tuple[str, str]]
    _signed: ClassVar[str] = ""

    parameters: tuple[PyTree, PyTree]

    def __init__(self, first: PyTree, second: PyTree) -> None:
        given = dict(zip(self._names, (first, second), strict=True))
        like = template(**given)
        self._set(parameters=tuple(broadcast(name, value, like) for name, value in given.items()))
        self._set(normal=Normal(jnp.zeros_like(flat(to_jax(like))), 1.0))
        self.__post_init__()
        self._set(parameters=to_jax(self.parameters))

    def rules(self) -> Iterator[checks.Rule]:
        for name, tree in zip(self._names, self.parameters, strict=True):
            rule = checks.finite if name == self._signed else checks.positive
            yield from (rule(name, leaf) for leaf in jax.tree.leaves(tree))
        yield from self.normal.rules()

    @abc.abstractmethod
    def _value(self, score: Array, first: Array, second: Array) -> Array: ...

    @abc.abstractmethod
    def _score(self, value: Array, first: Array, second: Array) -> Array: ...

    @abc.abstractmethod
    def _log_density(self, value: Array, first: Array, second: Array) -> Array: ...

    def _columns(self) -> tuple[Array, Array]:
        return flat(self.parameters[0])[:, None], flat(self.parameters[1])[:, None]

    def log_prob(self, samples: PyTree) -> Array:
        values, scores = ravel(samples, self.parameters[0]), self.to_chart(samples)
        tilt = self.normal.log_prob(scores.T) - truncated.log_density(scores).sum(axis=0)
        rows = values.reshape(scores.shape)
        inside = (rows > 0) | bool(self._signed)
        own = jnp.where(inside, self._log_density(rows, *self._columns()), -jnp.inf).sum(axis=0)
        return jnp.where(own > -jnp.inf, own + tilt, -jnp.inf).reshape(values.shape[1:])

    def to_chart(self, samples: PyTree) -> Array:
        values = ravel(samples, self.parameters[0])
        return self._score(values.reshape(len(values), -1), *self._columns())

    def from_chart(self, points: Array, samples: PyTree) -> PyTree:
        return unravel(self._value(points, *self._columns()), self.parameters[0])


class LogNormal(_Quantity):
    """Lognormal variables, given by the mean and standard deviation of the variables themselves."""

    _names = ("mean", "std")

    def __init__(self, mean: PyTree, std: PyTree) -> None:
        super().__init__(mean, std)

    def _value(self, score: Array, first: Array, second: Array) -> Array:
        sigma = _log_std(first, second)
        return first * jnp.exp(sigma * (score - sigma / 2))

    def _score(self, value: Array, first: Array, second: Array) -> Array:
        sigma = _log_std(first, second)
        return jnp.log(nonzero(value / first)) / sigma + sigma / 2

    def _log_density(self, value: Array, first: Array, second: Array) -> Array:
        score = self._score(value, first, second)
        return truncated.log_density(score) - jnp.log(value * _log_std(first, second))


def _log_std(mean: Array, std: Array) -> Array:
    return jnp.sqrt(jnp.log1p((std / mean) ** 2))


class Gumbel(_Quantity):
    """Gumbel variables of the maximum type, given by their mean and standard deviation."""

    _names, _signed = ("mean", "std"), "mean"

    def __init__(self, mean: PyTree, std: PyTree) -> None:
        super().__init__(mean, std)

    def _value(self, score: Array, first: Array, second: Array) -> Array:
        # Far up the tail the hazard underflows, but there it equals the tail probability.
        near = jnp.log(truncated.hazard_of_score(-jnp.minimum(score, 8)))
        reduced = -jnp.where(score < 8, near, log_ndtr(-score))
        return first + (reduced - np.euler_gamma) * second * _GUMBEL_SCALE

    def _score(self, value: Array, first: Array, second: Array) -> Array:
        reduced = _gumbel_reduced(value, first, second)
        above = jnp.where(reduced < 30, jnp.log(nonzero(-jnp.expm1(-jnp.exp(-reduced)))), -reduced)
        return truncated.score_of_tails(-jnp.exp(-reduced), above)

    def _log_density(self, value: Array, first: Array, second: Array) -> Array:
        reduced = _gumbel_reduced(value, first, second)
        return -reduced - jnp.exp(-reduced) - jnp.log(second * _GUMBEL_SCALE)


_GUMBEL_SCALE = math.sqrt(6) / math.pi


def _gumbel_reduced(value: Array, mean: Array, std: Array) -> Array:
    return (value - mean) / (std * _GUMBEL_SCALE) + np.euler_gamma


class Weibull(_Quantity):
    """Weibull variables, with P(X > x) = exp(-(x / scale)^shape)."""

    _names = ("shape", "scale")

    def __init__(self, shape: PyTree, scale: PyTree = 1.0) -> None:
        super().__init__(shape, scale)

    def _value(self, score: Array, first: Array, second: Array) -> Array:
        return nonzero(second * truncated.hazard_of_score(score) ** (1 / first))

    def _score(self, value: Array, first: Array, second: Array) -> Array:
        return truncated.score_of_hazard(nonzero(value / second) ** first)

    def _log_density(self, value: Array, first: Array, second: Array) -> Array:
        ratio = value / second
        return jnp.log(first / second) + (first - 1) * jnp.log(ratio) - ratio**first


class Gamma(_Quantity):
    """Gamma variables, whose mean is shape × scale. Tails stop at 12 normal deviations."""

    _names = ("shape", "scale")

    def __init__(self, shape: PyTree, scale: PyTree = 1.0) -> None:
        super().__init__(shape, scale)

    def _value(self, score: Array, first: Array, second: Array) -> Array:
        score, shape = jnp.clip(score, -12, 12), first
        wanted, upper = log_ndtr(-abs(score)), score > 0

        def improve(_: int, log_x: Array) -> Array:
            # Either tail is log-concave in log x, so Newton's method is safe.
            x = jnp.exp(log_x)
            tail = jnp.log(nonzero(jnp.where(upper, gammaincc(shape, x), gammainc(shape, x))))
            slope = jnp.exp(shape * log_x - x - gammaln(shape) - tail)
            step = jnp.where(upper, 1, -1) * (tail - wanted) / nonzero(slope)
            return jnp.maximum(log_x + jnp.clip(step, -2, 1), -80)

        # Wilson and Hilferty's approximation, or the lower tail's leading term if that is larger.
        root = 1 - 1 / (9 * shape) + score / (3 * jnp.sqrt(shape))
        leading = (log_ndtr(score) + gammaln(shape + 1)) / shape
        guess = jnp.maximum(jnp.log(shape) + 3 * jnp.log(nonzero(root)), leading)
        return second * jnp.exp(lax.fori_loop(0, 6, improve, jnp.maximum(guess, -80)))

    def _score(self, value: Array, first: Array, second: Array) -> Array:
        x = nonzero(value / second)
        tails: list[Any] = [jnp.log(nonzero(tail(first, x))) for tail in (gammainc, gammaincc)]
        return truncated.score_of_tails(*tails)

    def _log_density(self, value: Array, first: Array, second: Array) -> Array:
        return jax.scipy.stats.gamma.logpdf(value, first, scale=second)
