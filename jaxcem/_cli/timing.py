"""Timing a search whose last stage is compiled only when it is reached."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def timed(run: Callable[[], T], without_compiling: bool) -> tuple[T, float]:
    """What `run` returns, and its seconds."""
    spans: list[tuple[float, float]] = []

    def note(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if without_compiling and "/compile/" in event:
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)
    began = time.perf_counter()
    try:
        found = run()
    finally:
        jax.monitoring.unregister_event_time_span_listener(note)
    seconds, reached = time.perf_counter() - began, 0.0
    # The spans of nested traces overlap.
    for start, end in sorted(spans):
        seconds -= max(end - max(start, reached), 0)
        reached = max(reached, end)
    return found, seconds
