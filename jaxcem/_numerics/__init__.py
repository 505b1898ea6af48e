"""Mathematics only: random streams, selection, weights and linear algebra."""
