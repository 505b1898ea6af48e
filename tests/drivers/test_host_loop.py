"""The host's loop by itself, on a clock that only the work moves."""

import types

import pytest

from jaxcem._drivers import host_loop
from jaxcem._drivers.host_loop import HostLoop
from jaxcem._drivers.pacing import Pace


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(host_loop, "time", clock)
    return clock


class Work:
    def __init__(self, clock, steps, seconds_a_step):
        self.clock, self.left, self.seconds_a_step = clock, steps, seconds_a_step
        self.pace, self.rounds = Pace(), []

    @property
    def is_complete(self):
        return not self.left

    def advance(self, steps):
        self.rounds.append(taken := min(steps, self.left))
        self.left -= taken
        self.clock.now += taken * self.seconds_a_step
        return taken


def run(loop, work, **options):
    loop.start_clock()
    return len(list(loop.rounds(work, lambda: 0.0, **options)))


def test_rounds_lengthen_to_half_a_second_and_the_next_call_keeps_that_pace(clock):
    work = Work(clock, 2000, 1 / 1024)
    assert run(HostLoop(None, False), work) == 9
    assert work.rounds == [1, 4, 16, 64, 256, 512, 512, 512, 123]
    assert work.pace.steps == 512


def test_single_steps_give_the_caller_a_turn_after_each(clock):
    assert run(HostLoop(None, False), Work(clock, 7, 1e-6), single_steps=True) == 7


@pytest.mark.parametrize("seconds_a_step", [1 / 1024, 0.07, 0.9])
def test_the_last_round_ends_within_a_step_before_the_time_limit(clock, seconds_a_step):
    run(HostLoop(3.0, False), Work(clock, 10**6, seconds_a_step))
    assert 3.0 - seconds_a_step <= clock.now <= 3.0


def test_a_step_longer_than_the_limit_is_taken_once(clock):
    assert run(HostLoop(1.0, False), Work(clock, 5, 10.0)) == 1


@pytest.mark.parametrize(("compiling", "left"), [(1.0, 9.0), (8.0, 5.0), (60.0, 5.0)])
def test_compiling_counts_but_leaves_half_of_the_time(clock, compiling, left):
    loop = HostLoop(10.0, False)
    clock.now += compiling
    loop.start_clock()
    assert loop.seconds_left == left
    clock.now += 1
    loop.start_clock()
    assert loop.seconds_left == left - 1
