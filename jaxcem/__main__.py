"""`python -m jaxcem`."""

from jaxcem._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
