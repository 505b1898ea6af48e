"""`Auto(gradients=True)` on CUTEst's problems, from `sif2jax`, beside SLSQP and L-BFGS-B.

Cells are evaluations until the least value is first reached. One with a gradient counts as three.
"""

import argparse
import functools
import importlib.metadata
import pathlib
import sys
import types
from typing import Any

import harness

import jax
import numpy as np
import scipy.optimize

import jaxcem

jax.config.update("jax_enable_x64", True)
GRADIENT, RUNS, BUDGET = 3, 10, 20_000
# The least value is reached within this share of it, or of 1, where constraints are met to this.
GAP, VIOLATION = 1e-6, 1e-6
# Each name, with its size where that can be chosen.
PROBLEMS = {
    **dict.fromkeys(["ROSENBR", "BEALE", "BOX3", "HS25", "HS38", "HS110"]),
    **dict.fromkeys(["HS71", "HS78", "HS80", "HS100", "HS106", "HS111", "HS112", "HS113", "HS116"]),
    **dict.fromkeys(["ARWHEAD", "BDQRTIC", "ENGVAL1", "LIARWHD", "SROSENBR"], 1000),
}
# The least value is SciPy's, except where it stops on a plateau.
PUBLISHED = {"HS25": 0.0}


def problem_class(name: str) -> Any:
    """From its own file, since importing the package builds every problem and takes minutes."""
    root = pathlib.Path(importlib.metadata.distribution("sif2jax").locate_file("sif2jax"))
    (path,) = root.glob(f"cutest/*/{name.lower()}.py")
    parts = path.relative_to(root.parent).with_suffix("").parts
    for depth in range(1, len(parts)):
        package = types.ModuleType(".".join(parts[:depth]))
        package.__path__ = [str(root.parent.joinpath(*parts[:depth]))]
        sys.modules.setdefault(package.__name__, package)
    return getattr(importlib.import_module(".".join(parts)), name)


class Case:
    def __init__(self, name: str) -> None:
        kind, size = problem_class(name), PROBLEMS.get(name)
        fields = kind.__dataclass_fields__.keys() & {"n", "_n"} if size else ()
        problem = kind(**dict.fromkeys(fields, size))
        self.fn = lambda x: problem.objective(x, problem.args)
        self.bounds = getattr(problem, "bounds", None) or (None, None)
        self.start = np.asarray(problem.y0, float).clip(*self.bounds)
        # Its inequalities are met at 0 and above.
        kinds = problem.constraint(problem.y0) if hasattr(problem, "constraint") else (None, None)
        self.limits = {
            kind: jax.jit(lambda x, index=index: problem.constraint(x)[index].ravel())
            for index, kind in enumerate(("eq", "ineq"))
            if kinds[index] is not None
        }

    def scipys(self) -> np.ndarray:
        """The value of each evaluation, or +inf if it is infeasible, and the cost so far."""
        both, log = jax.jit(jax.value_and_grad(self.fn)), []

        def fn(x: np.ndarray) -> Any:
            value, gradient = map(np.asarray, both(x))
            misses = [abs(f(x)) if k == "eq" else -f(x) for k, f in self.limits.items()]
            is_feasible = all(miss.max() <= VIOLATION for miss in misses)
            log.append([value if is_feasible else np.inf, 1 if self.limits else GRADIENT])
            return value if self.limits else (value, gradient)

        def gradient(x: np.ndarray) -> np.ndarray:
            log[-1][1] = GRADIENT
            return np.array(both(x)[1])

        options: dict[str, Any] = {"jac": True, "method": "L-BFGS-B"}
        settings = {"ftol": 1e-15, "gtol": 1e-12, "maxiter": BUDGET}
        if self.limits:
            limits = [
                {"type": kind, "fun": f, "jac": jax.jit(jax.jacobian(f))}
                for kind, f in self.limits.items()
            ]
            options = {"jac": gradient, "method": "SLSQP", "constraints": limits}
            settings = {"ftol": 1e-13, "maxiter": 1000}
        bounds = None if self.bounds[0] is None else scipy.optimize.Bounds(*self.bounds)
        scipy.optimize.minimize(fn, self.start, bounds=bounds, options=settings, **options)
        values, costs = np.transpose(log)
        return np.stack([values, costs.cumsum()])

    def ours(self, target: float) -> np.ndarray:
        """Every run starts as wide as its point is large, and at least 1 wide."""
        start = jaxcem.Normal(self.start, np.maximum(abs(self.start), 1), *self.bounds)
        options = {}
        if equality := self.limits.get("eq"):
            options |= {"equality": equality, "equality_tolerance": VIOLATION}
        if inequality := self.limits.get("ineq"):
            options["constraint"] = lambda x: -inequality(x) - VIOLATION
        solve = functools.partial(
            jaxcem.minimize,
            self.fn,
            start,
            method=jaxcem.Auto(gradients=True),
            target=target,
            max_evaluations=BUDGET,
            history=True,
            **options,
        )
        runs = [solve(key=jax.random.key(11 + index)) for index in range(RUNS)]
        costs = [r.evaluations + (GRADIENT - 1) * r.history.details["gradients"][-1] for r in runs]
        return np.where([run.success for run in runs], costs, np.inf)


def row(name: str) -> list[str]:
    case = Case(name)
    values, costs = case.scipys()
    least = PUBLISHED.get(name, np.nanmin(values))
    target = least + GAP * max(abs(least), 1)
    theirs, ours = costs[values <= target].min(initial=np.inf), case.ours(target)
    median, peer = np.median(ours), "SLSQP" if case.limits else "L-BFGS-B"
    compared = (f"{theirs:,.0f}", f"{median / theirs:.1f}") if theirs < np.inf else ("fails", "–")
    cells = f"{median:,.0f} [{np.isfinite(ours).sum()}]", *compared
    return [name, str(len(case.start)), f"{least:.7g}", peer, *cells]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", default=list(PROBLEMS))
    harness.print_machine()
    header = ["Problem", "Variables", "Least value", "Peer", "jaxcem [of 10]", "The peer", "Ratio"]
    harness.print_table(header, map(row, parser.parse_args().names))
