"""What a result or an error says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcem
from jaxcem import Status


def made(x, status=Status.CONVERGED, batch=(), **fields):
    ones = np.ones(batch, int)
    fields = {"value": np.float32(ones), "success": ones > 0, "feasible": ones > 0} | fields
    counts = {"steps": ones, "evaluations": ones, "status": status * ones}
    return jaxcem.Result(x=x, distribution=None, history=None, **counts, **fields)


def test_a_converged_run_says_whether_it_was_checked():
    assert "with no check" in made(0.0).message
    message = made(0.0, _variables=np.zeros(1, bool)).message
    assert "A check found" in message and "no check" not in message


def test_loose_variables_are_named_for_the_runs_that_have_them():
    marks = np.zeros((4, 3), bool)
    marks[2, :2] = True
    results = made(np.zeros((4, 3)), batch=(4,), _variables=marks)
    assert "In run 2, some other values of x[0], x[1] would do as well" in results.message
    assert "together" in results[2].message and "other values" not in results[0].message


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.0093274517, 0.009, "0.009 ± 0.009"),
        (741.234, 1.26, "741.2 ± 1.3"),
        (-1e-5, 0.3, "0.0 ± 0.3"),
        (123456.0, 470.0, "123500 ± 500"),
        (1.23456e-20, 3.2e-23, "1.235e-20 ± 3e-23"),
        (0.5, 0.0, "0.5"),
    ],
)
def test_a_noisy_value_has_the_digits_that_its_error_allows(value, error, text):
    result = made(0.0, value=np.float32(value), standard_error=np.float32(error))
    assert f"value {text} at" in str(result) and f"value={text}," in repr(result)


def test_a_point_is_printed_as_plain_numbers():
    x = {"rate": jnp.float32(0.055088), "sizes": jnp.array([3, 4])}
    assert "at {'rate': 0.055088, 'sizes': [3, 4]}\n" in str(made(x))


@pytest.mark.parametrize(
    "layer",
    [jnp.ones, jnp.arange, lambda width: jnp.ones(64)[:width]],
    ids=["shape", "range", "slice"],
)
def test_a_searched_width_is_advised_a_mask_or_a_sweep(layer, key):
    with pytest.raises(TypeError, match=r"mask the rest.*sweep") as error:
        jaxcem.minimize(lambda width: layer(width).sum(), jaxcem.Choice([16, 32]), key=key)
    assert "on_host" not in str(error.value)


@pytest.mark.parametrize("wrapped", [lambda fn: fn, jax.jit, jaxcem.on_host, jaxcem.vectorized])
def test_a_noisy_objective_with_no_key_is_told_so(wrapped, key):
    with pytest.raises(TypeError, match=r"noisy=True.*fn\(x, key, \*args\)"):
        jaxcem.minimize(wrapped(lambda x, centre: x - centre), 0.0, key=key, args=(1,), noisy=True)


def test_a_status_keeps_the_code_that_stored_results_hold():
    in_order = """RUNNING TARGET_REACHED CONVERGED STALLED MAX_EVALUATIONS MAX_STEPS FLAT INFEASIBLE
        NO_FINITE_VALUE UNBOUNDED INVALID_INPUT RESISTANT ESTIMATED UNRELIABLE UNREACHED
        INVALID_VALUES NO_INTERIOR UNCONFIRMED TIME_LIMIT STOPPED MISSED_MODES NOT_OPTIMAL RAN_AWAY
        PLATEAU ROUNDED HEAVY_TAIL NOISY"""
    assert [Status(code).name for code in range(len(Status))] == in_order.split()
