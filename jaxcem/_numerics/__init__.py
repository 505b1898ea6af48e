"""Random streams, elite selection, log-space weights and safe linear algebra."""
