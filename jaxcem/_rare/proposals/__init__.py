"""Distributions to sample from in place of the nominal one, and how to fit them."""
