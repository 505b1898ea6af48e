"""The stop rules by themselves, on states that are written by hand."""

import functools

import jax
import numpy as np
import pytest

import jaxcem
from jaxcem import Status
from jaxcem._methods.parts.ranking import Ranking
from jaxcem._methods.state import first_state
from jaxcem._search.options import Options
from jaxcem._search.stopping import StopFlags, status_of

STEP_COST = 10
# A run in good health, with room left under every limit.
USUAL = {
    **{"steps": 5, "evaluations": 50, "best": 1.0, "std": 1.0, "stalled": 0, "varied": True},
    **{"converged": False, "earlier_run_converged": False, "given_up": False},
    **{"max_evaluations": 1000, "max_steps": 100, "patience": 8, "reserve": 0},
    **{"target": -1.0, "tolerance": 1e-3},
}


@functools.partial(jax.jit, static_argnums=0)
def status(has_tolerance, case):
    state = first_state(jaxcem.Normal(0.0, case["std"]), jax.random.key(0), None, np.float32)
    state = state.replace(
        ranking=Ranking(),
        progress=state.progress.replace(varied=case["varied"]),
        convergence=state.convergence.replace(stalled_iterations=case["stalled"]),
        steps=case["steps"],
        evaluations=case["evaluations"],
        best_value=case["best"],
        best_score=case["best"],
    )
    names = "max_evaluations", "max_steps", "patience", "reserve", "target"
    limits = {name: case[name] for name in names}
    tolerance = case["tolerance"] if has_tolerance else None
    options = Options(method=jaxcem.CE(STEP_COST), tolerance=tolerance, **limits)
    flags = StopFlags(case["converged"], case["earlier_run_converged"], case["given_up"])
    return status_of(options, state, flags, STEP_COST)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, Status.RUNNING),
        ({"evaluations": 990}, Status.RUNNING),
        ({"evaluations": 991}, Status.MAX_EVALUATIONS),
        ({"evaluations": 891, "reserve": 100}, Status.MAX_EVALUATIONS),
        ({"steps": 99}, Status.RUNNING),
        ({"steps": 100}, Status.MAX_STEPS),
        ({"stalled": 7}, Status.RUNNING),
        ({"stalled": 8}, Status.STALLED),
        ({"best": -1.0}, Status.TARGET_REACHED),
        ({"best": -1.0, "steps": 100, "converged": True}, Status.TARGET_REACHED),
        ({"best": -np.inf}, Status.UNBOUNDED),
        ({"best": np.inf}, Status.RUNNING),
        ({"best": np.inf, "evaluations": 500}, Status.NO_FINITE_VALUE),
        ({"best": np.inf, "steps": 100}, Status.NO_FINITE_VALUE),
        ({"converged": True}, Status.CONVERGED),
        ({"converged": True, "steps": 100}, Status.CONVERGED),
        ({"converged": True, "steps": 0}, Status.RUNNING),
        ({"converged": True, "varied": False}, Status.FLAT),
        ({"earlier_run_converged": True}, Status.RUNNING),
        ({"earlier_run_converged": True, "steps": 100}, Status.CONVERGED),
        ({"given_up": True}, Status.RESISTANT),
        ({"max_evaluations": 5, "steps": 0, "evaluations": 0}, Status.INVALID_INPUT),
    ],
    ids=str,
)
def test_the_first_rule_that_holds_gives_the_status(changes, expected):
    assert Status(status(False, USUAL | changes)) == expected


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"std": 2e-3}, Status.RUNNING),
        ({"std": 5e-4}, Status.CONVERGED),
        ({"std": 0.0, "tolerance": 0.0}, Status.RUNNING),
        ({"converged": True}, Status.RUNNING),
        ({"earlier_run_converged": True, "steps": 100}, Status.MAX_STEPS),
    ],
    ids=str,
)
def test_a_tolerance_replaces_the_methods_own_test(changes, expected):
    assert Status(status(True, USUAL | changes)) == expected
