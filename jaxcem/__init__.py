"""The cross-entropy method and model reference adaptive search for JAX."""

from jaxcem import problems
from jaxcem._families.base import Chart, Family
from jaxcem._families.discrete import Bernoulli, Categorical
from jaxcem._families.exponential import Exponential
from jaxcem._families.gradient_fit import fit_by_gradient
from jaxcem._families.intervals import Integer, LogUniform, Uniform
from jaxcem._families.multivariate_normal import MultivariateNormal
from jaxcem._families.normal import Normal
from jaxcem._methods.auto import Auto
from jaxcem._methods.base import Method
from jaxcem._methods.ce import CE
from jaxcem._methods.mras import MRAS
from jaxcem._methods.refit import DynamicSmoothing
from jaxcem._methods.restarts import Restarts
from jaxcem._methods.state import State
from jaxcem._run.batching import batch
from jaxcem._run.optimize import maximize, minimize
from jaxcem._run.result import History, Result
from jaxcem._run.status import Status

__version__ = "0.1.0"

__all__ = [
    "CE",
    "MRAS",
    "Auto",
    "Bernoulli",
    "Categorical",
    "Chart",
    "DynamicSmoothing",
    "Exponential",
    "Family",
    "History",
    "Integer",
    "LogUniform",
    "Method",
    "MultivariateNormal",
    "Normal",
    "Restarts",
    "Result",
    "State",
    "Status",
    "Uniform",
    "batch",
    "fit_by_gradient",
    "maximize",
    "minimize",
    "problems",
]
