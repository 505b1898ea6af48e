"""The distributions that engineers give to loads, strengths and lifetimes."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc, gammaincc, gammaln, log_ndtr, logit

from jaxcem._core import checks
from jaxcem._core.frozen import PyTree
from jaxcem._core.ravel import flat, ravel, unravel
from jaxcem._families.normal import Normal
from jaxcem._families.parameters import broadcast, template, to_jax
from jaxcem._families.warped import Warped
from jaxcem._numerics import beta, truncated
from jaxcem._numerics.linalg import nonzero


class _Quantity(Warped):
    """An increasing function of a normal score. Fits move the score's normal, at first standard."""

    # The parameters' names, and which of them may have either sign.
    _names: ClassVar[tuple[str, ...]]
    _signed: ClassVar[str] = ""
    # Methods of an array (d, n), and then of each parameter as a column.
    _value: ClassVar[Callable[..., Array]]
    _score: ClassVar[Callable[..., Array]]
    _log_density: ClassVar[Callable[..., Array]]

    parameters: tuple[PyTree, ...]

    def __init__(self, *parameters: PyTree) -> None:
        given = dict(zip(self._names, parameters, strict=True))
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

    def _supports(self, value: Array) -> Array:
        return (value > 0) | bool(self._signed)

    @property
    def _columns(self) -> list[Array]:
        return [flat(parameter)[:, None] for parameter in self.parameters]

    def log_prob(self, samples: PyTree) -> Array:
        values, scores = ravel(samples, self.parameters[0]), self.to_chart(samples)
        tilt = self.normal.log_prob(scores.T) - truncated.log_density(scores).sum(axis=0)
        rows = values.reshape(scores.shape)
        terms = self._log_density(rows, *self._columns)
        own = jnp.where(self._supports(rows), terms, -jnp.inf).sum(axis=0)
        return jnp.where(own > -jnp.inf, own + tilt, -jnp.inf).reshape(values.shape[1:])

    def to_chart(self, samples: PyTree) -> Array:
        values = ravel(samples, self.parameters[0])
        return self._score(values.reshape(len(values), -1), *self._columns)

    def from_chart(self, points: Array, samples: PyTree) -> PyTree:
        return unravel(self._value(points, *self._columns), self.parameters[0])


class LogNormal(_Quantity):
    """Lognormal variables, given by the mean and standard deviation of the variables themselves.

    Examples:
        >>> samples = jaxcem.LogNormal(mean=30.0, std=6.0).sample(jax.random.key(0), 10_000)
        >>> round(float(samples.mean()))
        30
    """

    _names = ("mean", "std")

    def __init__(self, mean: PyTree, std: PyTree) -> None:
        super().__init__(mean, std)

    def _value(self, score: Array, mean: Array, std: Array) -> Array:
        sigma = _log_std(mean, std)
        return mean * jnp.exp(sigma * (score - sigma / 2))

    def _score(self, value: Array, mean: Array, std: Array) -> Array:
        sigma = _log_std(mean, std)
        return jnp.log(nonzero(value / mean)) / sigma + sigma / 2

    def _log_density(self, value: Array, mean: Array, std: Array) -> Array:
        score = self._score(value, mean, std)
        return truncated.log_density(score) - jnp.log(value * _log_std(mean, std))


def _log_std(mean: Array, std: Array) -> Array:
    return jnp.sqrt(jnp.log1p((std / mean) ** 2))


class Gumbel(_Quantity):
    """Gumbel variables of the maximum type, given by their mean and standard deviation.

    Examples:
        >>> samples = jaxcem.Gumbel(mean=100.0, std=10.0).sample(jax.random.key(0), 10_000)
        >>> round(float(samples.mean()))
        100
    """

    _names, _signed = ("mean", "std"), "mean"

    def __init__(self, mean: PyTree, std: PyTree) -> None:
        super().__init__(mean, std)

    def _value(self, score: Array, mean: Array, std: Array) -> Array:
        # Far up the tail the hazard underflows, but there it equals the tail probability.
        near = jnp.log(truncated.hazard_of_score(-jnp.minimum(score, 8)))
        reduced = -jnp.where(score < 8, near, log_ndtr(-score))
        return mean + (reduced - np.euler_gamma) * std * _GUMBEL_SCALE

    def _score(self, value: Array, mean: Array, std: Array) -> Array:
        reduced = _gumbel_reduced(value, mean, std)
        above = jnp.where(reduced < 30, jnp.log(nonzero(-jnp.expm1(-jnp.exp(-reduced)))), -reduced)
        return truncated.score_of_tails(-jnp.exp(-reduced), above)

    def _log_density(self, value: Array, mean: Array, std: Array) -> Array:
        reduced = _gumbel_reduced(value, mean, std)
        return -reduced - jnp.exp(-reduced) - jnp.log(std * _GUMBEL_SCALE)


_GUMBEL_SCALE = math.sqrt(6) / math.pi


def _gumbel_reduced(value: Array, mean: Array, std: Array) -> Array:
    return (value - mean) / (std * _GUMBEL_SCALE) + np.euler_gamma


