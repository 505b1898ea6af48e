"""Rare-event estimates over many replications: `python benchmarks/rare_events.py [PART ...]`."""

import argparse
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import harness

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxcem
from jaxcem import problems
from jaxcem.problems import Event

HEADER = ["Case", "Mean / truth", "Relative RMSE", "Coverage", "Warned", "Wrong successes"]


def run(event: Event, count: int, **options: Any) -> jaxcem.Estimate:
    options = {"tail": event.tail, "key": jax.random.key(1), "replications": count, **options}
    return jaxcem.estimate(event.fn, event.nominal, event.level, system=event.system, **options)


def ratios(event: Event, found: jaxcem.Estimate) -> np.ndarray:
    return np.exp(np.asarray(found.log_probability, float) - math.log(event.probability))


def rmse(ratios: np.ndarray) -> float:
    return float(np.sqrt(np.mean((ratios - 1) ** 2)))


def row(name: str, event: Event, found: jaxcem.Estimate) -> list[str]:
    ratio = ratios(event, found)
    # A table's programs together would pass Linux's limit on memory maps.
    jax.clear_caches()
    covered = abs(np.log(np.maximum(ratio, 1e-300))) <= 1.96 * np.asarray(found.relative_error)
    success = np.asarray(found.success)
    return [
        name,
        f"{ratio.mean():.3f}",
        f"{rmse(ratio):.3f}",
        f"{covered[success].mean():.0%}" if success.any() else "–",
        f"{1 - success.mean():.0%}",
        str(np.sum(success & ~covered & (abs(ratio - 1) > 0.5))),
    ]


def print_table(events: dict[str, Event], count: int) -> None:
    rows = (row(name, e, run(e, count, max_evaluations=10_000)) for name, e in events.items())
    harness.print_table(HEADER, rows)


def seminar(count: int) -> None:
    event, method = problems.rare_event("network"), jaxcem.Multilevel(final_samples=100_000)
    found = run(event, count, method=method, max_evaluations=150_000)
    harness.print_table(HEADER, [row("network, Multilevel", event, found)])
    print(f"Median stated error {np.median(found.relative_error):.3f}; ", end="")
    print(f"mean iterations {np.mean(found.iterations):.1f}\n")


def listed(count: int) -> None:
    events = {name: problems.rare_event(name) for name in problems.EVENTS}
    print_table(events, count)


def others(count: int) -> None:
    """Closed forms from outside the list."""

    def normal(d: int) -> jaxcem.Normal:
        return jaxcem.Normal(jnp.zeros(d))

    def bits(x: jax.Array) -> jax.Array:
        return x.sum()

    tail = stats.norm.sf
    events = {
        "sum of 50 normals": Event(jnp.sum, normal(50), tail(4.5), 4.5 * 50**0.5, "upper"),
        "two-sided, 20-D": Event(
            lambda x: abs(x.sum()), normal(20), 2 * tail(4), 4 * 20**0.5, "upper"
        ),
        "greatest of 6": Event(jnp.max, normal(6), 1 - (1 - tail(4)) ** 6, 4.0, "upper"),
        "least of 4": Event(jnp.min, normal(4), tail(2) ** 4, 2.0, "upper"),
        "outside a ball, 8-D": Event(
            lambda x: x @ x, normal(8), stats.chi2(8).sf(40), 40.0, "upper"
        ),
        "inside a ball, 5-D": Event(lambda x: x @ x, normal(5), stats.chi2(5).cdf(0.05), 0.05),
        "sum of 10 exponentials": Event(
            jnp.sum, jaxcem.Exponential(jnp.ones(10)), stats.gamma(10).sf(35), 35.0, "upper"
        ),
        "30 bits": Event(
            bits, jaxcem.Bernoulli(jnp.full(30, 0.1)), stats.binom(30, 0.1).sf(14), 15.0, "upper"
        ),
    }
    print_table(events, count)


