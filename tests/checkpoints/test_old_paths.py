"""A pickle finds a class by the path that its release gave it."""

import pickle
import subprocess
import sys

import pytest

import jaxcem
from jaxcem._checkpoints.old_paths import OLD_PATHS


def pickled_class(path):
    module, _, name = f"jaxcem.{path}".rpartition(".")
    return f"c{module}\n{name}\n.".encode()


@pytest.mark.parametrize(("old", "new"), OLD_PATHS.items())
def test_an_old_path_gives_the_class_where_it_is_defined_now(old, new):
    found = pickle.loads(pickled_class(old))
    assert f"{found.__module__}.{found.__name__}" == f"jaxcem.{new}"


def test_a_pickle_opens_before_the_package_is_imported():
    program = f"import pickle; print(pickle.loads({pickled_class('_run.status.Status')})(2).name)"
    found = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert found.strip() == jaxcem.Status(2).name
