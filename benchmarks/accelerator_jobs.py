"""The work that accelerators.py times: jaxcem's calls, and the same work done by its peers."""

import functools
from collections.abc import Callable
from typing import Any

import cases
import fits
import jax
import jax.numpy as jnp
import numpy as np
import peers
import sweeps
from jax import Array, lax
from side_by_side import Job, Run, Verdict
from training_tasks import our_steps, regression

import jaxcem
from jaxcem._kernels import choice

OURS, BY_HAND, OPTIMISTIX = "jaxcem", "plain JAX", "Optimistix"
INFERENCE, REPLICATED, XLA = "inference", "`replications=`", "no kernels"
KEY = jax.random.key(0)
MPPI_STEPS, MPPI_STD, TEMPERATURE, MOST_TORQUE = 4, 1.0, 1.0, 2.0
# Two fits are the same if their sums of squares differ by less than this share.
SAME_FIT = 1e-3

Outputs = dict[str, list[Any]]


def _spent(evaluations: Any, planned: int) -> Verdict:
    """A search that stops early would look fast."""
    share = float(np.mean(evaluations)) / planned
    return Verdict(abs(share - 1) < 0.02, "" if share == 1 else f"{share:.1%} of the evaluations")


def search_alone(case: cases.Case, function: str = "rosenbrock", is_eager: bool = False) -> Job:
    ours = case.ours(jaxcem.problems.FUNCTIONS[function], tolerance=0.0)
    # It is timed under `jit`, as its peers are, but a batch finds several devices only outside one.
    is_eager = is_eager or (case.shape[0] > 1 and jax.device_count() > 1)
    run = functools.partial(ours if is_eager else jax.jit(ours), KEY)
    planned = case.shape[1] * case.steps
    return Job({OURS: [run]}, lambda found: _spent(found[OURS][0].evaluations, planned))


def search(case: cases.Case, function: str, is_also_by_hand: bool) -> Job:
    (count, population, dimension), fn = case.shape, jaxcem.problems.FUNCTIONS[function]
    job, others = search_alone(case, function), {f"`{case.peer}`": case.theirs(fn)}
    if is_also_by_hand:
        plain, mean = peers.plain_ce(fn, population, case.steps), jnp.zeros(dimension)
        others[BY_HAND] = lambda key: plain(key, mean, mean + cases.STD)
    for name, run in others.items():
        job.runs[name] = list(peers.batched_variants(run, count, case.peer == "CMA_ES").values())
    return job


def with_kernels(make_job: Callable[[], Job]) -> Job:
    """The same job with kernels on, and with jaxcem's own XLA path as one more peer."""

    def under(is_on: bool, run: Run) -> Any:
        with choice.setting(is_on):
            return run()

    job = make_job()
    on, off = ([functools.partial(under, x, run) for run in job.runs[OURS]] for x in (True, False))
    return Job(
        job.runs | {OURS: on, XLA: off},
        lambda found: job.check({name: found[name] for name in job.runs}),
    )


def swing_up(torques: Array, state: Array) -> Array:
    """A pendulum's cost, as a user would write it: a `scan` that is not unrolled."""

    def move(state: tuple[Array, Array], torque: Array) -> tuple[tuple[Array, Array], Array]:
        speed = state[1] + 0.05 * (15 * jnp.sin(state[0]) + 3 * torque)
        angle = state[0] + 0.05 * speed
        return (angle, speed), 2 * (1 - jnp.cos(angle)) + 0.1 * speed**2 + 0.001 * torque**2

    return lax.scan(move, (state[0], state[1]), torques)[1].sum()