def fresh(count: int) -> None:
    """Closed forms that were first run after the design was fixed."""
    tail, zeros = stats.norm.sf, jnp.zeros
    lives = jaxcem.Weibull(jnp.full(30, 2.0), 100.0)
    defaults = jaxcem.Bernoulli(jnp.full(24, 0.004))
    loads = jaxcem.GaussianCopula(jaxcem.Gumbel(zeros(12), 1.0), 0.5)
    score = stats.norm.isf(stats.gumbel_r(-0.450053, 0.779697).sf(10))

    def any_load_given(z: float) -> float:
        return -math.expm1(12 * stats.norm.logcdf(score * 2**0.5 - z)) * stats.norm.pdf(z)

    def any_link(p: float, parts: int) -> float:
        """The chance of two neighbours in a row of parts, by its Markov chain."""
        return 1 - np.linalg.matrix_power([[1 - p, p], [1 - p, 0]], parts)[0].sum()

    events = {
        "first of 30 Weibull lives": Event(jnp.min, lives, -math.expm1(-30 * 1e-6), 0.1),
        "both ends of any of 23 links": Event(
            lambda x: (x[1:] * x[:-1]).sum(), defaults, any_link(0.004, 24), 1, "upper"
        ),
        "both of any of 8 pairs": Event(
            lambda x: x.min(axis=1).max(),
            jaxcem.Normal(zeros((8, 2))),
            1 - (1 - tail(3) ** 2) ** 8,
            3.0,
            "upper",
        ),
        "12 dependent Gumbel loads": Event(
            jnp.max, loads, integrate.quad(any_load_given, -9, 12, epsabs=0)[0], 10.0, "upper"
        ),
        "sum of 8 Cauchy shocks": Event(
            jnp.sum, jaxcem.StudentT(1.0, zeros(8)), stats.cauchy(0, 8).sf(1e5), 1e5, "upper"
        ),
    }
    print_table(events, count)


def _groups(groups: int, size: int, needed: int, chance: float) -> Event:
    """Any group with so many of its parts down."""
    truth = -math.expm1(groups * stats.binom(size, chance).logcdf(needed - 1))
    parts = jaxcem.Bernoulli(jnp.full((groups, size), chance))
    return Event(lambda x: x.sum(axis=1).max(), parts, truth, needed, "upper")


def _any_loads(needed: int, size: int, level: float) -> Event:
    truth = stats.binom(size, stats.norm.sf(level)).sf(needed - 1)
    return Event(
        lambda x: jnp.sort(x)[-needed], jaxcem.Normal(jnp.zeros(size)), truth, level, "upper"
    )


def _rounded_greatest(size: int, step: float, level: float) -> Event:
    """The level lies halfway between two steps, where rounding goes up."""
    truth, inputs = -math.expm1(size * stats.norm.logcdf(level)), jaxcem.Normal(jnp.zeros(size))
    return Event(lambda x: jnp.round(x.max() / step) * step, inputs, truth, level, "upper")


def _band(size: int, centre: float, reach: float) -> Event:
    truth = stats.norm.sf(centre - reach) - stats.norm.sf(centre + reach)
    inputs = jaxcem.Normal(jnp.zeros(size))
    return Event(lambda x: abs(x.sum() / size**0.5 - centre), inputs, truth, reach)


COMBINATIONS = {
    "4 of 7 links in any of 5 cabinets": lambda: _groups(5, 7, 4, 0.01),
    "greatest of 12, in fifths": lambda: _rounded_greatest(12, 0.2, 4.7),
    "greatest of 12, in whole numbers": lambda: _rounded_greatest(12, 1.0, 4.5),
    "any 3 of 20 loads": lambda: _any_loads(3, 20, 3.0),
    "a band 0.01 wide, 2-D": lambda: _band(2, 3.0, 0.005),
    "a band 0.01 wide, 10-D": lambda: _band(10, 3.0, 0.005),
}


def combinations(count: int) -> None:
    """Groups, steps, "k of n" and bands."""
    events = {name: make() for name, make in COMBINATIONS.items()}
    print_table(events, count)


def fresh_combinations(count: int) -> None:
    """Of the same kinds, first run after the design was fixed."""
    tail, zeros = stats.norm.sf, jnp.zeros
    bay, load = stats.binom(4, tail(3.2)).sf(1), stats.gumbel_r(-0.450053, 0.779697).sf(4)
    factors, log_product = (
        jaxcem.LogNormal(jnp.ones(6), 0.2),
        stats.norm(-3 * math.log(1.04), (6 * math.log(1.04)) ** 0.5),
    )
    events = {
        "3 of 6 disks in any of 8 racks": _groups(8, 6, 3, 0.003),
        "2 of 4 loads in any of 6 bays": Event(
            lambda x: jnp.sort(x)[:, -2].max(),
            jaxcem.Normal(zeros((6, 4))),
            1 - (1 - bay) ** 6,
            3.2,
            "upper",
        ),
        "a count of 4 among 25 Gumbel loads": Event(
            lambda x: (x > 4).sum(),
            jaxcem.Gumbel(zeros(25), 1.0),
            stats.binom(25, load).sf(3),
            4,
            "upper",
        ),
        "sum of 10, rounded down": Event(
            lambda x: jnp.floor(x.sum()),
            jaxcem.Normal(zeros(10)),
            tail(14 / 10**0.5),
            14.0,
            "upper",
        ),
        "product of 6 within 0.1 % of 4": Event(
            lambda x: abs(x.prod() - 4),
            factors,
            np.diff(log_product.cdf(np.log([3.996, 4.004])))[0],
            0.004,
        ),
    }
    print_table(events, count)


