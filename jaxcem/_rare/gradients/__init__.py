"""Derivatives of an estimate, and their standard errors."""
