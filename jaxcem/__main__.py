"""`python -m jaxcem`."""

from jaxcem._cli.main import main

raise SystemExit(main())
