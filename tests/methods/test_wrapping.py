"""`Restarts` changes nothing until it restarts, and others' methods are as good as ours."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import METHODS, assert_trees_close, distance_from_one, slow
from shared_searches import START, UNCHECKED, bowl, few_steps

import jaxcem
from jaxcem import extend

KEY = jax.random.key(0)


def solve(method, fn=bowl, **options):
    options = {"args": (1.0,), "max_steps": 12} | options
    return jaxcem.minimize(fn, START, key=KEY, method=method, **options)


@pytest.mark.parametrize("name", [n if n == "SoftCE" else slow(n) for n in METHODS])
def test_with_no_restart_left_the_wrapper_gives_the_same_result_and_gradients(name):
    def found(method, centre):
        result = few_steps(method, KEY, centre, max_steps=3 if name == "SoftCE" else 12)
        # Only a derivative measures the distance to the optimum.
        return result.x.sum() + result.distribution.mean.sum(), result.replace(_gap=None)

    method = METHODS[name]()
    wrapped = jaxcem.Restarts(method, limit=0)
    assert wrapped.needs(START) == method.needs(START)
    with_gradient = jax.jit(jax.jacfwd(found, 1, has_aux=True))
    # The optimum and the mean move with the centre in both variables, unless steps are unrolled.
    plain = with_gradient(method, 1.0) if name == "SoftCE" else (4, found(method, 1.0)[1])
    assert_trees_close(with_gradient(wrapped, 1.0), plain)
    assert np.isfinite(plain[0]) and plain[0] != 0


def test_a_wrapped_soft_ce_is_unrolled_in_reverse_too():
    def mean(centre, offset):
        method = jaxcem.Restarts(jaxcem.SoftCE(64, smoothing=0.2))
        search, options = jaxcem.Normal(offset, 1.0), {"args": (centre,), "max_steps": 2}
        return jaxcem.minimize(bowl, search, key=KEY, method=method, **options).distribution.mean

    by_centre, by_start = jax.grad(mean, (0, 1))(0.5, 0.0)
    # Moving both moves the whole search, and two small steps go only part of the way.
    assert by_centre + by_start == pytest.approx(1, abs=1e-3) and 0.1 < by_centre < 0.5


@pytest.mark.slow
def test_a_wrapped_auto_controls_noise_and_ends_its_contest_as_unwrapped():
    fn = lambda x, key, centre: bowl(x, centre) + jax.random.normal(key)
    method, options = jaxcem.Auto(restarts=0), {"noisy": True, "max_steps": 150}
    plain = solve(method, fn, **options)
    assert_trees_close(solve(jaxcem.Restarts(method, limit=0), fn, **options), plain)


class Rounded(jaxcem.CE):
    def propose(self, state, key):
        candidates, state = super().propose(state, key)
        return jnp.round(4 * candidates) / 4, state


def test_a_subclass_keeps_its_own_hooks_under_two_wrappers_which_still_restart():
    method = jaxcem.Restarts(jaxcem.Restarts(Rounded(32), limit=0))
    result = solve(method, args=(1.1,), max_steps=60, history=True, **UNCHECKED)
    # The nearest rounded point is (1, 1).
    assert result.history.best_value[-1] == pytest.approx(0.02, rel=1e-4)
    assert result.history.details["restarts"][-1] >= 1


class Kept(extend.Frozen):
    best: extend.Score


class PlainCE(jaxcem.Method):
    """`CE`, from public parts alone. It also keeps a score, which must not disturb it."""

    population: int = extend.static(default=64)
    elites: float = 7.0

    def rules(self):
        yield extend.Rule("elites", "at least 1", lambda elites: elites >= 1, (self.elites,))

    def begin(self, family, dtype, growth):
        return Kept(jnp.full((), jnp.inf, dtype))

    def update(self, state, candidates, scores):
        weights, threshold = extend.elite_weights(scores, self.elites)
        family = extend.refit(state.family, candidates, weights, "previous", 0.7)
        state = state.remembering(best=jnp.minimum(state.memory.best, scores.min()))
        return extend.when(
            threshold < jnp.inf, lambda s: s.after_iteration(family, threshold), state
        )


def test_a_method_made_of_the_public_parts_matches_ours_under_a_constraint():
    options = {"constraint": lambda x, centre: x.sum() - 1}
    ours = solve(jaxcem.CE(64, centering="previous"), **options)
    assert_trees_close(solve(PlainCE(), **options), ours, rtol=1e-3, atol=1e-3)
    with pytest.raises(ValueError, match="elites must be at least 1"):
        PlainCE(elites=0)


class Downhill(jaxcem.CE):
    """Refits to where a Newton step on the bowl takes each candidate."""

    def needs(self, family):
        return super().needs(family)._replace(gradients=True)

    def update(self, state, candidates, scores):
        moved = candidates | {"a": candidates["a"] - state.evaluation.gradients["a"] / 2}
        return super().update(state, moved, scores)


def looped(x):
    """It has no reverse derivative."""
    start = 0, jnp.zeros(())
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, distance_from_one(x)), start)[1]


@pytest.mark.parametrize("fn", [distance_from_one, looped])
def test_a_method_that_needs_gradients_gets_them_through_a_wrapper(fn):
    search, method = {"a": START, "b": jaxcem.Bernoulli(0.5)}, Downhill(16, smoothing=1.0)
    method = jaxcem.Restarts(method, limit=0)
    result = jaxcem.minimize(fn, search, key=KEY, method=method, max_steps=1)
    np.testing.assert_allclose(result.distribution["a"].mean, 1, atol=1e-5)
    assert result.evaluations == 16


def test_a_need_that_a_call_cannot_meet_is_refused_by_name():
    class Fitting(jaxcem.CE):
        def needs(self, family):
            return extend.Needs(residuals=True)

    with pytest.raises(TypeError, match="needs gradients, but JAX cannot"):
        solve(Downhill(), jaxcem.on_host(bowl))
    with pytest.raises(ValueError, match="Downhill needs gradients, which tell does not take"):
        Downhill().init(START, KEY)
    with pytest.raises(ValueError, match="Fitting needs residuals"):
        solve(Fitting())