def mppi(robots: int, plans: int, moves: int) -> Job:
    """Each robot has a state of its own, and both sides return only the plan."""
    zeros, method = jnp.zeros(moves), jaxcem.MPPI(plans, TEMPERATURE)
    start = jaxcem.Normal(zeros, MPPI_STD, -MOST_TORQUE, MOST_TORQUE)
    plain = peers.plain_mppi(swing_up, plans, MPPI_STEPS, TEMPERATURE, MOST_TORQUE)
    states = jnp.stack([jnp.linspace(2.5, 3.5, robots), jnp.zeros(robots)], axis=1)
    keys = jax.random.split(KEY, robots)

    def ours(key: Array, state: Array) -> Array:
        options: dict[str, Any] = {"method": method, "args": (state,), "max_steps": MPPI_STEPS}
        return jaxcem.minimize(swing_up, start, key=key, **options).distribution.mode()

    def theirs(key: Array, state: Array) -> Array:
        return plain(key, zeros, MPPI_STD, state)

    def for_all(plan: Any, mapping: Any) -> list[Run]:
        if robots == 1:
            return [functools.partial(jax.jit(plan), keys[0], states[0])]
        return [functools.partial(jax.jit(mapping(plan)), keys, states)]

    def check(found: Outputs) -> Verdict:
        costs = jax.jit(jax.vmap(swing_up))
        own, other = (costs(x.reshape(robots, moves), states).mean() for (x,) in found.values())
        return Verdict(bool(own < 1.1 * other), f"Costs of {own:.1f} and {other:.1f}")

    return Job({OURS: for_all(ours, jaxcem.batch), BY_HAND: for_all(theirs, jax.vmap)}, check)


def many_fits(count: int, restarts: int | None) -> Job:
    """Ours return their standard errors too. Optimistix has none to give."""
    data, residuals = jnp.asarray(fits.decays(count)), functools.partial(fits.misfit, xp=jnp)
    theirs = peers.optimistix_fits(residuals, jnp.asarray(fits.START))
    runs: dict[str, list[Run]] = {
        OURS: [functools.partial(fits.our_fits(restarts), data)],
        OPTIMISTIX: [functools.partial(jax.jit(jax.vmap(fit)), data) for fit in theirs],
    }

    def squares(points: Array) -> Any:
        return (fits.misfit(np.asarray(points, float).T[..., None], np.asarray(data)) ** 2).sum(1)

    def check(found: Outputs) -> Verdict:
        own = squares(found[OURS][0].x)
        same = min(np.mean(abs(squares(x) / own - 1) < SAME_FIT) for x in found[OPTIMISTIX])
        return Verdict(bool(same >= 0.99), f"{same:.1%} reach the same value")

    return Job(runs, check)


def low_rank(width: int, population: int, rows: int, steps: int) -> Job:
    """Inference puts as many rows through the plain model as all the candidates see."""
    start, loss, x = regression(width, rows)
    weights = jax.jit(start)(KEY)
    # Each step has inputs of its own, or XLA would compute them all as one.
    inputs = jax.random.normal(KEY, (steps, population * rows, x.shape[1]))
    ours = our_steps(loss, jaxcem.ES(population, rank=1), steps)
    plain = jax.jit(lambda weights, inputs: lax.map(functools.partial(loss, weights), inputs))
    runs: dict[str, list[Run]] = {
        OURS: [functools.partial(ours, weights, x)],
        INFERENCE: [functools.partial(plain, weights, inputs)],
    }

    def check(found: Outputs) -> Verdict:
        before, after = (jax.jit(loss)(w, x) for w in (weights, found[OURS][0][1]))
        return Verdict(bool(jnp.isfinite(after)), f"The loss goes from {before:.2g} to {after:.2g}")

    return Job(runs, check)


def sweep(points: int, population: int, dimension: int, steps: int) -> Job:
    """No run can reach its target, so each takes all its steps."""
    call, count = sweeps.calling(population, dimension, 0.0, steps, -1.0), sweeps.REPLICATIONS
    middle = call(**{name: float(axis.mean()) for name, axis in sweeps.axes(points).items()})
    runs: dict[str, list[Run]] = {
        OURS: [lambda: sweeps.swept(call, points).evaluations],
        REPLICATED: [
            lambda: jaxcem.minimize(**middle, key=KEY, replications=points * count).evaluations
        ],
    }
    return Job(runs, lambda found: _spent(found[OURS][0], int(np.mean(found[REPLICATED][0]))))


def estimates(count: int) -> Job:
    """A sum of 12 normal inputs, with a chance of 7e-6 of passing its level."""
    nominal = jaxcem.Normal(jnp.zeros(12))
    run = functools.partial(jaxcem.estimate, jnp.sum, nominal, 15.0, key=KEY, replications=count)
    return Job({OURS: [run]}, lambda _: Verdict(True))
