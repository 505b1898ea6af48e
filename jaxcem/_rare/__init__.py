"""Probabilities and expectations by importance sampling with a learnt proposal."""
