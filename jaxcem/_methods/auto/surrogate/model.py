"""A model of the values and the constraints, from the latest evaluations."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._methods.auto.surrogate.process import Process
from jaxcem._numerics.kriging import Kernel, Points, Regression, Warp, posterior_std
from jaxcem._numerics.linalg import matmul, nonzero, safe_sqrt
from jaxcem._numerics.selection import argmin, ranks, to_scores

# A value's weight in the choice of a model falls by e over this share of the ranks.
_LEADING_SHARE = 0.3


class ValueModel(Frozen):
    """The kernel and the warp that best predict each value from the others."""

    regression: Regression
    warp: Warp
    whitening: Array
    # The process's deviation, in warped values.
    amplitude: Array

    @classmethod
    def of(cls, kernels: Kernel, whitenings: Array, values: Array, is_known: Array) -> Self:
        is_usable, count = is_known & jnp.isfinite(values), is_known.sum(dtype=values.dtype)
        warps = Warp.grid(values, is_usable)
        values = jnp.where(is_usable, values, jnp.where(is_usable, values, warps.least[0]).max())
        warped = jax.vmap(lambda warp: warp(values))(warps)
        regressions, held_out = jax.vmap(Regression.of, (0, 0, None))(kernels, whitenings, warped)

        guesses = jax.vmap(jax.vmap(Warp.inverse), (None, 0))(warps, held_out)
        errors = _pick(warps, 1).distance(guesses, values[None, None])
        rank = ranks(jnp.where(is_known, values, jnp.inf))[0].astype(values.dtype)
        weights = jnp.where(is_known, jnp.exp(-rank / (_LEADING_SHARE * count + 1)), 0)
        kernel, warp = jnp.divmod(argmin(to_scores(matmul(errors, weights))), len(warped))

        regression = _pick(regressions, kernel)
        regression = regression.replace(weights=regression.weights[warp][None])
        variance = matmul(regression.weights[0], warped[warp]) / jnp.maximum(count, 1)
        return cls(regression, _pick(warps, warp), whitenings[kernel], safe_sqrt(variance))

    def __call__(self, known: Points, points: Points, optimism: float = 0.0) -> Array:
        """The predicted values, less `optimism` times their standard deviations."""
        warped = self.regression(known, points)[0]
        if optimism:
            std = posterior_std(self.regression.kernel, self.whitening, known, points)
            warped -= optimism * self.amplitude * std
        return self.warp.inverse(warped)


class ConstraintModel(Frozen):
    """One kernel for all the constraints, each as its offset from a level, in a unit of its own."""

    regression: Regression
    levels: Array
    units: Array

    @classmethod
    def unconstrained(cls, columns: int, known: Points) -> Self:
        prior, dtype = Process.prior(known), known.coordinates.dtype
        kernel = _pick(Kernel.grid(prior.length, prior.nugget), 0)
        regression = Regression(kernel, jnp.zeros((columns, len(prior.weights)), dtype))
        return cls(regression, jnp.full(columns, -jnp.inf, dtype), jnp.ones(columns, dtype))

    @classmethod
    def of(cls, kernels: Kernel, whitenings: Array, constraints: Array, is_known: Array) -> Self:
        rows, is_known = constraints.T, is_known[None]
        is_finite = is_known & jnp.isfinite(rows)
        units = nonzero(jnp.where(is_finite, abs(rows), 0).max(axis=1, keepdims=True))
        rows = jnp.clip(jnp.where(jnp.isnan(rows), 1, rows / units), -1, 1)
        # Were a constraint left at 0 wherever it is met, the model's least error would break it.
        least_excess = jnp.where(is_known & (rows > 0), rows, 1).min(axis=1, keepdims=True)
        is_one_sided = ~(is_known & (rows < 0)).any(axis=1, keepdims=True)
        rows = jnp.where(is_one_sided & (rows == 0), -least_excess, rows)

        levels = rows[:, jnp.argmax(is_known[0])][:, None]
        offsets = jnp.where(is_known, rows - levels, 0)
        regressions, held_out = jax.vmap(Regression.of, (0, 0, None))(kernels, whitenings, offsets)
        chosen = argmin(to_scores(abs(held_out - offsets[None]).sum(axis=(1, 2))))
        is_absent = ~(is_known & (-jnp.inf != constraints.T)).any(axis=1)
        levels = jnp.where(is_absent, -jnp.inf, levels[:, 0])
        return cls(_pick(regressions, chosen), levels, units[:, 0])

    def __call__(self, known: Points, points: Points) -> Array:
        """A row for each point."""
        return ((self.levels[:, None] + self.regression(known, points)) * self.units[:, None]).T


class Model(Frozen):
    known: Points
    values: ValueModel
    constraints: ConstraintModel
    # It gives the grid of kernels its fitted one, and the batches their uncertainty.
    process: Process

    @classmethod
    def blank(cls, known: Points) -> Self:
        """With no weights, any kernel and warp predict the same value everywhere."""
        free, prior = ConstraintModel.unconstrained(0, known), Process.prior(known)
        regression, one = free.regression.replace(weights=prior.weights[None]), 1 + 0 * prior.nugget
        return cls(
            known,
            ValueModel(regression, Warp(one, one, one), prior.whitening, 0 * one),
            free,
            prior,
        )

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Up to 0.3.0 a kernel had one length for all the variables."""
        if "process" not in fields:
            prior = Process.prior(fields["known"])

            def widened(part: Any) -> Any:
                kernel = part.regression.kernel
                kernel = kernel.replace(length=jnp.full_like(prior.length, kernel.length))
                return part.replace(regression=part.regression.replace(kernel=kernel))

            fields = fields | {name: widened(fields[name]) for name in ("values", "constraints")}
            fields["process"] = prior
        super().__setstate__(fields)

    def refitted(
        self, known: Points, is_known: Array, values: Array, constraints: Array | None, steps: int
    ) -> Self:
        """`constraints` has a row for each point. Without them, their model is kept."""
        process = self.process.refitted(known, is_known, values, steps)
        kernels, limits = Kernel.grid(process.length, process.nugget), self.constraints
        whitenings = jax.vmap(lambda kernel: kernel.whitening(known, is_known))(kernels)
        if constraints is not None:
            limits = ConstraintModel.of(kernels, whitenings, constraints, is_known)
        chosen = ValueModel.of(kernels, whitenings, values, is_known)
        return type(self)(known, chosen, limits, process)

    def __call__(self, points: Points, optimism: float = 0.0) -> tuple[Array, Array]:
        """The values and the constraints."""
        return self.values(self.known, points, optimism), self.constraints(self.known, points)


def _pick(stacked: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], stacked)
