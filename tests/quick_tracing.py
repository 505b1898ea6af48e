"""A pytest plugin that spares Python's stack and collector some work while JAX traces."""

import gc

import pytest

# Tracing makes many objects that live long, which the collector would walk again and again.
gc.set_threshold(1_000_000)


def with_stack_room(function):
    """CPython maps 16 KB whenever its stack of frames outgrows a block, and unmaps them on return.

    Tracing crosses those borders so often that this takes a tenth of the suite's time. A frame of
    just over 1 MB gets a block of 2 MB, the rest of which holds every frame that the call needs.
    """

    def call():
        __tracebackhide__ = True
        return function()

    call.__code__ = call.__code__.replace(co_stacksize=2**17)
    return call


def pytest_itemcollected(item):
    item.setup, item.runtest = with_stack_room(item.setup), with_stack_room(item.runtest)


@pytest.fixture(autouse=True)
def small_heap():
    """Hides older objects from the collector, which `checking_leaks` runs after every trace."""
    gc.collect()
    gc.freeze()
