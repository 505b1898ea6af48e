"""Pytree dataclasses, checks, tracing, caching, and control flow over lanes."""
