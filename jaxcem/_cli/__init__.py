"""The `jaxcem` command: argument parsing and printing."""
