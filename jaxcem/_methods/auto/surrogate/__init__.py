"""The surrogate of `Auto`: a model that chooses what is evaluated, and scores the rest."""
