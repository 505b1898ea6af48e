"""The one cache, and the decorator that is made of it."""

import numpy as np

from jaxcem._core.caching import Recent, cached


def test_the_value_used_longest_ago_is_dropped():
    recent = Recent(2)
    for key in "abac":
        recent.get(key, key.upper)
    assert [recent.find(key) for key in "abc"] == ["A", None, "C"]


def test_arguments_that_cannot_be_hashed_pass_even_an_empty_cache():
    calls = []
    twice = cached(lambda value: calls.append(value) or 2 * value)
    assert [twice(value=value) for value in (np.ones(()), 1, 1, 1.0)] == [2, 2, 2, 2]
    assert len(calls) == 3
