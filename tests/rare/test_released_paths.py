"""Classes that users' pickles name, but that no stored fixture holds."""

import pickle

import pytest

import jaxcem
from jaxcem._rare.proposals.axial import AxialMixture
from jaxcem._rare.proposals.extremes import Extremes
from jaxcem._rare.proposals.joined import Split
from jaxcem.problems.solving import BestSolution

RELEASED = {
    "_rare.adaptive.AdaptiveMixture": jaxcem.AdaptiveMixture,
    "_rare.estimators.MonteCarlo": jaxcem.MonteCarlo,
    "_rare.estimators.Multilevel": jaxcem.Multilevel,
    "_rare.subset.SubsetSimulation": jaxcem.SubsetSimulation,
    "_rare.axial.AxialMixture": AxialMixture,
    "_rare.extremes.Extremes": Extremes,
    "_rare.joined.Split": Split,
    "problems.solving.Best": BestSolution,
}


@pytest.mark.parametrize("path", RELEASED)
def test_a_pickle_finds_a_class_by_its_released_path(path):
    module, _, name = path.rpartition(".")
    assert pickle.loads(f"cjaxcem.{module}\n{name}\n.".encode()) is RELEASED[path]
