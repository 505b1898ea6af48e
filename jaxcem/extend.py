"""The parts that jaxcem's own methods are made of, for writing another."""

from jaxcem._core.checks import Rule
from jaxcem._core.frozen import Frozen, static
from jaxcem._core.lanes import when
from jaxcem._methods.hooks import Needs
from jaxcem._methods.parts.refit import refit
from jaxcem._methods.parts.scores import Score
from jaxcem._numerics.selection import elite_weights

__all__ = ["Frozen", "Needs", "Rule", "Score", "elite_weights", "refit", "static", "when"]