class Weibull(_Quantity):
    """Weibull variables, with P(X > x) = exp(-(x / scale)^shape).

    Examples:
        >>> lives = jaxcem.Weibull(shape=2.0, scale=50.0).sample(jax.random.key(0), 10_000)
        >>> round(float((lives > 50).mean()), 1)  # exp(-1)
        0.4
    """

    _names = ("shape", "scale")

    def __init__(self, shape: PyTree, scale: PyTree = 1.0) -> None:
        super().__init__(shape, scale)

    def _value(self, score: Array, shape: Array, scale: Array) -> Array:
        return nonzero(scale * truncated.hazard_of_score(score) ** (1 / shape))

    def _score(self, value: Array, shape: Array, scale: Array) -> Array:
        return truncated.score_of_hazard(nonzero(value / scale) ** shape)

    def _log_density(self, value: Array, shape: Array, scale: Array) -> Array:
        ratio = value / scale
        return jnp.log(shape / scale) + (shape - 1) * jnp.log(ratio) - ratio**shape


class Gamma(_Quantity):
    """Gamma variables, whose mean is shape × scale. Tails stop at 12 normal deviations.

    Examples:
        >>> round(float(jaxcem.Gamma(shape=2.0, scale=1.0).log_prob(jnp.array(1.0))), 3)
        -1.0
    """

    _names = ("shape", "scale")

    def __init__(self, shape: PyTree, scale: PyTree = 1.0) -> None:
        super().__init__(shape, scale)

    def _value(self, score: Array, shape: Array, scale: Array) -> Array:
        score = jnp.clip(score, -12, 12)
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
        return scale * jnp.exp(lax.fori_loop(0, 6, improve, jnp.maximum(guess, -80)))

    def _score(self, value: Array, shape: Array, scale: Array) -> Array:
        x = nonzero(value / scale)
        tails: list[Any] = [jnp.log(nonzero(tail(shape, x))) for tail in (gammainc, gammaincc)]
        return truncated.score_of_tails(*tails)

    def _log_density(self, value: Array, shape: Array, scale: Array) -> Array:
        return jax.scipy.stats.gamma.logpdf(value, shape, scale=scale)


class Beta(_Quantity):
    """Beta variables between 0 and 1, whose mean is alpha / (alpha + beta).

    Examples:
        >>> round(float(jaxcem.Beta(2, 8).sample(jax.random.key(0), 10_000).mean()), 2)
        0.2
    """

    _names = ("alpha", "beta")

    def __init__(self, alpha: PyTree, beta: PyTree) -> None:
        super().__init__(alpha, beta)

    def _value(self, score: Array, a: Array, b: Array) -> Array:
        return _inside_unit_interval(jax.nn.sigmoid(beta.logit_of_score(score, a, b)))

    def _score(self, value: Array, a: Array, b: Array) -> Array:
        return beta.score_of_logit(logit(_inside_unit_interval(value)), a, b)

    def _log_density(self, value: Array, a: Array, b: Array) -> Array:
        value = _inside_unit_interval(value)
        return beta.log_density(logit(value), a, b) - jnp.log(value * (1 - value))

    def _supports(self, value: Array) -> Array:
        return (value > 0) & (value < 1)


def _inside_unit_interval(value: Array) -> Array:
    limits = jnp.finfo(value.dtype)
    return jnp.clip(value, limits.tiny, 1 - limits.epsneg)


class StudentT(_Quantity):
    """Student's t variables with `df` degrees of freedom, moved to `loc` and times `scale`.

    Examples:
        >>> round(float(jnp.exp(jaxcem.StudentT(1).log_prob(0.0))), 4)  # 1 / π
        0.3183
    """

    _names, _signed = ("df", "loc", "scale"), "loc"

    def __init__(self, df: PyTree, loc: PyTree = 0.0, scale: PyTree = 1.0) -> None:
        super().__init__(df, loc, scale)

    def _value(self, score: Array, df: Array, loc: Array, scale: Array) -> Array:
        # t is √df · sinh(y / 2), where y is the logit of a Beta(df / 2, df / 2).
        most = 0.9 * math.log(jnp.finfo(score.dtype).max)
        y = jnp.clip(beta.logit_of_score(score, df / 2, df / 2), -most, most)
        return loc + scale * jnp.sqrt(df) * jnp.sinh(y / 2)

    def _score(self, value: Array, df: Array, loc: Array, scale: Array) -> Array:
        return beta.score_of_logit(_t_logit(value, df, loc, scale), df / 2, df / 2)

    def _log_density(self, value: Array, df: Array, loc: Array, scale: Array) -> Array:
        y = _t_logit(value, df, loc, scale)
        stretch = jnp.log(scale * jnp.sqrt(df) / 4) + jnp.logaddexp(y / 2, -y / 2)
        return beta.log_density(y, df / 2, df / 2) - stretch


def _t_logit(value: Array, df: Array, loc: Array, scale: Array) -> Array:
    return 2 * jnp.arcsinh((value - loc) / (scale * jnp.sqrt(df)))


FAMILIES = LogNormal, Gumbel, Weibull, Gamma, Beta, StudentT
