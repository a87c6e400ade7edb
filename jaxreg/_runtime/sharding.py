"""Running under a user's mesh of devices, in whose array types JAX records the sharding."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._runtime.tpu import elementwise_on_tpu

T = TypeVar("T")

_ARRAYS = (jax.Array, np.ndarray, np.generic)


def in_shard_map() -> bool:
    """Tell whether the caller is inside ``jax.shard_map``."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: Any) -> frozenset:
    """Return the axes of a ``shard_map`` along which some array of ``tree`` differs."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


def vary(tree: T, axes: frozenset) -> T:
    """Mark every array of ``tree`` as differing along ``axes``, which moves no data."""

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def alike(tree: T) -> T:
    """Mark every array of ``tree`` as differing wherever one of them does."""
    return vary(tree, varying_axes(tree))


def on_any_mesh(fn: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Call ``fn`` while tracing, on whatever devices the arrays among its arguments are.

    In ``shard_map`` all get one type at the start. The derivative of that cast is a sum over
    devices, which must not end up in a branch that only some devices take. Along explicit axes
    the compiler is left to shard the work, since JAX has no rules for most of it.
    """
    leaves, tree = jax.tree.flatten((args, kwargs))
    arrays = {i: jnp.asarray(x) for i, x in enumerate(leaves) if isinstance(x, _ARRAYS)}

    def call(arrays: dict[int, Any]) -> T:
        args, kwargs = jax.tree.unflatten(tree, [arrays.get(i, x) for i, x in enumerate(leaves)])
        return elementwise_on_tpu(fn)(*args, **kwargs)

    mesh = mesh_in_use(arrays)
    if not mesh.explicit_axes:
        return call(alike(arrays))
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=jax.P())
        return automatic(alike(arrays))


def mesh_in_use(arrays: Any) -> jax.sharding.AbstractMesh:
    """Return the mesh of the context, or else of a pytree of arrays; it may be empty."""
    context = jax.sharding.get_abstract_mesh()
    meshes = [context, *map(mesh_of, jax.tree.leaves(arrays))]
    return next((mesh for mesh in meshes if not mesh.empty), context)


def mesh_of(array: Any) -> jax.sharding.AbstractMesh:
    """Return the mesh in an array's type, which is empty for an ordinary array."""
    return jax.typeof(array).sharding.mesh
