"""Frozen dataclasses that are pytrees."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**kwargs: Any) -> Any:
    """Declares a field that is part of the tree's structure, and so must be hashable."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


def assemble(cls: type[T], **fields: object) -> T:
    """Makes an instance without its constructor, which may check or convert its arguments."""
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance


def replace(instance: T, **changes: object) -> T:
    """A copy of `instance` with some fields changed, unchecked."""
    return assemble(type(instance), **{**vars(instance), **changes})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Turns a class into a frozen dataclass that JAX rebuilds without calling `__init__`.

    JAX fills trees with placeholders such as `None` or axis numbers, which a constructor that
    checks its arguments would refuse.
    """
    own = vars(cls)
    shown = cls.__repr__ is object.__repr__
    dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in own, repr=shown)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(tree: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(tree, name)) for name in leaves]
        return children, tuple(getattr(tree, name) for name in fixed)

    def unflatten(structure: tuple[Any, ...], children: Iterable[object]) -> T:
        return assemble(cls, **dict(zip(fixed + leaves, (*structure, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
