"""How ``vmap`` lays out a batch on a CPU: across the vector lanes, and in small chunks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base.scope import scoped
from jaxreg._runtime.platform import on_cpu


def batch_last(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap ``fn``, whose array arguments and results all take problems on trailing axes.

    The result has no reverse-mode derivative, so call it on constants or inside a custom rule.
    """
    wrapped = jax.custom_batching.custom_vmap(scoped(lambda *args: fn(*args)))

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *args: Any) -> tuple[Any, Any]:
        moved = [
            jnp.moveaxis(a, 0, -1) if has else jnp.broadcast_to(a[..., None], (*a.shape, size))
            for a, has in zip(args, batched, strict=True)
        ]
        out = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), wrapped(*moved))
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


def in_chunks(fn: Callable[..., Any], most: int) -> Callable[..., Any]:
    """Make ``vmap`` on a CPU run ``fn`` on at most ``most`` problems at a time.

    A chunk stays in the cache, and its loops wait only for its own slowest member. An accelerator
    gets the whole batch. The result has no reverse-mode derivative, so call it on constants.
    """
    # The batching rule calls it again later, and finds the trace in the cache.
    fn = jax.jit(scoped(fn))
    if not on_cpu():
        return fn
    if most == 1:
        return jax.custom_batching.sequential_vmap(fn)
    wrapped = jax.custom_batching.custom_vmap(fn)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(args)
        mapped = jax.tree.leaves(batched)
        axes = jax.tree.unflatten(tree, [0 if has else None for has in mapped])
        together = jax.vmap(fn, axes)
        if size <= 2 * most:
            out = together(*args)
            return out, jax.tree.map(lambda _: True, out)
        # Chunks have one size, so that fn is compiled once. The last overlaps the one before it.
        count = -(-size // most)
        width = -(-size // count)

        def chunk(i: Any) -> Any:
            start = jnp.minimum(i * width, size - width)
            parts = [
                lax.dynamic_slice_in_dim(a, start, width) if has else a
                for a, has in zip(leaves, mapped, strict=True)
            ]
            return together(*jax.tree.unflatten(tree, parts))

        def join(a: Any) -> Any:
            a, cut = a.reshape(count * width, *a.shape[2:]), (count - 1) * width
            return a if len(a) == size else jnp.concatenate([a[:cut], a[cut + len(a) - size :]])

        out = jax.tree.map(join, lax.map(chunk, jnp.arange(count, dtype=jnp.int32)))
        return out, jax.tree.map(lambda _: True, out)

    return wrapped
