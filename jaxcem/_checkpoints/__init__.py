"""The stored format, its migrations, and resuming."""
