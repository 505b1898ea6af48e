"""The entry points of a search: `minimize`, `least_squares` and `es_value_and_grad`."""
