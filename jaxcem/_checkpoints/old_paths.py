"""A pickle names a class by its module. This table lets the class move, or take another name.

A field that takes another name goes in its class's `_former_fields`.
"""

import pkgutil
import sys
import types

# From a released path to today's, below `jaxcem`, for each class that a user's pickle can hold.
OLD_PATHS = {
    "_methods.refit.DynamicSmoothing": "_methods.parts.refit.DynamicSmoothing",
    "_methods.weighting.Softmax": "_methods.parts.weighting.Softmax",
    "_methods.auto.sweep.Sweeps": "_methods.auto.coordinate_search.CoordinateSearch",
    "_methods.auto.surrogate.memory.Frame": "_methods.auto.surrogate.frame.Frame",
    "_methods.needs.Needs": "_methods.hooks.Needs",
    "_methods.parts.archive.Archive": "_methods.archive_ce.Archive",
    "_methods.parts.reference.ReferenceMemory": "_methods.mras.ReferenceMemory",
    "_numerics.warps.Warp": "_numerics.kriging.Warp",
    "_rare.adaptive.AdaptiveMixture": "_rare.estimators.adaptive.AdaptiveMixture",
    "_rare.axial.AxialMixture": "_rare.proposals.axial.AxialMixture",
    "_rare.estimate.Estimate": "_rare.results.Estimate",
    "_rare.estimators.MonteCarlo": "_rare.estimators.classic.MonteCarlo",
    "_rare.estimators.Multilevel": "_rare.estimators.classic.Multilevel",
    "_rare.extremes.Extremes": "_rare.proposals.extremes.Extremes",
    "_rare.joined.Split": "_rare.proposals.joined.Split",
    "_rare.modes.DesignPoints": "_rare.results.DesignPoints",
    "_rare.modes.Modes": "_rare.modes.design_points.Modes",
    "_rare.proposals.StandardMixture": "_rare.proposals.distributions.StandardMixture",
    "_rare.proposals.Tilted": "_rare.proposals.distributions.Tilted",
    "_rare.proposals.WithModes": "_rare.proposals.distributions.WithModes",
    "_rare.quantile.Quantile": "_rare.results.Quantile",
    "_rare.subset.SubsetSimulation": "_rare.estimators.subset.SubsetSimulation",
    "_run.drivers.grid.Grid": "_sweep.grid.Grid",
    "_run.grid.Grid": "_sweep.grid.Grid",
    "_run.objective.risk.CVaR": "_objective.risk.CVaR",
    "_run.objective.wrappers.OnHost": "_objective.problem.OnHost",
    "_run.objective.wrappers.Vectorized": "_objective.problem.Vectorized",
    "_run.result.History": "_results.result.History",
    "_run.result.Result": "_results.result.Result",
    "_run.result.Top": "_results.result.Top",
    "_run.status.Status": "_results.status.Status",
    "_run.sweep_result.Sweep": "_sweep.result.Sweep",
    "problems.solving.Best": "problems.solving.BestSolution",
}


def register_old_paths() -> None:
    """Call it once the whole package is imported."""
    for old, new in OLD_PATHS.items():
        module, _, name = f"jaxcem.{old}".rpartition(".")
        setattr(_module(module), name, pkgutil.resolve_name(f"jaxcem.{new}"))


def _module(name: str) -> types.ModuleType:
    """The module of this name, or else an empty one that `import` will find."""
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
        sys.modules[name] = types.ModuleType(name)
    return sys.modules[name]
