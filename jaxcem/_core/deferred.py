"""A later stage of a program, which is compiled only if the host finds that it is needed."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax

from jaxcem._core import backend
from jaxcem._core.frozen import Frozen, flatten, static
from jaxcem._core.programs import Program
from jaxcem._core.sharding import SpareAxes, holds_devices, on_the_callers_mesh

R = TypeVar("R")


class Deferred(Frozen):
    """A call that a program returns among its results, for the host to make or drop."""

    arrays: list[Any]
    program: Callable[..., Any] = static()
    # The places, among the leaves of `known`, of the further arrays that it needs.
    places: tuple[int, ...] = static()

    @classmethod
    def of(cls, function: Callable[..., Any], *args: Any, known: Any = ()) -> Self:
        """Call it inside a program. Only traced arguments become outputs of that program.

        Those among `known` do not either: they are its inputs and outputs, which the host has.
        """
        leaves, structure = flatten(args)
        tracers = {id(leaf): leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)}
        places = {id(x): at for at, x in enumerate(jax.tree.leaves(known)) if id(x) in tracers}
        arrays = [tracer for name, tracer in tracers.items() if name not in places]
        order = {name: index for index, name in enumerate([*map(id, arrays), *places])}
        sources = [(order.get(id(x)), None if id(x) in order else x) for x in leaves]

        def later(arrays: list[Any]) -> Any:
            return function(*structure.unflatten(x if i is None else arrays[i] for i, x in sources))

        return cls(arrays, Program(as_traced_here(later)), tuple(places.values()))

    def __call__(self, is_small: bool, known: Any = ()) -> Any:
        leaves = jax.tree.leaves(known) if self.places else []
        return self.program([*self.arrays, *(leaves[at] for at in self.places)], is_small=is_small)


def as_traced_here(function: Callable[[Any], R]) -> Callable[[Any], R]:
    """The function, to be traced later with the backend path and kind of mesh axes set now."""
    path, spreads = backend.path.value, bool(jax.sharding.get_abstract_mesh().manual_axes)

    def later(arrays: Any) -> R:
        with backend.path(path):
            keeps_shards = holds_devices(SpareAxes, jax.tree.structure(arrays))
            return on_the_callers_mesh(function, arrays, spreads, keeps_shards)(arrays)

    return later
