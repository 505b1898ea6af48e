"""Frozen dataclasses that are pytrees: the base of every family, method, state and result."""

import ast
import contextlib
import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, Self, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import all_leaves

from jaxcem._core.checks import Rule

PyTree: TypeAlias = Any
# A Python number before tracing and a scalar array after it.
Number: TypeAlias = Any


def static(**options: Any) -> Any:
    """Declare a field that fixes a shape or a code path, and so is never traced.

    Examples:
        >>> class Settings(jaxcem.extend.Frozen):
        ...     population: int = jaxcem.extend.static(default=64)
        ...     rate: float = 0.5
        >>> jax.tree.leaves(Settings())
        [0.5]
    """
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Frozen:
    """Subclasses become frozen dataclasses and pytrees.

    The constructor enforces `rules` on concrete values. JAX rebuilds pytrees around tracers and
    placeholders, so unflattening and `replace` go round the constructor.

    Examples:
        Constraints move the scale of scores between steps, and a field typed `Score` moves too.

        >>> class Memory(jaxcem.extend.Frozen):
        ...     last_best: jaxcem.extend.Score
        >>> Memory(3.0).replace(last_best=2.0).last_best
        2.0
    """

    # A compiled call flattens its arguments every time, so the outcome is kept, out of `vars`.
    __slots__ = ("__dict__", "__weakref__", "_flat")
    _fields: ClassVar[dict[str, bool]]
    # From a field's name in a released pickle to its name today.
    _former_fields: ClassVar[dict[str, str]] = {}

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        needs_init = "__init__" not in vars(cls)
        dataclasses.dataclass(cls, frozen=True, eq=False, kw_only=kw_only, init=needs_init)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls._fields = {field.name: field.metadata.get("static", False) for field in fields}
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )
        # A name that is taken belongs to a class that has been defined again, as in a notebook.
        with contextlib.suppress(ValueError):
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=f"{cls.__module__}.{cls.__qualname__}",
                serialize_auxdata=_layout_as_bytes,
                deserialize_auxdata=lambda text: ast.literal_eval(text.decode()),
            )

    def __post_init__(self) -> None:
        for rule in self.rules():
            rule.enforce()

    def rules(self) -> Iterable[Rule]:
        """The conditions that the numeric fields must meet."""
        return ()

    def is_valid(self) -> Array:
        """Whether the rules hold, for values that were traced when the constructor ran."""
        valid = jnp.asarray(True)
        for rule in self.rules():
            valid &= rule.holds()
        return valid

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. The new values are taken as they are, unchecked."""
        if unknown := changes.keys() - self._fields.keys():
            raise TypeError(f"{type(self).__name__} has no field {', '.join(sorted(unknown))}")
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy

    def _set(self, **values: Any) -> None:
        """Write fields. For constructors only."""
        vars(self).update(values)
        object.__setattr__(self, "_flat", None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks the fields added since, which have defaults.
        kind = type(self)
        fields = {self._former_fields.get(name, name): value for name, value in fields.items()}
        added = {name: getattr(kind, name) for name in self._fields.keys() - fields.keys()}
        vars(self).update(added, **fields)

    def _flatten(self) -> tuple[list[Any], Any]:
        if (flat := getattr(self, "_flat", None)) is not None:
            return flat
        names, children, constants, values = [], [], [], self.__dict__
        for name, is_static in self._fields.items():
            value = values[name]
            # A schedule can stand where a number does; a callable pytree (a network) holds arrays.
            if is_static or type(value) is str or (callable(value) and all_leaves([value])):
                constants.append((name, value))
            else:
                names.append(name)
                children.append(value)
        flat = children, (tuple(names), tuple(constants))
        object.__setattr__(self, "_flat", flat)
        return flat

    def _flatten_with_keys(self) -> tuple[list[Any], Any]:
        children, layout = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, layout[0]), children, strict=True)), layout

    @classmethod
    def _unflatten(cls, layout: Any, children: Iterable[Any]) -> Self:
        (names, constants), children = layout, list(children)
        instance = object.__new__(cls)
        fields = instance.__dict__
        fields.update(zip(names, children, strict=True))
        fields.update(constants)
        # A leaf stays a leaf, even if it has been mapped to a string or a function.
        _set_flat(instance, (children, layout))
        return instance


_set_flat = vars(Frozen)["_flat"].__set__


def is_ours(node: Frozen) -> bool:
    """Whether its class is the library's, and not one that a user has derived."""
    return type(node).__module__.startswith("jaxcem.")


def _layout_as_bytes(layout: Any) -> bytes:
    """For `jax.export`. It is a literal, so reading it back runs no code."""
    for name, value in layout[1]:
        try:
            ast.literal_eval(repr(value))
        except (ValueError, SyntaxError):
            raise TypeError(f"jax.export cannot serialise {name}={value!r}") from None
    return repr(layout).encode()


def flatten(tree: PyTree, is_leaf: Any = None) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose second result type checkers cannot see into."""
    return jax.tree.flatten(tree, is_leaf)
