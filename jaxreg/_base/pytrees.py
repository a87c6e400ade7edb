"""Dataclasses as pytrees."""

import dataclasses
from typing import Any

import jax


def register(cls: Any) -> None:
    """Make a dataclass a pytree; a field whose metadata say ``static`` is part of its structure.

    Under ``jax.tree_util.register_dataclass`` the structures of two classes with equally many
    fields compare equal, so ``jit`` could now and then run the code of one for the other.
    """
    fields = dataclasses.fields(cls)
    static = [field.name for field in fields if field.metadata.get("static")]
    names = [field.name for field in fields if field.name not in static]
    keys = list(map(jax.tree_util.GetAttrKey, names))

    def flatten(node: Any) -> tuple[list, tuple]:
        return [getattr(node, name) for name in names], tuple(getattr(node, s) for s in static)

    def with_keys(node: Any) -> tuple[list, tuple]:
        children, fixed = flatten(node)
        return list(zip(keys, children, strict=True)), fixed

    def unflatten(fixed: tuple, children: Any) -> Any:
        return cls(**dict(zip([*static, *names], [*fixed, *children], strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
