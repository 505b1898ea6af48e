"""A checked call of `minimize`, and the `Run` that tracing its functions makes of it."""

from typing import NamedTuple

from jax import Array

from jaxcem._core.caching import Flattened
from jaxcem._core.frozen import PyTree
from jaxcem._core.sharding import AnyMesh
from jaxcem._families.base import Family
from jaxcem._kernels import choice
from jaxcem._methods.base import Method
from jaxcem._methods.pareto.method import Pareto
from jaxcem._objective.callers import Layout
from jaxcem._objective.host import Hosted
from jaxcem._objective.objective import Objective, with_scaled_tolerance
from jaxcem._objective.problem import Problem, is_vectorized
from jaxcem._objective.seeded_caller import chunk_layout
from jaxcem._search.hybrid import HybridSearch
from jaxcem._search.kernel_search import KernelSearch
from jaxcem._search.options import Options
from jaxcem._search.pareto_run import ParetoRun
from jaxcem._search.run import Run
from jaxcem._search.seeded import (
    SeededSearch,
    is_seeded_search,
    on_sharded_weights,
    seeded_population,
)


class Call(NamedTuple):
    problem: Problem
    family: Family
    key: Array
    options: Flattened[Options]
    incumbent: PyTree = None
    candidates: PyTree = None


def traced_run(call: Call, mesh: AnyMesh | None) -> Run:
    """The population spreads over the mesh."""
    options, family, points = call.options.tree, call.family, [call.incumbent, call.candidates]
    if joining := options.joining:
        family = joining.joined(family)
        points = [None if x is None else joining.joined_points(x) for x in points]
    method, chunk_size = options.method, options.evaluation_chunk_size
    descends, functions = method.needs(family).descents, call.problem.functions.values()
    if is_seeded := is_seeded_search(method, family, chunk_size) and leaves_candidates_alone(call):
        seeded = seeded_population(method, family, call.key, mesh)
        layout = chunk_layout(seeded, chunk_size, any(map(is_vectorized, functions)))
    else:
        layout = Layout(method.block_size(family), chunk_size, mesh)
    has_last_stage = options.polish or options.has_contest or options.loss is not None
    layout = layout._replace(has_singles=call.incumbent is not None or descends or has_last_stage)
    objective = Objective.of(
        on_sharded_weights(call.problem, mesh),
        example=family.mode(),
        others=(family, call.key, options, points),
        layout=layout,
        sign=options.sign,
        noise=options.noise,
        tolerance=options.equality_tolerance,
        margins=_objectives_of(method),
        loss=options.loss,
        joining=joining,
    )
    if objective.equalities is not None and options.equality_tolerance is None:
        objective = with_scaled_tolerance(objective, family, layout.population)
    parts = objective, family, points[0], points[1], options
    if isinstance(method, Pareto):
        return ParetoRun(*parts)
    if descends:
        return HybridSearch(*parts)
    if choice.are_wanted():
        return KernelSearch(*parts, layout.chunk_size, mesh, is_seeded)
    return SeededSearch(*parts, layout.chunk_size, mesh) if is_seeded else Run(*parts)


def _objectives_of(method: Method) -> tuple[int, ...] | None:
    """`None` for one objective, and no shape for as many as tracing finds."""
    if not isinstance(method, Pareto):
        return None
    return () if method.objectives is None else (method.objectives,)


def leaves_candidates_alone(call: Call) -> bool:
    """Whether they stay as they were drawn, and on the device, so that seeds can stand for them."""
    is_hosted = any(isinstance(f, Hosted) for f in call.problem.functions.values())
    return call.candidates is None and call.problem.improve is None and not is_hosted
