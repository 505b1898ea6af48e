"""From a call of `estimate`, `expectation` or `quantile` to its result."""
