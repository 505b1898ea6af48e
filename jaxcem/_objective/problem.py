"""The user's functions as they were given."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcem._core import checks


class Problem(NamedTuple):
    """A tuple, so that the functions are leaves, which `compiled` holds only weakly."""

    fn: Callable[..., Any]
    args: tuple[Any, ...]
    constraint: Callable[..., Any] | None = None
    improve: Callable[..., Any] | None = None
    has_aux: bool = False
    equality: Callable[..., Any] | None = None

    @property
    def functions(self) -> dict[str, Any]:
        """Those that were given, by name."""
        optional = {name: getattr(self, name) for name in ("constraint", "equality", "improve")}
        return {"fn": self.fn} | {name: f for name, f in optional.items() if f is not None}

    def check(self) -> None:
        for name, function in self.functions.items():
            checks.function(name, function)
        checks.one_of("has_aux", self.has_aux, (False, True))
        if not isinstance(self.args, (tuple, list)):
            found = type(self.args).__name__
            raise TypeError(f"args must be a tuple, such as (data,), got a {found}")
