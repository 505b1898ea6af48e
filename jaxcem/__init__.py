"""Black-box optimisation, fitting and rare-event estimation for JAX: CE, MRAS, CMA-ES and more."""

import importlib
import types

from jaxcem import extend, io, problems
from jaxcem._checkpoints import old_paths as _old_paths
from jaxcem._checkpoints.folder import accept_edits
from jaxcem._checkpoints.states import load_state, save_state
from jaxcem._drivers.batching import batch
from jaxcem._families.base import Chart, Family
from jaxcem._families.choice import Choice
from jaxcem._families.copula import GaussianCopula
from jaxcem._families.discrete import Bernoulli, Categorical
from jaxcem._families.exponential import Exponential
from jaxcem._families.gradient_fit import fit_by_gradient
from jaxcem._families.horizon import interpolate, shift
from jaxcem._families.intervals import Integer, LogUniform, Uniform
from jaxcem._families.mixture import GaussianMixture
from jaxcem._families.multivariate_normal import MultivariateNormal
from jaxcem._families.normal import Normal
from jaxcem._families.permutations import Assignment, Tour
from jaxcem._families.plans import ColoredNormal
from jaxcem._families.quantities import Beta, Gamma, Gumbel, LogNormal, StudentT, Weibull
from jaxcem._families.simplex import Simplex
from jaxcem._families.subset import Subset
from jaxcem._methods.archive_ce import ArchiveCE
from jaxcem._methods.auto.method import Auto
from jaxcem._methods.base import Method
from jaxcem._methods.ce import CE
from jaxcem._methods.es import ES
from jaxcem._methods.face import FACE
from jaxcem._methods.monotone_ce import MonotoneCE
from jaxcem._methods.mras import MRAS
from jaxcem._methods.parts.refit import DynamicSmoothing
from jaxcem._methods.parts.weighting import Softmax
from jaxcem._methods.planners import MPPI, PredictiveSampling
from jaxcem._methods.restarts import Restarts
from jaxcem._methods.smras import SMRAS
from jaxcem._methods.soft_ce import SoftCE
from jaxcem._methods.state import State
from jaxcem._methods.xvce import XVCE
from jaxcem._minimize.entry import maximize, minimize
from jaxcem._minimize.es_gradient import es_value_and_grad, formed_leaves
from jaxcem._minimize.kernel_report import explain_kernel
from jaxcem._minimize.least_squares import least_squares
from jaxcem._minimize.pareto import pareto
from jaxcem._objective.problem import on_host, vectorized
from jaxcem._objective.risk import CVaR
from jaxcem._rare.entry.functions import estimate, expectation, quantile
from jaxcem._rare.estimators.adaptive import AdaptiveMixture
from jaxcem._rare.estimators.classic import MonteCarlo, Multilevel
from jaxcem._rare.estimators.subset import SubsetSimulation
from jaxcem._rare.gradients.standard_error import grad_and_error
from jaxcem._rare.results import Estimate, Quantile
from jaxcem._results.front import Front
from jaxcem._results.result import History, Result
from jaxcem._results.status import Status
from jaxcem._sweep.entry import sweep
from jaxcem._sweep.grid import Grid
from jaxcem._sweep.result import Sweep

__version__ = "0.4.0"
_old_paths.register_old_paths()

__all__ = [
    "CE",
    "ES",
    "FACE",
    "MPPI",
    "MRAS",
    "SMRAS",
    "XVCE",
    "AdaptiveMixture",
    "ArchiveCE",
    "Assignment",
    "Auto",
    "Bernoulli",
    "Beta",
    "CVaR",
    "Categorical",
    "Chart",
    "Choice",
    "ColoredNormal",
    "DynamicSmoothing",
    "Estimate",
    "Exponential",
    "Family",
    "Front",
    "Gamma",
    "GaussianCopula",
    "GaussianMixture",
    "Grid",
    "Gumbel",
    "History",
    "Integer",
    "LogNormal",
    "LogUniform",
    "Method",
    "MonotoneCE",
    "MonteCarlo",
    "Multilevel",
    "MultivariateNormal",
    "Normal",
    "PredictiveSampling",
    "Quantile",
    "Restarts",
    "Result",
    "Simplex",
    "SoftCE",
    "Softmax",
    "State",
    "Status",
    "StudentT",
    "Subset",
    "SubsetSimulation",
    "Sweep",
    "Tour",
    "Uniform",
    "Weibull",
    "accept_edits",
    "batch",
    "es_value_and_grad",
    "estimate",
    "expectation",
    "explain_kernel",
    "extend",
    "fit_by_gradient",
    "formed_leaves",
    "grad_and_error",
    "interpolate",
    "io",
    "least_squares",
    "load_state",
    "maximize",
    "minimize",
    "on_host",
    "pareto",
    "problems",
    "quantile",
    "save_state",
    "shift",
    "sweep",
    "vectorized",
]


def __getattr__(name: str) -> types.ModuleType:
    # matplotlib and Optuna are optional, so these load on first use.
    if name in ("plot", "optuna"):
        return importlib.import_module(f"jaxcem.{name}")
    raise AttributeError(f"module 'jaxcem' has no attribute {name!r}")