def hidden(count: int, names: list[str] | None = None) -> None:
    """With slopes hidden, beside OpenTURNS's subset sampling with the better of two step sizes."""

    def without_slopes(name: str) -> list[str]:
        event = problems.rare_event(name)
        blind = dataclasses.replace(event, fn=lambda x: jax.lax.stop_gradient(event.fn(x)))
        ours = row(name, blind, run(blind, count, max_evaluations=10_000))
        runs = [np.array([subset_sampling(event, r, s) for s in range(count)]) for r in (2, 4)]
        error, used = min((rmse(r[:, 0] / event.probability), r[:, 1].mean()) for r in runs)
        return [*ours, f"{error:.3f}", f"{used:,.0f}"]

    names = names or list(problems.EVENTS[problems.EVENTS.index("weakest20") :])
    harness.print_table(
        [*HEADER, "OpenTURNS's RMSE", "Its evaluations"], map(without_slopes, names)
    )


@functools.cache
def margins_in_standard_space(fn: Any, level: float) -> Any:
    return jax.jit(lambda nominal, z: jax.vmap(fn)(nominal.from_standard(z.T)) - level)


def subset_sampling(event: Event, proposal_range: float, seed: int) -> tuple[float, int]:
    """OpenTURNS's, with levels of a tenth, sized for about 10,000 evaluations."""
    import openturns as ot

    size, margins = event.nominal.dimension, margins_in_standard_space(event.fn, event.level)

    def least_margin(z: Any) -> np.ndarray:
        found = np.asarray(margins(event.nominal, np.asarray(z)), float)
        return found.reshape(len(found), -1).min(axis=1, keepdims=True)

    model = ot.PythonFunction(size, 1, func_sample=least_margin)
    output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(size)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Less(), 0.0), proposal_range, 0.1)
    algorithm.setMaximumOuterSampling(10)
    algorithm.setBlockSize(1000 // math.ceil(-math.log10(event.probability)))
    ot.RandomGenerator.SetSeed(seed)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), model.getEvaluationCallsNumber()


def deep(count: int) -> None:
    level = float(stats.norm.isf(1e-50)) * 50**0.5
    event = Event(jnp.sum, jaxcem.Normal(jnp.zeros(50)), 1e-50, level, "upper")
    found = run(event, count)
    harness.print_table(HEADER, [row("1e-50 in 50-D, float32", event, found)])
    print(f"Worst error {abs(ratios(event, found) - 1).max():.1%}\n")


def with_openturns(event: Event, seed: int) -> tuple[float, int]:
    """Standard-space CE with 2,000 samples a level, fed whole samples at a time."""
    import openturns as ot

    size, scored = event.nominal.dimension, jax.jit(jax.vmap(event.fn))
    exponential = isinstance(event.nominal, jaxcem.Exponential)
    means = np.asarray(event.nominal.mean, float)
    inputs = ot.JointDistribution(
        [ot.Exponential(1 / m) if exponential else ot.Normal() for m in means]
    )

    def score(x: Any) -> np.ndarray:
        return np.asarray(scored(np.asarray(x)), float)[:, None]

    model = ot.PythonFunction(size, 1, func_sample=score)
    side = ot.Greater() if event.tail == "upper" else ot.Less()
    output = ot.CompositeRandomVector(model, ot.RandomVector(inputs))
    algorithm = ot.StandardSpaceCrossEntropyImportanceSampling(
        ot.ThresholdEvent(output, side, event.level), 0.1
    )
    algorithm.setMaximumOuterSampling(1)
    algorithm.setBlockSize(2000)
    ot.RandomGenerator.SetSeed(seed)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), model.getEvaluationCallsNumber()


def openturns(count: int) -> None:
    def rows() -> Iterator[list[str]]:
        for name in ("network", "rp107", "rp111", "four_branch", "rp63"):
            event, runs = problems.rare_event(name), []
            took = harness.seconds(
                lambda e=event, runs=runs: runs.extend(with_openturns(e, s) for s in range(count))
            )
            budget = int(np.mean([used for _, used in runs]))
            found = jax.block_until_ready(run(event, count, max_evaluations=budget))
            ours = harness.seconds(lambda e=event, b=budget: run(e, count, max_evaluations=b))
            errors = (
                rmse(ratios(event, found)),
                rmse(np.array([p for p, _ in runs]) / event.probability),
            )
            times = f"{1e3 * ours / count:.0f}, {1e3 * took / count:.0f}"
            yield [
                name,
                f"{budget:,}",
                *(f"{e:.3f}" for e in errors),
                f"{errors[0] / errors[1]:.2f}",
                times,
            ]

    header = ["Case", "Evaluations", "jaxcem", "OpenTURNS", "Ratio", "ms an estimate"]
    harness.print_table(header, rows())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    options, parts = harness.chosen(
        [seminar, listed, hidden, fresh, others, combinations, fresh_combinations, deep, openturns],
        parser,
    )
    for part in parts:
        part(options.replications)
