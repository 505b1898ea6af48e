"""Optimality conditions, and solving them."""
