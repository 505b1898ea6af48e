"""Choosing, improving and estimating an answer whose values are noisy."""
