"""Whether an answer is an optimum, and how exactly it is known."""
