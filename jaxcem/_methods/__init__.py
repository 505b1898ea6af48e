"""Methods: each turns scores into weights, for any family."""
