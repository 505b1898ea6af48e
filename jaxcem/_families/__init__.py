"""Distributions: each can sample, give its density, and fit itself to weighted samples."""
