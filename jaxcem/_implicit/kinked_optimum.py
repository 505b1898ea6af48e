"""An optimum that lies on kinks, by an active-set method that treats each kink as a constraint.

`smoothing` finds the place, and `kink_sampling` the kinks there. The point is accepted if they hold
it, and Newton's step along them stays within the sampled cloud. Otherwise that step leads on,
perhaps to a weaker kink or to a bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import select, varying_like
from jaxcem._implicit.conditions import Conditions, TangentSpace, inner_bounds, moved_to, on_bounds
from jaxcem._implicit.kink_sampling import WIDENING, SampledKinks, kinks_in, no_kinks
from jaxcem._implicit.line_search import first_minimum
from jaxcem._implicit.pieces import Kinks, Pieces
from jaxcem._implicit.smoothing import Cloud, smoothed_optimum
from jaxcem._implicit.solving import kkt_inverse
from jaxcem._numerics.linalg import nonzero, row_norms
from jaxcem._objective.local_problem import LocalProblem

_MOST_ATTEMPTS, _MOST_CLOUDS = 20, 4
# In radii: the longest step that the rounding of a gradient may explain.
_LONGEST_ROUNDING = 16
# In radii: how far out the samples go, and so how far away a kink that they cross may be.
_CLEARANCE = 2.5


class _StepAlongKinks(NamedTuple):
    # With the multipliers that leave the least gradient, and that gradient.
    conditions: Conditions
    gradient: Array
    step: Array
    # The part of the step that returns to the user's constraints.
    across: Array
    # Whether the gradient is all rounding.
    is_stationary: Array


class _Attempt(NamedTuple):
    x: PyTree
    kinks: Kinks
    # With a constraint for each kink.
    conditions: Conditions
    # Where the next attempt begins, and whether it must first find the place by smoothing.
    cloud: Cloud
    is_lost: Array
    searches: Array
    attempts: Array


def on_kinks(local: LocalProblem, conditions: Conditions) -> tuple[PyTree, Kinks, Conditions]:
    """The optimum and its pieces. If x is a smooth optimum there is one, at x itself."""
    origin = local.origin
    alone, none = no_kinks(origin, conditions.multipliers), jnp.int32(0)

    def goes_on(last: _Attempt) -> Array:
        is_spent = last.is_lost & (last.searches >= _MOST_CLOUDS)
        is_spent |= last.attempts >= _MOST_ATTEMPTS
        return ~last.conditions.is_smooth & ~is_spent & jnp.isfinite(last.cloud.centre).all()

    def attempt(last: _Attempt) -> _Attempt:
        found, is_found = smoothed_optimum(local, last.cloud, goes_on(last) & last.is_lost)
        found = found._replace(radius=WIDENING * found.radius)
        cloud = select(last.is_lost, found, last.cloud)
        centre = on_bounds(local, cloud.conditions, cloud.centre)
        tested = _tested(moved_to(local, centre), cloud, is_found)
        searches = last.searches + last.is_lost.astype(jnp.int32)
        return varying_like(_Attempt(*tested, searches, last.attempts + 1), local)

    held, cloud = _with_kinks(conditions, alone.mixing), Cloud(origin, alone.jump, conditions)
    first = _Attempt(local.x, alone, held, cloud, jnp.asarray(True), none, none)
    end = lax.while_loop(goes_on, attempt, varying_like(first, local))
    return end.x, end.kinks, end.conditions


def _with_kinks(conditions: Conditions, mixing: Array) -> Conditions:
    return conditions.replace(
        active=jnp.concatenate([conditions.active, mixing.any(axis=1)]),
        multipliers=jnp.pad(conditions.multipliers, (0, len(mixing))),
    )


def _tested(
    local: LocalProblem, cloud: Cloud, is_found: Array
) -> tuple[PyTree, Kinks, Conditions, Cloud, Array]:
    """The first fields of an `_Attempt`: whether x is an optimum on the kinks, or where to go."""
    origin, before = local.origin, cloud.conditions
    sampled = kinks_in(local, cloud := cloud._replace(centre=origin))
    radii, lengths = cloud.radii(local), local.linearised_constraints(origin, local.unit)[1].lengths
    newton = _along_kinks(local, before, sampled)
    own = before.replace(multipliers=newton.conditions.multipliers[: len(lengths)])

    def lagrangian(point: Array) -> Array:
        return local.lagrangian(point, own.multipliers, own.active)

    def is_within(step: Array, share: float) -> Array:
        return (abs(step) <= share * radii).all()

    is_inside = is_within(newton.across, 1 / WIDENING)
    share, turn = first_minimum(lagrangian, origin, newton.step, inner_bounds(local))
    step = jnp.nan_to_num(jnp.where(is_inside, share, 1) * newton.step)
    # A step that is all rounding may be some radii long, but does not lead downhill.
    is_still = is_within(step, 1) & is_within(newton.step, _LONGEST_ROUNDING)
    meets_kink = turn > sampled.kinks.least * row_norms(newton.step / nonzero(local.unit))
    is_still = is_inside & (is_still | (newton.is_stationary & ~meets_kink))
    # A constraint's own kinks were sampled with its old multiplier, which must not have changed.
    change = lengths * abs(own.multipliers - before.multipliers)
    force = lengths * abs(own.multipliers) + sampled.kinks.jump
    is_weighed = (change <= 1e-3 * force + sampled.error).all()
    keeps_limits = _keeps_limits(local, own, newton.gradient, lengths, radii, sampled)
    is_optimal = is_found & sampled.are_holding & is_still & is_weighed & keeps_limits

    after, centre = _within_limits(local, own, newton.gradient, step, is_still)
    is_stuck = is_still | (is_inside & is_within(centre - origin, 1 / WIDENING))
    is_lost = ~is_found | (is_stuck & after.has_active_set_of(own) & is_weighed)
    jump = jnp.where(is_optimal, 0, own.jump)
    held = newton.conditions.replace(is_optimal=is_optimal, is_isolated=is_optimal, jump=jump)
    return local.x, sampled.kinks, held, Cloud(centre, cloud.radius, after), is_lost


def _along_kinks(local: LocalProblem, own: Conditions, sampled: SampledKinks) -> _StepAlongKinks:
    origin, unit, pieces = local.origin, local.unit, Pieces.of(local, sampled.kinks)
    tangents = TangentSpace.of(pieces, held := _with_kinks(own, sampled.kinks.mixing))
    held, gradient = _balanced(pieces, held, tangents)
    misses = jnp.pad(local.active_values(origin, own.active), (0, len(origin)))
    (step, _), is_solved = kkt_inverse(pieces, held)[0]((-gradient, -misses))
    across = unit * tangents.across(tangents.rows.per_length(-misses))
    force = jnp.where(own.free, unit * gradient, 0)
    is_stationary = (abs(force) <= 16 * sampled.noise).all()
    # Along a direction with no curvature, go downhill as far as the next kink.
    downhill = jnp.where(is_stationary, 0, -unit * force / nonzero(abs(force).max()))
    step = jnp.where(is_solved, step, across + downhill)
    return _StepAlongKinks(held, gradient, step, across, is_stationary)


def _within_limits(
    local: LocalProblem, old: Conditions, gradient: Array, step: Array, releases: Array
) -> tuple[Conditions, Array]:
    """A ratio test: the step ends at the first bound or inequality, which becomes active.

    If it `releases`, any whose multiplier has the wrong sign becomes inactive.
    """
    origin, (lower, upper) = local.origin, inner_bounds(local)
    values, rises = jax.jvp(local.constraints, (origin,), (step,))
    rooms = jnp.concatenate([jnp.where(step < 0, origin - lower, upper - origin), -values])
    rates = jnp.concatenate([abs(step), jnp.where(old.active, 0, rises)])
    is_idle = jnp.concatenate([old.free, ~old.active])
    shares = jnp.where(is_idle, jnp.maximum(rooms, 0) / nonzero(rates), jnp.inf)
    shares = jnp.where((rates > 0) | (rooms < 0), shares, jnp.inf)
    share = jnp.minimum(jnp.nanmin(shares), 1)
    meets_bound, meets_limit = jnp.split(shares <= share, [len(origin)])

    least = jnp.finfo(origin.dtype).tiny
    kept = jnp.where(releases | local.are_equalities, old.multipliers, abs(old.multipliers))
    sides = jnp.where(old.at_lower, -1, 1).astype(origin.dtype)
    sides = jnp.where(releases & (sides * gradient > 0), 0, sides)
    sides = jnp.where(old.free, jnp.where(meets_bound, step, 0), sides)
    new = old.holding(local, jnp.where(meets_limit, least, kept), sides)
    return new, jnp.clip(origin + share * step, lower, upper)


def _balanced(
    pieces: Pieces, conditions: Conditions, tangents: TangentSpace
) -> tuple[Conditions, Array]:
    """With the least-squares multipliers; and the Lagrangian's gradient that they leave."""
    origin = pieces.origin

    def improved(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        force = jnp.where(conditions.free, pieces.unit * old[1], 0)
        more = tangents.rows.per_length(tangents.gram_inverse(tangents.rows.times(force)))
        multipliers = old[0] - jnp.nan_to_num(more)
        return multipliers, conditions.replace(multipliers=multipliers).gradient(pieces, origin)

    # The first pass finds the gradient, and the third wins back the digits that the second lost.
    start = varying_like((conditions.multipliers, jnp.zeros_like(origin)), pieces)
    multipliers, gradient = lax.fori_loop(0, 3, improved, start)
    return conditions.replace(multipliers=multipliers), gradient


def _keeps_limits(
    local: LocalProblem,
    held: Conditions,
    gradient: Array,
    lengths: Array,
    radii: Array,
    sampled: SampledKinks,
) -> Array:
    """Strict complementarity: whether active limits are pressed against, and the others are clear.

    The margins are a gradient's error and the cloud's radius.
    """
    (lower, upper), unit, origin = local.bounds, local.unit, local.origin
    radii, error = _CLEARANCE * sampled.reach * radii, sampled.reach * sampled.error
    is_pressed = unit * jnp.where(held.at_lower, gradient, -gradient) >= error
    is_clear = (lower <= origin - radii) & (origin + radii <= upper)
    in_bounds = jnp.where(held.free, is_clear, is_pressed) | (unit == 0) | (lower == upper)
    room = -local.constraints(origin) - lengths * (radii / nonzero(unit)).max()
    is_met = jnp.where(held.active, held.multipliers * lengths >= error, room >= 0)
    return in_bounds.all() & (is_met | local.are_equalities).all()
