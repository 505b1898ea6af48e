"""Each planner beside the same one written in plain JAX, on MJX models, with equal samples."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import harness

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jax import Array, lax
from mujoco import mjx

import jaxcem

HORIZON, KNOTS, SAMPLES, STD, TEMPERATURE = 21, 5, 32, 0.4, 0.05
ONE_STEP, DOMAINS = (KNOTS - 1) / (HORIZON - 1), 4
OPTIONS = '<option timestep="0.04"><flag contact="disable" constraint="disable"/></option>'
CART_POLE = f"""<mujoco>{OPTIONS}<worldbody><body>
  <joint name="rail" type="slide" axis="1 0 0" damping="0.05"/>
  <geom type="box" size="0.15 0.1 0.05" mass="1"/>
  <body><joint axis="0 1 0" damping="0.001"/>
    <geom type="capsule" fromto="0 0 0 0 0 1" size="0.02" mass="0.1"/></body>
</body></worldbody><actuator><motor joint="rail" gear="10"/></actuator></mujoco>"""
LINK = '<geom type="capsule" fromto="0 0 0 0 0 0.4" size="0.03" mass="0.5"/>'
ARM = f"""<mujoco>{OPTIONS}<worldbody>
<body><joint name="a" axis="0 1 0" damping="0.3" armature="0.1"/>{LINK}
<body pos="0 0 0.4"><joint name="b" axis="0 1 0" damping="0.3" armature="0.1"/>{LINK}
<body pos="0 0 0.4"><joint name="c" axis="0 1 0" damping="0.3" armature="0.1"/>{LINK}
</body></body></body></worldbody><actuator>
<motor joint="a" gear="8"/><motor joint="b" gear="4"/><motor joint="c" gear="2"/>
</actuator></mujoco>"""


class Task:
    """From hanging down to upright. Each domain has motors of another strength."""

    def __init__(self, xml: str, hanging: list[float], cost: Callable[[Array], Array]) -> None:
        self.model, self.cost = mjx.put_model(mujoco.MjModel.from_xml_string(xml)), cost
        self.hanging = jnp.array(hanging + [0] * len(hanging))
        self.zeros = jnp.zeros((KNOTS, self.model.nu))

    def advance(self, state: Array, action: Array) -> Array:
        place, speed = jnp.split(state, 2)
        data = mjx.make_data(self.model).replace(qpos=place, qvel=speed, ctrl=action)
        data = mjx.step(self.model, data)
        return jnp.concatenate([data.qpos, data.qvel])

    def rollout(self, knots: Array, state: Array) -> Array:
        actions = jaxcem.interpolate(knots, HORIZON)
        states = lax.scan(lambda state, u: (self.advance(state, u),) * 2, state, actions)[1]
        return jax.vmap(self.cost)(states).mean()

    def randomised(self, knots: Array, key: Array, state: Array) -> Array:
        return self.rollout(knots * jax.random.uniform(key, minval=0.7, maxval=1.3), state)


def pole_cost(state: Array) -> Array:
    return 4 * (1 - jnp.cos(state[1])) + state**2 @ jnp.array([0.5, 0, 0.05, 0.02])


def arm_cost(state: Array) -> Array:
    return jnp.sum(1 - jnp.cos(jnp.cumsum(state[:3]))) + 0.01 * state[3:] @ state[3:]


class Controller(NamedTuple):
    """`step(memory, state, key)` returns the next memory and the action."""

    memory: Any
    step: Callable[[Any, Array, Array], tuple[Any, Array]]


def ours(task: Task, method: Any, iterations: int, cov: Any = None, **options: Any) -> Controller:
    start: Any = jaxcem.Normal(task.zeros, STD, -1.0, 1.0)
    if cov is not None:
        start = jaxcem.MultivariateNormal(task.zeros, cov, lower=-1.0, upper=1.0)
    fn = task.randomised if options else task.rollout

    def step(search: Any, state: Array, key: Array) -> tuple[Any, Array]:
        given = {"key": key, "method": method, "args": (state,), "max_steps": iterations}
        found = jaxcem.minimize(fn, search, **given, **options).distribution
        return jaxcem.shift(found, start, ONE_STEP), found.mode()[0]

    return Controller(start, step)


def plain(task: Task, iterate: Callable[..., Any], iterations: int, is_risky: bool = False) -> Any:
    """`iterate(costs_of, mean, std, noise, index)` returns the next mean and deviation."""

    def step(mean: Array, state: Array, key: Array) -> tuple[Array, Array]:
        def once(carry: Any, index: Array) -> tuple[Any, None]:
            own, shared = jax.random.split(jax.random.fold_in(key, index))

            def cost(knots: Array) -> Array:
                if not is_risky:
                    return task.rollout(knots, state)
                keys = jax.random.split(shared, DOMAINS)
                costs = jax.vmap(task.randomised, (None, 0, None))(knots, keys, state)
                return jnp.sort(costs)[DOMAINS // 2 :].mean()

            noise = jax.random.normal(own, (SAMPLES, *mean.shape))
            return iterate(jax.vmap(cost), *carry, noise, index), None

        (mean, _), _ = lax.scan(once, (mean, jnp.full_like(mean, STD)), jnp.arange(iterations))
        later = mean + ONE_STEP * (jnp.vstack([mean[1:], 0 * mean[:1]]) - mean)
        return later, mean[0]

    return Controller(task.zeros, step)


def best_of(costs_of: Any, mean: Array, std: Array, noise: Array, _: Array) -> Any:
    plans = jnp.clip(mean + std * noise.at[0].set(0), -1, 1)
    return plans[jnp.argmin(costs_of(plans))], std


def elites_of(costs_of: Any, mean: Array, std: Array, noise: Array, _: Array) -> Any:
    widths = jnp.where(jnp.arange(SAMPLES)[:, None, None] < SAMPLES // 4, STD, std)
    plans = jnp.clip(mean + widths * noise, -1, 1)
    elites = plans[lax.top_k(-costs_of(plans), SAMPLES // 8)[1]]
    return elites.mean(axis=0), jnp.maximum(elites.std(axis=0), 0.1)


def average_of(costs_of: Any, mean: Array, std: Array, noise: Array, _: Array) -> Any:
    plans = jnp.clip(mean + std * noise, -1, 1)
    return jnp.tensordot(jax.nn.softmax(-costs_of(plans) / TEMPERATURE), plans, 1), std


def annealed(costs_of: Any, mean: Array, std: Array, noise: Array, index: Array) -> Any:
    factors = 0.5**index * 0.9 ** jnp.arange(KNOTS)[::-1, None]
    return average_of(costs_of, mean, std, noise * factors, index)


def pairs(task: Task) -> dict[str, tuple[Controller, Controller]]:
    in_time = 0.5 ** abs(np.subtract.outer(range(KNOTS), range(KNOTS)))
    correlation = np.kron(in_time, np.eye(task.model.nu))
    factor = np.float32(np.linalg.cholesky(in_time))

    def correlated(costs_of: Any, mean: Array, std: Array, noise: Array, index: Array) -> Any:
        return average_of(costs_of, mean, std, factor @ noise, index)

    sampling, mppi = jaxcem.PredictiveSampling(SAMPLES), jaxcem.MPPI(SAMPLES, TEMPERATURE)
    ce = jaxcem.CE(SAMPLES, 1 / 8, 1.0, min_std=0.1, explore=0.25, clip=True)
    dial = jaxcem.MPPI(SAMPLES, TEMPERATURE, annealing=0.5, horizon_annealing=0.9)
    risk = {"noisy": True, "observations": DOMAINS, "common_random_numbers": True}
    return {
        "`PredictiveSampling`": (ours(task, sampling, 1), plain(task, best_of, 1)),
        "`CE(min_std, explore, clip)`": (ours(task, ce, 3), plain(task, elites_of, 3)),
        "`MPPI`": (ours(task, mppi, 1), plain(task, average_of, 1)),
        "`MPPI`, annealed": (ours(task, dial, 3), plain(task, annealed, 3)),
        "`MPPI`, a full covariance": (
            ours(task, mppi, 1, STD**2 * correlation),
            plain(task, correlated, 1),
        ),
        "`PredictiveSampling`, `CVaR(0.5)` of 4": (
            ours(task, sampling, 1, risk=jaxcem.CVaR(0.5), **risk),
            plain(task, best_of, 1, is_risky=True),
        ),
    }


def row(task: Task, both: tuple[Controller, Controller], episodes: int) -> list[str]:
    def episode(controller: Controller) -> Callable[[Array], Array]:
        def control(carry: Any, key: Array) -> tuple[Any, Array]:
            memory, action = controller.step(*carry, key)
            state = task.advance(carry[1], action)
            return (memory, state), task.cost(state)

        def run(key: Array) -> Array:
            first = task.hanging + jax.random.uniform(key, task.hanging.shape, float, -0.3, 0.3)
            return lax.scan(control, (controller.memory, first), jax.random.split(key, 100))[1]

        return jax.jit(run)

    runs, keys = [episode(one) for one in both], jax.random.split(jax.random.key(0), episodes)
    times, _ = harness.interleaved({str(i): lambda f=f: f(keys[0]) for i, f in enumerate(runs)}, 31)
    own, other = (np.array([np.mean(run(key)) for key in keys]) for run in runs)
    error = np.std(own - other, ddof=1) / episodes**0.5
    return [
        f"{10 * times['0']:.2f}",
        f"{times['0'] / times['1']:.2f}",
        f"{own.mean():.3f}",
        f"{other.mean():.3f}",
        f"{error:.3f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=60)
    episodes = parser.parse_args().episodes
    harness.print_machine()
    tasks = {
        "Cart-pole": Task(CART_POLE, [0, np.pi], pole_cost),
        "Arm": Task(ARM, [np.pi, 0, 0], arm_cost),
    }
    header = ["Model", "Planner", "ms", "Time ratio", "Cost", "Plain", "Error of the difference"]
    rows = (
        [model, name, *row(task, both, episodes)]
        for model, task in tasks.items()
        for name, both in pairs(task).items()
    )
    harness.print_table(header, rows)
