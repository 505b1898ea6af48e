"""Derivatives of an optimum, from the conditions that hold there."""
